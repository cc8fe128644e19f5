"""Scoring detections against reference seizures by SzCORE's rules, and warnings as predictions."""

import logging
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.recordings.collection import case_in
from seizure_tf.recordings.seizures.annotations import is_seizure
from seizure_tf.recordings.seizures.events_tsv import EventTable
from seizure_tf.scoring import prediction
from seizure_tf.scoring.pairs import WARNING_TYPE, Pair, read_pairs
from seizure_tf.scoring.prediction import Span, merge_spans

log = logging.getLogger(__name__)

_RULES = EventScoring.Parameters()
_EVENT_HZ = 10  # the resolution at which timescoring scores events
_DEFAULT_PERIODS_S = {
    "preictal": prediction.PREICTAL_S,
    "horizon": prediction.HORIZON_S,
    "refractory": prediction.REFRACTORY_S,
}
# Start times are written in whole seconds, so files that join may seem to overlap a little.
_CLOCK_SLACK_S = 2


def score(reference: PathLike, detections: PathLike, *, horizon_s: float | None = None) -> dict[str, Any]:
    """Score two TSV files or two folders, as `score --json` does. The reference may be annotated recordings.

    Where the detections are a predictor's warnings, `horizon_s` overrides the horizon that they carry.
    """
    pairs = read_pairs(Path(reference), Path(detections))
    tables = [pair.detections for pair in pairs if pair.detections]
    scored = [pair for pair in pairs if pair.detections]
    duration_s = sum(pair.duration_s for pair in scored)
    judged_s = sum(end_s - onset_s for pair in scored for onset_s, end_s in pair.judged)
    summary = {
        "n_recordings": len(pairs),
        "duration_s": duration_s,
        "no_signal_s": round(duration_s - judged_s, 2),
        "missing": [pair.name for pair in pairs if not pair.detections],
    }
    if any(map(_has_warnings, tables)):
        if any(is_seizure(event.event_type) for table in tables for event in table.events):
            raise InputError(
                f"{detections} mixes detections and warnings. Give each model a folder of its own."
            )
        periods_s = _periods_s(tables, detections, horizon_s)
        return {"kind": "prediction", **summary, **periods_s, **_score_warnings(pairs, periods_s)}
    if horizon_s is not None:
        raise InputError(f"--horizon is for a predictor's warnings, and {detections} has none. Leave it out.")
    counts = [_count(pair) for pair in pairs]
    return {
        "kind": "detection",
        **summary,
        **_figures(counts, duration_s),
        "recordings": [
            {"name": pair.name, **_figures([own], pair.duration_s if pair.detections else 0)}
            for pair, own in zip(pairs, counts, strict=True)
        ],
    }


Counts = tuple[Counter[str], Counter[str], list[float]]
"""By event, by sample, and the delay to each seizure that was found."""


def _count(pair: Pair) -> Counts:
    events = pair.detections.events if pair.detections else ()
    if others := {event.event_type for event in events if not is_seizure(event.event_type)}:
        log.warning(
            f"{pair.name}: detections of type {', '.join(sorted(others))} are not scored; a seizure is sz."
        )
    n_samples = round(pair.duration_s * _EVENT_HZ)
    found = _tidy(((e.onset_s, e.end_s) for e in events if is_seizure(e.event_type)), n_samples)
    true = _tidy(pair.seizures, n_samples)
    both = Annotation(true, _EVENT_HZ, n_samples), Annotation(found, _EVENT_HZ, n_samples)
    by_event, by_sample = (
        Counter(n_reference=int(scores.refTrue), n_true=int(scores.tp), n_false=int(scores.fp))
        for scores in (EventScoring(*both, _RULES), SampleScoring(*both))
    )
    return by_event, by_sample, _delays_s(true, found)


def _tidy(spans: Iterable[Span], n_samples: int) -> list[Span]:
    """Sorted, apart, within the recording and never empty, all of which timescoring takes for granted."""
    last_s, step_s = n_samples / _EVENT_HZ, 1 / _EVENT_HZ
    placed = [
        (min(max(onset_s, 0), last_s - step_s), min(end_s, last_s)) for onset_s, end_s in spans if end_s >= 0
    ]
    return merge_spans((onset_s, max(end_s, onset_s + step_s)) for onset_s, end_s in placed)


def _delays_s(true: Sequence[Span], found: Sequence[Span]) -> list[float]:
    """From each found seizure's onset to that of its first detection, which counts from the tolerance on."""
    delays_s = []
    merged = (merge_spans(spans, _RULES.minDurationBetweenEvents - 1e-6) for spans in (true, found))
    seizures, bridged = merged
    for onset_s, end_s in seizures:
        first_s, last_s = onset_s - _RULES.toleranceStart, end_s + _RULES.toleranceEnd
        hits_s = [start_s for start_s, stop_s in found if start_s < last_s and stop_s > first_s]
        hits_s = hits_s or [start_s for start_s, stop_s in bridged if start_s < last_s and stop_s > first_s]
        if hits_s:
            delays_s.append(round(max(hits_s[0], first_s) - onset_s, 2))
    return delays_s


