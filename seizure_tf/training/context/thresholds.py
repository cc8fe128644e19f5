"""The event rule and the operating curves of `context-cnn`, from out-of-fold predictions."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from seizure_tf.detection.event_rule import (
    FEWEST_CHANNELS,
    EventRule,
    EventTracker,
    Floats,
    case_of,
    log_odds,
)
from seizure_tf.detection.operating_point import with_fitted_tail
from seizure_tf.detection.sweep import THRESHOLDS, ProbabilitySeries
from seizure_tf.intervals import Interval
from seizure_tf.schema import Json

EVIDENCE_CHOICES = (2.5, 4.0, 7.0)

_CASES = range(2 * len(FEWEST_CHANNELS))
# The calibration is exact at these rates a day. Between and beyond them, both tails are exponential.
_MATCHED_RATES = (2.0, 20.0)
_SUBSETS = 2
_MERGED_S = 90
"""SzCORE counts alarms that lie closer as one."""
_PROMPT_S = 15


class OutOfFold:
    """What the choice of a rule needs of one recording's outputs, from a model that never saw its patient.

    `cold` is `[n_seconds, n_chans]`: the first seconds again, with the baseline withheld. Neither it nor the
    series is kept, so that a corpus of any size fits in memory.
    """

    def __init__(self, series: ProbabilitySeries, cold: NDArray[np.floating]) -> None:
        rules = {e: replace(series.rule, evidence=e, calibration=None) for e in EVIDENCE_CHOICES}
        self.alarms = {evidence: _alarms(series, cold, rule) for evidence, rule in rules.items()}
        self.seizures = {evidence: _seizures(series, rule) for evidence, rule in rules.items()}


def _alarms(
    series: ProbabilitySeries, cold: NDArray[np.floating], rule: EventRule
) -> list[tuple[Floats, int]]:
    """For each case of `EventRule.calibration`, the peak of every possible false alarm, and the seconds.

    Random subsets of the channels give more hours to the cases with fewer.
    """
    n_chans, rng = cold.shape[1], np.random.default_rng(len(series.ends_s))
    limits, background = pairwise(FEWEST_CHANNELS), series.reference.background
    sizes = [rng.integers(low, high) for low, high in limits if high <= n_chans for _ in range(_SUBSETS)]
    found: list[tuple[Floats, int]] = [(np.empty(0), 0) for _ in _CASES]
    for channels in [np.arange(n_chans), *(rng.permutation(n_chans)[:size] for size in sizes)]:
        for values, has_baseline in ((series.probabilities, True), (cold, False)):
            if not (background and len(values)):
                continue
            scores, cases = _scores(values[:, channels], rule, has_baseline)
            counts = _within(len(scores), background) & ~np.isnan(scores)
            counts &= series.has_baseline if has_baseline else True
            for case in np.unique(cases[counts]):
                peaks, seconds = found[case]
                own = counts & (cases == case)
                found[case] = np.append(peaks, _peaks(np.where(own, scores, 0))), seconds + own.sum()
    return found


def _seizures(series: ProbabilitySeries, rule: EventRule) -> Floats:
    """`[n_spans, n_cases]`: the highest uncalibrated log odds in each seizure, and in its first 15 s."""
    spans = [
        slice(int(onset_s), round(until_s))
        for onset_s, end_s in series.reference.seizures
        for until_s in (end_s, min(end_s, onset_s + _PROMPT_S))
    ]
    highest = np.full((len(spans), len(_CASES)), -np.inf)
    if spans:
        scores, cases = _scores(series.probabilities, rule, series.has_baseline)
        for row, span in zip(highest, spans, strict=True):
            np.fmax.at(row, cases[span], log_odds(scores[span]))
    return highest


def choose_rule(outputs: Sequence[OutOfFold], rule: EventRule) -> tuple[EventRule, Json | None, list[Json]]:
    """The calibrated rule, the operating curve that its threshold follows, and every case's own curve.

    Of the choices of evidence it takes the one that finds most seizures at 2 false alarms a day, where a
    seizure counts twice if it is found within 15 s.
    """
    choices = [_calibrated(outputs, rule, evidence) for evidence in EVIDENCE_CHOICES]

    def merit(choice: tuple[EventRule, Json | None, list[Json]]) -> tuple[int, bool]:
        own, curve, _ = choice
        limit = _odds_at(curve, _MATCHED_RATES[0]) if curve else 0
        slopes, offsets = np.transpose(own.calibration or [(1, 0)])
        odds = np.concatenate([output.seizures[own.evidence or 0] for output in outputs])
        return int((slopes * odds + offsets >= limit).any(axis=1).sum()), own.evidence == rule.evidence

    return max(choices, key=merit)


def _calibrated(
    outputs: Sequence[OutOfFold], rule: EventRule, evidence: float
) -> tuple[EventRule, Json | None, list[Json]]:
    rule, curves = replace(rule, evidence=evidence), {}
    alarms = [output.alarms[evidence] for output in outputs]
    for case in _CASES:
        if hours := sum(int(own[case][1]) for own in alarms) / 3600:
            peaks = np.concatenate([own[case][0] for own in alarms])
            counts = [int((peaks >= threshold).sum()) for threshold in THRESHOLDS]
            curves[case] = with_fitted_tail(
                {"thresholds": list(THRESHOLDS), "n_false": counts, "hours": hours}
            )
    if not curves:
        return rule, None, []
    # The most channels, with a baseline, keep the model's own scale.
    reference, calibration = curves[max(curves)], [(1.0, 0.0) for _ in _CASES]
    wanted = [_odds_at(reference, rate) for rate in _MATCHED_RATES]
    for case, curve in curves.items():
        own = [_odds_at(curve, rate) for rate in _MATCHED_RATES]
        slope = float(np.clip((wanted[0] - wanted[1] + 1e-3) / (own[0] - own[1] + 1e-3), 0.5, 2))
        calibration[case] = round(slope, 3), round(wanted[0] - slope * own[0], 3)
    n_classes = len(FEWEST_CHANNELS)
    cases = [
        {"fewest_channels": FEWEST_CHANNELS[case % n_classes], "has_baseline": case >= n_classes, **curve}
        for case, curve in curves.items()
    ]
    return replace(rule, calibration=tuple(calibration)), reference, cases


def _odds_at(curve: Json, per_day: float) -> float:
    rates = np.log(np.maximum(curve["false_alarms_per_day"], 1e-3))
    return float(np.interp(-np.log(per_day), -rates, log_odds(curve["thresholds"])))


def _scores(
    probabilities: NDArray[np.floating], rule: EventRule, has_baseline: NDArray[np.bool_] | bool
) -> tuple[Floats, NDArray[np.intp]]:
    """What the threshold applies to in each second, and that second's case."""
    tracker = EventTracker(rule, 0.5, 1, [""] * probabilities.shape[1])
    ends_s = np.arange(1.0, len(probabilities) + 1)
    n_live = (~np.isnan(probabilities)).sum(axis=1)
    return tracker.combine(ends_s, probabilities.astype(np.float64), has_baseline)[1], case_of(
        n_live, has_baseline
    )


def _within(n_seconds: int, spans: Sequence[Interval]) -> NDArray[np.bool_]:
    inside = np.zeros(n_seconds, bool)
    for onset_s, end_s in spans:
        inside[round(onset_s) : round(end_s)] = True
    return inside


def _peaks(scores: Floats) -> Floats:
    """The scores that are the highest within 90 s on either side."""
    from scipy.ndimage import maximum_filter1d

    scores = scores + 1e-12 * np.arange(len(scores))  # breaks ties
    return scores[(scores == maximum_filter1d(scores, 2 * _MERGED_S + 1)) & (scores >= THRESHOLDS[0])]
