"""One patient's recordings and seizures on a single clock, from the headers and annotations alone."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from seizure_tf.datasets.simulated.patient_files import MARKER
from seizure_tf.errors import InputError
from seizure_tf.intervals import Interval, joined
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.collection import Entry, find_recordings
from seizure_tf.recordings.labels.labels import label_notes
from seizure_tf.scoring.prediction import MERGE_SEIZURES_S, PREICTAL_S

log = logging.getLogger(__name__)

BRIDGED_GAP_S = 60.0

_CLOCK_ERROR_S = 10.0
_DAY_S = 86_400.0


@dataclass(frozen=True)
class Patient:
    """Plain values, so that a job can take it. Times are on the patient's clock, and in order."""

    name: str
    paths: Mapping[str, str]
    starts_s: Mapping[str, float]
    """Like `paths`, by the recording's name."""
    recorded: Sequence[Interval]
    seizures: Sequence[Interval]
    """With close ones merged."""
    simulated: bool = False
    notes: Sequence[str] = ()

    def preictal_periods(self, recording: str | None = None) -> list[Interval]:
        """For each seizure, up to 30 minutes: across short gaps, but not a long one or another seizure.

        With a recording's name, they are in seconds from its start.
        """
        bridged, start_s = joined(self.recorded, BRIDGED_GAP_S), self.starts_s[recording] if recording else 0
        periods, previous_end_s = [], float("-inf")
        for onset_s, end_s in self.seizures:
            unbroken_from_s = next((a for a, b in bridged if a <= onset_s <= b), onset_s)
            periods.append((max(onset_s - PREICTAL_S, previous_end_s, unbroken_from_s), onset_s))
            previous_end_s = end_s
        return [(a - start_s, b - start_s) for a, b in periods]

    def place_of(self, time_s: float) -> str:
        """Such as "chb01_03.edf at 2996 s"."""
        names = list(self.starts_s)
        name = next((name for name in reversed(names) if self.starts_s[name] <= time_s), names[0])
        return f"{name} at {time_s - self.starts_s[name]:.0f} s"


def entries_by_patient(
    folder: Path, is_cohort: bool = False, seizure_labels: Sequence[str] = ()
) -> dict[str, list[Entry]]:
    """The folder's recordings by patient.

    Where neither path nor header names one, they are all one patient's, or in a cohort each subfolder's are.
    """
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder of one patient's annotated recordings.")
    found: dict[str, list[Entry]] = {}
    for entry in find_recordings(folder, seizure_labels):
        subfolder, is_below, _ = entry.name.partition("/")
        # As in the paper, CHB-MIT's two stays of one person, chb01 and chb21, get a model each.
        name = entry.case or (subfolder if is_cohort and is_below else folder.resolve().name)
        found.setdefault(name, []).append(entry)
    (first_name, first), *others = found.items()
    if not others and first_name == first[0].recording.patient_key:  # a hash, which tells the reader nothing
        return {folder.resolve().name: first}
    return dict(sorted(found.items()))


def load_patient(name: str, entries: Sequence[Entry]) -> Patient:
    """Put the recordings on one clock. One that lacks a channel is left out, but not its seizures."""
    placed, notes = _on_one_clock(entries)
    for note in label_notes(entry.labels for entry in entries):
        log.warning(note)
    starts_s, paths, recorded, refusals = {}, {}, [], []
    for start_s, entry in placed:
        if entry.labels.unknown:
            cause = "is left out: only a part of it was reviewed, and a predictor must know every seizure."
            refusals.append(InputError(f"{entry.path} {cause} Label all of it."))
            notes.append(f"{entry.name} {cause}")
            continue
        try:
            open_signal(entry.recording, BIPOLAR_18)
        except InputError as refusal:
            refusals.append(refusal)
            log.warning(refusal)
            notes.append(f"{entry.name} is left out: it does not give the 18 bipolar channels in µV.")
            continue
        starts_s[entry.name], paths[entry.name] = start_s, str(entry.path.absolute())
        recorded += [(start_s + a, start_s + b) for a, b in entry.recording.intervals]
    if not paths:
        raise refusals[0]
    seizures = [(start_s + a, start_s + b) for start_s, entry in placed for a, b in entry.seizures]
    if unlabelled := [entry.name for entry in entries if entry.labelled_by is None]:
        notes.append(
            f"Nothing says whether {len(unlabelled)} of {len(entries)} recordings, such as {unlabelled[0]}, "
            "have seizures. They are taken to have none."
        )
    simulated = any((entry.path.parent / MARKER).exists() for entry in entries)
    return Patient(name, paths, starts_s, recorded, joined(seizures, MERGE_SEIZURES_S), simulated, notes)


def _on_one_clock(entries: Sequence[Entry]) -> tuple[list[tuple[float, Entry]], list[str]]:
    dated = [(entry.start.replace(tzinfo=None), entry) for entry in entries if entry.start]
    dated.sort(key=lambda pair: pair[0])
    placed = [((start - dated[0][0]).total_seconds(), entry) for start, entry in dated]
    faults = [f"{entry.name} has no start time" for entry in entries if not entry.start]
    faults += [
        f"{first.name} and {second.name} overlap in time"
        for (first_s, first), (second_s, second) in pairwise(placed)
        if second_s < first_s + first.duration_s - _CLOCK_ERROR_S
    ]
    notes, least_gap_s = [], 0.0
    if faults and len(entries) > 1:
        notes.append(
            f"{faults[0]}, so the recordings are taken in the order of their names, a day apart. "
            "No pre-ictal period or margin reaches from one into another."
        )
    if faults:
        placed, least_gap_s = [(0.0, entry) for entry in entries], _DAY_S
    in_turn, earliest_s = [], 0.0
    for start_s, entry in placed:
        in_turn.append((max(start_s, earliest_s), entry))
        earliest_s = in_turn[-1][0] + entry.duration_s + least_gap_s
    return in_turn, notes
