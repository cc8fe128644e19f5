"""UCI's Epileptic Seizure Recognition table: Bonn cut into 11,500 rows of 178 samples."""

import csv
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from seizure_tf.datasets.dataset import Dataset, Signal
from seizure_tf.datasets.public import bonn
from seizure_tf.datasets.public.bonn import N_TIMES, SFREQ
from seizure_tf.datasets.spec import DataRequest, DatasetSpec
from seizure_tf.errors import InputError
from seizure_tf.recordings.text import (
    bad_line,
    is_blank,
    open_text,
    parse_number,
    read_lines,
    refuse_thousands_points,
    trim,
)

log = logging.getLogger(__name__)

ROWS_IN_RECORDING = 23
_SET_OF_Y = {1: "S", 2: "F", 3: "N", 4: "O", 5: "Z"}
_COLUMNS = [*(f"x{n}" for n in range(1, N_TIMES + 1)), "y"]
_ROW_ID = re.compile(r"X(\d+)\.(.+)", re.IGNORECASE)
_LINES_ABOVE_HEADER = 20
_FIX = "Get a fresh copy, or remove the file to have the table built from Bonn."


class _Header(NamedTuple):
    line_number: int
    separator: str
    n_cells: int
    others: list[int]
    """The columns that may hold the id. pandas puts its row numbers before it."""
    columns: list[int]
    """Where X1 to X178 and y stand."""


class _Row(NamedTuple):
    y: int
    recording: str
    chunk: int
    samples: Signal


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line.replace("\0", "?")], delimiter=separator, skipinitialspace=True), [])


def _find_header(lines: Iterable[str]) -> _Header | None:
    for line_number, line in enumerate(islice(lines, _LINES_ABOVE_HEADER), 1):
        separator = max(",;\t|", key=line.count)
        names = [trim(cell).lower() for cell in _split(line[:100_000], separator)]
        if set(_COLUMNS) <= set(names):
            columns = [names.index(name) for name in _COLUMNS]
            others = [i for i in range(len(names)) if i not in columns]
            return _Header(line_number, separator, len(names), others, columns)
    return None


def _has_header(path: Path) -> bool:
    try:
        with open_text(path) as file:
            return _find_header(iter(lambda: file.readline(100_000), "")) is not None
    except InputError:
        return False


def _find_table(path: Path) -> Path | None:
    if path.is_file():
        # A lone CSV can be nothing else that trains, so its faults are reported as this table's.
        return path if path.suffix.lower() == ".csv" or _has_header(path) else None
    tables = sorted(p for p in path.glob("*") if p.suffix.lower() == ".csv" and not p.name.startswith("."))
    if len(tables) == 1 and path.name == "uci":
        return tables[0]
    return next(filter(_has_header, tables[:10]), None)


def _parse_row(cells: list[str], header: _Header, path: Path, line_number: int) -> _Row:
    refusal = partial(bad_line, path, line_number, fix=_FIX)
    if len(cells) <= max(header.columns):
        raise refusal(f"the row is cut off, with {len(cells)} of {header.n_cells} cells")
    if any(trim(cell) for cell in cells[header.n_cells :]):
        raise refusal(f"the row has {len(cells)} cells where the header has {header.n_cells}")
    wanted = [cells[column] for column in header.columns]
    wanted[-1] = {"false": "0", "true": "1"}.get(trim(wanted[-1]).lower(), wanted[-1])
    try:
        values = np.array(wanted, np.int32).astype(np.float32)  # the quick way, for the usual whole numbers
    except (ValueError, OverflowError):
        refuse_thousands_points(((line_number, cell) for cell in wanted), path)
        values = np.array([parse_number(cell, path, line_number) for cell in wanted], np.float32)
    if values[-1] not in (0, *_SET_OF_Y):
        raise refusal(f"y is {trim(wanted[-1])!r}, and must be 1 to 5, or 0 and 1")
    for column in header.others:
        if column < len(cells) and (row_id := _ROW_ID.fullmatch(trim(cells[column]))):
            return _Row(int(values[-1]), row_id[2].upper(), int(row_id[1]), values[:-1])
    cause = "the row has no id such as X21.V1.791"
    raise refusal(f"{cause}, so its recording is unknown and no honest split can be made")


