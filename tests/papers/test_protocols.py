import numpy as np
import pytest

from seizure_tf.datasets.dataset import Dataset, Segment
from seizure_tf.errors import InputError
from seizure_tf.papers.trial import Protocol

# Every sample of a recording is 100 times its class plus its number, so a window shows where it came from.
NUMBERED = Dataset(
    "numbered",
    "five-class",
    tuple("ABCDE"),
    100.0,
    [
        Segment(np.full((400, 1), 100 * label + n, np.float32), label, f"{label}-{n}", f"{label}-{n}")
        for label in range(5)
        for n in range(10)
    ],
)


def sources(windows, label):
    return set(windows[windows.labels == label].read().ravel().astype(int))


def places(windows):
    return set(zip(windows.segment_index, windows.offsets, strict=True))


@pytest.mark.parametrize(("share", "n_test"), [(0.5, 38), (0.4, 30)])
def test_the_papers_stacks_have_each_recording_on_both_sides(share, n_test):
    split = Protocol("stacks", share).split(NUMBERED, 50, seed=0, repeat=0)
    assert split.test.read().shape == (n_test, 50, 10)
    assert len(places(split.train) | places(split.test)) == len(split.train) + n_test == 75
    assert split.divides_recordings
    assert sources(split.train, 3) == sources(split.test, 3) == set(range(300, 310))


def test_meaningless_classes_hold_every_set_equally_and_in_the_same_rows():
    train = Protocol("mixed-stacks", 0.5).split(NUMBERED, 50, seed=0, repeat=0).train
    assert (train.read()[:, 0] // 100 == np.repeat(range(5), 2)).all()
    assert len(set().union(*(sources(train, label) for label in range(5)))) == 50


def test_other_stacks_share_no_recording_with_training():
    split = Protocol("other-stacks", 0.5).split(NUMBERED, 50, seed=0, repeat=0)
    assert not split.divides_recordings
    for label in range(5):
        trained, tested = sources(split.train, label), sources(split.test, label)
        assert len(trained) == len(tested) == 5
        assert trained | tested == set(range(100 * label, 100 * label + 10))


@pytest.mark.parametrize("kind", ["rows", "stacks", "grouped"])
def test_repeats_differ_and_a_seed_repeats(kind):
    first, again, second = (
        places(Protocol(kind).split(NUMBERED, 50, 3, repeat).test) for repeat in (0, 0, 1)
    )
    assert first == again != second


def test_folds_test_each_signal_of_one_channel_once():
    signal = np.zeros((50, 1), np.float32)
    segments = [Segment(signal, n % 2, f"{n}-{channel}", str(n)) for n in range(14) for channel in "xy"]
    pairs = Dataset("pairs", "focal", ("N", "F"), 100.0, segments)
    splits = [Protocol("folds", n_folds=6, channel="-y").split(pairs, 50, 0, fold) for fold in range(6)]
    everything = sorted(f"{n}-y" for n in range(14))
    assert sorted(name for split in splits for name in split.test.recordings) == everything
    assert all(sorted([*split.train.recordings, *split.test.recordings]) == everything for split in splits)


def test_folds_refuse_data_without_the_channel():
    with pytest.raises(InputError, match="no channels x and y"):
        Protocol("folds", channel="-x").split(NUMBERED, 50, 0, 0)
