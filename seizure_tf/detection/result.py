"""What `detect` gives: the events, and the model's answers that they were formed from."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.detection.detector import Detector
from seizure_tf.detection.edf_annotations import mne_annotations
from seizure_tf.detection.event_rule import Event, EventRule, Floats
from seizure_tf.detection.findings import Findings, describe_event, describe_spans, events_table
from seizure_tf.detection.outputs import check_output, inputs_of
from seizure_tf.files import PathLike
from seizure_tf.intervals import Interval
from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.checksum import TRAINING_COLUMN, was_trained_on
from seizure_tf.recordings.labels.events_tsv import EventTable, write_events

_SILENT_SHARE_WORTH_A_WARNING = 0.1


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. Times count from the start of the recording, gaps included."""

    events: tuple[Event, ...]
    no_signal: tuple[Interval, ...]
    """The onset and end of each stretch that could not be judged. It is not known to be free of seizures."""
    duration_s: float
    channels: tuple[str, ...]
    times_s: Floats = field(repr=False)
    """`[n_windows]`: when each window ended."""
    probabilities: Floats = field(repr=False)
    """`[n_windows]`, smoothed and combined over the channels. NaN means no signal."""
    silent_shares: tuple[float, ...] = field(repr=False)
    """For each channel, the share of the judged windows in which it had no signal."""
    signal: EegSignal = field(repr=False)
    detector: Detector = field(repr=False)
    channel_probabilities: NDArray[np.float32] = field(
        repr=False, default_factory=lambda: np.empty((0, 0), np.float32)
    )
    """`[n_windows, n_chans]`, as the model gave them. A multichannel model's one answer fills its row."""
    starts_s: Floats = field(repr=False, default_factory=lambda: np.empty(0))
    """`[n_windows]`: when each window's signal began. A filled window holds less than the model's length."""
    gaps: tuple[tuple[int, float], ...] = field(repr=False, default=())
    """For each gap in the recording, the number of windows before it, and when it ended."""

    def at(
        self,
        threshold: float | None = None,
        *,
        false_alarms_per_day: float | None = None,
        rule: EventRule | None = None,
    ) -> "Detection":
        """What `detect` would have given with these settings, without running the model again."""
        detector = self.detector.at(threshold, false_alarms_per_day, rule)
        tracker, findings, smoothed, first = detector.tracker(self.channels), Findings(), [], 0
        for stop, resume_s in [*self.gaps, (len(self.times_s), None)]:
            rows, first = slice(first, stop), stop
            trace, changes = tracker.push(
                self.times_s[rows], self.channel_probabilities[rows], self.starts_s[rows]
            )
            changes += tracker.finish(self.duration_s) if resume_s is None else tracker.pause(resume_s)
            smoothed.append(trace)
            findings.add(changes)
        return replace(
            self, events=tuple(findings.events), probabilities=np.concatenate(smoothed), detector=detector
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "recording": self.signal.recording.name,
            "model": str(self.detector.model.path),
            "simulated_model": self.detector.model.metadata.simulated,
            "threshold": self.detector.threshold,
            "hop_s": round(self.detector.hop_s, 6),
            "duration_s": self.duration_s,
            "channels": list(self.channels),
            "events": [describe_event(event) for event in self.events],
            "no_signal": describe_spans(self.no_signal),
            "in_training_data": self.in_training_data,
        }

    @property
    def in_training_data(self) -> bool:
        """Whether the model lists this recording's checksum among those that it was trained on."""
        return was_trained_on(self.signal.recording, self.detector.model.metadata.trained_on)

    def to_table(self) -> EventTable:
        """The rows of the TSV file."""
        table = events_table(
            self.detector, self.events, list(self.no_signal), self.duration_s, self.signal.recording.start
        )
        return (
            replace(table, extra={**table.extra, TRAINING_COLUMN: "yes"}) if self.in_training_data else table
        )

    def to_annotations(self) -> Any:
        """The events as `mne.Annotations`, for `raw.set_annotations`."""
        return mne_annotations(self.events, self.signal.recording)

    def write_tsv(self, path: PathLike) -> None:
        """Write the events in SzCORE's format. It refuses to replace the recording or its annotations."""
        check_output(path, "tsv", [self.detector.model.path, *inputs_of(self.signal.recording.path)])
        write_events(path, self.to_table())


def limits_of(detection: Detection) -> list[str]:
    """What a reader must know before taking "no event" for "no seizure"."""
    limits = []
    if detection.in_training_data:
        limits.append("It was among the model's training data, so the result flatters the model.")
    shares = zip(detection.channels, detection.silent_shares, strict=True)
    if silent := [
        f"{name} ({share:.0%})" for name, share in shares if share >= _SILENT_SHARE_WORTH_A_WARNING
    ]:
        limits.append(
            f"Some channels had no signal for part of the time, and the rest decided: {', '.join(silent)}."
        )
    judged = ~np.isnan(detection.probabilities)
    span_s = detection.times_s[judged][-1] - detection.starts_s[judged][0]
    needed_s = detection.detector.shortest_event_s
    if span_s < needed_s and not detection.events:
        limits.append(f"Its windows span {span_s:.1f} s, too little to tell: an event needs {needed_s:g} s.")
    return limits
