"""From arrays or epochs to the fields of a `Dataset`, with a segment for each window. Mistakes are named."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.terms import BINARY_CLASSES, SEIZURE, UNGROUPED, Indices, Signal
from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.formats.mne_raw import EEG_TYPES

log = logging.getLogger(__name__)

BINARY = "binary"
# The median deviation of a window. EEG in µV lies between the last two, and in volts below the first.
_MOST_IN_VOLTS, _LEAST_IN_MICROVOLTS, _MOST_IN_MICROVOLTS = 2e-3, 2.0, 2000.0
_WINDOWS_LOOKED_AT = 256
_LAYOUT = "[n, n_times, n_chans]"
_LONE_NOTE = "Each group holds one window. Unless each is from another recording, the split may leak."


def from_arrays(
    x: Any,
    y: Any,
    sfreq: Any,
    groups: Any = None,
    channels: Any = None,
    classes: Any = None,
    conditioning: Conditioning | None = None,
    name: str = "arrays",
    source: str = "Dataset.from_arrays",
) -> dict[str, Any]:
    """See `Dataset.from_arrays`. `source` begins an error."""
    channels, rate = _names(channels, "channels", source), _rate(sfreq, source)
    samples = _checked_samples(x, None if channels is None else len(channels), source)
    n_windows, n_times, n_chans = samples.shape
    if channels and len(set(channels)) < n_chans:
        twice = Counter(channels).most_common(1)[0][0]
        raise InputError(f"{source}: channels has {twice!r} more than once. Give each its own name.")
    y = _one_for_each_window(y, "y", n_windows, source)
    classes, labels = _classes_and_labels(y, _names(classes, "classes", source), source)
    if groups is None:
        owners = [f"window {index}" for index in range(n_windows)]
    else:
        owners = _one_for_each_window(groups, "groups", n_windows, source).astype(str).tolist()

    segments, earlier = [], Counter[str]()
    for window, label, owner in zip(samples, labels.tolist(), owners, strict=True):
        segments.append((window, label, owner, owner, earlier[owner] * n_times / rate))
        earlier[owner] += 1
    # A group for each window, such as np.arange(n), holds nothing together.
    is_grouped = len(earlier) < n_windows
    return dict(  # noqa: C408
        name=name,
        task=task_of(classes),
        classes=classes,
        sfreq=rate,
        segments=segments,
        grouped_by=UNGROUPED if groups is None else "group",
        channels=channels if n_chans > 1 else None,
        conditioning=conditioning.to_dict() if conditioning else None,
        notes=() if groups is None or is_grouped else (_LONE_NOTE,),
        n_times=n_times,
    )


def _checked_samples(x: Any, n_names: int | None, source: str) -> Signal:
    """`n_names` is the number of channel names, if any were given. `source` begins an error."""
    try:
        array = x if isinstance(x, np.ndarray) else np.asarray(x)
    except ValueError:
        raise InputError(f"{source}: the windows of x differ in shape. Cut them to one length.") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{source}: x holds {array.dtype} values. Give real numbers, {_LAYOUT} in µV.")
    with np.errstate(over="ignore", invalid="ignore"):
        samples = np.asarray(np.ma.filled(array.astype(np.float32, copy=False), np.nan))
    if samples.ndim == 2:
        samples = samples[:, :, None]
    long = [size for size in samples.shape[1:] if size > 1]
    if len(long) == 3 and (n_names == long[2] if n_names else long[2] <= long[1]):
        pieces = f"{long[0]} consecutive pieces of {long[1]} samples"
        log.warning(f"{source}: each window of x is read as {pieces}.")
        samples = samples.reshape(len(samples), long[0] * long[1], long[2])
    _check_axes(samples.shape, n_names, source)
    is_broken = ~np.isfinite(samples).all(axis=(1, 2))
    if is_broken.any():
        raise InputError(
            f"{source}: x holds NaN or infinity in {is_broken.sum():,} of its {len(samples):,} windows, "
            f"first in x[{is_broken.argmax()}]. Keep only the windows where np.isfinite(x).all(axis=(1, 2))."
        )
    _check_unit(samples, source)
    return samples


def _check_axes(shape: tuple[int, ...], n_names: int | None, source: str) -> None:
    found = f"{source}: x has the shape {list(shape)}"
    if len(shape) == 4 and 1 in (shape[1], shape[3]):
        rest, index = (shape[1:3], "x[..., 0]") if shape[3] == 1 else (shape[2:], "x[:, 0]")
        fix = index + ".transpose(0, 2, 1)" * (rest[0] < rest[1])
        raise InputError(
            f"{found}, as for a 2D model such as EEGNet. Give {_LAYOUT}, that is {fix}: "
            "the model gets its own layout from that. For one channel in pieces, give x.reshape(len(x), -1)."
        )
    if len(shape) != 3 or 0 in shape:
        raise InputError(f"{found}. Give windows, {_LAYOUT}.")
    _, n_times, n_chans = shape
    if n_names == n_chans:
        return
    if n_names == n_times or (n_names is None and n_chans > n_times):
        raise InputError(
            f"{found}, which looks like MNE's order of axes, [n, n_chans, n_times]. Give {_LAYOUT}, that is "
            f"x.transpose(0, 2, 1). If there really are {n_chans} channels, name each of them in channels."
        )
    if n_names is not None:
        raise InputError(f"{found}, and channels has {n_names} names. Give one for each of its {n_chans}.")


def _check_unit(samples: Signal, source: str) -> None:
    some = samples[:: -(-len(samples) // _WINDOWS_LOOKED_AT)].astype(np.float64)
    deviations = np.median(np.abs(some - np.median(some, axis=1, keepdims=True)), axis=1)
    if not deviations.any():
        if not np.ptp(samples, axis=1).any():
            raise InputError(f"{source}: every window of x is flat. Check how the array was filled.")
        return
    amplitude = np.median(deviations[deviations > 0])
    found = f"{source}: the typical amplitude of x is {amplitude:.2g}"
    if amplitude < _MOST_IN_VOLTS:
        raise InputError(f"{found}, which looks like volts, as MNE gives them. Give µV, that is x * 1e6.")
    if not _LEAST_IN_MICROVOLTS <= amplitude <= _MOST_IN_MICROVOLTS:
        log.warning(
            f"{found}, which is unlike EEG in µV. `detect` and `monitor` give a model µV, so if x was "
            "standardized or has another unit, give µV and put the scaling into the model."
        )


def _one_for_each_window(values: Any, key: str, n_windows: int, source: str) -> NDArray[Any]:
    """`[n_windows]` of numbers or of text, none of them missing."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{source}: {key} is ragged. Give one number or name for each window.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n_windows,):
        found = f"{source}: {key} has the shape {list(array.shape)}"
        if key == "y" and array.ndim == 2 and len(array) == n_windows:
            raise InputError(f"{found}, which looks like one-hot labels. Give y.argmax(axis=1).")
        raise InputError(f"{found}, and x has {n_windows:,} windows. Give one number or name for each.")
    if array.dtype.kind in "OT":  # as pandas gives text; None, NaN and its NA all mean a missing value
        array = np.array(["" if str(v) in ("None", "nan", "<NA>") else v for v in array.tolist()])
    if array.dtype.kind not in "biufSU":
        array = array.astype(str)
    if array.dtype.kind in "SU":
        array = np.char.strip(np.char.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array)
    is_missing = array == "" if array.dtype.kind == "U" else ~np.isfinite(array)
    if is_missing.any():
        raise InputError(
            f"{source}: {key} is NaN or empty for {is_missing.sum():,} windows, first in "
            f"{key}[{is_missing.argmax()}]. Fill it in, or leave those windows out."
        )
    is_whole = array.dtype.kind != "U" and not (array % 1).any()
    return array.astype(np.int64) if is_whole else array


