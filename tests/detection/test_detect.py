import mne
import numpy as np
import pytest

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.detection.detect import detect, scan
from seizure_tf.detection.detector import load_detector
from seizure_tf.errors import InputError
from seizure_tf.recordings.labels.events_tsv import read_events
from seizure_tf.recordings.read import read_recording
from tests.detection.signals import (
    NAMES,
    SFREQ,
    eeg,
    open_gap,
    spans,
    write_detector,
    write_edf,
    write_predictor,
)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_detector(tmp_path_factory.mktemp("model") / "loud.tflite")


@pytest.mark.parametrize("sfreq", [100, 173.61, 256, 512, 2048])
def test_an_event_is_found_in_its_place_through_offset_drift_and_mains(model, sfreq):
    signal = eeg(40, [(15, 27)], sfreq)
    times_s = np.arange(len(signal))[:, None] / sfreq
    spoiled = signal + 60_000 + 30 * times_s + 500 * np.sin(2 * np.pi * 50 * times_s)
    found = detect(spoiled, model, sfreq=sfreq, unit="uV")
    assert (spans(found.events), found.no_signal) == ([(15, 27)], ())
    assert found.duration_s == pytest.approx(40, abs=0.01)


@pytest.mark.parametrize("sfreq", [100, 200, 512])
def test_a_five_second_clip_of_one_channel_that_is_all_seizure(model, sfreq):
    assert spans(detect(eeg(5, [(0, 5)], sfreq)[:, 0], model, sfreq=sfreq).events) == [(0, 4)]


