"""The labels to score against: those of recordings, and of label files whose recording is not at hand."""

import re
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.formats import mne_raw
from seizure_tf.recordings.read import EDF_SUFFIXES, read_recording
from seizure_tf.recordings.seizures.annotations import find_labels
from seizure_tf.recordings.seizures.events_labels import read_table_labels
from seizure_tf.recordings.seizures.labels import Labels
from seizure_tf.recordings.seizures.wording import SeizureLabels

_RECORDING_SUFFIXES = (*EDF_SUFFIXES, *mne_raw.SUFFIXES)


def recording_stem(path: Path) -> str:
    """What a recording, its labels and its detections have in common: `X` of `X_eeg.edf`."""
    stem = Path(path.name.removesuffix(".gz")).stem
    return re.sub(r"(_i?eeg)?(_events|_detections)?$", "", stem) or stem


def _files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    def is_wanted(path: Path) -> bool:
        hidden = any(part.startswith(".") or part == "derivatives" for part in path.relative_to(folder).parts)
        return not hidden and path.name.lower().endswith(suffixes) and path.is_file()

    return sorted(filter(is_wanted, folder.rglob("*")))


def event_tables(folder: Path) -> list[Path]:
    """BIDS keeps other tables, such as those of channels and participants, among those of events."""

    def has_events(path: Path) -> bool:
        with path.open("rb") as file:
            return bool(re.search(rb"\bonset\b", file.read(4096).replace(b"\0", b"").lower()))

    named = ("_events.tsv", "_detections.tsv")
    return [path for path in _files_in(folder, (".tsv",)) if path.name.endswith(named) or has_events(path)]


def reference_paths(root: Path) -> list[Path]:
    """One path for each recording under `root`, for `read_reference`."""
    if root.is_file():
        return [root]
    tables = event_tables(root)
    labels = [path for path in tables if not path.name.endswith("_detections.tsv")]
    has_table = {path.with_name(recording_stem(path)) for path in labels}
    others = {path.with_name(recording_stem(path)): path for path in _files_in(root, _RECORDING_SUFFIXES)}
    if found := sorted(labels + [path for key, path in others.items() if key not in has_table]) or tables:
        return found
    raise InputError(f"{root} holds no table of events and no EDF file. Give the folder of the annotations.")


def read_reference(path: Path, seizure_labels: SeizureLabels = ()) -> Labels:
    """The labels of a recording, or those in a label file."""
    if path.name.lower().endswith(_RECORDING_SUFFIXES):
        return find_labels(read_recording(path), seizure_labels)
    return read_table_labels(path, seizure_labels)
