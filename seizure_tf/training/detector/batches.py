"""A window detector's batches: sampled by source and by person, with hard negatives, and augmented."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy import fft
from scipy.special import expit

from seizure_tf.datasets.dataset import Indices, Signal, WindowArrays
from seizure_tf.detection.windowing import filled
from seizure_tf.simulation import waveforms
from seizure_tf.training.detector.corpus import Corpus, Labelled

# The filters start from rest. Where seizures are clips, that start would give them away.
_SETTLING_S = 1.0
_SHORTEST_S = 2.0
_HOP_S = 2.0
# A source with fewer seconds than this, over all its channels, is drawn less often, or it would be memorised.
_WHOLE_FRACTION_S = 5000
_MOST_PLACES = {True: 2400, False: 200_000}

_PLACE = np.dtype(
    [(name, np.intp) for name in ("at", "first", "stop", "stride", "n_chans", "recording", "person")]
    + [("weight", np.float64)]
)

N_BAGS = 14
BAG_SIZE = 4
"""Multiple-instance learning: a bag is a few channels at one time in a seizure, and only some may show it."""
N_SIMULATED = 12
N_NEGATIVES = 92
BATCH_SIZE = N_BAGS * BAG_SIZE + N_SIMULATED + N_NEGATIVES

# Among the simulated seizures. The corpus has few as large as a generalised or an intracranial one.
_N_LOUD, _LOUD_UV = 4, (150, 450)
# Among the negatives of a batch.
_N_MIMICS, _N_MINED = 18, 28
_MINED_FRACTION = 0.05
_SCORED_AT_ONCE = 4096
_N_SHAPES = 2000
_STRETCHES = tuple(n / 512 for n in (360, 400, 432, 480, 512, 512, 576, 640, 720))  # quick lengths for an FFT
# Normal rhythms and sleep are seldom larger.
_LARGEST_MIMIC_UV = 60.0
_GAIN_OCTAVES = 1.3

Scorer = Callable[[Signal], NDArray[np.float32]]
"""Windows `[n, n_times]` to their log odds of a seizure."""


@dataclass(frozen=True, eq=False)
class WindowSampler:
    """The places in a corpus that windows are cut from, each with its sampling weight."""

    corpus: Corpus
    table: NDArray[Any]
    """A row for each place. `at` is where it starts in its first channel, within a stretch `first:stop`."""
    person_fractions: NDArray[np.float64]
    """Equal for each source but the very small, and within a source for each person."""
    hop: int

    def __len__(self) -> int:
        return len(self.table)

    def weights(self, preference: ArrayLike = 1.0) -> NDArray[np.float64]:
        """Each place's probability of being drawn. `preference` moves weight only within a person."""
        weights, person = self.table["weight"] * preference, self.table["person"]
        return weights * (self.person_fractions / np.bincount(person, weights))[person]

    def cut(self, which: Indices, channels: Indices, n_times: int, shift: ArrayLike = 0) -> Signal:
        """`[n, n_times]`, all zeros where any signal is missing, since `detect` classifies no such window.

        A stretch that is shorter is filled as `detect` fills it.
        """
        rows = self.table[which]
        starts = np.maximum(rows["first"], np.minimum(rows["at"] + shift, rows["stop"] - n_times))
        lengths = np.minimum(rows["stop"] - starts, n_times)
        windows = self.corpus.windows(starts + channels * rows["stride"], n_times)
        for short in np.flatnonzero(lengths < n_times):
            windows[short] = filled(windows[short, : lengths[short]], n_times)
        windows[np.isnan(windows).any(axis=1)] = 0
        return windows


def draw(cumulative_weights: NDArray[np.float64], n: int, rng: Generator) -> Indices:
    return np.searchsorted(cumulative_weights[:-1], rng.random(n) * cumulative_weights[-1])


