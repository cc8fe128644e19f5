import json
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seizure_tf.errors import InputError, MissingPackageError
from seizure_tf.recordings.blocks import Deriver, open_signal
from seizure_tf.recordings.read import read_recording
from tests.properties import examples
from tests.recordings.formats.edf_bytes import edf_bytes, noise

SFREQ = 200
EEG = np.random.default_rng(0).normal(0, 30, (10 * SFREQ, 3)).astype(np.float32)


def read(source, sfreq=SFREQ, **options):
    return open_signal(read_recording(source, sfreq, **options)).read()


def silent_span_s(column):
    silent = np.flatnonzero(np.isnan(column))
    assert len(silent) == silent[-1] - silent[0] + 1
    return silent[0] / SFREQ, (silent[-1] + 1) / SFREQ


@pytest.mark.parametrize(
    ("stretch", "span_s"),
    [
        (0, (3.25, 6.25)),
        (187_500, (3.25, 6.25)),
        (np.clip(9000 * np.sin(np.arange(600) * 2 * np.pi * 5 / SFREQ), -800, 800), (3.3, 6.2)),
        (np.nan, (3, 6)),
        (np.inf, (3, 6)),
    ],
    ids=["flat", "at a rail", "clipped", "NaN", "infinite"],
)
def test_a_dead_electrode_silences_its_own_channels_for_that_stretch(stretch, span_s):
    eeg = EEG.copy()
    eeg[600:1200, 0] = stretch
    samples = read(eeg, channels="Fp1,F7,T7")
    assert silent_span_s(samples[:, 0]) == pytest.approx(span_s, abs=0.1)
    np.testing.assert_array_equal(samples[:, 1], EEG[:, 1] - EEG[:, 2])


