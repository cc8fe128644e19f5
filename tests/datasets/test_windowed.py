"""Arrays, `.npz` files and epochs as data sets."""

import pickle

import numpy as np
import pytest

from seizure_tf import DataRequest, Dataset, InputError, load_dataset
from seizure_tf.training.classifier import splits
from tests.own_windows import CHANNELS, N_TIMES, SFREQ, own_windows

GIVEN = own_windows()
X, Y = GIVEN["x"], GIVEN["y"]
REQUEST = DataRequest("binary", SFREQ, N_TIMES)


def dataset(**changes):
    return Dataset.from_arrays(**GIVEN | changes)


def names(data):
    return [data.classes[segment.label] for segment in data.segments]


def test_the_windows_come_back_as_they_were_given():
    windows = dataset().windows(N_TIMES)
    np.testing.assert_array_equal(windows.read(), X)
    assert (windows.labels.tolist(), windows.groups.tolist()) == (Y.tolist(), GIVEN["groups"].tolist())
    assert (windows.dataset.classes, windows.dataset.channels) == (("non-seizure", "seizure"), CHANNELS)
    assert dataset(x=X[:, :, 0].astype(np.int16), channels=None).n_chans == 1


@pytest.mark.parametrize(
    ("y", "classes", "expected"),
    [
        (Y.astype(bool), None, ("non-seizure", "seizure")),
        (Y[:, None].astype(float), None, ("non-seizure", "seizure")),
        (Y * 8 + 2, None, ("2", "10")),
        (np.array(["rest", "task"], object)[Y], None, ("rest", "task")),
        (np.array([b"rest", b"task "])[Y], None, ("rest", "task")),
        (Y, ["wake", "sleep"], ("wake", "sleep")),
        (np.array(["wake", "sleep"])[Y].tolist(), ["wake", "sleep"], ("wake", "sleep")),
    ],
)
def test_labels_are_numbers_or_names(y, classes, expected):
    data = dataset(y=y, classes=classes)
    assert (data.classes, names(data)) == (expected, [expected[label] for label in Y])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X.transpose(0, 2, 1)}, r"MNE's order.*x.transpose\(0, 2, 1\)"),
        ({"x": X.transpose(0, 2, 1), "channels": None}, "MNE's order"),
        ({"x": X.transpose(0, 2, 1)[..., None]}, r"EEGNet.*x\[..., 0\].transpose"),
        ({"x": X * 1e-6}, "volts"),
        ({"x": np.where(np.arange(240)[:, None, None] == 7, np.nan, X)}, r"NaN.*1 of its 240.*x\[7\]"),
        ({"x": np.ma.masked_greater(X, 100)}, "NaN"),
        ({"x": X * 0}, "flat"),
        ({"x": X[:0]}, r"shape \[0, 64, 3\]"),
        ({"x": [X[0], X[1, :9]]}, "differ in shape"),
        ({"x": X.astype(complex)}, "real numbers"),
        ({"y": np.eye(2)[Y]}, r"one-hot.*argmax"),
        ({"y": Y[1:]}, r"\[239\], and x has 240"),
        ({"y": Y * 0.3}, "fractions"),
        ({"y": np.where(Y, np.nan, 0)}, r"NaN or empty.*y\[6\]"),
        ({"y": [None, *Y[1:]]}, r"y\[0\]"),
        ({"y": Y * 0}, "only the class '0'"),
        ({"y": Y + 1, "classes": ["a", "b"]}, "numbers 0 to 1"),
        ({"groups": ["a", "b"]}, "groups has the shape"),
        ({"sfreq": None}, "sfreq=256"),
        ({"sfreq": 1 / 256}, "samples in a second"),
        ({"sfreq": [256] * 240}, "an array of 240"),
        ({"channels": ["C3", "C4"]}, "2 names"),
        ({"channels": ["C3", "C3", "C4"]}, "'C3' more than once"),
    ],
)
def test_a_slip_is_caught_by_name(changes, message):
    with pytest.raises(InputError, match=message):
        dataset(**changes)


def test_standardized_windows_get_a_warning(caplog):
    dataset()
    assert not caplog.text
    dataset(x=X / X.std())
    assert "unlike EEG in µV" in caplog.text


def test_a_class_in_too_few_groups_is_named():
    windows = dataset(y=GIVEN["groups"] == "p0").windows(N_TIMES)
    with pytest.raises(InputError, match=r"'seizure' occurs in 1 group.*absent"):
        splits.grouped_split(windows)


