"""Data that is given whole, not as a collection or a folder, matched to a task or a trained model."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from seizure_tf.datasets.dataset import BINARY_CLASSES, SEIZURE, Dataset, dataset_of
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.datasets.windowed.intake import (
    BINARY,
    from_arrays,
    from_epochs,
    is_epochs,
    places_among,
    task_of,
)
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.phrases import some_of
from seizure_tf.recordings.labels.wording import is_seizure

log = logging.getLogger(__name__)


def is_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and path.is_file()


def is_pair(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2


def in_memory_dataset(data: Any, sfreq: float | None) -> Dataset:
    """A `Dataset` as it is, `mne.Epochs`, or a pair `(x, y)` at `sfreq`."""
    if isinstance(data, Dataset):
        return data
    if is_epochs(data):
        return dataset_of(from_epochs(data))
    if is_pair(data) and not isinstance(data[0], str | os.PathLike):
        return dataset_of(from_arrays(data[0], data[1], sfreq, source="data=(x, y)"))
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
    if task != BINARY:
        raise unknown_choice(f"task for {dataset.name}:", task, dict.fromkeys([dataset.task, BINARY]))
    if len(set(marks)) < 2:
        raise InputError(
            f"{dataset.name} has the classes {some_of(dataset.classes)}, and the binary task needs seizures "
            "and something else. Say which class is the seizure with --seizure-label, or leave out --task."
        )
    return _relabelled(dataset, BINARY_CLASSES, marks)


def for_model(dataset: Dataset, classes: Sequence[str], seizure_labels: Sequence[str] = ()) -> Dataset:
    """The data with the classes of a trained model, in that model's order."""
    places = places_among(dataset.classes, classes)
    is_detector = len(classes) == 2 and SEIZURE in classes
    marks = [is_seizure(name, seizure_labels) for name in dataset.classes]
    if places is None and is_detector and any(marks):
        places = [int(mark == (classes[1] == SEIZURE)) for mark in marks]
    if places is None and dataset.classes == BINARY_CLASSES and len(classes) == 2:  # y was 0 and 1
        places = [0, 1]
    return dataset if places is None else _relabelled(dataset, tuple(classes), places)


def _relabelled(dataset: Dataset, classes: tuple[str, ...], places: Sequence[int]) -> Dataset:
    segments = [replace(segment, label=places[segment.label]) for segment in dataset.segments]
    return replace(dataset, classes=classes, task=task_of(classes), segments=segments)
