"""A simulated patient's scalp potentials: mixed sources that drift slowly, artifacts, and seizures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from seizure_tf.simulation import waves

SFREQ = 256
PLANTED_S = 1800

# Places on a flattened head: x runs to the right and y to the nose.
ELECTRODES = {
    "FP1": (-0.3, 0.95), "FP2": (0.3, 0.95), "FT9": (-1.15, 0.35), "FT10": (1.15, 0.35),
    "F7": (-0.8, 0.6), "F3": (-0.4, 0.5), "FZ": (0, 0.5), "F4": (0.4, 0.5), "F8": (0.8, 0.6),
    "T7": (-1, 0), "C3": (-0.5, 0), "CZ": (0, 0), "C4": (0.5, 0), "T8": (1, 0),
    "P7": (-0.8, -0.6), "P3": (-0.4, -0.5), "PZ": (0, -0.5), "P4": (0.4, -0.5), "P8": (0.8, -0.6),
    "O1": (-0.3, -0.95), "O2": (0.3, -0.95),
}  # fmt: skip
_PLACES = np.array(list(ELECTRODES.values()))

_BACKGROUND_UV, _BACKGROUND_POLE = 18.0, 0.95
_RHYTHM_UV, _RHYTHM_POLE = 10.0, 0.96
_PLANTED_GAIN, _PLANTED_BACKGROUND_SOURCES = 3.0, 3
_PLANTED_RISE_S = 240
# Each source's log gain wanders on two time scales: (seconds, standard deviation).
_DRIFTS = ((3 * 3600, 0.15), (20, 0.12))
_SECONDS_BETWEEN_ARTIFACTS = 20

Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Head:
    """One background source under each electrode, then the rhythms. The last rhythm lies at the focus."""

    mixing: Floats
    """`[n_electrodes, n_sources]` in µV."""
    rhythms_hz: Sequence[float]
    gains: Floats
    """`[n_sources, n_seconds]` over the whole stay, gaps included."""
    seizures: Sequence[tuple[int, int]]


def draw_head(rng: Generator, n_seconds: int, seizures: Sequence[tuple[int, int]], planted: bool) -> Head:
    """With `planted`, the focus grows louder before each onset. Nothing else depends on the flag."""
    rhythms_hz = [rng.uniform(5, 7), rng.uniform(9, 11), rng.uniform(12, 15), rng.uniform(17, 28)]
    focus = _PLACES[rng.integers(4, 19)]
    rhythm_places = [(0, 0.5), (rng.uniform(-0.3, 0.3), -0.9), (0, 0), focus]
    mixing = np.column_stack(
        [_BACKGROUND_UV * _spread(place, 0.3) for place in _PLACES]
        + [_RHYTHM_UV * _spread(place, 0.4) for place in rhythm_places]
    )
    shape = (mixing.shape[1], n_seconds)
    gains = np.exp(sum(size * _wander(rng, shape, time_s) for time_s, size in _DRIFTS))
    if planted:
        growth = np.ones(n_seconds)
        for onset_s, _ in seizures:
            since_s = np.arange(min(PLANTED_S, onset_s)) + max(PLANTED_S - onset_s, 0)
            before = growth[onset_s - len(since_s) : onset_s]
            np.maximum(before, _PLANTED_GAIN ** np.minimum(since_s / _PLANTED_RISE_S, 1), out=before)
        nearest = np.argsort(-_spread(focus, 1))[:_PLANTED_BACKGROUND_SOURCES]
        gains[[*nearest, -1]] *= growth
    return Head(mixing.astype(np.float32), rhythms_hz, gains.astype(np.float32), seizures)


def potentials(head: Head, rng: Generator, start_s: int, n_seconds: int) -> Floats:
    """`[n_electrodes, n_seconds * SFREQ]` in µV. A seizure must lie wholly inside or outside."""
    from scipy.signal import lfilter

    sources = rng.random((head.mixing.shape[1], n_seconds * SFREQ), np.float32)
    sources -= 0.5  # uniform noise is the quickest to draw, and the filters make it near Gaussian
    poles = [[_BACKGROUND_POLE]] * len(ELECTRODES)
    poles += [list(_RHYTHM_POLE * np.exp(np.array([2j, -2j]) * np.pi * hz / SFREQ)) for hz in head.rhythms_hz]
    for source, own_poles, gains in zip(sources, poles, head.gains, strict=True):
        feedback = np.poly(own_poles).real.astype(np.float32)
        deviation = np.linalg.norm(lfilter([1], feedback, np.eye(1, SFREQ)[0])) / np.sqrt(12)
        filtered = lfilter(np.array([1 / deviation], np.float32), feedback, source).reshape(n_seconds, SFREQ)
        source[:] = (filtered * gains[start_s : start_s + n_seconds, None]).ravel()
    scalp = head.mixing @ sources

    _add_artifacts(scalp, rng)
    focus = head.mixing[:, -1:] / _RHYTHM_UV
    for onset_s, end_s in head.seizures:
        if start_s <= onset_s < start_s + n_seconds:
            during = scalp[:, (onset_s - start_s) * SFREQ : (end_s - start_s) * SFREQ]
            during += 200 * (focus**0.3) * waves.seizure(rng, during.shape[1], SFREQ)
    return scalp


def _add_artifacts(scalp: Floats, rng: Generator) -> None:
    n = 4 * SFREQ
    taper = np.minimum(4 * np.hanning(n), 1)
    for start in rng.integers(0, scalp.shape[1] - n, scalp.shape[1] // SFREQ // _SECONDS_BETWEEN_ARTIFACTS):
        kind, place, width = (
            (waves.blink, (0, 1.1), 0.4),
            (waves.muscle, (rng.choice([-1.1, 1.1]), 0.1), 0.3),
            (waves.electrode_pop, rng.choice(_PLACES), 0.05),
        )[rng.choice(3, p=[0.7, 0.25, 0.05])]
        scalp[:, start : start + n] += np.outer(_spread(place, width), taper * kind(rng, n, SFREQ))
    hum = np.sin(2 * np.pi * 60 * np.arange(SFREQ) / SFREQ)
    by_second = scalp.reshape(len(scalp), -1, SFREQ)
    by_second += np.outer(rng.uniform(0, 6, len(scalp)), hum).astype(np.float32)[:, None]


def _spread(place: Sequence[float] | NDArray[np.float64], width: float) -> NDArray[np.float64]:
    return np.exp(-0.5 * ((_PLACES - np.asarray(place)) ** 2).sum(axis=1) / width**2)


def _wander(rng: Generator, shape: tuple[int, int], time_s: float) -> NDArray[np.float64]:
    """Ornstein-Uhlenbeck processes of unit variance, one value a second."""
    from scipy.signal import lfilter

    memory = np.exp(-1 / time_s)
    steps = rng.standard_normal(shape)
    steps[:, 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], steps)
