"""Running the engine through contiguous files as through one recording, and giving each file its part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seizure_tf.detection.detect import scan
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.event_rule import Event
from seizure_tf.detection.onset import Onset, estimate_onset
from seizure_tf.detection.result import Detection
from seizure_tf.intervals import Interval
from seizure_tf.recordings.labels.events_tsv import SHORTEST_ROW_S
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.timeline import concatenated


@dataclass(frozen=True)
class Part:
    """One file's results. All times count from its start."""

    detection: Detection
    """Its events are cut at the file's edges."""
    events: tuple[Event, ...]
    """The same events whole, so they may begin before the file or end after it."""
    onsets: tuple[Onset, ...]
    """One for each event."""

    @classmethod
    def whole(cls, detection: Detection) -> "Part":
        return cls(detection, detection.events, _onsets(detection))


def scan_together(
    recordings: Sequence[Recording], offsets_s: Sequence[float], detector: Detector
) -> list[Part]:
    """`offsets_s` are where each recording starts within the whole."""
    whole = Part.whole(scan(concatenated(recordings, offsets_s), detector))
    if len(recordings) == 1:
        return [whole]
    return [_part(whole, recording, at_s) for recording, at_s in zip(recordings, offsets_s, strict=True)]


def select_windows(found: Detection, rows: Any) -> Detection:
    """With only these rows of each array. Its events and gaps are as they were."""
    arrays: dict[str, Any] = {name: v[rows] for name, v in vars(found).items() if isinstance(v, np.ndarray)}
    return replace(found, **arrays)


def _onsets(detection: Detection) -> tuple[Onset, ...]:
    return tuple(estimate_onset(detection, e) if e.kind == "seizure" else Onset() for e in detection.events)


def _part(whole: Part, recording: Recording, offset_s: float) -> Part:
    found, duration_s = whole.detection, recording.duration_s

    def clipped(onset_s: float, end_s: float) -> Interval | None:
        onset_s, end_s = max(onset_s, 0), min(end_s, duration_s)
        return (onset_s, end_s) if end_s - onset_s >= SHORTEST_ROW_S else None

    events, pieces, onsets = [], [], []
    for event, onset in zip(whole.events, whole.onsets, strict=True):
        event = replace(event, onset_s=event.onset_s - offset_s, alarm_s=event.alarm_s - offset_s)
        if event.kind == "warning":  # it runs on past its file's end
            piece = event if 0 < event.onset_s <= duration_s else None
        elif span := clipped(event.onset_s, event.end_s):
            piece = replace(
                event, onset_s=span[0], duration_s=span[1] - span[0], alarm_s=max(event.alarm_s, 0)
            )
        else:
            piece = None
        if piece:
            events.append(event)
            pieces.append(piece)
            onsets.append(onset)
    first, stop = np.searchsorted(found.times_s, [offset_s, offset_s + duration_s], "right").tolist()
    rows = slice(first, stop)
    silent = found.quality[rows][~np.isnan(found.probabilities[rows])] > 0
    no_signal = [clipped(onset_s - offset_s, end_s - offset_s) for onset_s, end_s in found.no_signal]
    detection = replace(
        select_windows(found, rows),
        events=tuple(pieces),
        no_signal=tuple(filter(None, no_signal)),
        duration_s=duration_s,
        times_s=found.times_s[rows] - offset_s,
        starts_s=found.starts_s[rows] - offset_s,
        silent_shares=tuple(silent.mean(axis=0).tolist()) if len(silent) else found.silent_shares,
        signal=replace(found.signal, recording=recording),
        gaps=tuple((n - first, end_s - offset_s) for n, end_s in found.gaps if first <= n < stop),
    )
    return Part(detection, tuple(events), tuple(onsets))
