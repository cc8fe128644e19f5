"""Pairing each recording's reference with its detections, in either of `detect`'s layouts."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import groupby
from pathlib import Path, PurePosixPath
from typing import Any, Protocol

from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.intervals import Interval, Period, joined, merged, without
from seizure_tf.phrases import some_of
from seizure_tf.recordings.collection import case_in, recordings_among, walk
from seizure_tf.recordings.labels import events_tsv
from seizure_tf.recordings.labels.events_tsv import EventRow, EventTable, read_events
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.reviews import REVIEW_NAME, with_reviews
from seizure_tf.recordings.labels.shared_table import listed_name, listed_recordings, with_suffix
from seizure_tf.recordings.labels.sheet import Timeline
from seizure_tf.recordings.labels.wording import SeizureLabels
from seizure_tf.recordings.read import EDF_SUFFIXES, read_recording
from seizure_tf.recordings.recording import MAX_DAYS
from seizure_tf.recordings.references import event_tables, read_reference, recording_stem, reference_paths
from seizure_tf.recordings.timeline import FileHeader, places_s, timelines_of
from seizure_tf.scoring.reference import Reference, source_in, unscored_in

log = logging.getLogger(__name__)

# Not SzCORE's `_events.tsv`: beside a recording, that name would replace its annotations or pass for them.
DETECTIONS_SUFFIX = "_detections.tsv"

UNKNOWN_TYPES = (events_tsv.UNREVIEWED_TYPE, events_tsv.UNSURE_TYPE)

_SAME_DURATION_S = 2

Found = tuple[Path, EventTable | None]
"""A file of detections; or a recording, with the table that is still in memory."""


class Detected(Protocol):
    """What is used of a `Detection`."""

    @property
    def signal(self) -> Any: ...

    def to_table(self) -> EventTable: ...


@dataclass(frozen=True)
class Pair:
    name: str
    place: str
    """The reference's path within its folder."""
    labels: Labels
    duration_s: float
    start: datetime | None
    detections: EventTable | None
    """None where the recording has no file of detections."""
    path: Path
    """The reference's file."""
    patient: str | None = None
    """Where a timeline has settled it."""
    n_files: int = 1

    @property
    def rows(self) -> Sequence[EventRow]:
        return self.detections.events if self.detections else ()

    @property
    def with_signal(self) -> list[Interval]:
        """The time that had signal. A table tells this by `bckg` rows that leave some of it out."""
        table = self.detections
        if table is None:
            return []
        whole_s = min(self.duration_s, table.recording_duration_s or self.duration_s)
        rows = [(e.onset_s, e.end_s) for e in table.events if e.event_type != events_tsv.WARNING_TYPE]
        covered = joined([*table.background, *rows], 0.02) if table.background else [(0, whole_s)]
        return [(onset_s, min(end_s, whole_s)) for onset_s, end_s in covered if onset_s < whole_s]

    @property
    def reference(self) -> Reference:
        """The patient is SzCORE's `sub-*` folder, else one that the path names, else the folder or file."""
        folders = PurePosixPath(self.place).parent.parts
        subject = next((folder for folder in folders if folder.startswith("sub-")), None)
        patient = self.patient or subject or case_in(self.place) or "/".join(folders) or self.name
        unscored = unscored_in(self.place, self.labels)
        return Reference(
            self.name, patient, source_in(self.place), self.duration_s, self.labels.seizures, unscored
        )


def read_pairs(
    reference: Path, detections: Path | Sequence[Detected], seizure_labels: SeizureLabels = ()
) -> list[Pair]:
    """Two files are a pair. In folders, files pair by name, and by their path where a name occurs twice."""
    for path in (reference, detections):
        if isinstance(path, Path) and not path.exists():
            raise InputError(f"{path} does not exist. Give two TSV files or two folders.")
    references = _references_in(reference, detections)
    if isinstance(detections, Path):
        found: list[Found] = [(path, None) for path in _tables_in(detections, references)]
        root, where, only_those = detections, str(detections), detections.is_file()
        if only_those and len(listed := listed_recordings(detections)) > 1:
            found = [(root.parent / with_suffix(name), read_events(root, recording=name)) for name in listed]
            root, only_those = root.parent, False
    else:
        found = [_in_memory(detection) for detection in detections]
        root, where, only_those = reference, "the detections", True
    if len(references) == 1 and len(listed_recordings(references[0])) > 1:
        return _listed_pairs(references[0], found, only_those, seizure_labels)
    if reference.is_file() and only_those and len(found) == 1:
        return [_pair(recording_stem(reference), reference, reference, found[0], seizure_labels)]

    paths = [path for path, _ in found]
    by_path = any(max(Counter(map(recording_stem, some)).values()) > 1 for some in (references, paths))
    wanted = dict(zip(_names(references, reference, by_path), references, strict=True))
    given = dict(zip(_names(paths, root, by_path), found, strict=True))
    if not wanted.keys() & given.keys():
        raise InputError(
            f"No file in {where} matches one in {reference}: {next(iter(given))} against "
            f"{next(iter(wanted))}, for one. Names must agree but for _eeg, _events and _detections."
        )
    if only_those:
        wanted = {name: path for name, path in wanted.items() if name in given}
    if reference.is_dir() and (extra := [name for name in given if name not in wanted]):
        log.warning(f"Not scored, for want of a reference in {reference}: {some_of(extra)}.")
    if missing := [name for name in wanted if name not in given]:
        log.warning(f"{where} has nothing for {some_of(missing)}. Their seizures count as missed.")
    return [_pair(name, path, reference, given.get(name), seizure_labels) for name, path in wanted.items()]


