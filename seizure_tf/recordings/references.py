"""The labels to score against: those of recordings, and of label files whose recording is not at hand."""

import math
import re
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.bids import entities, is_other_modality
from seizure_tf.recordings.collection import recordings_among, walk
from seizure_tf.recordings.formats.catalogue import ENDINGS, opened_by
from seizure_tf.recordings.labels.annotations import CONVENTIONS, find_labels, outside_notes
from seizure_tf.recordings.labels.corpora import TUSZ, is_tusz
from seizure_tf.recordings.labels.events_labels import OWN_TABLE, table_labels
from seizure_tf.recordings.labels.labels import Convention, Labels, shared_stem
from seizure_tf.recordings.labels.reviews import REVIEW_NAME, laid_over, review_files
from seizure_tf.recordings.labels.shared_table import listed_recordings, shared_tables
from seizure_tf.recordings.labels.sheet import NeedsRecordingError, Timeline, is_event_table
from seizure_tf.recordings.labels.wording import SeizureLabels, own_labels
from seizure_tf.recordings.read import ARRAY_SUFFIXES, EDF_SUFFIXES, XDF_SUFFIXES, read_recording
from seizure_tf.recordings.text import names_in, while_unchanged

_DETECTIONS = "_detections.tsv"
_DERIVED = re.compile(r"(^|/)(\.|derivatives/)")
_OTHER_TABLES = re.compile(r"(.*_)?(participants|scans|sessions|channels|electrodes|samples)\.tsv")


def recording_stem(path: Path) -> str:
    """What a recording, its labels, its reviews and its detections have in common: `X` of `X_eeg.edf`."""
    return review["stem"] if (review := REVIEW_NAME.fullmatch(path.name)) else shared_stem(path)


def _is_events(path: Path) -> bool:
    """BIDS keeps other tables, such as those of channels and participants, among those of events."""
    is_other = _OTHER_TABLES.fullmatch(path.name) or REVIEW_NAME.fullmatch(path.name)
    if path.suffix.lower() != ".tsv" or is_other or not path.is_file():
        return False
    return path.name.endswith(("_events.tsv", _DETECTIONS)) or is_event_table(path)


def event_tables(folder: Path) -> list[Path]:
    """The tables of events under a folder, those of detections included."""
    own = (path for path in folder.rglob("*") if not _DERIVED.search(path.relative_to(folder).as_posix()))
    return sorted(filter(_is_events, own))


def reference_paths(root: Path) -> list[Path]:
    """One path for each recording under `root`, for `read_reference`."""
    if root.is_file() or root.suffix.lower() == ".mff":
        return [root]
    paths = [path for path in walk(root) if path.exists() and not is_other_modality(path)]
    found = {path.with_name(recording_stem(path)): path for path in recordings_among(paths)}
    recordings, with_recordings = dict(found), {path.parent for path in found.values()}
    is_bids = any("sub" in entities(path.name) for path in found)
    files = [(convention, path) for path in paths if (convention := _convention(path))]
    files.sort(key=lambda pair: (CONVENTIONS.index(pair[0]), not pair[1].suffix.endswith("_bi")))
    for convention, path in files:
        is_inherited = is_bids and path.parent == root and path.name.startswith(("task-", "events."))
        if convention.lists_several or path.name.endswith(_DETECTIONS) or is_inherited:
            continue
        key = path.with_name(recording_stem(path))
        if len(listed_recordings(path)) > 1 and key not in found:
            continue
        # A table of events spares opening the recording, unless it needs that one's pauses.
        may_have_pauses = key in found and found[key].name.lower().endswith(ENDINGS) and find_spec("mne")
        if key not in found or (path.name.endswith("_events.tsv") and not may_have_pauses):
            found[key] = path
    # A review is checked against its recording. Without one, it stands for the recording.
    found |= {key: path for key, path in recordings.items() if review_files(path)}
    for path in paths:
        if REVIEW_NAME.fullmatch(path.name) and path.parent not in with_recordings:
            found.setdefault(path.with_name(recording_stem(path)), path)
    references = sorted(found.values()) or event_tables(root) or shared_tables(root / "any.edf", above=False)
    if references:
        return references
    raise InputError(f"{root} holds no table of events and no EDF file. Give the folder of the annotations.")


def _convention(path: Path) -> Convention | None:
    if is_tusz(path):
        return TUSZ
    named = (convention for convention in CONVENTIONS if convention.named.fullmatch(path.name))
    is_table = _is_events(path) or (path.name.endswith("_seizures.csv") and is_event_table(path))
    return next(named, OWN_TABLE if is_table else None)


def read_reference(
    path: Path, seizure_labels: SeizureLabels = (), timeline: Timeline | None = None
) -> Labels:
    """The labels of a recording, or those in a label file.

    `timeline` is what the detections tell of the recording. Its path chooses among a table's recordings.
    """
    if path.name.lower().endswith((*EDF_SUFFIXES, *XDF_SUFFIXES, *ARRAY_SUFFIXES)) or opened_by(path):
        return find_labels(read_recording(path), seizure_labels)
    if REVIEW_NAME.fullmatch(path.name):
        return laid_over(Labels(), [path])
    convention, own = _convention(path) or OWN_TABLE, own_labels(seizure_labels)
    if convention is OWN_TABLE:
        labels = _table_labels(path, own, timeline or Timeline())
    elif convention.lists_several:
        raise InputError(
            f"{path} labels several recordings. Give one of those, or the folder that holds them."
        )
    else:
        labels = convention.read(path, None, own) or Labels()
    labels = replace(labels, origin=path.name)
    duration_s = labels.duration_s or (timeline and timeline.duration_s) or math.inf
    return labels.noted(*outside_notes(recording_stem(path), labels, duration_s))


def _table_labels(table: Path, own: tuple[str, ...], timeline: Timeline) -> Labels:
    """The recording is opened only if the table counts its samples or its clock."""
    name = timeline.path or table
    try:
        return table_labels(table, None, own, Timeline(name))
    except NeedsRecordingError:
        beside = recordings_among(_by_stem(name.parent).get(recording_stem(name), []))
    recording = read_recording(beside[0]) if beside else None
    return table_labels(table, recording, own, replace(timeline, path=name))


@while_unchanged
def _by_stem(folder: Path) -> dict[str, list[Path]]:
    paths: dict[str, list[Path]] = {}
    for name in names_in(folder):
        paths.setdefault(recording_stem(Path(name)), []).append(folder / name)
    return paths
