"""The recordings in a folder, each with its patient and its seizures."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.intervals import Period
from seizure_tf.recordings.bids import is_other_modality
from seizure_tf.recordings.formats.edf_header import holds_only_annotations
from seizure_tf.recordings.formats.through_mne.catalogue import ENDINGS, opened_by
from seizure_tf.recordings.labels.annotations import CONVENTIONS, find_labels
from seizure_tf.recordings.labels.event_cells import is_event_table
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.wording import SeizureLabels
from seizure_tf.recordings.read import EDF_SUFFIXES, TABLE_SUFFIXES, XDF_SUFFIXES, read_recording
from seizure_tf.recordings.recording import Recording

_SAME_PERSON = {"chb21": "chb01"}
_PATIENT_PATTERNS = (
    r"(?<![a-z])(chb\d\d)",
    r"(?<![a-z])(sub-[a-z0-9]+)",
    r"(?<![a-z])((?:patient|pat|pt|subject|subj|sub|pn|case)[ _-]?\d+)",
    r"(?:^|/)(p(?:_id)?\d+)(?=[/_.-])",
    r"(?:^|/)([a-z]{8}|\d{8})_s\d{3}_t\d{3}",  # Temple University's corpus
)
_NOT_A_RECORDING = re.compile(
    r"(^|[_-])(events|channels|electrodes|scans|sessions|participants|summary|signals|header|annotations|labels|detections)\.\w+$"
    r"|^(readme|licen[cs]e|changes|notes|index|records|sha\d+sums|md5sums)",
    re.IGNORECASE,
)
_SKIPPED_FOLDERS = (
    "derivatives",
    "sourcedata",
    "code",
    "stimuli",
    "phenotype",
    "__MACOSX",
    "runs",
    "models_export",
    "detections",
)


@dataclass(frozen=True, eq=False)
class Entry:
    name: str
    """The path within the folder."""
    recording: Recording
    case: str | None
    """Whose it is according to its path or header; None if neither tells."""
    seizures: tuple[Period, ...]
    labelled_by: str | None
    """None if nothing says whether it has seizures."""
    labels: Labels = field(default_factory=Labels)
    """All that its labels say: also the time that is unknown, and the texts that were passed over."""

    @property
    def path(self) -> Path:
        assert self.recording.path is not None
        return self.recording.path

    @property
    def patient(self) -> str | None:
        """As `case`, except that two cases known to be one person have one name."""
        return self.case and _SAME_PERSON.get(self.case, self.case)

    @property
    def start(self) -> datetime | None:
        return self.recording.start

    @property
    def duration_s(self) -> float:
        return self.recording.duration_s


def find_recordings(folder: PathLike, seizure_labels: SeizureLabels = ()) -> list[Entry]:
    """Every recording in a folder and below it, in order of name. A single file gives one entry."""
    entries = [open_entry(path, Path(folder), seizure_labels) for path in recording_paths(folder)]
    # Groups are written into runs and reports, where a code from a header does not belong even as a hash.
    keys = dict.fromkeys(e.case for e in entries if e.case and e.case == e.recording.patient_key)
    aliases = {key: f"unnamed-{number}" for number, key in enumerate(keys, 1)}
    return [replace(entry, case=aliases[entry.case]) if entry.case in aliases else entry for entry in entries]


def open_entry(path: Path, folder: Path, seizure_labels: SeizureLabels = ()) -> Entry:
    recording = read_recording(path)
    labels = find_labels(recording, seizure_labels)
    name = path.name if path == folder else path.relative_to(folder).as_posix()
    case = labels.patient or case_in(name) or recording.patient_key or case_in(f"{folder.absolute().name}/")
    return Entry(name, recording, case, labels.seizures, labels.origin, labels)


def recording_paths(folder: PathLike) -> list[Path]:
    """Text files count only where there is no other recording: beside those they are notes and indexes."""
    root = Path(folder)
    if root.is_file() or (root.suffix.lower() == ".mff" and root.is_dir()):
        return [root]
    if not root.is_dir():
        raise InputError(f"{root} does not exist. Give a folder of recordings.")
    paths = walk(root)
    if found := recordings_among(paths, also=(".npy",)) or list(filter(_is_table_of_samples, paths)):
        return found
    raise InputError(f"{root} holds no recording. Give a folder of EDF, BDF, .npy, CSV or text files.")


def recordings_among(paths: Sequence[Path], also: tuple[str, ...] = ()) -> list[Path]:
    """One path for each recording of EEG that is not a table. `also` are further suffixes."""
    present = set(paths)

    def is_recording(path: Path) -> bool:
        lowered = path.name.lower()
        if not lowered.endswith((*EDF_SUFFIXES, *XDF_SUFFIXES, *ENDINGS, *also)) or is_other_modality(path):
            return False
        if lowered.endswith(".rec") and path.with_suffix(".edf") in present:  # Temple University's labels
            return False
        if lowered.endswith((".eeg", ".fif")):  # may be BrainVision's samples, or a later part
            return (opened_by(path) or [path])[0] == path
        return not (lowered.endswith(EDF_SUFFIXES) and holds_only_annotations(path))

    return list(filter(is_recording, paths))


def _is_table_of_samples(path: Path) -> bool:
    return (
        path.name.lower().endswith(TABLE_SUFFIXES)
        and not _NOT_A_RECORDING.search(path.name)
        and not is_other_modality(path)
        and not any(convention.named.fullmatch(path.name) for convention in CONVENTIONS)
        and not is_event_table(path)
    )


def walk(root: Path) -> list[Path]:
    """The files under `root` that are not hidden or derived. An EGI recording is a folder, and counts too."""

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check its permissions.") from error

    paths, seen = [], set()
    for parent, folders, files in os.walk(root, onerror=refuse, followlinks=True):
        if (real := Path(parent).resolve()) in seen:  # a link back to a folder above
            folders.clear()
            continue
        seen.add(real)
        whole = [name for name in folders if name.lower().endswith(".mff")]
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and name not in (*_SKIPPED_FOLDERS, *whole)
        )
        paths += [Path(parent, name) for name in (*files, *whole) if not name.startswith(".")]
    return sorted(paths)


def case_in(name: str) -> str | None:
    """The patient that a relative path names, such as `sub-01` or `chb05`."""
    return next((m[1] for pattern in _PATIENT_PATTERNS if (m := re.search(pattern, name.lower()))), None)
