"""A recording's seizures: from an events table beside it, a CHB-MIT summary, or its own annotations."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.recording import Annotation, Recording
from seizure_tf.recordings.seizures.chbmit_summary import Seizure, read_summary
from seizure_tf.recordings.seizures.events_tsv import read_events

SUMMARY_PATTERN = "*-summary.txt"

# The four-letter codes are those of the Temple University corpus.
_SEIZURE = re.compile(r"\b(seizures?|seiz|sz|ictal|(fn|gn|sp|cp|ab|tn|cn|tc|at|my)sz)\b")
_DENIED = re.compile(r"\b(no|non|not|without|pre|post|inter|before|after|free|false|button|warning)\b")
_END = re.compile(r"\b(end|ends|ended|offset|off|stop|stops|over)\b")
# One seizure often has several onsets marked, such as the one in the EEG and the clinical one.
_SAME_ONSET_S = 120


@dataclass(frozen=True)
class Labels:
    seizures: tuple[Seizure, ...]
    origin: str | None
    """Where they were read. None if nothing says whether the recording has seizures."""


def _words(text: str) -> str:
    return re.sub(r"[^a-z]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def is_seizure(text: str) -> bool:
    """Whether an annotation, an event type or a folder's name stands for a seizure."""
    if text.lower().startswith(("sz_", "sz-")):  # SzCORE's subtypes
        return not text.lower().endswith("free")
    return bool(_SEIZURE.search(_words(text))) and not _DENIED.search(_words(text))


def seizures_in(annotations: Iterable[Annotation], name: str) -> tuple[Seizure, ...]:
    """Seizures marked by an annotation with a duration, or by a pair of an onset and an end."""
    found: list[Seizure] = []
    onset_s = None
    marks = [(a, bool(_END.search(_words(a.text)))) for a in annotations if is_seizure(a.text)]
    for mark, is_end in sorted(marks, key=lambda pair: (pair[0].onset_s, not pair[1], -pair[0].duration_s)):
        inside = any(s.onset_s <= mark.onset_s <= s.end_s for s in found[-1:])
        if is_end and onset_s is not None:
            found.append(Seizure(onset_s, mark.onset_s))
            onset_s = None
        elif is_end and not found:  # it began before the recording did
            found.append(Seizure(0.0, mark.onset_s))
        elif is_end and not inside:
            raise _unpaired(name, f"ends at {mark.onset_s:g} s, and none begins before it")
        elif is_end:
            continue
        elif not mark.duration_s:
            if onset_s is not None and mark.onset_s - onset_s > _SAME_ONSET_S:
                raise _unpaired(name, f"begins at {onset_s:g} s, and has no duration and no end")
            if onset_s is None and not (inside and mark.onset_s < found[-1].end_s):
                onset_s = mark.onset_s
        else:
            found.append(Seizure(mark.onset_s, mark.onset_s + mark.duration_s))
            if onset_s is not None and mark.onset_s - onset_s <= _SAME_ONSET_S:
                onset_s = None
    if onset_s is not None:
        raise _unpaired(name, f"begins at {onset_s:g} s, and has no duration and no end")
    return _merged(found)


def _unpaired(name: str, cause: str) -> InputError:
    return InputError(
        f"{name}: a seizure {cause}. Give each seizure a duration, or a 'seizure onset' and a 'seizure end' "
        "annotation, or list the seizures in NAME_events.tsv beside the recording."
    )


def _merged(seizures: Iterable[Seizure]) -> tuple[Seizure, ...]:
    merged: list[Seizure] = []
    for onset_s, end_s in sorted(seizures):
        if merged and onset_s <= merged[-1].end_s:
            merged[-1] = Seizure(merged[-1].onset_s, max(end_s, merged[-1].end_s))
        elif end_s > max(onset_s, 0):
            merged.append(Seizure(max(onset_s, 0.0), end_s))
    return tuple(merged)


def events_file(path: Path) -> Path | None:
    """The table of events that belongs to a recording: `X_events.tsv` for `X.edf` or `X_eeg.edf`."""
    stem = Path(path.name.removesuffix(".gz")).stem
    names = (f"{re.sub(r'_i?eeg$', '', stem)}_events.tsv", f"{stem}_events.tsv")
    return next((found for name in names if (found := path.with_name(name)).is_file()), None)


def find_labels(recording: Recording) -> Labels:
    """The first of: an events table, a CHB-MIT summary that lists the file, the file's own annotations."""
    path = recording.path
    if path and (table := events_file(path)):
        marks = (Annotation(e.onset_s, e.duration_s, e.event_type) for e in read_events(table).events)
        return Labels(seizures_in(marks, str(table)), table.name)
    for summary in _summaries(path) if path else ():
        if path and path.name in (listed := read_summary(summary)):
            return Labels(_merged(listed[path.name]), summary.name)
    seizures = seizures_in(recording.annotations, recording.name)
    return Labels(seizures, "annotations" if seizures else None)


def _summaries(path: Path) -> list[Path]:
    return sorted(found for found in path.parent.glob(SUMMARY_PATTERN) if not found.name.startswith("."))


def find_seizures(recording: Recording) -> tuple[Seizure, ...]:
    return find_labels(recording).seizures
