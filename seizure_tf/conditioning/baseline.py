"""Each channel's baseline: its usual spectrum over the last minutes, which `context-cnn` compares it with.

The constants here are part of the file format, since a model is trained for them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

SECOND = 64
"""Samples."""
N_BANDS = 32
"""From 0.5 to 16 Hz."""
N_LEVELS = N_BANDS + 2
"""The log power of each band, of the signal, and of its first difference."""
SIZE_FLOOR_UV = 0.05
TROUGH_FLOOR = 0.05
"""Times the squared size of the first difference. It keeps the logarithm from magnifying a chance trough."""

BLOCK_S = 10
FEWEST_SECONDS = 5
"""With signal, for a block to count."""
FEWEST_BLOCKS = 2
MEMORY_BLOCKS = 12
LARGEST_STEP = 1.0
"""In log power. A block that differs by more counts as if it differed by this, which bounds an artifact."""
HOLD_PROBABILITY = 0.4
LONGEST_HOLD_BLOCKS = 360
"""After an hour, a change is the new baseline."""

Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Step = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""A streaming model with its state: samples `[n_chans, n, 64]` and `Baseline.values` to probabilities
`[n_chans, n]` and levels `[n_chans, n, 34]`."""


def _fourier() -> Floats:
    """`[128, 64]`: cosines, then sines, under a Hann window, tilted to level EEG's falling spectrum."""
    bins = np.arange(1, N_BANDS + 1)
    phases = np.pi * np.outer(np.arange(2 * SECOND), bins) / SECOND
    weights = np.outer(np.hanning(2 * SECOND), np.tile(np.sqrt(bins / SECOND), 2))
    # Exact in float16, so that a file stores it at half the size.
    return (np.hstack([np.cos(phases), np.sin(phases)]) * weights).astype(np.float16).astype(np.float32)


FOURIER = _fourier()


def measure(frames: Any, ops: Any = np) -> tuple[list[Any], list[Any], Any]:
    """For frames `[..., 128]` of 2 s: the signal and its first difference, their mean sizes, and the levels.

    `ops` is NumPy or `keras.ops`, so that the network and its training examples share one definition.
    """
    views = [frames, frames[..., 1:] - frames[..., :-1]]
    sizes = [ops.mean(ops.abs(view), axis=-1, keepdims=True) + SIZE_FLOOR_UV for view in views]
    squares = ops.square(ops.matmul(frames, FOURIER))
    powers = [ops.square(size) for size in sizes]
    bands = squares[..., :N_BANDS] + squares[..., N_BANDS:] + TROUGH_FLOOR * powers[1]
    return views, sizes, ops.log(ops.concatenate([bands, *powers], axis=-1))


def baselines_of(clips: Floats) -> Floats:
    """`[n, 1, 35]`: what `Baseline` settles on for `[n, n_samples]`. Its frames do not overlap."""
    values = np.ones((len(clips), 1, N_LEVELS + 1), np.float32)
    values[:, 0, :-1] = (
        measure(clips.reshape(-1, 2 * SECOND))[2].reshape(len(clips), -1, N_LEVELS).mean(axis=1)
    )
    return values


class Baseline:
    """A robust running mean of each channel's levels over about two minutes, in constant memory.

    It moves once in each block of 10 s, and takes a block in only when the next has ended. A block is left
    out if it or the next looks like a seizure, so that neither a seizure nor its onset becomes the baseline.
    That test uses a fixed probability, so the model's output does not depend on the user's threshold.
    """

    def __init__(self, n_chans: int) -> None:
        self.values = np.zeros((n_chans, N_LEVELS + 1), np.float32)
        """The model's input: the levels, then 1. All zeros until the channel has a baseline."""
        self._filled = 0
        self._mean = np.zeros((n_chans, N_LEVELS), np.float32)
        self._pending = np.full((n_chans, N_LEVELS), np.nan, np.float32)
        self._block = np.empty((n_chans, BLOCK_S, N_LEVELS + 1), np.float32)
        self._n_blocks, self._n_held = np.zeros((2, n_chans), np.int32)

    def classify(self, step: Step, seconds: Floats, is_good: Flags) -> tuple[Floats, Flags, Floats]:
        """Run a model on `[n_chans, n, 64]`, and follow its levels in the seconds that hold EEG.

        It gives the probabilities `[n_chans, n]`, NaN for no signal; for each second, whether most channels
        with signal had a baseline; and the baselines `[n_chans, n, 35]`.
        """
        probabilities = np.empty(is_good.shape, np.float32)
        used, done = np.empty((*is_good.shape, N_LEVELS + 1), np.float32), 0
        if not is_good.all():
            seconds = np.nan_to_num(seconds)
        while done < is_good.shape[1]:
            now = slice(done, min(done + BLOCK_S - self._filled, is_good.shape[1]))
            rows = self._block[:, self._filled : self._filled + now.stop - done]
            found, rows[..., :-1] = step(seconds[:, now], self.values)
            rows[..., -1] = probabilities[:, now] = np.where(is_good[:, now], found, np.nan)
            used[:, now] = self.values[:, None]
            self._filled, done = (self._filled + rows.shape[1]) % BLOCK_S, now.stop
            if not self._filled:
                self._end_block()
        return probabilities, 2 * (used[..., -1] * is_good).sum(axis=0) > is_good.sum(axis=0), used

    def _end_block(self) -> None:
        is_lost = np.isnan(self._block[..., -1])
        self._block[is_lost] = 0
        counts = (BLOCK_S - is_lost.sum(axis=1, keepdims=True)).astype(np.float32)
        means = self._block.sum(axis=1) / np.maximum(counts, 1)
        self._n_held = np.where(means[:, -1] >= HOLD_PROBABILITY, self._n_held + 1, 0)
        is_quiet = (counts[:, 0] >= FEWEST_SECONDS) & ~(
            (self._n_held > 0) & (self._n_held <= LONGEST_HOLD_BLOCKS)
        )
        taken = is_quiet & ~np.isnan(self._pending[:, 0])
        self._n_blocks = np.minimum(self._n_blocks + taken, MEMORY_BLOCKS)
        n_blocks = np.maximum(self._n_blocks, 1)[:, None].astype(np.float32)
        # The limit tightens as blocks add up, so that a first block of artifact is soon outweighed.
        limit = np.where(n_blocks > 1, LARGEST_STEP * MEMORY_BLOCKS / n_blocks, np.inf)
        self._mean += np.where(taken[:, None], (self._pending - self._mean).clip(-limit, limit) / n_blocks, 0)
        self._pending = np.where(is_quiet[:, None], means[:, :-1], np.nan)
        known = self._n_blocks >= FEWEST_BLOCKS
        self.values[:, :-1], self.values[:, -1] = self._mean * known[:, None], known
