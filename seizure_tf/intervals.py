"""Intervals of time, and their algebra."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

Interval = tuple[float, float]
"""An onset and an end, in seconds from the start of the recording."""


class Seizure(NamedTuple):
    """An interval whose two ends have names."""

    onset_s: float
    end_s: float


def merged(intervals: Iterable[Interval]) -> tuple[Seizure, ...]:
    """In order, from 0 s on, with those that touch joined."""
    joined: list[Seizure] = []
    for onset_s, end_s in sorted(intervals):
        if joined and onset_s <= joined[-1].end_s:
            joined[-1] = Seizure(joined[-1].onset_s, max(end_s, joined[-1].end_s))
        elif end_s > max(onset_s, 0):
            joined.append(Seizure(max(onset_s, 0.0), end_s))
    return tuple(joined)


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
