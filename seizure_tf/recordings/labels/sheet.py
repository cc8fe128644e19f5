"""The rows of a table of events, and the times in them, as people and spreadsheets write them."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.recordings.cells import cells_of, content_lines, find_dialect, is_comment, is_missing
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import bad_line, head_of, parse_number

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

_CLOCK_TIME = re.compile(
    r"(?:(?P<date>.{6,30}?)[ T,]+)?(?P<first>\d{1,3})(?::|\.(?=\d\d\.\d\d))(?P<second>[0-5]\d)"
    r"(?:(?::|(?<=\.\d\d)\.)(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)? ?(?:(?P<half>[ap])\.?m\.?)?"
    r"(?:z|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_DATE_KEY = re.compile(r"date|datum|onset:.*date", re.IGNORECASE)
_PLAIN_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_READINGS = {
    "times of day": (*_PLAIN_DATES, "%d %m %Y", "%d %m %y"),
    "times of day, with the month before the day": (*_PLAIN_DATES, "%m %d %Y", "%m %d %y"),
    "times since the start": None,
}
_DAY_S = 86_400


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
        with_unit = re.fullmatch(r"(.*\d) ?([a-z]+)", cell)
        if with_unit and (own := _seconds_in(with_unit[2])) and not math.isnan(own):
            cell, factor = with_unit[1], own
        if grouped := _GROUPED.fullmatch(cell):
            mark, is_plain = grouped[1], bool(grouped[2] or grouped[3] or grouped[1] not in ",.")
            if is_plain or self.decimal_mark not in (None, mark):
                cell = cell.replace(mark, "")
            elif self.decimal_mark:
                cell = cell.replace(mark, ".")
        return parse_number(cell, self.path, row.number) * factor


def _name_and_unit(name: str) -> tuple[str, str]:
    found = _NAME_AND_UNIT.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return (found[1], found[2]) if found else (name.lower(), "")


def key_of(name: str) -> str:
    return re.sub(r"[\s_.-]", "", _name_and_unit(name)[0])


def _keys(names: Sequence[str], or_time: bool) -> list[str]:
    """Of several columns for one thing, such as start_sample and start_s, the plainest gets its key.

    `or_time` takes a column called time for the onset, in a file that is known to hold no samples.
    """
    keys, units = [key_of(name) for name in names], [_name_and_unit(name)[1] for name in names]
    for usual, others in (*_SYNONYMS.items(), (RECORDING, _FILE), ("patient", _PATIENT)):
        ranks = {
            at: (math.isnan(_seconds_in(units[at]) or 0), key != usual, "date" in key, not units[at])
            for at, key in enumerate(keys)
            if re.fullmatch(others, key)
        }
        for place, at in enumerate(sorted(ranks, key=ranks.__getitem__)):
            is_twice = names.count(names[at]) > 1
            keys[at] = usual if not place or is_twice else f"{usual}:{names[at]}"
    times = [at for at, key in enumerate(keys) if key in ("time", "timestamp", "latency")]
    if or_time and times and "onset" not in keys:
        keys[times[0]] = "onset"
    return keys


def _is_header(keys: Sequence[str]) -> bool:
    return "onset" in keys and bool({"duration", "end", *_TYPES} & set(keys))


def header_keys(path: PathLike, or_time: bool = False) -> list[str]:
    """Those of a line near the top that names the columns of events; none if there is no such line."""
    top = [] if Path(path).name.startswith("participants") else head_of(path).splitlines()
    lines = (x for x in top[:_LINES_ABOVE_A_HEADER] if re.search("(?i)[a-z]{3}", x) and not is_comment(x))
    return next(filter(_is_header, (_keys(cells_of(line), or_time) for line in lines)), [])


def is_event_table(path: PathLike) -> bool:
    return bool(header_keys(path))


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
        units = {key: _name_and_unit(name)[1] for key, name in zip(keys, names, strict=True)}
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


@dataclass(frozen=True)
class Timeline:
    """What is known of the recording that a table labels."""

    path: Path | None = None
    start: datetime | None = None
    duration_s: float | None = None
    time_of_day: time | None = None
    sfreq: float | None = None

    @staticmethod
    def of(recording: Recording) -> "Timeline":
        sfreq = max(channel.sfreq for channel in recording.channels)
        return Timeline(recording.path, recording.start, recording.duration_s, recording.time_of_day, sfreq)


class NeedsRecordingError(InputError):
    """The table's times mean nothing without the recording's start or rate."""


def in_seconds(sheet: Sheet, timeline: Timeline) -> Sheet:
    """The sheet, with its sample numbers, clock times and dates as seconds from the recording's start.

    `10:00:20` may be a time of day or the time since the start, and `03/04/2021` may be in March or April.
    Each reading is tried, and the one that puts the most rows inside the recording is used. A tie is refused.
    """
    in_samples = {key: 1 / (timeline.sfreq or 1) for key, s in sheet.seconds_in.items() if math.isnan(s)}
    if not timeline.sfreq and in_samples.keys() & _SYNONYMS:
        raise NeedsRecordingError(
            f"{sheet.path} counts samples. Put it beside its recording, or give seconds."
        )
    sheet = replace(sheet, seconds_in=sheet.seconds_in | in_samples)
    clocks = [(row, found) for row in sheet.rows if (found := _CLOCK_TIME.fullmatch(row.cells["onset"]))]
    if not clocks:
        return sheet
    row, first = clocks[0]
    where, name = f"{sheet.path}, line {row.number}: {first[0]!r}", sheet.names["onset"].lower()
    is_dated = any(found["date"] or _date_of(row) for row, found in clocks)
    is_clock = is_dated or "clock" in name or any(found["half"] for _, found in clocks)
    is_elapsed = bool(re.search("elapsed|relative", name)) and not first["date"]
    has_clock = timeline.start or (timeline.time_of_day and not is_dated)
    readings = {
        reading: [_times(row, timeline, dates) for row in sheet.rows]
        for reading, dates in _READINGS.items()
        if ((has_clock and not is_elapsed) if dates else (is_elapsed or not is_clock))
    }
    n_inside = {reading: sum(_is_inside(t, timeline) for t in times) for reading, times in readings.items()}
    best = sorted(readings, key=lambda reading: (-n_inside[reading], -sum(map(bool, readings[reading]))))
    if not (has_clock or is_elapsed or (best and timeline.duration_s and n_inside[best[0]])):
        raise NeedsRecordingError(
            f"{where} is a clock time, and the {'date' if is_dated else 'time'} of the recording's start "
            "is unknown. Put the table beside a recording that gives it, or give seconds from the start."
        )
    for other in best[1:]:
        if n_inside[other] == n_inside[best[0]] > 0 and readings[other] != readings[best[0]]:
            raise InputError(
                f"{where} fits the recording both among {best[0]} and among {other}. Call the column "
                "clock_start or elapsed_start, and write any date as 2024-12-31."
            )
    rows = [replace(row, times=times) for row, times in zip(sheet.rows, readings[best[0]], strict=True)]
    for row in rows if not is_dated and _READINGS[best[0]] else ():
        if row.times.get("onset", math.inf) + _DAY_S < (timeline.duration_s or 0):
            cause = f"{row.cells['onset']!r} occurs on more than one day of the recording"
            raise bad_line(sheet.path, row.number, cause, "Add a column date.")
    return replace(sheet, rows=rows)


def _is_inside(times: dict[str, float], timeline: Timeline) -> bool:
    return times.get("onset", math.inf) < (timeline.duration_s or math.inf) and max(times.values()) >= 0


def _date_of(row: Row) -> str:
    return next((cell for key, cell in row.cells.items() if _DATE_KEY.fullmatch(key)), "")


def _times(row: Row, timeline: Timeline, dates: tuple[str, ...] | None) -> dict[str, float]:
    """The onset and end by one reading: with these formats of a date, or else as times since the start."""
    times: dict[str, float] = {}
    for key in ("onset", "end"):
        if not (found := _CLOCK_TIME.fullmatch(row.cells.get(key, ""))):
            continue
        parts = [int(part) for part in found.group("first", "second", "third") if part]
        hour, minute, second = [*parts, 0][:3] if dates else [0, *parts][-3:]
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"].lower() == "p")
        at_s = 3600 * hour + 60 * minute + second + float((found["fraction"] or "0").replace(",", "."))
        if not dates:
            times[key] = at_s
        elif hour <= 48 and (found["third"] or not found["fraction"]):
            day = found["date"] or _date_of(row) * (key == "onset")
            with suppress(ValueError):  # the cell is then refused as no number
                times[key] = _from_start(at_s, day, dates, timeline, times.get("onset"))
    return times


def _from_start(
    at_s: float, day: str, dates: tuple[str, ...], timeline: Timeline, onset_s: float | None
) -> float:
    clock = timeline.start or timeline.time_of_day
    assert clock is not None
    at_s -= 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6
    if day and timeline.start:
        if re.fullmatch(r"\d{5}", day):  # a spreadsheet's number of the day
            return round(at_s + _DAY_S * (int(day) - (timeline.start - datetime(1899, 12, 30)).days), 6)
        for form in dates:
            with suppress(ValueError):
                date = datetime.strptime(" ".join(re.findall(r"[^\W_]+", day)[:3]), form).date()
                return round(at_s + _DAY_S * (date - timeline.start.date()).days, 6)
        raise ValueError(day)
    # Without a date: the day that puts an end nearest to its onset, and an onset nearest to the recording.
    middle_s = min(timeline.duration_s or _DAY_S, _DAY_S) / 2 if onset_s is None else onset_s
    return round(middle_s + (at_s - middle_s + _DAY_S / 2) % _DAY_S - _DAY_S / 2, 6)
