"""The label files of public corpora: Temple University, SeizeIT1, CHB-MIT, Siena and Helsinki."""

import re
import struct
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.intervals import Period, merged, without
from seizure_tf.recordings.cells import cells_of, content_lines, find_dialect, is_missing
from seizure_tf.recordings.labels.events_tsv import BACKGROUND_TYPE, read_events
from seizure_tf.recordings.labels.labels import Convention, Labels
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.labels.sheet import Row, Sheet, decimal_mark, is_event_table
from seizure_tf.recordings.labels.wording import denies_a_seizure, is_seizure
from seizure_tf.recordings.recording import Annotation, Recording
from seizure_tf.recordings.text import (
    bad_line,
    files_beside,
    head_of,
    names_in,
    parse_number,
    read_lines,
    refuse_thousands_points,
    trim,
    while_unchanged,
)

# Temple University: `.csv_bi` and `.csv`, and before version 2 `.tse_bi` and `.tse`.

# Those that label the whole head come first. The others give each seizure once for each channel.
_TUSZ_SUFFIXES = (".csv_bi", ".tse_bi", ".csv", ".tse")


def is_tusz(path: Path) -> bool:
    """A `.csv` is often something else, so its columns must show it."""
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in _TUSZ_SUFFIXES
    return bool(re.search(r"start_time\W+stop_time", head_of(path), re.IGNORECASE)) and is_event_table(path)


