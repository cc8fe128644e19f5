"""What the folds share, computed in one pass over each recording and kept on disk by content and settings.

Every trial's covariances are kept. Signals are kept for the pre-ictal trials, because splicing needs them,
and for one trial a minute, from which a run takes the windows that `export` checks.
A filter's energy is `w @ covariance @ w`, so the features are those that the model's own layers compute.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from seizure_tf import __version__
from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.datasets.dataset import Indices
from seizure_tf.datasets.locations import cache_root
from seizure_tf.errors import InputError
from seizure_tf.files import atomic_path, read_json, to_json, write_json
from seizure_tf.intervals import Interval, within
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.csp_cnn import SPEC, split_bands
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.checksum import files_of, signal_key
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Recording
from seizure_tf.training.predictor.patient import Patient

Floats = NDArray[np.float32]

TRIAL_SHAPE = (SPEC.n_times, SPEC.n_chans)
TRIAL_S = SPEC.n_times / SPEC.sfreq
N_ROWS = 18
"""Two halves, each whole and in 8 bands."""
_UPPER = np.triu_indices(SPEC.n_chans)
COVARIANCE_SHAPE = (N_ROWS, len(_UPPER[0]))
"""Of each row's covariance, the upper triangle is kept."""

SHRINKAGE = 0.01
# The log energy of half a trial varies by about this much by chance alone. A feature that varies less is at
# the floor, and scaling it up would only magnify rounding.
_SMALLEST_DEVIATION = 0.2
_BATCH = 16  # its signals stay in the processor's cache

FORMAT_VERSION = 1
CONDITIONING = Conditioning(None, None, ())
"""Resampling alone: the model's filters are in its graph."""

_SAMPLE_EVERY = 12
_SPLICED_AT_ONCE = 64
_BLOCK_S = 32 * TRIAL_S
_SHAPES = {"covariances": COVARIANCE_SHAPE, "signals": TRIAL_SHAPE}


@cache
def _band_splitter() -> Callable[[Floats], Any]:
    start_tensorflow()
    import keras
    import tensorflow as tf

    trial = keras.Input(TRIAL_SHAPE)
    layers = keras.Model(trial, split_bands(trial, SPEC.sfreq))
    traced = tf.function(layers, [tf.TensorSpec([None, *TRIAL_SHAPE])], autograph=False)
    with native_noise_hidden():
        traced(np.zeros((1, *TRIAL_SHAPE), np.float32))  # the first kernel logs which instructions it uses
    return traced


def covariances(trials: Floats) -> Floats:
    """`[n, 1280, 18]` in µV to `[n, *COVARIANCE_SHAPE]`, through the model's own filter layers."""
    packed = np.empty((len(trials), *COVARIANCE_SHAPE), np.float32)
    for start in range(0, len(trials), _BATCH):
        halves, bands = (np.asarray(part) for part in _band_splitter()(trials[start : start + _BATCH]))
        full = np.concatenate([part.swapaxes(-1, -2) @ part for part in (halves[:, :, None], bands)], axis=2)
        packed[start : start + _BATCH] = full[..., _UPPER[0], _UPPER[1]].reshape(-1, *COVARIANCE_SHAPE)
    return packed


def splice(donors: Floats) -> Floats:
    """`[n, 3, time, channels]` to `[n, time, channels]`: the first donor's first third, and so on.

    Each third is shifted to go on from the one before. The filter removes the shift, whereas a step at the
    seam would ring, and teach the model that seams are pre-ictal.
    """
    spliced = donors[:, 0].copy()
    for third in (1, 2):
        seam = round(third * donors.shape[2] / 3)
        shift = spliced[:, seam - 1] - donors[:, third, seam - 1]
        spliced[:, seam:] = donors[:, third, seam:] + shift[:, None]
    return spliced


