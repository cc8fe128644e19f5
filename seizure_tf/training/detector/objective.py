"""How a detector of single windows learns: multiple-instance learning with hard-negative mining."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import expit

from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.models.spec import ModelSpec, Recipe
from seizure_tf.training.detector.batches import (
    BAG_SIZE,
    BATCH_SIZE,
    N_BAGS,
    N_NEGATIVES,
    N_SIMULATED,
    Batches,
    Scorer,
    WindowSampler,
)
from seizure_tf.training.fit import Objective, traced, validation_scores

_FEWEST_STEPS = 100
# Before an epoch, this many background windows for each step to come are searched for hard negatives.
_MINED_A_STEP = 40
_SCORED_AT_ONCE = 128
_TOP_K = 2
# The loss's terms: each bag's top channels, all its channels, simulated seizures, and negatives.
_WEIGHTS = (0.7, 0.15, 0.3, 2.0)
# Label smoothing keeps the log odds where probabilities still tell windows apart.
_SMOOTH_SEIZURES, _SMOOTH_NEGATIVES = 0.01, 0.002


def detector_objective(
    spec: ModelSpec,
    recipe: Recipe,
    seizures: WindowSampler,
    background: WindowSampler,
    validation: WindowArrays,
    length: float,
) -> Objective:
    """An epoch depends only on the seed and the weights before it, so a resumed fit ends the same."""
    n_windows = sum(int(sampler.table["n_chans"].sum()) for sampler in (seizures, background))
    n_steps = max(min(n_windows, round(recipe.max_epoch_windows * length)) // BATCH_SIZE, _FEWEST_STEPS)

    def batches(model: Any, epoch: int, rng: np.random.Generator) -> Iterator[tuple[Signal]]:
        source = Batches(seizures, background, spec.n_times, spec.sfreq, rng)
        if epoch > 1:
            source.mine(scorer(model), _MINED_A_STEP * n_steps)
        return ((source.next(),) for _ in range(n_steps))

    def validate(model: Any) -> dict[str, float]:
        odds = scorer(model)(validation.x[:, :, 0])
        return validation_scores(expit(np.stack([-odds, odds], axis=1)), validation.labels)

    return Objective(n_steps, batches, _loss, validate, jit=True, optimizer=("Adam", {"beta_2": 0.99}))


@lru_cache(maxsize=1)  # compiling takes seconds
def scorer(model: Any) -> Scorer:
    from seizure_tf.training.fast_layers import log_odds

    forward = traced(partial(log_odds, model, training=False), jit=True)

    def score(windows: Signal) -> Signal:
        padded = np.pad(windows, ((0, -len(windows) % _SCORED_AT_ONCE), (0, 0)))  # one size is compiled
        batches = padded.reshape(-1, _SCORED_AT_ONCE, windows.shape[1])
        return np.array([forward(batch) for batch in batches], np.float32).ravel()[: len(windows)]

    return score


def _loss(model: Any, batch: Any) -> tuple[Any, Any]:
    """The loss and the balanced accuracy. By top-k pooling, two of a bag's channels carry its label."""
    import tensorflow as tf

    from seizure_tf.training.fast_layers import log_odds

    def cross_entropy(odds_of_label: Any, smoothing: float) -> Any:
        return tf.reduce_mean(tf.nn.softplus(-odds_of_label) + smoothing * tf.nn.softplus(odds_of_label))

    sizes = [N_BAGS * BAG_SIZE, N_SIMULATED, N_NEGATIVES]
    in_bags, simulated, negatives = tf.split(log_odds(model, batch, training=True), sizes)
    top = tf.reduce_mean(tf.math.top_k(tf.reshape(in_bags, (N_BAGS, BAG_SIZE)), _TOP_K).values, axis=1)
    terms = [cross_entropy(odds, _SMOOTH_SEIZURES) for odds in (top, in_bags, simulated)]
    terms.append(cross_entropy(-negatives, _SMOOTH_NEGATIVES))
    right = [tf.reduce_mean(tf.cast(odds > 0, tf.float32)) for odds in (top, -negatives)]
    return tf.tensordot(tf.stack(terms), _WEIGHTS, 1), (right[0] + right[1]) / 2
