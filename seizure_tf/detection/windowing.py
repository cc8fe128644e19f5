"""Cutting a preprocessed signal into windows, and classifying each."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from seizure_tf.conditioning.quality import FLAT, SMALLEST_RANGE_UV, Codes
from seizure_tf.detection.detector import Detector

# Window samples copied out for the model at a time, which bounds memory at any hop.
_BATCH_VALUES = 1 << 18

Signal = NDArray[np.float32]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Predictions:
    """Windows in the order of their ends, with places in samples at the model's rate."""

    starts: Indices
    stops: Indices
    probabilities: Signal
    """`[n_windows, n_chans]`, NaN for no signal. A multichannel model's one output fills its row."""
    quality: Codes
    """`[n_windows, n_chans]`: 0, or why the channel had no signal."""
    has_baseline: NDArray[np.bool_] | None = None
    """`[n_windows]`, from a streaming model: whether most channels with signal had one."""
    sizes_uv: Signal | None = None
    """`[n_windows, n_chans]`, from a streaming model: the RMS."""


def filled(samples: Signal, n_times: int) -> Signal:
    """A stretch of up to `n_times` samples as a window that ends with it: its mirror images go before it."""
    return np.pad(samples, (n_times - len(samples), 0), "symmetric")


def cut_windows(signal: Signal, starts: Indices, n_times: int) -> tuple[Signal, NDArray[np.bool_]]:
    """`[n_windows, n_chans, n_times]` from `[n_chans, n_samples]`, and which of them have signal.

    Training and detection both cut here. A signal that is shorter than a window is `filled`.
    """
    if signal.shape[1] < n_times:
        signal = np.array([filled(row, n_times) for row in signal])
    windows = sliding_window_view(signal, n_times, axis=1).swapaxes(0, 1)[starts]
    return windows, np.ptp(windows, axis=2) >= SMALLEST_RANGE_UV  # false for NaN too


