"""Causal resampling between any two rates, with a Kaiser-windowed sinc."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_STOPBAND_DB = 70
_TILE = 32

Samples = NDArray[np.float64]


class Resampler:
    """Output `k` is due at `k / sfreq_out`, and uses no input later than that.

    So the signal lags by half the filter: 49 ms from 256 Hz to 173.61 Hz with a 40 Hz passband. Equal rates
    pass through untouched. The input must be finite, and is taken to be zero before its first sample.
    """

    def __init__(self, sfreq_in: float, sfreq_out: float, n_chans: int, passband_hz: float | None) -> None:
        self._same_rate = is_same_rate(sfreq_in, sfreq_out)
        self._step, self._n_in, self._n_out = sfreq_in / sfreq_out, 0, 0
        if not self._same_rate:
            weights, repeats = kernels(sfreq_in, sfreq_out, passband_hz), (_TILE * self._step).is_integer()
            self._sums = _Tiles(weights, self._step, n_chans) if repeats else _SparseRows(weights, n_chans)

    def push(self, block: Samples) -> tuple[Samples, NDArray[np.intp]]:
        """The outputs now due, `[n_out, n_chans]`, and for each the latest row of `block` that it used."""
        if self._same_rate:
            return block, np.arange(len(block))
        n_in = self._n_in + len(block)
        positions = np.arange(self._n_out, int(n_in / self._step) + 2, dtype=np.float64) * self._step
        positions = positions[positions < n_in] - self._n_in
        self._n_in, self._n_out = n_in, self._n_out + len(positions)
        return self._sums.push(block, positions), positions.astype(np.intp)


class _Tiles:
    """For rates whose phases repeat every `_TILE` outputs: one dense matrix, which is several times as fast.

    BLAS sums in an order that depends on the shapes. So each output has a fixed place in a product of a fixed
    shape, and an unfinished tile is filled with zeros and worked out again.
    """

    def __init__(self, weights: Samples, step: float, n_chans: int) -> None:
        (n_phases, n_taps), self._stride = weights.shape, round(_TILE * step)
        self._matrix = np.zeros((_TILE, self._stride + n_taps - 1))
        for index, row in enumerate(self._matrix):
            latest, fraction = divmod(index * step, 1)
            row[int(latest) :][:n_taps] = weights[int(fraction * n_phases)]
        self._n_before, self._n_given = n_taps - 1, 0
        self._history = np.zeros((n_chans, self._n_before))

    def push(self, block: Samples, positions: Samples) -> Samples:
        n_whole, n_left = divmod(self._history.shape[1] + len(block) - self._n_before, self._stride)
        signal = np.zeros((len(self._history), self._n_before + (n_whole + (n_left > 0)) * self._stride))
        np.concatenate([self._history, block.T], axis=1, out=signal[:, : self._history.shape[1] + len(block)])
        self._history = signal[:, n_whole * self._stride :][:, : self._n_before + n_left].copy()
        tiles = sliding_window_view(signal, self._matrix.shape[1], axis=1)[:, :: self._stride]
        outputs = (self._matrix @ tiles.transpose(1, 2, 0)).reshape(-1, len(signal))
        first, self._n_given = self._n_given, self._n_given + len(positions) - n_whole * _TILE
        return outputs[first : first + len(positions)]


class _SparseRows:
    """For any other rates. A sparse product sums each row in tap order, so no bit depends on the block."""

    def __init__(self, weights: Samples, n_chans: int) -> None:
        self._weights, self._history = weights, np.zeros((weights.shape[1] - 1, n_chans))

    def push(self, block: Samples, positions: Samples) -> Samples:
        from scipy.sparse import csr_matrix

        n_phases, n_taps = self._weights.shape
        signal = np.concatenate([self._history, block])
        self._history = signal[len(block) :].copy()
        weights = self._weights[(positions % 1 * n_phases).astype(np.intp)]
        columns = positions.astype(np.int32)[:, None] + np.arange(n_taps, dtype=np.int32)
        rows = np.arange(len(positions) + 1, dtype=np.int32) * np.int32(n_taps)
        entries = (weights.ravel(), columns.ravel(), rows)
        return csr_matrix(entries, shape=(len(positions), len(signal))) @ signal


def is_same_rate(sfreq_in: float, sfreq_out: float) -> bool:
    return math.isclose(sfreq_in, sfreq_out, rel_tol=1e-6)


@lru_cache(maxsize=1)  # each file and each gap would design them again
def kernels(sfreq_in: float, sfreq_out: float, passband_hz: float | None) -> Samples:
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
