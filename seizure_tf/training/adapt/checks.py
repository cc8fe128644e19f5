"""What an adaptation did: before and after on stretches that it did not fit, and whether it went deaf."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Signal
from seizure_tf.detection.sweep import Trace
from seizure_tf.errors import CheckFailedError
from seizure_tf.scoring.figures import Tally, pooled
from seizure_tf.scoring.truth import Truth
from seizure_tf.training.adapt.head import Floats, logit_of
from seizure_tf.training.adapt.parent import ADAPTATION_KEY, Parent
from seizure_tf.training.adapt.stretches import BACKGROUND, REJECTED, SEIZURE, Stretch

FOLDS = 4
# Of the simulated seizures that the first detector in the line found.
_LEAST_KEPT = 0.8


def tally_of(stretch: Stretch, head: Floats, parent: Parent, threshold: float | None = None) -> Tally:
    """The stretch alone, through the event rule and the scoring of `detect` and `score`."""
    from scipy.special import expit

    duration_s = max(stretch.duration_s, parent.window_s)
    seizures = [(0.0, duration_s)] if stretch.kind == SEIZURE else []
    ends_s = stretch.starts / parent.record["sfreq"] + parent.window_s
    truth = Truth(stretch.recording, "", "", duration_s, seizures)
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
    """The share of simulated seizures, by their features, that reach the threshold. Refuses a deaf `head`."""
    before, after = (float(np.mean(seizures @ h >= logit_of(parent.threshold))) for h in (parent.head, head))
    # Small losses may not add up over one adaptation after another.
    kept = parent.record["trained_on"].get(ADAPTATION_KEY, {}).get("hearing_kept", 1.0)
    kept *= after / before if before else 1
    if kept < _LEAST_KEPT:
        raise CheckFailedError(
            f"The adapted detector has gone deaf: it finds {kept:.0%} as many simulated seizures as the "
            f"original did (limit {_LEAST_KEPT:.0%}). No run was written. The rejected alarms look like "
            "seizures to it: review them again and mark the doubtful ones unsure, or add confirmed seizures."
        )
    return {"before": before, "after": after, "kept": kept}
