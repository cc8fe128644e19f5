"""What an adaptation learns from: the reviewed stretches, and simulated windows around them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.training.adaptation.last_layer import EPOCHS, Anchors, Floats, fit_head
from seizure_tf.training.adaptation.parent import Parent
from seizure_tf.training.adaptation.reviewed import SEIZURE, Stretch, windows_of
from seizure_tf.training.adaptation.simulated import simulated_windows

ANCHORS = 4000


@dataclass(frozen=True, eq=False)
class Lesson:
    """The stretches, and simulated windows of which half lie on their background."""

    parent: Parent
    stretches: Sequence[Stretch]
    windows: WindowArrays
    features: Signal
    origins: NDArray[np.intp]
    """For each simulated window, the place of the stretch under it, or -1."""

    @classmethod
    def of(cls, parent: Parent, stretches: Sequence[Stretch], seed: int, n: int = ANCHORS) -> "Lesson":
        quiet = [place for place, stretch in enumerate(stretches) if stretch.kind != SEIZURE]
        rng, n_times = np.random.default_rng(seed), parent.record["n_times"]
        origins = rng.choice(quiet, n // 2) if quiet else np.empty(0, int)
        backgrounds = np.array([_any_window(stretches[place], n_times, rng) for place in origins])
        windows = simulated_windows(
            n, n_times, parent.record["sfreq"], seed, backgrounds.reshape(-1, n_times)
        )
        origins = np.pad(origins, (0, n - len(origins)), constant_values=-1)
        return cls(parent, stretches, windows, parent.features(windows.x[:, :, 0]), origins)

    def fit(self, places: Sequence[int], epochs: int = EPOCHS) -> Floats:
        """The last layer from these stretches. Nothing of the others takes part."""
        rows = np.isin(self.origins, [-1, *places])
        anchors = Anchors(self.features[rows], self.windows.labels[rows] == 1)
        return fit_head(self.parent, [self.stretches[place] for place in places], anchors, epochs)


def _any_window(stretch: Stretch, n_times: int, rng: np.random.Generator) -> Signal:
    moment, channel = rng.choice(np.argwhere(~np.isnan(stretch.features[..., 0])))
    return windows_of(stretch.tracks[..., channel, None], stretch.starts[[moment]], n_times)[0, 0]
