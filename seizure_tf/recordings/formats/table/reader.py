"""CSV, TSV and text: a row for each sample, a column for each channel."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.recordings.cells import clock_seconds, is_comment, is_missing
from seizure_tf.recordings.channels.names import is_not_eeg
from seizure_tf.recordings.formats.arrays import ArraySource
from seizure_tf.recordings.formats.table.devices import with_device
from seizure_tf.recordings.formats.table.layout import Layout, column_of, find_layout, is_counter
from seizure_tf.recordings.formats.table.time_stamps import find_timing
from seizure_tf.recordings.recording import Annotation, Channel, Recording, numbered_names
from seizure_tf.recordings.text import open_text, trim

MAX_TABLE_BYTES = 2 << 30

_LINES_TO_JUDGE = 400
_LONGEST_LINE = 1 << 16
_CELLS_AT_A_TIME = 1 << 17


def read_table(path: Path, sfreq: float | None, keep: Sequence[str] = ()) -> Recording:
    """Read the columns that could be EEG, and those named in `keep`, into memory."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is larger than the {MAX_TABLE_BYTES >> 30} GB that a table may be. "
            "Split it, or save it as EDF."
        )
    with open_text(path) as file:
        lines = _lines(path, file)
        head = list(islice(lines, _LINES_TO_JUDGE))
        layout, rows = find_layout(path, head)
        layout = with_device(path, layout, "\n".join(head[: layout.first_line]), rows)
        parser = _Parser(path, layout, _signal_columns(path, layout, rows, keep))
        samples, stamps = parser.read(chain(head[layout.first_line :], lines))

    time_label = "s" if layout.time_is_text else layout.names.get(layout.time_column or 0, "")
    timing = find_timing(str(path), stamps, time_label, sfreq or layout.sfreq, len(samples))
    first_stamp = 0.0 if stamps is None else float(stamps[0])
    events = (Annotation((at - first_stamp) / timing.second, 0.0, text) for at, text in parser.events)
    names = [layout.names.get(column, "") for column in parser.columns]
    if all(not name or name.isdecimal() for name in names):
        names = numbered_names(len(names))
    return Recording(
        name=str(path),
        format=layout.format,
        channels=tuple(
            Channel(name, timing.sfreq, layout.units.get(column))
            for name, column in zip(names, parser.columns, strict=True)
        ),
        spans=timing.spans,
        source=ArraySource(samples, time_first=True),
        path=path,
        start=timing.start,
        annotations=tuple(event for event in events if math.isfinite(event.onset_s)),
        notes=(*parser.notes, *timing.notes),
    )


def _lines(path: Path, file: TextIO) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"{path} is not a table of samples: a line has more than {_LONGEST_LINE} characters. "
                "Give EDF, BDF, .npy, or a table with a row for each sample and a column for each channel."
            )
        yield line.rstrip("\n")


def _signal_columns(
    path: Path, layout: Layout, rows: Sequence[Sequence[str]], keep: Sequence[str]
) -> list[int]:
    kept = {name.casefold() for name in keep}

    def is_signal(column: int) -> bool:
        name, values = layout.names.get(column, ""), column_of(layout, rows, column)
        if name.casefold() in kept:
            return True
        if column == layout.time_column or is_not_eeg(name) or is_counter(values):
            return False
        return bool(name) or (not layout.names and any(row[column] for row in rows))

    columns = list(filter(is_signal, layout.numeric))
    if not columns:
        raise InputError(
            f"{path} holds no signal: its columns ({', '.join(layout.names.values()) or 'unnamed'}) are "
            "times, counters or other things than EEG. If some are EEG, name them with --channels A,B."
        )
    return columns


@dataclass
class _Parser:
    path: Path
    layout: Layout
    columns: list[int]
    events: list[tuple[float, str]] = field(default_factory=list)
    """The time stamp and text of each row that holds an event in place of samples."""
    notes: list[str] = field(default_factory=list)
    _empty_rows: int = 0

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
        return np.concatenate(samples), np.concatenate(stamps) if timed else None

    @property
    def _wanted(self) -> list[int]:
        return self.columns if self.layout.time_column is None else [*self.columns, self.layout.time_column]

    def _clean_rows(self, lines: list[str]) -> NDArray[np.float64] | None:
        """NumPy's quick parser, for lines that are all whole rows of numbers."""
        dialect, width = self.layout.dialect, self.layout.width
        if self.layout.time_is_text or self._empty_rows:
            return None
        if not all(len(line.split(dialect.delimiter)) == width and line.strip() for line in lines):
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
            if not (trim(line) or line == '""' or "\t" in line) or is_comment(line):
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
        if len(cells) <= max(self._wanted) or any(cells[max(layout.width, len(layout.names)) :]):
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
            row.append(value)
        return row
