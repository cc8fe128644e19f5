"""False alarms a day at each threshold, where the held-out hours are too few to count the rare ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import logit

from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD
from seizure_tf.detection.sweep import Trace

# The tail starts at the highest threshold that gave this many false alarms.
_ALARMS_IN_THE_TAIL = 16
# With few alarms the tail's scale, in log odds, leans on this usual one as if on three more of them.
_USUAL_SCALE, _USUAL_SCALE_WEIGHT = 0.7, 3


def with_fitted_tail(counted: Mapping[str, Any]) -> dict[str, Any]:
    """An `operating_curve` whose low rates come from an exponential tail in the threshold's log odds.

    Two alarms a day are one in twelve hours. Counted, the threshold for that rate would hang on the single
    worst moment of the background, and every rate below it would read as zero. `n_false` keeps the counts.
    """
    odds, counts = logit(np.array(counted["thresholds"])), np.array(counted["n_false"], np.float64)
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


def operating_point(curve: Mapping[str, Any] | None, per_day: float) -> tuple[float, list[str]]:
    """The threshold that `detect --false-alarms-per-day` would take, and what to say of it."""
    if curve is None:
        return DEFAULT_THRESHOLD, ["No background was left to set the threshold on, so its rate is unknown."]
    rates, hours = curve["false_alarms_per_day"], curve["hours"]
    if rates[-1] > per_day:
        note = f"No threshold gives {per_day:g} false alarms a day. The highest is taken, with {rates[-1]:g}."
        return curve["thresholds"][-1], [note]
    threshold = next(t for t, rate in zip(curve["thresholds"], rates, strict=True) if rate <= per_day)
    note = (
        f"The threshold is set for {per_day:g} false alarms a day, on {hours:.3g} h of held-out background."
    )
    return threshold, [
        note + " That is too little to count so few: it is an estimate." * (per_day * hours < 24)
    ]


def outlying_recording(traces: Sequence[Trace], threshold: float) -> str | None:
    """The one recording that still gives false alarms at the threshold, and several: it has driven it up."""
    counts = {trace.truth.name: n for trace in traces if (n := trace.tally(threshold).n_false)}
    return next(iter(counts)) if len(counts) == 1 and sum(counts.values()) > 1 else None