def _read_tusz(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels:
    if path.suffix.lower().startswith(".tse"):
        marks, notes = _terms(path), list[str]()
    else:
        table = read_events(path, seizure_labels, quiet=True, recording=recording)
        marks = [Annotation(e.onset_s, e.duration_s, e.event_type) for e in table.events]
        notes = list(table.notes)
    labels = labels_in([mark for mark in marks if mark.text != BACKGROUND_TYPE], str(path), seizure_labels)
    stated = re.search(r"#\s*duration\s*=\s*(\d+(?:\.\d+)?)", head_of(path))
    return replace(labels, notes=(*notes, *labels.notes), duration_s=float(stated[1]) if stated else None)


def _terms(path: Path) -> list[Annotation]:
    if not (lines := content_lines(path)):
        raise InputError(f"{path} is empty. Copy it again.")
    marks = []
    for number, line in lines:
        if line.lstrip().lower().startswith("version"):
            continue
        cells = line.split()
        onset_s, end_s = (parse_number(cell, path, number) for cell in [*cells, ""][:2])
        if len(cells) < 3 or end_s < onset_s:
            raise InputError(f"{path}, line {number}: give a start, a later stop and a label. Correct it.")
        marks.append(Annotation(onset_s, end_s - onset_s, cells[2]))
    return marks


TUSZ = Convention(
    files=lambda path: [p for p in files_beside(path, path.stem, _TUSZ_SUFFIXES) if p != path and is_tusz(p)],
    read=_read_tusz,
    named=re.compile(r"(.*)\.(csv_bi|tse_bi|tse)"),
)


# SeizeIT1's `NAME_a1.tsv`: comments, then the start, stop and type of each seizure, without a header.

# Focal with impaired awareness, focal aware, focal to bilateral tonic-clonic, and not clear.
_SEIZEIT_TYPES = re.compile(r"FIAS?|FAS?|F-?BTCS?|NC|subclinical", re.IGNORECASE)
# Some seizures have no end. They get the length that SzCORE's converter gives them, and then unknown time.
_ASSUMED_S, _UNKNOWN_S = 30.0, 300.0


def _read_seizeit(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels:
    keys, rows = ("onset", "end", "type"), list[Row]()
    for number, line in content_lines(path):
        cells = cells_of(line)
        if rows or re.match(r"[-+]?\d", cells[0]) or any(map(_SEIZEIT_TYPES.fullmatch, cells)):  # not a title
            rows.append(Row(number, dict(zip(keys, [*cells, "", ""], strict=False)), "", cells))
    is_corpus = "seizeit" in head_of(path).lower()
    if not rows and not is_corpus and (content_lines(path) or not head_of(path)):
        raise InputError(f"{path} is not a table of SeizeIT1: no row gives a start and a stop. Correct it.")
    refuse_thousands_points(((row.number, cell) for row in rows for cell in row.line[:2]), path)
    sheet = Sheet(path, {}, rows, {}, decimal_mark(rows))
    seizures, unknown, notes, skipped = [], [], [], Counter[str]()
    for row in rows:
        kind = row.cells["type"]
        # The corpus's own tables list nothing but seizures, whatever their type.
        is_listed = is_corpus and (is_missing(kind) or not denies_a_seizure(kind))
        if not (is_listed or _SEIZEIT_TYPES.fullmatch(kind) or is_seizure(kind, seizure_labels)):
            skipped[kind or "n/a"] += 1
            continue
        onset_s, end_s = sheet.seconds(row, "onset"), sheet.seconds(row, "end")
        if onset_s is None or (end_s is not None and end_s <= onset_s):
            raise InputError(f"{path}, line {row.number}: give a start and a later stop, in seconds.")
        if end_s is None:
            end_s = onset_s + _ASSUMED_S
            unknown.append((end_s, min(end_s + _UNKNOWN_S, recording.duration_s if recording else 1e9)))
            notes.append(
                f"{path}, line {row.number}: the seizure has no end. It is given {_ASSUMED_S:g} s, and the "
                f"next {_UNKNOWN_S:g} s count as neither seizure nor background."
            )
        seizures.append((onset_s, end_s))
    return Labels(merged(seizures), None, dict(skipped), without(unknown, seizures), notes=tuple(notes))


SEIZEIT = Convention(
    files=lambda path: files_beside(path, path.stem, ("_a1.tsv", "_a2.tsv")),
    read=_read_seizeit,
    named=re.compile(r"(.*)_a[12]\.tsv"),
)


# CHB-MIT's `chbNN-summary.txt` lists the seizures of each recording.

_SUMMARY = re.compile(r".*-summary\.txt", re.IGNORECASE)
# A seizure's own number is not read: some lines have none, and one has the wrong one.
_SUMMARY_LINE = re.compile(
    r"(file\s+name|number\s+of\s+seizures[^:]*|seizure\s*\d*\s*(start|end)\s+time)\s*:\s*(.*)", re.IGNORECASE
)


@while_unchanged
def read_summary(path: Path) -> dict[str, tuple[Period, ...]]:
    """The seizures in each file that the summary lists, by the file's name.

    Its clock times run past 24 hours or are absent, and are not read. EDF headers have the true ones.
    """
    counts: dict[str, int] = {}
    times: dict[str, list[float]] = {}
    name, fix = None, "Correct that line or fetch the file again."
    for number, line in enumerate(read_lines(path), 1):
        if not (match := _SUMMARY_LINE.fullmatch(" ".join(trim(line).split()))):
            continue
        kind, is_end, value = match[1].lower(), (match[2] or "").lower() == "end", match[3]
        amount = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*(s|secs?|seconds?)?", value, re.IGNORECASE)
        if kind.startswith("file"):
            name = Path(value).name
            times[name] = []
        elif name is None or amount is None:
            cause = f"{trim(line)!r} needs a file name above it and a number after the colon"
            raise bad_line(path, number, cause, fix)
        elif not match[2]:
            counts[name] = int(float(amount[1]))
        elif is_end != len(times[name]) % 2 or (is_end and float(amount[1]) <= times[name][-1]):
            raise bad_line(path, number, "each seizure needs a start time, and then a later end time", fix)
        else:
            times[name].append(float(amount[1]))
    if not times:
        raise InputError(f"{path} is not a CHB-MIT summary: it has no line 'File Name:'. Fetch it again.")
    for name, edges in times.items():
        if len(edges) != 2 * counts.get(name, len(edges) // 2):
            raise InputError(
                f"{path} gives {len(edges)} start and end times for {name}, which does not fit its number of "
                "seizures. Correct it or fetch it again."
            )
    return {name: tuple(map(Period, edges[::2], edges[1::2])) for name, edges in times.items()}


def _named_beside(name: re.Pattern[str], path: Path) -> list[Path]:
    return [path.with_name(found) for found in names_in(path.parent, name)]


def _read_chbmit(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels | None:
    listed, name = read_summary(path), Path(recording.name).name if recording else ""
    return Labels(merged(listed[name])) if name in listed else None


CHBMIT = Convention(partial(_named_beside, _SUMMARY), _read_chbmit, _SUMMARY, lists_several=True)


# WFDB's annotations, as in CHB-MIT's `NAME.edf.seizures`. They are read here so as to need no extra package.

_WFDB_TEXTS = {32: "seizure start", 33: "seizure end"}  # the codes of [ and ]
_SKIP, _AUX = 59, 63


def _wfdb_annotations(path: Path) -> list[tuple[int, int, str]]:
    """The sample, code and text of each. A word of 16 bits holds a code, and the samples since the last."""
    marks, sample = list[tuple[int, int, str]](), 0
    try:
        with path.open("rb") as file:
            while word := struct.unpack("<H", file.read(2))[0]:
                code, value = divmod(word, 1024)
                if code == _SKIP:
                    high, low = struct.unpack("<hH", file.read(4))
                    sample += (high << 16) + low
                elif code == _AUX:
                    text = file.read(value + value % 2)[:value].decode("latin-1").strip("\0")
                    marks[-1] = (*marks[-1][:2], text)
                elif code < _SKIP:
                    marks.append((sample := sample + value, code, ""))
    except (struct.error, IndexError) as error:
        raise InputError(
            f"{path} is cut off, or is not in WFDB's annotation format. Copy it again."
        ) from error
    return marks


def _read_wfdb(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels:
    marks = _wfdb_annotations(path)
    stated = (re.fullmatch(r"## time resolution: ([1-9]\d{0,8}(?:\.\d*)?)", text) for *_, text in marks)
    sfreq = next((float(found[1]) for found in stated if found), recording and recording.channels[0].sfreq)
    if not sfreq:
        raise InputError(f"{path} does not give its sampling rate. Put it beside its recording.")
    annotations = [
        Annotation(sample / sfreq, 0.0, _WFDB_TEXTS.get(code) or text or f"code {code}")
        for sample, code, text in marks
        if code and not text.startswith("## ")
    ]
    return labels_in(annotations, str(path), seizure_labels)


WFDB = Convention(
    files=lambda path: files_beside(path, path.stem, (f"{path.suffix.lower()}.seizures", ".seizures")),
    read=_read_wfdb,
    named=re.compile(r"(.*?)(\.edf)?\.seizures"),
)


# Siena's `Seizures-list-PNxx.txt`: free text, with the clock times of each recording and seizure. Its slips
# are read as meant: times past midnight, `16:13.23`, `1 6.49.25`, `PNO6` with a letter O. Three change a
# time, and give a note: two times for one edge, an end that is an hour late, and a registration start that is
# not the header's.

_SIENA_LIST = re.compile(r"seizures?[-_ ]list.*\.txt", re.IGNORECASE)
_SIENA_LINE = re.compile(
    r"(file\s*name|(registration|seizure)?\s*\d*\s*(start|end)\s*time)\s*:?\s*(.*)", re.IGNORECASE
)
_CLOCK = re.compile(r"(?<![\d.:])(\d ?\d|\d) ?[.:] ?(\d\d) ?[.:] ?(\d\d)(?!\d)([^;\d]*)")
_DAY_S, _HOUR_S = 86_400, 3600


@dataclass
class _Listed:
    """What the list says of one recording. Times are seconds since midnight."""

    start_s: int | None = None
    edges: list[tuple[int, int]] = field(default_factory=list)
    """The line and the time of each seizure's start and end, in turn."""
    notes: list[str] = field(default_factory=list)


def _siena_key(name: str) -> str:
    """The list has PNO6, with a letter, for PN06."""
    return "".join(name.lower().replace("pno", "pn0").split()).removesuffix(".edf").rstrip("-")


def _siena_list(path: Path) -> dict[str, _Listed]:
    listed: dict[str, _Listed] = {}
    current = None
    for number, line in enumerate(read_lines(path), 1):
        if not (match := _SIENA_LINE.fullmatch(" ".join(trim(line).split()))):
            if re.match(r"\W*(seizure|start|end)", line, re.IGNORECASE) and _CLOCK.search(line):
                raise bad_line(path, number, f"{trim(line)!r} is not understood")
            continue
        whose, edge, value = (match[2] or "").lower(), (match[3] or "").lower(), match[4]
        if not edge:
            current = listed.setdefault(_siena_key(value), _Listed())
        elif current is None:
            raise bad_line(path, number, "no file is named above it")
        elif whose == "registration":
            if edge == "start" and current.start_s is None and _CLOCK.search(value):
                current.start_s = _siena_time(path, number, value, current)
        elif (edge == "end") != len(current.edges) % 2:
            raise bad_line(path, number, "each seizure needs a start time, and then an end time")
        else:
            current.edges.append((number, _siena_time(path, number, value, current)))
    if not listed:
        raise InputError(f"{path} is not a list as Siena's are: it has no line 'File name:'. Move it away.")
    return listed


def _siena_time(path: Path, number: int, value: str, listed: _Listed) -> int:
    """Of several times, the one in the EEG, or else the first."""
    times = _CLOCK.findall(value)
    chosen = next((time for time in times if "electr" in time[3].lower()), times[0] if times else None)
    hour, minute, second = (int(part.replace(" ", "")) for part in chosen[:3]) if chosen else (99, 0, 0)
    if hour > 24 or minute > 59 or second > 59:
        raise bad_line(path, number, f"{value!r} is not a time such as 19.58.36")
    if len(times) > 1:
        used = f"{hour:02}.{minute:02}.{second:02}"
        listed.notes.append(f"{path}, line {number}: of {value!r}, {used} is used.")
    return (_HOUR_S * hour + 60 * minute + second) % _DAY_S


def _read_siena(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels | None:
    assert recording is not None
    listed, key = _siena_list(path), _siena_key(Path(recording.name).name)
    if key not in listed:  # PN01.edf stands for PN01-1.edf where that is the patient's only recording
        key = key.partition("-")[0]
        names = names_in(path.parent, re.compile(r"(?i).*\.edf"))
        if sum(_siena_key(name).startswith(key) for name in names) != 1:
            return None
    if not (entry := listed.get(key)):
        return None
    if len(entry.edges) % 2:
        raise bad_line(path, entry.edges[-1][0], "the seizure has no end time")
    zero_s, seizures = _first_sample_s(path, entry, recording), []
    for (_, onset_s), (number, end_s) in zip(entry.edges[::2], entry.edges[1::2], strict=True):
        at_s, length_s = (onset_s - zero_s) % _DAY_S, (end_s - onset_s) % _DAY_S
        if not 0 < length_s < _DAY_S / 2:
            raise bad_line(path, number, "the seizure ends before it starts")
        if at_s + length_s > recording.duration_s > at_s and 0 < length_s - _HOUR_S < _HOUR_S / 6:
            length_s -= _HOUR_S
            entry.notes.append(
                f"{path}, line {number}: the seizure would outlast its recording. The hour is taken for a "
                f"slip, which leaves it {length_s} s."
            )
        seizures.append((float(at_s), float(at_s + length_s)))
    return Labels(merged(seizures), notes=tuple(entry.notes))


def _first_sample_s(path: Path, entry: _Listed, recording: Recording) -> int:
    """The clock time of the first sample. The list has slips here, so the header's wins where it fits."""
    clock = recording.time_of_day
    header_s = _HOUR_S * clock.hour + 60 * clock.minute + clock.second if clock else None
    if header_s is None and entry.start_s is None:
        raise InputError(f"{path} gives no registration start time for {recording.name}. Add that line.")
    if header_s is None or entry.start_s is None or header_s == entry.start_s:
        return header_s or entry.start_s or 0
    fits = header_s and all((at - header_s) % _DAY_S < recording.duration_s for _, at in entry.edges[::2])
    entry.notes.append(
        f"{path} and the header of {Path(recording.name).name} disagree on when it starts. The "
        f"{'header' if fits else 'list'} is followed."
    )
    return header_s if fits else entry.start_s


SIENA = Convention(partial(_named_beside, _SIENA_LIST), _read_siena, _SIENA_LIST, lists_several=True)


# Helsinki's `annotations_2017_A.csv`, `_B` and `_C`: for each expert, a column a neonate, a row a second.
# A seizure is what all three marked. Time on which they disagree is neither seizure nor background.

_LINES_ABOVE_HEADER = 20
_SLACK_S = 10
_FETCH_HELSINKI = "Get a fresh copy with `seizure-tf data fetch helsinki`."


def _experts_tables(path: Path) -> list[Path]:
    """Each expert's file beside a neonate's recording, there or not. A corrected one comes first."""
    experts = "ABC" if re.fullmatch(r"eeg\d\d?\.edf", path.name, re.IGNORECASE) else ""
    fixed = (path.with_name(f"annotations_2017_{expert}_fixed.csv") for expert in experts)
    return [f if f.is_file() else f.with_name(f.name.replace("_fixed", "")) for f in fixed]


@while_unchanged  # 79 recordings share three tables of a million cells
def _neonates(table: Path) -> dict[int, NDArray[np.bool_]]:
    lines = read_lines(table)
    for n_above, line in enumerate(lines[:_LINES_ABOVE_HEADER], 1):  # noqa: B007
        dialect = find_dialect([line])
        header = [dialect.number(cell) for cell in dialect.split(line)]
        if header[:2] == [1, 2]:
            break
    else:
        raise InputError(f"{table} has no header that numbers the neonates from 1. {_FETCH_HELSINKI}")
    rows = [(n, dialect.split(line)) for n, line in enumerate(lines[n_above:], n_above + 1)]
    rows = [(n, cells) for n, cells in rows if any(cells)]
    columns = {}
    by_column = zip_longest([""] * len(header), *(cells for _, cells in rows), fillvalue="")
    for neonate, (_, *cells) in zip(header, by_column, strict=False):
        values = {cell: dialect.number(cell.replace(",", ".")) for cell in set(cells)}
        ended = {cell for cell in values if is_missing(cell)}
        n_seconds = max((second for second, cell in enumerate(cells, 1) if cell not in ended), default=0)
        if not isinstance(neonate, float) or not neonate >= 1:
            continue
        if wrong := {cell for cell in set(cells[:n_seconds]) if values[cell] not in (0, 1)}:
            second = min(map(cells.index, wrong))
            raise bad_line(table, rows[second][0], f"{cells[second]!r} is not 0 or 1", _FETCH_HELSINKI)
        columns[int(neonate)] = np.array([values[cell] for cell in cells[:n_seconds]], bool)
    return columns


def _read_helsinki(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels:
    assert recording is not None
    neonate, marks = int(re.sub(r"\D", "", Path(recording.name).stem)), []
    for table in _experts_tables(path.with_name(Path(recording.name).name)):
        if not table.is_file():
            raise InputError(f"{table} is missing, and the labels need all three experts. {_FETCH_HELSINKI}")
        marks.append(_neonates(table).get(neonate, np.zeros(0, bool)))
        if abs(len(marks[-1]) - recording.duration_s) > _SLACK_S:
            raise InputError(
                f"{table} labels {len(marks[-1])} s of {recording.name}, which lasts "
                f"{recording.duration_s:g} s. One of them is cut off or shifted. {_FETCH_HELSINKI}"
            )
    votes = np.sum([one[: min(map(len, marks))] for one in marks], axis=0)
    seizures, background = (merged((np.argwhere(votes == n) + np.arange(2.0)).tolist()) for n in (3, 0))
    unknown = without([(0.0, recording.duration_s)], [*seizures, *background])
    return Labels(seizures, unknown=unknown, patient=f"eeg{neonate}")


HELSINKI = Convention(
    files=lambda path: list(filter(Path.is_file, _experts_tables(path))),
    read=_read_helsinki,
    named=re.compile(r"annotations_2017(?:_[ABC](?:_fixed)?\.csv|\.mat)"),
    lists_several=True,
)
