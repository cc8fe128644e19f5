"""Files beside a recording that look like labels, and that no convention reads."""

import re
from pathlib import Path

from seizure_tf.recordings.cells import is_missing
from seizure_tf.recordings.formats.edf import holds_only_annotations
from seizure_tf.recordings.labels.event_cells import is_event_table
from seizure_tf.recordings.labels.events_tsv import BACKGROUND_TYPE, COLUMNS
from seizure_tf.recordings.labels.labels import shared_stem
from seizure_tf.recordings.labels.reviews import REVIEW_NAME
from seizure_tf.recordings.text import head_of, names_in, while_unchanged

_LABEL_SUFFIXES = (".seizures", ".lbl", ".lbl_bi", ".ann", ".annot", ".evt", ".eve", ".atr", ".rml", ".ent")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".xml", ".json", ".rec", ".dat", ".log", ".yaml", ".yml")
_OTHER_SUFFIXES = (".xlsx", ".xls", ".ods", ".mat", ".npy", ".edf")
_SUFFIXES = (*_LABEL_SUFFIXES, *_TEXT_SUFFIXES, *_OTHER_SUFFIXES)
_MOST_NAMED = 20
_LABEL_WORD = re.compile(r"(?<![a-z])(labels?|annot[a-z]*|events?|mark(er)?s|onsets?)(?![a-z])")
_SEIZURE_WORD = re.compile(r"(?<![a-z])(seiz[a-z]*|sz|ictal|anfall[a-z]*|cris[ie]s?)(?![a-z])")
_TIME_COLUMNS = re.compile(r"(onset|start|begin).{0,40}(duration|end|stop|offset)")
_OURS = re.compile(r"_(detections\.\w+|(events|i?eeg|channels|scans|coordsystem)\.json|channels\.tsv)$")


Patterns = tuple[re.Pattern[str], ...]


def unrecognised_label_files(path: Path, known: Patterns, is_labelled: bool) -> list[Path]:
    """Those named after the recording, and those of no recording. `known` match the conventions' names."""
    stem = shared_stem(path).lower()
    names, unowned, orphans = _sorted_out(path.parent, known, path.suffix.lower())
    own = [
        found
        for name in names.get(stem, ())
        if name != path.name
        and _looks_like_labels(found := path.with_name(name), name[len(stem) :], path.suffix)
    ]
    return [*own, *unowned, *([] if is_labelled else orphans)]


@while_unchanged
def _sorted_out(
    folder: Path, known: Patterns, suffix: str
) -> tuple[dict[str, list[str]], list[Path], list[Path]]:
    """By the stem of each recording with this suffix, the files named after it.

    Also the other files that look like labels, and those of a convention whose recording is missing.
    """
    claims = {name: next(filter(None, (p.fullmatch(name) for p in known)), None) for name in names_in(folder)}
    stems = {shared_stem(Path(name)).lower() for name, claim in claims.items() if not claim}
    names: dict[str, list[str]] = {
        shared_stem(Path(name)).lower(): []
        for name, claim in claims.items()
        if name.lower().endswith(suffix) and not claim and not _is_about_another(name, stems)
    }
    unowned, orphans = [], []
    for name, claim in claims.items():
        if not name.lower().endswith(_SUFFIXES) or _OURS.search(name) or REVIEW_NAME.fullmatch(name):
            continue
        owner = next((stem for stem in _stems_in(name) if stem in names), None)
        if claim and not (claim.groups() and owner == claim[1].lower()):
            orphans += [folder / name] * bool(claim.groups() and claim[1].lower() not in stems)
        elif owner:
            names[owner].append(name)
        elif not name.lower().endswith(_LABEL_SUFFIXES) and _looks_like_labels(folder / name, None, suffix):
            unowned.append(folder / name)
    return names, unowned[:_MOST_NAMED], orphans[:_MOST_NAMED]


def _stems_in(name: str) -> list[str]:
    """Each beginning of a name that ends with a word, the longest first."""
    return [name[: found.start()].lower() for found in re.finditer(r"[\W_]", name)][::-1]


def _is_about_another(name: str, stems: set[str]) -> bool:
    """`a_marks.edf` beside `a.edf` is no recording of its own, and `labels.csv` is none at all."""
    is_derived = any(stem in stems for stem in _stems_in(Path(name).stem)) or name.lower().endswith(
        _TEXT_SUFFIXES
    )
    return is_derived and bool(_LABEL_WORD.search(name.lower()))


def _is_ours(path: Path) -> bool:
    """Whether `detect` wrote it: an EDF+ file says so, and a table has a confidence for each event."""
    if path.suffix.lower() == ".edf":
        with path.open("rb") as file:
            return b"seizure-tf" in file.read(168)[88:]
    header, *rows = (line.split("\t") for line in [*head_of(path).split("\n")[:-1], ""])
    events = [row for row in rows if len(row) > 3 and row[2] != BACKGROUND_TYPE]
    return tuple(header[: len(COLUMNS)]) == COLUMNS and not any(is_missing(row[3]) for row in events)


def _looks_like_labels(found: Path, after_stem: str | None, recording_suffix: str) -> bool:
    """`after_stem` is the rest of a name that begins as the recording's does."""
    return found.is_file() and _is_like_labels(found, after_stem, recording_suffix) and not _is_ours(found)


def _is_like_labels(found: Path, after_stem: str | None, recording_suffix: str) -> bool:
    name, suffix = (after_stem or found.name).lower(), found.suffix.lower()
    if _LABEL_WORD.search(name):
        return True
    if suffix == ".edf" and after_stem:
        return holds_only_annotations(found)
    if suffix in (recording_suffix.lower(), ".edf", ".npy"):
        return False
    if after_stem is None:
        is_table = suffix in (".txt", ".csv", ".tsv", ".xlsx", ".xls")
        return is_table and bool(_SEIZURE_WORD.search(name) or is_event_table(found))
    if suffix in (*_LABEL_SUFFIXES, ".xlsx", ".xls", ".ods") or _SEIZURE_WORD.search(name):
        return True
    head = head_of(found).lower() if suffix in _TEXT_SUFFIXES else ""
    is_short_table = (
        suffix != ".json" and 0 < len(head) < 2000 and re.match(r"\s*[\d.:]+[\s,;-]+[\d.:]+", head)
    )
    return bool(_SEIZURE_WORD.search(head) or _TIME_COLUMNS.search(head) or is_short_table)
