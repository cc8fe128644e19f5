"""Scoring alarms as predictions: seizures warned of, false alarms, time in warning, and chance.

All times are seconds on one clock. A span is `(start_s, end_s)`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seizure_tf.intervals import Interval, common_s, joined, within
from seizure_tf.scoring import rates

PREICTAL_S = 1800.0
HORIZON_S = 300.0
"""An alarm this close to the onset leaves no time to act, and is no warning."""
REFRACTORY_S = 1800.0
MERGE_SEIZURES_S = 600.0
MIN_SIGNAL_S = 150.0
"""The alarm rule needs 30 trials of 5 s. A seizure with less signal in its warning period is not scored."""


@dataclass(frozen=True)
class WarningScore:
    """One patient's scored alarms. The scores of separate stretches of time add up with `combine`."""

    leads_s: Sequence[float | None]
    """For each scored seizure, the time from its first warning to its onset; None if it was missed."""
    n_unscored: int
    n_false: int
    n_late: int
    interictal_s: float
    armed_s: float
    """Inter-ictal time outside refractory periods, in which a false alarm could rise."""
    seizure_free_s: float
    warning_s: float
    period_s: float
    """The length of the period in which an alarm counts as a warning."""

    @property
    def chance(self) -> float:
        """How often a random predictor with as many false alarms would warn of a seizure.

        The rate is taken over armed time, or a predictor that always says yes would look skilful. It counts
        at least one alarm, because none in a few hours does not show that the rate is zero.
        """
        if self.armed_s <= 0:
            return 1.0
        return chance_sensitivity(3600 * max(self.n_false, 1) / self.armed_s, self.period_s / 3600)


def score_warnings(
    alarms_s: Iterable[float],
    seizures: Iterable[Interval],
    recorded: Iterable[Interval],
    *,
    preictal_s: float = PREICTAL_S,
    horizon_s: float = HORIZON_S,
    refractory_s: float = REFRACTORY_S,
) -> WarningScore:
    """Score one patient's alarms. `recorded` is the time with signal.

    An alarm is a warning if the next onset follows in less than `preictal_s` but no less than `horizon_s`,
    and late if it follows sooner. One during a seizure is ignored. Any other is false.
    """
    alarms, recorded = np.array(sorted(alarms_s), np.float64), joined(recorded)
    events = joined(seizures, MERGE_SEIZURES_S)
    leads_s: list[float | None] = []
    n_late, previous_end_s, not_interictal = 0, -math.inf, []
    for onset_s, end_s in events:
        first_s = max(onset_s - preictal_s, previous_end_s)
        period = [(first_s, max(onset_s - horizon_s, first_s))]
        warnings = alarms[within(alarms, period)]
        if common_s(recorded, period) >= MIN_SIGNAL_S:
            leads_s.append(float(onset_s - warnings[0]) if len(warnings) else None)
        n_late += int(within(alarms, [(period[0][1], onset_s)]).sum())
        not_interictal.append((first_s, end_s))
        previous_end_s = end_s

    onsets_s = np.array([*(onset_s for onset_s, _ in events), math.inf])
    next_onsets_s = onsets_s[np.searchsorted(onsets_s, alarms)]
    warned = zip(alarms, np.minimum(alarms + preictal_s, next_onsets_s), strict=True)
    refractory = [(alarm_s, alarm_s + refractory_s) for alarm_s in alarms]
    return WarningScore(
        leads_s=leads_s,
        n_unscored=len(events) - len(leads_s),
        n_false=int((~within(alarms, not_interictal)).sum()),
        n_late=n_late,
        interictal_s=common_s(recorded, outside=not_interictal),
        armed_s=common_s(recorded, outside=not_interictal + refractory),
        seizure_free_s=common_s(recorded, outside=events),
        warning_s=common_s(recorded, list(warned), outside=events),
        period_s=preictal_s - horizon_s,
    )


def combine(scores: Sequence[WarningScore]) -> WarningScore:
    """The score of one patient's separate stretches of time, such as the folds, taken together."""
    sums = ("n_unscored", "n_false", "n_late", "interictal_s", "armed_s", "seizure_free_s", "warning_s")
    return WarningScore(
        leads_s=[lead_s for score in scores for lead_s in score.leads_s],
        period_s=max(score.period_s for score in scores),
        **{name: sum(getattr(score, name) for score in scores) for name in sums},
    )


def chance_sensitivity(false_alarms_per_h: float, period_h: float) -> float:
    """The probability that alarms raised at random, at this rate, fall in a given period."""
    return -math.expm1(-false_alarms_per_h * period_h)


def chance_p_value(n_predicted: int, chances: Sequence[float]) -> float:
    """The probability of `n_predicted` or more hits by luck: with equal chances, the binomial tail."""
    distribution = np.ones(1)
    for chance in chances:
        distribution = np.convolve(distribution, [1 - chance, chance])
    return min(float(distribution[n_predicted:].sum()), 1.0) if n_predicted else 1.0


def summarise(*patients: WarningScore) -> dict[str, Any]:
    """The metrics for one patient or a cohort. Each seizure has its own patient's chance level."""
    total = combine(patients)
    leads_s = [lead_s for lead_s in total.leads_s if lead_s is not None]
    chances = [patient.chance for patient in patients for _ in patient.leads_s]
    return {
        "n_seizures": len(chances),
        "n_unscored": total.n_unscored,
        "n_predicted": len(leads_s),
        "sensitivity": rates.ratio(len(leads_s), len(chances)),
        "sensitivity_interval": rates.proportion_interval(len(leads_s), len(chances)),
        "n_false_alarms": total.n_false,
        "n_late_alarms": total.n_late,
        "interictal_h": total.interictal_s / 3600,
        "false_alarms_per_h": rates.ratio(3600 * total.n_false, total.interictal_s),
        "false_alarms_interval": rates.rate_interval(total.n_false, total.interictal_s / 3600),
        "time_in_warning": rates.ratio(total.warning_s, total.seizure_free_s),
        "mean_lead_s": float(np.mean(leads_s)) if leads_s else None,
        "chance_sensitivity": float(np.mean(chances)) if chances else None,
        "p_value": chance_p_value(len(leads_s), chances) if chances else None,
    }


SUMMARY_HEADER = ("Predicted", "Sensitivity", "False alarms/h", "In warning", "Mean lead", "Chance", "p")


def summary_cells(summary: dict[str, Any]) -> list[str]:
    """A summary as text, under `SUMMARY_HEADER`. Brackets hold 95% intervals."""

    def cell(name: str, form: str, scale: float = 1.0) -> str:
        return "n/a" if summary[name] is None else form.format(summary[name] * scale)

    is_tiny = summary["p_value"] is not None and summary["p_value"] < 1e-4
    n_false, hours = summary["n_false_alarms"], summary["interictal_h"]
    return [
        f"{summary['n_predicted']} of {summary['n_seizures']}",
        rates.proportion_text(summary["n_predicted"], summary["n_seizures"], decimals=1),
        f"{rates.rate_text(n_false, hours)}; {n_false} in {rates.hours_text(hours)}",
        cell("time_in_warning", "{:.1%}"),
        cell("mean_lead_s", "{:.1f} min", 1 / 60),
        cell("chance_sensitivity", "{:.1%}"),
        "<0.0001" if is_tiny else cell("p_value", "{:.2g}"),
    ]
