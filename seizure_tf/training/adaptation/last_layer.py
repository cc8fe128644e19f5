"""Fitting the last layer to the verdicts, while a simulated replay set holds it to what it knew."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.detection.event_rule import case_of
from seizure_tf.training.adaptation.parent import Head, Parent, simulated_windows
from seizure_tf.training.adaptation.reviewed import SEIZURE, Stretch, windows_of

EPOCHS = 60

# In logits: how far from the threshold an output is clear of it. Evidence adds up, so it needs less.
_MARGIN, _EVIDENCE_MARGIN = 2.0, 1.0
# A stretch is classified by its strongest seconds, and a seizure by at least its stronger half.
_STRONGEST_S = 10
_SEIZURE_FRACTION = 0.5
# Accumulated evidence can raise an alarm on a peak this brief.
_BRIEF_S = 4
# Against one verdict: a simulated window's move towards the threshold, any move of it, and a weight's.
_HOLD, _HOLD_ALL, _RIDGE = 7.5, 0.25, 0.05

_N_REPLAYED = 4000


def _verdict_loss(stretch: Stretch, head: Head, parent: Parent) -> tuple[float, Head]:
    """A verdict is on the whole head and the whole stretch, so its highest channels and times carry it."""
    logits = np.nan_to_num(stretch.features @ head.astype(np.float32), nan=-np.inf)
    channels = np.argsort(-logits, axis=1)[:, : int(parent.rule.n_combined(logits.shape[1]))]
    highest = np.take_along_axis(logits, channels, axis=1)
    alive = np.isfinite(highest)
    times = np.flatnonzero(alive[:, 0])
    weights = alive[times] / alive[times].sum(axis=1, keepdims=True)
    scores = (np.where(alive, highest, 0)[times] * weights).sum(axis=1)
    side = 1 if stretch.kind == SEIZURE else -1
    strongest_s = _STRONGEST_S if parent.rule.evidence is None or side > 0 else _BRIEF_S
    n_times = max(round(strongest_s / parent.hop_s), 1, round(_SEIZURE_FRACTION * len(times)) * (side > 0))
    chosen = np.argsort(-scores)[:n_times]
    limit: Any = parent.threshold_logit
    if parent.rule.calibration:  # the threshold in the model's own logits
        cases = case_of((~np.isinf(logits)).sum(axis=1), stretch.has_baseline)[times[chosen]]
        slopes, offsets = np.array(parent.rule.calibration)[cases].T
        limit = (limit - offsets) / slopes + (parent.rule.evidence or 0) / _STRONGEST_S
    margin = _MARGIN if parent.rule.evidence is None else _EVIDENCE_MARGIN
    short = np.maximum(margin - side * (scores[chosen] - limit), 0)
    # Beyond the margin's size the pull stops growing, so that one wrong verdict cannot drag the rest along.
    pull = np.minimum(short, margin)
    features = np.nan_to_num(stretch.features[times[chosen, None], channels[times[chosen]]])
    slope = -2 * side * np.einsum("m,mc,mcf->f", pull, weights[chosen], features) / len(chosen)
    return float((pull * (2 * short - pull)).mean()), slope


@dataclass(frozen=True, eq=False)
class FineTuningSet:
    """The reviewed stretches, and a replay set of simulated windows, half of them on their background."""

    parent: Parent
    stretches: Sequence[Stretch]
    windows: WindowArrays
    features: Signal
    origins: NDArray[np.intp]
    """For each simulated window, the place of the stretch under it, or -1."""

    @classmethod
    def of(cls, parent: Parent, stretches: Sequence[Stretch], seed: int, n: int = _N_REPLAYED) -> Self:
        quiet = [place for place, stretch in enumerate(stretches) if stretch.kind != SEIZURE]
        rng, n_times = np.random.default_rng(seed), parent.info.n_times
        origins = rng.choice(quiet, n // 2) if quiet else np.empty(0, int)
        real = np.array([_any_window(stretches[place], n_times, rng) for place in origins])
        windows, under = simulated_windows(n, n_times, parent.info.sfreq, seed, real.reshape(-1, n_times))
        origins = np.pad(origins, (0, n - len(origins)), constant_values=-1)
        return cls(parent, stretches, windows, parent.features(windows.x[:, :, 0], under), origins)

    def fit(self, places: Sequence[int], epochs: int = EPOCHS) -> Head:
        """The last layer from these stretches. Nothing of the others takes part."""
        parent, rows = self.parent, np.isin(self.origins, [-1, *places])
        simulated = self.features[rows].astype(np.float64)
        known = simulated @ parent.head
        # A simulated seizure may not sink, nor another window rise, unless it stays clear of the threshold.
        sides = np.where(self.windows.labels[rows] == 1, 1.0, -1.0)
        slack = np.maximum(sides * (known - parent.threshold_logit) - _MARGIN, 0)
        spread = simulated.T @ simulated / len(simulated)
        stiffness = _HOLD_ALL * spread + _RIDGE * np.diag(np.diag(spread) + 1e-3 * np.diag(spread).mean())
        # In these coordinates the stiffness is equal in all directions, so the search needs few steps.
        basis = np.linalg.inv(np.linalg.cholesky(stiffness)).T

        def loss(position: Head) -> tuple[float, Head]:
            change = basis @ position
            lost = np.maximum(-sides * (simulated @ change) - slack, 0)
            value, slope = _HOLD * (lost**2).mean(), -2 * _HOLD * (sides * lost) @ simulated / len(lost)
            for place in places:
                own_value, own_slope = _verdict_loss(self.stretches[place], parent.head + change, parent)
                value, slope = value + own_value, slope + own_slope
            return value + position @ position, slope @ basis + 2 * position

        start = np.zeros(len(basis))
        found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": epochs})
        return parent.head + basis @ found.x


def _any_window(stretch: Stretch, n_times: int, rng: np.random.Generator) -> Signal:
    time, channel = rng.choice(np.argwhere(~np.isnan(stretch.features[..., 0])))
    window = windows_of(stretch.tracks[..., channel, None], stretch.starts[[time]], n_times)[0, 0]
    return np.nan_to_num(window)
