"""Intervals of time, and their algebra."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Interval = tuple[float, float]
"""An onset and an end, in seconds from the start of the recording."""


class Period(NamedTuple):
    """An `Interval` whose ends have names."""

    onset_s: float
    end_s: float

    @property
    def duration_s(self) -> float:
        return self.end_s - self.onset_s


def joined(intervals: Iterable[Interval], max_gap_s: float = 0.0) -> list[Interval]:
    """In order, and joined where at most `max_gap_s` lies between them."""
    found: list[Interval] = []
    for onset_s, end_s in sorted(map(tuple, intervals)):
        if found and onset_s - found[-1][1] <= max_gap_s:
            found[-1] = found[-1][0], max(found[-1][1], end_s)
        else:
            found.append((onset_s, end_s))
    return found


def merged(intervals: Iterable[Interval]) -> tuple[Period, ...]:
    """As `joined`, without empty intervals and without the time before 0 s."""
    return tuple(
        Period(max(onset_s, 0.0), end_s) for onset_s, end_s in joined(intervals) if end_s > max(onset_s, 0)
    )


def without(intervals: Iterable[Interval], removed: Iterable[Interval]) -> tuple[Interval, ...]:
    """The parts of `intervals` that lie outside `removed`."""
    cuts, left = merged(removed), []
    for onset_s, end_s in merged(intervals):
        index = bisect_right(cuts, onset_s, key=lambda cut: cut.end_s)
        while index < len(cuts) and cuts[index].onset_s < end_s:
            left.append((onset_s, cuts[index].onset_s))
            onset_s, index = cuts[index].end_s, index + 1
        left.append((onset_s, end_s))
    return tuple((onset_s, end_s) for onset_s, end_s in left if end_s > onset_s)


def within(times_s: NDArray[Any], intervals: Iterable[Interval]) -> NDArray[np.bool_]:
    """Which times lie after the onset of an interval, up to and including its end."""
    return np.searchsorted(np.ravel(joined(intervals)), times_s) % 2 == 1


def overlaps(interval: Interval, others: Iterable[Interval], by_s: float = 0.0) -> bool:
    return any(min(interval[1], end_s) - max(interval[0], onset_s) > by_s for onset_s, end_s in others)


def total_s(intervals: Iterable[Interval]) -> float:
    return sum(end_s - onset_s for onset_s, end_s in intervals)


def common_s(*inside: Sequence[Interval], outside: Sequence[Interval] = ()) -> float:
    """The time that lies in each list of `inside`, and in no interval of `outside`."""
    edges = np.unique([edge for intervals in (*inside, outside) for one in intervals for edge in one])
    counted = np.all([within(edges[1:], each) for each in inside], axis=0) & ~within(edges[1:], outside)
    return float(np.diff(edges)[counted].sum())
