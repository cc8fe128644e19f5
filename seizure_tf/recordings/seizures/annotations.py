"""A recording's seizures: from a file of labels beside it, or from its own annotations."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from seizure_tf.recordings.recording import Annotation, Recording
from seizure_tf.recordings.seizures.chbmit_summary import read_summary
from seizure_tf.recordings.seizures.events_labels import events_file as events_file
from seizure_tf.recordings.seizures.events_labels import read_table_labels
from seizure_tf.recordings.seizures.labels import Labels, Seizure, merged
from seizure_tf.recordings.seizures.markers import labels_in
from seizure_tf.recordings.seizures.wording import SeizureLabels
from seizure_tf.recordings.seizures.wording import is_seizure as is_seizure

SUMMARY_PATTERN = "*-summary.txt"


def seizures_in(annotations: Iterable[Annotation], name: str) -> tuple[Seizure, ...]:
    return labels_in(list(annotations), name).seizures


def find_labels(recording: Recording, seizure_labels: SeizureLabels = ()) -> Labels:
    """The first of: an events table, a CHB-MIT summary that lists the file, the file's own annotations."""
    path, own = recording.path, {"duration_s": recording.duration_s, "start": recording.start}
    if path and (table := events_file(path)):
        return replace(read_table_labels(table, seizure_labels, recording.duration_s), **own)
    for summary in _summaries(path) if path else ():
        if path and path.name in (listed := read_summary(summary)):
            return Labels(merged(listed[path.name]), summary.name, **own)
    labels = labels_in(recording.annotations, recording.name, seizure_labels)
    return replace(labels, origin="annotations" if labels.seizures else None, **own)


def label_files(path: Path) -> list[Path]:
    """The files beside a recording that hold its labels, or may. No output should replace one."""
    return [*filter(None, [events_file(path)]), *_summaries(path)]


def _summaries(path: Path) -> list[Path]:
    return sorted(found for found in path.parent.glob(SUMMARY_PATTERN) if not found.name.startswith("."))


def find_seizures(recording: Recording, seizure_labels: SeizureLabels = ()) -> tuple[Seizure, ...]:
    """The onset and end, in seconds, of each labelled seizure. `seizure_labels` are further texts for one."""
    return find_labels(recording, seizure_labels).seizures