def test_a_path_a_raw_object_and_an_array_agree(model, tmp_path):
    signal = eeg(40, [(10, 20)])
    raw = mne.io.RawArray(signal.T / 1e6, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    from_array = detect(signal.T, model, sfreq=SFREQ, channels=NAMES)
    assert from_array.events[0].channels == tuple(NAMES)
    for source in (raw, write_edf(tmp_path / "a.edf", signal), str(tmp_path / "a.edf")):
        np.testing.assert_allclose(detect(source, model).probabilities, from_array.probabilities, atol=1e-3)


@pytest.mark.parametrize("hop_s", [0.006, 0.3, 1, 2.5])
def test_the_block_size_changes_nothing(model, hop_s):
    signal = eeg(40, [(5, 15), (30, 40)])
    signal[20 * SFREQ : 23 * SFREQ] = 7
    signal[26 * SFREQ] = signal[8 * SFREQ : 9 * SFREQ, 0] = np.nan
    recording, detector = read_recording(signal, SFREQ), load_detector(model, hop_s=hop_s)
    whole = scan(recording, detector)
    assert len(whole.events) == 2
    for block_s in (0.11, 7):
        pieces = scan(recording, detector, block_s)
        assert (pieces.events, pieces.no_signal) == (whole.events, whole.no_signal)
        np.testing.assert_array_equal(pieces.probabilities, whole.probabilities)


@pytest.fixture(scope="module")
def levelled(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "levelled.tflite"
    return write_detector(path, conditioning=Conditioning(background_s=10).to_dict())


@pytest.mark.parametrize("gain", [0.1, 0.5, 2, 30])
def test_with_a_background_level_the_gain_changes_nothing(levelled, gain):
    signal = eeg(100, [(70, 78)])
    usual, changed = (detect(signal * g, levelled, sfreq=SFREQ, unit="uV") for g in (1, gain))
    np.testing.assert_allclose(changed.probabilities, usual.probabilities, atol=1e-4)
    # The test model takes anything large for a seizure, and so the cold start too.
    assert spans(changed.events)[1:] == [(70, 78)]


def test_the_background_level_outlasts_a_short_gap_in_any_blocks(levelled, tmp_path):
    path = open_gap(write_edf(tmp_path / "a.edf", eeg(80)), at_s=60, gap_s=2)
    recording, detector = read_recording(path), load_detector(levelled)
    whole, pieces = scan(recording, detector), scan(recording, detector, 0.37)
    np.testing.assert_array_equal(pieces.probabilities, whole.probabilities)
    assert whole.probabilities[0] > 0.9
    assert whole.probabilities[whole.times_s > 62].max() < 0.3


def test_a_dead_line_is_not_scaled_up_into_a_signal(levelled):
    signal = eeg(60)
    signal[20 * SFREQ : 50 * SFREQ] /= 200
    np.testing.assert_allclose(detect(signal, levelled, sfreq=SFREQ).no_signal, [(20, 50)], atol=3.1)


def test_a_hop_of_six_milliseconds_decides_at_every_sample(model):
    found = detect(eeg(3, sfreq=173.61), model, sfreq=173.61, hop_s=0.006)
    assert len(found.times_s) == round(3 * 173.61) - 177


def test_windows_keep_to_the_clock(model):
    found = detect(eeg(1200, n_chans=1, sfreq=100), model, sfreq=100)
    np.testing.assert_allclose(found.times_s - 178 / 173.61, np.arange(1199), atol=0.003)


@pytest.mark.parametrize("fault", ["nan", "inf", "flat", "railed", "flickering"])
def test_a_dead_stretch_is_no_signal_and_no_event(model, fault, tmp_path):
    signal, dead = eeg(60, [(45, 55)]), slice(10 * SFREQ, 30 * SFREQ)
    flicker = np.random.default_rng(0).integers(0, 2, signal[dead].shape) * 0.1
    signal[dead] = {"nan": np.nan, "inf": np.inf, "flat": 0, "railed": 187_500, "flickering": flicker}[fault]
    found = detect(signal, model, sfreq=SFREQ, unit="uV")
    assert spans(found.events) == [(45, 55)]
    np.testing.assert_allclose(found.no_signal, [(10, 30)], atol=1.1)

    found.write_tsv(tmp_path / "found.tsv")
    background = read_events(tmp_path / "found.tsv").background
    np.testing.assert_allclose(background, [(0, 10), (30, 45), (55, 60)], atol=1.1)


def test_times_after_a_gap_stay_true(model, tmp_path):
    found = detect(open_gap(write_edf(tmp_path / "a.edf", eeg(50, [(30, 40)])), at_s=20, gap_s=33), model)
    assert (spans(found.events), found.duration_s) == ([(63, 73)], 83)
    np.testing.assert_allclose(found.no_signal, [(19.03, 53)], atol=0.01)


def test_dead_channels_are_named_and_the_rest_decide(model, caplog):
    signal = eeg(30, [(10, 20)])
    signal[:, 1:] = 0
    found = detect(signal, model, sfreq=SFREQ, channels=NAMES)
    assert (spans(found.events), found.events[0].channels, found.no_signal) == ([(10, 20)], ("C3",), ())
    assert "C4 (100%), O1 (100%), O2 (100%)" in caplog.text


@pytest.mark.parametrize(
    ("signal", "message"),
    [(np.zeros(5000), "has no signal"), (eeg(20) / 1e6, "give --unit"), (eeg(0.5), "too short")],
)
def test_nothing_to_judge_is_an_error_not_an_all_clear(model, signal, message):
    with pytest.raises(InputError, match=message):
        detect(signal, model, sfreq=SFREQ, unit="uV")


def test_a_clip_too_short_for_any_event_says_so(model, caplog):
    assert not detect(eeg(2, [(0, 2)]), model, sfreq=SFREQ).events
    assert "too little to tell" in caplog.text


def test_the_threshold_is_the_users_else_the_files(tmp_path):
    strict, signal = write_detector(tmp_path / "strict.tflite", threshold=1.0), eeg(20, [(5, 15)])
    assert not detect(signal, strict, sfreq=SFREQ).events
    assert detect(signal, strict, sfreq=SFREQ, threshold=0.5).events
    assert spans(detect(signal, strict, sfreq=SFREQ, threshold=0).events) == [(0, 19)]


def test_a_predictor_takes_its_channels_by_name_and_warns(tmp_path):
    predictor, signal = write_predictor(tmp_path / "p.tflite"), eeg(100, [(30, 70)])
    signal[:, [1, 3]] = 0
    found = detect(signal, predictor, sfreq=SFREQ, channels=NAMES)
    assert [(e.kind, e.onset_s, e.end_s) for e in found.events] == [("warning", 50, 100)]
    assert (found.channels, len(found.times_s)) == (("O1", "C3"), 20)

    with pytest.raises(InputError, match="lacks the channel O1"):
        detect(signal, predictor, sfreq=SFREQ, channels=["C3", "C4", "P3", "P4"])
    with pytest.raises(InputError, match="no signal on O1"):
        detect(signal, predictor, sfreq=SFREQ, channels=["C3", "O1", "C4", "O2"])
    signal[41 * SFREQ, 0] = np.nan
    assert detect(signal, predictor, sfreq=SFREQ, channels=NAMES).events[0].onset_s == 65


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"classes": ("non-focal", "focal")}, "no class named 'seizure'"),
        ({"n_chans": 2}, "takes 2 channels"),
        ({"event_rule": {"votes": 3}}, r"m\.tflite: Unknown event_rule setting 'votes'"),
    ],
)
def test_a_model_that_cannot_detect_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        detect(eeg(10), write_detector(tmp_path / "m.tflite", **changes), sfreq=SFREQ)


