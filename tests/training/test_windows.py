import numpy as np
import pytest

from seizure_tf.datasets.dataset import Dataset, Segment, WindowArrays
from seizure_tf.models.spec import Augmentation, Recipe
from seizure_tf.training.windows import add_noise, augment, epoch_batches, steps_in_epoch, thinned


def test_noise_has_the_asked_ratio_whatever_the_offset():
    x = np.random.default_rng(0).normal(5000, [[[1, 300]]], (4, 20_000, 2)).astype(np.float32)
    noise = add_noise(x, 10, np.random.default_rng(1)) - x
    assert 10 * np.log10(x.var(axis=1) / noise.var(axis=1)) == pytest.approx(10, abs=0.2)


def test_augmentation_changes_a_copy_and_by_default_nothing():
    x = np.random.default_rng(0).normal(0, 30, (64, 178, 1)).astype(np.float32)
    before, rng = x.copy(), np.random.default_rng(1)
    np.testing.assert_array_equal(augment(x, Augmentation(), 173.61, rng), x)
    gains = (augment(x, Augmentation(flip_sign=True, gain_octaves=1), 173.61, rng) / x)[:, 0, 0]
    assert gains.min() < 0 < gains.max()
    assert 0.5 <= abs(gains).min() < abs(gains).max() <= 2
    is_hit = (augment(x, Augmentation(artifact_share=0.3), 173.61, rng) != x).any(axis=(1, 2))
    assert 0.3 < is_hit.mean() < 0.7
    np.testing.assert_array_equal(x, before)


def test_an_epoch_repeats_a_rare_class_and_has_a_bounded_length():
    labels = np.repeat([0, 1], [100_000, 30])
    windows, recipe = WindowArrays(labels.reshape(-1, 1, 1).astype(np.float32), labels), Recipe(1, 64, 0.1)
    batches = list(epoch_batches(windows, recipe, np.random.default_rng(0)))
    assert len(batches) == steps_in_epoch(windows, recipe)
    assert np.bincount(np.concatenate([y for _, y in batches])).tolist() == [16_000, 4000]
    assert all((x[:, 0, 0] == y).all() for x, y in batches)


def test_random_crops_stay_in_their_own_segment():
    segments = [
        Segment(np.arange(100, dtype=np.float32)[:, None] + 1000 * i, i, str(i), str(i)) for i in range(3)
    ]
    windows = Dataset("ramps", "any", tuple("abc"), 10, segments).windows(10)
    recipe = Recipe(1, 64, 0.1, augmentation=Augmentation(shift=True))
    [(x, labels)] = epoch_batches(windows[windows.labels < 2], recipe, np.random.default_rng(0))
    assert (x[:, :, 0] // 1000 == labels[:, None]).all()
    assert (x[:, 0, 0] % 10).any()


def test_thinning_keeps_the_rare_class_whole():
    labels = np.repeat([0, 1], [1000, 7])
    assert np.bincount(labels[thinned(labels, 100)]).tolist() == [93, 7]
