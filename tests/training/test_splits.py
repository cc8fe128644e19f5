from collections import Counter

import numpy as np
import pytest

from seizure_tf.datasets.dataset import Dataset, Segment
from seizure_tf.errors import InputError
from seizure_tf.training.classifier.splits import grouped_folds, grouped_split, paper_folds, paper_split


def windows_of(labels_by_group, n_classes=2):
    segments = [
        Segment(np.zeros((40, 1), np.float32), label, f"{group}-{i}", str(group))
        for group, labels in enumerate(labels_by_group)
        for i, label in enumerate(labels)
    ]
    return Dataset("made-up", "any", tuple("abcde"[:n_classes]), 10, segments).windows(10)


def places(windows):
    return set(zip(windows.segment_index.tolist(), windows.offsets.tolist(), strict=True))


def test_no_group_is_on_two_sides_and_each_is_tested_once():
    windows = windows_of([[label] for label in range(5) for _ in range(100)], 5)
    folds = grouped_folds(windows, 5)
    for split in folds:
        sides = [set(part.groups) for part in (split.train, split.validation, split.test)]
        assert [len(side) for side in sides] == [350, 50, 100]
        assert len(set().union(*sides)) == 500
        assert np.bincount(split.test.labels).tolist() == [80] * 5
        assert not split.divides_recordings
    assert Counter(g for split in folds for g in set(split.test.groups)) == Counter(set(windows.groups))


@pytest.mark.parametrize("seed", range(10))
def test_a_rare_class_reaches_every_side(seed):
    split = grouped_split(windows_of([[0]] * 11 + [[0, 1], [0, 0, 1], [1]]), seed)
    for part in (split.train, split.validation, split.test):
        assert set(part.labels) == {0, 1}


def test_the_seed_decides_the_split():
    windows = windows_of([[0], [1]] * 20)
    first, again, other = (places(grouped_split(windows, seed).test) for seed in (0, 0, 1))
    assert first == again != other


def test_too_few_groups_says_how_many_are_needed():
    with pytest.raises(InputError, match=r"'b' occurs in 2 recording.*needs 3"):
        grouped_split(windows_of([[0]] * 9 + [[1]] * 2))


def test_the_paper_split_divides_recordings_but_not_windows():
    windows = windows_of([[0], [1]] * 25)
    split = paper_split(windows, 0.1)
    assert split.divides_recordings
    assert [len(part) for part in (split.train, split.validation, split.test)] == [162, 18, 20]
    assert places(split.train) | places(split.validation) | places(split.test) == places(windows)
    assert set().union(*(places(fold.test) for fold in paper_folds(windows, 4))) == places(windows)
