"""The shipped `context-cnn`, on simulated signal."""

import logging

import numpy as np
import pytest

from seizure_tf import EventRule, default_detector, detect, find_events, load_model, read_recording
from seizure_tf.detection.detect import scan
from seizure_tf.detection.detector import load_detector
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.simulation import waveforms, waves

SFREQ, NAMES = 128, BIPOLAR_18


def eeg(seconds, seizures=(), kind=waveforms.absences):
    rng = np.random.default_rng(1)
    rows = np.array([20 * waves.background(rng, seconds * SFREQ, SFREQ) for _ in NAMES])
    for onset_s, end_s in seizures:
        wave = kind(rng, 1, np.arange((end_s - onset_s) * SFREQ) / SFREQ)
        rows[:, onset_s * SFREQ : end_s * SFREQ] += 100 * wave * rng.uniform(0.6, 1, (len(NAMES), 1))
    return rows.T


def run(signal, **settings):
    return detect(signal, sfreq=SFREQ, channels=NAMES, **settings)


@pytest.mark.parametrize("seizure", [(100, 106), (0, 30), (100, 700)], ids=["brief", "at the start", "long"])
@pytest.mark.parametrize("gain", [1, 0.2])
def test_a_seizure_is_one_event_of_its_length(seizure, gain):
    (event,) = run(gain * eeg(seizure[1] + 60, [seizure])).events
    np.testing.assert_allclose((event.onset_s, event.end_s), seizure, atol=5)
    assert event.alarm_s - seizure[0] <= 10


def test_no_result_depends_on_the_blocks_or_needs_the_model_again():
    signal = eeg(200, [(100, 130)])
    signal[60 * SFREQ : 63 * SFREQ, :3] = np.nan
    recording, detector = read_recording(signal, SFREQ, "uV", NAMES), load_detector()
    whole = scan(recording, detector)
    for block_s in (0.3, 7, 23):
        again = scan(recording, detector, block_s)
        np.testing.assert_array_equal(again.channel_probabilities, whole.channel_probabilities)
        assert again.events == whole.events != ()
    assert whole.at(0.3).events == run(signal, threshold=0.3).events != whole.events


def test_an_unplugged_headbox_is_no_signal_with_its_reason(caplog):
    signal, t = eeg(240), np.arange(120 * SFREQ)[:, None] / SFREQ
    noise = np.random.default_rng(0).normal(0, 3, (len(t), len(NAMES)))
    signal[60 * SFREQ : 180 * SFREQ] = noise + 200 * np.sin(2 * np.pi * 50 * t)
    with caplog.at_level(logging.WARNING):
        found = run(signal)
    (lost,) = found.to_dict()["no_signal"]
    assert (lost["reason"], found.events) == ("noise", ())
    np.testing.assert_allclose((lost["onset_s"], lost["duration_s"]), (65, 116), atol=4)
    assert "unplugged" in caplog.text


def test_a_tiny_or_intracranial_signal_is_warned_of():
    assert run(eeg(60)).warnings == ()
    assert "far smaller" in run(eeg(60) / 20).warnings[0]
    contacts = [f"{shaft}{number}" for shaft in ("LH", "RH") for number in range(1, 10)]
    assert "not validated on intracranial" in detect(eeg(30), sfreq=SFREQ, channels=contacts).warnings[0]


def test_a_model_of_other_eeg_without_a_curve_is_warned_of(caplog):
    with caplog.at_level(logging.WARNING):
        run(eeg(10), model="edge-cnn-binary")
    assert "never calibrated for events" in caplog.text
    assert "intracranial EEG, and this is scalp" in caplog.text


def test_plain_windows_are_classified_without_a_baseline():
    model = load_model(default_detector())
    t = np.arange(model.metadata.n_times) / model.metadata.sfreq
    rng = np.random.default_rng(0)
    windows = np.array([20 * waves.background(rng, len(t), 64) for _ in range(40)])
    windows[::2] += 100 * waveforms.absences(rng, 20, t)
    seizure = model.predict(windows[:, :, None])[:, 1]
    assert np.median(seizure[::2]) > 0.7 > 0.2 > np.median(seizure[1::2])
    np.testing.assert_array_equal(seizure[:3], model.predict(windows[:3, :, None])[:, 1])
    assert default_detector().stat().st_size < 100_000


def test_one_setting_of_the_rule_can_change_and_is_warned_of(caplog):
    found = run(eeg(20))
    with caplog.at_level(logging.WARNING):
        changed = found.at(rule={"top_channels": 1}).detector.rule
    assert changed.to_dict() == found.detector.rule.to_dict() | {"top_channels": 1}
    assert "does not hold" in caplog.text


def test_evidence_counts_short_and_strong_or_long_and_weak_and_follows_the_channels():
    calibration = [(1, 0)] * 4 + [(1, -1)] + [(1, 0)] * 3
    rule = EventRule(smooth_s=48, min_duration_s=0, evidence=8, calibration=calibration)

    def n_events(log_odds, seconds, n_live=6):
        odds = np.full((120, 6), -4.0)
        odds[30 : 30 + seconds], odds[:, n_live:] = log_odds, np.nan
        return len(find_events(1 / (1 + np.exp(-odds)), hop_s=1, window_s=1, rule=rule))

    assert [n_events(3, 4), n_events(0.3, 60), n_events(3, 2), n_events(0.3, 20)] == [1, 1, 0, 0]
    assert [n_events(0.8, 60, n_live) for n_live in (1, 2, 6)] == [0, 1, 1]


def test_a_detection_gives_a_table_and_a_plot():
    found = run(eeg(80, [(40, 60)]))
    assert found.to_pandas().onset_s.tolist() == [found.events[0].onset_s]
    top, traces = found.plot(30, 70).axes
    assert (top.get_xlim(), len(traces.lines)) == ((30, 70), len(NAMES))
    assert np.ptp(traces.lines[0].get_ydata()[3000:5000]) > 2 * np.ptp(traces.lines[0].get_ydata()[:1500])
