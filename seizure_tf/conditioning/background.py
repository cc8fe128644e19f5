"""Each channel's background level, so that a model sees sizes relative to it and not the amplifier's gain."""

import math

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.recursive import decay, run_sections

# These four are part of the file format: a model is trained for them.
BLOCK_S = 0.25
SETTLED_UV = 35.0
"""The level that a well-known background is scaled to."""
COLD_START_FACTOR = 3.0
"""The unseen past is taken to be this much quieter than what was seen, since that may be all seizure."""
DEAD_UV = 0.25
"""A block with less than this standard deviation is no EEG, and says nothing about the level."""

_LEAST_SEEN = 1e-9

Signal = NDArray[np.float32]


class BackgroundLevel:
    """The gain that scales each channel's background to `SETTLED_UV`. It looks only backwards.

    The level is the geometric mean of short blocks' standard deviations, which a brief artifact hardly moves.
    It forgets over `background_s`, through a stretch without signal too.
    """

    def __init__(self, background_s: float, sfreq: float, n_chans: int) -> None:
        self._background_s, self.block_size = background_s, max(2, round(BLOCK_S * sfreq))
        self.pole = math.exp(-self.block_size / sfreq / background_s)
        self._filter = decay(self.pole, 1 - self.pole)
        self._state = np.zeros((2 * n_chans, 1, 2))
        self._unfinished = np.empty((n_chans, 0), np.float32)
        self._latest = np.ones((n_chans, 1), np.float32)

    def push(self, signal: Signal) -> Signal:
        """For filtered `[n_samples, n_chans]`, the gain of a window that ends on each of those samples."""
        n_before = self._unfinished.shape[1]
        rows = np.concatenate([self._unfinished, signal.T], axis=1)
        n_blocks = rows.shape[1] // self.block_size
        whole, self._unfinished = np.split(rows, [n_blocks * self.block_size], axis=1)
        gains = self._latest
        if n_blocks:
            blocks = np.array(whole, np.float64, order="C").reshape(len(rows), n_blocks, self.block_size)
            gains = np.concatenate([gains, self._after_each(blocks.std(axis=2))], axis=1)
            self._latest = gains[:, -1:]
        return gains.T[np.arange(n_before + 1, rows.shape[1] + 1) // self.block_size]

    def skip(self, gap_s: float) -> None:
        """Time has passed without a sample."""
        self._state *= math.exp(-gap_s / self._background_s)
        self._unfinished = self._unfinished[:, :0]

    def _after_each(self, sizes_uv: NDArray[np.float64]) -> Signal:
        is_live = sizes_uv >= DEAD_UV  # false for NaN too
        logs = np.log(np.where(is_live, sizes_uv, 1))
        rows = np.ascontiguousarray(np.concatenate([logs, is_live]))
        run_sections(self._filter, rows, self._state)
        total, seen = np.split(rows, 2)
        level_uv = np.exp(total / np.maximum(seen, _LEAST_SEEN)) / COLD_START_FACTOR ** (1 - seen)
        return (SETTLED_UV / level_uv).astype(np.float32)
