"""The user's `x` as `[n, n_times, n_chans]` in µV, with the usual slips caught by name."""

import logging
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Signal
from seizure_tf.errors import InputError

log = logging.getLogger(__name__)

# The median deviation of a window. EEG in µV lies between the last two, and in volts below the first.
_MOST_IN_VOLTS, _LEAST_IN_MICROVOLTS, _MOST_IN_MICROVOLTS = 2e-3, 2.0, 2000.0
_WINDOWS_LOOKED_AT = 256
_LAYOUT = "[n, n_times, n_chans]"


def checked_samples(x: Any, n_names: int | None, source: str) -> Signal:
    """`n_names` is the number of channel names, if any were given. `source` begins an error."""
    samples = _as_numbers(x, source)
    if samples.ndim == 2:
        samples = samples[:, :, None]
    _check_axes(samples.shape, n_names, source)
    is_broken = ~np.isfinite(samples).all(axis=(1, 2))
    if is_broken.any():
        raise InputError(
            f"{source}: x holds NaN or infinity in {is_broken.sum():,} of its {len(samples):,} windows, "
            f"first in x[{is_broken.argmax()}]. Keep only the windows where np.isfinite(x).all(axis=(1, 2))."
        )
    _check_unit(samples, source)
    return samples


def _as_numbers(x: Any, source: str) -> Signal:
    try:
        array = x if isinstance(x, np.ndarray) else np.asarray(x)
    except ValueError:
        raise InputError(f"{source}: the windows of x differ in shape. Cut them to one length.") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{source}: x holds {array.dtype} values. Give real numbers, {_LAYOUT} in µV.")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.ma.filled(array.astype(np.float32, copy=False), np.nan))


def _check_axes(shape: tuple[int, ...], n_names: int | None, source: str) -> None:
    found = f"{source}: x has the shape {list(shape)}"
    if len(shape) == 4 and 1 in (shape[1], shape[3]):
        rest, index = (shape[1:3], "x[..., 0]") if shape[3] == 1 else (shape[2:], "x[:, 0]")
        fix = index + ".transpose(0, 2, 1)" * (rest[0] < rest[1])
        raise InputError(
            f"{found}, as for a 2D model such as EEGNet. Give {_LAYOUT}, that is {fix}: "
            "the model gets its own layout from that."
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
