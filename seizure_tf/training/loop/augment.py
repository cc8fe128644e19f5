"""Random changes to a batch of training windows."""

from functools import lru_cache

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from seizure_tf.datasets.dataset import Signal
from seizure_tf.models.spec import Augmentation
from seizure_tf.simulation import waves

_ARTIFACT_BANK = 2048


def add_noise(x: Signal, snr_db: ArrayLike, rng: Generator) -> Signal:
    """White noise at `snr_db` below the variance of each window and channel of `[n, n_times, n_chans]`."""
    scale = x.std(axis=1, keepdims=True) * 10 ** (-np.reshape(snr_db, (-1, 1, 1)) / 20)
    return x + scale.astype(np.float32) * rng.standard_normal(x.shape, np.float32)


@lru_cache(maxsize=2)
def _artifact_bank(n_times: int, sfreq: float) -> Signal:
    rng = np.random.default_rng(0)
    return np.array([waves.artifact(rng, n_times, sfreq) for _ in range(_ARTIFACT_BANK)], np.float32)


def _narrow_band(x: Signal, sfreq: float, rng: Generator) -> Signal:
    """As through an amplifier with other corner frequencies. Mirroring keeps the ends from wrapping round."""
    mirrored = np.concatenate([x, x[:, ::-1]], axis=1)
    hertz = np.fft.rfftfreq(mirrored.shape[1], 1 / sfreq)[:, None]
    high_hz, low_hz = rng.uniform(25, 70, (len(x), 1, 1)), rng.uniform(0.05, 1.6, (len(x), 1, 1))
    gain = hertz / np.sqrt((hertz**2 + low_hz**2) * (1 + (hertz / high_hz) ** 8))
    return np.fft.irfft(np.fft.rfft(mirrored, axis=1) * gain, axis=1)[:, : x.shape[1]].astype(np.float32)


def augment(x: Signal, augmentation: Augmentation, sfreq: float | None, rng: Generator) -> Signal:
    """A changed copy of `[n, n_times, n_chans]` in µV. Artifacts need `sfreq`."""
    n, n_times, n_chans = x.shape[0], x.shape[1], x.shape[-1]
    x = x.copy()
    if augmentation.artifact_share and sfreq:
        hit = np.flatnonzero(rng.random(n) < augmentation.artifact_share)
        drawn = _artifact_bank(n_times, sfreq)[rng.integers(_ARTIFACT_BANK, size=len(hit))]
        x[hit] += drawn[:, :, None] * rng.uniform(0.3, 1, (len(hit), 1, n_chans)).astype(np.float32)
        hit = np.flatnonzero(rng.random(n) < augmentation.artifact_share)
        x[hit] = _narrow_band(x[hit], sfreq, rng)
    if augmentation.noise_share:
        hit = np.flatnonzero(rng.random(n) < augmentation.noise_share)
        x[hit] = add_noise(x[hit], rng.uniform(*augmentation.noise_snr_db, len(hit)), rng)
    if augmentation.gain_octaves:
        x *= np.exp2(rng.uniform(-augmentation.gain_octaves, augmentation.gain_octaves, (n, 1, 1)))
    if augmentation.flip_sign:
        x *= rng.choice(np.array([-1, 1], np.float32), (n, 1, 1))
    return x
