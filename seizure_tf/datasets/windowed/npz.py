"""Windows in an `.npz` file. Nothing in it is unpickled."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import UNGROUPED, Dataset, dataset_of
from seizure_tf.datasets.windowed.intake import from_arrays
from seizure_tf.errors import InputError
from seizure_tf.files import atomic_path, open_npz
from seizure_tf.phrases import some_of

log = logging.getLogger(__name__)

_REQUIRED, _OPTIONAL = ("x", "y", "sfreq"), ("groups", "channels", "classes")
_HOW_TO_SAVE = "np.savez(FILE, x=x, y=y, sfreq=256, groups=groups)"


def read_npz(path: Path) -> Dataset:
    try:
        with open_npz(path) as stored:
            arrays = {name: _array(stored, key, path) for name, key in _keys(stored.files, path).items()}
    except (InputError, PermissionError):
        raise
    except Exception as error:  # zipfile, zlib and NumPy's header parser each fail in many ways
        raise InputError(
            f"{path} is cut off, damaged or no .npz file ({error}). Save it again with {_HOW_TO_SAVE}."
        ) from error
    return dataset_of(from_arrays(**arrays, name=path.name, source=str(path)))


def _keys(stored: list[str], path: Path) -> dict[str, str]:
    """The file's key for each of ours. Letter case does not matter, since scikit-learn's users write X."""
    found = {key.lower(): key for key in sorted(stored)}
    if missing := [name for name in _REQUIRED if name not in found]:
        raise InputError(
            f"{path} lacks the key{'s' * (len(missing) > 1)} {', '.join(missing)}: it has "
            f"{some_of(stored) or 'none'}. Save it with {_HOW_TO_SAVE}."
        )
    if unused := [key for name, key in found.items() if name not in _REQUIRED + _OPTIONAL]:
        log.warning(
            f"{path}: {some_of(unused)} is not used. The keys are {', '.join(_REQUIRED + _OPTIONAL)}."
        )
    return {name: found[name] for name in _REQUIRED + _OPTIONAL if name in found}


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
