"""What the reader is asked to judge: detections, annotated seizures, and the strongest near misses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from seizure_tf.detection.event_rule import Event
from seizure_tf.detection.result import Detection
from seizure_tf.detection.warning_rule import AlarmRule
from seizure_tf.intervals import Interval, within, without
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.scoring.matching import Matching, match_events
from seizure_tf.scoring.prediction import score_warnings
from seizure_tf.scoring.reference import unscored_in

CONTEXT_S = 30
MOST_NEAR_MISSES = 10
# Below this share of the threshold, a peak is only the highest of the noise.
_WEAKEST_NEAR_MISS = 0.2
# Of its peak.
_NEAR_MISS_EDGE = 0.8

Kind = Literal["event", "warning", "annotated", "unsure", "near"]


@dataclass(frozen=True)
class Case:
    """An annotated seizure and the events that overlap it are one case, with the annotation's edges."""

    kind: Kind
    onset_s: float
    end_s: float
    title: str
    outcome: str = ""
    """What `score` makes of it: found, missed, false, late or unscored. Empty without annotations."""
    strength: float = 1.0
    channels: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()

    @property
    def extent(self) -> Interval:
        """From the first edge to the last, its own or an event's. A warning's evidence lies at its onset."""
        if self.kind == "warning":
            return self.onset_s, self.onset_s
        edges = [self.onset_s, self.end_s, *(s for e in self.events for s in (e.onset_s, e.end_s))]
        return min(edges), max(edges)


def cases_of(detection: Detection, labels: Labels) -> list[Case]:
    """In order of time."""
    if isinstance(rule := detection.detector.rule, AlarmRule):
        cases = list(_warnings(detection, labels, rule))
    else:
        cases = list(_seizures(detection, labels))
        cases += _near_misses(detection, [case.extent for case in cases])
    return sorted(cases, key=lambda case: case.onset_s)


def spans_of(events: Sequence[Event]) -> list[Interval]:
    return [(event.onset_s, event.end_s) for event in events]


def matching_of(detection: Detection, labels: Labels) -> Matching:
    unscored = unscored_in(detection.signal.recording.name, labels)
    return match_events(labels.seizures, spans_of(detection.events), detection.duration_s, unscored)


def _seizures(detection: Detection, labels: Labels) -> Iterator[Case]:
    events = dict(enumerate(detection.events, 1))
    matching = matching_of(detection, labels)
    marks: list[tuple[Kind, Interval, str]] = [("unsure", span, "unscored") for span in labels.unsure]
    for span, verdict in zip(labels.seizures, matching.of_seizures, strict=True):
        marks.append(("annotated", span, verdict))
    alone = set(events)
    for kind, (onset_s, end_s), outcome in marks:
        met = {n: e for n, e in events.items() if e.onset_s < end_s and e.end_s > onset_s}
        alone -= met.keys()
        title = "Annotated seizure" if kind == "annotated" else "Left unsure"
        if met:
            title += f", event{'s' * (len(met) > 1)} {', '.join(map(str, met))}"
        channels = tuple(name for event in met.values() for name in event.channels)
        yield Case(kind, onset_s, end_s, title, outcome, 1.0, channels, tuple(met.values()))
    for number in alone:
        event = events[number]
        title = f"Event {number} ({event.confidence:.2f})"
        outcome = matching.of_events[number - 1] if labels.origin else ""
        yield Case(
            "event", event.onset_s, event.end_s, title, outcome, event.confidence, event.channels, (event,)
        )


def _warnings(detection: Detection, labels: Labels, rule: AlarmRule) -> Iterator[Case]:
    recorded = without([(0, detection.duration_s)], detection.no_signal)
    periods_s = {"preictal_s": rule.preictal_s, "horizon_s": rule.horizon_s}
    for number, event in enumerate(detection.events, 1):
        own = score_warnings([event.onset_s], labels.seizures, recorded, **periods_s)
        outcome = (
            "found" if any(own.leads_s) else "false" if own.n_false else "late" if own.n_late else "unscored"
        )
        title, outcome = f"Warning {number}", outcome if labels.origin else ""
        yield Case("warning", event.onset_s, event.end_s, title, outcome, event.confidence, (), (event,))
    alarms_s = [event.onset_s for event in detection.events]
    for onset_s, end_s in labels.seizures:
        leads_s = score_warnings(alarms_s, [(onset_s, end_s)], recorded, **periods_s).leads_s
        outcome = "found" if any(leads_s) else "missed" if leads_s else "unscored"
        yield Case("annotated", onset_s, end_s, "Annotated seizure", outcome)


def _near_misses(detection: Detection, taken: Sequence[Interval]) -> Iterator[Case]:
    """The highest peaks that gave no event, and that no other case's pages show."""
    detector = detection.detector
    centres_s = detection.times_s - detector.window_s / 2
    shown = within(centres_s, [(onset_s - CONTEXT_S, end_s + CONTEXT_S) for onset_s, end_s in taken])
    left = np.where(shown, 0, np.nan_to_num(detection.probabilities))
    for _ in range(MOST_NEAR_MISSES):
        peak = int(left.argmax())
        height = float(left[peak])
        if height <= _WEAKEST_NEAR_MISS * detector.threshold:
            return
        outside = np.flatnonzero(
            (left < _NEAR_MISS_EDGE * height) | (abs(centres_s - centres_s[peak]) > CONTEXT_S)
        )
        first = outside[outside < peak].max(initial=-1) + 1
        last = outside[outside > peak].min(initial=len(left)) - 1
        onset_s = max(0.0, float(detection.times_s[first]) - detector.window_s)
        end_s = min(float(detection.times_s[last]), detection.duration_s)
        channels = _strongest(detection, slice(first, last + 1))
        yield Case("near", onset_s, end_s, f"Near miss ({height:.2f})", "", height, channels)
        left[(centres_s > onset_s - CONTEXT_S) & (centres_s < end_s + CONTEXT_S)] = 0


def _strongest(detection: Detection, windows: slice) -> tuple[str, ...]:
    sums = np.nansum(detection.channel_probabilities[windows], axis=0)
    if len(sums) != len(detection.channels):  # a multichannel model gives one answer for all
        return ()
    top = np.argsort(-sums)[: getattr(detection.detector.rule, "top_channels", 0)]
    return tuple(detection.channels[index] for index in sorted(top) if sums[index] >= sums.max() / 2)
