"""Feature matrices from covariances, which are computed once and shared by all folds.

A filter's energy is `w @ covariance @ w`, so these are the features that the model's own layers compute.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.models.csp_cnn import SPEC, split_bands

if TYPE_CHECKING:
    import keras

Floats = NDArray[np.float32]

TRIAL_SHAPE = (SPEC.n_times, SPEC.n_chans)
TRIAL_S = SPEC.n_times / SPEC.sfreq
N_ROWS = 18
"""Two halves, each whole and in 8 bands."""
_UPPER = np.triu_indices(SPEC.n_chans)
COVARIANCE_SHAPE = (N_ROWS, len(_UPPER[0]))
"""Of each row's covariance, the upper triangle is kept."""

SHRINKAGE = 0.01
# The log energy of half a trial varies by about this much by chance alone. A feature that varies less is at
# the floor, and scaling it up would only magnify rounding.
_SMALLEST_DEVIATION = 0.2
_BATCH = 16  # its signals stay in the processor's cache


@cache
def _band_splitter() -> Callable[[Floats], Any]:
    start_tensorflow()
    import keras
    import tensorflow as tf

    trial = keras.Input(TRIAL_SHAPE)
    layers = keras.Model(trial, split_bands(trial, SPEC.sfreq))
    traced = tf.function(layers, [tf.TensorSpec([None, *TRIAL_SHAPE])], autograph=False)
    with native_noise_hidden():
        traced(np.zeros((1, *TRIAL_SHAPE), np.float32))  # the first kernel logs which instructions it uses
    return traced


def covariances(trials: Floats) -> Floats:
    """`[n, 1280, 18]` in µV to `[n, *COVARIANCE_SHAPE]`, through the model's own filter layers."""
    packed = np.empty((len(trials), *COVARIANCE_SHAPE), np.float32)
    for start in range(0, len(trials), _BATCH):
        halves, bands = (np.asarray(part) for part in _band_splitter()(trials[start : start + _BATCH]))
        full = np.concatenate([part.swapaxes(-1, -2) @ part for part in (halves[:, :, None], bands)], axis=2)
        packed[start : start + _BATCH] = full[..., _UPPER[0], _UPPER[1]].reshape(-1, *COVARIANCE_SHAPE)
    return packed


def draw_donors(n_new: int, n_trials: int, rng: Generator) -> NDArray[np.intp]:
    """`[n_new, 3]`: for each new trial, three different ones."""
    return np.array([rng.choice(n_trials, 3, replace=False) for _ in range(n_new)], np.intp).reshape(-1, 3)


def splice(donors: Floats) -> Floats:
    """`[n, 3, time, channels]` to `[n, time, channels]`: the first donor's first third, and so on.

    Each third is shifted to go on from the one before. The filter removes the shift, whereas a step at the
    seam would ring, and teach the model that seams are pre-ictal.
    """
    spliced = donors[:, 0].copy()
    for third in (1, 2):
        seam = round(third * donors.shape[2] / 3)
        shift = spliced[:, seam - 1] - donors[:, third, seam - 1]
        spliced[:, seam:] = donors[:, third, seam:] + shift[:, None]
    return spliced


@dataclass(frozen=True, eq=False)
class Extractor:
    """All that is fitted between the covariances and the classifier."""

    filters: Floats
    """`[rows, channels, filters]`"""
    mean: Floats
    deviation: Floats

    @classmethod
    def fit(cls, packed: Floats, labels: NDArray[np.intp]) -> "Extractor":
        """From the training trials' covariances."""
        from seizure_tf.layers.csp import solve_filters

        traces = packed[..., _UPPER[0] == _UPPER[1]].sum(axis=-1)
        means = np.zeros((2, N_ROWS, SPEC.n_chans, SPEC.n_chans))
        for label, mean in enumerate(means):
            weights = (labels == label)[:, None] / np.maximum(traces, 1e-30) / np.sum(labels == label)
            upper = np.einsum("nr,nrp->rp", weights.astype(np.float32), packed)
            mean[:, _UPPER[0], _UPPER[1]] = mean[:, _UPPER[1], _UPPER[0]] = upper
        filters = solve_filters(means[0], means[1], SHRINKAGE)
        features = _log_shares(packed, filters)
        return cls(filters, features.mean(axis=0), np.maximum(features.std(axis=0), _SMALLEST_DEVIATION))

    def features(self, packed: Floats) -> Floats:
        """The classifier's input, `[n, rows, filters, 1]`."""
        from seizure_tf.layers.csp_features import MAX_DEVIATIONS

        scaled = (_log_shares(packed, self.filters) - self.mean) / self.deviation
        return np.ascontiguousarray(scaled.clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)[..., None])

    def joined_with(self, classifier: "keras.Model") -> "keras.Model":
        """The whole model, from µV to probabilities."""
        model = SPEC.build(*TRIAL_SHAPE, 2, SPEC.sfreq)
        by_half = self.filters.reshape(2, -1, SPEC.n_chans, SPEC.n_chans)
        model.get_layer("csp_whole").set_weights([by_half[:, 0]])
        model.get_layer("csp_bands").set_weights([by_half[:, 1:]])
        model.get_layer("features").set_weights([self.mean, self.deviation])
        for layer in classifier.layers:
            if layer.weights:
                model.get_layer(layer.name).set_weights(layer.get_weights())
        return model


def _log_shares(packed: Floats, filters: Floats) -> Floats:
    from seizure_tf.layers.csp import log_shares

    times_counted = np.where(_UPPER[0] == _UPPER[1], 1, 2).astype(np.float32)
    products = filters[:, _UPPER[0]] * filters[:, _UPPER[1]] * times_counted[:, None]
    return log_shares((packed.swapaxes(0, 1) @ products).swapaxes(0, 1))
