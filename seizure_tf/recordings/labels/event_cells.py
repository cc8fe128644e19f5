"""The rows of a table of events, and the times in them, as people and spreadsheets write them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.recordings.cells import find_dialect, is_comment, is_missing
from seizure_tf.recordings.text import head_of, is_blank, parse_number, read_lines

RECORDING = "recording"
"""The key of the column that says whose row it is, in a table for many recordings."""

_OF = r"(?:seizure|seiz|sz|ictal|event|annotation|eeg|clock|elapsed|relative|time|t)*"
_AS = r"(?:date|time|stamp|at|clock|elapsed)*"
_SYNONYMS = {
    "onset": rf"{_OF}(onset|start|beginn?|from|anfang|d[eé]but|inicio){_AS}",
    "duration": rf"{_OF}(duration|dur|length|dauer|dur[eé]e|duraci[oó]n)",
    "end": rf"{_OF}(ende?|stop|offset|to|until|finish|fin){_AS}",
}
_FILE = r"(eeg|edf|source)?(file|recording|record|edf)(name|id|path|file)?|fname|path|eeg(id|name)"
_PATIENT = r"(patient|subject|participant|case)(id|name)?"
_TYPES = {"eventtype", "trialtype", "description", "label", "type", "event", "annotation"}
_SECONDS_IN = {
    r"s|secs?|seconds?": 1.0, r"ms|msecs?|milliseconds?": 1e-3,
    r"mins?|minutes?": 60.0, r"h|hours?": 3600.0,
    r"samples?|idx|index": math.nan,  # by the recording's rate
}  # fmt: skip
_UNIT = "|".join(_SECONDS_IN)
_NAME_AND_UNIT = re.compile(rf"(.+?)(?:\s*[(\[]|[ _.-](?:in[ _])?)({_UNIT}|[hms:]{{5,8}})[)\]]?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'\u2019 \u00a0\u202f])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?")
_LINES_ABOVE_A_HEADER = 50


@dataclass(frozen=True)
class Row:
    number: int
    cells: dict[str, str]
    """By the column's key."""
    fault: str
    """What is wrong with its shape, if anything."""
    line: Sequence[str]
    times: Mapping[str, float] = field(default_factory=dict)
    """The seconds of those cells that hold clock times."""


@dataclass(frozen=True)
class Sheet:
    path: PathLike
    names: dict[str, str]
    """The columns' names as written, by key."""
    rows: list[Row]
    seconds_in: dict[str, float]
    """For the columns whose unit is given."""
    decimal_mark: str | None
    """None where no cell of the table shows it."""

    def seconds(self, row: Row, key: str) -> float | None:
        """None for an empty cell."""
        cell = row.cells.get(key, "")
        if is_missing(cell) and not cell.startswith("#"):
            return None
        if key in row.times:
            return row.times[key]
        if key == "duration" and (length := re.fullmatch(r"(?:(\d{1,3}):)?(\d\d?):(\d\d(?:[.,]\d+)?)", cell)):
            return 3600 * int(length[1] or 0) + 60 * int(length[2]) + float(length[3].replace(",", "."))
        factor = self.seconds_in.get(key, 1.0)
        if (with_unit := re.fullmatch(r"(.*\d) ?([a-z]+)", cell)) and (
            own := _seconds_in(with_unit[2]) or 0
        ) > 0:
            cell, factor = with_unit[1], own
        if grouped := _GROUPED.fullmatch(cell):
            mark, is_plain = grouped[1], bool(grouped[2] or grouped[3] or grouped[1] not in ",.")
            if is_plain or self.decimal_mark not in (None, mark):
                cell = cell.replace(mark, "")
            elif self.decimal_mark:
                cell = cell.replace(mark, ".")
        return parse_number(cell, self.path, row.number) * factor


def _with_unit(name: str) -> re.Match[str] | None:
    return _NAME_AND_UNIT.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def key_of(name: str) -> str:
    with_unit = _with_unit(name)
    return re.sub(r"[\s_.-]", "", with_unit[1] if with_unit else name.lower())