def test_a_model_of_simulated_eeg_says_so(tmp_path, caplog):
    load_detector(write_detector(tmp_path / "m.tflite", trained_on={"simulated": True}))
    assert "simulated" in caplog.text


@pytest.mark.parametrize("name", ["default", "edge-cnn-detector"])
def test_a_shipped_detector_gives_one_answer_in_batches_and_window_by_window(real_data, name):
    recording = read_recording(real_data / "chbmit/clips/edf/chb01_03_Seizure.edf")
    detector = load_detector(name)
    whole, pieces = scan(recording, detector), scan(recording, detector, block_s=0.4)
    assert whole.events == pieces.events != ()
    np.testing.assert_array_equal(whole.probabilities, pieces.probabilities)


# Onset, end, alarm and confidence, as commit e8f5788 gave them.
RELEASED = {
    "edge-cnn-detector": [
        (32.999, 70.025, 36.023, 0.894),
        (100.0, 127.026, 103.024, 0.813),
        (157.998, 168.026, 161.028, 0.783),
        (178.999, 197.028, 182.023, 0.675),
        (226.001, 278.025, 229.025, 0.858),
    ],
    "edge-cnn-levelled": [
        (32.999, 70.025, 37.026, 0.918),
        (98.998, 127.026, 103.024, 0.857),
        (155.999, 168.026, 160.025, 0.854),
        (173.999, 197.028, 180.024, 0.782),
        (226.001, 278.025, 230.027, 0.884),
    ],
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_detector_gives_its_released_events(real_data, name):
    clips = real_data / "chbmit/clips"
    quiet = [np.load(path) for path in sorted(clips.glob("preictal/*.npy"))[:3]]
    parts = [part for path in sorted(clips.glob("whole/*.npy")) for part in (*quiet, np.load(path))]
    signal = np.concatenate(parts, axis=1).astype(np.float32)
    signal[:, 50 * SFREQ : 52 * SFREQ], signal[:5, 100 * SFREQ : 140 * SFREQ] = np.nan, 0
    found = detect(signal, name, sfreq=SFREQ, unit="uV")
    events = [(e.onset_s, e.end_s, e.alarm_s, e.confidence) for e in found.events]
    np.testing.assert_allclose(events, RELEASED[name], atol=0.005)
    np.testing.assert_allclose(found.no_signal, [(49.024, 52.998)], atol=0.001)
