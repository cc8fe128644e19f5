"""CSV, TSV, text and Parquet: a row for each sample, a column for each channel."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from seizure_tf.errors import InputError, require, unreadable
from seizure_tf.files import check_unpacked
from seizure_tf.phrases import some_of
from seizure_tf.recordings.cells import Dialect, clock_seconds, is_comment, is_error, is_missing
from seizure_tf.recordings.channels.names import could_be_eeg, is_numbered, parse_label
from seizure_tf.recordings.formats.arrays import ArraySource
from seizure_tf.recordings.formats.table.contents import (
    Values,
    in_range,
    is_counter,
    is_unix_time,
    not_eeg,
    runs_along_rows,
)
from seizure_tf.recordings.formats.table.devices import with_device
from seizure_tf.recordings.formats.table.layout import Layout, find_layout, with_names, with_time
from seizure_tf.recordings.formats.table.time_stamps import find_timing
from seizure_tf.recordings.recording import (
    Annotation,
    Channel,
    Recording,
    Samples,
    check_limits,
    numbered_names,
)
from seizure_tf.recordings.text import bad_line, open_text, trim

MAX_TABLE_BYTES = 2 << 30

_LINES_TO_INSPECT = 400
_LONGEST_LINE = 1 << 16
_FEWEST_IN_A_WINDOW = 64
_PARQUET_NUMBERS = re.compile(r"u?int|halffloat|float|double|timestamp|duration")
_CELLS_AT_A_TIME = 1 << 17


@dataclass
class _Reader:
    """Reads the chosen columns of a table, and keeps what it meets beside their samples."""

    layout: Layout
    columns: list[int]
    events: list[tuple[float, str]] = field(default_factory=list)
    """The time stamp and text of each row that holds an event in place of samples."""
    notes: list[str] = field(default_factory=list)
    _empty_rows: int = 0
    _error_lines: list[int] = field(default_factory=list)

    def read(self, lines: Iterator[str]) -> tuple[Samples, Values | None]:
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
                stamps.append(in_range(values[:, -1]))
            chunk, done = following, done + len(chunk)
        if not sum(map(len, samples)):
            raise InputError(f"{self.layout.path} holds no signal: no row has samples. Export it again.")
        if self._error_lines:
            where = f"{len(self._error_lines)}, from line {self._error_lines[0]} on"
            self.notes.append(f"Cells with a spreadsheet's error are taken for missing samples: {where}.")
        return np.concatenate(samples), np.concatenate(stamps) if timed else None

    @property
    def _wanted(self) -> list[int]:
        return self.columns if self.layout.time_column is None else [*self.columns, self.layout.time_column]

    def _clean_rows(self, lines: list[str]) -> Values | None:
        """NumPy's quick parser, for lines that are all whole rows of numbers."""
        dialect, width, wanted = self.layout.dialect, self.layout.width, self._wanted
        if self.layout.time_is_text or self._empty_rows:
            return None
        widths = range(width, width + self.layout.n_spare + 1)
        if not all(len(line.split(dialect.delimiter)) in widths and line.strip() for line in lines):
            return None
        if dialect.decimal_comma:
            lines = [line.replace(",", ".") for line in lines]
        try:
            return np.loadtxt(lines, delimiter=dialect.delimiter, usecols=wanted, comments=None, ndmin=2)
        except ValueError:
            return None

    def _any_rows(self, lines: list[str], lines_before: int, is_last: bool) -> Values:
        layout, wanted = self.layout, self._wanted
        rows: list[list[float]] = []
        for number, line in enumerate(lines, lines_before + 1):
            is_overflow = layout.width == 1 and is_error(trim(line))  # ####, for a number that is too wide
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
        widest = max(layout.width + layout.n_spare, len(layout.names))
        if len(cells) <= max(self._wanted) or any(cells[widest:]):
            cause = f"it has {len(cells)} columns where the others have {layout.width}"
            raise bad_line(layout.path, number, cause, "Correct or remove that line.")
        row = []
        for column in self._wanted:
            cell = cells[column]
            is_clock = layout.time_is_text and column == layout.time_column and not is_missing(cell)
            value = clock_seconds(cell) if is_clock else layout.dialect.number(cell)
            if value is None:
                raise InputError(
                    f"{layout.path}, line {number}: {cell[:40]!r} in column {column + 1} is not a "
                    f"{'time' if is_clock else 'number'}. Correct it, or leave the cell empty; write numbers "
                    "with one kind of decimal mark and no thousands separator."
                )
            if math.isnan(value) and is_error(cell):
                self._error_lines.append(number)
            row.append(value)
        return row


