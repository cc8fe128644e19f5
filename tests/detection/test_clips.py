"""A detector with a window of several seconds, on stretches of signal that are shorter."""

import io
import math

import numpy as np
import pytest

from seizure_tf.detection.detect import detect, scan
from seizure_tf.detection.detector import load_detector
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.findings import describe_event
from seizure_tf.detection.windowing import filled
from seizure_tf.errors import InputError
from seizure_tf.live.monitor import monitor
from seizure_tf.recordings.read import read_recording
from tests.detection.signals import (
    SFREQ,
    as_lines,
    eeg,
    open_gap,
    spans,
    write_detector,
    write_edf,
    write_scalp_detector,
)

HEADSET = ["TP9", "AF7", "AF8", "TP10"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_scalp_detector(tmp_path_factory.mktemp("model") / "scalp.tflite")


def broken(seed):
    """Seizures on one side, with dropouts of every length on some channels or all."""
    rng = np.random.default_rng(seed)
    signal = eeg(150, [(10, 50), (90, 130)], seed=seed) * np.float32([1, 0.2, 1, 0.2])
    for start in rng.integers(0, len(signal), 30):
        which = slice(None) if rng.random() < 0.7 else rng.integers(4)
        signal[start : start + rng.choice([1, 30, 400]), which] = np.nan
    return signal


def test_a_window_is_filled_with_mirror_images():
    assert filled(np.array([1, 2, 3]), 8).tolist() == [2, 3, 3, 2, 1, 1, 2, 3]


@pytest.mark.parametrize("seconds", [4, 5, 7.9, 8, 9.5, 11, 14])
@pytest.mark.parametrize("sfreq", [100, 173.61, 512])
def test_a_clip_that_is_all_seizure_gives_an_event_and_a_quiet_one_none(model, seconds, sfreq):
    found = detect(eeg(seconds, [(0, seconds)], sfreq)[:, 0], model, sfreq=sfreq)
    ((onset_s, end_s),) = spans(found.events)
    assert (onset_s, found.no_signal) == (0, ())
    assert seconds - 1.1 <= end_s <= math.ceil(seconds)
    assert not detect(eeg(seconds, [], sfreq)[:, 0], model, sfreq=sfreq).events


def test_a_second_is_judged_and_less_is_refused(model, caplog):
    assert not detect(eeg(1.03, [(0, 2)]), model, sfreq=SFREQ).events
    assert "too little to tell: an event needs 4 s" in caplog.text
    with pytest.raises(InputError, match=r"too short: it has 0\.5 s .* needs 1 s"):
        detect(eeg(0.5), model, sfreq=SFREQ)


def test_only_a_model_trained_for_events_fills_a_window(tmp_path):
    with pytest.raises(InputError, match="too short"):
        detect(eeg(5), write_detector(tmp_path / "m.tflite", sfreq=64.0, n_times=512), sfreq=SFREQ)


def test_the_start_of_a_long_recording_is_not_a_clip(model):
    found = detect(eeg(30, [(0, 5)]), model, sfreq=SFREQ)
    assert (found.events, found.times_s[:2].tolist()) == ((), [8, 10])


def test_a_clip_does_not_escape_a_longer_minimum(model):
    assert not detect(eeg(20, [(0, 20)]), model, sfreq=SFREQ, rule=EventRule(min_duration_s=60)).events


def test_stretches_between_dropouts_are_judged(model):
    signal = eeg(90, [(30, 60)])
    signal[:: 6 * SFREQ] = np.nan
    found = detect(signal, model, sfreq=SFREQ)
    assert spans(found.events) == [(30, 60)]
    assert sum(end_s - onset_s for onset_s, end_s in found.no_signal) < 0.5


def test_channels_that_drop_out_in_turn_are_judged(model):
    signal = eeg(90, [(30, 60)])
    for channel in range(4):
        signal[channel * 300 :: 6 * SFREQ, channel] = np.nan
    np.testing.assert_allclose(spans(detect(signal, model, sfreq=SFREQ).events), [(30, 60)], atol=4)


def test_a_stretch_between_gaps_is_judged(model, tmp_path):
    path = write_edf(tmp_path / "a.edf", eeg(45, [(20, 25)]), names=list("abcd"))
    content = open_gap(path, at_s=20, gap_s=30).read_bytes()
    for second in reversed(range(55, 75)):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 20))
    path.write_bytes(content)
    found = detect(path, model)
    assert (spans(found.events), found.no_signal) == ([(50, 55)], ((20, 50), (55, 75)))
    assert found.at(0.6).events == detect(path, model, threshold=0.6).events != ()


@pytest.mark.parametrize("seed", range(3))
def test_blocks_the_monitor_and_a_new_threshold_agree_with_detect(model, seed):
    signal = broken(seed)
    recording, detector = read_recording(signal, SFREQ, "uV", HEADSET), load_detector(model)
    whole = scan(recording, detector)
    assert whole.events
    assert (whole.times_s - whole.starts_s).min() < 7
    for block_s in (0.07, 7):
        pieces = scan(recording, detector, block_s)
        assert (pieces.events, pieces.no_signal) == (whole.events, whole.no_signal)
        np.testing.assert_array_equal(pieces.channel_probabilities, whole.channel_probabilities)

    lines = io.StringIO(",".join(HEADSET) + "\n" + as_lines(signal))
    for source in ({"replay": recording, "speed": math.inf}, {"stdin": lines, "sfreq": SFREQ}):
        ended = [message for message in monitor(model=model, **source) if message["type"] == "event_end"]
        assert [(m["onset_s"], m["duration_s"], m["alarm_s"], m["channels"]) for m in ended] == [
            (e["onset_s"], e["duration_s"], e["alarm_s"], e["channels"])
            for e in map(describe_event, whole.events)
        ]

    for settings in ({"threshold": 0.9}, {"false_alarms_per_day": 10}, {"rule": EventRule(1, 0, 6, 0)}):
        again, anew = whole.at(**settings), detect(recording, model, **settings)
        assert again.to_dict() == anew.to_dict()
        np.testing.assert_array_equal(again.probabilities, anew.probabilities)


def test_the_monitor_raises_the_alarm_for_a_clip(model):
    messages = list(monitor(replay=eeg(5, [(0, 5)]), sfreq=SFREQ, speed=math.inf, model=model))
    assert [m["type"] for m in messages if "event" in m["type"]] == ["event_start", "event_end"]


def test_a_dead_electrode_silences_its_pairs(model):
    signal = eeg(30)
    signal[:, 0] = 60_000
    found = detect(signal, model, sfreq=SFREQ, unit="uV", channels=HEADSET)
    assert all("-" in name for name in found.channels)
    assert found.silent_shares == tuple(float("TP9" in name) for name in found.channels)


def test_one_live_electrode_is_judged_as_recorded(model, caplog):
    signal = eeg(30, [(0, 30)])
    signal[:, 1:] = 0
    (event,) = detect(signal, model, sfreq=SFREQ, channels=HEADSET).events
    assert event.channels == ("TP9",)
    assert "No pair of electrodes has signal" in caplog.text
