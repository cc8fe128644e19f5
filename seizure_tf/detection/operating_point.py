"""From a rate of false alarms to a threshold, through the curve that a model's metadata holds."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD
from seizure_tf.errors import InputError

log = logging.getLogger(__name__)

# The tail starts at the highest threshold that gave this many false alarms.
_ALARMS_IN_THE_TAIL = 16
# With few alarms the tail's scale, in log odds, leans on this usual one as if on three more of them.
_USUAL_SCALE, _USUAL_SCALE_WEIGHT = 0.7, 3


def threshold_for(curve: Mapping[str, Any] | None, per_day: float, source: object = "The model") -> float:
    """The lowest threshold from which the curve stays at or under `per_day`. `source` begins a message.

    Not the first that does: a threshold so low that all is one long event also gives few false alarms.
    """
    if not 0 <= per_day < math.inf:
        raise InputError(f"--false-alarms-per-day is {per_day}. Give a rate of 0 or more, such as 2.")
    if curve is None:
        raise InputError(
            f"{source} holds no curve of false alarms, so --false-alarms-per-day cannot set its threshold. "
            "Give --threshold, or use a model that has one, such as context-cnn."
        )
    try:
        thresholds, rates = np.array([curve["thresholds"], curve["false_alarms_per_day"]], np.float64)
        hours = float(curve["hours"])
        valid = hours > 0 and rates.min() >= 0 and (np.diff([0, *thresholds, 1]) >= 0).all()
    except (KeyError, TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"{source}: its metadata has no valid 'operating_curve'. Export it again.")
    enough = _stays_under(rates, per_day)
    if not enough.any():
        raise InputError(
            f"{source} reached no rate under {rates[-1]:.3g} false alarms a day. Ask for that or more."
        )
    if per_day * hours < 24:
        log.warning(
            f"The model's false alarms were counted on {hours:.3g} h, too few to show a rate of {per_day:g} "
            "a day, so this threshold is an estimate."
        )
    return float(thresholds[enough.argmax()])


def with_fitted_tail(counted: Mapping[str, Any]) -> dict[str, Any]:
    """An `operating_curve` whose low rates come from an exponential tail in the threshold's log odds.

    Two alarms a day are one in twelve hours. Counted, the threshold for that rate would hang on the single
    worst moment of the background, and every rate below it would read as zero. `n_false` keeps the counts.
    """
    thresholds, counts = np.array([counted["thresholds"], counted["n_false"]], np.float64)
    odds = np.log(thresholds / (1 - thresholds))
    start = max(int((counts >= np.clip(counts[0], 1, _ALARMS_IN_THE_TAIL)).sum()) - 1, 0)
    # The area under the counts is the sum of the alarms' heights above the start.
    heights = np.sum((counts[start:-1] + counts[start + 1 :]) / 2 * np.diff(odds[start:]))
    scale = (heights + _USUAL_SCALE * _USUAL_SCALE_WEIGHT) / (counts[start] + _USUAL_SCALE_WEIGHT)
    counts[start:] = max(counts[start], 1) * np.exp((odds[start] - odds[start:]) / scale)
    return {
        **counted,
        "false_alarms_per_day": np.round(24 * counts / counted["hours"], 2).tolist(),
        "hours": round(counted["hours"], 4),
        "fitted_from": counted["thresholds"][start],
    }


def operating_point(curve: Mapping[str, Any] | None, per_day: float) -> tuple[float, str]:
    """A new model's threshold, as `threshold_for` would give it, and a note on it in place of any refusal."""
    if curve is None:
        return DEFAULT_THRESHOLD, "No background was left to set the threshold on, so its rate is unknown."
    rates, hours = curve["false_alarms_per_day"], curve["hours"]
    if rates[-1] > per_day:
        note = f"No threshold gives {per_day:g} false alarms a day. The highest is taken, with {rates[-1]:g}."
        return curve["thresholds"][-1], note
    note = (
        f"The threshold is set for {per_day:g} false alarms a day, on {hours:.3g} h of held-out background."
    )
    estimate = " That is too little to count so few: it is an estimate." * (per_day * hours < 24)
    return curve["thresholds"][_stays_under(rates, per_day).argmax()], note + estimate


def _stays_under(rates: Any, per_day: float) -> Any:
    return np.maximum.accumulate(rates[::-1])[::-1] <= per_day
