"""A recording's labels, from a file beside it or its own annotations, and label files that are not read."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from seizure_tf.intervals import Interval, Period, without
from seizure_tf.recordings.cells import is_missing
from seizure_tf.recordings.formats.edf import holds_only_annotations
from seizure_tf.recordings.labels.corpora import CHBMIT, HELSINKI, SEIZEIT, SIENA, TUSZ, WFDB
from seizure_tf.recordings.labels.events_labels import OWN_TABLE, SHARED_TABLE
from seizure_tf.recordings.labels.events_tsv import BACKGROUND_TYPE, COLUMNS
from seizure_tf.recordings.labels.labels import Labels, shared_stem
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.labels.reviews import REVIEW_NAME, review_files, with_reviews
from seizure_tf.recordings.labels.sheet import is_event_table
from seizure_tf.recordings.labels.wording import SeizureLabels, is_seizure, meaning, own_labels
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import head_of, names_in, while_unchanged

_SLACK_S = 1.0  # labels are often rounded to whole seconds
_MONITORS_MODEL = re.compile(r"model sha256 [0-9a-f]{64}")

CONVENTIONS = (OWN_TABLE, TUSZ, SEIZEIT, SIENA, HELSINKI, CHBMIT, WFDB, SHARED_TABLE)
"""The first that has labels for a recording is used, so NAME_events.tsv corrects any other."""

_LABEL_SUFFIXES = (".seizures", ".lbl", ".lbl_bi", ".ann", ".annot", ".evt", ".eve", ".atr", ".rml", ".ent")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".xml", ".json", ".rec", ".dat", ".log", ".yaml", ".yml")
_OTHER_SUFFIXES = (".xlsx", ".xls", ".ods", ".mat", ".npy", ".edf")
_SUFFIXES = (*_LABEL_SUFFIXES, *_TEXT_SUFFIXES, *_OTHER_SUFFIXES)
_MOST_NAMED = 20
_LABEL_WORD = re.compile(r"(?<![a-z])(labels?|annot[a-z]*|events?|mark(er)?s|onsets?)(?![a-z])")
_SEIZURE_WORD = re.compile(r"(?<![a-z])(seiz[a-z]*|sz|ictal|anfall[a-z]*|cris[ie]s?)(?![a-z])")
_TIME_COLUMNS = re.compile(r"(onset|start|begin).{0,40}(duration|end|stop|offset)")
_OURS = re.compile(r"_(detections\.\w+|(events|i?eeg|channels|scans|coordsystem)\.json|channels\.tsv)$")


def label_files(path: Path) -> list[Path]:
    """The files beside a recording that hold its labels, or may. No output should replace one."""
    return [found for convention in CONVENTIONS for found in convention.files(path)] + review_files(path)


def convention_match(name: str) -> re.Match[str] | None:
    """A file's name, as the first convention that knows it reads it."""
    return next(filter(None, (convention.named.fullmatch(name) for convention in CONVENTIONS)), None)


def find_labels(recording: Recording, seizure_labels: SeizureLabels = (), reviews: bool = True) -> Labels:
    """From the first file beside it that has labels for it, or else its own annotations; then its reviews."""
    own, path = own_labels(seizure_labels), recording.path
    labels, notes, texts = _from_a_file(recording, own), [], (mark.text for mark in recording.annotations)
    if labels is None:
        labels = _from_annotations(recording, own)
        lists = [found.name for c in CONVENTIONS if path and c.lists_several for found in c.files(path)]
        notes += [f"{recording.name} is not in {name}, which lies beside it." for name in lists[:1]]
    elif not labels.seizures and any(meaning(text, own) and is_seizure(text, own) for text in texts):
        notes.append(
            f"{recording.name} has an annotation of a seizure, but {labels.origin} has none, and is followed."
        )
    for file in _unrecognised(path, labels.origin not in (None, "annotations")) if path else ():
        notes.append(
            f"{file} looks like labels, and is not read. If it lists seizures, put each recording's in "
            "NAME_events.tsv, with the columns onset, duration and eventType."
        )
    notes += outside_notes(recording.name, labels, recording.duration_s, recording.gaps)
    labels = replace(labels.noted(*notes), duration_s=recording.duration_s, start=recording.start)
    return with_reviews(labels, path, recording) if path and reviews else labels


