"""Tables of events: SzCORE's TSV, read and written, and the `events.tsv` of BIDS."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, write_text
from seizure_tf.recordings.cells import find_dialect, is_comment, is_missing, parse_datetime
from seizure_tf.recordings.text import is_blank, parse_number, read_lines

log = logging.getLogger(__name__)

COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
SEIZURE_TYPE = "sz"
BACKGROUND_TYPE = "bckg"
UNSURE_TYPE = "unsure"
UNREVIEWED_TYPE = "unreviewed"
VERDICT_COLUMN = "verdict"
REJECTED = "rejected"
VERDICTS = {SEIZURE_TYPE: "seizure", UNSURE_TYPE: "unsure"}

_TYPE_COLUMNS = ("eventtype", "trialtype", "description", "label", "type", "event", "annotation", "value")
_NOT_AVAILABLE = "n/a"


@dataclass(frozen=True)
class EventRow:
    onset_s: float
    duration_s: float
    event_type: str = SEIZURE_TYPE
    confidence: float | None = None
    channels: tuple[str, ...] = ()

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


Event = EventRow


@dataclass(frozen=True)
class EventTable:
    events: Sequence[EventRow]
    recording_duration_s: float | None = None
    start: datetime | None = None
    extra: Mapping[str, str] = field(default_factory=dict)
    """Further columns, each with one value down the table."""
    background: Sequence[tuple[float, float]] = ()
    """The onset and end of each `bckg` row that was read. Those rows are not among the events."""
    reviewed: bool = False
    """It has the column `verdict`: then only `bckg` rows are background."""
    rejected: Sequence[tuple[float, float]] = ()
    """Those of the `background` rows that are alarms which a reviewer found false."""


def format_events(table: EventTable) -> str:
    """SzCORE's TSV. A table without rows gets one `bckg` row for the whole recording."""
    rows = [*table.events, *(EventRow(on, end - on, BACKGROUND_TYPE) for on, end in table.background)]
    rows = sorted(rows, key=lambda row: row.onset_s) or [
        EventRow(0, table.recording_duration_s or 0, BACKGROUND_TYPE)
    ]
    shared = (
        table.start.isoformat(" ", "seconds") if table.start else "",
        _decimal(table.recording_duration_s),
        *table.extra.values(),
    )
    lines = [(*COLUMNS, *table.extra, *[VERDICT_COLUMN] * table.reviewed)]
    rejected = [EventRow(on, end - on, BACKGROUND_TYPE) for on, end in table.rejected]
    for row in rows:
        own = (_decimal(row.onset_s), _decimal(row.duration_s), row.event_type, _decimal(row.confidence))
        channels = ",".join(name.replace(",", " ") for name in row.channels)
        verdict = REJECTED if row in rejected else VERDICTS.get(row.event_type, "")
        lines.append((*own, channels, *shared, *[verdict] * table.reviewed))
    return "".join("\t".join(map(_cell, line)) + "\n" for line in lines)


def write_events(path: PathLike, table: EventTable) -> None:
    write_text(path, format_events(table))


