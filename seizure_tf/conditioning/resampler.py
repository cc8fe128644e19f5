"""Causal resampling between any two rates, with a Kaiser-windowed sinc."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_STOPBAND_DB = 70


class Resampler:
    """Output `k` is due at `k / sfreq_out`, and uses no input later than that.

    So the signal lags by half the filter: 49 ms from 256 Hz to 173.61 Hz with a 40 Hz passband. Equal rates
    pass through untouched. The input must be finite, and is taken to be zero before its first sample.
    """

    def __init__(self, sfreq_in: float, sfreq_out: float, n_chans: int, passband_hz: float | None) -> None:
        self._same_rate = is_same_rate(sfreq_in, sfreq_out)
        self._step = sfreq_in / sfreq_out
        self._kernels = np.ones((1, 1)) if self._same_rate else kernels(sfreq_in, sfreq_out, passband_hz)
        self._history = np.zeros((self._kernels.shape[1] - 1, n_chans))
        self._n_in = self._n_out = 0
        self._kept: tuple[object, Any] = (None, None)

    def push(self, block: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """The outputs now due, `[n_out, n_chans]`, and for each the latest row of `block` that it used."""
        if self._same_rate:
            return block, np.arange(len(block))
        n_in = self._n_in + len(block)
        positions = np.arange(self._n_out, int(n_in / self._step) + 2, dtype=np.float64) * self._step
        positions = positions[positions < n_in]
        whole = np.floor(positions)
        latest = (whole - self._n_in).astype(np.intp)
        phases = ((positions - whole) * len(self._kernels)).astype(np.intp)
        signal = np.concatenate([self._history, block])
        self._history = signal[len(block) :].copy()
        self._n_in, self._n_out = n_in, self._n_out + len(latest)
        # A sparse product sums each row in tap order, so, unlike with BLAS, no bit depends on the block.
        return self._matrix(latest, phases, len(signal)) @ signal, latest

    def _matrix(self, latest: NDArray[np.intp], phases: NDArray[np.intp], n_columns: int) -> Any:
        """A row of weights for each output. Blocks of one size mostly need the same, so it is kept."""
        from scipy.sparse import csr_matrix

        key = (latest.tobytes(), phases.tobytes(), n_columns)
        if key != self._kept[0]:
            n_taps = self._kernels.shape[1]
            columns = latest.astype(np.int32)[:, None] + np.arange(n_taps, dtype=np.int32)
            rows = np.arange(len(latest) + 1, dtype=np.int32) * np.int32(n_taps)
            entries = (self._kernels[phases].ravel(), columns.ravel(), rows)
            self._kept = key, csr_matrix(entries, shape=(len(latest), n_columns))
        return self._kept[1]


def is_same_rate(sfreq_in: float, sfreq_out: float) -> bool:
    return math.isclose(sfreq_in, sfreq_out, rel_tol=1e-6)


@lru_cache(maxsize=1)  # each file and each gap would design them again
def kernels(sfreq_in: float, sfreq_out: float, passband_hz: float | None) -> NDArray[np.float64]:
    """`[n_phases, n_taps]`, oldest tap first: one kernel for each fraction of an input sample."""
    pass_hz = min(passband_hz or math.inf, 0.4 * min(sfreq_in, sfreq_out))
    # Aliases start at half the output rate and images at half the input rate. A slow input lets in the first
    # few images, which keeps the kernel, and so the lag, short.
    stop_hz = min(sfreq_out / 2, max(sfreq_in / 2, min(pass_hz + 20, sfreq_in - pass_hz)))
    # Kaiser's formulas for the length and the shape.
    n_taps = math.ceil((_STOPBAND_DB - 7.95) / (14.36 * (stop_hz - pass_hz) / sfreq_in)) + 1
    beta = 0.1102 * (_STOPBAND_DB - 8.7)
    n_phases = min(4096, math.ceil(1e6 / sfreq_in))
    fractions = (np.arange(n_phases) + 0.5) / n_phases
    distance = fractions[:, None] + np.arange(n_taps - 1, -1, -1) - n_taps / 2
    window = np.i0(beta * np.sqrt(1 - (2 * distance / n_taps) ** 2))
    weights = np.sinc(distance * (pass_hz + stop_hz) / sfreq_in) * window
    return weights / weights.sum(axis=1, keepdims=True)
