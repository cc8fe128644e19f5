"""The collections, by name or by path."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.datasets.locations import DATA_VARIABLE, data_root
from seizure_tf.datasets.spec import DataRequest, DatasetSpec
from seizure_tf.datasets.windowed.given import as_requested, in_memory_dataset, is_npz, read_npz
from seizure_tf.discovery import specs_in
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import PathLike

SIMULATED = "simulated"

AnyData = PathLike | Dataset | tuple[Any, Any]
"""A collection's name, a folder, an `.npz` file, a `Dataset`, or a pair `(x, y)`. `mne.Epochs` serve too."""


@cache
def all_datasets() -> dict[str, DatasetSpec]:
    """Every collection's spec by name."""
    return specs_in("seizure_tf.datasets")


def on_disk(name: str) -> str | None:
    """What of a named collection is under the data root, or None."""
    spec = all_datasets()[name]
    found = spec.describe(data_root() / name)
    if found is None and spec.built_from and on_disk(spec.built_from):
        return f"built from {spec.built_from}"
    return found


def fetch_command(name: str) -> str:
    return f"seizure-tf data fetch {all_datasets()[name].built_from or name}"


def list_datasets() -> list[dict[str, Any]]:
    """List the data sets, and what of each is on disk.

    Returns
    -------
    list of dict
        With `name`, `summary`, `tasks`, `credit`, `terms`, `on_disk`, `found`, `path` and `fetch_command`.

    Examples
    --------
    >>> [entry["name"] for entry in seizure_tf.list_datasets()]
    ['bern', 'bonn', 'chbmit', 'helsinki', 'siena', 'simulated', 'uci']
    """
    return [
        {
            "name": name,
            "summary": spec.summary,
            "tasks": list(spec.tasks),
            "credit": spec.credit,
            "terms": spec.terms,
            "on_disk": (found := on_disk(name)) is not None,
            "found": found,
            "path": str(data_root() / name) if (data_root() / name).exists() or found is None else None,
            "fetch_command": fetch_command(name) if spec.fetch or spec.built_from else None,
        }
        for name, spec in all_datasets().items()
    ]


def fetch_dataset(name: str, patients: Sequence[str] = ()) -> Path:
    """Download a public data set. A broken transfer is resumed, and whole files are kept.

    Parameters
    ----------
    name : str
        A name from `list_datasets`.
    patients : sequence of str, optional
        For "chbmit", "siena" and "helsinki": only these, by code or number.

    Returns
    -------
    Path
        Its folder, under `SEIZURE_TF_DATA` or else in the user's cache.

    Examples
    --------
    >>> seizure_tf.fetch_dataset("siena", ["PN00"])  # doctest: +SKIP
    """
    fetchable = [n for n, spec in all_datasets().items() if spec.fetch or spec.built_from]
    if name.lower() in ("tusz", "seizeit2"):
        raise InputError(f"{name} cannot be fetched. Get it from its publisher, and give --data its folder.")
    if name not in fetchable:
        raise unknown_choice("data set to fetch", name, fetchable)
    spec = all_datasets()[all_datasets()[name].built_from or name]
    assert spec.fetch is not None
    folder = data_root() / spec.name
    spec.fetch(folder, (patients,) if isinstance(patients, str) else tuple(map(str, patients)))
    return folder


def locate(data: PathLike) -> tuple[DatasetSpec | None, Path]:
    """The collection that a name or a path means, and its place. None for the user's own recordings."""
    specs = all_datasets()
    if isinstance(data, str) and data in specs:
        if on_disk(data) is not None:
            return specs[data], data_root() / data
        if not Path(data).exists():
            raise InputError(
                f"The {data} data set is not in {data_root() / data}. Get it with `{fetch_command(data)}`, "
                f"or set {DATA_VARIABLE} to the folder that holds {data}/."
            )
    path = Path(data).expanduser()
    if not path.exists() and (data_root() / path).exists():
        path = data_root() / path
    if not path.exists():
        raise InputError(
            f"{data} is neither a path that exists nor a data set. "
            f"Give a folder, a file or one of: {', '.join(specs)}."
        )
    if is_npz(path):
        return None, path
    if path.suffix.lower() == ".npy" and _holds_windows(path):
        raise InputError(
            f"{path} holds windows without their labels. Save them together, with "
            "np.savez(FILE, x=x, y=y, sfreq=256, groups=groups)."
        )
    return next((s for s in specs.values() if s.name != SIMULATED and s.describe(path)), None), path


