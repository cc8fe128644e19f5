"""Choosing a detector's threshold on validation windows."""

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import SEIZURE, Windows
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.scoring.windows import best_threshold


def choose_threshold(validation: Windows, probabilities: NDArray[np.float32]) -> float | None:
    """The threshold with the highest F1, or None for a model without a seizure class.

    Windows of one moment in several channels are first combined as `detect` combines them: the highest
    channels of a quiet moment lie well above a single one.
    """
    classes = validation.dataset.classes
    if SEIZURE not in classes:
        return None
    positive = classes.index(SEIZURE)
    scores, is_seizure = probabilities[:, positive], validation.labels == positive
    recording = np.unique(validation.recordings, return_inverse=True)[1]
    sample = np.rint(validation.onsets_s * validation.dataset.sfreq).astype(np.int64)
    keys = (recording * (sample.max() + 1) + sample) * 2 + is_seizure
    order = np.lexsort((-scores, keys))
    moments, first, moment = np.unique(keys[order], return_index=True, return_inverse=True)
    is_top = np.arange(len(order)) - first[moment] < EventRule().top_channels
    combined = np.bincount(moment, scores[order] * is_top) / np.bincount(moment, is_top)
    return best_threshold(moments % 2 == 1, combined)
