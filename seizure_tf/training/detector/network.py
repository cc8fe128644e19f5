"""The detector's loss, training step and forward pass, compiled. Start TensorFlow before importing it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import Signal
from seizure_tf.training.detector.batches import BAG_SIZE, N_BAGS, N_NEGATIVES, N_SIMULATED, Scorer

_SCORED_AT_ONCE = 128
_BEST_CHANNELS = 2
# The loss's terms: each bag's best channels, all its channels, simulated seizures, and negatives.
_WEIGHTS = (0.7, 0.15, 0.3, 2.0)
# Label smoothing, which keeps the log odds where probabilities still tell windows apart.
_DOUBT_OF_SEIZURES, _DOUBT_OF_NEGATIVES = 0.01, 0.002


@lru_cache(maxsize=1)  # compiling takes seconds
def scorer(model: keras.Model) -> Scorer:
    forward = tf.function(partial(_log_odds, model, training=False), jit_compile=True, autograph=False)

    def score(windows: Signal) -> NDArray[np.float32]:
        # One size of batch, since each size is compiled anew.
        padded = np.pad(windows, ((0, -len(windows) % _SCORED_AT_ONCE), (0, 0)))
        batches = padded.reshape(-1, _SCORED_AT_ONCE, windows.shape[1])
        return np.array([forward(batch).numpy() for batch in batches], np.float32).ravel()[: len(windows)]

    return score


def train_step(model: keras.Model, optimizer: Any) -> Callable[[Signal, Any], Any]:
    """A batch and a learning rate to the loss and the accuracy."""

    def step(batch: Any, learning_rate: Any) -> Any:
        optimizer.learning_rate = learning_rate
        with tf.GradientTape() as tape:
            loss, accuracy = event_loss(_log_odds(model, batch, training=True))
        optimizer.apply(tape.gradient(loss, model.trainable_weights), model.trainable_weights)
        return tf.stack([loss, accuracy])

    return tf.function(step, jit_compile=True, autograph=False)


def event_loss(log_odds: Any) -> tuple[Any, Any]:
    """The loss of one batch, and its balanced accuracy. A seizure need only show in a bag's best channels."""
    in_bags, simulated, negatives = tf.split(log_odds, [N_BAGS * BAG_SIZE, N_SIMULATED, N_NEGATIVES])
    best = tf.reduce_mean(
        tf.math.top_k(tf.reshape(in_bags, (N_BAGS, BAG_SIZE)), _BEST_CHANNELS).values, axis=1
    )
    terms = [_cross_entropy(odds, _DOUBT_OF_SEIZURES) for odds in (best, in_bags, simulated)]
    terms.append(_cross_entropy(-negatives, _DOUBT_OF_NEGATIVES))
    right = [tf.reduce_mean(tf.cast(odds > 0, tf.float32)) for odds in (best, -negatives)]
    return tf.tensordot(tf.stack(terms), _WEIGHTS, 1), (right[0] + right[1]) / 2


def _cross_entropy(odds_of_truth: Any, doubt: float) -> Any:
    return tf.reduce_mean(tf.nn.softplus(-odds_of_truth) + doubt * tf.nn.softplus(odds_of_truth))


def _log_odds(model: keras.Model, windows: Any, training: bool) -> Any:
    with _as_matrix_products(model):
        logits = model(windows[:, :, None], training=training)
    return logits[:, 1] - logits[:, 0]


@contextmanager
def _as_matrix_products(model: keras.Model) -> Iterator[None]:
    """Inside the block the model gives logits, and its layers take forms that XLA runs fast on a CPU."""
    forms = {keras.layers.Conv1D: _convolve, keras.layers.BatchNormalization: _normalise}
    replaced: dict[Any, Callable[..., Any]] = {
        layer: forms[type(layer)] for layer in model.layers if type(layer) in forms
    }
    replaced[model.layers[-1]] = _logits
    for layer, form in replaced.items():
        layer.call = partial(form, layer)
    try:
        yield
    finally:
        for layer in replaced:
            del layer.call


def _convolve(layer: keras.layers.Conv1D, x: Any) -> Any:
    """For "same" padding without a bias, where the stride divides both the width and the length."""
    (n, length, _), (width, n_in, n_out), (stride,) = x.shape, layer.kernel.shape, layer.strides
    before = (width - stride) // 2
    steps = tf.reshape(tf.pad(x, [(0, 0), (before, width - stride - before), (0, 0)]), (n, -1, stride * n_in))
    patches = tf.concat([steps[:, i : i + length // stride] for i in range(width // stride)], axis=2)
    product = tf.reshape(patches, (-1, width * n_in)) @ tf.reshape(layer.kernel, (-1, n_out))
    return tf.reshape(product, (n, -1, n_out))


def _normalise(
    layer: keras.layers.BatchNormalization, x: Any, training: bool = False, mask: Any = None
) -> Any:
    rows = tf.reshape(x, (-1, x.shape[-1]))
    mean, variance = layer.moving_mean, layer.moving_variance
    if training:
        average = tf.fill((1, rows.shape[0]), 1 / rows.shape[0])
        mean = (average @ rows)[0]
        variance = tf.nn.relu((average @ (rows * rows))[0] - mean * mean)
        for moving, seen in ((layer.moving_mean, mean), (layer.moving_variance, variance)):
            moving.assign(moving * layer.momentum + seen * (1 - layer.momentum))
    scale = layer.gamma * tf.math.rsqrt(variance + layer.epsilon)
    return tf.reshape(rows * scale + (layer.beta - mean * scale), x.shape)


def _logits(layer: keras.layers.Dense, features: Any, training: bool = False) -> Any:
    return features @ layer.kernel + layer.bias
