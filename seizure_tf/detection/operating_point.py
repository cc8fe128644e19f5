"""From a rate of false alarms to a threshold, through the curve that a model's metadata holds."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seizure_tf.errors import InputError

log = logging.getLogger(__name__)


def threshold_for(curve: Mapping[str, Any] | None, per_day: float, source: object = "The model") -> float:
    """The lowest threshold from which the curve stays at or under `per_day`. `source` begins a message.

    Not the first that does: a threshold so low that all is one long event also gives few false alarms.
    """
    if not 0 <= per_day < math.inf:
        raise InputError(f"--false-alarms-per-day is {per_day}. Give a rate of 0 or more, such as 2.")
    if curve is None:
        raise InputError(
            f"{source} holds no curve of false alarms, so --false-alarms-per-day cannot set its threshold. "
            "Give --threshold, or use a model that has one, such as scalp-cnn."
        )
    try:
        thresholds, rates = np.array([curve["thresholds"], curve["false_alarms_per_day"]], np.float64)
        hours = float(curve["hours"])
        valid = hours > 0 and rates.min() >= 0 and (np.diff([0, *thresholds, 1]) >= 0).all()
    except (KeyError, TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"{source}: its metadata has no valid 'operating_curve'. Export it again.")
    enough = np.maximum.accumulate(rates[::-1])[::-1] <= per_day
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