def _listed_pairs(table: Path, found: Sequence[Found], only_those: bool, own: SeizureLabels) -> list[Pair]:
    """From one table for many recordings. False alarms also count in a recording that it does not list."""
    listed, given = listed_recordings(table), dict[str, Found]()
    for one in found:
        name = listed_name(table, one[0]) or recording_stem(one[0])
        if given.setdefault(name, one) is not one:
            raise InputError(f"{given[name][0]} and {one[0]} are for the same recording. Remove one.")
    if not listed.keys() & given.keys():
        raise InputError(
            f"{table} lists {some_of(list(listed), 3)}, and not {some_of(list(given), 3)}. Correct the "
            "names, or give a recording without seizures a row without times."
        )
    if extra := [name for name in given if name not in listed]:
        log.warning(f"Not in {table}, and taken for free of seizures: {some_of(extra)}.")
    if missing := [] if only_those else [name for name in listed if name not in given]:
        log.warning(f"There are no detections for {some_of(missing)}. Their seizures count as missed.")
    pairs = []
    for name in sorted([*given, *missing]):
        path, detections = table.parent / with_suffix(name), _with_table(given.get(name))
        timeline = _timeline(path, detections)
        labels = read_reference(table, own, timeline) if name in listed else Labels()
        pairs.append(_checked(recording_stem(path), with_suffix(name), table, labels, detections))
    return pairs


def _with_table(found: Found | None) -> tuple[Path, EventTable] | None:
    return found and (found[0], found[1] or read_events(found[0]))


def _timeline(path: Path | None, found: tuple[Path, EventTable] | None) -> Timeline:
    return Timeline(path, found[1].start, found[1].recording_duration_s) if found else Timeline(path)


def read_references(root: Path, seizure_labels: SeizureLabels = ()) -> list[Pair]:
    """Each recording's labels, without detections."""
    if not root.exists():
        raise InputError(f"{root} does not exist. Give a folder of recordings.")
    return [_pair(recording_stem(path), path, root, None, seizure_labels) for path in reference_paths(root)]


def _references_in(root: Path, detections: object) -> list[Path]:
    """In the BIDS layout detections look like references, so their folder is left out."""
    paths = reference_paths(root)
    if isinstance(detections, Path) and root.resolve() in detections.resolve().parents:
        inner = root / detections.resolve().relative_to(root.resolve())
        return [path for path in paths if inner not in path.parents] or paths
    return paths


def _tables_in(root: Path, references: Sequence[Path]) -> list[Path]:
    if root.is_file() and root.suffix.lower() in EDF_SUFFIXES:
        raise InputError(
            f"{root} is no table of detections. Give the reference first, then the TSV that detect wrote."
        )
    tables = [root] if root.is_file() else event_tables(root)
    if not tables:
        raise InputError(f"{root} holds no table of events. Give the folder that `seizure-tf detect` wrote.")
    flat = [path for path in tables if path.name.endswith(DETECTIONS_SUFFIX)]
    if flat and (others := {*map(Path.resolve, tables)} - {*map(Path.resolve, [*flat, *references])}):
        log.warning(
            f"Only the files named *{DETECTIONS_SUFFIX} in {root} are scored, and not "
            f"{some_of(sorted(path.name for path in others), 1)}. Give each layout a folder of its own."
        )
    return flat or tables


def _in_memory(detection: Detected) -> Found:
    """Times are rounded as in a file, so that the metrics are the same either way."""
    recording, table = detection.signal.recording, detection.to_table()
    rows = [replace(e, onset_s=round(e.onset_s, 2), duration_s=round(e.duration_s, 2)) for e in table.events]
    return recording.path or Path(recording.name), replace(table, events=rows)


def _within(path: Path, root: Path) -> PurePosixPath:
    if root not in path.parents:
        path, root = path.parent.resolve() / path.name, root.resolve()
    return PurePosixPath(path.relative_to(root).as_posix() if root in path.parents else path.name)


def _names(paths: Sequence[Path], root: Path, by_path: bool) -> list[str]:
    named: dict[str, Path] = {}
    for path in paths:
        name = str(_within(path, root).with_name(recording_stem(path))) if by_path else recording_stem(path)
        if name in named:
            raise InputError(f"{named[name]} and {path} are for the same recording. Remove one.")
        named[name] = path
    return list(named)


