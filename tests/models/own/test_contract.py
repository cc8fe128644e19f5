"""Users' models of every form take `[n, n_times, n_chans]`, give probabilities, and open again."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops
from scipy.special import expit, softmax

from seizure_tf import InputError
from seizure_tf.models.own.forms import own_spec
from seizure_tf.models.own.keras_file import has_custom_parts, load_keras, save_keras

X = np.random.default_rng(0).normal(0, 1, (5, 16, 3)).astype(np.float32)
CHANNELS_FIRST = X.transpose(0, 2, 1)


PIECES = X.reshape(5, 2, 8, 3)


def in_pieces(shape):
    return stack(shape, layers.TimeDistributed(layers.Flatten()), layers.SimpleRNN(2))


def stack(shape, *rest):
    return keras.Sequential([keras.Input(shape), *rest])


def dense(shape, units, activation=None):
    return stack(shape, layers.Flatten(), layers.Dense(units, activation, name="last"))


def fitted(model, n_classes=2):
    return own_spec(model)[0].build(16, 3, n_classes, 64.0)


class Subclassed(keras.Model):
    def __init__(self, n_classes):
        super().__init__()
        self.convolution, self.dropout = layers.Conv1D(4, 3), layers.Dropout(0.5)
        self.last = layers.Dense(n_classes)

    def call(self, x, training=False):
        return self.last(ops.mean(self.dropout(self.convolution(x), training=training), axis=1))


class WithTensorFlow(keras.Model):
    def __init__(self, width):
        super().__init__()
        self.inner = Subclassed(width)

    def call(self, x):
        x = tf.concat([tf.nn.relu(x), tf.transpose(tf.reshape(x, (tf.shape(x)[0], 3, 16)), (0, 2, 1))], -1)
        return tf.sigmoid(tf.reduce_mean(self.inner(x), axis=1, keepdims=True))


class LouderInTraining(Subclassed):
    def call(self, x, training=False):
        return super().call(x * 2 if training else x, training)


class Gain(layers.Layer):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def call(self, x):
        return x * self.factor


def square(x):
    return x * x


def with_own_parts():
    offset = 2.0
    return stack(
        (16, 3), Gain(3.0), layers.Activation(square), layers.Lambda(lambda x: tf.math.asinh(x + offset)),
        layers.Flatten(), layers.Dense(4, tf.nn.relu), layers.Dense(2),
    )  # fmt: skip


def named_input():
    window = keras.Input((16, 3), name="eeg")
    return keras.Model({"eeg": window}, {"p": layers.Dense(2, "softmax")(layers.Flatten()(window))})


def both(p):
    return np.hstack([1 - p, p])


def of_logits(z):
    return softmax(z.reshape(5, -1), axis=1)


@pytest.mark.parametrize(
    ("make", "x", "meaning", "is_custom"),
    [
        (lambda: dense((16, 3), 2, "softmax"), X, np.asarray, False),
        (lambda: dense((16, 3), 2), X, of_logits, False),
        (lambda: dense((16, 3), 2, "log_softmax"), X, np.exp, False),
        (lambda: dense((16, 3), 1, "sigmoid"), X, both, False),
        (lambda: dense((16, 3), 1), X, lambda z: both(expit(z)), False),
        (lambda: dense((3, 16, 1), 2), CHANNELS_FIRST[..., None], of_logits, False),
        (lambda: dense((1, 3, 16), 2), CHANNELS_FIRST[:, None], of_logits, False),
        (lambda: dense((3, 16), 2), CHANNELS_FIRST, of_logits, False),
        (lambda: dense((16, 3), 2, "sigmoid"), X, lambda p: p / p.sum(axis=1, keepdims=True), False),
        (lambda: in_pieces((2, 8, 3)), PIECES, of_logits, False),
        (lambda: in_pieces((None, 8, 3)), PIECES, of_logits, False),
        (lambda: in_pieces((2, 3, 8, 1)), PIECES.transpose(0, 1, 3, 2)[..., None], of_logits, False),
        (lambda: stack((2, 1, 8, 3), layers.ConvLSTM2D(2, (1, 8))), PIECES[:, :, None], of_logits, False),
        (lambda: stack((None, 3), layers.GRU(2)), X, of_logits, False),
        (lambda: keras.Sequential([layers.Conv2D(2, (3, 16))]), CHANNELS_FIRST[..., None], of_logits, False),
        (named_input, {"eeg": X}, np.asarray, False),
        (lambda: Subclassed(2), X, of_logits, False),
        (lambda: WithTensorFlow(5), X, both, False),
        (lambda: LouderInTraining(2), X, of_logits, True),
        (with_own_parts, X, of_logits, True),
    ],
)
def test_the_outputs_are_the_models_own_also_after_saving(make, x, meaning, is_custom, tmp_path):
    model = make()
    save_keras(fitted(model), tmp_path / "first.keras")
    save_keras(load_keras(tmp_path / "first.keras"), tmp_path / "m.keras")
    expected = meaning(keras.tree.flatten(model(x))[0].numpy())
    np.testing.assert_allclose(load_keras(tmp_path / "m.keras")(X), expected, atol=1e-5)
    assert has_custom_parts(tmp_path / "m.keras") == is_custom


@pytest.mark.parametrize("make", [Subclassed, WithTensorFlow, lambda n: stack((16, 3), Subclassed(n))])
def test_a_subclassed_model_keeps_its_dropout_for_training_only(make, tmp_path):
    save_keras(fitted(make(2)), tmp_path / "m.keras")
    model = load_keras(tmp_path / "m.keras")
    assert np.array_equal(model(X, training=False), model(X))
    assert not np.allclose(model(X, training=True), model(X))


def test_inner_models_and_lambdas_leave_only_their_own_steps():
    model = fitted(stack((16, 3), stack((16, 3), layers.Lambda(lambda x: tf.square(x))), dense((16, 3), 2)))
    kinds = [type(step).__name__ for step in model.operations]
    assert kinds == ["InputLayer", "Square", "Flatten", "Dense", "Softmax"]


def two_inputs():
    eeg, age = keras.Input((16, 3), name="eeg"), keras.Input((1,), name="age")
    return keras.Model([eeg, age], layers.Concatenate()([layers.Flatten()(eeg), age]))


def two_outputs():
    window = keras.Input((16, 3))
    return keras.Model(window, [layers.Dense(2)(layers.Flatten()(window)), layers.Dense(1)(window)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dense((20, 3), 2), r"shape \[20, 3\].*\[16, 3\]"),
        (lambda: dense((16, 3), 5), r"'last'.*\[5\].*2 classes"),
        (lambda: dense((16, 3), 1, "softmax"), "'last', a softmax of one unit"),
        (lambda: dense((16, 3), 1, "relu"), "'last', a relu"),
        (lambda: dense((5, 3, 3), 2), r"shape \[5, 3, 3\].*equal pieces"),
        (lambda: stack((16, 3), layers.Dense(2, name="steps")), r"'steps'.*\[16, 2\].*pool"),
        (lambda: stack((16, 3), layers.Rescaling(np.inf, name="gain"), layers.GRU(2)), "NaN.*'gain'"),
        (lambda: keras.Sequential([layers.GRU(2, stateful=True, name="memory")]), "'memory' is stateful"),
        (lambda: keras.Sequential([layers.Conv1D(2, 99)]), r"\[16, 3\].*fails on them"),
        (two_inputs, r"2 inputs: eeg \[16, 3\], age \[1\]"),
        (two_outputs, r"2 outputs.*\[2\], \[16, 1\]"),
    ],
)
def test_what_cannot_fit_is_named(make, message):
    with pytest.raises(InputError, match=message):
        fitted(make())
