"""Text files as people, Windows and spreadsheets save them, and the folders that hold them."""

import codecs
import io
import math
import os
import re
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TextIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike

Result = TypeVar("Result")

_SNIFF_BYTES = 1 << 16
_MOST_CACHED = 64
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PADDING = " \t\r\n\"'\u00a0\u200b\ufeff\x1a"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COULD_BE_THOUSANDS_POINT = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_LARGEST = float(np.finfo(np.float32).max)


def _encoding(head: bytes, name: object) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
            if zeros.count(0) > 0.9 * len(zeros):
                return encoding
        raise InputError(f"{name} is not a text file. Save it as plain text or CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def open_text(path: PathLike) -> TextIO:
    """Open a file in UTF-8, UTF-16, UTF-32 or Windows Latin-1, with any line ending."""
    try:
        with Path(path).open("rb") as file:
            encoding = _encoding(file.read(_SNIFF_BYTES), path)
        return Path(path).open(encoding=encoding, errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_lines(path: PathLike) -> list[str]:
    """The lines of a text file, without their endings."""
    with open_text(path) as file:
        return [line.rstrip("\n") for line in file]


def head_of(path: PathLike) -> str:
    """The first few thousand characters; none if the file is not text."""
    try:
        with open_text(path) as file:
            return file.read(4096)
    except InputError:
        return ""


def while_unchanged(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache `function(path, *arguments)` until the file or folder is written to.

    Without this, each recording of a folder would list all the others. A folder does not show that a file in
    it was edited, so an entry also expires, after a second or 20 times what it took to compute.
    """
    cache: dict[Any, tuple[float, Result]] = {}

    @wraps(function)
    def cached(path: Path, *arguments: Any) -> Result:
        try:
            status = path.stat()
        except OSError:
            return function(path, *arguments)
        key = (path, arguments, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        began = time.monotonic()
        if (kept := cache.get(key)) and began < kept[0]:
            return kept[1]
        # A second change within the same tick of the file system's clock would go unseen.
        is_settled = abs(time.time() - status.st_mtime) > (0.05 if status.st_mtime % 1 else 2)
        result = function(path, *arguments)
        if len(cache) >= _MOST_CACHED:
            cache.clear()
        if is_settled:
            cache[key] = began + 1 + 20 * (time.monotonic() - began), result
        return result

    return cached


@while_unchanged
def names_in(folder: Path, pattern: re.Pattern[str] | None = None) -> tuple[str, ...]:
    """The sorted names in a folder that are not hidden and, if it is given, match `pattern` whole."""
    if pattern:
        return tuple(filter(pattern.fullmatch, names_in(folder)))
    try:
        return tuple(sorted(name for name in os.listdir(folder) if name[0] != "."))  # noqa: PTH208
    except OSError:
        return ()


@while_unchanged
def by_lower_case(folder: Path) -> dict[str, str]:
    return {name.lower(): name for name in names_in(folder)}


def files_beside(path: Path, stem: str, endings: Iterable[str]) -> list[Path]:
    """The files in the folder of `path` that are named `stem` and one of the endings, in any letter case."""
    names = by_lower_case(path.parent)
    found = (names.get(stem.lower() + ending) for ending in endings)
    return [file for name in found if name and (file := path.with_name(stem + name[len(stem) :])).is_file()]


def decode_lines(content: bytes, name: object) -> list[str]:
    """As `read_lines`, for a file that is already in memory."""
    text = content.decode(_encoding(content[:_SNIFF_BYTES], name), "replace")
    return [line.rstrip("\n") for line in io.StringIO(text, newline=None)]


def trim(cell: str) -> str:
    """A cell without the spaces and quotes around it."""
    return cell.strip(_PADDING)


def is_blank(line: str) -> bool:
    """Whether a line is empty, or a spreadsheet's row of empty cells."""
    return not line.strip(_PADDING + ",;")


def bad_line(name: object, line_number: int, cause: str, fix: str = "Correct that line.") -> InputError:
    return InputError(f"{name}, line {line_number}: {cause}. {fix}")


def parse_number(cell: str, name: object, line_number: int) -> float:
    """A finite number, with a decimal point or a decimal comma."""
    text = trim(cell).replace("−", "-")
    if _COULD_BE_THOUSANDS.fullmatch(text):
        fix = "Save the file with decimal points and no thousands separator."
        raise bad_line(name, line_number, f"the comma in {text!r} could mark thousands or decimals", fix)
    text = text.replace(",", ".")
    value = float(text) if _NUMBER.fullmatch(text) else math.nan
    if not abs(value) < _LARGEST:
        fix = "Correct that line, or get a fresh copy of the file."
        raise bad_line(name, line_number, f"{cell.strip()[:40]!r} is not a number", fix)
    return value


def refuse_thousands_points(cells: Iterable[tuple[int, str]], name: object) -> None:
    """Refuse whole numbers with only the likes of 1.234 among them. `cells` come with their line numbers."""
    first, has_whole_number = None, False
    for line_number, cell in cells:
        if _COULD_BE_THOUSANDS_POINT.fullmatch(trim(cell)):
            first = first or (line_number, f"the point in {trim(cell)!r} could mark thousands or decimals")
        elif "." in cell:
            return
        else:
            has_whole_number = True
    if first and has_whole_number:
        raise bad_line(name, *first, "Save the file with no thousands separator.")


def _cells(line: str, n_columns: int) -> list[str]:
    line = line.strip(_PADDING + ",;")
    if n_columns == 1:
        return [line]
    return line.split(next((separator for separator in (";", "\t", '","', ",") if separator in line), None))


def parse_numbers(lines: list[str], name: object, n_columns: int) -> NDArray[np.float32]:
    """Rows of numbers with no header, as `[n_rows, n_columns]`. Blank lines are skipped."""
    if any("." in line for line in lines):
        numbered = ((number, c) for number, line in enumerate(lines, 1) for c in _cells(line, n_columns))
        refuse_thousands_points(numbered, name)
    with suppress(ValueError):  # clean files, which are nearly all, take NumPy's quick parser
        clean = np.array([line.split(",") for line in lines], np.float64)
        if clean.shape[1:] == (n_columns,) and (abs(clean) < _LARGEST).all() and "_" not in "".join(lines):
            return clean.astype(np.float32)
    rows = []
    for line_number, line in enumerate(lines, 1):
        if is_blank(line) or trim(line).lower().startswith("sep="):
            continue
        cells = _cells(line, n_columns)
        if len(cells) != n_columns:
            fix = "The file is cut off or of another kind: get a fresh copy."
            raise bad_line(name, line_number, f"expected {n_columns} values, found {len(cells)}", fix)
        rows.append([parse_number(cell, name, line_number) for cell in cells])
    if not rows:
        raise InputError(f"{name}, line 1: the file is empty. Get a fresh copy.")
    return np.array(rows, np.float32)
