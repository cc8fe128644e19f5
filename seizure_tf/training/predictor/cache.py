"""What the folds share, computed in one pass over each recording and kept on disk by content and settings.

Every trial's covariances are kept. Signals are kept for the pre-ictal trials, because splicing needs them,
and for one trial a minute, from which a run takes the windows that `export` checks.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf import __version__
from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.datasets.dataset import Indices
from seizure_tf.datasets.locations import cache_root
from seizure_tf.errors import InputError
from seizure_tf.files import atomic_path, read_json, to_json, write_json
from seizure_tf.intervals import Interval, within
from seizure_tf.models.csp_cnn import SPEC
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.checksum import files_of, signal_key
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Recording
from seizure_tf.training.predictor.features import (
    COVARIANCE_SHAPE,
    TRIAL_S,
    TRIAL_SHAPE,
    Floats,
    covariances,
)
from seizure_tf.training.predictor.patient import Patient, PatientFile

FORMAT_VERSION = 1
CONDITIONING = Conditioning(None, None, ())
"""Resampling alone: the model's filters are in its graph."""

_SAMPLE_EVERY = 12
_BLOCK_S = 32 * TRIAL_S
_SHAPES = {"covariances": COVARIANCE_SHAPE, "signals": TRIAL_SHAPE}


def default_folder() -> Path:
    return cache_root() / "trials"


@dataclass(frozen=True, eq=False)
class Trials:
    """A patient's whole trials with signal on all channels, in order of time."""

    stems: Sequence[Path]
    """For each file, its entry in the cache."""
    onsets_s: NDArray[np.float64]
    file_index: Indices
    rows: dict[str, Indices]
    """Each trial's row in its file's "covariances" and "signals"; -1 where the signal is not kept."""
    checksum: str

    @property
    def has_signal(self) -> NDArray[np.bool_]:
        return self.rows["signals"] >= 0

    def read(self, kind: str, which: Indices) -> Floats:
        """The "covariances" or the "signals" of these trials."""
        values, rows = np.empty((len(which), *_SHAPES[kind]), np.float32), self.rows[kind][which]
        assert (rows >= 0).all()
        for index in np.unique(self.file_index[which]):
            with self.stems[index].with_suffix(f".{kind}").open("rb", buffering=0) as file:
                for place in np.flatnonzero(self.file_index[which] == index):
                    file.seek(rows[place] * values[place].nbytes)
                    file.readinto(values[place].data)
        return values


def open_trials(patient: Patient, folder: Path) -> Trials:
    """The patient's trials. A recording that is not in the cache yet is read."""
    stems, names = [], dict[str, str]()
    with progress(f"Reading {patient.name}", len(patient.files)) as advance:
        for file in patient.files:
            stems.append(folder / cache_recording(file.path, preictal_in(file, patient), str(folder)))
            twin = names.setdefault(stems[-1].name.split("-")[0], file.name)
            if twin != file.name:
                raise InputError(
                    f"{twin} and {file.name} are the same recording, which could then be both trained and "
                    "tested on. Remove one of them."
                )
            advance(note=file.name)
    indexes = [read_json(stem.with_suffix(".json")) for stem in stems]
    onsets_s, rows = [], dict[str, list[Indices]](covariances=[], signals=[])
    for file, index in zip(patient.files, indexes, strict=True):
        onsets_s.append(file.start_s + TRIAL_S * np.array(index["covariances"]))
        has_signal = np.isin(index["covariances"], index["signals"])
        rows["covariances"].append(np.arange(len(has_signal)))
        rows["signals"].append(np.where(has_signal, np.cumsum(has_signal) - 1, -1))
    return Trials(
        stems=stems,
        onsets_s=np.concatenate(onsets_s),
        file_index=np.repeat(np.arange(len(stems)), list(map(len, onsets_s))),
        rows={kind: np.concatenate(parts) for kind, parts in rows.items()},
        checksum=_digest([list(names), [file.start_s for file in patient.files], patient.seizures]),
    )


def preictal_in(file: PatientFile, patient: Patient) -> list[Interval]:
    """The pre-ictal periods that touch the file, in seconds from its start."""
    periods = [(a - file.start_s, b - file.start_s) for a, b in patient.preictal_periods()]
    return [(a, b) for a, b in periods if b > 0 and a < file.spans[-1][1]]


def cache_recording(path: str, preictal: Sequence[Interval], folder: str) -> str:
    """Make sure that the cache holds the recording, and return its key there."""
    settings = _digest([FORMAT_VERSION, __version__, preictal])
    recording = read_recording(path)
    stem = Path(folder, f"{_content_key(recording, Path(folder))}-{settings[:8]}")
    if _is_whole(stem):
        return stem.name
    numbers: dict[str, list[int]] = {"covariances": [], "signals": []}
    with (
        atomic_path(stem.with_suffix(".covariances")) as covariance_path,
        atomic_path(stem.with_suffix(".signals")) as signal_path,
        covariance_path.open("wb") as covariance_file,
        signal_path.open("wb") as signal_file,
    ):
        for places, trials in _cut_trials(open_signal(recording, BIPOLAR_18, quiet=True)):
            is_kept = within((places + 1) * TRIAL_S, preictal) | (places % _SAMPLE_EVERY == 0)
            covariance_file.write(covariances(trials).tobytes())
            signal_file.write(trials[is_kept].tobytes())
            numbers["covariances"] += places.tolist()
            numbers["signals"] += places[is_kept].tolist()
    write_json(stem.with_suffix(".json"), {"format_version": FORMAT_VERSION, **numbers})
    return stem.name


def _cut_trials(signal: EegSignal) -> Iterator[tuple[Indices, Floats]]:
    """Block by block, the numbers and samples of the trials that have signal throughout."""
    conditioner = Conditioner(CONDITIONING, signal.sfreq, SPEC.sfreq, SPEC.n_chans)
    left_over, n_done = np.empty((0, SPEC.n_chans), np.float32), 0
    for block in signal.blocks(_BLOCK_S):
        samples = np.concatenate([left_over, conditioner.push(block.samples)])
        n_trials = len(samples) // SPEC.n_times
        trials, left_over = np.split(samples, [n_trials * SPEC.n_times])
        trials = trials.reshape(n_trials, *TRIAL_SHAPE)
        whole = np.flatnonzero(np.isfinite(trials).all(axis=(1, 2)))
        yield n_done + whole, trials[whole]
        n_done += n_trials


def _content_key(recording: Recording, folder: Path) -> str:
    """Hashing reads the whole file, so the key is remembered for as long as the file is untouched."""
    memo = folder / "keys" / f"{signal_key(recording)}.json"
    if isinstance(key := _read_if_sound(memo), str):
        return key
    digests = []
    for path in files_of(recording):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    write_json(memo, key := _digest(digests)[:24])
    return key


def _is_whole(stem: Path) -> bool:
    index = _read_if_sound(stem.with_suffix(".json"))
    try:
        return all(
            stem.with_suffix(f".{kind}").stat().st_size == 4 * math.prod(shape) * len(index[kind])
            for kind, shape in _SHAPES.items()
        )
    except (OSError, KeyError, TypeError):
        return False


def _read_if_sound(path: Path) -> Any:
    try:
        return read_json(path)
    except InputError:
        return None


def _digest(value: Any) -> str:
    return hashlib.sha256(to_json(value).encode()).hexdigest()
