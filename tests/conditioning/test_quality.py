import numpy as np
import pytest
from scipy.signal import square

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.conditioning.quality import GOOD, REASONS, SignalQuality
from seizure_tf.simulation import waveforms, waves

N_CHANS, SECONDS = 4, 40


def signals(sfreq):
    rng, t = np.random.default_rng(0), np.arange(SECONDS * sfreq) / sfreq
    eeg = np.array([20 * waves.background(rng, len(t), sfreq) for _ in range(N_CHANS)])
    noise = rng.normal(0, 1, eeg.shape)
    return {
        "unplugged": (5 * noise + 300 * np.sin(2 * np.pi * 50 * t), "noise"),
        "shorted": (1.2 * noise, "noise"),
        "1 Hz square": (50 * square(2 * np.pi * t + rng.uniform(0, 6, (N_CHANS, 1))) + noise, "calibration"),
        "5 Hz square": (50 * square(10 * np.pi * t) + noise, "calibration"),
        "10 Hz sine": (50 * np.sin(20 * np.pi * t) + noise, "calibration"),
        "overload": (np.clip(3000 * np.sin(4.6 * np.pi * t), -800, 800) + noise, "overload"),
        "ecg": (eeg + 200 * waveforms.ecg(rng, 1, t, (70, 70)), "ecg"),
        "dead": (0 * eeg, "flat"),
        "eeg": (eeg, ""),
        "suppressed": (eeg / 15, ""),
        "absence": (eeg + 150 * waveforms.absences(rng, N_CHANS, t), ""),
        "sweep": (eeg + 150 * waveforms.sweeps(rng, N_CHANS, t), ""),
        "periodic discharges": (eeg + 80 * waveforms.periodic_discharges(rng, N_CHANS, t), ""),
    }


def seconds_of(rows, sfreq):
    return np.ascontiguousarray(condition(rows.T, sfreq, 64.0).T).reshape(len(rows), -1, 64)


@pytest.mark.parametrize("sfreq", [200, 256])
def test_each_fault_gets_its_reason_and_eeg_gets_none(sfreq):
    for name, (rows, reason) in signals(sfreq).items():
        codes = SignalQuality(N_CHANS).push(seconds_of(rows, sfreq))[:, 25:]
        assert np.mean(codes == REASONS.index(reason)) > 0.95, name


def test_a_fault_ends_when_eeg_returns_whatever_the_blocks():
    found = signals(256)
    seconds = seconds_of(np.hstack([found[name][0] for name in ("eeg", "unplugged", "eeg", "ecg")]), 256)
    whole, quality = SignalQuality(N_CHANS).push(seconds), SignalQuality(N_CHANS)
    in_pieces = [quality.push(piece) for piece in np.split(seconds, [1, 2, 47, 48, 81, 135], axis=1)]
    np.testing.assert_array_equal(np.hstack(in_pieces), whole)
    assert (whole[:, 52:80] != GOOD).all()
    assert (whole[:, 83:120] == GOOD).all()


def test_a_channel_that_sticks_after_a_swing_is_overloaded():
    seconds = seconds_of(signals(256)["eeg"][0], 256)
    seconds[0, 10, 20:30], seconds[0, 10, 30:], seconds[:2, 11:20] = 900, np.nan, np.nan
    codes = SignalQuality(N_CHANS).push(seconds)
    assert [REASONS[code] for code in codes[:3, 15]] == ["overload", "flat", ""]
