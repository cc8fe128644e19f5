"""Cutting the lines of a table into cells, and what a cell holds."""

import csv
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from seizure_tf.files import PathLike
from seizure_tf.recordings.text import is_blank, read_lines, trim

EPOCH = datetime(1970, 1, 1)

_MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"})
_SPACED_NUMBERS = re.compile(r"\s*-?\d+(,\d+)?( +-?\d+(,\d+)?)+\s*")
# As spreadsheets write them in any language, and as C programs on Windows write NaN.
_ERROR_CELL = re.compile(
    r"#[¡¿]?[^\W_a-z][^\sa-z,;#]*[!?]|#(N/?[ADBV]|\u041d/\u0414)|#{4,}|Err:\d{3}|-?1\.#[A-Z]+0*"
)
_ERROR_FIRST = re.compile(rf"(?!#+$|#+ )({_ERROR_CELL.pattern})\"?\s*($|[,;|\t]|[-\d#])")
_COULD_BE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_CLOCK = re.compile(r"(\d{1,3}):(\d\d):(\d\d(?:[.,]\d+)?)")


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None
    """None stands for any run of spaces."""
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        if '"' in line:
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=self.delimiter or " ", skipinitialspace=True))
                return [trim(cell) for cell in cells]
        return [trim(cell) for cell in line.split(self.delimiter)]

    def number(self, cell: str) -> float | None:
        """NaN for a missing value, None for text."""
        if self.decimal_comma:
            cell = cell.replace(",", ".")
        try:
            return None if "_" in cell else float(cell.replace("−", "-"))
        except ValueError:
            return math.nan if is_missing(cell) else None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or is_error(cell)


def is_error(cell: str) -> bool:
    """Whether a spreadsheet could not work the cell out, as in `#DIV/0!`."""
    return bool(_ERROR_CELL.fullmatch(cell))


def is_comment(line: str) -> bool:
    return trim(line).startswith(("#", "%", "//")) and not _ERROR_FIRST.match(trim(line))


def content_lines(path: PathLike) -> list[tuple[int, str]]:
    """With their numbers, and without blank lines and comments."""
    lines = enumerate(read_lines(path), 1)
    return [(number, line) for number, line in lines if not is_blank(line) and not is_comment(line)]


def find_dialect(lines: Sequence[str]) -> Dialect:
    """The dialect of most of these lines."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    delimiter = next((d for d in "\t;|," if 2 * sum(d in line for line in unquoted) > len(lines)), None)
    if delimiter == "," and 2 * sum(bool(_SPACED_NUMBERS.fullmatch(line)) for line in lines) > len(lines):
        delimiter = None
    rows = [Dialect(delimiter).split(line) for line in lines]
    cells = [cell for row in rows for cell in row]
    with_comma = sum(bool(re.fullmatch(r"[-+−]?\d*,\d+([eE][-+]?\d+)?", cell)) for cell in cells)
    with_point = sum(bool(re.fullmatch(r"[-+−]?\d*\.\d+([eE][-+]?\d+)?", cell)) for cell in cells)
    return Dialect(delimiter, decimal_comma=with_comma > with_point and not _could_be_thousands(rows))


def cells_of(line: str) -> list[str]:
    """Cut a line by its own dialect."""
    return find_dialect([line]).split(line)


def _could_be_thousands(rows: Sequence[Sequence[str]]) -> bool:
    """Whether every comma could mark thousands, and stands among whole numbers, as in 987 and 1,023."""
    if not all(_COULD_BE_THOUSANDS.fullmatch(cell) for row in rows for cell in row if "," in cell):
        return False
    columns = zip(*rows, strict=False)
    return any(len({"," in cell for cell in column if re.search("[1-9]", cell)}) == 2 for column in columns)


def parse_datetime(cell: str) -> datetime | None:
    """An ISO date and time; in UTC if it names a zone."""
    try:
        moment = datetime.fromisoformat(cell)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return None


def clock_seconds(cell: str) -> float | None:
    """A time of day as seconds since midnight, or a date and time as seconds since 1970."""
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    moment = parse_datetime(cell) if ":" in cell else None
    return (moment - EPOCH).total_seconds() if moment else None
