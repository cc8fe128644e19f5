"""A detector's metrics on labelled recordings, at its own threshold and at every other."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD, Event, EventRule, EventTracker, Floats
from seizure_tf.detection.result import Detection
from seizure_tf.intervals import Interval, without
from seizure_tf.scoring.event_metrics import (
    EventCounts,
    count_events,
    grouped,
    patient_names,
    pooled,
    rows_by,
)
from seizure_tf.scoring.reference import Reference

THRESHOLDS = (*(n / 100 for n in (*range(5, 30, 5), *range(30, 100))), 0.995, 0.999)


@dataclass(frozen=True, eq=False)
class ProbabilitySeries:
    """A model's outputs for one labelled recording."""

    reference: Reference
    ends_s: NDArray[np.floating]
    """`[n_windows]`: when each window ended."""
    probabilities: NDArray[np.floating]
    """`[n_windows, n_chans]`, before smoothing. NaN means no signal."""
    window_s: float
    rule: EventRule
    threshold: float = DEFAULT_THRESHOLD
    detection: Detection | None = None
    """Where the outputs came from `detect`. It knows of gaps, and of clips shorter than the window."""
    has_baseline: NDArray[np.bool_] | bool = True

    @classmethod
    def of(cls, detection: Detection, reference: Reference) -> "ProbabilitySeries":
        detector = detection.detector
        assert isinstance(detector.rule, EventRule), "a predictor's warnings are scored as predictions"
        outputs = detection.times_s, detection.channel_probabilities
        return cls(reference, *outputs, detector.window_s, detector.rule, detector.threshold, detection)

    def counts(self, threshold: float) -> EventCounts:
        events = self._events(threshold)[0] if threshold <= self._peak else []
        spans = [(event.onset_s, event.end_s) for event in events]
        return count_events(self.reference, spans, [event.alarm_s for event in events], self._no_signal)

    def _events(self, threshold: float) -> tuple[Sequence[Event], NDArray[np.float64]]:
        """The events, and each window's smoothed probability."""
        if self.detection:
            again = self.detection.at(threshold, rule=self.rule)
            return again.events, again.probabilities
        names = list(map(str, range(self.probabilities.shape[1])))
        tracker = EventTracker(self.rule, threshold, self.window_s, names, clips=True)
        ends_s = np.asarray(self.ends_s, np.float64)
        starts_s = np.maximum(ends_s - self.window_s, 0)
        smoothed, changes = tracker.push(ends_s, self.probabilities, starts_s, combined=self._combined)
        changes += tracker.finish(self.reference.duration_s)
        return [c.event for c in changes if c.kind == "event_end" and c.event], smoothed

    @cached_property
    def _combined(self) -> tuple[Floats, Floats]:
        tracker = EventTracker(self.rule, self.threshold, self.window_s, [""] * self.probabilities.shape[1])
        ends_s, probabilities = (np.asarray(x, np.float64) for x in (self.ends_s, self.probabilities))
        return tracker.combine(ends_s, probabilities, self.has_baseline)

    @cached_property
    def _peak(self) -> float:
        """No threshold above it gives an event."""
        return float(np.fmax.reduce(self._events(1)[1], initial=-1)) if len(self.ends_s) else -1

    @cached_property
    def _no_signal(self) -> tuple[Interval, ...]:
        """The time that no window with signal covers, nor the hop after it."""
        if self.detection:
            return self.detection.no_signal
        hop_s = float(np.median(np.diff(self.ends_s))) if len(self.ends_s) > 1 else 0.0
        ends_s = self.ends_s[~np.isnan(self.probabilities).all(axis=1)]
        runs = np.split(ends_s, np.flatnonzero(np.diff(ends_s) > self.window_s + hop_s) + 1)
        classified = [(float(run[0]) - self.window_s, float(run[-1]) + hop_s) for run in runs if len(run)]
        return without([(0, self.reference.duration_s)], classified)


class Sweep(NamedTuple):
    """One recording's counts at its own threshold, and at each of a curve's."""

    threshold: float
    counts: EventCounts
    curve: dict[float, EventCounts]


def sweep(series: ProbabilitySeries, curve: bool = True) -> Sweep:
    others = {threshold: series.counts(threshold) for threshold in THRESHOLDS if curve}
    return Sweep(series.threshold, series.counts(series.threshold), others)


def metrics_by_event(all_series: Iterable[ProbabilitySeries], *, curve: bool = True) -> dict[str, Any]:
    """The metrics with each series at its own threshold: in all, for each source and for each patient.

    The `curve` puts all the series at one threshold after another. Only one series is needed at a time.
    """
    return metrics_of([sweep(series, curve) for series in all_series], curve)


def metrics_of(sweeps: Sequence[Sweep], curve: bool = True) -> dict[str, Any]:
    own_counts, thresholds = [one.counts for one in sweeps], {one.threshold for one in sweeps}
    swept = {threshold: [one.curve[threshold] for one in sweeps] for threshold in THRESHOLDS if curve}
    references = [one.reference for one in own_counts]
    names = patient_names(references)
    places = grouped(names, range(len(names)))
    return {
        **pooled(own_counts),
        "thresholds": sorted(thresholds),
        "sources": rows_by([reference.source for reference in references], own_counts),
        "patients": [
            row | {"steps": _steps(places[row["name"]], swept)} for row in rows_by(names, own_counts)
        ],
        "curve": [_point(threshold, pooled(others)) for threshold, others in swept.items()],
    }


def _steps(places: Sequence[int], swept: dict[float, list[EventCounts]]) -> list[list[float]]:
    """One patient's `[threshold, n_found, n_false]` wherever the counts change. `compare` resamples these."""
    steps: list[list[float]] = []
    for threshold, counts in swept.items():
        now = [sum(sum(counts[n].found) for n in places), sum(counts[n].n_false for n in places)]
        if not steps or steps[-1][1:] != now:
            steps.append([threshold, *now])
    return steps


def _point(threshold: float, metrics: dict[str, Any]) -> dict[str, Any]:
    keys = ("n_found", "sensitivity", "n_false", "false_alarms_per_day", "false_alarms_interval")
    return {
        "threshold": threshold,
        **{key: metrics[key] for key in keys},
        "long_n_found": metrics["long"]["n_found"],
        "long_sensitivity": metrics["long"]["sensitivity"],
        "median_delay_s": metrics["delay"]["median_s"],
    }


def operating_curve(all_series: Sequence[ProbabilitySeries]) -> dict[str, Any] | None:
    """False alarms a day at rising thresholds, as a model's file stores them. None without background.

    At a low threshold alarms run together into few long ones. So a threshold is given the highest count of
    itself and all above it, and the rate never rises with the threshold.
    """
    hours = sum(series.counts(math.inf).background_s for series in all_series) / 3600
    if not hours:
        return None
    counts = [sum(series.counts(threshold).n_false for series in all_series) for threshold in THRESHOLDS]
    n_false = np.maximum.accumulate(counts[::-1])[::-1].tolist()
    return {
        "thresholds": list(THRESHOLDS),
        "false_alarms_per_day": [round(24 * count / hours, 3) for count in n_false],
        "n_false": n_false,
        "hours": hours,
    }
