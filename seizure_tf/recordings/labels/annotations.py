"""A recording's seizures: from a file of labels beside it, or from its own annotations."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from seizure_tf.intervals import Interval, Period, without
from seizure_tf.recordings.labels import corpora, events_labels, helsinki, siena
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.labels.reviews import review_files, with_reviews
from seizure_tf.recordings.labels.unrecognised import unrecognised_label_files
from seizure_tf.recordings.labels.wording import SeizureLabels, is_seizure, meaning, own_labels
from seizure_tf.recordings.recording import Recording

_SLACK_S = 1.0  # labels are often rounded to whole seconds
_MONITORS_MODEL = re.compile(r"model sha256 [0-9a-f]{64}")

CONVENTIONS = (
    events_labels.CONVENTION, corpora.TUSZ, corpora.SEIZEIT, siena.CONVENTION, helsinki.CONVENTION,
    corpora.CHBMIT, corpora.WFDB, events_labels.SHARED_TABLE,
)  # fmt: skip
"""The first that has labels for a recording is used, so NAME_events.tsv corrects any other."""


def label_files(path: Path) -> list[Path]:
    """The files beside a recording that hold its labels, or may. No output should replace one."""
    return [found for convention in CONVENTIONS for found in convention.files(path)] + review_files(path)


def find_labels(recording: Recording, seizure_labels: SeizureLabels = (), reviews: bool = True) -> Labels:
    """From the first file beside it that has labels for it, or else its own annotations; then its reviews."""
    own, path = own_labels(seizure_labels), recording.path
    labels, notes = _from_a_file(recording, own), []
    if labels is None:
        labels = _from_annotations(recording, own)
        lists = [found.name for c in CONVENTIONS if path and c.lists_several for found in c.files(path)]
        notes += [f"{recording.name} is not in {name}, which lies beside it." for name in lists[:1]]
    elif not labels.seizures and any(
        meaning(mark.text, own) and is_seizure(mark.text, own) for mark in recording.annotations
    ):
        notes.append(
            f"{recording.name} has an annotation of a seizure, but {labels.origin} has none, and is followed."
        )
    notes += map(_not_read, _unrecognised(path, labels.origin) if path else ())
    notes += outside_notes(recording.name, labels, recording.duration_s, recording.gaps)
    labels = replace(
        labels, notes=(*labels.notes, *notes), duration_s=recording.duration_s, start=recording.start
    )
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


def _unrecognised(path: Path, origin: str | None) -> list[Path]:
    has_a_file = origin not in (None, "annotations")
    found = unrecognised_label_files(path, tuple(convention.named for convention in CONVENTIONS), has_a_file)
    read = label_files(path) if found else []
    # The Temple University corpus gives the same labels a second time in .lbl files.
    return [p for p in found if p not in read and not (has_a_file and p.suffix in (".lbl", ".lbl_bi"))]


def _not_read(path: Path) -> str:
    return (
        f"{path} looks like labels, and is not read. If it lists seizures, put each recording's in "
        "NAME_events.tsv, with the columns onset, duration and eventType."
    )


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