def sources_of(data: Any) -> list[str]:
    """The names and paths in a list, or in a text that joins them by commas. Empty for data in memory."""
    if isinstance(data, list | tuple) and all(isinstance(item, str | os.PathLike) for item in data):
        return [source for item in data for source in sources_of(item)]
    if not isinstance(data, str | os.PathLike):
        return []
    parts, sources, exists = os.fspath(data).split(","), [], os.path.exists  # which never raises
    while parts:  # a comma may also be part of a folder's name
        n = next((n for n in range(len(parts), 1, -1) if exists(",".join(parts[:n]))), 1)
        sources.append(",".join(parts[:n]) if n > 1 or exists(parts[0]) else parts[0].strip())
        parts = parts[n:]
    if "" in sources:
        raise InputError(
            f"--data {os.fspath(data)!r} has an empty name. Join names and folders by single commas."
        )
    return sources


def tasks_of_data(data: PathLike) -> tuple[tuple[str, ...], bool]:
    """The tasks of a collection or a folder, the default first, and whether it is a folder."""
    from seizure_tf.datasets.folder.labelling import tasks_of

    collection, path = locate(data)
    return (collection.tasks, False) if collection else (tasks_of(path), True)


def _holds_windows(path: Path) -> bool:
    try:
        return np.load(path, mmap_mode="r").ndim > 2
    except Exception:  # reading it as a recording says what is wrong
        return False


def is_given(data: AnyData) -> bool:
    """Whether the data is in memory or in an `.npz` file, and so not a collection or a folder."""
    return not isinstance(data, str | os.PathLike) or is_npz(locate(data)[1])


def given_dataset(data: AnyData, sfreq: float | None = None) -> Dataset | None:
    """Data in memory or in an `.npz` file, as it was given. None for a collection or a folder."""
    if not isinstance(data, str | os.PathLike):
        return in_memory_dataset(data, sfreq)
    path = locate(data)[1]
    return read_npz(path) if is_npz(path) else None


def load_dataset(
    data: AnyData, request: DataRequest, *, jobs: int = 1, scheduler: str | None = None
) -> Dataset:
    """Load labelled EEG.

    Parameters
    ----------
    data : str, path, Dataset, (x, y) or mne.Epochs
        A data set's name, a folder of labelled recordings, an `.npz` file, or windows in memory.
    request : DataRequest
        The task, and the rate and the window of the model.
    jobs : int, default 1
        The number of processes that preprocess a folder's recordings.
    scheduler : str, optional
        The address of a Dask cluster to use instead. Its workers must see the folder and the cache.

    Returns
    -------
    Dataset
        Labelled segments in µV, each with its patient or recording.

    Examples
    --------
    >>> dataset = seizure_tf.load_dataset("simulated", seizure_tf.DataRequest("focal", 64, 128))
    >>> dataset.windows(128).read().shape
    (880, 128, 1)
    """
    if not isinstance(data, str | os.PathLike):
        return as_requested(data, request)
    spec, path = locate(data)
    if is_npz(path):
        return as_requested(read_npz(path), request)
    if spec and request.task not in spec.tasks:
        raise unknown_choice(f"task for {spec.name}:", request.task, spec.tasks)
    if spec and spec.load:
        return spec.load(path, request)
    from seizure_tf.datasets.folder.loader import load_folder

    dataset = load_folder(path, request, jobs, scheduler)
    return replace(dataset, name=spec.name) if spec else dataset
