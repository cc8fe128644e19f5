"""Telling counters, clocks, markers and motion from EEG by what a column holds."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

_FEWEST_ROWS = 64
_STRETCH = 64
_STRETCHES = 512
# EEG changes at nearly every sample. A marker, a battery or a slower sensor holds its value.
_LIVE_FRACTION = 0.6
_MOST_MARKER_CODES = 4


def in_range(values: NDArray[Any]) -> Values:
    """With NaN for what is too large for any sample or time."""
    return np.where(np.abs(values) < 1e30, values, np.nan).astype(np.float64)


def is_counter(values: Values) -> bool:
    return _counts_up(values) or _counts_up(-values)


def _counts_up(values: Values) -> bool:
    """In equal whole steps, perhaps starting over, or giving each number twice."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if len(steps) < 8 or not (values == np.round(values)).all() or not (steps > 0).any():
        return False
    step = np.median(steps[steps > 0])
    is_wrap = (steps < 0) & (values[1:] <= values.min() + step) & (values[:-1] >= values.max() - step)
    is_regular = (steps == step) | (steps == 0) | is_wrap
    return bool(np.mean(is_regular) > 0.9 and np.mean(steps == step) > 0.4 and np.ptp(values) > 2 * step)


def is_unix_time(values: Values) -> bool:
    """Whether it counts from 1970, in seconds or a thousandth, millionth or billionth of one."""
    known = values[np.isfinite(values)]
    if not len(known):
        return False
    middle = np.median(known)
    return known[-1] >= known[0] and any(
        1e9 < middle / second < 4e9 and np.ptp(known) / second < 1e7 for second in (1, 1e3, 1e6, 1e9)
    )


def rises_evenly(values: Values, tolerance: float = 0.6) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 8 or not (steps > 0).all():
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < tolerance) > 0.95)


def ticks(values: Values) -> bool:
    """A clock's steps are equal but for rounding. Those of a slow drift are not."""
    is_even = rises_evenly(values, 0.02) or len(np.unique(np.diff(values).round(9))) <= 3
    return is_even and not is_counter(values)


def holds_still(values: Values) -> bool:
    """Whether it takes few values, or keeps each for a while."""
    known = values[np.isfinite(values)]
    return len(known) < 2 or len(np.unique(known)) <= _MOST_MARKER_CODES or np.mean(np.diff(known) != 0) < 0.3


def amplitude(values: Values) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(np.abs(known - np.median(known)))) if len(known) else 0.0


def runs_along_rows(table: Values) -> bool:
    """Whether neighbours in a row follow each other, while a row has nothing to do with the next two."""
    table = table[:, np.isfinite(table).all(axis=0)]
    if len(table) < _FEWEST_ROWS or table.shape[1] < 2:
        return False
    signs = np.sign(table - np.median(table, axis=0))
    down = max(abs(np.mean(signs[lag:] * signs[:-lag])) for lag in (1, 2))
    return bool(np.mean(signs[:, 1:] * signs[:, :-1]) > 0.4 and down < 0.1)


def not_eeg(samples: NDArray[np.float32], sure: Collection[int]) -> dict[int, str]:
    """What the columns of `[n_samples, n_columns]` are that are not EEG. Those in `sure` are.

    A clock or a counter only rises. A marker or a slow sensor has at most four values, or nowhere changes at
    more than 60% of its samples. A constant column is unused, unless it is a dead electrode. Each column is
    compared with the others, so a table in which nothing looks like EEG loses none.
    """
    if len(samples) < _FEWEST_ROWS:
        return {}
    whole = samples[: len(samples) // _STRETCH * _STRETCH].reshape(-1, _STRETCH, samples.shape[1])
    stretches = whole[:: len(whole) // _STRETCHES + 1].astype(np.float64)
    stretches[~np.isfinite(stretches)] = np.nan
    columns = stretches.reshape(-1, samples.shape[1]).T
    changes = np.abs(np.diff(stretches, axis=1)) > 0
    is_live = changes.mean(axis=1).max(axis=0) > _LIVE_FRACTION
    found = {}
    for index, values in enumerate(columns):
        known = values[np.isfinite(values)]
        steps = np.diff(known)
        rises = np.count_nonzero(steps > 0) > _MOST_MARKER_CODES and known[-1] > known[0]
        if not (steps != 0).any():
            found[index] = "constant"
        # Markers among zeros also seldom fall, but mostly lie at their minimum.
        elif rises and np.mean(steps >= 0) > 0.99 and np.mean(known == known.min()) <= 0.5:
            found[index] = "a clock or a counter"
        elif not is_live[index] or len(np.unique(known)) <= _MOST_MARKER_CODES:
            found[index] = "a marker or a slow sensor"
    found = {index: what for index, what in found.items() if index not in sure}
    live = [index for index in range(len(columns)) if index not in found]
    if not live:
        return {}
    found |= dict.fromkeys(_motion(columns, live, sure), "motion")
    eeg = [index for index in live if index not in found]
    # A dead electrode is constant too. Among the EEG, or clipped beside it, it keeps its place.
    is_clipped = [1e5 < np.abs(np.nan_to_num(values)).max() < 1e7 for values in columns]
    dead = [i for i, what in found.items() if what == "constant" and (eeg[0] < i < eeg[-1] or is_clipped[i])]
    return {index: what for index, what in sorted(found.items()) if index not in dead}


def _motion(columns: Values, live: list[int], sure: Collection[int]) -> list[int]:
    """Motion comes in threes: an accelerometer feels gravity, and a gyroscope moves far less than µV do."""
    sizes = {index: amplitude(columns[index]) for index in live}
    motion: list[int] = []
    for first in live:
        three = [first, first + 1, first + 2]
        if not set(three) <= set(live) - set(sure) - set(motion):
            continue
        before = [index for index in live if index < first and index not in motion]
        after = [index for index in live if index > three[-1]]
        if not before and not after:
            continue
        own = max(sizes[index] for index in three)
        rest = max(float(np.median([sizes[index] for index in side])) for side in (before, after) if side)
        norm = float(np.median(np.nan_to_num(np.linalg.norm(columns[three], axis=0))))
        if _is_gravity(norm, own, rest):
            is_followed = before and len(after) in (3, 6) and not set(after) & set(sure)
            motion += three + (after if is_followed else [])  # with the gyroscope and the compass
        elif own < 0.5 and rest > max(5, 20 * own) and len(before) != 1 and norm < 12:
            motion += three
    return motion


def _is_gravity(norm: float, own: float, rest: float) -> bool:
    """`own` and `rest` are the amplitudes of three columns and of the others, which may be in µV or volts."""
    if any(abs(norm / gravity - 1) < 0.15 for gravity in (1.0, 9.81)):
        return rest > max(2, 3 * own) or own > 100 * rest
    # In mg or a sensor's counts, which EEG's offsets could match by chance, the fit must be close.
    return any(abs(norm / gravity - 1) < 0.02 for gravity in (1000, 4096, 8192, 16384)) and rest > 2 * own
