"""Tables of events: SzCORE's TSV, read and written, and the `events.tsv` of BIDS."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, write_text
from seizure_tf.phrases import some_of
from seizure_tf.recordings.cells import Dialect, is_missing, parse_datetime
from seizure_tf.recordings.labels.event_cells import Row, Sheet, key_of, read_sheet
from seizure_tf.recordings.labels.event_kinds import EventKinds
from seizure_tf.recordings.labels.event_times import Timeline, in_seconds
from seizure_tf.recordings.labels.labels import shared_stem
from seizure_tf.recordings.labels.shared_table import listed_name, listed_recordings
from seizure_tf.recordings.labels.wording import SeizureLabels, meaning, own_labels
from seizure_tf.recordings.recording import Recording, unless_hidden

log = logging.getLogger(__name__)

COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
SEIZURE_TYPE = "sz"
BACKGROUND_TYPE = "bckg"
WARNING_TYPE = "warning"
UNSURE_TYPE = "unsure"
UNREVIEWED_TYPE = "unreviewed"
VERDICT_COLUMN = "verdict"
REJECTED = "rejected"
VERDICTS = {SEIZURE_TYPE: "seizure", UNSURE_TYPE: "unsure"}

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
    notes: Sequence[str] = ()
    """On rows that were left out, or are in doubt."""
    counts_samples: bool = False
    """It has BIDS's column `sample`."""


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


def read_events(
    path: PathLike,
    seizure_labels: SeizureLabels = (),
    *,
    quiet: bool = False,
    recording: Recording | Timeline | PathLike | None = None,
) -> EventTable:
    """Read a table of events: SzCORE's, BIDS's or a spreadsheet's.

    A faulty row is left out with a note, unless it could be a seizure.

    Parameters
    ----------
    path : path
        A table with an onset, a duration or an end, and a type for each event.
    seizure_labels : str or list of str, optional
        Further texts that mark a seizure.
    quiet : bool, default False
        Keep the notes out of the log.
    recording : Recording or path, optional
        Whose rows to take from a table for many recordings. Clock times need a `Recording`.

    Returns
    -------
    EventTable
        Its `events` have `onset_s` and `duration_s`, in seconds from the first sample, and `event_type`.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> path = Path(mkdtemp(), "all.csv")
    >>> _ = path.write_text("file,seizure_start,seizure_end\\na.edf,20,40\\nb.edf,5,35\\n")
    >>> [(event.onset_s, event.end_s) for event in read_events(path, recording="b.edf").events]
    [(5.0, 35.0)]
    """
    if isinstance(recording, Recording):
        recording = Timeline.of(recording)
    timeline = (
        recording if isinstance(recording, Timeline) else Timeline(Path(recording) if recording else None)
    )
    sheet, labels = _rows_of(Path(path), timeline.path), own_labels(seizure_labels)
    first_start = parse_datetime(sheet.rows[0].cells.get("datetime", "")) if sheet.rows else None
    sheet = in_seconds(sheet, replace(timeline, start=timeline.start or unless_hidden(first_start)))
    kinds = EventKinds(sheet, labels)
    events, rejected, faults, sound = [], [], [], []
    for row in sheet.rows:
        kind = kinds.of(row)
        try:
            event = _event(sheet, row, kind)
        except InputError as error:
            is_needed = kind in (UNSURE_TYPE, UNREVIEWED_TYPE, WARNING_TYPE) or not kind
            if is_needed or any(meaning(cell, labels) for cell in (kind, *row.line)):
                raise
            faults.append(str(error).partition(". ")[0])
            continue
        events.append(event)
        sound.append(row)
        if row.cells.get(VERDICT_COLUMN, "").lower() == REJECTED:
            rejected.append((event.onset_s, event.end_s))
    notes = (
        [f"{faults[0]}. Rows like it are left out, as they are no seizures: {len(faults)}."] if faults else []
    )
    notes += kinds.notes()
    for note in () if quiet else notes:
        log.warning(note)
    first = sound[0].cells if sound else {}
    start = parse_datetime(written := first.get("datetime", ""))
    if start is None and not is_missing(written):
        log.warning(f"{path}: the dateTime {written!r} is not used. Write it as 2024-12-31 23:59:00.")
    known = {*map(key_of, COLUMNS), *kinds.columns[:1], VERDICT_COLUMN, ""}
    ours = [
        row
        for row, e in zip(sound, events, strict=True)
        if e.event_type == BACKGROUND_TYPE or meaning(e.event_type, labels)
    ]
    events.sort(key=lambda event: event.onset_s)
    return EventTable(
        events=tuple(event for event in events if event.event_type != BACKGROUND_TYPE),
        recording_duration_s=_recording_duration(sheet, ours or sound[:1]),
        start=unless_hidden(start),
        extra={
            sheet.names[key]: value
            for key, value in first.items()
            if key not in known and all(row.cells[key] == value for row in sound)
        },
        background=tuple((e.onset_s, e.end_s) for e in events if e.event_type == BACKGROUND_TYPE),
        reviewed=VERDICT_COLUMN in sheet.names,
        rejected=tuple(sorted(rejected)),
        notes=tuple(notes),
        counts_samples="sample" in sheet.names,
    )


def _rows_of(table: Path, recording: Path | None) -> Sheet:
    listed = listed_recordings(table)
    if (
        recording
        and listed
        and (
            name := recording.as_posix() if recording.as_posix() in listed else listed_name(table, recording)
        )
    ):
        return listed[name]
    if len(listed) < 2:
        return read_sheet(table)
    raise InputError(
        f"{table} lists several recordings ({some_of(list(listed), 3)})"
        + (
            f", and not {shared_stem(recording)}. Correct the names."
            if recording
            else ". Say which one is meant."
        )
    )


def _recording_duration(sheet: Sheet, rows: Sequence[Row]) -> float | None:
    durations = {sheet.seconds(row, "recordingduration") for row in rows} - {None}
    if len(durations) > 1 or any(not duration or duration < 0 for duration in durations):
        raise InputError(
            f"{sheet.path}, from line {rows[0].number}: recordingDuration is not one positive number of "
            "seconds. Keep one recording in each file."
        )
    return durations.pop() if durations else None


def _event(sheet: Sheet, row: Row, kind: str) -> EventRow:
    where = f"{sheet.path}, line {row.number}"
    if row.fault:
        raise InputError(f"{where}: {row.fault}. Correct that line.")
    onset_s, duration_s = sheet.seconds(row, "onset"), sheet.seconds(row, "duration")
    if onset_s is not None and duration_s is None and (end_s := sheet.seconds(row, "end")):
        duration_s = end_s - onset_s
    if onset_s is None or (duration_s or 0) < 0:
        cause = "the onset is missing" if onset_s is None else "the duration is negative"
        raise InputError(f"{where}: {cause}. Give both in seconds.")
    if not kind:
        raise InputError(f"{where}: the eventType is missing. Write sz or bckg.")
    confidence = Dialect(None, decimal_comma=True).number(row.cells.get("confidence", ""))
    channels = "" if is_missing(row.cells.get("channels", "")) else row.cells["channels"]
    return EventRow(
        onset_s,
        duration_s or 0.0,
        kind,
        confidence if confidence is not None and math.isfinite(confidence) else None,
        tuple(name.strip() for name in channels.split(",") if name.strip()),
    )