class Windows:
    """The windows of one signal without gaps: one at each hop, and one for each stretch that none fits into.

    Such a stretch is classified when it ends, since only then is it known to be short.
    """

    def __init__(self, detector: Detector, n_chans: int) -> None:
        self._detector, self._n_times = detector, detector.model.metadata.n_times
        self.recent = np.empty((n_chans, 0), np.float32)
        """`[n_chans, n_samples]`: the latest window's worth."""
        self.n_samples = self._n_hops = self._classified_until = 0
        self._runs = np.zeros(n_chans, np.intp)  # each channel's samples since its last missing one
        self._gain = np.ones((1, n_chans), np.float32)

    @property
    def next_stop(self) -> int:
        """How many samples in all complete the next window."""
        return math.floor(self._n_hops * self._detector.hop_samples + 0.5) + self._n_times

    def push(self, fresh: Signal, gains: Signal | None) -> Predictions:
        """Take the next `[n_samples, n_chans]`, and the gain of a window that ends on each of them."""
        n_before, self.n_samples = self.n_samples, self.n_samples + len(fresh)
        signal = np.concatenate([self.recent, fresh.T], axis=1)
        self.recent, first = signal[:, -self._n_times :].copy(), self.n_samples - signal.shape[1]
        if gains is not None:
            gains = np.concatenate([self._gain, gains])
            self._gain = gains[-1:]

        starts = self._complete_windows()
        stops = starts + self._n_times
        outputs = self._classify(signal, starts - first, None if gains is None else gains[stops - n_before])
        parts = [Predictions(starts, stops, *outputs)]
        classified = stops[~outputs[1].all(axis=1)]
        for row, runs in self._ended_runs(fresh):
            stop = n_before + row
            self._classified_until = classified[classified <= stop].max(initial=self._classified_until)
            gain = self._gain[0] if gains is None else gains[row]
            parts += self._classify_short(signal[:, : stop - first], stop, runs, gain)
        self._classified_until = classified.max(initial=self._classified_until)
        return parts[0] if len(parts) == 1 else self._in_order(parts)

    def finish(self) -> Predictions:
        """The signal ends here."""
        return self._in_order(self._classify_short(self.recent, self.n_samples, self._runs, self._gain[0]))

    def _complete_windows(self) -> Indices:
        """The first sample of each window that has become whole."""
        hop, last_start = self._detector.hop_samples, self.n_samples - self._n_times
        starts = np.floor(np.arange(self._n_hops, int(last_start / hop) + 2) * hop + 0.5).astype(np.intp)
        starts = starts[starts <= last_start]
        self._n_hops += len(starts)
        return starts

    def _classify(self, signal: Signal, starts: Indices, gains: Signal | None) -> tuple[Signal, Codes]:
        n_chans = len(signal)
        probabilities = np.full((len(starts), n_chans), np.nan, np.float32)
        alive = np.zeros(probabilities.shape, bool)
        size = max(1, _BATCH_VALUES // (n_chans * self._n_times))
        for first in range(0, len(starts), size):
            rows = slice(first, first + size)
            windows, alive[rows] = cut_windows(signal, starts[rows], self._n_times)
            if gains is not None:
                windows *= gains[rows, :, None]
            if self._detector.model.metadata.n_chans == 1:
                probabilities[rows][alive[rows]] = self._ask(windows[alive[rows]][:, :, None])
            else:
                whole = alive[rows].all(axis=1)
                probabilities[rows][whole] = self._ask(windows[whole].swapaxes(1, 2))[:, None]
        return probabilities, ~alive * np.uint8(FLAT)

    def _ask(self, windows: Signal) -> Signal:
        return self._detector.model.predict(windows)[:, self._detector.positive_index]

    def _ended_runs(self, fresh: Signal) -> list[tuple[int, Indices]]:
        """Each row of `fresh` that breaks the longest run of signal, with the runs up to it."""
        if not self._detector.classifies_clips:
            return []
        missing = np.isnan(fresh)
        if not missing.any():
            self._runs += len(fresh)
            return []
        rows = np.arange(len(fresh))[:, None]
        last_missing = np.maximum.accumulate(np.where(missing, rows, -1 - self._runs), axis=0)
        runs = np.concatenate([self._runs[None], rows - last_missing])
        self._runs, longest = runs[-1].copy(), runs.max(axis=1)
        ended = (longest[1:] <= longest[:-1]) & (longest[:-1] >= self._detector.shortest_samples)
        return [(row, runs[row]) for row in np.flatnonzero(ended).tolist()]

    def _classify_short(self, signal: Signal, stop: int, runs: Indices, gain: Signal) -> list[Predictions]:
        """The filled window of the runs that end with `signal`, unless the hops have covered them."""
        n_times, shortest, longest = self._n_times, self._detector.shortest_samples, int(runs.max())
        unseen = min(longest, stop - self._classified_until)
        if unseen < shortest or longest >= n_times + self._detector.hop_samples:
            return []
        windows = np.full((len(signal), n_times), np.nan, np.float32)
        for channel in np.flatnonzero(runs >= max(shortest, longest / 2)):
            windows[channel] = filled(signal[channel, -min(runs[channel], n_times) :], n_times)
        probabilities, silent = self._classify(windows, np.zeros(1, np.intp), gain[None])
        if silent.all():
            return []
        self._classified_until = stop
        return [
            Predictions(np.array([stop - min(longest, n_times)]), np.array([stop]), probabilities, silent)
        ]

    def _in_order(self, parts: list[Predictions]) -> Predictions:
        none = np.empty(0, np.intp)
        parts = parts or [Predictions(none, none, *self._classify(self.recent, none, None))]
        fields = [(part.starts, part.stops, part.probabilities, part.quality) for part in parts]
        columns = [np.concatenate(arrays) for arrays in zip(*fields, strict=True)]
        order = np.argsort(columns[1], kind="stable")
        starts, stops, probabilities, quality = (column[order] for column in columns)
        return Predictions(starts, stops, probabilities, quality)
