"""The labels to score against: those of recordings, and of label files whose recording is not at hand."""

import re
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.bids import entities, is_other_modality
from seizure_tf.recordings.collection import recordings_among, walk
from seizure_tf.recordings.formats.through_mne.catalogue import ENDINGS, opened_by
from seizure_tf.recordings.labels import events_labels, tusz
from seizure_tf.recordings.labels.annotations import CONVENTIONS, find_labels
from seizure_tf.recordings.labels.event_cells import is_event_table
from seizure_tf.recordings.labels.labels import Convention, Labels
from seizure_tf.recordings.labels.reviews import REVIEW_NAME, laid_over, review_files
from seizure_tf.recordings.labels.wording import SeizureLabels, own_labels
from seizure_tf.recordings.read import EDF_SUFFIXES, XDF_SUFFIXES, read_recording

_DETECTIONS = "_detections.tsv"
_OTHER_TABLES = re.compile(r"(.*_)?(participants|scans|sessions|channels|electrodes|samples)\.tsv")


def recording_stem(path: Path) -> str:
    """What a recording, its labels and its detections have in common: `X` of `X_eeg.edf`."""
    if review := REVIEW_NAME.fullmatch(path.name):
        return review["stem"]
    stem = Path(path.name.removesuffix(".gz")).stem
    endings = (
        r"_events|_detections|_annotations|_labels|_a[12]"
        if path.suffix in (".tsv", ".csv")
        else "_detections"
    )
    return re.sub(rf"(_i?eeg)?({endings})?$", "", stem) or stem


def _is_events(path: Path) -> bool:
    """BIDS keeps other tables, such as those of channels and participants, among those of events."""
    if path.suffix.lower() != ".tsv" or _OTHER_TABLES.fullmatch(path.name) or not path.is_file():
        return False
    if REVIEW_NAME.fullmatch(path.name):
        return False
    return path.name.endswith(("_events.tsv", _DETECTIONS)) or is_event_table(path)


def event_tables(folder: Path) -> list[Path]:
    """The tables of events under a folder, those of detections included."""

    def is_derived(path: Path) -> bool:
        return any(part.startswith(".") or part == "derivatives" for part in path.relative_to(folder).parts)

    return sorted(path for path in folder.rglob("*") if not is_derived(path) and _is_events(path))


def reference_paths(root: Path) -> list[Path]:
    """One path for each recording under `root`, for `read_reference`."""
    if root.is_file() or root.suffix.lower() == ".mff":
        return [root]
    paths = [path for path in walk(root) if path.exists() and not is_other_modality(path)]
    found = {path.with_name(recording_stem(path)): path for path in recordings_among(paths)}
    recordings, with_recordings = dict(found), {path.parent for path in found.values()}
    is_bids = any("sub" in entities(path.name) for path in found)
    files = [(convention, path) for path in paths if (convention := _convention(path))]
    for convention, path in sorted(files, key=lambda pair: _rank(*pair)):
        is_inherited = is_bids and path.parent == root and path.name.startswith(("task-", "events."))
        if convention.lists_several or path.name.endswith(_DETECTIONS) or is_inherited:
            continue
        key = path.with_name(recording_stem(path))
        # A table of events spares opening the recording, unless it needs that one's pauses.
        if path.name.endswith("_events.tsv") and not (key in found and _may_have_pauses(found[key])):
            found[key] = path
        found.setdefault(key, path)
    # A review is checked against its recording. Without one, it stands for the recording.
    found |= {key: path for key, path in recordings.items() if review_files(path)}
    for path in paths:
        if REVIEW_NAME.fullmatch(path.name) and path.parent not in with_recordings:
            found.setdefault(path.with_name(recording_stem(path)), path)
    if references := sorted(found.values()) or event_tables(root):
        return references
    raise InputError(f"{root} holds no table of events and no EDF file. Give the folder of the annotations.")


def _may_have_pauses(path: Path) -> bool:
    return path.name.lower().endswith(ENDINGS) and find_spec("mne") is not None


def _rank(convention: Convention, path: Path) -> tuple[int, bool]:
    return CONVENTIONS.index(convention), not path.suffix.endswith("_bi")


def _convention(path: Path) -> Convention | None:
    if tusz.is_tusz(path):
        return tusz.CONVENTION
    named = (convention for convention in CONVENTIONS if convention.named.fullmatch(path.name))
    return next(named, events_labels.CONVENTION if _is_events(path) else None)


def read_reference(path: Path, seizure_labels: SeizureLabels = ()) -> Labels:
    """The labels of a recording, or those in a label file."""
    if path.name.lower().endswith((*EDF_SUFFIXES, *XDF_SUFFIXES)) or opened_by(path):
        return find_labels(read_recording(path), seizure_labels)
    if REVIEW_NAME.fullmatch(path.name):
        return laid_over(Labels(), [path])
    convention = _convention(path) or events_labels.CONVENTION
    labels = None if convention.lists_several else convention.read(path, None, own_labels(seizure_labels))
    if labels is None:
        raise InputError(
            f"{path} labels several recordings. Give one of those, or the folder that holds them."
        )
    return replace(labels, origin=path.name)
