"""What is known of one recording's seizures, whichever convention it came in."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from seizure_tf.intervals import Interval, Period
from seizure_tf.phrases import some_of
from seizure_tf.recordings.recording import Recording

ROUNDING_S = 0.021
"""Times are written to a hundredth of a second, so rows that join may seem to overlap or to leave a gap."""

_MOST_NOTES = 20
_MOST_TEXTS = 20
_LONGEST_TEXT = 40


@dataclass(frozen=True)
class Labels:
    seizures: tuple[Period, ...] = ()
    origin: str | None = None
    """Where they were read. None if nothing says whether the recording has seizures."""
    passed_over: Mapping[str, int] = field(default_factory=dict)
    """How often each text occurs that was not taken for a seizure."""
    unknown: tuple[Interval, ...] = ()
    """Time that is neither seizure nor background: nobody reviewed it, or they were unsure."""
    unsure: tuple[Interval, ...] = ()
    """The part of `unknown` that a reviewer looked at and could not decide."""
    rejected: tuple[Interval, ...] = ()
    """Alarms that a reviewer found false. They are part of the background."""
    notes: tuple[str, ...] = ()
    """What was assumed, mended or not understood."""
    duration_s: float | None = None
    """The recording's length, where the labels or the recording give it."""
    start: datetime | None = None
    reviewed: bool = False
    """Whether they are a review's, whose background is time that somebody looked at."""
    patient: str | None = None
    """Whose recording it is, where only the labels' convention tells."""

    def noted(self, *notes: str) -> "Labels":
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True)
class Convention:
    """One way of keeping labels in a file."""

    files: Callable[[Path], list[Path]]
    """Those beside the recording at this path, the best first."""
    read: Callable[[Path, Recording | None, tuple[str, ...]], Labels | None]
    """From the file, its recording if that is at hand, and the user's own texts. None if it is not listed."""
    named: re.Pattern[str]
    """Matches the name of such a file. Its first group is the stem of the recording, if it has one."""
    lists_several: bool = False
    """One file serves a folder, and cannot be read without the recordings."""


def count_skipped(labels: Iterable[Labels]) -> dict[str, int]:
    """The texts that were skipped in several recordings, the most frequent first."""
    counts: Counter[str] = Counter()
    for one in labels:
        counts.update(one.passed_over)
    return dict(counts.most_common())


def label_notes(labels: Iterable[Labels]) -> list[str]:
    """What a command must tell its user about the labels that it read."""
    labels = list(labels)
    notes = list(dict.fromkeys(note for one in labels for note in one.notes))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more such notes: inspect shows each recording's."]
    if counts := count_skipped(labels):
        texts = [f'"{text[:_LONGEST_TEXT]}" ({count})' for text, count in counts.items()]
        notes.append(
            f"Skipped, as not seizures: {some_of(texts, _MOST_TEXTS)}. "
            "If one marks a seizure, or its start or end, give it with --seizure-label TEXT."
        )
    return notes


def shared_stem(path: Path) -> str:
    """What a recording, its labels and its detections have in common: `X` of `X_eeg.edf`."""
    stem = Path(re.sub(r"\.gz$|(?<=\.edf)\.seizures$", "", path.name)).stem
    tables = "|_events|_annotations|_labels|_seizures|_a[12]" * (path.suffix in (".tsv", ".csv"))
    return re.sub(rf"(_i?eeg)?(_detections{tables})?$", "", stem) or stem
