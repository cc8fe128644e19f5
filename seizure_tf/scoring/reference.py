"""What a recording's events are scored against: its seizures, its background, and whose it is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from seizure_tf.intervals import Interval, without
from seizure_tf.recordings.collection import Entry, case_in
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.scoring.matching import RULES, with_tolerance

NO_SOURCE = "."

_POST_ICTAL = re.compile(r"post[ _-]?ictal", re.IGNORECASE)


@dataclass(frozen=True)
class Reference:
    name: str
    patient: str
    source: str
    """The folders above the patient's, such as a hospital or a device. "." where there are none."""
    duration_s: float
    seizures: Sequence[Interval] = ()
    unscored: Sequence[Interval] = ()
    """Time that is not known to be background: unreviewed, unsure, or just after another file's seizure."""

    @property
    def background(self) -> tuple[Interval, ...]:
        """The time in which an event is a false alarm."""
        return without([(0, self.duration_s)], [*map(with_tolerance, self.seizures), *self.unscored])


def reference_of(entry: Entry) -> Reference:
    """As in training, a recording without labels is all seizure in a seizure folder, and else background."""
    seizures: Sequence[Interval] = entry.seizures
    if not entry.labelled_by and any(map(is_seizure, PurePosixPath(entry.name).parent.parts)):
        seizures = ((0.0, entry.duration_s),)
    unscored = unscored_in(entry.name, entry.labels)
    patient = entry.patient or entry.name
    return Reference(entry.name, patient, source_in(entry.name), entry.duration_s, seizures, unscored)


def unscored_in(name: str, labels: Labels) -> tuple[Interval, ...]:
    """A file that its path calls post-ictal is taken to begin as a seizure ends, within the tolerance."""
    follows_a_seizure = _POST_ICTAL.search(name) is not None
    return ((0.0, RULES.toleranceEnd),) * follows_a_seizure + tuple(labels.unknown)


def source_in(name: str) -> str:
    """The folders of a relative path that lie above the first part to name a patient."""
    parts = PurePosixPath(name).parts
    patient = case_in(name)  # TUSZ names its patient's folder with a bare code, and has sessions below it
    depth = next((n for n, part in enumerate(parts) if case_in(f"{part}/") or part.lower() == patient), 0)
    return "/".join(parts[:depth]) or NO_SOURCE
