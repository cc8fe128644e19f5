"""Bipolar channels of neighbouring electrodes, from whichever electrodes a recording has."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from numpy.typing import NDArray

from seizure_tf.recordings.channels.montage import BIPOLAR_18, Montage
from seizure_tf.recordings.channels.names import Derivation, parse_labels
from seizure_tf.recordings.recording import Samples

# With this many of the longitudinal channels the head is covered, and further electrodes are left out.
_ENOUGH_PAIRS = 12
# Rows of the 10-10 system, in steps of 10% from the vertex towards the nose.
_ROWS = {
    "N": 5, "FP": 4, "AF": 3, "F": 2, "FC": 1, "FT": 1, "C": 0, "T": 0,
    "CP": -1, "TP": -1, "P": -2, "PO": -3, "O": -4, "I": -5,
}  # fmt: skip
_NEAREST_IN_10_10 = {"T1": "FT9", "T2": "FT10", "SP1": "FT9", "SP2": "FT10", "SPZ": "NZ"}
_STEP = math.radians(22.5)
_FARTHEST_NEIGHBOUR = 4.1 * _STEP

Indices = tuple[int, int | None]


@dataclass(frozen=True)
class Pairs:
    names: tuple[str, ...]
    indices: tuple[Indices, ...]
    """For each name, the channel and the one that is taken from it. None where it is used as recorded."""

    @property
    def montage(self) -> Montage:
        terms = (((a, 1),) if b is None else ((a, 1), (b, -1)) for a, b in self.indices)
        return Montage(self.names, tuple(terms))

    def derive(self, samples: NDArray[Any]) -> Samples:
        """`[n_samples, n_chans]` gives `[n_samples, len(names)]`."""
        return self.montage.apply(samples)


def bipolar_channels(names: Sequence[str]) -> Pairs:
    """The bipolar channels for EEG channels of these names.

    The longitudinal montage comes first. Where that covers too little, each other electrode is joined to its
    nearest neighbour on its side of the head. Bipolar channels, and electrodes without a neighbour, stay as
    recorded. So do unknown names, unless the longitudinal montage is there and they are the fewer.
    """
    derivations = {index: derivation for index, derivation in enumerate(parse_labels(names)) if derivation}
    electrodes: dict[str, int] = {}
    recorded: dict[frozenset[str], int] = {}
    for index, derivation in derivations.items():
        if derivation.is_bipolar:
            recorded.setdefault(frozenset(derivation), index)
        else:
            electrodes.setdefault(derivation.electrode, index)
    electrodes = _sharing_a_reference(electrodes, derivations)

    chosen: dict[str, Indices] = {}
    for name in BIPOLAR_18:
        front, back = name.split("-")
        if (found := recorded.get(frozenset((front, back)))) is not None:
            chosen["-".join(derivations[found])] = (found, None)
        elif front in electrodes and back in electrodes:
            chosen[name] = (electrodes[front], electrodes[back])
    is_covered = len(chosen) >= _ENOUGH_PAIRS
    if not is_covered:
        for front, back in _links(list(electrodes), [name.split("-") for name in chosen]):
            chosen[f"{front}-{back}"] = (electrodes[front], electrodes[back])
        used = {frozenset(derivations[i]) for pair in chosen.values() for i in pair if i is not None}
        for index, derivation in derivations.items():
            if frozenset(derivation) not in used:
                used.add(frozenset(derivation))
                name = "-".join(derivation) if derivation.is_bipolar else derivation.electrode
                chosen[names[index] if name in chosen else name] = (index, None)
    unknown = [index for index in range(len(names)) if index not in derivations]
    if is_covered and len(unknown) < len(derivations):
        unknown = []
    return Pairs((*chosen, *(names[i] for i in unknown)), (*chosen.values(), *((i, None) for i in unknown)))


def _sharing_a_reference(
    electrodes: Mapping[str, int], derivations: Mapping[int, Derivation]
) -> dict[str, int]:
    """Those whose difference is free of the reference. The two ears count as one: no pair spans the head."""
    if not electrodes:
        return {}
    references = {
        name: re.sub(r"^[AM][12]$", "EAR", derivations[i].reference) for name, i in electrodes.items()
    }
    usual = max(references.values(), key=list(references.values()).count)
    return {name: i for name, i in electrodes.items() if references[name] in (usual, "") or not usual}


def _links(electrodes: Sequence[str], paired: Sequence[Sequence[str]]) -> list[tuple[str, str]]:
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
