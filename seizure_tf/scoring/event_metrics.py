"""A detector's metrics by event: seizures found, false alarms in background, and the delay to the alarm."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeVar

from seizure_tf.intervals import Interval, total_s, without
from seizure_tf.scoring.matching import match_events, overlap_each
from seizure_tf.scoring.rates import proportion_interval, rate_interval, ratio
from seizure_tf.scoring.reference import Reference

LONG_SEIZURE_S = 10

Item = TypeVar("Item")


@dataclass(frozen=True)
class EventCounts:
    """What one recording adds to the metrics."""

    reference: Reference
    background_s: float
    """Its background that had signal."""
    found: Sequence[bool]
    found_long: Sequence[bool]
    n_false: int
    delays_s: Sequence[float]


def count_events(
    reference: Reference, events: Sequence[Interval], alarms_s: Sequence[float], no_signal: Sequence[Interval]
) -> EventCounts:
    """Score one recording's events. The delays run to `alarms_s`, one time for each event."""
    background_s = total_s(without(reference.background, no_signal))
    if not events and not reference.seizures:
        return EventCounts(reference, background_s, (), (), 0, ())
    matching = match_events(reference.seizures, events, reference.duration_s, reference.unscored)
    long = [seizure for seizure in reference.seizures if total_s([seizure]) > LONG_SEIZURE_S - 1e-6]
    found = [is_found for _, is_found in matching.counted]
    found_long = list(compress(found, overlap_each([span for span, _ in matching.counted], long)))
    delays_s = matching.delays_s(alarms_s)
    return EventCounts(reference, background_s, found, found_long, matching.n_false, delays_s)


def pooled(counts: Sequence[EventCounts]) -> dict[str, Any]:
    """The metrics of several recordings taken as one. `hours` are those of background."""
    hours, n_false = sum(one.background_s for one in counts) / 3600, sum(one.n_false for one in counts)
    return {
        "n_recordings": len(counts),
        **_sensitivity([found for one in counts for found in one.found]),
        "long": _sensitivity([found for one in counts for found in one.found_long]),
        "n_false": n_false,
        "hours": hours,
        "false_alarms_per_day": ratio(24 * n_false, hours),
        "false_alarms_interval": rate_interval(n_false, hours / 24),
        "delay": _delay([delay_s for one in counts for delay_s in one.delays_s]),
    }


def _sensitivity(found: Sequence[bool]) -> dict[str, Any]:
    return {
        "n_seizures": len(found),
        "n_found": sum(found),
        "sensitivity": ratio(sum(found), len(found)),
        "sensitivity_interval": proportion_interval(sum(found), len(found)),
    }


def _delay(delays_s: Sequence[float]) -> dict[str, float | None]:
    return {
        "median_s": statistics.median(delays_s) if delays_s else None,
        "mean_s": statistics.mean(delays_s) if delays_s else None,
        "max_s": max(delays_s, default=None),
    }


def patient_names(references: Sequence[Reference]) -> list[str]:
    """Each recording's patient. Two sources may both have a sub-01, so then the name holds the source."""
    n_sources = Counter(patient for patient, _ in {(r.patient, r.source) for r in references})
    return [r.patient if n_sources[r.patient] == 1 else f"{r.source}/{r.patient}" for r in references]


def grouped(names: Sequence[str], items: Sequence[Item]) -> dict[str, list[Item]]:
    """The items under their names, in order of appearance."""
    groups = defaultdict(list)
    for name, item in zip(names, items, strict=True):
        groups[name].append(item)
    return groups


def rows_by(names: Sequence[str], counts: Sequence[EventCounts]) -> list[dict[str, Any]]:
    """`pooled` for each name. `names` has one for each of `counts`."""
    return [{"name": name, **pooled(group)} for name, group in grouped(names, counts).items()]
