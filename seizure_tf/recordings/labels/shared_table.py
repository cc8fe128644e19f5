"""One table of events for many recordings, with a column that names each row's recording."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import takewhile
from pathlib import Path, PurePosixPath

from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.cells import is_missing
from seizure_tf.recordings.labels.labels import shared_stem
from seizure_tf.recordings.labels.sheet import RECORDING, Sheet, header_keys, read_sheet
from seizure_tf.recordings.text import bad_line, head_of, names_in, while_unchanged

_TABLE = re.compile(r"(?!.*(detect|predict|alarm|result|output|_review)).*\.(csv|tsv|txt)", re.IGNORECASE)
_LABEL_NAME = re.compile(r"label|annot|event|seiz|onset|diary|reference|truth", re.IGNORECASE)
_SEIZURE_WORD = re.compile(r"seiz|\bsz|ictal", re.IGNORECASE)
_STIMULUS = re.compile(r".*\.(png|jpe?g|bmp|gif|tiff?|wav|mp[34]|avi|mov|mpe?g|wmv)|on|off", re.IGNORECASE)
_LEVELS_ABOVE = 2


@while_unchanged
def listed_recordings(table: Path) -> dict[str, Sheet]:
    """Each recording's rows, by its name as written. Empty for a file that names none.

    An empty name repeats the one above, as in merged cells. A row without times lists a recording that has
    no seizure.
    """
    if not (table.is_file() and {RECORDING, "patient"} & set(header_keys(table, or_time=True))):
        return {}
    sheet, named, name, patient = read_sheet(table), [], "", ""
    key = RECORDING if RECORDING in sheet.names else "patient"
    for row in sheet.rows:
        name = name if is_missing(cell := row.cells.get(key, "")) else cell.replace("\\", "/")
        named.append((name, patient := row.cells.get("patient") or patient, row))
    spelled = {(n, re.sub(r"\W", "", unicodedata.normalize("NFKD", who)).casefold()) for n, who, _ in named}
    n_patients, sheets = Counter(name for name, _ in spelled), dict[str, Sheet]()
    for name, patient, row in named if any(n_patients) else ():
        if not name:
            raise bad_line(table, row.number, f"the {sheet.names[key]} is missing", "Add it.")
        name = f"{patient}/{name}" if n_patients[name] > 1 else name
        own = sheets.setdefault(name, replace(sheet, rows=[]))
        if not all(is_missing(row.cells.get(time, "")) for time in ("onset", "end", "duration")):
            own.rows.append(row)
    return {} if all(map(_STIMULUS.fullmatch, sheets)) else sheets


def sheet_of(table: Path, recording: Path | None) -> Sheet:
    """That recording's rows, or all the rows of a table for one recording."""
    listed = listed_recordings(table)
    if recording and listed:
        name = recording.as_posix() if recording.as_posix() in listed else listed_name(table, recording)
        if name:
            return listed[name]
    if len(listed) < 2:
        return read_sheet(table)
    found = f"{table} lists several recordings ({some_of(list(listed), 3)})"
    if recording:
        raise InputError(f"{found}, and not {shared_stem(recording)}. Correct the names.")
    raise InputError(f"{found}. Say which one is meant.")


def with_suffix(name: str) -> str:
    """So that the stem of `night.2021` is all of it."""
    return name if re.search(r"\.[a-z][a-z0-9]{1,6}$", name, re.IGNORECASE) else f"{name}.edf"


@while_unchanged
def _by_stem(table: Path) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name in listed_recordings(table):
        names.setdefault(shared_stem(Path(with_suffix(name))).casefold(), []).append(name)
    return names


def listed_name(table: Path, path: Path) -> str | None:
    """What the table calls the recording at `path`, or the one whose detections are there."""
    path, depths = path.absolute(), {}
    for name in _by_stem(table).get(shared_stem(path).casefold(), ()):
        folders = list(zip(PurePosixPath(name).parent.parts[::-1], path.parents, strict=False))
        n_same = len(list(takewhile(lambda pair: pair[0].casefold() == pair[1].name.casefold(), folders)))
        # A folder that differs was renamed, unless it lies beside ours: then the row is another recording's.
        if not any(listed in _folders_in(own.parent) for listed, own in folders[n_same:][:1]):
            depths[name] = n_same
    best = [name for name, depth in depths.items() if depth == max(depths.values())]
    root = table.absolute().parent
    is_below = best and not depths[best[0]] and root in path.parent.parents
    if len(best) > 1 or (is_below and _names_below(root, len(path.relative_to(root).parts))[path.name] > 1):
        raise InputError(
            f"{table} does not tell {path} from another recording of that name. Give each row's recording "
            "with its folder, and one patient."
        )
    return best[0] if best else None


@while_unchanged
def _folders_in(folder: Path) -> set[str]:
    return {name for name in names_in(folder) if (folder / name).is_dir()}


@while_unchanged
def _names_below(root: Path, depth: int) -> Counter[str]:
    return Counter(path.name for path in root.glob("/".join("*" * depth)))


def shared_tables(path: Path, above: bool = True) -> list[Path]:
    """Those in a recording's folder; and in the two above it, those whose name says that they are labels."""
    folders = [path.parent, *path.absolute().parents[1 : 1 + _LEVELS_ABOVE * above]]
    return [table for level, folder in enumerate(folders) for table in _tables_in(folder, level > 0)]


@while_unchanged
def _tables_in(folder: Path, by_name: bool) -> list[Path]:
    names, found = names_in(folder, _TABLE), []
    stems = Counter(shared_stem(Path(name)) for name in names_in(folder)) if names else Counter()
    for name in names:
        is_named, table = _LABEL_NAME.search(name), folder / name
        is_one_recordings = stems[stem := shared_stem(table)] > 1 and stem != table.stem
        if (by_name and not is_named) or is_one_recordings or not table.is_file():
            continue
        keys = set(header_keys(table))
        is_labels = is_named or (RECORDING in keys and _SEIZURE_WORD.search(head_of(table)))
        if is_labels and keys & {RECORDING, "patient"} and not _holds_detections(table, keys):
            found.append(table)
    return found


def _holds_detections(table: Path, keys: set[str]) -> bool:
    """A program says how sure it is of each event."""
    columns = keys & {"confidence", "probability", "prob", "score"}
    cells = (row.cells[key] for key in columns for row in read_sheet(table).rows)
    return any(re.fullmatch(r"0?[.,]\d*[1-9]\d*", cell) for cell in cells)
