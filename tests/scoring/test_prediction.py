import numpy as np
import pytest
from scipy.stats import binom

from seizure_tf.scoring.prediction import (
    chance_p_value,
    chance_sensitivity,
    combine,
    score_warnings,
    summarise,
    summary_cells,
)

HOUR = 3600.0


def test_the_random_predictor():
    chance = chance_sensitivity(0.12, 0.5)
    assert chance == pytest.approx(0.0582, abs=1e-4)
    assert chance_p_value(1, [chance] * 3) == pytest.approx(0.165, abs=1e-3)
    for hits in range(12):
        assert chance_p_value(hits, [0.3] * 11) == pytest.approx(binom.sf(hits - 1, 11, 0.3))
    assert chance_p_value(2, [0.5, 0.1]) == pytest.approx(0.05)


def test_every_figure_on_a_worked_example():
    seizures = [(3 * HOUR, 3 * HOUR + 60), (6 * HOUR, 6 * HOUR + 60)]
    false, warning, during, late = HOUR, 3 * HOUR - 1200, 3 * HOUR + 30, 6 * HOUR - 100
    score = score_warnings([false, warning, during, late], seizures, [(0, 4 * HOUR), (5 * HOUR, 8 * HOUR)])
    summary = summarise(score)
    assert score.leads_s == [1200, None]
    assert (summary["sensitivity"], summary["n_false_alarms"], summary["n_late_alarms"]) == (0.5, 1, 1)
    assert summary["false_alarms_per_h"] == pytest.approx(1 / (6 - 120 / HOUR))
    assert summary["time_in_warning"] == pytest.approx((1800 + 1200 + 1770 + 100) / (7 * HOUR - 120))
    assert summary_cells(summary)[:2] == ["1 of 2", "50.0% (1-99)"]


@pytest.mark.parametrize(
    ("lead_s", "horizon_s", "verdict"),
    [(1800, 300, "false"), (1799, 300, "hit"), (300, 300, "hit"), (299, 300, "late"), (1, 0, "hit")],
)
def test_the_edges_of_the_warning_period(lead_s, horizon_s, verdict):
    score = score_warnings([HOUR - lead_s], [(HOUR, HOUR + 60)], [(0, 2 * HOUR)], horizon_s=horizon_s)
    counts = {"false": score.n_false, "late": score.n_late, "hit": int(score.leads_s != [None])}
    assert counts == {name: int(name == verdict) for name in counts}


def test_close_seizures_are_one_and_an_alarm_warns_of_the_next_only():
    seizures = [(HOUR, HOUR + 60), (HOUR + 600, HOUR + 660), (HOUR + 1400, HOUR + 1460)]
    assert score_warnings([HOUR - 350], seizures, [(0, 2 * HOUR)]).leads_s == [350, None]


def test_a_seizure_with_no_signal_before_it_is_counted_apart():
    summary = summarise(score_warnings([], [(20, 60)], [(0, 60)]))
    assert (summary["n_seizures"], summary["n_unscored"], summary["p_value"]) == (0, 1, None)
    assert summary_cells(summary)[1] == "n/a"
    assert summarise(score_warnings([], [], []))["false_alarms_per_h"] is None


def test_a_predictor_that_always_says_yes_is_no_better_than_chance():
    seizures = [(hour * HOUR + 1000, hour * HOUR + 1060) for hour in range(3, 60, 3)]
    summary = summarise(score_warnings(np.arange(150, 60 * HOUR, 1800), seizures, [(0, 60 * HOUR)]))
    assert summary["sensitivity"] == 1
    assert summary["p_value"] > 0.99


def test_random_alarms_are_rarely_significant():
    rng, p_values = np.random.default_rng(0), []
    seizures = [(hour * HOUR, hour * HOUR + 60) for hour in range(4, 80, 4)]
    for rate in rng.choice([0.02, 0.2, 1, 5], 200):
        alarms = np.cumsum(rng.exponential(HOUR / rate, 200) + 1800) - 1800
        p_values.append(
            summarise(score_warnings(alarms[alarms < 80 * HOUR], seizures, [(0, 80 * HOUR)]))["p_value"]
        )
    assert np.mean(np.less(p_values, 0.05)) <= 0.05


def test_a_quiet_patient_does_not_lend_significance_to_a_noisy_one():
    quiet = score_warnings([], [(HOUR, HOUR + 60)], [(0, 200 * HOUR)])
    seizures = [(hour * HOUR + 1000, hour * HOUR + 1060) for hour in range(2, 10, 2)]
    noisy = score_warnings(np.arange(150, 10 * HOUR, 1800), seizures, [(0, 10 * HOUR)])
    assert summarise(combine([quiet, noisy]))["p_value"] < 0.01
    assert summarise(quiet, noisy)["p_value"] > 0.9
