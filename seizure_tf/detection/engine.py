"""The streaming engine behind `detect` and `monitor`: samples in, decisions and changes out.

Nothing it decides depends on how the samples are cut into blocks, and its memory does not grow.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.baseline import Baseline
from seizure_tf.conditioning.conditioner import Conditioner
from seizure_tf.conditioning.quality import FLAT, REASONS, SMALLEST_RANGE_UV, Codes, main_reason
from seizure_tf.detection.cautions import GainCheck, model_cautions
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.event_rule import Change, Floats
from seizure_tf.detection.seconds import Seconds
from seizure_tf.detection.windowing import Indices, Predictions, Windows
from seizure_tf.errors import InputError

LOWEST_SFREQ = 50.0
FORGET_BASELINE_S = 3600
"""After so long a gap, the electrodes have usually been put on again."""

_NO_SAMPLES = np.empty(0, np.intp)


@dataclass(frozen=True)
class Layout:
    channels: tuple[str, ...]
    sfreq: float


@dataclass(frozen=True, eq=False)
class Step:
    """What one block, gap or end brought."""

    starts_s: Floats
    ends_s: Floats
    """`[n_windows]`: when each window's signal began and ended."""
    probabilities: Floats
    """`[n_windows]`, combined and smoothed. NaN means no signal."""
    channel_probabilities: NDArray[np.float32]
    """`[n_windows, n_chans]`, as the model gave them."""
    quality: Codes
    """`[n_windows, n_chans]`: 0, or the place in `quality.REASONS` of why a channel had no signal."""
    has_baseline: NDArray[np.bool_]
    """`[n_windows]`. True throughout for a model that uses none."""
    changes: list[Change]
    warnings: list[str]
    """Sentences for the user. Each comes when its cause arises."""

    @property
    def silent(self) -> NDArray[np.bool_]:
        """`[n_windows, n_chans]`: which channels had no signal."""
        return self.quality > 0


