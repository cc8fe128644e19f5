"""Fitting the last layer to the verdicts, while simulated windows hold it to what it knew."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import Signal
from seizure_tf.training.adaptation.parent import Parent
from seizure_tf.training.adaptation.reviewed import SEIZURE, Stretch

Floats = NDArray[np.float64]

EPOCHS = 60

# In logits: how far from the threshold an answer is clear of it.
_MARGIN = 2.0
# A stretch is judged by its strongest seconds, and a seizure by at least its stronger half.
_STRONGEST_S = 10
_SEIZURE_SHARE = 0.5
# Against one verdict: a simulated window's move towards the threshold, any move of it, and a weight's.
_HOLD, _HOLD_ALL, _RIDGE = 7.5, 0.25, 0.05


@dataclass(frozen=True, eq=False)
class Anchors:
    features: Signal
    """`[n, n_features]` of simulated windows."""
    is_seizure: NDArray[np.bool_]


def logit_of(probability: float) -> float:
    probability = min(max(probability, 1e-6), 1 - 1e-6)
    return float(np.log(probability / (1 - probability)))


def fit_head(parent: Parent, stretches: Sequence[Stretch], anchors: Anchors, epochs: int = EPOCHS) -> Floats:
    """The new last layer, in the form of `parent.head`. What is clear of the threshold pulls nowhere."""
    from scipy.optimize import minimize

    simulated = anchors.features.astype(np.float64)
    known = simulated @ parent.head
    # A simulated seizure may not sink, nor another window rise, unless it stays clear of the threshold.
    sides = np.where(anchors.is_seizure, 1.0, -1.0)
    slack = np.maximum(sides * (known - logit_of(parent.threshold)) - _MARGIN, 0)
    spread = simulated.T @ simulated / len(simulated)
    stiffness = _HOLD_ALL * spread + _RIDGE * np.diag(np.diag(spread) + 1e-3 * np.diag(spread).mean())
    # In these coordinates the stiffness is the same in every direction, so the search needs few steps.
    basis = np.linalg.inv(np.linalg.cholesky(stiffness)).T

    def loss(position: Floats) -> tuple[float, Floats]:
        change = basis @ position
        lost = np.maximum(-sides * (simulated @ change) - slack, 0)
        value, slope = _HOLD * (lost**2).mean(), -2 * _HOLD * (sides * lost) @ simulated / len(lost)
        for stretch in stretches:
            own_value, own_slope = _verdict_loss(stretch, parent.head + change, parent)
            value, slope = value + own_value, slope + own_slope
        return value + position @ position, slope @ basis + 2 * position

    found = minimize(loss, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options={"maxiter": epochs})
    return parent.head + basis @ found.x


def _verdict_loss(stretch: Stretch, head: Floats, parent: Parent) -> tuple[float, Floats]:
    """A verdict is on the whole head and the whole stretch, so its highest channels and moments carry it."""
    logits = np.nan_to_num(stretch.features @ head.astype(np.float32), nan=-np.inf)
    channels = np.argsort(-logits, axis=1)[:, : parent.rule.top_channels]
    highest = np.take_along_axis(logits, channels, axis=1)
    alive = np.isfinite(highest)
    moments = np.flatnonzero(alive[:, 0])
    shares = alive[moments] / alive[moments].sum(axis=1, keepdims=True)
    scores = (np.where(alive, highest, 0)[moments] * shares).sum(axis=1)
    side = 1 if stretch.kind == SEIZURE else -1
    n_moments = max(round(_STRONGEST_S / parent.hop_s), 1, round(_SEIZURE_SHARE * len(moments)) * (side > 0))
    chosen = np.argsort(-scores)[:n_moments]
    short = np.maximum(_MARGIN - side * (scores[chosen] - logit_of(parent.threshold)), 0)
    # Beyond the margin's size the pull stops growing, so that one wrong verdict cannot drag the rest along.
    pull = np.minimum(short, _MARGIN)
    features = np.nan_to_num(stretch.features[moments[chosen, None], channels[moments[chosen]]])
    slope = -2 * side * np.einsum("m,mc,mcf->f", pull, shares[chosen], features) / len(chosen)
    return float((pull * (2 * short - pull)).mean()), slope
