"""Simulated windows, on which an adapted detector is held to what it knew. No real recording can ship."""

import numpy as np

from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.simulation import waves
from seizure_tf.simulation.waveforms import look_alikes, seizure_patterns

_BACKGROUND_UV = (6, 50)
# Against the background: seizures from hard to see to plain, and look-alikes from none to large.
_SEIZURE_SIZES = (0.8, 5)
_LOOK_ALIKE_SIZES = (0.1, 4)


def simulated_windows(
    n: int, n_times: int, sfreq: float, seed: int, backgrounds: Signal | None = None
) -> WindowArrays:
    """Every other window is a seizure. The first lie on `backgrounds`, `[up to n, n_times]`, where given."""
    rng = np.random.default_rng(seed)

    def sizes(limits: tuple[float, float]) -> np.ndarray:
        return np.exp(rng.uniform(np.log(limits[0]), np.log(limits[1]), (n, 1)))

    x = np.array([waves.background(rng, n_times, sfreq, rng.uniform(1.2, 2.6)) for _ in range(n)])
    x *= sizes(_BACKGROUND_UV)
    if backgrounds is not None:
        x[: len(backgrounds)] = backgrounds
    times_s, labels = np.arange(n_times) / sfreq, np.arange(n) % 2
    seizures = seizure_patterns(rng, n, times_s) * sizes(_SEIZURE_SIZES)
    others = look_alikes(rng, n, times_s) * sizes(_LOOK_ALIKE_SIZES)
    level = np.minimum(x.std(axis=1, keepdims=True), 2 * _BACKGROUND_UV[1])
    x += level * rng.choice([-1, 1], (n, 1)) * np.where(labels[:, None], seizures, others)
    return WindowArrays(x.astype(np.float32)[:, :, None], labels)
