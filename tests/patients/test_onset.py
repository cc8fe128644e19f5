"""Onset channels and sides, on simulated seizures whose focus is known."""

from dataclasses import replace

import numpy as np
import pytest

from seizure_tf.detection.detect import detect
from seizure_tf.detection.event_rule import Event
from seizure_tf.detection.onset import Onset, estimate_onset, sides_of
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.read import read_recording
from seizure_tf.simulation import waves
from seizure_tf.simulation.patient_signal import ELECTRODES, SFREQ, draw_head, potentials
from tests.detection.signals import eeg, write_detector

PLACES = np.array(list(ELECTRODES.values()))


@pytest.fixture(scope="module")
def detection(tmp_path_factory):
    return detect(eeg(10), write_detector(tmp_path_factory.mktemp("model") / "d.tflite"), sfreq=SFREQ)


def estimate(detection, focus, seed, onset_s=40, size_uv=150):
    """A seizure starts at `focus`, or everywhere for None, and has spread over the head 6 s later."""
    rng = np.random.default_rng(seed)
    scalp = potentials(draw_head(rng, onset_s + 20, [], False), rng, 0, onset_s + 20)
    wave, everywhere = waves.seizure(rng, 20 * SFREQ, SFREQ), 1 + PLACES[:, 1]
    near = np.exp(-((PLACES - ELECTRODES[focus]) ** 2).sum(axis=1) / 0.2) if focus else everywhere
    spread = np.clip(np.arange(len(wave)) / SFREQ - 5, 0, 1)
    scalp[:, onset_s * SFREQ :] += size_uv * wave * (near[:, None] + 2 * spread * everywhere[:, None])
    signal = open_signal(read_recording(scalp, SFREQ, "uV", list(ELECTRODES)), quiet=True, bipolar=True)
    found_s = max(0, onset_s + rng.uniform(-6, 4))  # a detector's onset is only this exact
    return estimate_onset(replace(detection, signal=signal), Event("seizure", found_s, 20, 1, (), found_s))


@pytest.mark.parametrize("onset_s", [40, 0])
def test_a_focal_onset_is_told_before_it_spreads(detection, onset_s):
    foci = ["F7", "T7", "P7", "C3", "O1", "F8", "T8", "P8", "C4", "F4"]
    onsets = [estimate(detection, focus, seed, onset_s) for seed, focus in enumerate(foci)]
    for onset, focus, side in zip(onsets, foci, sides_of(foci), strict=True):
        assert onset.side in (side, "unclear"), focus
        assert focus in onset.channels[0].split("-")
    assert [onset.side for onset in onsets].count("unclear") <= 1


def test_the_side_is_unclear_for_a_midline_or_generalized_onset_and_for_no_change(detection):
    for seed, focus in enumerate(["CZ", "FZ", None, None, None]):
        assert estimate(detection, focus, seed).side == "unclear"
    assert estimate(detection, "T7", 0, size_uv=0) == Onset()


def test_a_channels_side_comes_from_both_its_electrodes():
    assert sides_of(["EEG T3-Ref", "F8-T8", "C3-CZ", "FZ-CZ", "FT9-FT10", "C4-A1"]) == [
        "left", "right", "left", "unclear", "unclear", "right",
    ]  # fmt: skip
