"""The streaming engine behind `detect` and `monitor`: samples in, decisions and changes out.

Nothing it decides depends on how the samples are cut into blocks, and its memory does not grow.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from seizure_tf.conditioning.conditioner import Conditioner
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.event_rule import Change, EventTracker, Floats
from seizure_tf.detection.warning_rule import AlarmRule, AlarmTracker
from seizure_tf.errors import InputError

# Below an amplifier's own noise. Catches a dead line that still flickers, and volts taken for microvolts.
SMALLEST_RANGE_UV = 1.0
LOWEST_SFREQ = 50.0
# Window samples copied out for the model at a time, which bounds memory at any hop.
_BATCH_VALUES = 1 << 18


@dataclass(frozen=True)
class Layout:
    channels: tuple[str, ...]
    sfreq: float


@dataclass(frozen=True, eq=False)
class Step:
    """What one block brought."""

    ends_s: Floats
    """`[n_windows]`: when each window ended."""
    probabilities: Floats
    """`[n_windows]`, combined and smoothed. NaN means no signal."""
    silent: NDArray[np.bool_]
    """`[n_windows, n_chans]`: which channels had no signal."""
    changes: list[Change]


class Engine:
    def __init__(self, detector: Detector, layout: Layout, source: str, start_s: float = 0.0) -> None:
        metadata = detector.model.metadata
        _check_layout(detector, layout, source)
        self.layout, self._detector = layout, detector
        self._sfreq, self._n_times = metadata.sfreq, metadata.n_times
        self._by_channel = metadata.n_chans == 1
        self.tracker: EventTracker | AlarmTracker = (
            AlarmTracker(detector.rule, detector.threshold, detector.window_s, detector.hop_s)
            if isinstance(detector.rule, AlarmRule)
            else EventTracker(detector.rule, detector.threshold, detector.window_s, layout.channels)
        )
        self._judged_until_s, self._lost = start_s, False
        self._background = detector.conditioning.background(self._sfreq, len(layout.channels))
        self._heard_until_s = start_s
        self._restart(start_s)

    def _restart(self, time_s: float) -> None:
        self._origin_s = time_s
        self._n_in = self._n_out = self._n_windows = 0
        self._conditioner: Conditioner | None = None
        self._recent = np.empty((len(self.layout.channels), 0), np.float32)

    @property
    def time_s(self) -> float:
        """The end of the samples so far."""
        return self._origin_s + self._n_in / self.layout.sfreq

    @property
    def samples_until_decision(self) -> int:
        """How many more input samples complete the next window."""
        last = math.floor(self._n_windows * self._detector.hop_samples + 0.5) + self._n_times - 1
        return max(1, math.floor(last * self.layout.sfreq / self._sfreq) + 1 - self._n_in)

    def amplitudes_uv(self) -> Floats:
        """Each channel's RMS over the latest window. NaN where it has no signal."""
        if not self._recent.size:
            return np.full(len(self.layout.channels), np.nan)
        alive = np.ptp(self._recent, axis=1) >= SMALLEST_RANGE_UV
        return np.where(alive, self._recent.std(axis=1, dtype=np.float64), np.nan)

    def push(self, samples: NDArray[np.floating]) -> Step:
        """Take the next `[n_samples, n_chans]` in µV, NaN where there is no signal."""
        if self._conditioner is None:
            self._conditioner = Conditioner(
                self._detector.conditioning, self.layout.sfreq, self._sfreq, len(self.layout.channels)
            )
            if self._background:
                self._background.skip(self._origin_s - self._heard_until_s)
        fresh = self._conditioner.push(samples)
        missing = np.isnan(fresh)
        unusable = (
            np.flatnonzero(missing.all(axis=1) if self._by_channel else missing.any(axis=1)) + self._n_out
        )
        signal = np.concatenate([self._recent, fresh.T], axis=1)
        self._recent = signal[:, -self._n_times :].copy()
        self._n_in, self._n_out = self._n_in + len(samples), self._n_out + len(fresh)
        self._heard_until_s = self.time_s

        starts = self._complete_windows()
        last_in_fresh = starts + self._n_times - 1 - (self._n_out - len(fresh))
        gains = self._background.push(fresh)[last_in_fresh] if self._background else None
        by_channel, silent = self._predict(signal, starts - (self._n_out - signal.shape[1]), gains)
        ends_s = self._origin_s + (starts + self._n_times) / self._sfreq
        probabilities, of_events = self.tracker.push(ends_s, by_channel) if len(starts) else (ends_s, [])
        noticed = [*self._follow_signal(starts, ends_s, probabilities, unusable)]
        noticed += [(change.time_s, change) for change in of_events]
        return Step(
            ends_s, probabilities, silent, [change for _, change in sorted(noticed, key=lambda n: n[0])]
        )

    def skip_to(self, time_s: float) -> list[Change]:
        """A gap: the next sample belongs at `time_s`, and the filters and the windows start afresh there."""
        self._restart(max(time_s, self.time_s))
        return [*self._lose_signal(), *self.tracker.pause(self.time_s)]

    def finish(self) -> list[Change]:
        """Close the open event."""
        return self.tracker.finish(self.time_s)

    def _complete_windows(self) -> NDArray[np.intp]:
        """The first sample of each window that has become whole."""
        hop, last_start = self._detector.hop_samples, self._n_out - self._n_times
        starts = np.floor(np.arange(self._n_windows, int(last_start / hop) + 2) * hop + 0.5).astype(np.intp)
        starts = starts[starts <= last_start]
        self._n_windows += len(starts)
        return starts

    def _predict(
        self, signal: NDArray[np.float32], starts: NDArray[np.intp], gains: NDArray[np.float32] | None
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """Probabilities `[n_windows, n_chans]`, where a multichannel model's one answer fills its row."""
        n_chans = len(signal)
        probabilities = np.full((len(starts), n_chans), np.nan)
        alive = np.zeros(probabilities.shape, bool)
        size = max(1, _BATCH_VALUES // (n_chans * self._n_times))
        for first in range(0, len(starts), size):
            rows = slice(first, first + size)
            windows = sliding_window_view(signal, self._n_times, axis=1).swapaxes(0, 1)[starts[rows]]
            alive[rows] = np.ptp(windows, axis=2) >= SMALLEST_RANGE_UV  # false for NaN too
            if gains is not None:
                windows *= gains[rows, :, None]
            if self._by_channel:
                probabilities[rows][alive[rows]] = self._answers(windows[alive[rows]][:, :, None])
            else:
                whole = alive[rows].all(axis=1)
                probabilities[rows][whole] = self._answers(windows[whole].swapaxes(1, 2))[:, None]
        return probabilities, ~alive

    def _answers(self, windows: NDArray[np.float32]) -> NDArray[np.float32]:
        return self._detector.model.predict(windows)[:, self._detector.positive_index]

    def _follow_signal(
        self, starts: NDArray[np.intp], ends_s: Floats, probabilities: Floats, unusable: NDArray[np.intp]
    ) -> Iterator[tuple[float, Change]]:
        """Changes between signal and none, each with the time at which it became known.

        No signal runs from the end of one judged window to the start of the next. The first unusable sample
        announces it, since a long window or hop would be too late.
        """
        n_unusable_before = np.searchsorted(unusable, starts + self._n_times).tolist()
        n_seen = 0
        for end_s, probability, n_unusable in zip(
            ends_s.tolist(), probabilities.tolist(), n_unusable_before, strict=True
        ):
            if n_unusable > n_seen or math.isnan(probability):
                yield from ((end_s, change) for change in self._lose_signal())
            n_seen = n_unusable
            if not math.isnan(probability):
                if self._lost:
                    found_s = max(end_s - self._detector.window_s, self._judged_until_s)
                    yield end_s, Change("signal_found", found_s)
                self._judged_until_s, self._lost = end_s, False
        if len(unusable) > n_seen:
            yield from ((math.inf, change) for change in self._lose_signal())

    def _lose_signal(self) -> list[Change]:
        was_lost, self._lost = self._lost, True
        return [] if was_lost else [Change("signal_lost", self._judged_until_s)]


def _check_layout(detector: Detector, layout: Layout, source: str) -> None:
    n_chans = detector.model.metadata.n_chans
    if n_chans > 1 and len(layout.channels) != n_chans:
        raise InputError(
            f"{detector.model.path} takes {n_chans} channels at once and does not name them, but {source} "
            f"gives {len(layout.channels)}. Choose {n_chans} with --channels, or use a one-channel model."
        )
    if layout.sfreq < min(LOWEST_SFREQ, detector.model.metadata.sfreq):
        raise InputError(
            f"{source} is sampled at {layout.sfreq:g} Hz, too slowly to hold EEG: the least is "
            f"{LOWEST_SFREQ:g} Hz. Check --sfreq, or choose other signals with --channels."
        )
