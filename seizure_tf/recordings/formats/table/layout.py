"""What the first lines of a table say about the rest: where the samples begin, and what each column is."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.recordings.cells import Dialect, clock_seconds, find_dialect, is_comment, is_missing
from seizure_tf.recordings.channels.names import is_not_eeg
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.formats.table.contents import (
    Values,
    holds_still,
    in_range,
    is_counter,
    is_unix_time,
    rises_evenly,
    ticks,
)
from seizure_tf.recordings.recording import MAX_CHANNELS
from seizure_tf.recordings.text import is_blank

_TIME = re.compile(
    r"(unix|lsl|elapsed)?[ _]?(time|zeit|temps|tiempo|sec(ond)?s?\b|ms$|t\b|t_|date[ _]?time)", re.I
)
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|[_ ]([nuµμm]?V))")
_ONE_NUMBER = re.compile(r"\s*[-+−]?\d+,\d*([eE][-+]?\d+)?\s*")
# 10:07:03.412 is saved as 07:03.4 or 4/3/2021 10:07, and a Unix time as 1.61485E+09.
_CUT_STAMP = re.compile(r"\d\d:\d\d[.,]\d|([\d./-]{6,10} +)?\d\d?:\d\d( [AP]M)?|1[.,]\d{1,5}E\+(09|12|15|18)")
_DECLARED_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _]?(?:rate|freq\w*)?|\bsfreq|\bsrate|\bfs)\s*(?:\(hz\))?"
    r"[\s\"]*[:=,;\t][\s\"]*(?:eeg_)?"
    r"(\d+(?:\.\d+)?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    path: Path
    dialect: Dialect
    rows: Sequence[Sequence[str]]
    """Some of the first rows of samples, in cells."""
    width: int
    numeric: tuple[int, ...]
    """The columns that hold numbers."""
    first_line: int = 0
    """The number of lines before the samples."""
    names: dict[int, str] = field(default_factory=dict)
    """Empty where the table names no column."""
    units: dict[int, str] = field(default_factory=dict)
    time_column: int | None = None
    time_is_text: bool = False
    sfreq: float | None = None
    format: str = "table"
    n_spare: int = 0
    """How many cells a row may have beyond `width`: markers that the header does not name."""
    cut_column: int | None = None
    cut_stamp: str = ""
    """A time stamp that a spreadsheet has saved as it showed it, and its column."""

    def values(self, column: int) -> Values:
        """A column of `rows` as numbers, with NaN for anything else."""
        return in_range(np.array([self.dialect.number(row[column]) for row in self.rows], np.float64))


def find_layout(path: Path, lines: Sequence[str]) -> Layout:
    """The layout that these first lines show."""
    content = [line for line in lines if not is_blank(line) and not is_comment(line)]
    body = content[len(content) // 2 :]  # whatever titles there are lie above it
    dialect = find_dialect(body)
    if dialect.delimiter == "," and _is_one_column_with_commas(path, content):
        dialect = Dialect(";", decimal_comma=True)
    rows = [dialect.split(line) for line in body]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if width > MAX_CHANNELS:
        raise InputError(
            f"{path} has {width} columns, and the limit is {MAX_CHANNELS}. "
            "Save it with a row for each sample and a column for each channel."
        )
    rows = [row for row in rows if len(row) == width]
    numeric = tuple(at for at, cells in enumerate(zip(*rows, strict=True)) if _holds_numbers(dialect, cells))
    if not any(not is_missing(row[column]) for row in rows for column in numeric):
        raise InputError(
            f"{path} holds no signal: it is not EDF, BDF or .npy, and has no column of numbers. "
            "Give a table with a row for each sample and a column for each channel."
        )
    layout = _with_header(Layout(path, dialect, rows, width, numeric), lines)
    declared = _DECLARED_RATE.search("\n".join(lines[: layout.first_line]))
    rows = [dialect.split(line) for line in lines[layout.first_line :] if not is_comment(line)]
    rows = [r[: layout.width] for r in rows if 0 <= len(r) - layout.width <= layout.n_spare and any(r)]
    return with_time(replace(layout, rows=rows, sfreq=float(declared[1]) or None if declared else None))


def _is_one_column_with_commas(path: Path, content: Sequence[str]) -> bool:
    """`1,5` is one number or two columns. The line above the samples tells which."""
    first = next((n for n, line in enumerate(content) if "," in line and _ONE_NUMBER.fullmatch(line)), None)
    if first is None or not all(_ONE_NUMBER.fullmatch(line) for line in content[first:] if "," in line):
        return False
    above = [line for line in content[:first] if re.search(r"\w", line)]
    if above and len(Dialect(",").split(above[-1])) > 1:
        return False
    # As two columns, the first would have signs and the second none.
    is_signed = any(re.match(r"\s*[-−]\d", line) for line in content[first:])
    n_texts = sum(_is_text(Dialect(","), line.strip()) for line in above)
    if above and (is_signed or n_texts <= 1):
        return True
    if above or is_signed:
        raise InputError(
            f"{path}: {content[first].strip()!r} could be one number with a decimal comma, or two columns. "
            "Give it a single line above the samples, which names each column."
        )
    return False


def _is_text(dialect: Dialect, cell: str) -> bool:
    """A number in a spelling that we cannot read is no text, so that it is refused and not skipped."""
    return dialect.number(cell) is None and not re.fullmatch(r"[-+−(\uff0d]?\d[\d.,'\s\uff0e]*[-)]?", cell)


def _holds_numbers(dialect: Dialect, cells: Sequence[str]) -> bool:
    n_texts = sum(_is_text(dialect, cell) for cell in cells)
    return not n_texts or 2 * n_texts < sum(not is_missing(cell) for cell in cells)


def _find_header(layout: Layout, lines: Sequence[str]) -> tuple[list[str] | None, dict[int, str], int]:
    """The columns' names, the units from a row of their own, and how many lines precede the samples."""
    dialect, header, units, first_line = layout.dialect, None, {}, 0
    for number, line in enumerate(lines):
        cells = dialect.split(line.lstrip("#%/ ") if is_comment(line) else line)
        filled = [cells[c] for c in layout.numeric if c < len(cells) and not is_missing(cells[c])]
        n_texts = sum(_is_text(dialect, cell) for cell in filled)
        n_numbers = len(filled) - n_texts
        if is_comment(line):  # numpy.savetxt writes the names as a comment
            if len(cells) == layout.width > 1 and not n_numbers and not re.search("[=:]", line):
                header = cells
        elif header is None and _numbers_its_columns(cells):
            header = cells
        elif n_numbers > n_texts and 2 * len(cells) > layout.width:
            break
        elif not n_texts and (header or any(cells)):
            continue  # perhaps samples that are missing
        elif header and any(microvolts_per(cell.strip("()[]")) for cell in cells):
            units = {column: cell.strip("()[]") for column, cell in enumerate(cells) if cell}
        elif line.startswith(("title:", "sep=")) or not re.search(r"\w", line):  # settings, or a rule
            pass
        elif 2 * n_texts > len(layout.numeric) or (n_texts > 1 and not n_numbers) or _TIME.match(line):
            header = cells
        elif header and n_numbers:
            break
        first_line = number + 1
    return header, units, first_line


