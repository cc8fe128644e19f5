import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seizure_tf.conditioning.background import COLD_START_FACTOR, SETTLED_UV, BackgroundLevel
from tests.properties import examples

SFREQ = 200


def tone(*stretches):
    """One channel of 8 Hz, with the standard deviation `size_uv` in each `(seconds, size_uv)`."""
    sizes = np.concatenate([np.full(round(seconds * SFREQ), size) for seconds, size in stretches])
    wave = np.sqrt(2) * np.sin(2 * np.pi * 8 * np.arange(len(sizes)) / SFREQ)
    return (sizes * wave)[:, None].astype(np.float32)


def gains(signal):
    return BackgroundLevel(180, SFREQ, signal.shape[1]).push(signal)


@pytest.mark.parametrize("size_uv", [2, 30, 900])
def test_any_steady_signal_starts_large_and_settles_at_one_level(size_uv):
    shown_uv = size_uv * gains(tone((1800, size_uv)))[:, 0]
    assert shown_uv[SFREQ] == pytest.approx(COLD_START_FACTOR * SETTLED_UV, rel=0.01)
    assert shown_uv[180 * SFREQ] == pytest.approx(COLD_START_FACTOR ** (1 / np.e) * SETTLED_UV, rel=0.01)
    assert shown_uv[-1] == pytest.approx(SETTLED_UV, rel=0.01)


def test_a_minute_of_seizure_still_stands_out_and_a_huge_artifact_hardly_deafens():
    assert 120 * gains(tone((1800, 20), (60, 120)))[-1, 0] > 3.5 * SETTLED_UV
    assert 20 * gains(tone((1800, 20), (2, 20_000), (1, 20)))[-1, 0] > 0.9 * SETTLED_UV


@pytest.mark.parametrize("dead_uv", [np.nan, 0, 0.1])
def test_a_dead_stretch_is_not_taken_for_a_quiet_background(dead_uv):
    brief, long = (20 * gains(tone((1800, 20), (s, dead_uv), (1, 20)))[-1, 0] for s in (5, 3600))
    assert brief == pytest.approx(SETTLED_UV, rel=0.04)
    assert long == pytest.approx(COLD_START_FACTOR * SETTLED_UV, rel=0.01)


def test_a_gap_counts_as_much_as_missing_samples():
    level = BackgroundLevel(180, SFREQ, 1)
    level.push(tone((100, 20)))
    level.skip(90)
    expected = gains(tone((100, 20), (90, np.nan), (2, 50)))[-SFREQ:]
    np.testing.assert_allclose(level.push(tone((2, 50)))[-SFREQ:], expected, rtol=1e-5)


@examples(100)
@given(st.lists(st.integers(0, 2000), max_size=12), st.integers(0, 2000))
def test_any_blocks_give_the_same_bits_and_later_samples_change_nothing(cuts, stop):
    signal = np.random.default_rng(0).normal(0, [5, 30, 200], (2000, 3)).astype(np.float32)
    signal[700:900, 1] = np.nan
    level = BackgroundLevel(180, SFREQ, 3)
    pieces = [level.push(piece) for piece in np.split(signal, sorted(cuts))]
    np.testing.assert_array_equal(np.concatenate(pieces), gains(signal))
    np.testing.assert_array_equal(gains(signal[:stop]), gains(signal)[:stop])
