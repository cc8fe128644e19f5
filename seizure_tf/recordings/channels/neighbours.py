"""Which scalp electrodes are neighbours, by their places on the head."""

import math
from collections.abc import Sequence
from itertools import combinations

# Rows of the 10-10 system, in steps of 10% from the vertex towards the nose.
_ROWS = {
    "N": 5, "FP": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0,
    "CP": -1, "TP": -1, "P": -2, "PO": -3, "O": -4, "I": -5,
}  # fmt: skip
_NEAREST_IN_10_10 = {"T1": "FT9", "T2": "FT10", "SP1": "FT9", "SP2": "FT10", "SPZ": "NZ"}
_STEP = math.radians(22.5)
_FARTHEST_NEIGHBOUR = 4.1 * _STEP


def links_between(electrodes: Sequence[str], paired: Sequence[Sequence[str]]) -> list[tuple[str, str]]:
    """The shortest further pairs that connect each side's electrodes, each with its front one first."""
    places = {name: _place(name) for name in electrodes}
    group = {name: name for name in electrodes}

    def join(a: str, b: str) -> bool:
        kept, merged = group.get(a), group.get(b)
        if kept is None or merged is None or kept == merged:
            return False
        group.update({name: kept for name, old in group.items() if old == merged})
        return True

    for a, b in paired:
        join(a, b)
    in_order = sorted(electrodes, key=lambda name: (-places[name][1], places[name][0]))
    apart = {(a, b): round(_angle(places[a], places[b]), 6) for a, b in combinations(in_order, 2)}
    near = sorted((pair for pair in apart if apart[pair] <= _FARTHEST_NEIGHBOUR), key=apart.__getitem__)
    sides = {name: (place[0] > 0) - (place[0] < 0) for name, place in places.items()}
    links = [(a, b) for a, b in near if sides[a] == sides[b] and join(a, b)]
    # One that is still alone may pair with the midline. Across it, a seizure on both sides would cancel.
    alone = set(electrodes).difference(*paired, *links)
    return links + [(a, b) for a, b in near if {a, b} & alone and sides[a] * sides[b] == 0 and join(a, b)]


def _place(electrode: str) -> tuple[float, float, float]:
    """Roughly where it lies on a unit sphere: to the right, to the front, and up."""
    name = _NEAREST_IN_10_10.get(electrode, electrode)
    letters = name.rstrip("Z0123456789")
    row, number = _ROWS[letters], int(name[len(letters) :].replace("Z", "0"))
    side, column = (-1 if number % 2 else 1), (number + 1) // 2
    middle = (0.0, math.sin(row * _STEP), math.cos(row * _STEP))
    if not column:
        return middle
    # A row runs from the midline to the ring through Fp1, T7 and O1, which it meets in its fourth column.
    around = math.radians(18) * max(-4, min(4, row))
    ring = (side * math.cos(around), math.sin(around), 0.0)
    fraction = 1.0 if abs(row) >= 4 else column / 4
    x, y, z = (m + fraction * (r - m) for m, r in zip(middle, ring, strict=True))
    length = math.hypot(x, y, z)
    return x / length, y / length, z / length


def _angle(a: Sequence[float], b: Sequence[float]) -> float:
    return 2 * math.asin(min(1.0, math.dist(a, b) / 2))