def read_table(path: Path, sfreq: float | None, keep: Sequence[str] = ()) -> Recording:
    """Read the columns that could be EEG, and those named in `keep`, into memory."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is larger than the {MAX_TABLE_BYTES >> 30} GB that a table may be. "
            "Split it, or save it as EDF."
        )
    with open_text(path) as file:
        lines = _lines(path, file)
        head = list(islice(lines, _LINES_TO_INSPECT))
        layout = find_layout(path, head)
        layout = with_device(layout, "\n".join(head[: layout.first_line]))
        reader = _Reader(layout, _signal_columns(layout, keep))
        samples, stamps = reader.read(chain(head[layout.first_line :], lines))
    return _recording(reader, samples, stamps, sfreq, keep)


def read_parquet(path: Path, sfreq: float | None, keep: Sequence[str] = ()) -> Recording:
    """Its columns are chosen as those of a text table are."""
    parquet = require("pyarrow.parquet", extra="parquet", purpose=f"Reading the Parquet file {path}")
    try:
        with parquet.ParquetFile(path) as file:
            facts = file.metadata
            check_limits(str(path), facts.num_columns, 0, 0)
            stored = sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
            check_unpacked(path, max(stored, 4 * facts.num_rows * facts.num_columns))
            numeric = [field.name for field in file.schema_arrow if _PARQUET_NUMBERS.match(str(field.type))]
            texts = [name for name in file.schema_arrow.names if name not in numeric]
            table = file.read(numeric, use_threads=False)
        names, columns = table.column_names, [column.to_numpy() for column in table.columns]
    except InputError:
        raise
    except Exception as error:
        raise unreadable(path, "Parquet", error) from error
    if not columns or not len(columns[0]):
        raise InputError(
            f"{path} holds no signal: it has no column of numbers. Give a column for each channel."
        )
    for place, values in enumerate(columns):
        if values.dtype.kind in "mM":
            since = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
            names[place], columns[place] = "time (s)", since / np.timedelta64(1, "s")
    rows = list(zip(*(map(str, values[:_LINES_TO_INSPECT].tolist()) for values in columns), strict=True))
    layout = Layout(path, Dialect(","), rows, len(names), tuple(range(len(names))), format="Parquet")
    layout = with_time(with_names(layout, names))
    reader = _Reader(layout, _signal_columns(layout, keep))
    if lost := some_of([name for name in texts if parse_label(name) or is_numbered(name)]):
        reader.notes.append(f"Left out, as their cells are not all stored as floats or integers: {lost}.")
    with np.errstate(over="ignore", invalid="ignore"):
        samples = np.stack([columns[column].astype(np.float32) for column in reader.columns], axis=1)
    stamps = None if layout.time_column is None else in_range(columns[layout.time_column].astype(np.float64))
    return _recording(reader, samples, stamps, sfreq, keep)


def _refuse_windows(layout: Layout, keep: Sequence[str]) -> None:
    """In UCI's table and its like, time runs along the rows."""
    if len(layout.numeric) < _FEWEST_IN_A_WINDOW:
        return
    cause = f"{layout.path} is not a recording: each row is a window of samples."
    if {"x1", "x178", "y"} <= {name.lower() for name in layout.names.values()}:
        use = f"`seizure-tf train --data {layout.path}` and `evaluate`"
        raise InputError(f"{cause} It is UCI's table, for {use}.")
    if not keep and runs_along_rows(np.array([layout.values(column) for column in layout.numeric]).T):
        raise InputError(
            f"{cause} Give a row for each sample and a column for each channel, or to train on windows, save "
            "them with np.savez(FILE, x=x, y=y, sfreq=HZ, groups=groups)."
        )


