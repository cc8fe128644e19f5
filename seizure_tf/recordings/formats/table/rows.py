"""The rows of a table as numbers, with its events and its missing samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.recordings.cells import clock_seconds, is_comment, is_error, is_missing
from seizure_tf.recordings.formats.table.layout import Layout
from seizure_tf.recordings.text import trim

_CELLS_AT_A_TIME = 1 << 17


@dataclass
class RowParser:
    path: Path
    layout: Layout
    columns: list[int]
    events: list[tuple[float, str]] = field(default_factory=list)
    """The time stamp and text of each row that holds an event in place of samples."""
    notes: list[str] = field(default_factory=list)
    _empty_rows: int = 0
    _error_lines: list[int] = field(default_factory=list)

    def read(self, lines: Iterator[str]) -> tuple[NDArray[np.float32], NDArray[np.float64] | None]:
        """The samples `[n_samples, n_columns]`, and their time stamps if the table has any."""
        samples, stamps, done = [], [], self.layout.first_line
        size, timed = max(1, _CELLS_AT_A_TIME // self.layout.width), self.layout.time_column is not None
        chunk = list(islice(lines, size))
        while chunk:
            following = list(islice(lines, size))
            values = self._clean_rows(chunk)
            if values is None:
                values = self._any_rows(chunk, done, is_last=not following)
            with np.errstate(over="ignore"):
                samples.append(values[:, : len(self.columns)].astype(np.float32))
            if timed:
                stamps.append(np.where(np.abs(values[:, -1]) < 1e30, values[:, -1], np.nan))
            chunk, done = following, done + len(chunk)
        if not sum(map(len, samples)):
            raise InputError(f"{self.path} holds no signal: no row has samples. Export it again.")
        if lines_with_errors := self._error_lines:
            self.notes.append(
                f"Cells with a spreadsheet's error are taken for missing samples: {len(lines_with_errors)}, "
                f"from line {lines_with_errors[0]} on."
            )
        return np.concatenate(samples), np.concatenate(stamps) if timed else None

    @property
    def _wanted(self) -> list[int]:
        return self.columns if self.layout.time_column is None else [*self.columns, self.layout.time_column]

    def _clean_rows(self, lines: list[str]) -> NDArray[np.float64] | None:
        """NumPy's quick parser, for lines that are all whole rows of numbers."""
        dialect, width = self.layout.dialect, self.layout.width
        if self.layout.time_is_text or self._empty_rows:
            return None
        widths = range(width, width + self.layout.n_spare + 1)
        if not all(len(line.split(dialect.delimiter)) in widths and line.strip() for line in lines):
            return None
        if dialect.decimal_comma:
            lines = [line.replace(",", ".") for line in lines]
        try:
            return np.loadtxt(
                lines, delimiter=dialect.delimiter, usecols=self._wanted, comments=None, ndmin=2
            )
        except ValueError:
            return None

    def _any_rows(self, lines: list[str], lines_before: int, is_last: bool) -> NDArray[np.float64]:
        layout, wanted = self.layout, self._wanted
        rows: list[list[float]] = []
        for number, line in enumerate(lines, lines_before + 1):
            is_overflow = layout.width == 1 and is_error(
                trim(line)
            )  # a row of # for a number that is too wide
            if not (trim(line) or line == '""' or "\t" in line) or (is_comment(line) and not is_overflow):
                continue
            cells = layout.dialect.split(line)
            if not any(cells):
                # Without a time column this is a missing sample, unless only such rows follow.
                self._empty_rows += layout.time_column is None
                continue
            if is_last and number == lines_before + len(lines) and len(cells) < layout.width:
                self.notes.append("The last line is cut off, and is left out.")
                continue
            row = self._row(cells, number)
            texts = [c for i, c in enumerate(cells) if i not in wanted and layout.dialect.number(c) is None]
            if texts and layout.time_column is not None and not any(cells[column] for column in self.columns):
                self.events.append((row[-1], " ".join(texts)))
                continue
            rows += [[math.nan] * len(wanted)] * self._empty_rows + [row]
            self._empty_rows = 0
        return np.array(rows, np.float64).reshape(-1, len(wanted))

    def _row(self, cells: list[str], number: int) -> list[float]:
        layout = self.layout
        if len(cells) <= max(self._wanted) or any(
            cells[max(layout.width + layout.n_spare, len(layout.names)) :]
        ):
            raise InputError(
                f"{self.path}, line {number}: it has {len(cells)} columns where the others have "
                f"{layout.width}. Correct or remove that line."
            )
        row = []
        for column in self._wanted:
            cell = cells[column]
            is_clock = layout.time_is_text and column == layout.time_column and not is_missing(cell)
            value = clock_seconds(cell) if is_clock else layout.dialect.number(cell)
            if value is None:
                raise InputError(
                    f"{self.path}, line {number}: {cell[:40]!r} in column {column + 1} is not a "
                    f"{'time' if is_clock else 'number'}. Correct it, or leave the cell empty; write numbers "
                    "with one kind of decimal mark and no thousands separator."
                )
            if math.isnan(value) and is_error(cell):
                self._error_lines.append(number)
            row.append(value)
        return row
