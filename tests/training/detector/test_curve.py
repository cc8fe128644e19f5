import numpy as np
import pytest
from scipy.special import logit

from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.operating_point import operating_point, threshold_for, with_fitted_tail
from seizure_tf.detection.sweep import THRESHOLDS, ProbabilitySeries
from seizure_tf.scoring.reference import Reference
from seizure_tf.training.detector.trainer import outlying_recording


def curve_of(peaks, hours):
    """For false alarms whose highest log odds are `peaks`."""
    counts = (np.array(peaks)[:, None] >= logit(THRESHOLDS)).sum(axis=0).tolist()
    return with_fitted_tail({"thresholds": list(THRESHOLDS), "n_false": counts, "hours": hours})


@pytest.mark.parametrize("scale", [0.5, 0.9])
def test_six_hours_set_a_threshold_that_gives_about_the_rate_asked_for(scale):
    rng, rates = np.random.default_rng(0), []
    for _ in range(200):
        curve = curve_of(rng.exponential(scale, rng.poisson(100)) - 2, hours=6)
        threshold, _ = operating_point(curve, 2)
        assert threshold == threshold_for(curve, 2)
        assert (np.diff(curve["false_alarms_per_day"]) <= 0).all()
        rates.append(400 * np.exp(-(logit(threshold) + 2) / scale))
    assert np.median(rates) == pytest.approx(2, rel=0.35)


def test_a_few_quiet_minutes_are_not_taken_for_no_false_alarms():
    curve = curve_of([], hours=0.1)
    threshold, note = operating_point(curve, 2)
    assert curve["false_alarms_per_day"][0] == 240
    assert threshold > 0.5
    assert "estimate" in note


def test_a_rate_out_of_reach_takes_the_highest_threshold_and_says_so():
    threshold, note = operating_point(curve_of([9] * 20, hours=1), 2)
    assert threshold == THRESHOLDS[-1]
    assert "No threshold gives 2" in note


def test_a_recording_that_alone_drives_the_threshold_is_named():
    def series(name, *peaks):
        probabilities = np.zeros((1000, 1))
        for number, peak in enumerate(peaks):
            probabilities[200 * number :][:10] = peak
        return ProbabilitySeries(
            Reference(name, name, ".", 1000), np.arange(1000) + 1.0, probabilities, 1.0, EventRule()
        )

    all_series = [series("loose", 0.99, 0.95), series("usual", 0.7)]
    assert [outlying_recording(all_series, threshold) for threshold in (0.6, 0.9, 0.97)] == [
        None,
        "loose",
        None,
    ]