def _recording(
    reader: _Reader, samples: Samples, stamps: Values | None, sfreq: float | None, keep: Sequence[str]
) -> Recording:
    path, layout, sfreq = reader.layout.path, reader.layout, sfreq or reader.layout.sfreq
    if layout.cut_stamp and layout.time_column in (None, layout.cut_column):
        cause = f"has time stamps that a spreadsheet has cut short, such as {layout.cut_stamp}"
        if not sfreq:
            raise InputError(
                f"{path} {cause}, so they no longer give the sampling rate. Use the file as the device saved "
                "it, or give the rate with --sfreq HZ."
            )
        reader.notes.append(f"It {cause}, so gaps cannot be found.")
    time_label = "s" if layout.time_is_text else layout.names.get(layout.time_column or 0, "")
    timing = find_timing(str(path), stamps, time_label, sfreq, len(samples))
    first_stamp = 0.0 if stamps is None else float(stamps[0])
    events = (Annotation((at - first_stamp) / timing.second, 0.0, text) for at, text in reader.events)
    columns, notes = reader.columns, [*reader.notes, *timing.notes]
    if others := _other_columns(layout, columns, samples, keep):
        titles = [layout.names.get(column) or f"column {column + 1}" for column in columns]
        listed = some_of([f"{titles[at]} ({what})" for at, what in others.items()], 12)
        fix = "To keep one, name it with --channels."
        notes.append(f"Left out as not EEG, by what they hold: {listed}. {fix}")
        places = [place for place in range(len(columns)) if place not in others]
        columns, samples = [columns[place] for place in places], samples[:, places]
    names = [layout.names.get(column, "") for column in columns]
    if all(not name or name.isdecimal() for name in names):
        names = numbered_names(len(names))
    units = map(layout.units.get, columns)
    channels = tuple(Channel(name, timing.sfreq, unit) for name, unit in zip(names, units, strict=True))
    marks = tuple(event for event in events if math.isfinite(event.onset_s))
    source = ArraySource(samples, time_first=True)
    recording = Recording(str(path), layout.format, channels, timing.spans, source, path, timing.start, marks)
    return recording.noted(*notes)


def _lines(path: Path, file: TextIO) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"{path} is not a table of samples: a line has more than {_LONGEST_LINE} characters. "
                "Give EDF, BDF, .npy, or a table with a row for each sample and a column for each channel."
            )
        yield line.rstrip("\n")


def _signal_columns(layout: Layout, keep: Sequence[str]) -> list[int]:
    """Those that could be EEG by their names and their first rows."""
    _refuse_windows(layout, keep)
    kept = {name.casefold() for name in keep}
    could_be = dict(zip(layout.names, could_be_eeg(list(layout.names.values())), strict=True))

    def is_signal(column: int) -> bool:
        name, values = layout.names.get(column, ""), layout.values(column)
        if name.casefold() in kept:
            return True
        if column in (layout.time_column, layout.cut_column) or not could_be.get(column, True):
            return False
        if is_counter(values) or is_unix_time(values):
            return False
        return bool(name) or (not layout.names and any(row[column] for row in layout.rows))

    columns = list(filter(is_signal, layout.numeric))
    if not columns:
        raise InputError(
            f"{layout.path} holds no signal: its columns ({', '.join(layout.names.values()) or 'unnamed'}) "
            "are times, counters or other things than EEG. If some are EEG, name them with --channels A,B."
        )
    return columns


def _other_columns(
    layout: Layout, columns: Sequence[int], samples: Samples, keep: Sequence[str]
) -> dict[int, str]:
    """What each of `columns` is that proves not to be EEG, by its place among them."""
    if layout.format not in ("table", "Parquet") or (not layout.names and len(keep) == len(columns)):
        return {}
    kept = {name.casefold() for name in keep}
    names = [layout.names.get(column, "") for column in columns]
    sure = [
        place
        for place, (name, column) in enumerate(zip(names, columns, strict=True))
        if name.casefold() in kept or parse_label(name) or "EEG" in name.upper() or column in layout.units
    ]
    return not_eeg(samples, sure) if len(sure) < len(columns) else {}