def _with_header(layout: Layout, lines: Sequence[str]) -> Layout:
    header, units, first_line = _find_header(layout, lines)
    if header is None:
        return replace(layout, first_line=first_line)
    rows = [layout.dialect.split(line) for line in lines[first_line:]]
    last = max((c for row in rows for c in layout.numeric if c < len(row) and row[c]), default=0)
    layout = replace(layout, rows=[row for row in rows if len(row) == layout.width])
    first = layout.values(0)
    has_row_names = 0 not in layout.numeric or is_counter(first) or (np.diff(first) >= 1).all()
    names_its_first = bool(_TIME.match(header[0])) or is_not_eeg(header[0])
    if len(header) == layout.width - 1 and last == len(header) and has_row_names and not names_its_first:
        header = ["", *header]  # R gives its row numbers no name
    if len(header) <= last and _ends_in_markers(layout, len(header)):
        numeric = tuple(column for column in layout.numeric if column < len(header))
        layout = replace(layout, width=len(header), numeric=numeric, n_spare=layout.width - len(header))
    elif len(header) <= last:
        raise InputError(
            f"{layout.path}, line {first_line}: the header names {len(header)} columns, and the rows have "
            f"{layout.width}. Name every column, and write numbers with a decimal point."
        )
    return with_names(replace(layout, first_line=first_line, units=units), header)


def with_names(layout: Layout, header: Sequence[str]) -> Layout:
    """A unit may follow a name."""
    names, units = dict(enumerate(header)), dict(layout.units)
    for column, name in names.items():
        if (match := _NAME_AND_UNIT.fullmatch(name)) and microvolts_per(match[2] or match[3]):
            names[column], units[column] = match[1] or name, match[2] or match[3]
    return replace(layout, names=names, units=units)


def _ends_in_markers(layout: Layout, n_named: int) -> bool:
    is_still = [holds_still(layout.values(column)) for column in range(layout.width)]
    return len(layout.rows) > 16 and all(is_still[n_named:]) and not all(is_still[:n_named])


def _numbers_its_columns(cells: Sequence[str]) -> bool:
    """pandas calls unnamed columns 0, 1, 2; EDFbrowser writes Time, 1, 2."""
    if cells and _TIME.match(cells[0]):
        return True
    counted = list(cells[1:] if cells and not cells[0] else cells)
    return len(counted) > 1 and counted == [str(number) for number in range(len(counted))]


def with_time(layout: Layout) -> Layout:
    """Prefer a column of numbers to one of clock times."""
    named = [column for column, name in layout.names.items() if _TIME.match(name) and column < layout.width]
    cells = {c: [row[c] for row in layout.rows] for c in (named if layout.names else range(layout.width))}
    for column, stamps in cells.items():
        if not layout.cut_stamp and len(stamps) > 2 * len(set(stamps)) and _CUT_STAMP.fullmatch(stamps[0]):
            layout = replace(layout, cut_column=column, cut_stamp=stamps[0])
    for column in named:
        if column in layout.numeric and column != layout.cut_column:
            return replace(layout, time_column=column)
    for column, stamps in cells.items():
        if stamps and column != layout.cut_column and clock_seconds(stamps[0]) is not None:
            return replace(layout, time_column=column, time_is_text=True)
    columns = {c: layout.values(c) for c in layout.numeric if len(layout.numeric) > 1}
    unnamed = [c for c, values in columns.items() if not layout.names.get(c) and rises_evenly(values)]
    clocks = [c for c, x in columns.items() if is_unix_time(x) and np.nanmax(x) > np.nanmin(x)]
    clocks += [c for c in unnamed if ticks(columns[c])] + [c for c in unnamed if c == 0]
    return replace(layout, time_column=clocks[0]) if clocks else layout
