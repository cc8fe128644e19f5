"""Feeding a streaming model: each second goes through signal quality, the model and the baseline, once."""

import numpy as np

from seizure_tf.conditioning.baseline import SECOND, Baseline
from seizure_tf.conditioning.quality import GOOD, SignalQuality
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.windowing import Predictions, Signal


class Seconds:
    """What `Windows` is to other models: one signal without gaps. The baseline outlasts a gap."""

    def __init__(self, detector: Detector, baseline: Baseline) -> None:
        self._baseline, n_chans = baseline, len(baseline.values)
        self._step, self._quality = detector.model.stream(n_chans), SignalQuality(n_chans)
        self._unfinished = self.recent = np.empty((n_chans, 0), np.float32)
        """`[n_chans, n_samples]`: the latest second, NaN where it held no EEG."""
        self.n_samples = 0

    @property
    def next_stop(self) -> int:
        """How many samples in all complete the next second."""
        return (self.n_samples // SECOND + 1) * SECOND

    def push(self, fresh: Signal, gains: Signal | None = None) -> Predictions:
        """Take the next `[n_samples, n_chans]`."""
        stops = np.arange(self.next_stop, self.n_samples + len(fresh) + 1, SECOND)
        signal = np.concatenate([self._unfinished, fresh.T], axis=1)
        self.n_samples, self._unfinished = (
            self.n_samples + len(fresh),
            signal[:, len(stops) * SECOND :].copy(),
        )
        if not len(stops):
            none = np.empty((0, len(signal)), np.float32)
            return Predictions(stops, stops, none, none.astype(np.uint8), np.empty(0, bool))
        seconds = np.ascontiguousarray(signal[:, : len(stops) * SECOND]).reshape(len(signal), -1, SECOND)
        quality = self._quality.push(seconds)
        is_good = quality == GOOD
        self.recent = np.where(is_good[:, -1:], seconds[:, -1], np.nan)
        probabilities, has_baseline, _ = self._baseline.classify(self._step, seconds, is_good)
        sizes_uv = np.where(is_good, self._quality.rms_uv, np.nan).T
        return Predictions(stops - SECOND, stops, probabilities.T, quality.T, has_baseline, sizes_uv)

    def finish(self) -> Predictions:
        """The signal ends. Less than a second is not classified."""
        return self.push(self._unfinished[:, :0].T)
