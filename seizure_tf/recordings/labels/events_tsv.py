"""Tables of events: SzCORE's TSV, read and written, and the `events.tsv` of BIDS."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, read_json, write_text
from seizure_tf.phrases import some_of
from seizure_tf.recordings.bids import sidecar
from seizure_tf.recordings.cells import Dialect, is_missing, parse_datetime
from seizure_tf.recordings.labels.shared_table import sheet_of
from seizure_tf.recordings.labels.sheet import Row, Sheet, Timeline, in_seconds, key_of
from seizure_tf.recordings.labels.wording import (
    SeizureLabels,
    Surety,
    denies_a_seizure,
    is_by_a_program,
    is_seizure,
    meaning,
    own_labels,
)
from seizure_tf.recordings.recording import Recording, unless_hidden
from seizure_tf.recordings.text import bad_line

log = logging.getLogger(__name__)

COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
SEIZURE_TYPE = "sz"
BACKGROUND_TYPE = "bckg"
WARNING_TYPE = "warning"
UNSURE_TYPE = "unsure"
UNREVIEWED_TYPE = "unreviewed"

_USUAL = ("eventtype", "trialtype", "description", "label", "type", "event", "annotation", "value")
_LIKE_A_TYPE = re.compile(r"^hed|type|label|annot|descr|marker|class|categ|condition|^(name|text|event)$")
_NEVER_A_TYPE = re.compile(
    r"onset|duration|end|offset|sample\w*|confidence|channels?|electrodes\w*|datetime|recordingduration|verdict"
    r"|responsetime|\w*file(name)?|recording|patient|\w*date|day|\w+:.*|"
)
_YES, _NO = ("1", "1.0", "yes", "y", "true", "x"), ("0", "0.0", "no", "n", "false", "")
_YES_OR_NO = re.compile(r"(is|has)?(seizure|sz|ictal)(label|class|flag|present)?")
_LIST_OF_SEIZURES = re.compile(r"(seizures|seizure[ _-](times|list|diary|log))$", re.IGNORECASE)
_MAKER = re.compile(r"source|origin|annotator|author|creator|scorer|(created|marked)by")
_OUR_TYPES = (SEIZURE_TYPE, BACKGROUND_TYPE, UNSURE_TYPE, UNREVIEWED_TYPE, WARNING_TYPE)
_NUMBER = re.compile(r"[-+]?[\d.,]+")
# A longer text beside a row's type is a remark, and may speak of a seizure without being one.
_MOST_WORDS_IN_A_TYPE = 4

SHORTEST_ROW_S = 0.01
"""Times are written to this precision, so a shorter row would have no duration."""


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
    rows = rows or [EventRow(0, table.recording_duration_s or 0, BACKGROUND_TYPE)]
    start = table.start.isoformat(" ", "seconds") if table.start else ""
    shared = (start, _decimal(table.recording_duration_s), *table.extra.values())
    lines = [(*COLUMNS, *table.extra)]
    for row in sorted(rows, key=lambda row: row.onset_s):
        own = (_decimal(row.onset_s), _decimal(row.duration_s), row.event_type, _decimal(row.confidence))
        channels = ",".join(name.replace(",", " ") for name in row.channels)
        lines.append((*own, channels, *shared))
    return "".join("\t".join(map(_cell, line)) + "\n" for line in lines)


def write_events(path: PathLike, table: EventTable) -> None:
    write_text(path, format_events(table))


def _decimal(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def _cell(text: str) -> str:
    """Users' text may not end the cell or the row, open a quotation, or start a spreadsheet's formula."""
    text = "".join(c if c.isprintable() else " " for c in text).replace('"', "'").strip()
    return f"'{text}" if re.match(r"[=@]|[+-](?![\d.]+$)", text) else text or "n/a"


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
    elif not isinstance(recording, Timeline):
        recording = Timeline(Path(recording) if recording else None)
    sheet, labels = sheet_of(Path(path), recording.path), own_labels(seizure_labels)
    first_start = parse_datetime(sheet.rows[0].cells.get("datetime", "")) if sheet.rows else None
    sheet = in_seconds(sheet, replace(recording, start=recording.start or unless_hidden(first_start)))
    kinds = _EventKinds(sheet, labels)
    events, rejected, faults, sound, ours = [], [], [], [], []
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
        if kind == BACKGROUND_TYPE or meaning(kind, labels):
            ours.append(row)
        if row.cells.get("verdict", "").lower() == "rejected":
            rejected.append((event.onset_s, event.end_s))
    notes = kinds.notes()
    if faults:
        notes.insert(0, f"{faults[0]}. Rows like it are left out, as they are no seizures: {len(faults)}.")
    for note in () if quiet else notes:
        log.warning(note)
    first = sound[0].cells if sound else {}
    start = parse_datetime(written := first.get("datetime", ""))
    if start is None and not is_missing(written):
        log.warning(f"{path}: the dateTime {written!r} is not used. Write it as 2024-12-31 23:59:00.")
    known = {*map(key_of, COLUMNS), *kinds.columns[:1], "verdict", ""}
    constant = [key for key in first if all(row.cells[key] == first[key] for row in sound)]
    events.sort(key=lambda event: event.onset_s)
    return EventTable(
        events=tuple(event for event in events if event.event_type != BACKGROUND_TYPE),
        recording_duration_s=_recording_duration(sheet, ours or sound[:1]),
        start=unless_hidden(start),
        extra={sheet.names[key]: first[key] for key in constant if key not in known},
        background=tuple((e.onset_s, e.end_s) for e in events if e.event_type == BACKGROUND_TYPE),
        reviewed="verdict" in sheet.names,
        rejected=tuple(sorted(rejected)),
        notes=tuple(notes),
        counts_samples="sample" in sheet.names,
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
    if row.fault:
        raise bad_line(sheet.path, row.number, row.fault)
    onset_s, duration_s = sheet.seconds(row, "onset"), sheet.seconds(row, "duration")
    if onset_s is not None and duration_s is None and (end_s := sheet.seconds(row, "end")):
        duration_s = end_s - onset_s
    if onset_s is None or (duration_s or 0) < 0:
        cause = "the onset is missing" if onset_s is None else "the duration is negative"
        raise bad_line(sheet.path, row.number, cause, "Give both in seconds.")
    if not kind:
        raise bad_line(sheet.path, row.number, "the eventType is missing", "Write sz or bckg.")
    confidence = Dialect(None, decimal_comma=True).number(row.cells.get("confidence", ""))
    confidence = confidence if math.isfinite(confidence or 0) else None
    names = [] if is_missing(row.cells.get("channels", "")) else row.cells["channels"].split(",")
    return EventRow(onset_s, duration_s or 0.0, kind, confidence, tuple(filter(None, map(str.strip, names))))


class _EventKinds:
    """Which cell of a row tells what kind of event it is."""

    def __init__(self, sheet: Sheet, labels: tuple[str, ...]) -> None:
        self._sheet, self._labels = sheet, labels
        keys = [key for key in sheet.names if not _NEVER_A_TYPE.fullmatch(key)]
        cells = {key: {row.cells[key] for row in sheet.rows} for key in keys}
        filled = [key for key in keys if key == "eventtype" or not all(map(is_missing, cells[key]))]
        named = [key for key in _USUAL if key in filled] + [key for key in filled if _LIKE_A_TYPE.search(key)]
        texts = [key for key in filled if any(map(_is_text, cells[key]))]
        # A column of ones alone may be the number of each recording's first seizure, and means the same.
        flags = (key for key in filled if {cell.lower() for cell in cells[key]} <= {*_YES, *_NO})
        self._flag = next(filter(_YES_OR_NO.fullmatch, flags), None)
        # The name of a time column, of the type column or of the file may say what every row is.
        has_type = named or any(is_seizure(cell) for key in texts for cell in cells[key])
        is_listing = not has_type and bool(_LIST_OF_SEIZURES.search(Path(sheet.path).stem))
        self._by_times = is_listing or any(is_seizure(sheet.names.get(key, "")) for key in ("onset", "end"))
        by_types = bool(named) and all(is_seizure(sheet.names[key]) for key in named)
        self._all_seizures = self._by_times or by_types
        if not set(named) & set(texts) and not self._all_seizures:
            named = texts + named
        self.columns = list(dict.fromkeys(named))
        """Their keys, the most telling first."""
        self._remarks = [key for key in texts if key not in named[:1]]
        self._doubtful: list[str] = []
        if sheet.rows and not (self.columns or self._flag or self._all_seizures):
            raise InputError(
                f"{sheet.path} has no column that tells a seizure from any other event. Add the column "
                "eventType, with sz in the row of each seizure."
            )
        has_codes = any(_NUMBER.fullmatch(cell) for key in self.columns[:1] for cell in cells[key])
        self._levels = _levels(Path(sheet.path)) if has_codes else {}

    def of(self, row: Row) -> str:
        """Empty for a row that lacks the eventType which its table demands."""
        if self._flag:
            kind = SEIZURE_TYPE if row.cells[self._flag].lower() in _YES else f"{self._flag}: no"
        elif self._all_seizures:
            types = [cell for key in self.columns if not is_missing(cell := row.cells[key])]
            others = (t for t in types if denies_a_seizure(t) or is_by_a_program(t) or t in _OUR_TYPES)
            kind = next(others, SEIZURE_TYPE if types or self._by_times else "n/a")
        else:
            kind = self._typed(row)
        makers = (cell for key, cell in row.cells.items() if _MAKER.fullmatch(key) and is_by_a_program(cell))
        return next((f"{kind} ({maker})" for maker in makers if meaning(kind, self._labels)), kind)

    def _typed(self, row: Row) -> str:
        cells = [
            (key, self._levels.get((key, cell), cell) if not meaning(cell, self._labels) else cell)
            for key in self.columns
            if not is_missing(cell := row.cells[key])
        ]
        if not cells and (row.fault or (self.columns[0] == "eventtype" and not row.cells["eventtype"])):
            return ""
        first = cells[0][1] if cells else "n/a"
        if first.lower() in _OUR_TYPES:
            return first.lower()
        for key, cell in cells:
            found = meaning(cell, self._labels)
            is_type = key.startswith("hed") or len(cell.split()) <= _MOST_WORDS_IN_A_TYPE
            if found and (cell == first or found.is_own or (is_type and found.surety == Surety.PLAIN)):
                # One column may say seizure, and the next onset or offset.
                edges = [text for _, text in cells if (its := meaning(text, self._labels)) and its.edge]
                return f"{cell} {edges[0]}" if edges and not found.edge else cell
        remarks = [row.cells[key] for key in self._remarks]
        if own := [cell for cell in remarks if (found := meaning(cell, self._labels)) and found.is_own]:
            return own[0]
        if any(map(is_seizure, remarks)):
            self._doubtful.append(str(row.number))
        return first

    def notes(self) -> list[str]:
        if not self._doubtful:
            return []
        return [
            f"{self._sheet.path}, line {some_of(self._doubtful)}: a remark speaks of a seizure, but the "
            f"column {self._sheet.names[self.columns[0]]} does not, so it is not counted. "
            "To count it, give the remark with --seizure-label."
        ]


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not _NUMBER.fullmatch(cell)


def _levels(table: Path) -> dict[tuple[str, str], str]:
    """What BIDS's events.json says that each code of a column stands for."""
    path = sidecar(table, "events.json")
    described = read_json(path) if path else {}
    return {
        (key_of(column), code): text
        for column, facts in (described.items() if isinstance(described, dict) else ())
        if isinstance(facts, dict) and isinstance(facts.get("Levels"), dict)
        for code, text in facts["Levels"].items()
        if isinstance(text, str) and _NUMBER.fullmatch(code)
    }