class Engine:
    def __init__(self, detector: Detector, layout: Layout, source: str, start_s: float = 0.0) -> None:
        check_layout(detector, layout, source)
        self.layout, self._detector, self._sfreq = layout, detector, detector.model.metadata.sfreq
        self.tracker = detector.tracker(layout.channels)
        self._background = detector.conditioning.background(self._sfreq, len(layout.channels))
        self._classified_until_s = self._heard_until_s = start_s
        self._lost: str | None = None
        self._baseline, self._gain_check = Baseline(len(layout.channels)), GainCheck()
        self._warnings = model_cautions(detector.model.metadata, layout.channels)
        self._restart(start_s)

    def push(self, samples: NDArray[np.floating]) -> Step:
        """Take the next `[n_samples, n_chans]` in µV, NaN where there is no signal."""
        conditioned = self._condition(samples)
        gains = self._background.push(conditioned) if self._background else None
        unusable = self._unusable(conditioned)
        return self._form_events(self._windows.push(conditioned, gains), unusable)

    def skip_to(self, time_s: float) -> Step:
        """A gap: the next sample belongs at `time_s`, and the filters and the windows start afresh there."""
        step = self._form_events(self._windows.finish(), _NO_SAMPLES)
        if time_s - self._heard_until_s > FORGET_BASELINE_S:
            self._baseline = Baseline(len(self.layout.channels))
        self._restart(max(time_s, self.time_s))
        step.changes.extend([*self._lose_signal("gap"), *self.tracker.pause(self.time_s)])
        return step

    def finish(self) -> Step:
        """The signal ends: classify a stretch that was too short for a window, and close the open event."""
        step = self._form_events(self._windows.finish(), _NO_SAMPLES)
        step.changes.extend(self.tracker.finish(self.time_s))
        return step

    @property
    def time_s(self) -> float:
        """The end of the samples so far."""
        return self._origin_s + self._n_in / self.layout.sfreq

    @property
    def samples_until_decision(self) -> int:
        """How many more input samples complete the next window."""
        last = self._windows.next_stop - 1
        return max(1, math.floor(last * self.layout.sfreq / self._sfreq) + 1 - self._n_in)

    def amplitudes_uv(self) -> Floats:
        """Each channel's RMS over the latest window. NaN where it has no signal."""
        recent = self._windows.recent
        if not recent.size:
            return np.full(len(recent), np.nan)
        alive = np.ptp(recent, axis=1) >= SMALLEST_RANGE_UV
        return np.where(alive, recent.std(axis=1, dtype=np.float64), np.nan)

    def _restart(self, time_s: float) -> None:
        self._origin_s, self._n_in = time_s, 0
        self._conditioner: Conditioner | None = None
        self._windows: Windows | Seconds = (
            Seconds(self._detector, self._baseline)
            if self._detector.model.metadata.streaming
            else Windows(self._detector, len(self.layout.channels))
        )

    def _condition(self, samples: NDArray[np.floating]) -> NDArray[np.float32]:
        if self._conditioner is None:
            self._conditioner = Conditioner(
                self._detector.conditioning, self.layout.sfreq, self._sfreq, len(self.layout.channels)
            )
            if self._background:
                self._background.skip(self._origin_s - self._heard_until_s)
        self._n_in += len(samples)
        self._heard_until_s = self.time_s
        return self._conditioner.push(samples)

    def _unusable(self, conditioned: NDArray[np.float32]) -> Indices:
        """The samples that no window can hold. A streaming model tells within a second, with the reason."""
        if self._detector.model.metadata.streaming:
            return _NO_SAMPLES
        missing = np.isnan(conditioned)
        by_channel = self._detector.model.metadata.n_chans == 1
        return np.flatnonzero((np.all if by_channel else np.any)(missing, axis=1)) + self._windows.n_samples

    def _form_events(self, outputs: Predictions, unusable: Indices) -> Step:
        ends_s = self._origin_s + outputs.stops / self._sfreq
        starts_s = ends_s - (outputs.stops - outputs.starts) / self._sfreq
        known = np.ones(len(ends_s), bool) if outputs.has_baseline is None else outputs.has_baseline
        smoothed, of_events = (
            self.tracker.push(ends_s, outputs.probabilities, starts_s, known) if len(ends_s) else (ends_s, [])
        )
        noticed = [*self._follow_signal(starts_s, ends_s, smoothed, outputs, unusable)]
        noticed += [(change.time_s, change) for change in of_events]
        changes = [change for _, change in sorted(noticed, key=lambda pair: pair[0])]
        warnings, self._warnings = self._warnings, []
        if outputs.sizes_uv is not None:
            warnings += self._gain_check.push(outputs.sizes_uv)
        return Step(
            starts_s, ends_s, smoothed, outputs.probabilities, outputs.quality, known, changes, warnings
        )

    def _follow_signal(
        self, starts_s: Floats, ends_s: Floats, probabilities: Floats, outputs: Predictions, unusable: Indices
    ) -> Iterator[tuple[float, Change]]:
        """Changes between signal and none, each with the time at which it became known.

        No signal runs from the end of one classified window to the start of the next. The first unusable
        sample announces it, since a long window or hop would be too late.
        """
        n_seen = 0
        columns = (starts_s, ends_s, probabilities, np.searchsorted(unusable, outputs.stops))
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for row, (start_s, end_s, probability, n_unusable) in enumerate(rows):
            if n_unusable > n_seen or math.isnan(probability):
                reason = main_reason(outputs.quality[row])
                yield from ((end_s, change) for change in self._lose_signal(reason))
            n_seen = n_unusable
            if not math.isnan(probability):
                if self._lost:
                    yield end_s, Change("signal_found", max(start_s, self._classified_until_s))
                self._classified_until_s, self._lost = end_s, None
        if len(unusable) > n_seen:
            yield from ((math.inf, change) for change in self._lose_signal(REASONS[FLAT]))

    def _lose_signal(self, reason: str) -> list[Change]:
        was_lost, self._lost = self._lost, reason
        return [] if was_lost else [Change("signal_lost", self._classified_until_s, reason=reason)]


def check_layout(detector: Detector, layout: Layout, source: str) -> None:
    """Refuse a signal that the model cannot take. `source` names it."""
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