def _classes_and_labels(
    y: NDArray[Any], names: Sequence[str] | None, source: str
) -> tuple[tuple[str, ...], Indices]:
    """Without `names`, the classes are y's values in sorted order; 0 and 1 are non-seizure and seizure."""
    if y.dtype.kind == "f":
        raise InputError(
            f"{source}: y holds fractions, such as {y[y % 1 != 0][0]:g}. Give each window's class, as a "
            "whole number or a name."
        )
    values, labels = np.unique(y, return_inverse=True)
    found = [str(value) for value in values]
    if names is None:
        if len(found) < 2:
            raise InputError(
                f"{source}: y holds only the class {found[0]!r}, and every other is absent. Add windows of "
                "another class or, only to score a model, name all of its classes in classes."
            )
        return (BINARY_CLASSES if found == ["0", "1"] else tuple(found)), labels
    if len(set(names)) < max(len(names), 2):
        raise InputError(f"{source}: classes is {some_of(names)}. Give two or more different names.")
    if (places := places_among(found, names)) is None:
        raise InputError(
            f"{source}: y holds {some_of(found)}, and classes is {some_of(names)}. "
            f"Give those names in y, or the numbers 0 to {len(names) - 1}."
        )
    return tuple(names), np.array(places)[labels]


def places_among(found: Sequence[str], classes: Sequence[str]) -> list[int] | None:
    """Where each lies among `classes`: by its name, or else as a number."""
    for known in (list(classes), [str(number) for number in range(len(classes))]):
        if set(found) <= set(known):
            return [known.index(name) for name in found]
    return None


