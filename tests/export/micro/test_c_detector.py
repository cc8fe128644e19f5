"""The C detector against `detect`."""

import subprocess

import numpy as np
import pytest
from scipy.signal import resample_poly

from seizure_tf.conditioning import baseline, quality
from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.detection.detect import detect
from seizure_tf.exported.model import load_model
from tests.detection.signals import eeg, write_detector, write_scalp_detector
from tests.export.micro.firmware import (
    HEADSET,
    PROGRAMS,
    SANITIZED,
    build,
    detector_files,
    export,
    run_on,
)

CHAIN = ["F8", "T8", "P8", "O2"]


def logged(model, folder, sfreq, channels):
    needs = export(model, folder, sfreq, channels).needs
    return build(folder, [PROGRAMS / "logged.c", *detector_files(folder)], *SANITIZED), needs


def assert_same(calls, found, probability, event_s):
    """Windows and stretches without signal must agree to a sample, whatever `event_s` allows the events."""
    sample_s = 1 / found.detector.model.metadata.sfreq + 0.001
    ends_s, probabilities = np.array(calls["window"], float).T
    np.testing.assert_allclose(ends_s, found.times_s, atol=sample_s)
    np.testing.assert_allclose(probabilities, found.probabilities, atol=probability)

    if found.detector.model.metadata.streaming:
        np.testing.assert_array_equal(np.array(calls["quality"], int), found.quality)

    lost_s, back_s = (np.array(calls[kind], float).ravel().tolist() for kind in ("lost", "back"))
    spans = zip(lost_s, [*back_s, found.duration_s], strict=False)
    np.testing.assert_allclose([(a, b) for a, b in spans if b > a], found.no_signal, atol=sample_s)

    ended = np.array([words[:4] for words in calls["end"]], float).reshape(-1, 4)
    expected = np.reshape([(e.onset_s, e.end_s, e.alarm_s, e.confidence) for e in found.events], (-1, 4))
    np.testing.assert_allclose(ended[:, :3], expected[:, :3], atol=event_s + sample_s)
    np.testing.assert_allclose(ended[:, 3], expected[:, 3], atol=probability)
    assert [words[2] for words in calls["alarm"]] == [words[2] for words in calls["end"]]
    if not event_s:
        assert [tuple(words[4:]) for words in calls["end"]] == [event.channels for event in found.events]


@pytest.fixture(scope="module")
def real_eeg(real_data):
    """Four electrodes at 256 Hz, rebuilt from CHB-MIT's pairs: background and two whole seizures."""
    clips = real_data / "chbmit/clips"
    quiet = [np.load(path) for path in sorted(clips.glob("preictal/*.npy"))]
    first, second = (np.load(clips / f"whole/chb01_{number}_seizure.npy") for number in ("03", "04"))
    pairs = np.concatenate([*quiet, first, *quiet, second, *quiet[:3]], axis=1)[13:16].T
    return np.cumsum(np.hstack([pairs, np.zeros((len(pairs), 1))])[:, ::-1], axis=1)[:, ::-1]


@pytest.mark.parametrize(
    ("name", "sfreq"), [("scalp-cnn", 128), ("scalp-cnn", 250), ("default", 250), ("default", 500)]
)
def test_a_shipped_detector_gives_the_events_of_detect_on_real_eeg(real_eeg, tmp_path, name, sfreq):
    signal = resample_poly(real_eeg, sfreq, 256)
    signal += np.random.default_rng(0).normal([60_000, 58_000, -60_000, 0], 1, signal.shape)
    signal[12 * sfreq] = signal[20 * sfreq : 22 * sfreq] = signal[27 * sfreq : 28 * sfreq] = np.nan
    signal[85 * sfreq : 86 * sfreq, 3] = np.nan
    signal[130 * sfreq : 135 * sfreq] = signal[150 * sfreq : 160 * sfreq, 0] = 60_000
    signal = signal.astype(np.float32)
    model = load_model(name)
    found = detect(signal, model, sfreq=sfreq, unit="uV", channels=CHAIN, threshold=0.4)
    assert found.events
    assert len(found.no_signal) >= 3

    program, needs = logged(model.path, tmp_path, sfreq, CHAIN)
    assert needs.leads == found.channels
    assert_same(run_on(program, signal, block=37, threshold=0.4), found, probability=0.03, event_s=0)


