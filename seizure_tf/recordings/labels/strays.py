"""Files beside a recording that look like labels, and that no convention reads."""

import re
from functools import lru_cache
from pathlib import Path

from seizure_tf.recordings.cells import is_missing
from seizure_tf.recordings.formats.edf_header import holds_only_annotations
from seizure_tf.recordings.labels.events_tsv import BACKGROUND_TYPE, COLUMNS
from seizure_tf.recordings.labels.reviews import REVIEW_NAME
from seizure_tf.recordings.text import head_of, names_in

_LABEL_SUFFIXES = (".seizures", ".lbl", ".lbl_bi", ".ann", ".annot", ".evt", ".eve", ".atr", ".rml", ".ent")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".xml", ".json", ".rec", ".dat", ".log", ".yaml", ".yml")
_OTHER_SUFFIXES = (".xlsx", ".xls", ".ods", ".mat", ".npy", ".edf")
_LABEL_WORD = re.compile(r"(?<![a-z])(labels?|annot[a-z]*|events?|mark(er)?s|onsets?)(?![a-z])")
_SEIZURE_WORD = re.compile(r"(?<![a-z])(seiz[a-z]*|sz|ictal|anfall[a-z]*|cris[ie]s?)(?![a-z])")
_TIME_COLUMNS = re.compile(r"(onset|start|begin).{0,40}(duration|end|stop|offset)")
_OURS = re.compile(r"_(detections\.\w+|(events|i?eeg|channels|scans|coordsystem)\.json|channels\.tsv)$")


def stray_label_files(path: Path, known: tuple[re.Pattern[str], ...], is_labelled: bool) -> list[Path]:
    """`known` match the names of the files that a convention reads."""
    stem = re.sub(r"_i?eeg$", "", Path(path.name.lower().removesuffix(".gz")).stem)
    unclaimed, orphans = _sorted_out(tuple(names_in(path.parent)), known)
    strays = [] if is_labelled else [path.with_name(name) for name in orphans]
    theirs = (path.suffix.lower(), *_LABEL_SUFFIXES)  # another recording, or its labels
    for name, lowered in unclaimed:
        is_own = lowered.startswith(stem) and not lowered[len(stem) : len(stem) + 1].isalnum()
        if name == path.name or (not is_own and lowered.endswith(theirs) and not _is_plainly_labels(lowered)):
            continue
        found = path.with_name(name)
        if (
            _looks_like_labels(found, lowered[len(stem) :] if is_own else None, path)
            and found.is_file()
            and not _is_ours(found)
        ):
            strays.append(found)
    return strays


@lru_cache(8)
def _sorted_out(
    names: tuple[str, ...], known: tuple[re.Pattern[str], ...]
) -> tuple[list[tuple[str, str]], list[str]]:
    """The names that no convention claims, also in lower case; and label files that match no other file."""
    claimed = {name: match for name in names for pattern in known if (match := pattern.fullmatch(name))}
    rest = [name for name in names if name not in claimed and not _OURS.search(name)]
    rest = [name for name in rest if not REVIEW_NAME.fullmatch(name)]
    stems = {re.sub(r"_i?eeg$", "", Path(name.removesuffix(".gz")).stem) for name in rest}
    suffixes = (*_LABEL_SUFFIXES, *_TEXT_SUFFIXES, *_OTHER_SUFFIXES)
    return (
        [(name, name.lower()) for name in rest if name.lower().endswith(suffixes)],
        [name for name, match in claimed.items() if match.groups() and match[1] not in stems],
    )


def _is_ours(path: Path) -> bool:
    """Whether `detect` wrote it: an EDF+ file says so, and a table has a confidence for each event."""
    if path.suffix.lower() == ".edf":
        with path.open("rb") as file:
            return b"seizure-tf" in file.read(168)[88:]
    header, *rows = (line.split("\t") for line in [*head_of(path).split("\n")[:-1], ""])
    events = [row for row in rows if len(row) > 3 and row[2] != BACKGROUND_TYPE]
    return tuple(header[: len(COLUMNS)]) == COLUMNS and not any(is_missing(row[3]) for row in events)


def _is_plainly_labels(name: str) -> bool:
    return name.endswith(_TEXT_SUFFIXES) and ("label" in name or "annot" in name)


def _looks_like_labels(found: Path, after_stem: str | None, recording: Path) -> bool:
    """`after_stem` is the rest of a name that begins as the recording's does."""
    name, suffix = after_stem or found.name.lower(), found.suffix.lower()
    if _LABEL_WORD.search(name):
        return True
    if suffix == ".edf" and after_stem:
        return holds_only_annotations(found)
    if suffix in (recording.suffix.lower(), ".edf", ".npy"):
        return False
    if after_stem is None:
        return suffix in (".txt", ".csv", ".tsv", ".xlsx", ".xls") and bool(_SEIZURE_WORD.search(name))
    if suffix in (*_LABEL_SUFFIXES, ".xlsx", ".xls", ".ods") or _SEIZURE_WORD.search(name):
        return True
    head = head_of(found).lower() if suffix in _TEXT_SUFFIXES else ""
    is_short_table = (
        suffix != ".json" and 0 < len(head) < 2000 and re.match(r"\s*[\d.:]+[\s,;-]+[\d.:]+", head)
    )
    return bool(_SEIZURE_WORD.search(head) or _TIME_COLUMNS.search(head) or is_short_table)
