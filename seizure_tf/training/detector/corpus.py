"""A folder of labelled recordings as the detector sees them: paired, conditioned, and in one flat array."""

import hashlib
import logging
import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.datasets.dataset import SEIZURE
from seizure_tf.datasets.folder.loader import folder_name, log_summary, open_signals
from seizure_tf.datasets.folder.stretches import BINARY, group, label
from seizure_tf.datasets.locations import cache_root
from seizure_tf.datasets.simulated.patient_files import MARKER
from seizure_tf.errors import InputError
from seizure_tf.files import cannot_write
from seizure_tf.intervals import Interval, merged, without
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.collection import find_recordings
from seizure_tf.scoring.reference import Reference, reference_of

log = logging.getLogger(__name__)

# Half precision keeps three digits of each sample, and halves the scratch file.
_SAMPLE = np.dtype(np.float16)
_LARGEST_UV = 60_000
# A labelled onset or end is often off by a few seconds.
_UNCERTAIN_EDGE_S = 5.0
# With fewer patients the folder may be named after one, and its name stays out of the model's file.
_PATIENTS_IN_A_NAMED_FOLDER = 3


@dataclass(frozen=True, eq=False)
class Labelled:
    """A recording, or a part of one, and where its channels lie in `Corpus.samples`."""

    truth: Reference
    negatives: Sequence[Interval]
    """The time that is known to hold no seizure. Unlike `truth.background`, it includes post-ictal EEG."""
    sha: str
    sfreq: float
    offset: int
    stride: int
    """From one channel to the next."""
    n_chans: int
    n_samples: int

    @property
    def background_s(self) -> float:
        return sum(end_s - onset_s for onset_s, end_s in self.truth.background)

    def part(self, onset_s: float, end_s: float) -> "Labelled":
        def within(spans: Sequence[Interval]) -> tuple[Interval, ...]:
            return merged((a - onset_s, min(b, end_s) - onset_s) for a, b in spans)

        truth = replace(
            self.truth,
            name=f"{self.truth.name} from {onset_s:.0f} s",
            duration_s=end_s - onset_s,
            seizures=within(self.truth.seizures),
            unscored=within(self.truth.unscored),
        )
        start, stop = (min(round(time_s * self.sfreq), self.n_samples) for time_s in (onset_s, end_s))
        return replace(
            self, truth=truth, negatives=within(self.negatives), offset=self.offset + start,
            n_samples=stop - start,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Corpus:
    name: str
    samples: NDArray[np.float16]
    """Every channel of every recording, end to end, in µV. NaN means no signal."""
    recordings: Sequence[Labelled]
    grouped_by: str
    """What stands for a patient: "patient", "folder" or "recording"."""
    simulated: bool
    notes: tuple[str, ...]

    @property
    def checksum(self) -> str:
        facts = [(r.sha, r.n_chans, r.truth.patient, r.truth.seizures, r.negatives) for r in self.recordings]
        return hashlib.sha256(ascii(facts).encode()).hexdigest()

    def rows(self, recording: Labelled, start: int, stop: int) -> NDArray[np.float32]:
        """`[n_chans, n_samples]`: the recording's samples `start:stop`."""
        firsts = recording.offset + recording.stride * np.arange(recording.n_chans)
        stop = min(stop, recording.n_samples)
        return np.array([self.samples[first + start : first + stop] for first in firsts], np.float32)


def load_corpus(
    folder: Path, sfreq: float, conditioning: Conditioning, seizure_labels: Sequence[str] = ()
) -> Corpus:
    """Read and condition every recording. The samples go to a scratch file, so they may exceed memory."""
    entries = find_recordings(folder, seizure_labels)
    labelling = label(folder, entries, BINARY, seizure_labels)
    if SEIZURE not in labelling.classes:
        raise InputError(
            f"{folder} has the classes {' and '.join(labelling.classes)}, and a detector needs seizures. "
            "Call one folder seizure, or name its word with --seizure-label."
        )
    ictal = labelling.classes.index(SEIZURE)
    patients, grouped_by, notes = group(entries, labelling)
    signals = open_signals(entries, None, bipolar=True)
    recordings, offset = [], 0
    for index, signal in signals.items():
        stretches = labelling.stretches[index]
        seizures = merged((a, b) for a, b, number in stretches if number == ictal)
        edges = [(a - _UNCERTAIN_EDGE_S, b + _UNCERTAIN_EDGE_S) for a, b in seizures]
        negatives = without([(a, b) for a, b, number in stretches if number != ictal], edges)
        truth = replace(reference_of(entries[index]), patient=patients[index], seizures=seizures)
        n_samples, n_chans = math.ceil(signal.n_samples * sfreq / signal.sfreq), len(signal.names)
        sha = recording_sha(signal.recording)
        recordings.append(Labelled(truth, negatives, sha, sfreq, offset, n_samples, n_chans, n_samples))
        offset += n_chans * n_samples

    samples = _scratch(offset)
    with progress("Reading recordings", offset) as advance:
        for recording, signal in zip(recordings, signals.values(), strict=True):
            size = recording.n_chans * recording.n_samples
            rows = samples[recording.offset : recording.offset + size].reshape(recording.n_chans, -1)
            _condition(signal, Conditioner(conditioning, signal.sfreq, sfreq, len(rows)), rows)
            advance(size, recording.truth.name)
    log_summary(folder, entries)
    is_named = len({entry.patient for entry in entries} - {None}) >= _PATIENTS_IN_A_NAMED_FOLDER
    name = folder_name(folder.resolve()) if is_named else "own recordings"
    simulated = any(entry.path.with_name(MARKER).exists() for entry in entries)
    return Corpus(name, samples, _without_copies(recordings), grouped_by, simulated, notes)


def _scratch(n_values: int) -> NDArray[np.float16]:
    """The file has no name, so it goes when the process ends. The system's own folder may lie in memory."""
    try:
        cache_root().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=cache_root()) as file:
            missing = np.full(1 << 16, np.nan, _SAMPLE).tobytes()
            for _ in range(n_values // (1 << 16) + 2):  # written out, so that a full disk shows here
                file.write(missing)
            file.flush()
            return np.asarray(np.memmap(file, _SAMPLE, "r+"))
    except OSError as error:
        raise cannot_write(cache_root(), error) from error


def _condition(signal: EegSignal, conditioner: Conditioner, rows: NDArray[np.float16]) -> None:
    done = 0
    for block in signal.blocks():
        fresh = conditioner.push(block.samples)[: rows.shape[1] - done]
        rows[:, done : done + len(fresh)] = fresh.T.clip(-_LARGEST_UV, _LARGEST_UV)
        done += len(fresh)


def _without_copies(recordings: Sequence[Labelled]) -> list[Labelled]:
    """One recording under two patients' names could be trained and tested on."""
    first: dict[str, Labelled] = {}
    for recording in recordings:
        if (kept := first.setdefault(recording.sha, recording)) is not recording:
            log.warning(
                f"{recording.truth.name} holds the same samples as {kept.truth.name}, and is left out."
            )
    return list(first.values())
