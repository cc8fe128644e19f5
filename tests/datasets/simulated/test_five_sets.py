import numpy as np
import pytest
from scipy import signal, stats
from sklearn.metrics import roc_auc_score

from seizure_tf.datasets.simulated.five_sets import simulate
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.simulation import waves as eeg

REQUEST = DataRequest("five-class", 173.61, 178)


@pytest.fixture(scope="module")
def dataset():
    return simulate(REQUEST)


def signals(dataset, bonn_set):
    return np.array([s.signal[:, 0] for s in dataset.segments if s.stratum == bonn_set])


def test_the_seed_decides_the_samples():
    first, again, other = (simulate(REQUEST, seed, recordings_in_set=2).checksum for seed in (0, 0, 1))
    assert first == again != other


def test_it_takes_any_shape():
    dataset = simulate(DataRequest("focal", 512, 10_240, n_chans=2), recordings_in_set=2)
    assert dataset.simulated
    assert dataset.windows(10_240).read().shape == (8, 10_240, 2)


def test_it_has_the_traits_of_eeg(dataset):
    hertz, eyes_open = signal.welch(signals(dataset, "Z"), 173.61)
    band = (hertz > 14) & (hertz < 30)
    assert -2.2 < np.polyfit(np.log(hertz[band]), np.log(np.median(eyes_open, axis=0)[band]), 1)[0] < -0.9
    eyes_closed = np.median(signal.welch(signals(dataset, "O"), 173.61)[1], axis=0)
    assert 8 < hertz[hertz > 4][eyes_closed[hertz > 4].argmax()] < 12
    assert np.median(stats.skew(signals(dataset, "F"), axis=1)) > 0.2
    sizes = signals(dataset, "Z").std(axis=1)
    assert sizes.max() > 3 * sizes.min()


def test_a_seizure_slows_down():
    start, *_, end = np.split(eeg.seizure(np.random.default_rng(0), 6000, 200), 6)
    assert np.abs(np.fft.rfft(start)).argmax() > 1.15 * np.abs(np.fft.rfft(end)).argmax()


def test_size_alone_does_not_separate_the_seizures(dataset):
    windows = dataset.windows(178)
    sizes, is_seizure = windows.read().std(axis=(1, 2)), windows.labels == 4
    assert 0.7 < roc_auc_score(is_seizure, sizes) < 0.95
