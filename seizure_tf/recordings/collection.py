"""The recordings in a folder, each with its patient and its seizures."""

import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.files import PathLike
from seizure_tf.intervals import Period
from seizure_tf.phrases import some_of
from seizure_tf.recordings.bids import is_other_modality
from seizure_tf.recordings.formats.catalogue import ENDINGS, opened_by
from seizure_tf.recordings.formats.edf import holds_only_annotations
from seizure_tf.recordings.formats.wfdb import is_multi_segment
from seizure_tf.recordings.labels.annotations import convention_match, find_labels
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.reviews import REVIEW_NAME
from seizure_tf.recordings.labels.sheet import is_event_table
from seizure_tf.recordings.labels.wording import SeizureLabels
from seizure_tf.recordings.read import (
    ARRAY_SUFFIXES,
    EDF_SUFFIXES,
    TABLE_SUFFIXES,
    XDF_SUFFIXES,
    read_recording,
)
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import head_of

log = logging.getLogger(__name__)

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
    "derivatives", "sourcedata", "code", "stimuli", "phenotype", "__MACOSX", "runs", "models_export",
    "detections",
)  # fmt: skip
_NEVER_SIGNAL = (
    ".json", ".md", ".pdf", ".html", ".png", ".jpg", ".svg", ".doc", ".docx", ".py", ".m", ".ipynb",
    ".sh", ".xml", ".yaml", ".yml", ".ini", ".db", ".log", ".lbl", ".lbl_bi", ".tflite",
    ".keras", ".mp4", ".avi",
)  # fmt: skip
_TABLE_BESIDE_OTHERS = "a table counts only in a folder without other recordings; give it by name"
_MOST_LISTED = 10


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
    """All that its labels say: also the time that is unknown, and the texts that were skipped."""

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
    """Open every recording in a folder and below it, with its patient and its seizures.

    Files that may be recordings and are not read are listed in a warning.

    Parameters
    ----------
    folder : path
        A single file gives one entry.
    seizure_labels : str or list of str, optional
        Further texts that mark a seizure.

    Returns
    -------
    list of Entry
        In order of name. Each has `name`, `recording`, `patient`, and `seizures` in seconds. Its
        `labelled_by` is None if it has no labels.

    Examples
    --------
    >>> import numpy as np
    >>> from tempfile import mkdtemp
    >>> from scipy.io import savemat
    >>> folder = mkdtemp()
    >>> savemat(f"{folder}/sub-01_night.mat", {"data": np.zeros((2, 6000)), "fs": 100})
    >>> [(entry.patient, entry.duration_s) for entry in find_recordings(folder)]
    [('sub-01', 60.0)]
    """
    paths = recording_paths(folder)
    if skipped := skipped_files(folder, paths):
        log.warning(skipped_note(skipped))
    entries = [open_entry(path, Path(folder), seizure_labels) for path in paths]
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
    found = recordings_among(paths, also=(".npy",))
    if not found and not any(map(_holds_numbers, paths)):  # these may lack only a rate, which a flag gives
        found = list(filter(_is_array_file, paths))
    if found := found or list(filter(_is_table_of_samples, paths)):
        return found
    skipped = skipped_files(root, ())
    raise InputError(
        f"{root} holds no recording. Give a folder of EDF, BDF, MATLAB, .npy, CSV or text files."
        + f" {skipped_note(skipped)}" * bool(skipped)
    )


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
        if lowered.endswith(".hea"):
            return not is_multi_segment(path)
        return not (lowered.endswith(EDF_SUFFIXES) and holds_only_annotations(path))

    found = list(filter(is_recording, paths))
    stems = {path.with_suffix("") for path in found}
    arrays = [path for path in paths if path.with_suffix("") not in stems and _is_array_file(path)]
    return sorted([*found, *(path for path in arrays if not _fault_of(path))])  # they may hold anything


def _is_array_file(path: Path) -> bool:
    is_array = path.name.lower().endswith(ARRAY_SUFFIXES)
    return is_array and not _is_about_recordings(path) and not opened_by(path)


