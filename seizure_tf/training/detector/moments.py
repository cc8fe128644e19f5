"""The places in a corpus that windows are cut from, each with its chance of being drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from seizure_tf.datasets.dataset import Indices, Signal
from seizure_tf.detection.windowing import filled
from seizure_tf.training.detector.corpus import Corpus, Labelled

# The filters start from rest. Where seizures are clips, that start would give them away.
_SETTLING_S = 1.0
_SHORTEST_S = 2.0
_HOP_S = 2.0
# A source with fewer seconds than this, over all its channels, is drawn less often, or it would be memorised.
_WHOLE_SHARE_S = 5000
_MOST_MOMENTS = {True: 2400, False: 200_000}

_MOMENT = np.dtype(
    [(name, np.intp) for name in ("at", "first", "stop", "stride", "n_chans", "recording", "person")]
    + [("weight", np.float64)]
)


@dataclass(frozen=True, eq=False)
class Moments:
    samples: NDArray[np.float16]
    table: NDArray[Any]
    """A row for each moment. `at` is where it starts in its first channel, within a stretch `first:stop`."""
    person_shares: NDArray[np.float64]
    """Equal for each source but the very small, and within a source for each person."""
    hop: int

    def __len__(self) -> int:
        return len(self.table)

    def chances(self, preference: ArrayLike = 1.0) -> NDArray[np.float64]:
        """Of each moment being drawn. `preference` moves chance only among one person's moments."""
        weights, person = self.table["weight"] * preference, self.table["person"]
        return weights * (self.person_shares / np.bincount(person, weights))[person]

    def cut(self, which: Indices, channels: Indices, n_times: int, shift: ArrayLike = 0) -> Signal:
        """`[n, n_times]`, all zeros where any signal is missing, since `detect` judges no such window.

        A stretch that is shorter is filled as `detect` fills it.
        """
        rows = self.table[which]
        starts = np.maximum(rows["first"], np.minimum(rows["at"] + shift, rows["stop"] - n_times))
        lengths = np.minimum(rows["stop"] - starts, n_times)
        windows = sliding_window_view(self.samples, n_times)[starts + channels * rows["stride"]]
        for short in np.flatnonzero(lengths < n_times):
            windows[short] = filled(windows[short, : lengths[short]], n_times)
        cut = windows.astype(np.float32)
        cut[np.isnan(cut).any(axis=1)] = 0
        return cut


def draw(cumulative_chances: NDArray[np.float64], n: int, rng: Generator) -> Indices:
    return np.searchsorted(cumulative_chances[:-1], rng.random(n) * cumulative_chances[-1])


def moments_of(corpus: Corpus, recordings: Sequence[Labelled], n_times: int, *, ictal: bool) -> Moments:
    """A grid over the recordings' seizures, or over their time without one, less the time without signal."""
    stretches = [
        (number, round(max(onset_s, _SETTLING_S) * r.sfreq), min(round(end_s * r.sfreq), r.n_samples))
        for number, r in enumerate(recordings)
        for onset_s, end_s in (r.truth.seizures if ictal else r.negatives)
    ]
    sfreq = recordings[0].sfreq
    hop = max(
        round(_HOP_S * sfreq), sum(stop - first for _, first, stop in stretches) // _MOST_MOMENTS[ictal]
    )
    people: dict[tuple[str, str], int] = {}
    parts = [np.empty(0, _MOMENT)]
    for number, first, stop in stretches:
        recording = recordings[number]
        if stop - first < _SHORTEST_S * sfreq:
            continue
        starts = recording.offset + np.arange(first, max(first, stop - n_times) + 1, hop)
        middles = starts[:, None] + min(n_times, stop - first) // 2
        has_signal = np.isfinite(corpus.samples[middles + recording.stride * np.arange(recording.n_chans)])
        if not len(starts := starts[has_signal.any(axis=1)]):
            continue
        person = people.setdefault((recording.truth.source, recording.truth.patient), len(people))
        # Users count seizures and not seconds, so a long one weighs only a little more than a short one.
        weight = len(starts) ** -0.5 if ictal else 1.0
        edges = (recording.offset + first, recording.offset + stop)
        rows = np.array([(0, *edges, recording.stride, recording.n_chans, number, person, weight)], _MOMENT)
        parts.append(rows.repeat(len(starts)))
        parts[-1]["at"] = starts
    table = np.concatenate(parts)
    _, source, n_people = np.unique([s for s, _ in people], return_inverse=True, return_counts=True)
    seconds = np.bincount(source[table["person"]], table["n_chans"] * hop / sfreq, len(n_people))
    shares = np.minimum(seconds, _WHOLE_SHARE_S)
    return Moments(corpus.samples, table, (shares / (shares.sum() * n_people))[source], hop)
