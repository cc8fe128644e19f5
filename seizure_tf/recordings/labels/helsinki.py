"""Helsinki's `annotations_2017_A.csv`, `_B` and `_C`: for each expert, a column a neonate, a row a second.

A seizure is what all three marked. Time on which they disagree is neither seizure nor background.
"""

import re
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.intervals import merged, without
from seizure_tf.recordings.cells import find_dialect, is_missing
from seizure_tf.recordings.labels.labels import Convention, Labels
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import read_lines, while_unchanged

_RECORDING = re.compile(r"eeg(\d\d?)\.edf", re.IGNORECASE)
_LINES_ABOVE_HEADER = 20
_SLACK_S = 10
_FIX = "Get a fresh copy with `seizure-tf data fetch helsinki`."


def _tables(path: Path) -> list[Path]:
    """Each expert's file beside `path`, whether or not it is there. A corrected one comes first."""
    fixed = (path.with_name(f"annotations_2017_{expert}_fixed.csv") for expert in "ABC")
    return [f if f.is_file() else f.with_name(f.name.replace("_fixed", "")) for f in fixed]


def _files(path: Path) -> list[Path]:
    return [table for table in _tables(path) if table.is_file()] if _RECORDING.fullmatch(path.name) else []


@while_unchanged  # 79 recordings share three tables of a million cells
def _columns(table: Path) -> dict[int, NDArray[np.bool_]]:
    lines = read_lines(table)
    for n_above, line in enumerate(lines[:_LINES_ABOVE_HEADER], 1):  # noqa: B007
        dialect = find_dialect([line])
        header = [dialect.number(cell) for cell in dialect.split(line)]
        if header[:2] == [1, 2]:
            break
    else:
        raise InputError(f"{table} has no header that numbers the neonates from 1. {_FIX}")
    rows = [(n, dialect.split(line)) for n, line in enumerate(lines[n_above:], n_above + 1)]
    rows = [(n, cells) for n, cells in rows if any(cells)]
    columns = {}
    by_column = zip_longest([""] * len(header), *(cells for _, cells in rows), fillvalue="")
    for neonate, (_, *cells) in zip(header, by_column, strict=False):
        values = {cell: dialect.number(cell.replace(",", ".")) for cell in set(cells)}
        ended = {cell for cell in values if is_missing(cell)}
        n_seconds = max((second for second, cell in enumerate(cells, 1) if cell not in ended), default=0)
        if not isinstance(neonate, float) or not neonate >= 1:
            continue
        if wrong := {cell for cell in set(cells[:n_seconds]) if values[cell] not in (0, 1)}:
            second = min(map(cells.index, wrong))
            raise InputError(f"{table}, line {rows[second][0]}: {cells[second]!r} is not 0 or 1. {_FIX}")
        columns[int(neonate)] = np.array([values[cell] for cell in cells[:n_seconds]], bool)
    return columns


def _read(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels:
    assert recording is not None
    neonate, marks = int(re.sub(r"\D", "", Path(recording.name).stem)), []
    for table in _tables(path):
        if not table.is_file():
            raise InputError(f"{table} is missing, and the labels need all three experts. {_FIX}")
        marks.append(_columns(table).get(neonate, np.zeros(0, bool)))
        if abs(len(marks[-1]) - recording.duration_s) > _SLACK_S:
            raise InputError(
                f"{table} labels {len(marks[-1])} s of {recording.name}, which lasts "
                f"{recording.duration_s:g} s. One of them is cut off or shifted. {_FIX}"
            )
    votes = np.sum([one[: min(map(len, marks))] for one in marks], axis=0)
    seizures, background = (
        merged((float(second), second + 1.0) for second in np.flatnonzero(votes == n).tolist())
        for n in (3, 0)
    )
    unknown = without([(0.0, recording.duration_s)], [*seizures, *background])
    return Labels(seizures, unknown=unknown, patient=f"eeg{neonate}")


CONVENTION = Convention(
    files=_files,
    read=_read,
    named=re.compile(r"annotations_2017(?:_[ABC](?:_fixed)?\.csv|\.mat)"),
    lists_several=True,
)
