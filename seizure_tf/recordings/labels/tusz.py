"""The Temple University corpus: `.csv_bi` and `.csv`, and before version 2 `.tse_bi` and `.tse`."""

import re
from dataclasses import replace
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.labels.event_cells import content_lines, is_event_table
from seizure_tf.recordings.labels.events_tsv import BACKGROUND_TYPE, read_events
from seizure_tf.recordings.labels.labels import Convention, Labels
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.recording import Annotation, Recording
from seizure_tf.recordings.text import head_of, parse_number

# Those that label the whole head come first. The others give each seizure once for each channel.
_SUFFIXES = (".csv_bi", ".tse_bi", ".csv", ".tse")


def is_tusz(path: Path) -> bool:
    """A `.csv` is often something else, so its columns must show it."""
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in _SUFFIXES
    return bool(re.search(r"start_time\W+stop_time", head_of(path), re.IGNORECASE)) and is_event_table(path)


def _files(path: Path) -> list[Path]:
    beside = (path.with_suffix(suffix) for suffix in _SUFFIXES)
    return [found for found in beside if found != path and found.is_file() and is_tusz(found)]


def _read(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels:
    if path.suffix.lower().startswith(".tse"):
        marks, notes = _terms(path), list[str]()
    else:
        table = read_events(path, seizure_labels, quiet=True)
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


CONVENTION = Convention(files=_files, read=_read, named=re.compile(r"(.*)\.(csv_bi|tse_bi|tse)"))
