"""A recording's seizures: from a file of labels beside it, or from its own annotations."""

from dataclasses import replace
from pathlib import Path

from seizure_tf.intervals import Period
from seizure_tf.recordings.labels import chbmit_summary, events_labels, helsinki, seizeit, siena, tusz
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.markers import labels_in
from seizure_tf.recordings.labels.reviews import review_files, with_reviews
from seizure_tf.recordings.labels.strays import stray_label_files
from seizure_tf.recordings.labels.wording import SeizureLabels, is_seizure, own_labels
from seizure_tf.recordings.recording import Recording

CONVENTIONS = tuple(
    module.CONVENTION for module in (events_labels, tusz, seizeit, siena, helsinki, chbmit_summary)
)
"""The first that has labels for a recording is used, so a table of one's own corrects any other."""


def label_files(path: Path) -> list[Path]:
    """The files beside a recording that hold its labels, or may. No output should replace one."""
    return [found for convention in CONVENTIONS for found in convention.files(path)] + review_files(path)


def find_labels(recording: Recording, seizure_labels: SeizureLabels = (), reviews: bool = True) -> Labels:
    """From the first file beside it that has labels for it, or else its own annotations; then its reviews."""
    own, path = own_labels(seizure_labels), recording.path
    labels, notes = _from_a_file(recording, own), []
    if labels is None:
        labels = labels_in(recording.annotations, recording.name, own)
        labels = replace(labels, origin="annotations" if labels.seizures else None)
        lists = [found.name for c in CONVENTIONS if path and c.lists_several for found in c.files(path)]
        notes += [f"{recording.name} is not in {name}, which lies beside it." for name in lists[:1]]
    elif not labels.seizures and any(is_seizure(mark.text, own) for mark in recording.annotations):
        notes.append(
            f"{recording.name} has an annotation of a seizure, but {labels.origin} has none, and is followed."
        )
    for stray in _strays(path, labels.origin) if path else ():
        notes.append(
            f"{stray} looks like labels, and is not read. If it lists seizures, put each recording's in "
            "NAME_events.tsv, with the columns onset, duration and eventType."
        )
    if late := [onset_s for onset_s, _ in labels.seizures if onset_s >= recording.duration_s]:
        notes.append(
            f"{recording.name} lasts {recording.duration_s:g} s, and its labels ({labels.origin}) put a "
            f"seizure at {late[0]:g} s."
        )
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


def _strays(path: Path, origin: str | None) -> list[Path]:
    has_a_file = origin not in (None, "annotations")
    strays = stray_label_files(path, tuple(convention.named for convention in CONVENTIONS), has_a_file)
    if strays and has_a_file:
        # CHB-MIT and the Temple University corpus give the same labels a second time in these.
        read = label_files(path)
        return [p for p in strays if p not in read and p.suffix not in (".seizures", ".lbl", ".lbl_bi")]
    return strays


def find_seizures(recording: Recording, seizure_labels: SeizureLabels = ()) -> tuple[Period, ...]:
    """The onset and end, in seconds, of each labelled seizure. `seizure_labels` are further texts for one."""
    return find_labels(recording, seizure_labels).seizures
