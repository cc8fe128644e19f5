"""A detector's figures on labelled recordings, at its own threshold and at every other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD, Event, EventRule, EventTracker
from seizure_tf.recordings.seizures.labels import without
from seizure_tf.scoring.figures import Tally, patient_names, pooled, rows_by, tally
from seizure_tf.scoring.prediction import Span
from seizure_tf.scoring.truth import Truth

THRESHOLDS = (*(n / 100 for n in (*range(5, 30, 5), *range(30, 100))), 0.995, 0.999)


@dataclass(frozen=True, eq=False)
class Trace:
    """A model's answers for one labelled recording."""

    truth: Truth
    ends_s: NDArray[np.floating]
    """`[n_windows]`: when each window ended."""
    probabilities: NDArray[np.floating]
    """`[n_windows, n_chans]`, before smoothing. NaN means no signal."""
    window_s: float
    rule: EventRule
    threshold: float = DEFAULT_THRESHOLD

    def tally(self, threshold: float) -> Tally:
        events = self._events(threshold)[0] if threshold <= self._peak else []
        spans = [(event.onset_s, event.end_s) for event in events]
        return tally(self.truth, spans, [event.alarm_s for event in events], self._no_signal)

    def _events(self, threshold: float) -> tuple[list[Event], NDArray[np.float64]]:
        names = list(map(str, range(self.probabilities.shape[1])))
        tracker = EventTracker(self.rule, threshold, self.window_s, names)
        smoothed, changes = tracker.push(
            np.asarray(self.ends_s, np.float64), np.asarray(self.probabilities, np.float64)
        )
        changes += tracker.finish(self.truth.duration_s)
        return [c.event for c in changes if c.kind == "event_end" and c.event], smoothed

    @cached_property
    def _peak(self) -> float:
        """No threshold above it gives an event."""
        return float(np.fmax.reduce(self._events(math.inf)[1], initial=-1)) if len(self.ends_s) else -1

    @cached_property
    def _no_signal(self) -> tuple[Span, ...]:
        """The time that no window with signal covers, nor the hop after it."""
        hop_s = float(np.median(np.diff(self.ends_s))) if len(self.ends_s) > 1 else 0.0
        ends_s = self.ends_s[~np.isnan(self.probabilities).all(axis=1)]
        runs = np.split(ends_s, np.flatnonzero(np.diff(ends_s) > self.window_s + hop_s) + 1)
        judged = [(float(run[0]) - self.window_s, float(run[-1]) + hop_s) for run in runs if len(run)]
        return without([(0, self.truth.duration_s)], judged)


def event_figures(traces: Sequence[Trace], *, curve: bool = True) -> dict[str, Any]:
    """The figures with each trace at its own threshold: in all, for each source and for each patient.

    The `curve` puts all traces at one threshold after another.
    """
    tallies = [trace.tally(trace.threshold) for trace in traces]
    truths = [trace.truth for trace in traces]
    figures = {
        **pooled(tallies),
        "thresholds": sorted({trace.threshold for trace in traces}),
        "sources": rows_by([truth.source for truth in truths], tallies),
        "patients": rows_by(patient_names(truths), tallies),
    }
    if curve:
        figures["curve"] = [_point(traces, threshold) for threshold in THRESHOLDS]
    return figures


def _point(traces: Sequence[Trace], threshold: float) -> dict[str, Any]:
    figures = pooled([trace.tally(threshold) for trace in traces])
    keys = ("n_found", "sensitivity", "n_false", "false_alarms_per_day", "false_alarms_interval")
    return {
        "threshold": threshold,
        **{key: figures[key] for key in keys},
        "long_n_found": figures["long"]["n_found"],
        "long_sensitivity": figures["long"]["sensitivity"],
        "median_delay_s": figures["delay"]["median_s"],
    }


def operating_curve(traces: Sequence[Trace]) -> dict[str, Any] | None:
    """False alarms a day at rising thresholds, as a model's file stores them. None without background.

    At a low threshold alarms run together into few long ones. So a threshold is given the highest count of
    itself and all above it, and the rate never rises with the threshold.
    """
    hours = sum(trace.tally(math.inf).background_s for trace in traces) / 3600
    if not hours:
        return None
    counts = [sum(trace.tally(threshold).n_false for trace in traces) for threshold in THRESHOLDS]
    n_false = np.maximum.accumulate(counts[::-1])[::-1].tolist()
    return {
        "thresholds": list(THRESHOLDS),
        "false_alarms_per_day": [round(24 * count / hours, 3) for count in n_false],
        "n_false": n_false,
        "hours": hours,
    }
