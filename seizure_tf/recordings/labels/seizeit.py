"""SeizeIT1's `NAME_a1.tsv`: comments, then the start, stop and type of each seizure, without a header."""

import re
from collections import Counter
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.intervals import merged, without
from seizure_tf.recordings.cells import find_dialect, is_missing
from seizure_tf.recordings.labels.event_cells import Row, Sheet, content_lines, decimal_mark
from seizure_tf.recordings.labels.labels import Convention, Labels
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import head_of, refuse_thousands_points

# Focal with impaired awareness, focal aware, focal to bilateral tonic-clonic, and not clear.
_TYPES = re.compile(r"FIAS?|FAS?|F-?BTCS?|NC|subclinical", re.IGNORECASE)
_NO_SEIZURE = re.compile(r"bckg|art[ei]f\w*|.*\b(no|non|not)\b.*", re.IGNORECASE)
# Some seizures have no end. They get the length that SzCORE's converter gives them, and then unknown time.
_ASSUMED_S, _UNKNOWN_S = 30.0, 300.0


def _files(path: Path) -> list[Path]:
    beside = (path.with_name(f"{path.stem}_a{number}.tsv") for number in (1, 2))
    return [found for found in beside if found.is_file()]


def _read(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels:
    keys, rows = ("onset", "end", "type"), list[Row]()
    for number, line in content_lines(path):
        cells = find_dialect([line]).split(line)
        if rows or re.match(r"[-+]?\d", cells[0]) or any(map(_TYPES.fullmatch, cells)):  # not a title
            rows.append(Row(number, dict(zip(keys, [*cells, "", ""], strict=False)), "", cells))
    if not rows and "seizeit" not in head_of(path).lower() and (content_lines(path) or not head_of(path)):
        raise InputError(f"{path} is not a table of SeizeIT1: no row gives a start and a stop. Correct it.")
    refuse_thousands_points(((row.number, cell) for row in rows for cell in row.line[:2]), path)
    sheet = Sheet(path, {}, rows, {}, decimal_mark(rows))
    seizures, unknown, notes, passed_over = [], [], [], Counter[str]()
    for row in rows:
        kind = row.cells["type"]
        if not (_TYPES.fullmatch(kind) or is_seizure(kind, seizure_labels) or _is_listed_seizure(path, kind)):
            passed_over[kind or "n/a"] += 1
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
    return Labels(merged(seizures), None, dict(passed_over), without(unknown, seizures), notes=tuple(notes))


def _is_listed_seizure(path: Path, kind: str) -> bool:
    """The corpus's own tables list nothing but seizures, whatever their type."""
    return "seizeit" in head_of(path).lower() and (is_missing(kind) or not _NO_SEIZURE.fullmatch(kind))


CONVENTION = Convention(files=_files, read=_read, named=re.compile(r"(.*)_a[12]\.tsv"))
