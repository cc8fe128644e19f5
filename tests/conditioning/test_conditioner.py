import numpy as np
import pytest
from scipy.signal import resample_poly

from seizure_tf.conditioning.conditioner import Conditioner, Conditioning, condition
from seizure_tf.conditioning.resampler import Resampler
from seizure_tf.errors import InputError

MODEL_HZ = 173.61
RATES = [100, 128, MODEL_HZ, 200, 256, 500, 512, 2048]
RESAMPLE_ONLY = Conditioning(None, None, ())


def tone(hz, sfreq, seconds=12, amplitude=100):
    return amplitude * np.cos(2 * np.pi * hz * np.arange(int(seconds * sfreq)) / sfreq)[:, None]


def gain(hz, sfreq, conditioning=None):
    settled = condition(tone(hz, sfreq, 20), sfreq, MODEL_HZ, conditioning)[-round(10 * MODEL_HZ) :]
    return np.sqrt(2 * np.mean(settled**2)) / 100


@pytest.mark.parametrize("sfreq", RATES)
def test_the_response_is_the_same_from_every_rate(sfreq):
    assert [gain(hz, sfreq) for hz in (0.5, 3, 10, 25, 40)] == pytest.approx(
        [0.707, 0.99, 1, 0.99, 0.69], abs=0.02
    )


@pytest.mark.parametrize("sfreq", RATES[1:])
@pytest.mark.parametrize("hz", [50, 60])
def test_both_mains_go_even_when_off_their_frequency(sfreq, hz):
    assert gain(hz, sfreq) < 1e-3
    assert gain(hz + 0.1, sfreq) < 0.02


@pytest.mark.parametrize("hz", [90, 100, 120, 163.61, 180, 250])
def test_nothing_above_half_the_output_rate_folds_back(hz):
    assert gain(hz, 512) < 1e-3
    assert gain(hz, 512, RESAMPLE_ONLY) < 1e-3


def test_resampling_matches_scipy_but_for_its_lag():
    signal = sum(tone(hz, 512) for hz in (1, 7, 19, 31))
    ours = condition(signal, 512, 256, RESAMPLE_ONLY)[:, 0]
    theirs = resample_poly(signal[:, 0], 1, 2, window=("kaiser", 9))
    lag = 22  # half of the 88 taps, at the output rate
    np.testing.assert_allclose(ours[200 + lag : 2000 + lag], theirs[200:2000], atol=0.3)


def test_equal_rates_without_filters_change_nothing():
    signal = np.random.default_rng(0).normal(500, 50, (1000, 2)).astype(np.float32)
    signal[100:200, 0] = np.nan
    np.testing.assert_array_equal(condition(signal, 256, 256, RESAMPLE_ONLY), signal)


@pytest.mark.parametrize("sfreq", RATES)
def test_an_offset_leaves_no_transient(sfreq):
    signal = tone(10, sfreq, 5)
    plain = condition(signal, sfreq, MODEL_HZ)
    np.testing.assert_allclose(condition(signal + 60_000, sfreq, MODEL_HZ), plain, atol=1e-3)
    assert np.abs(plain).max() < 160


def test_a_steady_drift_goes():
    drift = 200 * np.arange(2560)[:, None] / 256
    assert np.abs(condition(drift, 256, MODEL_HZ)[-500:]).max() < 0.1


def test_nan_stays_in_its_place_and_a_new_offset_after_it_leaves_no_step():
    signal = np.repeat(tone(10, 256, 30), 2, axis=1)
    clean = condition(signal, 256, MODEL_HZ)
    signal[2560:5120, 0] = np.nan
    signal[5120:, 0] += 60_000
    out = condition(signal, 256, MODEL_HZ)
    missing_s = np.flatnonzero(np.isnan(out[:, 0])) / MODEL_HZ
    assert (missing_s[0], missing_s[-1]) == pytest.approx((10, 20), abs=1 / MODEL_HZ)
    assert np.nanmax(np.abs(out)) < 160
    np.testing.assert_array_equal(out[:, 1], clean[:, 1])


@pytest.mark.parametrize("place", range(500, 506))
def test_one_lost_sample_shows_though_most_samples_are_dropped(place):
    signal = tone(10, 1000, 1)
    signal[place] = np.nan
    assert np.isnan(condition(signal, 1000, MODEL_HZ)).sum() == 1


@pytest.mark.parametrize("sfreq", [100, MODEL_HZ, 256, 1000])
@pytest.mark.parametrize("conditioning", [Conditioning(), RESAMPLE_ONLY])
def test_any_blocks_give_the_same_bits(sfreq, conditioning):
    rng = np.random.default_rng(1)
    signal = rng.normal(3000, 50, (3000, 3))
    signal[:40, 0] = signal[700:900, 1] = signal[1500:1510] = np.nan
    signal[2000, 2] = np.inf
    conditioner = Conditioner(conditioning, sfreq, MODEL_HZ, 3)
    cuts = np.sort([*rng.integers(0, 3000, 60), 1, 2, 2, 3, 700, 900])
    pieces = [conditioner.push(piece) for piece in np.split(signal, cuts)]
    np.testing.assert_array_equal(np.concatenate(pieces), condition(signal, sfreq, MODEL_HZ, conditioning))


def test_settings_survive_the_metadata():
    assert Conditioning.from_dict(RESAMPLE_ONLY.to_dict()) == RESAMPLE_ONLY
    assert Conditioning.from_dict(None) == Conditioning.from_dict(Conditioning().to_dict()) == Conditioning()


@pytest.mark.parametrize(
    "stored", [{"highpass_hz": -1}, {"lowpass_hz": 0.1}, {"mains_hz": "50"}, {"gain": 2}, {"background_s": 0}]
)
def test_bad_settings_are_refused(stored):
    with pytest.raises(InputError):
        Conditioning.from_dict(stored)


@pytest.mark.parametrize("sfreq", [50, 100, 250, 256, 2048])
@pytest.mark.parametrize("n_chans", [1, 23])
def test_rates_that_repeat_give_the_same_bits_in_any_blocks_and_what_other_rates_give(sfreq, n_chans):
    rng = np.random.default_rng(0)
    signal = rng.normal(0, 50, (3 * sfreq + 7, n_chans))
    whole, _ = Resampler(sfreq, 64, n_chans, 40).push(signal)
    resampler, cuts = (
        Resampler(sfreq, 64, n_chans, 40),
        np.unique([1, 2, sfreq, *rng.integers(1, 3 * sfreq, 30)]),
    )
    np.testing.assert_array_equal(
        np.vstack([resampler.push(part)[0] for part in np.split(signal, cuts)]), whole
    )
    sparse, _ = Resampler(sfreq, 64 - 1e-11, n_chans, 40).push(signal)
    np.testing.assert_allclose(whole, sparse, atol=1e-6)
