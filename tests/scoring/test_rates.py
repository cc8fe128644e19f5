import pytest
from scipy import stats

from seizure_tf.scoring.rates import false_alarms_sentence, proportion_interval, rate_interval, rate_text


@pytest.mark.parametrize(("hits", "trials"), [(0, 5), (5, 5), (1, 3), (50, 61)])
def test_a_shares_interval_is_scipys_exact_one(hits, trials):
    assert proportion_interval(hits, trials) == pytest.approx(
        list(stats.binomtest(hits, trials).proportion_ci())
    )


@pytest.mark.parametrize("count", [1, 3, 42])
def test_a_rates_bounds_each_leave_a_poisson_tail_of_2_5_percent(count):
    low, high = rate_interval(count, 1.5)
    tails = stats.poisson.sf(count - 1, 1.5 * low), stats.poisson.cdf(count, 1.5 * high)
    assert tails == pytest.approx((0.025, 0.025))


def test_a_few_quiet_minutes_give_a_bound_and_no_rate_of_zero():
    assert false_alarms_sentence(0, 10 / 60) == "no false alarm in 10 min: under 531 a day (95% interval)"
    assert rate_text(1, 100) == "0.010 (0.00025-0.056)"
    assert (rate_text(0, 0), rate_interval(0, 0), proportion_interval(0, 0)) == ("n/a", None, None)
