"""Matching each recording's reference seizures with its detections."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.formats import mne_raw
from seizure_tf.recordings.read import EDF_SUFFIXES, read_recording
from seizure_tf.recordings.recording import MAX_DAYS, Annotation
from seizure_tf.recordings.seizures.annotations import find_labels, is_seizure, seizures_in
from seizure_tf.recordings.seizures.events_tsv import EventTable, read_events
from seizure_tf.scoring.prediction import Span, merge_spans

log = logging.getLogger(__name__)

# Not SzCORE's `_events.tsv`: beside a recording, that name would replace its annotations or pass for them.
DETECTIONS_SUFFIX = "_detections.tsv"
WARNING_TYPE = "warning"

_RECORDING_SUFFIXES = (*EDF_SUFFIXES, *mne_raw.SUFFIXES)
_SAME_DURATION_S = 2


@dataclass(frozen=True)
class Pair:
    name: str
    seizures: Sequence[Span]
    duration_s: float
    start: datetime | None
    detections: EventTable | None
    """None where the recording has no file of detections."""

    @property
    def judged(self) -> list[Span]:
        """The time that had signal. A table tells this by `bckg` rows that leave some of it out."""
        table = self.detections
        if table is None:
            return []
        whole_s = min(self.duration_s, table.recording_duration_s or self.duration_s)
        seizures = [(event.onset_s, event.end_s) for event in table.events if is_seizure(event.event_type)]
        covered = merge_spans([*table.background, *seizures], 0.02) if table.background else [(0, whole_s)]
        return [(onset_s, min(end_s, whole_s)) for onset_s, end_s in covered if onset_s < whole_s]


def recording_stem(path: Path) -> str:
    """What a recording, its annotations and its detections have in common: `X` of `X_eeg.edf`."""
    stem = Path(path.name.removesuffix(".gz")).stem
    return re.sub(r"(_i?eeg)?(_events|_detections)?$", "", stem) or stem


def read_pairs(reference: Path, detections: Path) -> list[Pair]:
    """Two files are a pair. In folders, files pair by name, and by their path where a name occurs twice."""
    for path in (reference, detections):
        if not path.exists():
            raise InputError(f"{path} does not exist. Give two TSV files or two folders.")
    if reference.is_file() and detections.is_file():
        return [_pair(recording_stem(reference), reference, detections)]
    references, found = _references_in(reference), _detections_in(detections)
    by_path = any(max(Counter(map(recording_stem, paths)).values()) > 1 for paths in (references, found))
    wanted, given = _by_name(references, reference, by_path), _by_name(found, detections, by_path)
    if not wanted.keys() & given.keys():
        raise InputError(
            f"No file in {detections} matches one in {reference}: {next(iter(given))} against "
            f"{next(iter(wanted))}, for one. Names must agree but for _eeg, _events and _detections."
        )
    if detections.is_file():
        wanted = {name: wanted[name] for name in given}
    if reference.is_dir() and (extra := [name for name in given if name not in wanted]):
        log.warning(f"Not scored, for want of a reference in {reference}: {some_of(extra)}.")
    if missing := [name for name in wanted if name not in given]:
        log.warning(f"{detections} has nothing for {some_of(missing)}. Their seizures count as missed.")
    return [_pair(name, path, given.get(name)) for name, path in wanted.items()]


def _files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    def is_wanted(path: Path) -> bool:
        hidden = any(part.startswith(".") or part == "derivatives" for part in path.relative_to(folder).parts)
        return not hidden and path.name.lower().endswith(suffixes) and path.is_file()

    return sorted(filter(is_wanted, folder.rglob("*")))


def _tables_in(folder: Path) -> list[Path]:
    """BIDS keeps other tables, such as those of channels and participants, among those of events."""

    def has_events(path: Path) -> bool:
        with path.open("rb") as file:
            return b"onset" in file.read(4096).replace(b"\0", b"").lower()

    named = ("_events.tsv", DETECTIONS_SUFFIX)
    return [path for path in _files_in(folder, (".tsv",)) if path.name.endswith(named) or has_events(path)]


def _references_in(root: Path) -> list[Path]:
    if root.is_file():
        return [root]
    tables = _tables_in(root)
    annotations = [path for path in tables if not path.name.endswith(DETECTIONS_SUFFIX)]
    has_table = {path.with_name(recording_stem(path)) for path in annotations}
    recordings = _files_in(root, _RECORDING_SUFFIXES)
    others = {path.with_name(recording_stem(path)): path for path in recordings}
    if (
        found := sorted(annotations + [path for key, path in others.items() if key not in has_table])
        or tables
    ):
        return found
    raise InputError(f"{root} holds no table of events and no EDF file. Give the folder of the annotations.")


def _detections_in(root: Path) -> list[Path]:
    tables = [root] if root.is_file() else _tables_in(root)
    if not tables:
        raise InputError(f"{root} holds no table of events. Give the folder that `seizure-tf detect` wrote.")
    return [path for path in tables if path.name.endswith(DETECTIONS_SUFFIX)] or tables


def _by_name(paths: list[Path], root: Path, by_path: bool) -> dict[str, Path]:
    named: dict[str, Path] = {}
    for path in paths:
        folder = path.parent.relative_to(root) if by_path and root.is_dir() else Path()
        name = (folder / recording_stem(path)).as_posix()
        if named.setdefault(name, path) != path:
            raise InputError(f"{named[name]} and {path} are for the same recording. Remove one.")
    return named


def _pair(name: str, reference: Path, detections: Path | None) -> Pair:
    seizures, duration_s, start = _read_reference(reference)
    table = read_events(detections) if detections else None
    if table is None:
        return Pair(
            name, seizures, duration_s or max((end for _, end in seizures), default=0) + 1, start, None
        )
    own_s = table.recording_duration_s
    if duration_s and own_s and abs(duration_s - own_s) > _SAME_DURATION_S:
        log.warning(f"{reference} lasts {duration_s:g} s and {detections} {own_s:g} s. The first is used.")
    duration_s = duration_s or own_s
    if not duration_s or not 1 <= duration_s <= MAX_DAYS * 86_400:
        raise InputError(
            f"Neither {reference} nor {detections} gives a recording's length of 1 s to {MAX_DAYS} days. "
            "Put it, in seconds, in a column recordingDuration."
        )
    onsets = (
        (reference, [onset_s for onset_s, _ in seizures]),
        (detections, [e.onset_s for e in table.events]),
    )
    for path, onsets_s in onsets:
        if max(onsets_s, default=0) > duration_s:
            raise InputError(
                f"{path} has an event at {max(onsets_s):g} s, after the recording's end at {duration_s:g} s. "
                "Check that both files are for one recording, with times in seconds."
            )
    return Pair(name, seizures, duration_s, table.start or start, table)


def _read_reference(path: Path) -> tuple[Sequence[Span], float | None, datetime | None]:
    if path.name.lower().endswith(_RECORDING_SUFFIXES):
        recording = read_recording(path)
        labels = find_labels(recording)
        if labels.origin is None:
            log.info(f"{path} has no annotated seizure, and counts as free of them.")
        return labels.seizures, recording.duration_s, recording.start
    table = read_events(path)
    kinds = {event.event_type for event in table.events}
    if WARNING_TYPE in kinds or "preictal" in table.extra:
        raise InputError(
            f"{path} holds a predictor's warnings. Give the reference first, then the detections."
        )
    if kinds and not any(map(is_seizure, kinds)):
        log.warning(f"{path} has no seizure. Its rows are {some_of(sorted(kinds))}; a seizure is sz.")
    marks = (Annotation(event.onset_s, event.duration_s, event.event_type) for event in table.events)
    return seizures_in(marks, str(path)), table.recording_duration_s, table.start