def _keys(names: Sequence[str], or_time: bool) -> list[str]:
    """Of several columns for one thing, such as start_sample and start_s, the plainest gets its key.

    `or_time` takes a column called time for the onset, in a file that is known to hold no samples.
    """
    keys = [key_of(name) for name in names]
    for usual, others in (*_SYNONYMS.items(), (RECORDING, _FILE), ("patient", _PATIENT)):
        units = {at: _with_unit(names[at]) for at, key in enumerate(keys) if re.fullmatch(others, key)}
        ranks = {
            at: (
                math.isnan((unit and _seconds_in(unit[2])) or 0),
                keys[at] != usual,
                "date" in keys[at],
                not unit,
            )
            for at, unit in units.items()
        }
        for place, at in enumerate(sorted(ranks, key=ranks.__getitem__)):
            is_twice = names.count(names[at]) > 1
            keys[at] = usual if not place or is_twice else f"{usual}:{names[at]}"
    if (
        or_time
        and "onset" not in keys
        and (times := [k for k in keys if k in ("time", "timestamp", "latency")])
    ):
        keys[keys.index(times[0])] = "onset"
    return keys


def _is_header(keys: Sequence[str]) -> bool:
    return "onset" in keys and bool({"duration", "end", *_TYPES} & set(keys))


def header_keys(path: PathLike, or_time: bool = False) -> list[str]:
    """Those of a line near the top that names the columns of events; none if there is no such line."""
    lines = [] if Path(path).name.startswith("participants") else head_of(path).splitlines()
    found = (
        _keys(find_dialect([x]).split(x), or_time)
        for x in lines[:_LINES_ABOVE_A_HEADER]
        if _could_be_header(x)
    )
    return next(filter(_is_header, found), [])


def _could_be_header(line: str) -> bool:
    return bool(re.search("[a-z]{3}", line, re.IGNORECASE)) and not is_comment(line)


def is_event_table(path: PathLike) -> bool:
    return bool(header_keys(path))


def content_lines(path: PathLike) -> list[tuple[int, str]]:
    """With their numbers, and without blank lines and comments."""
    lines = enumerate(read_lines(path), 1)
    return [(number, line) for number, line in lines if not is_blank(line) and not is_comment(line)]


def read_sheet(path: PathLike) -> Sheet:
    lines = content_lines(path)
    for place, (_, line) in enumerate(lines[:_LINES_ABOVE_A_HEADER]):
        dialect = find_dialect([line])
        names = dialect.split(line)
        keys = _keys(names, or_time=True)
        if not _is_header(keys):
            continue
        if twice := [name for name, key in zip(names, keys, strict=True) if key and keys.count(key) > 1]:
            raise InputError(f"{path} has the column {twice[0]!r} twice. Remove one.")
        split = ((number, dialect.split(text)) for number, text in lines[place + 1 :])
        rows = [_row(number, cells, keys) for number, cells in split if cells != names]
        units = {key: found[2] for key, name in zip(keys, names, strict=True) if (found := _with_unit(name))}
        if rows and _seconds_in(rows[0].cells["onset"]):
            units |= rows.pop(0).cells
        seconds_in = {key: factor for key, unit in units.items() if (factor := _seconds_in(unit))}
        return Sheet(path, dict(zip(keys, names, strict=True)), rows, seconds_in, decimal_mark(rows))
    raise InputError(
        f"{path} is not a table of events: no line names the columns onset and duration. "
        "Give a TSV file with the columns onset, duration, eventType."
    )


def _row(number: int, cells: list[str], keys: list[str]) -> Row:
    is_misshapen = any(cells[len(keys) :]) or any(keys[len(cells) : 3])
    fault = f"it has {len(cells)} columns where the header has {len(keys)}" if is_misshapen else ""
    return Row(number, dict(zip(keys, cells + [""] * len(keys), strict=False)), fault, cells)


def _seconds_in(unit: str) -> float | None:
    unit = re.sub(r"^in ", "", unit.lower().strip("()[] ."))
    return next((factor for pattern, factor in _SECONDS_IN.items() if re.fullmatch(pattern, unit)), None)


def decimal_mark(rows: Sequence[Row]) -> str | None:
    """The one mark that the times use for decimals where it could not mark thousands."""
    marks = set()
    for cell in (row.cells.get(key, "") for row in rows for key in (*_SYNONYMS, "recordingduration")):
        if grouped := _GROUPED.fullmatch(cell):
            marks |= set((grouped[3] or "")[:1])
        elif plain := re.fullmatch(r"[-+]?\d*([.,])\d+", cell):
            marks.add(plain[1])
    # Onsets such as 987 and 1,023 are in order only if the comma marks thousands.
    onsets = [cell for row in rows if re.fullmatch(r"\d+(,\d{3})?", cell := row.cells["onset"])]
    as_thousands, as_decimals = ([float(cell.replace(",", mark)) for cell in onsets] for mark in ("", "."))
    if not marks and as_thousands == sorted(as_thousands) and as_decimals != sorted(as_decimals):
        return "."
    return marks.pop() if len(marks) == 1 else None
