import numpy as np

from seizure_tf.datasets.dataset import BINARY_CLASSES, Dataset, Segment
from seizure_tf.training.classifier.trainer import choose_threshold


def test_channels_are_combined_as_detect_combines_them():
    segments = [
        Segment(np.zeros((10, 1), np.float32), label, "night", "night", start_s=60.0 * label)
        for label in (0, 1)
        for _ in range(6)
    ]
    windows = Dataset("made-up", "binary", BINARY_CLASSES, 10, segments).windows(10)
    # The highest three give 0.705 when quiet and 0.9 in the seizure. Channel by channel, 0.2 is best.
    seizure = np.array([0.1, 0.8, 0.1, 0.7, 0.615, 0.1, 0.9, 0.2, 0.9, 0.2, 0.9, 0.2])
    assert choose_threshold(windows, np.stack([1 - seizure, seizure], axis=1)) == 0.71
