"""Custom layers, subclassed models and whatever else has no lowering of its own."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops

from seizure_tf.errors import InputError
from seizure_tf.export.graph_runner import run_graph
from tests.export.answers import noise
from tests.export.lowering.random_models import lowered, with_random_weights

WINDOWS = noise(3, 12, 4)


def model_of(*steps):
    x = window = keras.Input(WINDOWS.shape[1:])
    for step in steps:
        x = step(x)
    return with_random_weights(keras.Model(window, layers.Flatten()(x)))


def checked(model, windows=WINDOWS):
    graph = lowered(model)
    np.testing.assert_allclose(run_graph(graph, windows), model(windows), atol=2e-5)
    return graph


class Custom(layers.Layer):
    """`function(x, *parts)`, where the parts are layers of its own."""

    def __init__(self, function, *parts, **kwargs):
        super().__init__(**kwargs)
        self.function, self.parts = function, list(parts)

    def build(self, shape):
        self.table = self.add_weight(shape=(1, 1, shape[-1]), name="table")
        self.call(ops.zeros((1, *shape[1:])))

    def call(self, x, training=False):
        return self.function(x, self.table, *self.parts)


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.convolution, self.norm = layers.Conv1D(6, 3, name="inner"), layers.BatchNormalization()
        self.gru, self.score = layers.Bidirectional(layers.GRU(5, return_sequences=True)), layers.Dense(1)

    def build(self, shape):
        self.call(ops.zeros((1, *shape[1:])))

    def call(self, x):
        x = self.gru(tf.nn.relu(self.norm(self.convolution(x))))
        return tf.reduce_sum(x * tf.nn.softmax(self.score(x), axis=1), axis=1)


def test_the_layers_between_tensorflow_calls_are_lowered_and_folded():
    graph = checked(model_of(Subclassed()))
    (convolution,) = (op for op in graph.ops if op.layer == "inner" and op.role)
    assert convolution.activation
    assert "WHILE" not in {op.kind for op in graph.ops}


def encoder(x, token, positions, attention, feed_forward, norm):
    x = tf.concat([tf.tile(token, [tf.shape(x)[0], 1, 1]), x], axis=1)
    x = x + positions(tf.range(tf.shape(x)[1]))
    y, scores = attention(x, x, return_attention_scores=True)
    x = norm(x + y * tf.reduce_max(scores, axis=[1, 3])[..., None])
    return (x + feed_forward(feed_forward(x)))[:, 0]


def own_weights(x, _):
    x = tf.nn.conv1d(x, noise(3, 4, 6), 2, "SAME") - 1
    x = ops.depthwise_conv(tf.nn.relu(x), noise(2, 6, 1), padding="valid") / 3
    return tf.tanh(x) @ noise(6, 2)


def per_electrode(x, _, convolution, gru):
    rows = tf.reshape(tf.transpose(x, (0, 2, 1)), (-1, x.shape[1], 1))
    return tf.reshape(gru(convolution(rows)), (-1, x.shape[2], gru.units))


class Doubled(layers.Dense):
    def call(self, x):
        return 2 * super().call(x)


CUSTOM = {
    "class token, positions and attention": lambda: Custom(
        encoder,
        layers.Embedding(13, 4),
        layers.MultiHeadAttention(2, 3),
        keras.Sequential([layers.Dense(7, "gelu"), layers.Dense(4)]),
        layers.LayerNormalization(),
    ),
    "learned queries": lambda: Custom(
        lambda x, query, dense, attention: attention(ops.repeat(dense(query), ops.shape(x)[0], 0), x),
        layers.Dense(4),
        layers.MultiHeadAttention(2, 2),
    ),
    "products of its own": lambda: Custom(own_weights),
    "electrodes as a batch": lambda: Custom(per_electrode, layers.Conv1D(3, 5, 2), layers.LSTM(2)),
    "one inside another": lambda: Custom(
        lambda x, _, inner: inner(x)[:, 1:] - x[:, :-1],
        Custom(lambda x, _, dense: -dense(x), layers.Dense(4)),
    ),
    "subclass": lambda: Doubled(3, "selu"),
    "einsum": lambda: layers.EinsumDense("abc,cde->abde", (12, 2, 3), bias_axes="de"),
}


@pytest.mark.parametrize("name", CUSTOM)
def test_a_custom_layer_matches_keras_and_its_weights_may_become_int8(name):
    graph = checked(model_of(CUSTOM[name]()))
    weighted = [op for op in graph.ops if op.multiply_adds and op.inputs[1].data is not None]
    assert weighted
    assert all(op.role for op in weighted)


TRACED = {
    "operations": lambda x: ops.flip(x[:, ::2], 1) ** 2 - ops.std(x, axis=1, keepdims=True),
    "truth values": lambda x: ops.where(x > 0, x, -2 * x),
    "several results": lambda x: layers.Multiply()(ops.split(x, 2, axis=-1)),
    "named activation": lambda x: layers.Activation(lambda v: ops.log(ops.clip(v * v, 0.1, 2)))(x),
    "up and down": lambda x: layers.Conv1DTranspose(2, 3, 2)(layers.UpSampling1D()(x)),
    "attention with a mask": lambda x: layers.MultiHeadAttention(2, 3)(
        x, x, attention_mask=np.tri(12)[None] > 0
    ),
    "three dimensions": lambda x: layers.Conv3D(2, 2)(layers.Reshape((6, 2, 4, 1))(x)),
    "convolutions in a loop": lambda x: layers.ConvLSTM1D(2, 2, return_sequences=True)(x[..., None])[:, 2:],
    "dot-product attention": lambda x: layers.Attention()([x, x]),
}


@pytest.mark.parametrize("name", TRACED)
def test_a_traced_layer_matches_keras(name):
    checked(model_of(TRACED[name]))


@pytest.mark.filterwarnings("ignore:.*does not support masking")  # Keras says so of an LSTM, which reads it
def test_a_mask_reaches_the_layer_that_reads_it():
    windows = WINDOWS.copy()
    windows[:, 7:] = 0
    lstm = layers.LSTM(2, return_sequences=True)
    checked(model_of(layers.Masking(), layers.Dense(3), lstm, layers.GlobalAveragePooling1D()), windows)


def test_a_traced_loop_counts_each_of_its_turns():
    graph = checked(model_of(layers.GRU(3, activation="softsign")))
    assert graph.multiply_adds == 12 * (4 + 3) * 9


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (lambda: layers.Lambda(tf.math.erfinv, (12, 4), name="odd"), "built-in operators.*Erfinv"),
        (lambda: Custom(lambda x, _, f: f(x), layers.Activation(tf.math.erfinv, name="odd")), "Erfinv"),
        (lambda: layers.Lambda(lambda x: np.tanh(x), (12, 4), name="odd"), "built-in operators.*numpy"),
        (lambda: layers.GRU(2, stateful=True, name="odd"), "stateful=False"),
    ],
    ids=["no operator", "inside a custom layer", "NumPy", "stateful"],
)
def test_a_layer_that_cannot_be_lowered_is_named(layer, message):
    window = keras.Input(WINDOWS.shape[1:], batch_size=1)
    with pytest.raises(InputError, match=f"^The layer 'odd' .*{message}"):
        lowered(keras.Model(window, layer()(window)))