def test_bridged_electrodes_give_no_signal():
    assert np.isnan(read(EEG[:, [0, 0]], channels="Fp1,F7")[SFREQ // 2 :]).all()


def test_swings_between_the_rails_of_an_edf_file_give_no_signal(tmp_path):
    digital = noise(10 * SFREQ)
    digital[600:1200] = np.tile([-2048, 2047], 300)
    (tmp_path / "a.edf").write_bytes(edf_bytes([("Cz", digital)], 10, unit="mV"))
    assert silent_span_s(read(tmp_path / "a.edf")[:, 0]) == pytest.approx((3.25, 6.25), abs=0.01)


def test_coarse_steps_and_clipped_peaks_are_still_signal():
    slow = 8 * np.sin(np.arange(2000) * 2 * np.pi * 3 / SFREQ) + EEG[:, 0] / 30
    assert np.isfinite(read(np.c_[slow.round(), np.clip(30 * slow, -220, 220)])).all()


@examples(25)
@given(st.integers(7, 700), st.integers(0, 1900), st.integers(1, 300))
def test_a_stream_and_a_file_agree_whatever_the_block_size(size, start, length):
    eeg = EEG.copy()
    eeg[start : start + length, 1] = 5
    signal = open_signal(read_recording(eeg, SFREQ, "uV", "Fp1,F7,T7"))
    deriver = Deriver(signal.montage, SFREQ)
    streamed = [deriver.push(eeg[at : at + size]) for at in range(0, len(eeg), size)]
    np.testing.assert_array_equal(np.concatenate(streamed), signal.read())
    np.testing.assert_array_equal(
        np.concatenate([b.samples for b in signal.blocks(size / SFREQ)]), signal.read()
    )


@pytest.mark.parametrize("array", [EEG, EEG.T, np.asfortranarray(EEG), EEG.astype(">f8"), EEG[:, 0]])
def test_the_longer_axis_of_an_array_is_time(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    for source in (array, tmp_path / "a.npy"):
        np.testing.assert_array_equal(read(source), EEG[:, : array.size // len(EEG)])


def test_the_callers_array_is_not_changed():
    zeros = np.zeros((2, 500), np.float32)
    assert np.isnan(read(zeros)[-1]).all()
    assert not zeros.any()


def test_a_missing_rate_or_unit_names_its_flag(caplog):
    with pytest.raises(InputError, match="--sfreq"):
        read_recording(EEG)
    with pytest.raises(InputError, match=r"--unit .*perhaps V\)"):
        read(EEG * 1e-6)
    with pytest.raises(InputError, match=r"--unit .*perhaps mV"):
        read(EEG * 1e-3)
    np.testing.assert_allclose(read(EEG * 1e-6, unit="V"), EEG, rtol=1e-5)
    assert "taken for µV" not in caplog.text
    read(EEG)
    assert "taken for µV. Set it with --unit" in caplog.text
    assert "taken for EEG: ch1, ch2, ch3" in caplog.text


def test_the_unit_flag_overrides_a_header_and_the_rate_flag_does_not(tmp_path):
    (tmp_path / "a.edf").write_bytes(edf_bytes([("Cz", noise(400)), ("X", noise(400))], 4, unit=["mV", "%"]))
    recording = read_recording(tmp_path / "a.edf", sfreq=512, unit="uV")
    assert [(c.sfreq, c.unit) for c in recording.channels] == [(100, "uV"), (100, "%")]
    assert len(recording.notes) == 2


def test_channels_select_by_number_or_name_every_column():
    np.testing.assert_array_equal(read(EEG, channels="ch3,ch1"), EEG[:, [2, 0]])
    np.testing.assert_array_equal(read(EEG, channels=["ECG", "O1", "O2"]), EEG[:, 1:])
    with pytest.raises(InputError, match="3 channels without names, and 2 names"):
        read(EEG, channels="O1,O2")


def test_a_sidecar_gives_the_rate_the_unit_and_the_names(tmp_path):
    (tmp_path / "seizure").mkdir()
    np.save(tmp_path / "seizure/a.npy", EEG / 1000)
    facts = {"SamplingFrequency": 128, "Unit": "mV", "Channels": ["C3", "C4", "ECG"]}
    (tmp_path / "eeg.json").write_text(json.dumps(facts))
    signal = open_signal(read_recording(tmp_path / "seizure/a.npy"))
    assert (signal.sfreq, signal.names) == (128, ("C3", "C4"))
    np.testing.assert_allclose(signal.read(), EEG[:, :2], rtol=1e-5)
    (tmp_path / "eeg.json").write_text('{"SamplingFrequency": "fast"}')
    with pytest.raises(InputError, match=r"eeg\.json has a value"):
        read_recording(tmp_path / "seizure/a.npy")


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (np.zeros((2, 3, 4)), {}, r"shape \(2, 3, 4\)"),
        (np.zeros((0, 3)), {}, "no signal"),
        (np.array(["a"]), {}, "real numbers"),
        ({}, {}, "Cannot read a dict"),
        (EEG, {"unit": "kV"}, "Unknown unit 'kV'"),
        (EEG, {"sfreq": float("nan")}, "--sfreq is nan"),
        (EEG, {"sfreq": 1e-9}, "days"),
        (EEG, {"sfreq": 10}, "EEG needs 32"),
    ],
)
def test_bad_arrays_and_options_are_refused(source, options, cause):
    with pytest.raises(InputError, match=cause):
        read(source, **options)


def test_a_npy_file_that_is_cut_off_or_pickled_or_absurd_is_refused(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, EEG)
    whole = path.read_bytes()
    np.save(path, np.array([{}]), allow_pickle=True)
    absurd = whole.replace(b"(2000, 3), }" + b" " * 30, b"(999999999999999, 999999999999999), }".ljust(42))
    for content in (path.read_bytes(), whole[:-9], whole[:40], absurd, b"1,2,3"):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"a\.npy is not a whole"):
            read(path)


def test_a_raw_object_and_its_fif_file(tmp_path):
    mne = pytest.importorskip("mne")
    info = mne.create_info(["A", "B", "C"], SFREQ, ["eeg", "eeg", "ecg"])
    info["bads"] = ["B"]
    raw = mne.io.RawArray(EEG.T * 1e-6, info, verbose="error").set_meas_date(datetime(2020, 1, 1, tzinfo=UTC))
    raw.set_annotations(mne.Annotations([4], [2], ["seizure"])).crop(tmin=1)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    for source in (raw, tmp_path / "a_raw.fif"):
        recording = read_recording(source)
        assert recording.annotations == ((3, 2, "seizure"),)
        assert recording.start == datetime(2020, 1, 1, 0, 0, 1)
        np.testing.assert_allclose(open_signal(recording).read(), EEG[SFREQ:, :1], rtol=1e-5)
    (tmp_path / "b.vhdr").write_text("nothing")
    with pytest.raises(InputError, match=r"MNE cannot read .*b\.vhdr"):
        read_recording(tmp_path / "b.vhdr")


def test_without_mne_its_formats_give_the_install_line(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    (tmp_path / "a.fif").touch()
    with pytest.raises(MissingPackageError, match=r"pip install .*\[mne\]"):
        read_recording(tmp_path / "a.fif")