def sampler_of(corpus: Corpus, recordings: Sequence[Labelled], n_times: int, *, ictal: bool) -> WindowSampler:
    """A grid over the recordings' seizures, or over their time without one, less the time without signal."""
    stretches = [
        (number, round(max(onset_s, _SETTLING_S) * r.sfreq), min(round(end_s * r.sfreq), r.n_samples))
        for number, r in enumerate(recordings)
        for onset_s, end_s in (r.reference.seizures if ictal else r.negatives)
    ]
    sfreq = recordings[0].sfreq
    hop = max(round(_HOP_S * sfreq), sum(stop - first for _, first, stop in stretches) // _MOST_PLACES[ictal])
    people: dict[tuple[str, str], int] = {}
    parts = [np.empty(0, _PLACE)]
    for number, first, stop in stretches:
        recording = recordings[number]
        if stop - first < _SHORTEST_S * sfreq:
            continue
        starts = recording.offset + np.arange(first, max(first, stop - n_times) + 1, hop)
        middles = starts[:, None] + min(n_times, stop - first) // 2
        has_signal = np.isfinite(corpus.samples[middles + recording.stride * np.arange(recording.n_chans)])
        corpus.release(recording)
        if not len(starts := starts[has_signal.any(axis=1)]):
            continue
        person = people.setdefault((recording.reference.source, recording.reference.patient), len(people))
        # Users count seizures and not seconds, so a long one weighs only a little more than a short one.
        weight = len(starts) ** -0.5 if ictal else 1.0
        edges = (recording.offset + first, recording.offset + stop)
        rows = np.array([(0, *edges, recording.stride, recording.n_chans, number, person, weight)], _PLACE)
        parts.append(rows.repeat(len(starts)))
        parts[-1]["at"] = starts
    table = np.concatenate(parts)
    _, source, n_people = np.unique([s for s, _ in people], return_inverse=True, return_counts=True)
    seconds = np.bincount(source[table["person"]], table["n_chans"] * hop / sfreq, len(n_people))
    fractions = np.minimum(seconds, _WHOLE_FRACTION_S)
    return WindowSampler(corpus, table, (fractions / (fractions.sum() * n_people))[source], hop)


class Batches:
    """One epoch's source of batches `[BATCH_SIZE, n_times]`: bags, then simulated seizures, then negatives.

    Every change but the simulated waveforms is made to both classes alike, so none tells them apart.
    """

    def __init__(
        self, seizures: WindowSampler, background: WindowSampler, n_times: int, sfreq: float, rng: Generator
    ) -> None:
        self._seizures, self._background, self._n_times, self._rng = seizures, background, n_times, rng
        self._seizure_weights = np.cumsum(seizures.weights())
        self._background_weights = np.cumsum(background.weights())
        n_chans = seizures.table["n_chans"]
        self._channel_odds = np.where(np.arange(max(n_chans.max(), BAG_SIZE)) < n_chans[:, None], 0, -np.inf)
        self._mined: tuple[Indices, Indices, NDArray[np.float64]] | None = None
        t = np.arange(n_times) / sfreq
        self._patterns = waveforms.seizure_patterns(rng, _N_SHAPES, t)
        self._mimics = waveforms.seizure_mimics(rng, _N_SHAPES, t)
        self._muscle = waveforms.muscle(rng, _N_SHAPES // 4, t)
        self._movements = waveforms.movements(rng, _N_SHAPES // 4, t)
        self._responses = amplifier_responses(rng, _N_SHAPES // 4, np.arange(n_times) * sfreq / 2 / n_times)

    def mine(self, score: Scorer, n_windows: int) -> None:
        """Hard-negative mining: favour the worst of `n_windows`, and the channels that show each seizure."""
        which, channels = self._draw_background(n_windows)
        odds = self._scores(score, self._background, which, channels)
        worst = np.argsort(-odds)[: int(n_windows * _MINED_FRACTION)]
        person = self._background.table["person"][which[worst]]
        # One person's odd rhythm must not take over.
        self._mined = which[worst], channels[worst], np.cumsum(np.bincount(person)[person] ** -0.5)

        which, channels = np.nonzero(np.isfinite(self._channel_odds))
        self._channel_odds[which, channels] = self._scores(score, self._seizures, which, channels).clip(-5, 3)
        # The labelled time includes seconds in which the scalp shows nothing.
        shown = expit(np.sort(self._channel_odds)[:, -2:]).mean(axis=1)
        self._seizure_weights = np.cumsum(self._seizures.weights(0.2 + shown))

    def next(self) -> Signal:
        rng, n_times = self._rng, self._n_times
        length = round(n_times * rng.choice(_STRETCHES))
        x = np.concatenate([self._bags(length), self._negatives(length)])
        x = fft.idct(fft.dct(x), n=n_times) * np.float32(n_times / length)

        mixed = self._some(0.5)
        others = self._background.cut(*self._draw_background(len(mixed)), n_times)
        self._add(x, mixed, others / _size(others), 0.25, 1.5)
        rows = N_BAGS * BAG_SIZE + np.arange(N_SIMULATED + _N_MIMICS)
        self._add(x, rows[:N_SIMULATED], rng.choice(self._patterns, N_SIMULATED), 0.8, 8)
        loud = rows[:_N_LOUD]
        x[loud] *= rng.uniform(*_LOUD_UV, (_N_LOUD, 1)) / _size(x[loud])
        self._add(x, rows[N_SIMULATED:], rng.choice(self._mimics, _N_MIMICS), 0.7, 10, _LARGEST_MIMIC_UV)
        tense, disturbed = self._some(0.3), self._some(0.2)
        self._add(x, tense, rng.choice(self._muscle, len(tense)), 0.15, 2.5)
        self._add(x, disturbed, rng.choice(self._movements, len(disturbed)), 0.3, 2)

        gains = 2 ** rng.uniform(-_GAIN_OCTAVES, _GAIN_OCTAVES, BATCH_SIZE) * rng.choice((-1, 1), BATCH_SIZE)
        x = fft.idct(fft.dct(x) * rng.choice(self._responses, BATCH_SIZE))
        self._interrupt(x)
        return x * gains[:, None].astype(np.float32)

    def _bags(self, length: int) -> Signal:
        which = draw(self._seizure_weights, N_BAGS, self._rng)
        odds = self._channel_odds[which]
        # With Gumbel noise, the highest few are a weighted draw without replacement.
        channels = np.argsort(-(odds / 1.5 + self._rng.gumbel(size=odds.shape)))[:, :BAG_SIZE]
        channels %= self._seizures.table["n_chans"][which, None]
        shifts = self._shifts(self._seizures, N_BAGS).repeat(BAG_SIZE)
        return self._seizures.cut(which.repeat(BAG_SIZE), channels.ravel(), length, shifts)

    def _negatives(self, length: int) -> Signal:
        which, channels = self._draw_background(N_SIMULATED + N_NEGATIVES)
        if self._mined:
            picked = draw(self._mined[2], _N_MINED, self._rng)
            which[-_N_MINED:], channels[-_N_MINED:] = self._mined[0][picked], self._mined[1][picked]
        return self._background.cut(which, channels, length, self._shifts(self._background, len(which)))

    def _shifts(self, sampler: WindowSampler, n: int) -> Indices:
        return self._rng.integers(-sampler.hop // 2, sampler.hop // 2, n)

    def _interrupt(self, x: Signal) -> None:
        """Flat stretches, and a file's start: silent while the filters fill, and in a short clip mirrored."""
        rng, n_times = self._rng, self._n_times
        for row in self._some(0.03):
            x[row, rng.integers(n_times) :][: rng.integers(n_times // 4)] *= 0.01
        for row in self._some(0.12):
            clip = x[row, : min(rng.integers(n_times // 2, n_times * 5 // 4), n_times)]
            clip[: rng.integers(n_times // 32, n_times // 18)] = 0
            x[row] = filled(clip, n_times)

    def _draw_background(self, n: int) -> tuple[Indices, Indices]:
        which = draw(self._background_weights, n, self._rng)
        return which, self._rng.integers(self._background.table["n_chans"][which])

    def _scores(self, score: Scorer, sampler: WindowSampler, which: Indices, channels: Indices) -> Signal:
        blocks = (slice(at, at + _SCORED_AT_ONCE) for at in range(0, len(which), _SCORED_AT_ONCE))
        cuts = (sampler.cut(which[block], channels[block], self._n_times) for block in blocks)
        return np.concatenate([np.where(windows.any(axis=1), score(windows), -10) for windows in cuts])

    def _some(self, fraction: float) -> Indices:
        return np.flatnonzero(self._rng.random(BATCH_SIZE) < fraction)

    def _add(
        self, x: Signal, rows: Indices, waves: Signal, least: float, most: float, most_uv: float = np.inf
    ) -> None:
        """Add waves of unit size to the rows, at between `least` and `most` times each row's own size."""
        ratios = np.exp(self._rng.uniform(np.log(least), np.log(most), (len(rows), 1)))
        x[rows] += waves * np.minimum(_size(x[rows]) * ratios, most_uv).astype(np.float32)


def _size(x: Signal) -> Signal:
    return x.std(axis=1, keepdims=True) + 0.5


def amplifier_responses(rng: Generator, n: int, hz: NDArray[np.float64]) -> Signal:
    """Gains by frequency with random tilt, ripple and corners, so that no source's filters give it away."""

    def uniform(low: float, high: float) -> NDArray[np.float64]:
        return rng.uniform(low, high, (n, 1))

    place = np.log((hz + 1) / 6)
    ripple = np.cos(place * uniform(1, 3) + uniform(0, 2 * np.pi))
    shape = np.exp(rng.normal(0, 0.3, (n, 1)) * place + rng.normal(0, 0.12, (n, 1)) * ripple)
    corners = (1 + (hz / uniform(16, 60)) ** 6) * (1 + (uniform(0, 1.2) ** 2 / (hz + 0.01)) ** 2)
    return (shape / np.sqrt(corners)).astype(np.float32)


def sampled_windows(
    corpus: Corpus, recordings: Sequence[Labelled], n_times: int, sizes: tuple[int, int]
) -> WindowArrays:
    """Single channels at random times, at most `sizes` by class. During a seizure all count as seizure."""
    rng, parts = np.random.default_rng(0), []
    for label, most in enumerate(sizes):
        sampler = sampler_of(corpus, recordings, n_times, ictal=bool(label))
        which = np.sort(rng.permutation(len(sampler))[:most])
        rows = sampler.table[which]
        x = sampler.cut(which, rng.integers(rows["n_chans"]), n_times)
        onsets = rows["at"] - np.array([r.offset for r in recordings])[rows["recording"]]
        names = np.array([r.reference.name for r in recordings])[rows["recording"]]
        patients = np.array([r.reference.patient for r in recordings])[rows["recording"]]
        parts.append((x[:, :, None], np.full(len(x), label), names, onsets / recordings[0].sfreq, patients))
    return WindowArrays(*map(np.concatenate, zip(*parts, strict=True)))