def _decimal(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def _cell(text: str) -> str:
    """Users' text may not end the cell or the row, open a quotation, or start a spreadsheet's formula."""
    text = "".join(c if c.isprintable() else " " for c in text).replace('"', "'").strip()
    return f"'{text}" if re.match(r"[=@]|[+-](?![\d.]+$)", text) else text or _NOT_AVAILABLE


def read_events(path: PathLike) -> EventTable:
    """Read a table with the columns `onset` and `duration`, in seconds, and one for the kind of event."""
    header, rows = _rows(path)
    type_column = next((name for name in _TYPE_COLUMNS if name in header), None)
    if type_column is None and rows:
        log.warning(f"{path} has no eventType or trial_type column, so every row is taken for a seizure.")
    events = [_event(path, number, row, type_column) for number, row in rows]
    verdicts = [row.get(VERDICT_COLUMN, "").lower() for _, row in rows]
    rejected = sorted((e.onset_s, e.end_s) for e, v in zip(events, verdicts, strict=True) if v == REJECTED)
    events.sort(key=lambda event: event.onset_s)
    known = {*map(_key, COLUMNS), type_column, VERDICT_COLUMN, ""}
    first_number, first = rows[0] if rows else (0, {})
    durations = {_number(path, number, row, "recordingduration") for number, row in rows} - {None}
    if len(durations) > 1 or any(not duration or duration < 0 for duration in durations):
        raise InputError(
            f"{path}, from line {first_number}: recordingDuration is not one positive number of seconds. "
            "Keep one recording in each file."
        )
    start = parse_datetime(written := first.get("datetime", ""))
    if start is None and not is_missing(written):
        log.warning(f"{path}: the dateTime {written!r} is not used. Write it as 2024-12-31 23:59:00.")
    return EventTable(
        events=tuple(event for event in events if event.event_type != BACKGROUND_TYPE),
        recording_duration_s=durations.pop() if durations else None,
        start=start,
        extra={
            header[key]: value
            for key, value in first.items()
            if key not in known and all(row[key] == value for _, row in rows)
        },
        background=tuple((e.onset_s, e.end_s) for e in events if e.event_type == BACKGROUND_TYPE),
        reviewed=VERDICT_COLUMN in header,
        rejected=tuple(rejected),
    )


def _key(name: str) -> str:
    return re.sub(r"\(s\)$|[\s_-]", "", name.lower())


def _rows(path: PathLike) -> tuple[dict[str, str], list[tuple[int, dict[str, str]]]]:
    """The columns' names by key, and each row's line number and cells by key."""
    lines = [
        (n, line) for n, line in enumerate(read_lines(path), 1) if not is_blank(line) and not is_comment(line)
    ]
    for place, (_, line) in enumerate(lines[:50]):
        dialect = find_dialect([line])
        names = dialect.split(line)
        keys = [_key(name) for name in names]
        if not {"onset", "duration"} <= set(keys):
            continue
        if twice := [name for name, key in zip(names, keys, strict=True) if key and keys.count(key) > 1]:
            raise InputError(f"{path} has the column {twice[0]!r} twice. Remove one.")
        rows = []
        for number, text in lines[place + 1 :]:
            cells = dialect.split(text)
            if any(cells[len(keys) :]) or not any(keys[: len(cells)]) or any(keys[len(cells) : 3]):
                raise InputError(
                    f"{path}, line {number}: it has {len(cells)} columns where the header has {len(keys)}. "
                    "Correct that line."
                )
            if cells != names:
                rows.append((number, dict(zip(keys, cells + [""] * len(keys), strict=False))))
        return dict(zip(keys, names, strict=True)), rows
    raise InputError(
        f"{path} is not a table of events: no line names the columns onset and duration. "
        f"Give a TSV file with the columns {', '.join(COLUMNS[:3])}."
    )


def _number(path: PathLike, line_number: int, row: Mapping[str, str], key: str) -> float | None:
    cell = row.get(key, "")
    return None if is_missing(cell) else parse_number(cell, path, line_number)


def _event(path: PathLike, line_number: int, row: Mapping[str, str], type_column: str | None) -> EventRow:
    onset_s, duration_s = (_number(path, line_number, row, key) for key in ("onset", "duration"))
    if onset_s is None or (duration_s or 0) < 0:
        cause = "the onset is missing" if onset_s is None else "the duration is negative"
        raise InputError(f"{path}, line {line_number}: {cause}. Give both in seconds.")
    kind = row[type_column] if type_column else SEIZURE_TYPE
    if type_column == "eventtype" and is_missing(kind):
        raise InputError(f"{path}, line {line_number}: the eventType is missing. Write sz or bckg.")
    channels = "" if is_missing(row.get("channels", "")) else row["channels"]
    return EventRow(
        onset_s,
        duration_s or 0.0,
        kind.lower() if kind.lower() in (SEIZURE_TYPE, BACKGROUND_TYPE) else kind,
        _number(path, line_number, row, "confidence"),
        tuple(name.strip() for name in channels.split(",") if name.strip()),
    )