def _fault_of(path: Path) -> str:
    try:
        read_recording(path)
    except SeizureTfError as error:
        return str(error)
    return ""


def _is_about_recordings(path: Path) -> bool:
    """By its name: labels, reviews, detections, an index, or what was recorded beside the EEG."""
    is_labels = REVIEW_NAME.fullmatch(path.name) or convention_match(path.name)
    return bool(is_labels or _NOT_A_RECORDING.search(path.name) or is_other_modality(path))


def _holds_numbers(path: Path) -> bool:
    if not _is_table_of_samples(path):
        return False
    text = "".join(head_of(path).split("\n")[1:])
    return 4 * sum(map(str.isdigit, text)) > len(text.replace(" ", ""))


def skipped_files(folder: PathLike, taken: Iterable[Path]) -> dict[Path, str]:
    """Why each file under `folder` that may be a recording is not among those `taken`.

    The other files of those recordings, labels, indexes and documents are not listed.
    """
    root, folders, skipped = Path(folder), list[Path](), {}
    if not root.is_dir() or root.suffix.lower() == ".mff":
        return {}
    known = {os.path.abspath(path) for path in taken}  # noqa: PTH100 (links keep their names)
    for path in walk(root, folders):
        name = path.name.lower()
        if os.path.abspath(path) in known or name.endswith(_NEVER_SIGNAL) or _is_about_recordings(path):  # noqa: PTH100
            continue
        try:
            if (found := opened_by(path)) and found[0] != path:
                continue
        except InputError:
            skipped[path] = "its header file is missing"
            continue
        if name.endswith(TABLE_SUFFIXES):
            skipped |= {path: _TABLE_BESIDE_OTHERS} if _holds_numbers(path) else {}
        elif name.endswith((*ARRAY_SUFFIXES, ".hea")):
            fault = _fault_of(path).replace(str(path), "it").rstrip(".")
            if "--sfreq" in fault:  # a folder is searched without the flags
                fault = "no sampling rate; give it by name with --sfreq HZ, or put an eeg.json beside it"
            skipped[path] = fault or "another recording has the same name"
        elif not name.endswith(EDF_SUFFIXES):  # those that are not taken hold labels
            skipped[path] = "not in a format that is read"
    return skipped | dict.fromkeys(folders, "a folder that is not searched")


def skipped_note(skipped: Mapping[Path, str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for path, reason in skipped.items():
        by_reason.setdefault(reason, []).append(str(path))
    listed = [f"{some_of(paths, _MOST_LISTED)} ({reason})" for reason, paths in by_reason.items()]
    return f"Skipped {len(skipped)}: {'; '.join(listed)}."


def _is_table_of_samples(path: Path) -> bool:
    is_text = path.name.lower().endswith(TABLE_SUFFIXES)
    return is_text and not _is_about_recordings(path) and not is_event_table(path)


def walk(root: Path, left_out: list[Path] | None = None) -> list[Path]:
    """The files under `root` that are not hidden or derived. An EGI recording is a folder, and counts too.

    The folders that are not searched, and may hold recordings, are added to `left_out`.
    """

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check its permissions.") from error

    paths, seen = [], set()
    for parent, folders, files in os.walk(root, onerror=refuse, followlinks=True):
        if (real := Path(parent).resolve()) in seen:  # a link back to a folder above
            folders.clear()
            continue
        seen.add(real)
        whole = [name for name in folders if name.lower().endswith(".mff")]
        if left_out is not None:
            left_out += [Path(parent, name) for name in folders if name in _SKIPPED_FOLDERS[:2]]
        folders[:] = sorted(name for name in {*folders} - {*_SKIPPED_FOLDERS, *whole} if name[0] != ".")
        paths += [Path(parent, name) for name in (*files, *whole) if not name.startswith(".")]
    return sorted(paths)


def case_in(name: str) -> str | None:
    """The patient that a relative path names, such as `sub-01` or `chb05`."""
    return next((m[1] for pattern in _PATIENT_PATTERNS if (m := re.search(pattern, name.lower()))), None)
