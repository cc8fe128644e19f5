"""Data that is given whole, in memory or as an `.npz` file, matched to a task or a trained model."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import BINARY_CLASSES, SEIZURE, UNGROUPED, Dataset, dataset_of
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.datasets.windowed import intake
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import atomic_path, open_npz
from seizure_tf.phrases import some_of
from seizure_tf.recordings.labels.wording import is_seizure

log = logging.getLogger(__name__)


_REQUIRED = ("x", "y", "sfreq")
_KEYS = (*_REQUIRED, "groups", "channels", "classes")
_HOW_TO_SAVE = "np.savez(FILE, x=x, y=y, sfreq=256, groups=groups)"


def is_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and path.is_file()


def is_pair(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2


def in_memory_dataset(data: Any, sfreq: float | None) -> Dataset:
    """A `Dataset` as it is, `mne.Epochs`, or a pair `(x, y)` at `sfreq`."""
    if isinstance(data, Dataset):
        return data
    if intake.is_epochs(data):
        return dataset_of(intake.from_epochs(data))
    if is_pair(data) and not isinstance(data[0], str | os.PathLike):
        return dataset_of(intake.from_arrays(data[0], data[1], sfreq, source="data=(x, y)"))
    raise InputError(
        f"The data is a {type(data).__name__}. Give Dataset.from_arrays(x, y, sfreq=, groups=), mne.Epochs, "
        "a pair (x, y), the name of a data set, or the path of a folder or an .npz file."
    )


def as_requested(data: Any, request: DataRequest) -> Dataset:
    """Data in memory, with the classes and channels that the request asks for."""
    dataset = in_memory_dataset(data, request.sfreq)
    if is_pair(data):
        log.warning(f"A pair (x, y) has no sampling rate, so the model's {request.sfreq:g} Hz is assumed.")
    if dataset.n_times is None:
        return dataset
    if request.conditioning and request.conditioning != dataset.conditioning:
        log.warning(
            f"The model expects filtered signal, and the windows of {dataset.name} are taken as they are. "
            "`seizure-tf inspect` shows its preprocessing."
        )
    if request.channels and dataset.channels and request.channels != dataset.channels:
        dataset = _with_channels(dataset, request.channels)
    if request.classes:
        return for_model(dataset, request.classes, request.seizure_labels)
    return for_task(dataset, request.task, request.seizure_labels)


def _with_channels(dataset: Dataset, wanted: tuple[str, ...]) -> Dataset:
    assert dataset.channels
    places = {name.casefold(): place for place, name in enumerate(dataset.channels)}
    if missing := [name for name in wanted if name.casefold() not in places]:
        raise InputError(
            f"{dataset.name} lacks the model's channels {some_of(missing)}: it has "
            f"{some_of(dataset.channels)}. Give those channels, under the model's names."
        )
    order = [places[name.casefold()] for name in wanted]
    segments = [replace(segment, signal=segment.signal[:, order]) for segment in dataset.segments]
    return replace(dataset, segments=segments, channels=wanted)


def for_task(dataset: Dataset, task: str, seizure_labels: Sequence[str] = ()) -> Dataset:
    """The data for training. The binary task sets every class that names a seizure against the others."""
    marks = [int(is_seizure(name, seizure_labels)) for name in dataset.classes]
    if task == dataset.task:
        # Of two classes, sensitivity is the second one's.
        return _relabelled(dataset, dataset.classes[::-1], marks) if marks == [1, 0] else dataset
    if task != intake.BINARY:
        raise unknown_choice(f"task for {dataset.name}:", task, dict.fromkeys([dataset.task, intake.BINARY]))
    if len(set(marks)) < 2:
        raise InputError(
            f"{dataset.name} has the classes {some_of(dataset.classes)}, and the binary task needs seizures "
            "and something else. Say which class is the seizure with --seizure-label, or leave out --task."
        )
    return _relabelled(dataset, BINARY_CLASSES, marks)


def for_model(dataset: Dataset, classes: Sequence[str], seizure_labels: Sequence[str] = ()) -> Dataset:
    """The data with the classes of a trained model, in that model's order."""
    places = intake.places_among(dataset.classes, classes)
    is_detector = len(classes) == 2 and SEIZURE in classes
    marks = [is_seizure(name, seizure_labels) for name in dataset.classes]
    if places is None and is_detector and any(marks):
        places = [int(mark == (classes[1] == SEIZURE)) for mark in marks]
    if places is None and dataset.classes == BINARY_CLASSES and len(classes) == 2:  # y was 0 and 1
        places = [0, 1]
    return dataset if places is None else _relabelled(dataset, tuple(classes), places)


def _relabelled(dataset: Dataset, classes: tuple[str, ...], places: Sequence[int]) -> Dataset:
    segments = [replace(segment, label=places[segment.label]) for segment in dataset.segments]
    return replace(dataset, classes=classes, task=intake.task_of(classes), segments=segments)


def read_npz(path: Path) -> Dataset:
    """Nothing in the file is unpickled."""
    try:
        with open_npz(path) as stored:
            arrays = {name: _array(stored, key, path) for name, key in _keys(stored.files, path).items()}
    except (InputError, PermissionError):
        raise
    except Exception as error:  # zipfile, zlib and NumPy's header parser each fail in many ways
        raise InputError(
            f"{path} is cut off, damaged or no .npz file ({error}). Save it again with {_HOW_TO_SAVE}."
        ) from error
    return dataset_of(intake.from_arrays(**arrays, name=path.name, source=str(path)))


def _keys(stored: list[str], path: Path) -> dict[str, str]:
    """The file's key for each of ours. Letter case does not matter, since scikit-learn's users write X."""
    found = {key.lower(): key for key in sorted(stored)}
    if missing := [name for name in _REQUIRED if name not in found]:
        raise InputError(
            f"{path} lacks the key{'s' * (len(missing) > 1)} {', '.join(missing)}: it has "
            f"{some_of(stored) or 'none'}. Save it with {_HOW_TO_SAVE}."
        )
    if unused := [key for name, key in found.items() if name not in _KEYS]:
        log.warning(f"{path}: {some_of(unused)} is not used. The keys are {', '.join(_KEYS)}.")
    return {name: found[name] for name in _KEYS if name in found}


def _array(stored: Any, key: str, path: Path) -> Any:
    try:
        array = stored[key]
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        kind = "np.float32" if key.lower() in ("x", "sfreq") else "str"
        raise InputError(
            f"{path}: {key} holds Python objects, which are stored as a pickle, and a pickle can run code. "
            f"Save it as np.asarray({key}, dtype={kind}), or leave the key out if it is None."
        ) from None
    if array.dtype.kind == "U":  # NumPy fails deep inside on a character that Unicode lacks
        array.astype(array.dtype.newbyteorder("<")).tobytes().decode("utf-32-le")
    return array


def write_npz(path: Path, dataset: Dataset) -> None:
    segments = dataset.segments
    arrays: dict[str, Any] = {
        "x": np.stack([segment.signal for segment in segments]),
        "y": [segment.label for segment in segments],
        "sfreq": dataset.sfreq,
        "groups": None if dataset.grouped_by == UNGROUPED else [segment.group for segment in segments],
        "channels": dataset.channels,
        "classes": dataset.classes,
    }
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **{key: value for key, value in arrays.items() if value is not None})
