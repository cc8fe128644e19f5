"""A detector's figures by event: seizures found, false alarms in background, and the delay to the alarm."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from seizure_tf.intervals import Interval, without
from seizure_tf.scoring.matching import match_events, overlaps
from seizure_tf.scoring.rates import false_alarms_sentence, rate_interval, ratio, share_interval
from seizure_tf.scoring.truth import Truth

LONG_SEIZURE_S = 10

Item = TypeVar("Item")


@dataclass(frozen=True)
class Tally:
    """What one recording adds to the figures."""

    truth: Truth
    background_s: float
    """Its background that had signal."""
    found: Sequence[bool]
    found_long: Sequence[bool]
    n_false: int
    delays_s: Sequence[float]


def tally(
    truth: Truth, events: Sequence[Interval], alarms_s: Sequence[float], no_signal: Sequence[Interval]
) -> Tally:
    """Score one recording's events. The delays run to `alarms_s`, one time for each event."""
    background_s = sum(end_s - onset_s for onset_s, end_s in without(truth.background, no_signal))
    if not events and not truth.seizures:
        return Tally(truth, background_s, (), (), 0, ())
    matching = match_events(truth.seizures, events, truth.duration_s, truth.unscored)
    long = [(onset_s, end_s) for onset_s, end_s in truth.seizures if end_s - onset_s > LONG_SEIZURE_S - 1e-6]
    return Tally(
        truth,
        background_s,
        [found for _, found in matching.counted],
        [found for span, found in matching.counted if overlaps(span, long)],
        matching.n_false,
        matching.delays_s(alarms_s),
    )


def pooled(tallies: Sequence[Tally]) -> dict[str, Any]:
    """The figures of several recordings taken as one. `hours` are those of background."""
    hours, n_false = sum(one.background_s for one in tallies) / 3600, sum(one.n_false for one in tallies)
    return {
        "n_recordings": len(tallies),
        **_sensitivity([found for one in tallies for found in one.found]),
        "long": _sensitivity([found for one in tallies for found in one.found_long]),
        "n_false": n_false,
        "hours": hours,
        "false_alarms_per_day": ratio(24 * n_false, hours),
        "false_alarms_interval": rate_interval(n_false, hours / 24),
        "delay": _delay([delay_s for one in tallies for delay_s in one.delays_s]),
    }


def _sensitivity(found: Sequence[bool]) -> dict[str, Any]:
    return {
        "n_seizures": len(found),
        "n_found": sum(found),
        "sensitivity": ratio(sum(found), len(found)),
        "sensitivity_interval": share_interval(sum(found), len(found)),
    }


def _delay(delays_s: Sequence[float]) -> dict[str, float | None]:
    return {
        "median_s": statistics.median(delays_s) if delays_s else None,
        "mean_s": statistics.mean(delays_s) if delays_s else None,
        "max_s": max(delays_s, default=None),
    }


def patient_names(truths: Sequence[Truth]) -> list[str]:
    """Each recording's patient. Two sources may both have a sub-01, so then the name holds the source."""
    n_sources = Counter(patient for patient, _ in {(truth.patient, truth.source) for truth in truths})
    return [t.patient if n_sources[t.patient] == 1 else f"{t.source}/{t.patient}" for t in truths]


def grouped(names: Sequence[str], items: Sequence[Item]) -> dict[str, list[Item]]:
    """The items under their names, in order of appearance."""
    groups = defaultdict(list)
    for name, item in zip(names, items, strict=True):
        groups[name].append(item)
    return groups


def rows_by(names: Sequence[str], tallies: Sequence[Tally]) -> list[dict[str, Any]]:
    """`pooled` for each name. `names` has one for each tally."""
    return [{"name": name, **pooled(group)} for name, group in grouped(names, tallies).items()]


def summary_sentence(figures: Mapping[str, Any]) -> str:
    """`pooled`'s figures in words."""
    false_alarms = false_alarms_sentence(figures["n_false"], figures["hours"])
    if not figures["n_seizures"]:
        return f"No seizure to find; {false_alarms}."
    low, high = figures["sensitivity_interval"]
    return (
        f"Found {figures['n_found']} of {figures['n_seizures']} seizures: {figures['sensitivity']:.0%} "
        f"(95% interval {low:.0%} to {high:.0%}). {false_alarms[0].upper()}{false_alarms[1:]}."
    )