def task_of(classes: Sequence[str]) -> str:
    return "multi-class" if len(classes) > 2 else BINARY if SEIZURE in classes else "two-class"


def _rate(sfreq: Any, source: str) -> float:
    if sfreq is None:
        raise InputError(f"{source}: the sampling rate is missing. Give it in Hz, as in sfreq=256.")
    try:
        rate = float(np.asarray(sfreq).item())
    except (TypeError, ValueError):
        rate = math.nan
    if not 1 <= rate < math.inf:
        shown = f"an array of {np.size(sfreq):,} values" if np.size(sfreq) != 1 else sfreq
        raise InputError(f"{source}: sfreq is {shown}. Give one number, the samples in a second.")
    return rate


def _names(names: Any, key: str, source: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    array = np.atleast_1d(np.asarray(names, object))
    if array.ndim != 1 or not all(isinstance(name, str | bytes | int) for name in array):
        raise InputError(f"{source}: {key} is not a list of names. Give one such as ['a', 'b'].")
    return tuple(name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in array)


def is_epochs(data: Any) -> bool:
    return all(hasattr(type(data), method) for method in ("get_data", "drop_bad"))


def from_epochs(
    epochs: Any,
    groups: Any = None,
    classes: Sequence[str] | None = None,
    conditioning: Conditioning | None = None,
) -> dict[str, Any]:
    """See `Dataset.from_epochs`."""
    source = "Dataset.from_epochs"
    if not is_epochs(epochs):
        raise InputError(
            f"{source} takes mne.Epochs, not {type(epochs).__name__}. Cut a Raw with mne.Epochs, or give "
            "arrays to Dataset.from_arrays."
        )
    kinds = zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
    names = [name for name, kind in kinds if kind in EEG_TYPES and name not in epochs.info["bads"]]
    if not names:
        raise InputError(f"{source}: no channel is good EEG. Check the channel types and info['bads'].")
    if not epochs.preload:  # loading drops epochs, and with them rows of the events and the metadata
        epochs = epochs.copy().drop_bad(verbose="error")
    if not len(epochs):
        raise InputError(f"{source}: every epoch was dropped. See epochs.drop_log.")
    volts = epochs.get_data(picks=names, verbose="error")
    if np.median(np.ptp(volts, axis=2)) > 0.1:
        raise InputError(
            f"{source}: the epochs hold values as large as {np.abs(volts).max():.3g}, which look like µV, "
            "and MNE keeps volts. Multiply the data by 1e-6 before you make the epochs."
        )
    if isinstance(groups, str):
        columns = [] if epochs.metadata is None else [str(column) for column in epochs.metadata.columns]
        if groups not in columns:
            raise InputError(
                f"{source}: epochs.metadata has no column {groups!r}. "
                f"Give a group for each epoch{', or one of: ' * bool(columns)}{', '.join(columns)}."
            )
        groups = epochs.metadata[groups]
    elif np.shape(groups) == (len(epochs.drop_log),) != (len(epochs),):  # one for each event, dropped or not
        groups = np.asarray(groups)[epochs.selection]
    name_of = {code: name for name, code in epochs.event_id.items()}
    y = [name_of[code] for code in epochs.events[:, 2]]
    is_numbered = all(name.isdecimal() for name in y)  # as MNE names events that were given no names
    if classes is None and not is_numbered and len(set(y)) > 1:
        classes = [name_of[code] for code in np.unique(epochs.events[:, 2])]
    x = (volts * 1e6).astype(np.float32).transpose(0, 2, 1)
    labels = [int(name) for name in y] if is_numbered else y
    sfreq = epochs.info["sfreq"]
    return from_arrays(x, labels, sfreq, groups, names, classes, conditioning, "epochs", source)