def test_signal_quality_the_baseline_and_the_number_of_channels_are_followed_as_in_detect(
    real_eeg, tmp_path, monkeypatch
):
    monkeypatch.setattr(baseline, "LONGEST_HOLD_BLOCKS", 2)  # so that a seizure outlasts it
    pairs, rng = resample_poly(np.diff(real_eeg), 1, 2), np.random.default_rng(0)
    looped = np.tile(pairs, (3, 1))
    signal = np.hstack([np.roll(looped, 128 * shift, 0) for shift in (0, 1, 3)])[: 700 * 128, :7]
    t = np.arange(len(signal))[:, None] / 128
    for onset_s, n_chans, fault in [
        (10, 5, np.nan * t),
        (100, 7, rng.normal(0, 3, signal.shape)),
        (160, 1, rng.normal(0, 3, t.shape)),
        (220, 6, 1500 * np.exp(-(((t % 0.8 - 0.4) / 0.012) ** 2)) + signal / 10),
        (300, 7, 100 * np.sign(np.sin(2 * np.pi * t + 0.1)) + rng.normal(0, 0.5, t.shape)),
        (360, 3, 60 * np.sin(2 * np.pi * 10 * t)),
        (420, 6, np.clip(300 * signal, -3000, 3000)),
        (500, 2, np.where(t < 500.5, 2000 * np.sin(40 * t), 3000)),
    ]:
        rows = slice(onset_s * 128, (onset_s + 35) * 128)
        signal[rows, :n_chans] = fault[rows, :n_chans]
    signal, names = signal.astype(np.float32), [f"ch{number}" for number in range(1, 8)]
    found = detect(signal, "context-cnn", sfreq=128, unit="uV", channels=names, threshold=0.5)
    assert set(found.quality.ravel()) == set(range(len(quality.REASONS)))
    assert {0, 1, 2, 6, 7} <= set((found.quality == quality.GOOD).sum(axis=1))
    assert found.events

    program, _ = logged("context-cnn", tmp_path, 128, names)
    calls = run_on(program, signal, block=1)
    assert_same(calls, found, probability=0.03, event_s=0)
    assert run_on(program, signal, block=1000) == calls

    clean = looped[: 340 * 128, [0, 1, 2, 0, 1, 2, 0]] / np.median(np.abs(looped))
    for size_uv, flags in ((20, ["0", "0"]), (0.5, ["1", "0"]), (180, ["0", "1"])):
        assert run_on(program, size_uv * clean, block=64)["gain"][-1] == flags


MODELS = {
    "clips": (write_scalp_detector, {}, 250),
    "level": (write_detector, {"conditioning": Conditioning(background_s=20).to_dict()}, 128),
    "named channels": (write_detector, {"n_chans": 2, "channels": ("AF7-TP9", "TP10")}, 173.61),
}


@pytest.mark.parametrize("kind", MODELS)
def test_any_dropouts_and_any_blocks_give_what_detect_gives(tmp_path, kind):
    write, changes, sfreq = MODELS[kind]
    model = load_model(write(tmp_path / "model.tflite", **changes))
    program, _ = logged(model.path, tmp_path, sfreq, HEADSET)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        signal = eeg(160, [(10, 50), (90, 130), (150, 160)], sfreq, seed=seed) * [1, 0.2, 1.3, 0.2] + 60_000
        for start in rng.integers(0, len(signal), 12 * seed):
            which = slice(None) if rng.random() < 0.6 else rng.integers(4)
            fault = rng.choice([np.nan, np.nan, np.inf, 60_000, 1e12])
            signal[start : start + rng.choice([1, 30, 400]), which] = fault
        signal = signal.astype(np.float32)
        found = detect(signal, model, sfreq=sfreq, unit="uV", channels=HEADSET)
        assert found.events
        calls = run_on(program, signal, block=1)
        assert_same(calls, found, probability=0.005, event_s=0)
    for block in (61, len(signal)):
        assert run_on(program, signal, block) == calls


@pytest.mark.parametrize(
    ("sfreq", "channels"), [(64, ["Cz"]), pytest.param(250, HEADSET, marks=pytest.mark.boards)]
)
def test_the_last_hour_of_a_month_is_like_the_second(tmp_path, sfreq, channels):
    export(write_scalp_detector(tmp_path / "model.tflite"), tmp_path, sfreq, channels)
    program = build(tmp_path, [PROGRAMS / "month.c", *detector_files(tmp_path)], "-O2", "-flto")

    def hours(n_hours, n_skipped):
        lines = subprocess.check_output([program, str(n_hours), str(n_skipped)], text=True).splitlines()
        return np.array([line.split() for line in lines[1:]], float)

    month = hours(31 * 24, 0)
    assert month.shape == (31 * 24 - 1, 2 * 6 + 2 * 2 + 2)  # six dropouts and one event an hour
    # Two years on, within the second hour, a 32-bit count of samples would wrap.
    for later in (month, hours(3, 2**32 - 64 * 4608)):
        np.testing.assert_allclose(later, np.broadcast_to(month[0], later.shape), rtol=0, atol=1e-5)
