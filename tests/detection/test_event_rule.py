import numpy as np
import pytest

from seizure_tf.detection.event_rule import EventRule, EventTracker, find_events
from seizure_tf.errors import InputError

RULE = EventRule(top_channels=3, smooth_s=5, min_duration_s=4, merge_s=10)


def probabilities(stretches, seconds=120, n_chans=4, active=4, hop_s=1.0):
    """High in the one-second windows whose middle lies in a stretch."""
    middles = np.arange(0, seconds - 1 + 1e-9, hop_s) + 0.5
    values = np.full((len(middles), n_chans), 0.02)
    for onset_s, end_s in stretches:
        values[(middles >= onset_s) & (middles < end_s), :active] = 0.95
    return values


def spans(values, hop_s=1.0, rule=RULE, threshold=0.6):
    events = find_events(values, hop_s=hop_s, window_s=1, rule=rule, threshold=threshold)
    return [(event.onset_s, event.end_s) for event in events]


def test_an_event_has_the_edges_of_its_windows_and_names_its_channels():
    (event,) = find_events(probabilities([(30, 50)], n_chans=8, active=3), hop_s=1, window_s=1, rule=RULE)
    assert (event.onset_s, event.duration_s, event.alarm_s) == (30, 20, 34)
    assert (event.confidence, event.channels) == (pytest.approx(0.95), ("0", "1", "2"))


@pytest.mark.parametrize("hop_s", [1 / 173.61, 0.25, 0.5, 1, 2])
def test_the_rule_means_the_same_at_any_hop(hop_s):
    found = spans(probabilities([(10, 12), (30, 50), (80, 100)], hop_s=hop_s), hop_s)
    np.testing.assert_allclose(found, [(30, 50), (80, 100)], atol=1.01)


def test_a_hop_longer_than_the_merge_time_does_not_split_an_event():
    assert spans(np.ones((5, 1)), hop_s=20) == [(0, 81)]


def test_a_short_clip_that_is_all_seizure_is_an_event():
    assert spans(np.full(4, 0.9)) == [(0, 4)]


def test_smoothing_does_not_stretch_a_burst_into_an_event():
    assert spans(probabilities([(30, 33)]), threshold=0.5) == []


def test_one_noisy_channel_is_outvoted_and_wandering_noise_is_smoothed_away():
    assert spans(probabilities([(30, 60)], active=1)) == []
    wandering = np.zeros((60, 23))
    for second in range(60):
        wandering[second, np.arange(3 * second, 3 * second + 3) % 23] = 1
    assert spans(wandering * (np.arange(60) > 5)[:, None]) == []


def test_close_events_merge_and_distant_ones_do_not():
    assert spans(probabilities([(10, 20), (25, 35), (60, 70)])) == [(10, 35), (60, 70)]


def test_channels_without_signal_are_left_out_and_a_lost_window_does_not_split_an_event():
    values = probabilities([(30, 50)], active=1)
    values[:, 1:] = values[40] = np.nan
    assert spans(values) == [(30, 50)]
    assert spans(np.full((20, 2), np.nan), threshold=0) == []


def test_any_grouping_of_decisions_gives_the_same_bits():
    rng = np.random.default_rng(0)
    values = np.clip(rng.normal(0.4, 0.2, (600, 5)) + 0.4 * np.sin(np.arange(600) / 15)[:, None], 0, 1)
    values[rng.random(values.shape) < 0.05] = np.nan
    ends_s = np.arange(600) / 2 + 1

    def run(cuts):
        tracker = EventTracker(RULE, 0.6, 1, "abcde")
        steps = [tracker.push(ends_s[part], values[part]) for part in np.split(np.arange(600), cuts)]
        return np.concatenate([step[0] for step in steps]).tolist(), [c for step in steps for c in step[1]]

    assert len(run([])[1]) > 6
    assert run([]) == run(np.sort(rng.integers(0, 600, 200)))


@pytest.mark.parametrize("stored", [{"top_channels": 0}, {"merge_s": -1}, {"smooth_s": "5"}, {"hop": 1}])
def test_bad_settings_are_refused(stored):
    with pytest.raises(InputError):
        EventRule.from_dict(stored)