def _pair(name: str, reference: Path, root: Path, found: Found | None, seizure_labels: SeizureLabels) -> Pair:
    detections, place = _with_table(found), str(_within(reference, root))
    labels = read_reference(reference, seizure_labels, _timeline(None, detections))
    is_review = REVIEW_NAME.fullmatch(reference.name)
    if root.is_dir() and (is_review or labels.origin == reference.name):  # a table, without its recording
        labels = with_reviews(
            Labels() if is_review else labels, reference.with_name(f"{recording_stem(reference)}.edf")
        )
    if not case_in(place) and case_in(f"{root.resolve().name}/") and root.is_dir():
        place = f"{root.resolve().name}/{place}"
    return _checked(name, place, reference, labels, detections)


def _checked(
    name: str, place: str, reference: Path, labels: Labels, found: tuple[Path, EventTable] | None
) -> Pair:
    if found is None:
        duration_s = labels.duration_s or max((end_s for _, end_s in labels.seizures), default=0) + 1
        return Pair(name, place, labels, duration_s, labels.start, None, reference)
    detections, table = found
    stated_s, own_s = labels.duration_s, table.recording_duration_s
    if stated_s and own_s and abs(stated_s - own_s) > _SAME_DURATION_S:
        log.warning(f"{reference} lasts {stated_s:g} s and {detections} {own_s:g} s. The first is used.")
    duration_s = stated_s or own_s or 0
    if not 1 <= duration_s <= MAX_DAYS * 86_400:
        raise InputError(
            f"Neither {reference} nor {detections} gives a recording's length of 1 s to {MAX_DAYS} days. "
            "Put it, in seconds, in a column recordingDuration."
        )
    for path, events in ((reference, labels.seizures), (detections, table.events)):
        if (last_s := max((event.onset_s for event in events), default=0)) > duration_s:
            raise InputError(
                f"{path} has an event at {last_s:g} s, after the recording's end at {duration_s:g} s. "
                "Check that both files are for one recording, with times in seconds."
            )
    # A second reader's review may stand in for the detections.
    if unread := [(e.onset_s, e.end_s) for e in table.events if e.event_type in UNKNOWN_TYPES]:
        labels = replace(labels, unknown=without([*labels.unknown, *unread], labels.seizures))
    return Pair(name, place, labels, duration_s, table.start or labels.start, table, reference)


def joined_pairs(pairs: Sequence[Pair], root: Path) -> list[Pair]:
    """Each run of a patient's contiguous files as one pair. A file without detections stays alone."""
    paths = recordings_among(walk(root)) if root.is_dir() else []
    recordings = {path.with_name(recording_stem(path)): path for path in paths}

    def header(pair: Pair) -> FileHeader:
        with suppress(KeyError, SeizureTfError):  # only the recording's header may tell whose it is
            path = recordings[pair.path.with_name(recording_stem(pair.path))]
            return FileHeader.of(read_recording(path), pair.place)
        start = pair.start and pair.start.replace(tzinfo=None)
        return FileHeader(pair.place, start, pair.duration_s, first_samples=pair.place)

    timelines, runs = timelines_of([header(pair) for pair in pairs], root.resolve().name), list[Pair]()
    if len(pairs) > 1 and (undated := [line.files[0].name for line in timelines if not line.start]):
        log.warning(f"Not joined, for want of a date and time of their own: {some_of(undated)}.")
    for run in (run for line in timelines for run in line.runs(same_channels=False)):
        members = zip((replace(pairs[i], patient=run.patient) for i in run.indices), run.files, strict=True)
        for has_table, group in groupby(members, lambda member: bool(member[0].detections)):
            own, files = zip(*group, strict=True)
            runs += [_as_one(own, places_s(files))] if has_table and len(own) > 1 else own
    return runs


def _as_one(pairs: Sequence[Pair], offsets_s: Sequence[float]) -> Pair:
    placed, duration_s = list(zip(pairs, offsets_s, strict=True)), offsets_s[-1] + pairs[-1].duration_s

    def gathered(spans_of: Callable[[Pair], Iterable[Interval]]) -> tuple[Period, ...]:
        return merged((at_s + a, at_s + b) for pair, at_s in placed for a, b in spans_of(pair))

    pauses = without([(0, duration_s)], gathered(lambda pair: [(0, pair.duration_s)]))
    seizures = gathered(lambda pair: pair.labels.seizures)
    labels = Labels(seizures, unknown=(*gathered(lambda pair: pair.labels.unknown), *pauses))
    rows = [replace(row, onset_s=at_s + row.onset_s) for pair, at_s in placed for row in pair.rows]
    table = EventTable(rows, duration_s, background=gathered(lambda pair: pair.with_signal))
    name, n_files = f"{pairs[0].name} to {pairs[-1].name}", len(pairs)
    return replace(
        pairs[0], name=name, labels=labels, duration_s=duration_s, detections=table, n_files=n_files
    )
