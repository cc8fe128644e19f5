"""What the engine has found in one recording or one session, and its table in SzCORE's columns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from seizure_tf.detection.detector import Detector
from seizure_tf.detection.event_rule import Change, Event
from seizure_tf.detection.warning_rule import AlarmRule
from seizure_tf.intervals import Interval
from seizure_tf.recordings.labels import events_tsv
from seizure_tf.recordings.labels.events_tsv import WARNING_TYPE

_EVENT_TYPES = {"seizure": events_tsv.SEIZURE_TYPE, "warning": WARNING_TYPE}


@dataclass
class Findings:
    events: list[Event] = field(default_factory=list)
    _no_signal: list[Interval] = field(default_factory=list)
    _lost_at_s: float | None = None

    def add(self, changes: Iterable[Change]) -> None:
        for change in changes:
            if change.kind == "event_end" and change.event:
                self.events.append(change.event)
            elif change.kind == "signal_lost" and self._lost_at_s is None:
                self._lost_at_s = change.time_s
            elif change.kind == "signal_found" and self._lost_at_s is not None:
                self._no_signal.append((self._lost_at_s, change.time_s))
                self._lost_at_s = None

    def no_signal(self, until_s: float) -> list[Interval]:
        """The onset and end of each stretch that no window could classify."""
        still_lost = [] if self._lost_at_s is None else [(self._lost_at_s, until_s)]
        return [(onset_s, end_s) for onset_s, end_s in self._no_signal + still_lost if end_s > onset_s]


def events_table(
    detector: Detector,
    events: Iterable[Event],
    no_signal: list[Interval],
    duration_s: float,
    start: datetime | None,
) -> events_tsv.EventTable:
    """The rows of the TSV file.

    A `bckg` row says "no seizure", so none covers a stretch without signal. Where there is such a stretch,
    `bckg` rows cover all that was classified and is no seizure, and what is left had no signal.
    """
    rows = [
        events_tsv.EventRow(e.onset_s, e.duration_s, _EVENT_TYPES[e.kind], e.confidence, e.channels)
        for e in events
    ]
    taken = sorted(
        [*no_signal, *((row.onset_s, row.end_s) for row in rows if row.event_type != WARNING_TYPE)]
    )
    background, position_s = [], 0.0
    for onset_s, end_s in [*taken, (duration_s, duration_s)] if no_signal else []:
        if onset_s - position_s >= events_tsv.SHORTEST_ROW_S:
            background.append((position_s, onset_s))
        position_s = max(position_s, end_s)
    rule, extra = detector.rule, {}
    if isinstance(rule, AlarmRule):  # so that `score` can score the warnings without the model
        extra = {name: f"{getattr(rule, f'{name}_s'):g}" for name in ("preictal", "horizon", "refractory")}
    return events_tsv.EventTable(tuple(rows), duration_s, start, background=tuple(background), extra=extra)


def describe_event(event: Event) -> dict[str, Any]:
    """An event as JSON shows it."""
    return {
        "kind": event.kind,
        "onset_s": round(event.onset_s, 3),
        "duration_s": round(event.duration_s, 3),
        "alarm_s": round(event.alarm_s, 3),
        "confidence": round(event.confidence, 4),
        "channels": list(event.channels),
    }


def describe_spans(spans: Iterable[Interval]) -> list[dict[str, float]]:
    return [
        {"onset_s": round(onset_s, 3), "duration_s": round(end_s - onset_s, 3)} for onset_s, end_s in spans
    ]
