"""Rates with their exact 95% intervals, and the wording that keeps the two together."""

import math

SECONDS_A_DAY = 86_400
_TAIL = 0.025


def ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def proportion_interval(n_hits: int, n_trials: int) -> list[float] | None:
    """Clopper and Pearson's interval for a proportion. None without trials."""
    from scipy.special import betaincinv

    if not n_trials:
        return None
    n_misses = n_trials - n_hits
    low = betaincinv(n_hits, n_misses + 1, _TAIL) if n_hits else 0
    high = betaincinv(n_hits + 1, n_misses, 1 - _TAIL) if n_misses else 1
    return [float(low), float(high)]


def rate_interval(count: int, exposure: float) -> list[float] | None:
    """Garwood's interval for a Poisson rate, per unit of `exposure`. None without exposure."""
    from scipy.special import gammaincinv

    if exposure <= 0:
        return None
    low = gammaincinv(count, _TAIL) if count else 0
    return [float(low / exposure), float(gammaincinv(count + 1, 1 - _TAIL) / exposure)]


def number_text(value: float) -> str:
    """Two digits that mean something, so that a small rate never reads as 0.0."""
    if value >= 9.95 or value == 0:
        return f"{value:,.0f}"
    return f"{value:.{max(1, 1 - math.floor(math.log10(value)))}f}"


def hours_text(hours: float) -> str:
    if hours >= 1:
        return f"{hours:,.{int(hours < 100)}f} h"
    return f"{hours * 60:.0f} min" if hours >= 1.5 / 60 else f"{hours * 3600:.0f} s"


def proportion_text(n_hits: int, n_trials: int, decimals: int = 0) -> str:
    """As "83% (71-92)"."""
    interval = proportion_interval(n_hits, n_trials)
    if interval is None:
        return "n/a"
    return f"{n_hits / n_trials:.{decimals}%} ({100 * interval[0]:.0f}-{100 * interval[1]:.0f})"


def rate_text(count: int, exposure: float) -> str:
    """As "2.1 (0.43-6.2)". No event shows only that the rate is low, so that gives the bound: "under 2.6"."""
    interval = rate_interval(count, exposure)
    if interval is None:
        return "n/a"
    low, high = map(number_text, interval)
    return f"{number_text(count / exposure)} ({low}-{high})" if count else f"under {high}"


def false_alarms_sentence(n_false: int, hours: float) -> str:
    """As "3 false alarms in 34.0 h: 2.1 a day (95% interval 0.44 to 6.2)"."""
    interval = rate_interval(n_false, hours / 24)
    if interval is None:
        return "no time in which to count false alarms"
    low, high = map(number_text, interval)
    counted = f"{n_false or 'no'} false alarm{'s' * (n_false > 1)} in {hours_text(hours)}"
    return f"{counted}: " + (
        f"{number_text(24 * n_false / hours)} a day (95% interval {low} to {high})"
        if n_false
        else f"under {high} a day (95% interval)"
    )
