"""What an adaptation did: before and after on stretches that it did not fit, and whether it went deaf."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Signal
from seizure_tf.detection.sweep import Trace
from seizure_tf.errors import CheckFailedError
from seizure_tf.scoring.event_metrics import EventCounts, pooled
from seizure_tf.scoring.reference import Reference
from seizure_tf.training.adaptation.last_layer import Floats, logit_of
from seizure_tf.training.adaptation.parent import ADAPTATION_KEY, Parent
from seizure_tf.training.adaptation.reviewed import BACKGROUND, REJECTED, SEIZURE, Stretch

FOLDS = 4
# Against the first detector in the line. Rejected artifacts barely lower simulated seizures' logits, and
# three real seizures that are rejected by mistake lower them by about 0.5.
_LEAST_KEPT, _MOST_FALL = 0.8, 0.4


def tally_of(stretch: Stretch, head: Floats, parent: Parent, threshold: float | None = None) -> EventCounts:
    """The stretch alone, through the event rule and the scoring of `detect` and `score`."""
    from scipy.special import expit

    duration_s = max(stretch.duration_s, parent.window_s)
    seizures = [(0.0, duration_s)] if stretch.kind == SEIZURE else []
    ends_s = stretch.starts / parent.record["sfreq"] + parent.window_s
    truth = Reference(stretch.recording, "", "", duration_s, seizures)
    trace = Trace(truth, ends_s, expit(stretch.features @ head), parent.window_s, parent.rule)
    return trace.tally(parent.threshold if threshold is None else threshold)


def held_out_figures(
    parent: Parent, stretches: Sequence[Stretch], fit: Callable[[Sequence[int]], Floats]
) -> dict[str, Any]:
    """Each stretch is judged by a fit without it. `fit` takes the places of the stretches to learn from.

    Neighbours in time share a fold. The only seizure, or the only alarm, is never held out: a fit without it
    would say nothing of the fit with it.
    """
    folds: list[list[int]] = [[] for _ in range(FOLDS)]
    for kind in (SEIZURE, REJECTED, BACKGROUND):
        places = [place for place, stretch in enumerate(stretches) if stretch.kind == kind]
        for rank, place in enumerate(places if len(places) > 1 else ()):
            folds[rank * FOLDS // len(places)].append(place)
    before, after = [], []
    for fold in filter(None, folds):
        head = fit([place for place in range(len(stretches)) if place not in fold])
        before += [tally_of(stretches[place], parent.head, parent) for place in fold]
        after += [tally_of(stretches[place], head, parent) for place in fold]
    return {"before": pooled(before), "after": pooled(after)}


def hearing(parent: Parent, head: Floats, seizures: Signal) -> dict[str, float]:
    """How simulated seizures, given by their features, fare under `head`. It refuses a deaf one.

    Most lie far above the threshold, where real ones do not. So their logits tell before their count.
    """
    old, new = seizures @ parent.head, seizures @ head
    before, after = (float(np.mean(logits >= logit_of(parent.threshold))) for logits in (old, new))
    # Small losses may not add up over one adaptation after another.
    earlier = parent.record["trained_on"].get(ADAPTATION_KEY, {})
    kept = earlier.get("kept", 1.0) * (after / before if before else 1)
    fall = earlier.get("fall", 0.0) + float(np.mean(old - new))
    if kept < _LEAST_KEPT or fall > _MOST_FALL:
        raise CheckFailedError(
            f"The adapted detector has gone deaf: it finds {kept:.0%} as many simulated seizures as the "
            f"original (limit {_LEAST_KEPT:.0%}), and their logits fell by {fall:.2f} (limit {_MOST_FALL}). "
            "No run was written. The rejected alarms look like seizures to it: review them again and mark "
            "the doubtful ones unsure, or add confirmed seizures."
        )
    return {"before": before, "after": after, "kept": kept, "fall": fall}
