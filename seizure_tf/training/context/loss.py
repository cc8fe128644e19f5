"""The loss of `context-cnn`. Start TensorFlow before importing it."""

from typing import Any

import numpy as np
from keras import ops

from seizure_tf.training.context.sampler import (
    BAG_SIZE,
    BATCH_SIZE,
    CLIP_S,
    N_BAGS,
    N_MIMICS,
    N_POSITIVE,
    N_REAL,
)

_POOL_S = 5
_POOLS = (np.tri(CLIP_S, CLIP_S - _POOL_S + 1) - np.tri(CLIP_S, CLIP_S - _POOL_S + 1, -_POOL_S)).astype("f4")
# Label smoothing keeps the log odds on one scale from fit to fit, so that thresholds carry over.
_SMOOTH_SEIZURES, _SMOOTH_BACKGROUND = 0.015, 0.003


def clip_loss(log_odds: Any, labels: Any) -> tuple[Any, Any]:
    """The loss of a batch, and its balanced accuracy by second.

    A seizure need only show in two channels of its bag, and counts most in its strongest 5 s.
    """
    bags = ops.reshape(log_odds[:N_REAL], (N_BAGS, BAG_SIZE, CLIP_S))
    is_ictal, is_quiet = (ops.cast(labels == label, "float32") for label in (1, -1))
    shown = (ops.sum(bags, axis=1) - ops.min(bags, axis=1)) / (BAG_SIZE - 1)
    in_bags = ops.min(ops.reshape(is_ictal[:N_REAL], bags.shape), axis=1)
    whole = ops.cast(ops.matmul(in_bags, _POOLS) == _POOL_S, "float32")
    strongest = ops.max(ops.matmul(shown, _POOLS) / _POOL_S - 100 * (1 - whole), axis=1)
    # Simulated mimics need only stay clear of the threshold, so they count less than real background.
    weights = np.ones((BATCH_SIZE, 1), np.float32)
    weights[N_POSITIVE : N_POSITIVE + N_MIMICS] = 0.55
    worst = ops.max(ops.matmul(log_odds[N_POSITIVE:], _POOLS) / _POOL_S, axis=1)
    loss = (
        0.45 * _mean(_cross_entropy(strongest, _SMOOTH_SEIZURES), ops.max(whole, axis=1))
        + 0.35 * _mean(_cross_entropy(shown, _SMOOTH_SEIZURES), in_bags)
        + 0.45 * _mean(_cross_entropy(log_odds[N_REAL:], _SMOOTH_SEIZURES), is_ictal[N_REAL:])
        + 1.4 * _mean(_cross_entropy(-log_odds, _SMOOTH_BACKGROUND), is_quiet * weights)
        + 0.6 * _mean(_cross_entropy(-worst, _SMOOTH_BACKGROUND), weights[N_POSITIVE:, 0])
    )
    right = _mean(ops.cast(shown > 0, "float32"), in_bags) + _mean(
        ops.cast(log_odds < 0, "float32"), is_quiet
    )
    return loss, right / 2


def _cross_entropy(log_odds: Any, smoothing: float) -> Any:
    return ops.softplus(-log_odds) + smoothing * ops.softplus(log_odds)


def _mean(values: Any, mask: Any) -> Any:
    return ops.sum(values * mask) / ops.maximum(ops.sum(mask), 1)