def test_a_class_that_a_part_lacks_is_named():
    windows = dataset().windows(N_TIMES)
    split = splits.Split(windows, windows, windows[Y == 0])
    (note,) = splits.absent_classes(split)
    assert "'seizure' is absent from the test part" in note


def test_an_npz_file_is_the_same_data(tmp_path, caplog):
    np.savez_compressed(tmp_path / "w.npz", X=X, subjects=Y, **{k: GIVEN[k] for k in list(GIVEN)[1:]})
    loaded = load_dataset(tmp_path / "w.npz", REQUEST)
    assert (loaded.checksum, loaded.channels, loaded.sfreq) == (dataset().checksum, CHANNELS, SFREQ)
    assert "subjects is not used" in caplog.text


def test_a_bad_npz_file_is_named_and_never_unpickled(tmp_path, monkeypatch):
    path = tmp_path / "w.npz"
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("it unpickled"))
    for save, message in [
        (lambda: np.savez(path, X, Y), "lacks the keys x, y, sfreq: it has arr_0, arr_1"),
        (lambda: np.savez(path, **GIVEN | {"y": Y.astype(object)}), "y holds Python objects.*pickle"),
        (lambda: path.write_bytes(path.read_bytes()[:999]), "cut off"),
        (lambda: path.write_bytes(pickle.dumps(GIVEN)), "no .npz file"),
    ]:
        save()
        with pytest.raises(InputError, match=f"w.npz.*{message}"):
            load_dataset(path, REQUEST)


def test_the_binary_task_and_a_trained_model_get_their_own_classes_and_channels():
    three = dataset(y=np.array(["ictal", "interictal", "wake"])[np.arange(240) % 3])
    assert names(load_dataset(three, REQUEST))[:3] == ["seizure", "non-seizure", "non-seizure"]
    request = DataRequest("", SFREQ, N_TIMES, 2, ("C4", "C3"), classes=("wake", "x", "interictal", "ictal"))
    matched = load_dataset(three, request)
    assert (matched.classes, names(matched)) == (request.classes, names(three))
    np.testing.assert_array_equal(matched.windows(N_TIMES).read(), X[:, :, [2, 0]])


def test_groups_are_known_again_when_shuffled_thinned_and_renamed():
    marks = dataset().fingerprints_of(["p0", "p3"])
    some = np.random.default_rng(0).permutation(240)[:60]
    again = dataset(x=X[some], y=Y[some], groups=some % 6)
    assert sorted(again.known_recordings(marks)) == ["0", "3"]
    assert not Dataset.from_arrays(**own_windows(seed=1)).known_recordings(marks)
    assert len(dataset(groups=None).known_recordings(marks)) == 240


def test_epochs_give_their_good_eeg_in_microvolts():
    mne = pytest.importorskip("mne")
    info = mne.create_info([*CHANNELS, "O1", "EOG"], SFREQ, ["eeg"] * 4 + ["eog"])
    info["bads"] = ["O1"]
    events = np.column_stack([np.arange(240) * N_TIMES, Y * 0, Y + 1])
    microvolts = X[:, :, [0, 1, 2, 0, 0]].transpose(0, 2, 1)

    def epochs(values):
        return mne.EpochsArray(values, info, events, event_id={"wake": 1, "seizure": 2}, verbose="error")

    data = Dataset.from_epochs(epochs(microvolts * 1e-6), groups=GIVEN["groups"])
    assert (data.classes, data.channels, data.sfreq) == (("wake", "seizure"), CHANNELS, SFREQ)
    assert [segment.label for segment in data.segments] == Y.tolist()
    np.testing.assert_allclose(data.windows(N_TIMES).read(), X, rtol=1e-6)
    fewer = Dataset.from_epochs(epochs(microvolts * 1e-6).drop([0, 7], verbose="error"), GIVEN["groups"])
    assert [segment.group for segment in fewer.segments] == np.delete(GIVEN["groups"], [0, 7]).tolist()
    with pytest.raises(InputError, match="MNE keeps volts"):
        Dataset.from_epochs(epochs(microvolts))
    with pytest.raises(InputError, match="no column 'patient'"):
        Dataset.from_epochs(epochs(microvolts * 1e-6), groups="patient")


def test_windows_in_pieces_are_joined_in_order():
    x = np.random.default_rng(0).normal(0, 20, (4, 32, 2)).astype(np.float32)
    for shape in ((4, 4, 8, 2), (4, 4, 1, 8, 2)):
        dataset = Dataset.from_arrays(x.reshape(shape), [0, 1, 0, 1], 32)
        np.testing.assert_array_equal(dataset.windows(32).read(), x)
