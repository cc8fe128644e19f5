"""The labels in a table of events: BIDS's, SzCORE's, or the one that a review saves."""

import math
import re
from dataclasses import replace
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.recording import Annotation
from seizure_tf.recordings.seizures.events_tsv import UNREVIEWED_TYPE, UNSURE_TYPE, read_events
from seizure_tf.recordings.seizures.labels import Labels, without
from seizure_tf.recordings.seizures.markers import labels_in
from seizure_tf.recordings.seizures.wording import SeizureLabels

WARNING_TYPE = "warning"

# Times are written to a hundredth of a second, so rows that join may seem not to.
_ROUNDING_S = 0.021


def events_name(path: Path) -> str:
    """What the table of a recording's events is called: `X_events.tsv` for `X.edf` or `X_eeg.edf`."""
    return re.sub(r"_i?eeg$", "", Path(path.name.removesuffix(".gz")).stem) + "_events.tsv"


def events_file(path: Path) -> Path | None:
    """The table of events that lies beside a recording."""
    names = (events_name(path), f"{Path(path.name.removesuffix('.gz')).stem}_events.tsv")
    return next((found for name in names if (found := path.with_name(name)).is_file()), None)


def read_table_labels(path: Path, seizure_labels: SeizureLabels, duration_s: float | None = None) -> Labels:
    table = read_events(path)
    if "preictal" in table.extra or {event.event_type for event in table.events} == {WARNING_TYPE}:
        raise InputError(
            f"{path} holds a predictor's warnings, and not labels. Give the reference first, then the "
            "detections."
        )
    marks = [Annotation(e.onset_s, e.duration_s, e.event_type) for e in table.events]
    marks = [mark for mark in marks if mark.text not in (UNSURE_TYPE, UNREVIEWED_TYPE)]
    labels = labels_in(marks, str(path), seizure_labels)
    unsure = [(e.onset_s, e.end_s) for e in table.events if e.event_type == UNSURE_TYPE]
    unknown = [*unsure, *((e.onset_s, e.end_s) for e in table.events if e.event_type == UNREVIEWED_TYPE)]
    if table.reviewed:
        unknown += without([(0, duration_s or table.recording_duration_s or math.inf)], table.background)
    return replace(
        labels,
        origin=path.name,
        unknown=tuple((a, b) for a, b in without(unknown, labels.seizures) if b - a > _ROUNDING_S),
        unsure=without(unsure, labels.seizures),
        rejected=without(table.rejected, [*labels.seizures, *unknown]),
        duration_s=table.recording_duration_s,
        start=table.start,
    )
