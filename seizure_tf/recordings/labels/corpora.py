"""The label files of public corpora: Temple University's, SeizeIT1's, and CHB-MIT's two kinds."""

import re
import struct
from collections import Counter
from dataclasses import replace
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.intervals import Period, merged, without
from seizure_tf.recordings.cells import find_dialect, is_missing
from seizure_tf.recordings.labels.event_cells import Row, Sheet, content_lines, decimal_mark, is_event_table
from seizure_tf.recordings.labels.events_tsv import BACKGROUND_TYPE, read_events
from seizure_tf.recordings.labels.labels import Convention, Labels
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.labels.wording import denies_a_seizure, is_seizure
from seizure_tf.recordings.recording import Annotation, Recording
from seizure_tf.recordings.text import (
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
_SUFFIXES = (".csv_bi", ".tse_bi", ".csv", ".tse")


def is_tusz(path: Path) -> bool:
    """A `.csv` is often something else, so its columns must show it."""
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in _SUFFIXES
    return bool(re.search(r"start_time\W+stop_time", head_of(path), re.IGNORECASE)) and is_event_table(path)


def _tusz_files(path: Path) -> list[Path]:
    return [found for found in files_beside(path, path.stem, _SUFFIXES) if found != path and is_tusz(found)]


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
    marks = []
    for number, line in content_lines(path):
        if line.lstrip().lower().startswith("version"):
            continue
        cells = line.split()
        onset_s, end_s = (parse_number(cell, path, number) for cell in [*cells, ""][:2])
        if len(cells) < 3 or end_s < onset_s:
            raise InputError(f"{path}, line {number}: give a start, a later stop and a label. Correct it.")
        marks.append(Annotation(onset_s, end_s - onset_s, cells[2]))
    if not content_lines(path):
        raise InputError(f"{path} is empty. Copy it again.")
    return marks


TUSZ = Convention(files=_tusz_files, read=_read_tusz, named=re.compile(r"(.*)\.(csv_bi|tse_bi|tse)"))


# SeizeIT1's `NAME_a1.tsv`: comments, then the start, stop and type of each seizure, without a header.

# Focal with impaired awareness, focal aware, focal to bilateral tonic-clonic, and not clear.
_TYPES = re.compile(r"FIAS?|FAS?|F-?BTCS?|NC|subclinical", re.IGNORECASE)
# Some seizures have no end. They get the length that SzCORE's converter gives them, and then unknown time.
_ASSUMED_S, _UNKNOWN_S = 30.0, 300.0


def _seizeit_files(path: Path) -> list[Path]:
    return files_beside(path, path.stem, ("_a1.tsv", "_a2.tsv"))


def _read_seizeit(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels:
    keys, rows = ("onset", "end", "type"), list[Row]()
    for number, line in content_lines(path):
        cells = find_dialect([line]).split(line)
        if rows or re.match(r"[-+]?\d", cells[0]) or any(map(_TYPES.fullmatch, cells)):  # not a title
            rows.append(Row(number, dict(zip(keys, [*cells, "", ""], strict=False)), "", cells))
    if not rows and "seizeit" not in head_of(path).lower() and (content_lines(path) or not head_of(path)):
        raise InputError(f"{path} is not a table of SeizeIT1: no row gives a start and a stop. Correct it.")
    refuse_thousands_points(((row.number, cell) for row in rows for cell in row.line[:2]), path)
    sheet = Sheet(path, {}, rows, {}, decimal_mark(rows))
    seizures, unknown, notes, skipped = [], [], [], Counter[str]()
    for row in rows:
        kind = row.cells["type"]
        if not (_TYPES.fullmatch(kind) or is_seizure(kind, seizure_labels) or _is_listed_seizure(path, kind)):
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


def _is_listed_seizure(path: Path, kind: str) -> bool:
    """The corpus's own tables list nothing but seizures, whatever their type."""
    return "seizeit" in head_of(path).lower() and (is_missing(kind) or not denies_a_seizure(kind))


SEIZEIT = Convention(files=_seizeit_files, read=_read_seizeit, named=re.compile(r"(.*)_a[12]\.tsv"))


# CHB-MIT's `chbNN-summary.txt` lists the seizures of each recording.

_SUMMARY = re.compile(r".*-summary\.txt", re.IGNORECASE)
# A seizure's own number is not read: some lines have none, and one has the wrong one.
_LINE = re.compile(
    r"(file\s+name|number\s+of\s+seizures[^:]*|seizure\s*\d*\s*(start|end)\s+time)\s*:\s*(.*)", re.IGNORECASE
)


def read_summary(path: PathLike) -> dict[str, tuple[Period, ...]]:
    """The seizures in each file that the summary lists, by the file's name.

    Its clock times run past 24 hours or are absent, and are not read. EDF headers have the true ones.
    """
    counts: dict[str, int] = {}
    times: dict[str, list[float]] = {}
    name = None
    for number, line in enumerate(read_lines(path), 1):
        if not (match := _LINE.fullmatch(" ".join(trim(line).split()))):
            continue
        kind, edge, value = match[1].lower(), (match[2] or "").lower(), match[3]
        amount = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*(s|secs?|seconds?)?", value, re.IGNORECASE)
        if kind.startswith("file"):
            name = Path(value).name
            times[name] = []
        elif name is None or amount is None:
            raise _bad(
                path, number, f"{trim(line)!r} needs a file name above it and a number after the colon"
            )
        elif not edge:
            counts[name] = int(float(amount[1]))
        elif (edge == "end") != len(times[name]) % 2 or (
            edge == "end" and float(amount[1]) <= times[name][-1]
        ):
            raise _bad(path, number, "each seizure needs a start time, and then a later end time")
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


def _bad(path: PathLike, line_number: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line_number}: {cause}. Correct that line or fetch the file again.")


_cached_summary = while_unchanged(read_summary)


def _read_chbmit(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels | None:
    listed, name = _cached_summary(path), Path(recording.name).name if recording else ""
    return Labels(merged(listed[name])) if name in listed else None


CHBMIT = Convention(
    files=lambda path: [path.with_name(name) for name in names_in(path.parent, _SUMMARY)],
    read=_read_chbmit,
    named=_SUMMARY,
    lists_several=True,
)


# WFDB's annotations, as in CHB-MIT's `NAME.edf.seizures`. They are read here so as to need no extra package.

_WFDB_TEXTS = {32: "seizure start", 33: "seizure end"}  # the codes of [ and ]
_SKIP, _AUX = 59, 63


def _wfdb_files(path: Path) -> list[Path]:
    return files_beside(path, path.stem, (f"{path.suffix.lower()}.seizures", ".seizures"))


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
                    marks[-1] = (
                        *marks[-1][:2],
                        file.read(value + value % 2)[:value].decode("latin-1").strip("\0"),
                    )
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


WFDB = Convention(_wfdb_files, _read_wfdb, re.compile(r"(.*?)(\.edf)?\.seizures"))
