"""The labels in a table of events: BIDS's, SzCORE's, or the one that a review saves."""

import math
import re
from dataclasses import replace
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.intervals import without
from seizure_tf.recordings.bids import sidecar
from seizure_tf.recordings.labels.events_tsv import UNREVIEWED_TYPE, UNSURE_TYPE, WARNING_TYPE, read_events
from seizure_tf.recordings.labels.labels import ROUNDING_S, Convention, Labels
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.labels.shared_table import listed_name, shared_tables
from seizure_tf.recordings.labels.sheet import Timeline, header_keys
from seizure_tf.recordings.recording import Annotation, Recording
from seizure_tf.recordings.text import files_beside

_OTHER_ENDINGS = tuple(
    f"_{word}.{suffix}"
    for word in ("events", "annotations", "labels", "seizures")
    for suffix in ("tsv", "csv", "txt")
)


def events_name(path: Path) -> str:
    """What the table of a recording's events is called: `X_events.tsv` for `X.edf` or `X_eeg.edf`."""
    return re.sub(r"_i?eeg$", "", _stem(path)) + "_events.tsv"


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def events_file(path: Path) -> Path | None:
    """The table of events that belongs to a recording."""
    for name in (events_name(path), f"{_stem(path)}_events.tsv"):
        if (found := path.with_name(name)).is_file():
            return found
    stems = dict.fromkeys([_stem(path), re.sub(r"_(i?eeg|data)$", "", _stem(path))])  # _data is EDFbrowser's
    others = (found for stem in stems for found in files_beside(path, stem, _OTHER_ENDINGS))
    # A table with other columns is named in a note, with the other unrecognised label files.
    return next((p for p in others if header_keys(p, or_time=True)), None) or sidecar(path, "events.tsv")


def table_labels(
    path: Path, recording: Recording | None, seizure_labels: tuple[str, ...], timeline: Timeline | None = None
) -> Labels:
    """`timeline` stands in for a recording that is not at hand."""
    table = read_events(path, seizure_labels, quiet=True, recording=recording or timeline)
    is_ours = "horizon" in table.extra or table.recording_duration_s is not None
    if "preictal" in table.extra or (is_ours and {e.event_type for e in table.events} == {WARNING_TYPE}):
        fix = "Give the reference first, then the detections."
        raise InputError(f"{path} holds a predictor's warnings, and not labels. {fix}")
    notes = list(table.notes)
    if recording and abs((table.recording_duration_s or recording.duration_s) - recording.duration_s) > 2:
        mismatch = (
            f"{path} is for a recording of {table.recording_duration_s:g} s (recordingDuration), and "
            f"{recording.name} lasts {recording.duration_s:g} s. Put the table beside its own recording."
        )
        if table.reviewed:
            raise InputError(mismatch)
        notes.append(mismatch)
    decided = (event for event in table.events if event.event_type not in (UNSURE_TYPE, UNREVIEWED_TYPE))
    marks = [Annotation(event.onset_s, event.duration_s, event.event_type) for event in decided]
    if recording and recording.gaps and recording.counts_stored_time and table.counts_samples:
        marks = [recording.at_true_time(mark) for mark in marks]
        notes.append(f"{path} counts stored samples, so its times are moved past the recording's pauses.")
    labels = labels_in(marks, str(path), seizure_labels)
    unsure = [(e.onset_s, e.end_s) for e in table.events if e.event_type == UNSURE_TYPE]
    unknown = [*unsure, *((e.onset_s, e.end_s) for e in table.events if e.event_type == UNREVIEWED_TYPE)]
    if table.reviewed:
        whole_s = recording.duration_s if recording else table.recording_duration_s or math.inf
        unknown += without([(0, whole_s)], table.background)
    return replace(
        labels,
        unknown=tuple((a, b) for a, b in without(unknown, labels.seizures) if b - a > ROUNDING_S),
        unsure=without(unsure, labels.seizures),
        rejected=without(table.rejected, [*labels.seizures, *unknown]),
        notes=(*notes, *labels.notes),
        duration_s=table.recording_duration_s,
        start=table.start,
        reviewed=table.reviewed,
    )


OWN_TABLE = Convention(
    files=lambda path: [found] if (found := events_file(path)) else [],
    read=table_labels,
    named=re.compile(r"(.*?)(_i?eeg)?_events\.[tc]sv"),
)


def _shared_labels(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels | None:
    is_listed = recording and recording.path and listed_name(path, recording.path)
    return table_labels(path, recording, seizure_labels) if is_listed else None


SHARED_TABLE = Convention(shared_tables, _shared_labels, re.compile("(?!)"), lists_several=True)
