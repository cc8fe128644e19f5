"""NumPy arrays, in memory or in `.npy` files."""

import tokenize
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.recordings.recording import (
    Channel,
    Recording,
    Samples,
    Span,
    check_limits,
    missing_rate,
    numbered_names,
)


@dataclass(frozen=True, eq=False)
class ArraySource:
    data: NDArray[Any] | Path
    """A file is mapped anew for each read, so that its pages do not stay resident."""
    time_first: bool

    def __call__(self, indices: Sequence[int], start: int, stop: int) -> Samples:
        array = _map(self.data) if isinstance(self.data, Path) else self.data
        rows = np.atleast_2d(array.T if self.time_first else array)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ma.filled(rows[:, start:stop][list(indices)].astype(np.float32, order="C"), np.nan)


def read_array(data: NDArray[Any] | Path, sfreq: float | None, name: str = "The array") -> Recording:
    """One channel `[n_samples]`, or several in either order: the longer axis is time."""
    path = data if isinstance(data, Path) else None
    array = _map(data) if isinstance(data, Path) else data
    name = str(path or name)
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2):
        raise InputError(
            f"{name} holds {array.dtype} values of shape {array.shape}. "
            "Give real numbers of shape [n_samples], [n_chans, n_samples] or [n_samples, n_chans]."
        )
    if not array.size:
        raise InputError(f"{name} holds no signal: its shape is {array.shape}. Give an array of samples.")
    n_samples = max(array.shape)
    n_chans = array.size // n_samples
    check_limits(name, n_chans, 0, 0)
    if sfreq is None:
        raise missing_rate(name)
    channels = tuple(Channel(label, sfreq, None) for label in numbered_names(n_chans))
    source = ArraySource(path.absolute() if path else array, time_first=array.shape[-1] != n_samples)
    return Recording(name, "NumPy", channels, (Span(0.0, n_samples / sfreq),), source, path)


def on_demand(read: Callable[[], Recording]) -> Recording:
    """For a format that is read whole. Only the last one used stays in memory, so a folder may exceed it."""
    return replace(_last(read), source=partial(_read_again, read))


@lru_cache(1)
def _last(read: Callable[[], Recording]) -> Recording:
    return read()


def _read_again(read: Callable[[], Recording], indices: Sequence[int], start: int, stop: int) -> Samples:
    return _last(read).source(indices, start, stop)


def _map(path: Path) -> NDArray[Any]:
    try:
        with np.errstate(over="raise"):
            return np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, ArithmeticError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(
            f"{path} is not a whole .npy file of numbers ({error}). Save it again with numpy.save."
        ) from error