@dataclass(frozen=True, eq=False)
class Extractor:
    """All that is fitted between the covariances and the classifier."""

    filters: Floats
    """`[rows, channels, filters]`"""
    mean: Floats
    deviation: Floats

    @classmethod
    def fit(cls, packed: Floats, labels: Indices) -> "Extractor":
        """From the training trials' covariances."""
        from seizure_tf.layers.csp import solve_filters

        traces = packed[..., _UPPER[0] == _UPPER[1]].sum(axis=-1)
        means = np.zeros((2, N_ROWS, SPEC.n_chans, SPEC.n_chans))
        for label, mean in enumerate(means):
            weights = (labels == label)[:, None] / np.maximum(traces, 1e-30) / np.sum(labels == label)
            upper = np.einsum("nr,nrp->rp", weights.astype(np.float32), packed)
            mean[:, _UPPER[0], _UPPER[1]] = mean[:, _UPPER[1], _UPPER[0]] = upper
        filters = solve_filters(means[0], means[1], SHRINKAGE)
        features = _log_fractions(packed, filters)
        return cls(filters, features.mean(axis=0), np.maximum(features.std(axis=0), _SMALLEST_DEVIATION))

    def features(self, packed: Floats) -> Floats:
        """The classifier's input, `[n, rows, filters, 1]`."""
        from seizure_tf.layers.csp_features import MAX_DEVIATIONS

        scaled = (_log_fractions(packed, self.filters) - self.mean) / self.deviation
        return np.ascontiguousarray(scaled.clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)[..., None])

    def joined_with(self, classifier: KerasModel) -> KerasModel:
        """The whole model, from µV to probabilities."""
        model = SPEC.build(*TRIAL_SHAPE, 2, SPEC.sfreq)
        by_half = self.filters.reshape(2, -1, SPEC.n_chans, SPEC.n_chans)
        model.get_layer("csp_whole").set_weights([by_half[:, 0]])
        model.get_layer("csp_bands").set_weights([by_half[:, 1:]])
        model.get_layer("features").set_weights([self.mean, self.deviation])
        for layer in classifier.layers:
            if layer.weights:
                model.get_layer(layer.name).set_weights(layer.get_weights())
        return model


def _log_fractions(packed: Floats, filters: Floats) -> Floats:
    from seizure_tf.layers.csp import log_fractions

    times_counted = np.where(_UPPER[0] == _UPPER[1], 1, 2).astype(np.float32)
    products = filters[:, _UPPER[0]] * filters[:, _UPPER[1]] * times_counted[:, None]
    return log_fractions((packed.swapaxes(0, 1) @ products).swapaxes(0, 1))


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

    def spliced(self, among: Indices, n: int, rng: Generator) -> Iterator[Floats]:
        """In batches, the covariances of `n` new trials, each spliced from three different ones."""
        donors = among[np.array([rng.choice(len(among), 3, replace=False) for _ in range(n)], np.intp)]
        for start in range(0, n, _SPLICED_AT_ONCE):
            signals = self.read("signals", donors[start : start + _SPLICED_AT_ONCE].ravel())
            yield covariances(splice(signals.reshape(-1, 3, *TRIAL_SHAPE)))


def open_trials(patient: Patient, folder: Path) -> Trials:
    """The patient's trials. A recording that is not in the cache yet is read."""
    stems, names, onsets_s, rows = [], dict[str, str](), [], []
    with progress(f"Reading {patient.name}", len(patient.paths)) as advance:
        for name, path in patient.paths.items():
            stems.append(cache_recording(path, patient.preictal_periods(name), folder))
            if (twin := names.setdefault(stems[-1].name.split("-")[0], name)) != name:
                raise InputError(
                    f"{twin} and {name} are the same recording, which could then be both trained and "
                    "tested on. Remove one of them."
                )
            index = read_json(stems[-1].with_suffix(".json"))
            onsets_s.append(patient.starts_s[name] + TRIAL_S * np.array(index["covariances"]))
            has_signal = np.isin(index["covariances"], index["signals"])
            rows.append([np.arange(len(has_signal)), np.where(has_signal, np.cumsum(has_signal) - 1, -1)])
            advance(note=name)
    file_index = np.repeat(np.arange(len(stems)), list(map(len, onsets_s)))
    by_kind = dict(zip(_SHAPES, np.concatenate(rows, axis=1), strict=True))
    checksum = _digest([list(names), list(patient.starts_s.values()), patient.seizures])
    return Trials(stems, np.concatenate(onsets_s), file_index, by_kind, checksum)


def cache_recording(path: str, preictal: Sequence[Interval], folder: Path) -> Path:
    """Make sure that the cache holds the recording, and return its stem. `preictal` counts from its start."""
    recording = read_recording(path)
    preictal = [(a, b) for a, b in preictal if b > 0 and a < recording.duration_s]
    settings = _digest([FORMAT_VERSION, __version__, preictal])
    stem = folder / f"{_content_key(recording, folder)}-{settings[:8]}"
    if _is_whole(stem):
        return stem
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
    return stem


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
    with suppress(InputError):
        if isinstance(key := read_json(memo), str):
            return key
    digests = []
    for path in files_of(recording):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    write_json(memo, key := _digest(digests)[:24])
    return key


def _is_whole(stem: Path) -> bool:
    try:
        index = read_json(stem.with_suffix(".json"))
        return all(
            stem.with_suffix(f".{kind}").stat().st_size == 4 * math.prod(shape) * len(index[kind])
            for kind, shape in _SHAPES.items()
        )
    except (InputError, OSError, KeyError, TypeError):
        return False


def _digest(value: Any) -> str:
    return hashlib.sha256(to_json(value).encode()).hexdigest()
