import numpy as np
import pytest

from seizure_tf.training.fast_layers import fast_training, log_odds  # isort: skip

import keras
import tensorflow as tf
from keras import layers


def outputs_and_gradients(model, x):
    with tf.GradientTape() as tape:
        y = model(x)
        loss = tf.reduce_sum(y * np.random.default_rng(1).normal(size=y.shape).astype("float32"))
    return [y.numpy(), *(g.numpy() for g in tape.gradient(loss, model.trainable_weights))]


def operators(model, x):
    graph = tf.function(lambda x: model(x), autograph=False).get_concrete_function(x).graph
    return {operation.type for operation in graph.get_operations()}


@pytest.mark.parametrize(
    ("make", "shape", "spared"),
    [
        (lambda: layers.LSTM(5), (9, 3), "While"),
        (lambda: layers.LSTM(5, return_sequences=True), (9, 3), "While"),
        (
            lambda: layers.Bidirectional(layers.LSTM(4, return_sequences=True), merge_mode="mul"),
            (9, 1),
            "While",
        ),
        (
            lambda: layers.Conv1D(512, 3, activation="tanh", bias_initializer="random_normal"),
            (10, 256),
            "Conv2D",
        ),
        (lambda: layers.Conv1D(512, 3), (9, 256), None),
        (lambda: layers.LSTM(5, activation="relu"), (9, 3), None),
    ],
)
def test_outputs_and_gradients_are_those_of_keras(make, shape, spared):
    keras.utils.set_random_seed(0)
    window = keras.Input(shape)
    model = keras.Model(window, make()(layers.Dense(shape[1])(window)))
    x = tf.constant(np.random.default_rng(0).normal(size=(3, *shape)), tf.float32)
    expected, config = outputs_and_gradients(model, x), model.get_config()

    with fast_training(model):
        found = outputs_and_gradients(model, x)
        assert model.get_config() == config
        assert not spared or not any(spared in name for name in operators(model, x))

    assert not spared or any(spared in name for name in operators(model, x))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


@pytest.mark.parametrize("head", [{"activation": "softmax", "use_bias": False}, {}])
def test_a_detectors_step_computes_any_network_as_keras_does(head):
    layers = keras.layers
    model = keras.Sequential([
        keras.Input((30, 1)),
        layers.Conv1D(3, 4, strides=2, padding="same", use_bias=False),
        layers.Conv1D(3, 3, padding="same", bias_initializer="ones"),
        layers.Conv1D(3, 3, padding="same", use_bias=False, activation="tanh"),
        layers.Conv1D(3, 3, padding="same", use_bias=False, dilation_rate=2),
        layers.Conv1D(3, 3, strides=2, padding="same", use_bias=False),
        layers.Conv1D(3, 3, use_bias=False),
        layers.BatchNormalization(scale=False),
        layers.BatchNormalization(),
        layers.Flatten(),
        layers.Dense(2, **head),
        *[layers.Softmax()] * (not head),
    ])  # fmt: skip
    x = np.random.default_rng(0).normal(size=(8, 30)).astype(np.float32)
    expected = np.log(model(x[:, :, None], training=True))
    ours = log_odds(model, keras.ops.convert_to_tensor(x), training=True)
    np.testing.assert_allclose(ours, expected[:, 1] - expected[:, 0], atol=1e-3)