def _read_rows(path: Path) -> list[_Row]:
    lines = read_lines(path)
    if all(map(is_blank, lines)):
        raise InputError(f"{path}, line 1: the file is empty. {_FIX}")
    header = _find_header(lines)
    if header is None:
        raise InputError(
            f"{path}, line 1: found no header with X1 to X178 and y, so this is not the UCI table. "
            "To train on your own recordings, give their folder."
        )
    rows: dict[tuple[str, int], _Row] = {}
    set_of_recording: dict[str, int] = {}
    for line_number, line in enumerate(lines[header.line_number :], header.line_number + 1):
        if is_blank(line):
            continue
        row = _parse_row(_split(line, header.separator), header, path, line_number)
        if rows.setdefault((row.recording, row.chunk), row) is not row:
            raise InputError(f"{path}, line {line_number}: X{row.chunk}.{row.recording} occurs twice. {_FIX}")
        if set_of_recording.setdefault(row.recording, row.y) != row.y:
            raise InputError(f"{path}, line {line_number}: recording {row.recording} has two labels. {_FIX}")
    if not rows:
        raise InputError(f"{path}, line {len(lines)}: the file is cut off after its header. {_FIX}")
    if len(rows) < ROWS_IN_RECORDING * len(set_of_recording):
        log.warning(
            f"{path} ends at line {len(lines)} with {len(rows)} of the "
            f"{ROWS_IN_RECORDING * len(set_of_recording)} rows of its recordings. It may be cut off."
        )
    return sorted(rows.values(), key=lambda r: (-(r.y or 5), r.recording, r.chunk))


def _joined(rows: list[_Row]) -> Iterator[tuple[str, str, Signal, float]]:
    """Neighbouring rows of a recording put back together, so that training can crop across them."""
    for _, run in groupby(enumerate(rows), lambda item: (item[1].recording, item[1].chunk - item[0])):
        joined = [row for _, row in run]
        first, signal = joined[0], np.concatenate([row.samples for row in joined])[:, None]
        yield _SET_OF_Y.get(first.y, "Z"), first.recording, signal, (first.chunk - 1) * N_TIMES / SFREQ


def _check_binary(table: Path, rows: list[_Row], task: str) -> None:
    """A y that was made binary has 0 for the four sets without seizures."""
    if 0 not in (found := {row.y for row in rows}):
        return
    sizes = {y: np.median([np.std(row.samples) for row in rows if row.y == y]) for y in found}
    if max(sizes) > 1:
        raise InputError(
            f"{table}: y runs from 0 to {max(sizes)}. Give UCI's own 1 to 5, or 1 for a seizure and 0."
        )
    if task != "binary":
        raise InputError(f"{table}: y is only 0 or 1, which serves no other task. Give --task binary.")
    if sizes[0] > sizes.get(1, np.inf):
        log.warning(f"{table}: y = 1 is taken for a seizure, but the rows with 0 are the larger. Check it.")


def load(path: Path, request: DataRequest) -> Dataset:
    table = _find_table(path)
    if table is None:
        whole = bonn.load(path.parent / "bonn", request)
        segments = [replace(s, signal=s.signal[: ROWS_IN_RECORDING * N_TIMES]) for s in whole.segments]
        return replace(whole, name="uci", segments=segments, recording_shas={})
    rows = _read_rows(table)
    _check_binary(table, rows, request.task)
    return bonn.of_sets("uci", request.task, _joined(rows))


def describe(path: Path) -> str | None:
    return table.name if (table := _find_table(path)) else None


SPEC = DatasetSpec(
    name="uci",
    summary="Bonn cut into 11,500 rows of 178 samples",
    credit=f"{bonn.SPEC.credit}; arranged by Wu and Fokoue",
    terms=bonn.SPEC.terms,
    tasks=bonn.SPEC.tasks,
    load=load,
    describe=describe,
    built_from="bonn",
)
