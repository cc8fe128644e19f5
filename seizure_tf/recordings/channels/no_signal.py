"""Finding the stretches in which a channel is flat or saturated."""

from collections.abc import Sequence

import numpy as np

from seizure_tf.recordings.recording import Samples

# Steps below this are rounding noise: the finest amplifiers resolve about 0.02 µV.
SMALLEST_STEP_UV = 1e-4
# Live EEG repeats a value now and then, and seldom keeps one for this long.
_PLATEAU_S = 0.012
_LOOK_BACK_S = 0.5

Rails = tuple[float, float] | None


class NoSignalMarker:
    """Turns to NaN each sample before which the channel was stuck for most of half a second.

    Stuck means on a plateau or at a rail. The rule looks only backwards, so a live stream and a file get the
    same answer, whatever the size of their blocks. The marked stretch lags the true one by a quarter second.
    """

    def __init__(self, sfreq: float, rails_uv: Sequence[Rails]) -> None:
        self.plateau = max(2, round(_PLATEAU_S * sfreq))
        self.look_back = max(8, round(_LOOK_BACK_S * sfreq))
        self._rails = rails_uv
        self._last = np.full((len(rails_uv), self.plateau), np.nan, np.float32)
        self._was_stuck = np.zeros((len(rails_uv), self.look_back), bool)

    def mark(self, rows: Samples) -> None:
        """Change the next `[n_chans, n_samples]`, in µV, in place."""
        for channel, row in enumerate(rows):
            row[np.isinf(row)] = np.nan
            joined = np.concatenate([self._last[channel], row])
            self._last[channel] = joined[-self.plateau :]
            with np.errstate(over="ignore"):
                still = np.abs(np.diff(joined)) < SMALLEST_STEP_UV
            stuck = still[: len(row)].copy()
            for shift in range(1, self.plateau):
                stuck &= still[shift : shift + len(row)]
            for rail in self._rails[channel] or ():
                stuck |= row == np.float32(rail)
            stuck = np.concatenate([self._was_stuck[channel], stuck])
            self._was_stuck[channel] = stuck[-self.look_back :]
            if 2 * np.count_nonzero(stuck) > self.look_back:
                total = np.cumsum(stuck, dtype=np.int32)
                row[2 * (total[self.look_back :] - total[: -self.look_back]) > self.look_back] = np.nan
