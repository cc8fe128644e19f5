"""The class of each moment in a folder's recordings, and which recordings are one patient's."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from seizure_tf.datasets.dataset import BINARY_CLASSES, SEIZURE
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.intervals import Interval, without
from seizure_tf.phrases import some_of
from seizure_tf.recordings.collection import Entry, case_in, open_entry, recording_paths
from seizure_tf.recordings.labels.annotations import label_files
from seizure_tf.recordings.labels.labels import label_notes
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.recordings.read import EDF_SUFFIXES

log = logging.getLogger(__name__)

BINARY = "binary"
MULTI_CLASS = "multi-class"

GENERIC_FOLDER = re.compile(r"ses-.*|i?eeg|edf|raw|data|train(ing)?|test|val(idation)?|dev|eval", re.I)

Labelling = list[dict[str, Sequence[Interval]]]
"""For each recording, its time by class. Time that its labels leave unknown is in none."""


def _class_folder(name: str) -> str | None:
    """The first folder of a relative path that is not a patient's, a session's or a split's."""
    folders = name.split("/")[:-1]
    return next((f for f in folders if not case_in(f"{f}/") and not GENERIC_FOLDER.fullmatch(f)), None)


def tasks_of(folder: Path) -> tuple[str, ...]:
    """The tasks that a folder serves, its default first."""
    paths = recording_paths(folder)
    folders = {_class_folder(path.relative_to(folder).as_posix()) for path in paths}
    if None in folders or len(folders) < 3 or any(_has_labels(path, folder) for path in paths):
        return (BINARY,)
    return (MULTI_CLASS, BINARY) if any(is_seizure(str(name)) for name in folders) else (MULTI_CLASS,)


def _has_labels(path: Path, folder: Path) -> bool:
    is_edf = path.suffix.lower() in EDF_SUFFIXES
    return bool(label_files(path) or (is_edf and open_entry(path, folder).labelled_by))


def label(
    folder: Path, entries: Sequence[Entry], task: str, seizure_labels: Sequence[str] = ()
) -> tuple[tuple[str, ...], Labelling]:
    """The classes and their times: by annotations where any recording has them, and otherwise by folder."""
    if task not in (BINARY, MULTI_CLASS):
        raise unknown_choice(f"task for {folder}:", task, tasks_of(folder))
    for note in label_notes(entry.labels for entry in entries):
        log.warning(note)
    if task == BINARY and any(entry.seizures for entry in entries):
        return BINARY_CLASSES, _by_annotations(entries, seizure_labels)
    names = [_class_folder(entry.name) for entry in entries]
    folders = sorted({name for name in names if name})
    if len(folders) < 2:
        raise InputError(
            f"{folder} has no labelled seizure. Label its recordings with EDF+ annotations, NAME_events.tsv "
            "files or a CHB-MIT summary, or sort them into a folder for each class, such as seizure/ and "
            "normal/."
        )
    if None in names:
        raise InputError(
            f"{entries[names.index(None)].path} lies in none of the class folders ({', '.join(folders)}). "
            f"Move it into one, or out of {folder}."
        )
    ictal = [name for name in folders if is_seizure(name, seizure_labels)]
    if task == BINARY and 0 < len(ictal) < len(folders):
        classes, of_folder = list(BINARY_CLASSES), {name: BINARY_CLASSES[name in ictal] for name in folders}
    elif task == BINARY and len(folders) > 2:
        raise InputError(
            f"{folder} has the classes {', '.join(folders)}, which do not divide into seizures and the rest. "
            f"Call one folder seizure, or give --task {MULTI_CLASS}."
        )
    else:
        of_folder = {name: SEIZURE if [name] == ictal else name for name in folders}
        classes = list(of_folder.values())
    counts = Counter(names)
    log.info(
        "Classes by folder: " + ", ".join(f"{n}/ is {of_folder[n]} ({counts[n]} files)" for n in folders)
    )
    return tuple(classes), [
        {of_folder[str(name)]: [(0.0, entry.duration_s)]} for entry, name in zip(entries, names, strict=True)
    ]


def _by_annotations(entries: Sequence[Entry], seizure_labels: Sequence[str]) -> Labelling:
    unlabelled = [entry for entry in entries if not entry.labelled_by]
    ictal = [entry for entry in unlabelled if is_seizure(_class_folder(entry.name) or "", seizure_labels)]
    if ictal:
        log.warning(f"{_counted(ictal)} in a seizure folder and without labels, and taken for all seizure.")
    whole = set(ictal)
    if quiet := [entry for entry in unlabelled if entry not in whole]:
        log.warning(f"{_counted(quiet)} without labels, and taken for free of seizures.")
    return [{SEIZURE: [(0.0, e.duration_s)]} if e in whole else around_seizures(e) for e in entries]


def _counted(entries: Sequence[Entry]) -> str:
    return f"{some_of([entry.name for entry in entries], 1)} {'is' if len(entries) == 1 else 'are'}"


def around_seizures(entry: Entry) -> dict[str, Sequence[Interval]]:
    for onset_s, _ in entry.seizures:
        if onset_s >= entry.duration_s:
            raise InputError(
                f"{entry.path} lasts {entry.duration_s:g} s, and its labels ({entry.labelled_by}) put a "
                f"seizure at {onset_s:g} s. Give times in seconds from the start of the file, and check "
                "that it is whole."
            )
    background = without([(0.0, entry.duration_s)], [*entry.seizures, *entry.labels.unknown])
    seizures = [(onset_s, min(end_s, entry.duration_s)) for onset_s, end_s in entry.seizures]
    return dict(zip(BINARY_CLASSES, (background, seizures), strict=True))


def group(entries: Sequence[Entry], labelling: Labelling) -> tuple[list[str], str, tuple[str, ...]]:
    """Each recording's group, what the groups are, and what a reader of the results should know of them."""
    unknown = [entry for entry in entries if entry.patient is None]
    if len(unknown) < len(entries):
        note = f"The patient of {len(unknown)} recordings is unknown, so each of them counts as a patient."
        return [entry.patient or entry.name for entry in entries], "patient", (note,) if unknown else ()
    folders = [_class_folder(entry.name) for entry in entries]
    has_class_folders = all(len(times) == 1 for times in labelling)  # annotations give both classes
    if not has_class_folders and all(folders) and len(set(folders)) > 2:
        note = "Patients are not named, so each folder is taken for one."
        return [str(name) for name in folders], "folder", (note,)
    note = "Patients are not named, so the split is by recording, and one patient may be on both sides."
    return [entry.name for entry in entries], "recording", (note,)
