"""Clock times, dates and sample numbers in a table of events, as seconds from the recording's start.

`10:00:20` may be a time of day or the time since the start, and `03/04/2021` may be in March or April. Each
reading is tried, and the one that puts the most rows inside the recording is used. A tie is refused.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, time
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.labels.event_cells import Row, Sheet
from seizure_tf.recordings.recording import Recording

_MOMENT = re.compile(
    r"(?:(?P<date>.{6,30}?)[ T,]+)?(?P<first>\d{1,3})(?::|\.(?=\d\d\.\d\d))(?P<second>[0-5]\d)"
    r"(?:(?::|(?<=\.\d\d)\.)(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)? ?(?:(?P<half>[ap])\.?m\.?)?"
    r"(?:z|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_PLAIN_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_READINGS = {
    "times of day": (*_PLAIN_DATES, "%d %m %Y", "%d %m %y"),
    "times of day, with the month before the day": (*_PLAIN_DATES, "%m %d %Y", "%m %d %y"),
    "times since the start": None,
}
_DAY_S = 86_400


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
    """The sheet, with every onset and end that is not in seconds worked out."""
    if in_samples := [key for key, factor in sheet.seconds_in.items() if math.isnan(factor)]:
        if not timeline.sfreq and {"onset", "end", "duration"} & set(in_samples):
            raise NeedsRecordingError(
                f"{sheet.path} counts samples. Put it beside its recording, or give seconds."
            )
        sheet = replace(
            sheet, seconds_in=sheet.seconds_in | dict.fromkeys(in_samples, 1 / (timeline.sfreq or 1))
        )
    moments = [(row, found) for row in sheet.rows if (found := _MOMENT.fullmatch(row.cells["onset"]))]
    if not moments:
        return sheet
    row, first = moments[0]
    where, name = f"{sheet.path}, line {row.number}: {first[0]!r}", sheet.names["onset"].lower()
    is_dated = any(found["date"] or _date_of(row) for row, found in moments)
    is_clock = is_dated or "clock" in name or any(found["half"] for _, found in moments)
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
    if not is_dated and _READINGS[best[0]]:
        _refuse_two_days(sheet, rows, timeline)
    return replace(sheet, rows=rows)


def _is_inside(times: dict[str, float], timeline: Timeline) -> bool:
    return (
        "onset" in times and times["onset"] < (timeline.duration_s or math.inf) and max(times.values()) >= 0
    )


def _refuse_two_days(sheet: Sheet, rows: list[Row], timeline: Timeline) -> None:
    for row in rows:
        if row.times.get("onset", math.inf) + _DAY_S < (timeline.duration_s or 0):
            raise InputError(
                f"{sheet.path}, line {row.number}: {row.cells['onset']!r} occurs on more than one day of the "
                "recording. Add a column date."
            )


def _date_of(row: Row) -> str:
    return next(
        (cell for key, cell in row.cells.items() if re.fullmatch(r"date|datum|onset:.*date", key, re.I)), ""
    )


def _times(row: Row, timeline: Timeline, dates: tuple[str, ...] | None) -> dict[str, float]:
    """The onset and end by one reading: with these formats of a date, or else as times since the start."""
    times: dict[str, float] = {}
    for key in ("onset", "end"):
        if not (found := _MOMENT.fullmatch(row.cells.get(key, ""))):
            continue
        parts = [int(part) for part in found.group("first", "second", "third") if part]
        hour, minute, second = [*parts, 0][:3] if dates else [0, *parts][-3:]
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"].lower() == "p")
        at_s = 3600 * hour + 60 * minute + second + float((found["fraction"] or "0").replace(",", "."))
        if not dates:
            times[key] = at_s
        elif hour <= 48 and (found["third"] or not found["fraction"]):
            with suppress(ValueError):  # the cell is then refused as no number
                times[key] = _from_start(
                    at_s, found["date"] or _date_of(row) * (key == "onset"), dates, timeline, times
                )
    return times


def _from_start(
    at_s: float, day: str, dates: tuple[str, ...], timeline: Timeline, times: dict[str, float]
) -> float:
    clock = timeline.start.time() if timeline.start else timeline.time_of_day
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
    middle_s = times.get("onset", min(timeline.duration_s or _DAY_S, _DAY_S) / 2)
    return round(middle_s + (at_s - middle_s + _DAY_S / 2) % _DAY_S - _DAY_S / 2, 6)
