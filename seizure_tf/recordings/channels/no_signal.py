"""Finding the stretches in which a channel is flat or saturated."""

from collections.abc import Sequence

import numpy as np

from seizure_tf.recordings.recording import Samples

# Steps below this are rounding noise: the finest amplifiers resolve about 0.02 µV.
SMALLEST_STEP_UV = 1e-4
# Live EEG repeats a value now and then, and seldom keeps one for this long.
_PLATEAU_S = 0.012
_LOOK_BACK_S = 0.5
# A stream's short blocks are marked in one step, and a file's long ones in pieces that fit the cache.
_VALUES_AT_ONCE = 32_768

ClippingLimits = tuple[float, float] | None


class NoSignalMarker:
    """Turns to NaN each sample before which the channel was stuck for most of half a second.

    Stuck means on a plateau or at a clipping limit. The rule looks only backwards, so a live stream and a
    file get the same result, whatever the size of their blocks. The mark lags by a quarter second.
    """

    def __init__(self, sfreq: float, limits_uv: Sequence[ClippingLimits]) -> None:
        self.plateau = max(2, round(_PLATEAU_S * sfreq))
        self.look_back = max(8, round(_LOOK_BACK_S * sfreq))
        self._limits_uv = np.array([pair or (np.nan, np.nan) for pair in limits_uv], np.float32)
        self._last = np.full((len(limits_uv), self.plateau), np.nan, np.float32)
        self._was_stuck = np.zeros((len(limits_uv), self.look_back), bool)

    def mark(self, rows: Samples) -> None:
        """Change the next `[n_chans, n_samples]`, in µV, in place."""
        size = max(1, _VALUES_AT_ONCE // max(1, rows.shape[1]))
        for first in range(0, len(rows), size):
            group = slice(first, first + size)
            self._mark(rows[group], group)

    def _mark(self, rows: Samples, group: slice) -> None:
        n_samples, look_back = rows.shape[1], self.look_back
        rows[np.isinf(rows)] = np.nan
        joined = np.concatenate([self._last[group], rows], axis=1)
        self._last[group] = joined[:, -self.plateau :]
        with np.errstate(over="ignore"):
            still = np.abs(np.diff(joined)) < SMALLEST_STEP_UV
        stuck = still[:, :n_samples].copy()
        for shift in range(1, self.plateau):
            stuck &= still[:, shift : shift + n_samples]
        stuck |= (rows == self._limits_uv[group, :1]) | (rows == self._limits_uv[group, 1:])
        stuck = np.concatenate([self._was_stuck[group], stuck], axis=1)
        self._was_stuck[group] = stuck[:, -look_back:]
        for at in np.flatnonzero(2 * stuck.sum(axis=1, dtype=np.int32) > look_back) if stuck.any() else ():
            total = np.cumsum(stuck[at], dtype=np.int32)
            rows[at, 2 * (total[look_back:] - total[:-look_back]) > look_back] = np.nan
