"""Training examples for `context-cnn`: clips of one channel, each with a baseline and a label a second."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft
from scipy.special import expit

from seizure_tf.conditioning.baseline import SECOND, baselines_of
from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.errors import InputError
from seizure_tf.simulation import waveforms
from seizure_tf.training.detector.batches import amplifier_responses
from seizure_tf.training.detector.corpus import Corpus, Labelled

CLIP_S = 26
N_BAGS, BAG_SIZE = 8, 3
"""Multiple-instance learning: a bag is a few channels of one seizure, of which only some may show it."""
N_SIMULATED, N_MIMICS, N_RANDOM, N_MINED = 10, 18, 10, 18
N_REAL = N_BAGS * BAG_SIZE
N_POSITIVE = N_REAL + N_SIMULATED
BATCH_SIZE = N_POSITIVE + N_MIMICS + N_RANDOM + N_MINED

_CLIP = CLIP_S * SECOND
_LENGTHS = (1200, 1296, 1440, 1536, 1664, 1664, 1800, 2000, 2250)  # stretched to a clip; quick for an FFT
_SHORTEST_SPAN = 6 * SECOND
_NEAR = 180 * SECOND
# A seizure's first seconds are its faintest, and decide the delay, so they are drawn more often.
_EARLY, _EARLY_WEIGHT = 12 * SECOND, 3
_N_SHAPES = 1200
_PATTERNS = ((waveforms.seizure_patterns, 0.65), (waveforms.absences, 0.22), (waveforms.sweeps, 0.13))
_MIMICS = ((waveforms.seizure_mimics, 1), (waveforms.ward_rhythms, 0.9))
_FAULTS = ((waveforms.overload, 0.1), (waveforms.machine, 0.1), (waveforms.ecg, 0.1))
_MINED_FRACTION = 0.04
_RESPONSE_S = 2
"""After an onset or an end, this long has no label."""

Batch = tuple[Signal, Signal, Signal]
"""Samples `[n, seconds, 64]`, baselines `[n, 1, 35]`, and labels `[n, seconds]`: 1, -1, or 0 for none."""
Scorer = Callable[[Signal, Signal], Signal]
"""Samples and baselines to log odds `[n, seconds]`."""


@dataclass(frozen=True)
class Place:
    """One channel from sample `at`, within the span `start:stop` that has one label."""

    recording: Labelled
    start: int
    stop: int
    at: int = 0
    channel: int = 0

    @property
    def is_ictal(self) -> bool:
        return any(a <= (self.start + 1) / SECOND < b for a, b in self.recording.reference.seizures)


class Sampler:
    """Draws by source, then by person, so that long recordings do not dominate.

    Every augmentation is applied to both classes and to the baseline, so that none predicts the label.
    """

    def __init__(self, corpus: Corpus, recordings: Sequence[Labelled], rng: Generator) -> None:
        self._corpus, self.rng = corpus, rng
        self.background = [span for r in recordings for span in _spans(r, r.negatives)]
        self.seizures = [
            replace(span, at=at)
            for r in recordings
            for span in _spans(r, r.reference.seizures)
            for at in range(span.start, max(span.stop - _CLIP // 3, span.start + 1), _CLIP // 3)
        ]
        if not (self.seizures and self.background):
            raise InputError(
                f"{corpus.name} leaves no {'background' if self.seizures else 'seizure'} of 6 s or more to "
                "train on. Check the labels with `seizure-tf inspect`, or add recordings."
            )
        self._of_patient: dict[str, list[Place]] = defaultdict(list)
        for span in self.background:
            self._of_patient[span.recording.reference.patient].append(span)
        sizes = [(span.stop - span.start) * span.recording.n_chans**0.5 for span in self.background]
        self._background_weights = _weights(self.background, np.array(sizes))
        is_early = [place.at - place.start < _EARLY for place in self.seizures]
        lengths = [place.stop - place.start for place in self.seizures]
        self._per_seizure = np.where(is_early, _EARLY_WEIGHT, 1) / np.sqrt(lengths)
        self._seizure_weights = _weights(self.seizures, self._per_seizure)
        self._channel_odds = [np.zeros(place.recording.n_chans) for place in self.seizures]
        self._mined: list[Place] = []
        t = np.arange(_CLIP) / SECOND
        self._patterns, self._mimics, self._faults = (
            np.vstack([kind(rng, int(_N_SHAPES * fraction), t) for kind, fraction in kinds])
            for kinds in (_PATTERNS, _MIMICS, _FAULTS)
        )
        self._muscle = waveforms.muscle(rng, _N_SHAPES // 3, t)
        self._movements = waveforms.movements(rng, _N_SHAPES // 3, t)
        self._responses = amplifier_responses(rng, _N_SHAPES // 3, np.arange(_CLIP) / (2 * CLIP_S))

    def mine(self, score: Scorer, n_clips: int) -> None:
        """Hard-negative mining among `n_clips`. It also finds where and when each seizure shows."""
        places = self._draw_background(n_clips)
        worst = [places[i] for i in np.argsort(-self._peaks(score, places))[: int(n_clips * _MINED_FRACTION)]]
        # One person's odd rhythm must not take over.
        counts = Counter(place.recording.reference.patient for place in worst)
        self._mined = worst
        self._mined_weights = np.cumsum(
            [counts[place.recording.reference.patient] ** -0.5 for place in worst]
        )
        chosen = self.rng.permutation(len(self.seizures))[: n_clips // 4]
        places = [
            replace(self.seizures[i], channel=c) for i in chosen for c in range(len(self._channel_odds[i]))
        ]
        peaks = iter(self._peaks(score, places).clip(-5, 3))
        for i in chosen:
            self._channel_odds[i] = np.fromiter(peaks, float, len(self._channel_odds[i]))
        shown = np.array([0.25 + expit(np.sort(odds)[-2:].mean()) for odds in self._channel_odds])
        self._seizure_weights = _weights(self.seizures, self._per_seizure * shown)

    def next(self) -> Batch:
        """Bags, simulated seizures, mimics, random background, then hard negatives."""
        rng, length = self.rng, int(self.rng.choice(_LENGTHS))
        places = [*self._draw_bags(), *self._draw_background(N_SIMULATED + N_MIMICS + N_RANDOM)]
        places += self._draw_mined()
        clips, contexts = self._clips_and_contexts(places, length)
        both = fft.dct(np.stack([clips, contexts]))[..., :_CLIP]
        both *= self._pick(self._responses, BATCH_SIZE)[:, :length] * np.float32(_CLIP / length)
        both = fft.idct(both, n=_CLIP)

        mixed = self._some(0.5)
        others = np.stack(self._clips_and_contexts(self._draw_background(len(mixed)), _CLIP))
        both[:, mixed] += (
            others / _size(others[0]) * _size(both[0, mixed]) * self._ratios(len(mixed), 0.2, 1.2)
        )
        clips, contexts = both
        contexts *= np.where(
            self._by_bag(rng.random(BATCH_SIZE))[:, None] < 0.1, np.float32(0.4), 1
        )  # waking up
        baselines = contexts.copy()
        self._add_waveforms(clips, baselines)
        is_on, labels = self._onsets(places, length)
        x = contexts + is_on * (clips - contexts)
        for shapes, fraction, most in ((self._muscle, 0.3, 2.0), (self._movements, 0.2, 2.0)):
            rows = self._some(fraction)
            added = self._pick(shapes, len(rows)) * _size(clips[rows]) * self._ratios(len(rows), 0.15, most)
            x[rows] += added
            baselines[rows[::4]] += added[::4, ::-1]
        for row in self._some(0.06):  # a dropout
            first = max(0, int(rng.integers(-6, CLIP_S)))
            last = first + rng.integers(1, 8)
            x[row, first * SECOND + rng.integers(SECOND) * (first > 0) : last * SECOND] = 0
            labels[row, first : last + 1] = 0

        gains = self._ratios(BATCH_SIZE, 0.4, 2.5) * rng.choice(
            np.array([-1, 1], np.float32), (BATCH_SIZE, 1)
        )
        gains[self._some(0.08)] *= 0.2
        baselines = baselines_of(baselines * gains * 2 ** rng.normal(0, 0.25, (BATCH_SIZE, 1)).astype("f4"))
        baselines[self._by_bag(rng.random(BATCH_SIZE)) < 0.25] = 0
        return (x * gains).reshape(BATCH_SIZE, CLIP_S, SECOND), baselines, labels

    def sequences(self, n_times: int) -> WindowArrays:
        """Windows in runs of 64 s, for an export's calibration and check: context, then a seizure or not."""
        length, places = 32 * SECOND, [place for _ in range(2) for place in self._draw_bags()]
        is_ictal = np.arange(2 * len(places)) % 2
        mixed = [
            place for pair in zip(self._draw_background(len(places)), places, strict=True) for place in pair
        ]
        x = np.hstack(self._clips_and_contexts(mixed, length)[::-1]).reshape(-1, n_times, 1)
        return WindowArrays(x, np.outer(is_ictal, [0, 1]).repeat(length // n_times))

    def _add_waveforms(self, clips: Signal, baselines: Signal) -> None:
        """Simulated seizures and mimics. Some have lasted long enough to be in the baseline."""
        rng, simulated, mimics = self.rng, slice(N_REAL, N_POSITIVE), slice(N_POSITIVE, N_POSITIVE + N_MIMICS)
        ratios = self._ratios(N_SIMULATED, 0.9, 25)
        clips[simulated] += self._pick(self._patterns, N_SIMULATED) * _size(clips[simulated]) * ratios
        sizes = np.minimum(_size(clips[mimics]) * self._ratios(N_MIMICS, 0.6, 12), 80)
        added = self._pick(self._mimics, N_MIMICS) * sizes
        added[:2] = self._pick(self._faults, 2) * self._ratios(2, 40, 900)
        clips[N_POSITIVE] *= 0.05
        clips[mimics] += added
        baselines[mimics] += added * (rng.random((N_MIMICS, 1)) < 0.3)
        # A recording may start in a seizure, which is then all that the baseline has seen.
        late = np.flatnonzero(self._by_bag(rng.random(BATCH_SIZE))[:N_POSITIVE] < 0.08)
        baselines[late] = clips[late] * self._ratios(len(late), 0.5, 1)

    def _onsets(self, places: Sequence[Place], length: int) -> tuple[Signal, Signal]:
        """When each row shows its clip and not its context, and the labels that follow from that."""
        kind, first, lasting = (self._by_bag(self.rng.random(BATCH_SIZE))[:, None] for _ in range(3))
        real_s = np.array([[(place.stop - place.at) * CLIP_S / length] for place in places])
        real_s[N_REAL:] = np.inf
        onsets = np.where(kind < 0.45, -1, np.minimum(1 + 13 * first, np.maximum(real_s - 9, -1)))
        ends = np.minimum(np.where(kind > 0.75, onsets + 7 + 6 * lasting, np.inf), real_s)
        t, second_ends = np.arange(_CLIP) / SECOND, np.arange(1, CLIP_S + 1)
        is_on = (4 * np.minimum(t - onsets, ends - t)).clip(0, 1).astype(np.float32)
        is_ictal = (second_ends >= onsets + _RESPONSE_S + 1) & (second_ends <= ends + 0.5)
        labels = is_ictal.astype(np.float32) - (
            (second_ends <= onsets) | (second_ends > ends + _RESPONSE_S + 1)
        )
        labels[N_POSITIVE:] = -1
        return is_on, labels

    def _clips_and_contexts(self, places: Sequence[Place], length: int) -> tuple[Signal, Signal]:
        """Each clip, and signal without a seizure to stand before it and to give its baseline."""
        clips = self._cut(places, length)
        own = [self._context(place) for place in places]
        strangers = np.flatnonzero([place is None for place in own])
        stand_ins = iter(self._draw_background(len(strangers)))
        contexts = self._cut([place or next(stand_ins) for place in own], length)
        is_ictal = np.array([places[row].is_ictal for row in strangers.tolist()], np.bool_)
        ratios = self._ratios(len(strangers), 0.45, 1.5) * np.where(is_ictal, 0.55, 1)[:, None]
        contexts[strangers] *= _size(clips[strangers]) / _size(contexts[strangers]) * ratios
        return clips, contexts

    def _context(self, place: Place) -> Place | None:
        """The minutes before, else any other time of that channel. None asks for another person's EEG.

        A stale baseline or a stranger's teaches that a change of state is no seizure.
        """
        chance, spans = self.rng.random(), self._of_patient[place.recording.reference.patient]
        if chance < 0.12 or not spans:
            return None
        if chance < 0.7:
            for span in spans:
                first, last = max(span.start, place.at - _NEAR), min(span.stop, place.at) - _CLIP
                if span.recording is place.recording and first < last:
                    return Place(
                        span.recording, span.start, span.stop, self._between(first, last), place.channel
                    )
        span, name = spans[self._between(0, len(spans))], place.recording.channels[place.channel]
        if name not in span.recording.channels:
            return None
        at = self._between(span.start, span.stop - _CLIP)
        return Place(span.recording, span.start, span.stop, at, span.recording.channels.index(name))

    def _draw_bags(self) -> list[Place]:
        places = []
        for i in self._draw(self._seizure_weights, N_BAGS):
            place, odds = self.seizures[i], self._channel_odds[i]
            at = max(place.start, place.at - self._between(0, _CLIP // 3))
            # With Gumbel noise, the highest few are a weighted draw without replacement.
            channels = np.resize(np.argsort(-(odds / 1.2 + self.rng.gumbel(size=len(odds)))), BAG_SIZE)
            places += [Place(place.recording, place.start, place.stop, at, c) for c in channels.tolist()]
        return places

    def _draw_background(self, n: int) -> list[Place]:
        spans = [self.background[i] for i in self._draw(self._background_weights, n)]
        return [
            Place(
                s.recording,
                s.start,
                s.stop,
                self._between(s.start, s.stop - _CLIP),
                self._between(0, s.recording.n_chans),
            )
            for s in spans
        ]

    def _draw_mined(self) -> list[Place]:
        if not self._mined:
            return self._draw_background(N_MINED)
        places = [self._mined[i] for i in self._draw(self._mined_weights, N_MINED)]
        return [replace(p, at=max(p.start, p.at + self._between(-4 * SECOND, 2 * SECOND))) for p in places]

    def _peaks(self, score: Scorer, places: Sequence[Place]) -> Signal:
        """Each clip's highest mean log odds over 8 s."""
        peaks = []
        for first in range(0, len(places), BATCH_SIZE):
            clips, contexts = self._clips_and_contexts(places[first : first + BATCH_SIZE], _CLIP)
            odds = score(clips.reshape(-1, CLIP_S, SECOND), baselines_of(contexts))
            peaks.append(sliding_window_view(odds, 8, axis=1).mean(axis=2).max(axis=1))
        return np.concatenate(peaks)

    def _cut(self, places: Sequence[Place], length: int) -> Signal:
        """A span that is too short goes on with its mirror image."""
        clips = np.empty((len(places), length), np.float32)
        for clip, place in zip(clips, places, strict=True):
            first = place.recording.offset + place.channel * place.recording.stride
            found = self._corpus.samples[first + place.at : first + min(place.at + length, place.stop)]
            clip[:] = found if len(found) == length else np.resize(np.append(found, found[::-1]), length)
        self._corpus.release()
        clips[np.isnan(clips)] = 0
        return clips

    def _by_bag(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        values[:N_REAL] = values[:N_BAGS].repeat(BAG_SIZE)
        return values

    def _between(self, first: int, last: int) -> int:
        return first + int(self.rng.random() * max(last - first, 0))

    def _draw(self, cumulative: NDArray[np.float64], n: int) -> NDArray[np.intp]:
        return np.searchsorted(cumulative, self.rng.random(n) * cumulative[-1])

    def _pick(self, shapes: Signal, n: int) -> Signal:
        return shapes[self.rng.integers(len(shapes), size=n)]

    def _some(self, fraction: float) -> NDArray[np.intp]:
        return np.flatnonzero(self.rng.random(BATCH_SIZE) < fraction)

    def _ratios(self, n: int, least: float, most: float) -> Signal:
        return np.exp(self.rng.uniform(np.log(least), np.log(most), (n, 1))).astype(np.float32)


def _spans(recording: Labelled, intervals: Sequence[tuple[float, float]]) -> list[Place]:
    """A file's first half second is left out, since the filters start from rest there."""
    edges = [
        (max(round(a * SECOND), SECOND // 2), min(round(b * SECOND), recording.n_samples))
        for a, b in intervals
    ]
    return [Place(recording, start, stop) for start, stop in edges if stop - start >= _SHORTEST_SPAN]


def _weights(places: Sequence[Place], sizes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Cumulative sampling weights. People count alike within a source, and sources nearly alike."""
    people = [(place.recording.reference.source, place.recording.reference.patient) for place in places]
    totals: Counter[tuple[str, str]] = Counter()
    for person, size in zip(people, sizes, strict=True):
        totals[person] += size
    n_people = Counter(source for source, _ in totals)
    return np.cumsum(
        [size / totals[p] * n_people[p[0]] ** -0.85 for p, size in zip(people, sizes, strict=True)]
    )


def _size(x: Signal) -> Signal:
    return np.sqrt(np.einsum("ij,ij->i", x, x)[:, None] / x.shape[1]) + 0.5
