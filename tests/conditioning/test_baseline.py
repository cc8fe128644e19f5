import numpy as np
from scipy.signal import periodogram

from seizure_tf.conditioning.baseline import N_BANDS, N_LEVELS, Baseline, measure


def follow(levels, probabilities, is_good=None):
    """The baseline that each second of one channel was given, for a model with these outputs."""
    script = iter(zip(levels, probabilities, strict=True))

    def step(samples, baseline):
        level, probability = np.float32([next(script) for _ in range(samples.shape[1])]).T
        return probability[None], np.tile(level[None, :, None], N_LEVELS)

    is_good = np.ones(len(levels), bool) if is_good is None else is_good
    _, known, used = Baseline(1).classify(step, np.zeros((1, len(levels), 64), "f4"), is_good[None])
    return np.where(known, used[0, :, 0], np.nan)


def test_levels_are_the_tilted_log_spectrum():
    frame = np.random.default_rng(0).normal(0, 20, 128).astype(np.float32)
    _, power = periodogram(frame, window=np.hanning(128), detrend=False, scaling="spectrum")
    tilted = power[1 : N_BANDS + 1] / 2 * np.hanning(128).sum() ** 2 * np.arange(1, N_BANDS + 1) / 64
    floor = 0.05 * (np.abs(np.diff(frame)).mean() + 0.05) ** 2
    np.testing.assert_allclose(measure(frame)[2][:N_BANDS], np.log(tilted + floor), atol=0.02)


def test_it_is_known_after_30_s_and_follows_a_change_of_state():
    found = follow(np.repeat([3.0, 4.0], [200, 600]), np.zeros(800))
    assert np.isnan(found[:30]).all()
    assert (found[30:210] == 3).all()
    assert found[-1] > 3.95


def test_a_long_seizure_and_its_quiet_onset_do_not_move_it():
    found = follow(np.repeat([3.0, 8.0], [195, 1205]), np.repeat([0.0, 0.9], [200, 1200]))
    assert (found[30:] == 3).all()


def test_a_recording_that_starts_in_a_seizure_gets_none_until_it_ends():
    found = follow(np.repeat([8.0, 3.0], 100), np.repeat([0.9, 0.0], 100))
    assert np.isnan(found[:130]).all()
    assert (found[130:] == 3).all()


def test_an_artifact_hardly_moves_it_and_lost_signal_not_at_all():
    levels, is_good = np.full(400, 3.0), np.ones(400, bool)
    levels[200:210], levels[300:350], is_good[300:350] = 15, -20, False
    found = follow(levels, np.zeros(400), is_good)
    assert 3 < np.nanmax(found) < 3.1
    assert np.nanmin(found) == 3
