"""Data that is given whole, and not by the name of a collection or a folder."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.datasets.windowed import classes
from seizure_tf.datasets.windowed.intake import from_arrays, from_epochs, is_epochs
from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of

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
        return from_epochs(data)
    if is_pair(data) and not isinstance(data[0], str | os.PathLike):
        return from_arrays(data[0], data[1], sfreq, source="data=(x, y)")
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
            "`seizure-tf inspect` shows its conditioning."
        )
    if request.channels and dataset.channels and request.channels != dataset.channels:
        dataset = _with_channels(dataset, request.channels)
    if request.classes:
        return classes.for_model(dataset, request.classes, request.seizure_labels)
    return classes.for_task(dataset, request.task, request.seizure_labels)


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
