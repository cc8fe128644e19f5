"""Bonn's five sets and the tasks made of them, shared by the collections that hold or imitate them."""

from collections.abc import Iterable

from seizure_tf.datasets.dataset import BINARY_CLASSES, SEIZURE, Segment, Signal

SFREQ = 173.61
N_TIMES = 178
"""The usual "one-second" window: a recording holds 23 of them."""

SETS = "ZONFS"
CLASSES = {
    "five-class": ("eyes-open", "eyes-closed", "non-focal", "focal", SEIZURE),
    "binary": BINARY_CLASSES,
    "focal": ("non-focal", "focal"),
}
_LABELS = {
    "five-class": {"Z": 0, "O": 1, "N": 2, "F": 3, "S": 4},
    "binary": {"Z": 0, "O": 0, "N": 0, "F": 0, "S": 1},
    "focal": {"N": 0, "F": 1},
}
TASKS = tuple(CLASSES)

CREDIT = "Andrzejak et al. 2001, doi:10.1103/PhysRevE.64.061907"
TERMS = "for research and education"
NOTES = (
    "Bonn does not name its patients, and 47 pairs of its recordings correlate above 0.9, "
    "so even a split by recording flatters a model.",
)


def sets_of(task: str) -> str:
    return "".join(_LABELS[task])


def labelled(task: str, pieces: Iterable[tuple[str, str, Signal, float]]) -> list[Segment]:
    """Segments from `(set, recording, signal, start_s)`, without the sets that the task does not use."""
    labels = _LABELS[task]
    return [
        Segment(signal, labels[bonn_set], recording, group=recording, start_s=start_s, stratum=bonn_set)
        for bonn_set, recording, signal, start_s in pieces
        if bonn_set in labels
    ]
