"""Files from other projects and from headsets, checked against independent readers."""

import csv

import numpy as np
import pytest

from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.read import read_recording

mne = pytest.importorskip("mne")
pyedflib = pytest.importorskip("pyedflib")


def edf_index(real_data):
    with (real_data / "edf/INDEX.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert {real_data / "edf" / row["file"] for row in rows} == set(real_data.glob("edf/*/*.?df"))
    return rows


def independent_samples(path, recording):
    """Each channel in its own unit: from pyedflib, or from MNE where pyedflib refuses the header."""
    try:
        with pyedflib.EdfReader(str(path)) as reader:
            labels = reader.getSignalLabels()
            return [reader.readSignal(i) for i, label in enumerate(labels) if "Annotations" not in label]
    except OSError:
        volts = mne.io.read_raw(path, stim_channel=None, verbose="error").get_data()
        return [
            row * 1e6 / (microvolts_per(c.unit) or 1e6)
            for row, c in zip(volts, recording.channels, strict=True)
        ]


def test_every_sample_of_every_edf_and_bdf_file(real_data):
    for row in edf_index(real_data):
        path = real_data / "edf" / row["file"]
        recording = read_recording(path)
        assert recording.format == row["format"], path
        assert recording.duration_s == float(row["duration_s"]), path
        assert {c.sfreq for c in recording.channels} == set(map(float, row["sampling_rates_hz"].split(",")))
        assert len(recording.channels) == int(row["n_signals"]) - int(row["of_which_annotation"]), path
        for index, expected in enumerate(independent_samples(path, recording)):
            assert len(expected) == round(recording.duration_s * recording.channels[index].sfreq), path
            found = recording.source([index], 0, len(expected))[0]
            np.testing.assert_allclose(found, expected, rtol=2e-7, atol=1e-6, err_msg=str(path))
        signal = open_signal(recording)
        assert signal.read().shape == (round(recording.duration_s * signal.sfreq), len(signal.names)), path


@pytest.mark.parametrize(
    "name", ["mne-python/test.edf", "pyedflib/test_utf8.edf", "pyedflib/test_subsecond.edf"]
)
def test_annotations_equal_those_of_pyedflib(real_data, name):
    with pyedflib.EdfReader(str(real_data / "edf" / name)) as reader:
        expected = sorted(zip(*reader.readAnnotations(), strict=True))
    found = read_recording(real_data / "edf" / name).annotations
    assert [a.text for a in found] == [text for *_, text in expected] != []
    np.testing.assert_allclose([a[:2] for a in found], [(at, max(s, 0)) for at, s, _ in expected], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "used"),
    [
        ("epilepsy2bids/chb01_01_sample.edf", BIPOLAR_18),
        ("epilepsy2bids/PN16-1.edf", BIPOLAR_18),
        ("szcore/unipolar.edf", BIPOLAR_18),
        ("szcore/bipolar.edf", BIPOLAR_18),
        ("mne-python/test.bdf", BIPOLAR_18),
        ("mne-python/test_bdf_stim_channel.bdf", ("C3", "C4", "CZ")),
        ("mne-python/duplicate_channel_labels.edf", ("F1", "F2")),
        ("mne-python/test_stim_channel.edf", ("sine 1 Hz",)),
        ("edfio/short_psg.edf", ("FPZ-CZ", "PZ-OZ")),
    ],
)
def test_the_channels_in_use(real_data, name, used):
    assert open_signal(read_recording(real_data / "edf" / name)).names == used


def test_the_derived_montage_equals_that_of_mne(real_data):
    path = real_data / "edf/mne-python/test.bdf"
    raw = mne.io.read_raw(path, preload=True, verbose="error").rename_channels(str.upper)
    anodes, cathodes = map(list, zip(*(name.split("-") for name in BIPOLAR_18), strict=True))
    bipolar = mne.set_bipolar_reference(raw, anodes, cathodes, verbose="error").get_data(list(BIPOLAR_18))
    np.testing.assert_allclose(open_signal(read_recording(path)).read(), bipolar.T * 1e6, atol=0.01)


@pytest.mark.parametrize(
    ("name", "delimiter", "skipped", "n_chans", "sfreq"),
    [
        ("openbci_gui_v5.txt", ",", 5, 8, 250),
        ("openbci_gui_v6.txt", ",", 5, 8, 250),
        ("muselsl_n170.csv", ",", 1, 4, 256),
        ("brainflow_synthetic.csv", "\t", 0, 16, 250),
    ],
)
def test_every_sample_of_every_headset_file(real_data, caplog, name, delimiter, skipped, n_chans, sfreq):
    path = real_data / "devices" / name
    expected = np.loadtxt(
        path, np.float32, delimiter=delimiter, skiprows=skipped, usecols=range(1, n_chans + 1)
    )
    signal = open_signal(read_recording(path))
    assert signal.sfreq == sfreq
    np.testing.assert_array_equal(signal.read(), expected)
    assert "unit" not in caplog.text


def test_a_clip_as_edf_equals_the_clip_as_an_array(real_data):
    edf = read_recording(real_data / "chbmit/clips/edf/chb01_03_Seizure.edf")
    names = [channel.name for channel in edf.channels]
    array = read_recording(real_data / "chbmit/clips/whole/chb01_03_seizure.npy", 256, channels=names)
    np.testing.assert_allclose(open_signal(edf).read()[256:], open_signal(array).read()[:-1], atol=0.01)
