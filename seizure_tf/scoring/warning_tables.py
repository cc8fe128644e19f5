"""Scoring tables that hold a predictor's warnings, with each patient's files on one clock."""

import logging
import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.intervals import within, without
from seizure_tf.recordings.collection import case_in
from seizure_tf.recordings.labels.events_tsv import WARNING_TYPE, EventTable
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.scoring import prediction
from seizure_tf.scoring.event_metrics import grouped
from seizure_tf.scoring.pairing import Pair

log = logging.getLogger(__name__)

_DEFAULT_PERIODS_S = {
    "preictal": prediction.PREICTAL_S,
    "horizon": prediction.HORIZON_S,
    "refractory": prediction.REFRACTORY_S,
}
# Start times are written in whole seconds, so files that join may seem to overlap a little.
_CLOCK_SLACK_S = 2


def has_warnings(table: EventTable) -> bool:
    return "preictal" in table.extra or any(event.event_type == WARNING_TYPE for event in table.events)


def _periods_s(tables: Sequence[EventTable], source: str, horizon_s: float | None) -> dict[str, float]:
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


def prediction_metrics(pairs: Sequence[Pair], source: str, horizon_s: float | None) -> dict[str, Any]:
    """`score`'s metrics for warnings. `source` names the tables in errors."""
    tables = [pair.detections for pair in pairs if pair.detections]
    if any(is_seizure(event.event_type) for table in tables for event in table.events):
        raise InputError(f"{source} mixes detections and warnings. Give each model a folder of its own.")
    periods_s = _periods_s(tables, source, horizon_s)
    patients = grouped([case_in(pair.name) or Path(pair.name).parent.name for pair in pairs], pairs)
    scores = {
        name: prediction.combine([_on_one_clock(timeline, periods_s) for timeline in _timelines(own)])
        for name, own in patients.items()
    }
    return {
        **periods_s,
        "prediction": prediction.summarise(*scores.values()),
        "patients": [{"name": name, **prediction.summarise(own)} for name, own in scores.items()],
    }


def _timelines(pairs: Sequence[Pair]) -> list[list[tuple[float, Pair]]]:
    """A patient's files with their offsets on one clock, since a warning is often for a seizure in the next.

    Files without a start time, or whose times overlap as anonymised ones do, each keep a clock of their own.
    """
    starts = [(pair.start.replace(tzinfo=None), pair) for pair in pairs if pair.start]
    dated = [((start - starts[0][0]).total_seconds(), pair) for start, pair in starts]
    dated.sort(key=lambda placed: placed[0])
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
        seizures += [(offset_s + onset_s, offset_s + end_s) for onset_s, end_s in pair.labels.seizures]
        # Without detections, a seizure's warning period counts as watched, so that it counts as missed.
        before = [(max(0, s.onset_s - periods_s["preictal_s"]), s.end_s) for s in pair.labels.seizures]
        unknown = without(pair.labels.unknown, before)
        watched = without(pair.with_signal, unknown) if pair.detections else before
        onsets_s = np.array([row.onset_s for row in pair.rows if row.event_type == WARNING_TYPE])
        alarms_s += (offset_s + onsets_s[~within(onsets_s, unknown)]).tolist()
        recorded += [(offset_s + onset_s, offset_s + end_s) for onset_s, end_s in watched]
    return prediction.score_warnings(alarms_s, seizures, recorded, **periods_s)
