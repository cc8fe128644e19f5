import numpy as np
import pytest

from seizure_tf.detection.warning_rule import AlarmRule, AlarmTracker, alarm_times
from seizure_tf.errors import InputError


def alarms(decisions, onsets_s=None, **rule):
    onsets_s = np.arange(len(decisions)) * 5 if onsets_s is None else onsets_s
    return alarm_times(onsets_s, decisions, window_s=5, rule=AlarmRule(**rule))


def test_the_alarm_rises_at_the_end_of_the_thirtieth_trial():
    assert alarms([1] * 29) == []
    assert alarms([0] * 10 + [1] * 30) == [200]


@pytest.mark.parametrize("interruption", [0, np.nan])
def test_one_other_decision_resets_the_count(interruption):
    assert alarms([1] * 29 + [interruption] + [1] * 30) == [300]


def test_a_gap_resets_the_count():
    assert alarms([1] * 50, np.arange(50) * 5 + 2 * (np.arange(50) >= 20)) == [252]


def test_no_alarm_comes_within_the_refractory_period():
    assert alarms([1] * 300, refractory_s=600) == [150, 750, 1350]


def test_overlapping_windows_must_span_as_long_and_a_warning_expires():
    tracker = AlarmTracker(AlarmRule(preictal_s=100), 0.5, window_s=5, hop_s=1)
    _, changes = tracker.push(np.arange(400.0) + 5, np.ones((400, 1)))
    assert [(change.kind, change.time_s) for change in changes] == [("event_start", 150), ("event_end", 250)]


@pytest.mark.parametrize("stored", [{"consecutive": 0}, {"refractory_s": None}, {"kalman": True}])
def test_bad_settings_are_refused(stored):
    with pytest.raises(InputError):
        AlarmRule.from_dict(stored)