def _from_a_file(recording: Recording, own: tuple[str, ...]) -> Labels | None:
    for convention in CONVENTIONS:
        for found in convention.files(recording.path) if recording.path else ():
            if labels := convention.read(found, recording, own):
                return replace(labels, origin=found.name)
    return None


def _from_annotations(recording: Recording, own: tuple[str, ...]) -> Labels:
    labels = labels_in(recording.annotations, recording.name, own)
    skipped = labels.passed_over
    # The monitor marks its files with its model and its alarms. Neither could be a reader's label.
    if models := list(filter(_MONITORS_MODEL.fullmatch, skipped)):
        skipped = {text: count for text, count in skipped.items() if text not in ("alarm", *models)}
    return replace(labels, origin="annotations" if labels.seizures else None, passed_over=skipped)


def outside_notes(name: str, labels: Labels, duration_s: float, gaps: Sequence[Interval] = ()) -> list[str]:
    """On the first seizure that lies after the recording's end, runs past it, or lies in a gap."""
    faults = {
        "after its end": [s for s in labels.seizures if s.onset_s >= duration_s],
        "partly after its end": [s for s in labels.seizures if s.onset_s < duration_s < s.end_s - _SLACK_S],
        "in a gap": [s for s in labels.seizures if gaps and not without([s], gaps)],
    }
    return [
        f"{name} lasts {duration_s:g} s, and its labels ({labels.origin}) put a seizure at "
        f"{found[0].onset_s:g} s to {found[0].end_s:g} s, {where}"
        + f" ({len(found)} in all)" * (len(found) > 1)
        + "."
        for where, found in faults.items()
        if found
    ]


def find_seizures(recording: Recording, seizure_labels: SeizureLabels = ()) -> tuple[Period, ...]:
    """Find a recording's labelled seizures, in a file beside it or in its own annotations.

    Parameters
    ----------
    recording : Recording
        From `read_recording`.
    seizure_labels : str or list of str, optional
        Further texts that mark a seizure, its start or its end.

    Returns
    -------
    tuple of (onset_s, end_s)
        In order, in seconds from the first sample. Also empty for a recording without labels:
        `describe_recording` tells the two apart, and gives the warnings.

    Examples
    --------
    >>> import numpy as np
    >>> from pathlib import Path
    >>> from tempfile import mkdtemp
    >>> from seizure_tf import read_recording
    >>> folder = Path(mkdtemp())
    >>> np.save(folder / "a.npy", np.zeros((2, 6000)))
    >>> _ = (folder / "a_events.csv").write_text("start,end,type\\n20,40,seizure\\n")
    >>> find_seizures(read_recording(folder / "a.npy", sfreq=100))
    (Period(onset_s=20.0, end_s=40.0),)
    """
    return find_labels(recording, seizure_labels).seizures


def _unrecognised(path: Path, has_a_file: bool) -> list[Path]:
    """Files that look like labels and are not read: those named after the recording, or after none."""
    stem = shared_stem(path).lower()
    names, unowned, orphans = _sorted_out(path.parent, path.suffix.lower())
    own = (path.with_name(name) for name in names.get(stem, ()) if name != path.name)
    found = [file for file in own if _looks_like_labels(file, file.name[len(stem) :], path.suffix)]
    found += unowned if has_a_file else unowned + orphans
    read = label_files(path) if found else []
    # The Temple University corpus gives the same labels a second time in .lbl files.
    return [p for p in found if p not in read and not (has_a_file and p.suffix in (".lbl", ".lbl_bi"))]


@while_unchanged
def _sorted_out(folder: Path, suffix: str) -> tuple[dict[str, list[str]], list[Path], list[Path]]:
    """By the stem of each recording with this suffix, the files named after it.

    Also the other files that look like labels, and those of a convention whose recording is missing.
    """
    claims = {name: convention_match(name) for name in names_in(folder)}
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
    is_derived = name.lower().endswith(_TEXT_SUFFIXES) or not stems.isdisjoint(_stems_in(Path(name).stem))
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
    is_short_table = suffix != ".json" and len(head) < 2000 and re.match(r"\s*[\d.:]+[\s,;-]+[\d.:]+", head)
    return bool(_SEIZURE_WORD.search(head) or _TIME_COLUMNS.search(head) or is_short_table)