def _figures(counts: Sequence[Counts], duration_s: float) -> dict[str, Any]:
    by_event, by_sample, delays = zip(*counts, strict=True)
    delays_s = [delay_s for own in delays for delay_s in own]
    return {
        "event": _rates(sum(by_event, Counter()), duration_s),
        "sample": _rates(sum(by_sample, Counter()), duration_s),
        "delay": {
            "median_s": statistics.median(delays_s) if delays_s else None,
            "mean_s": statistics.mean(delays_s) if delays_s else None,
            "max_s": max(delays_s, default=None),
        },
    }


def _rates(counts: Counter[str], duration_s: float) -> dict[str, Any]:
    def ratio(part: float, whole: float) -> float | None:
        return part / whole if whole else None

    n_reference, n_true, n_false = counts["n_reference"], counts["n_true"], counts["n_false"]
    return {
        "sensitivity": ratio(n_true, n_reference),
        "precision": ratio(n_true, n_true + n_false),
        "f1": ratio(2 * n_true, n_true + n_false + n_reference),
        "false_alarms_per_day": ratio(86_400 * n_false, duration_s),
        "n_reference": n_reference,
        "n_true": n_true,
        "n_false": n_false,
    }


def _has_warnings(table: EventTable) -> bool:
    return "preictal" in table.extra or any(event.event_type == WARNING_TYPE for event in table.events)


def _periods_s(tables: Sequence[EventTable], source: PathLike, horizon_s: float | None) -> dict[str, float]:
    periods_s = {}
    for name, default_s in _DEFAULT_PERIODS_S.items():
        values = {table.extra[name] for table in tables if name in table.extra} or {str(default_s)}
        try:
            (periods_s[f"{name}_s"],) = {float(value) for value in values}
        except ValueError:
            periods_s[f"{name}_s"] = math.nan
        if not 0 <= periods_s[f"{name}_s"] < math.inf:
            raise InputError(
                f"{source}: the column {name} holds {', '.join(sorted(values))}, not one number of seconds. "
                "Score one predictor at a time."
            )
    if horizon_s is not None:
        periods_s["horizon_s"] = horizon_s
    if not 0 <= periods_s["horizon_s"] < periods_s["preictal_s"]:
        raise InputError(
            f"The horizon is {periods_s['horizon_s']:g} s. Give --horizon from 0 to below the "
            f"{periods_s['preictal_s']:g} s that a warning lasts."
        )
    return periods_s


def _score_warnings(pairs: Sequence[Pair], periods_s: dict[str, float]) -> dict[str, Any]:
    patients = defaultdict(list)
    for pair in pairs:
        patients[case_in(pair.name) or Path(pair.name).parent.name].append(pair)
    scores = {
        name: prediction.combine([_on_one_clock(timeline, periods_s) for timeline in _timelines(own)])
        for name, own in patients.items()
    }
    return {
        "prediction": prediction.summarise(*scores.values()),
        "patients": [{"name": name, **prediction.summarise(own)} for name, own in scores.items()],
    }


def _timelines(pairs: Sequence[Pair]) -> list[list[tuple[float, Pair]]]:
    """A patient's files with their offsets on one clock, since a warning is often for a seizure in the next.

    Files without a start time, or whose times overlap as anonymised ones do, each keep a clock of their own.
    """
    starts = [(pair.start.replace(tzinfo=None), pair) for pair in pairs if pair.start]
    dated = sorted(
        (((start - starts[0][0]).total_seconds(), pair) for start, pair in starts), key=lambda d: d[0]
    )
    if any(a + pair.duration_s > b + _CLOCK_SLACK_S for (a, pair), (b, _) in pairwise(dated)):
        dated = []
    alone = [[(0.0, pair)] for pair in pairs if not (dated and pair.start)]
    if alone and len(pairs) > 1:
        log.warning(
            f"{alone[0][0][1].name} and others lack start times that fit together, and are scored apart."
        )
    return [dated, *alone] if dated else alone


def _on_one_clock(
    timeline: Sequence[tuple[float, Pair]], periods_s: dict[str, float]
) -> prediction.WarningScore:
    alarms_s, seizures, recorded = [], [], []
    for offset_s, pair in timeline:
        events = pair.detections.events if pair.detections else ()
        alarms_s += [offset_s + event.onset_s for event in events if event.event_type == WARNING_TYPE]
        seizures += [(offset_s + onset_s, offset_s + end_s) for onset_s, end_s in pair.seizures]
        # Without detections, a seizure's warning period counts as watched, so that it counts as missed.
        before = [(max(0, onset_s - periods_s["preictal_s"]), end_s) for onset_s, end_s in pair.seizures]
        watched = pair.judged if pair.detections else before
        recorded += [(offset_s + onset_s, offset_s + end_s) for onset_s, end_s in watched]
    return prediction.score_warnings(alarms_s, seizures, recorded, **periods_s)
