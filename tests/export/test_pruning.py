"""Models with planted redundancy: pruning must find it, in every kind of layer, and lose nothing."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from seizure_tf.export.pruning.plan import Plan, gradient_samples
from seizure_tf.export.pruning.structure import Change, Structure
from tests.export.answers import noise

WINDOWS, UNSEEN = noise(48, 12, 4), noise(16, 12, 4, seed=1)


class Gain(layers.Layer):
    def build(self, shape):
        self.gain = self.add_weight(shape=shape[1:])

    def call(self, x):
        return x * self.gain


def model_of(body):
    keras.utils.set_random_seed(0)
    window = keras.Input(WINDOWS.shape[1:])
    y = layers.Flatten()(body(layers.Conv1D(24, 3, padding="same", activation="tanh", name="first")(window)))
    model = keras.Model(window, layers.Dense(3, name="classes")(y))
    for number, weight in enumerate(model.weights):
        if weight.name in ("bias", "beta", "gamma", "moving_mean"):
            weight.assign(weight + noise(*weight.shape, seed=number) / 4)
    return model


def residual(x):
    y = layers.BatchNormalization()(layers.Conv1D(24, 3, padding="causal")(layers.Dense(20, "relu")(x)))
    return layers.MaxPooling1D()(layers.ReLU()(x + y))


def gated(x):
    gate = layers.Dense(24, "sigmoid")(layers.GlobalAveragePooling1D(keepdims=True)(x))
    return layers.Concatenate()([layers.Multiply()([x, gate]), layers.Dense(10)(x)])[:, -1]


def shared(x):
    dense = layers.Dense(24, "tanh")
    return dense(dense(x))


def image(x):
    x = layers.Conv2D(20, (2, 2))(layers.Reshape((4, 3, 24))(x))
    return layers.SeparableConv2D(12, 2, depth_multiplier=2)(layers.DepthwiseConv2D((2, 1))(x))


BODIES = {
    "residual": (residual, [24, 20]),
    "gated": (gated, [24, 10]),
    "shared": (shared, [24]),
    "image": (image, [24, 20, 12]),
    "own layer": (lambda x: ops.square(layers.PReLU()(Gain()(x))), [24]),
    "recurrent": (lambda x: layers.LSTM(10)(layers.GRU(12, return_sequences=True)(x)), [24, 12, 10]),
    "both ways": (lambda x: layers.Bidirectional(layers.LSTM(10, return_sequences=True))(x), [24, 10]),
    "attention": (lambda x: x + layers.MultiHeadAttention(4, 6)(x, x), [24, 4]),
    "each step": (lambda x: layers.TimeDistributed(layers.Dense(12))(x), [24, 12]),
}


@pytest.mark.parametrize("body", BODIES)
def test_units_that_nothing_reads_go_without_any_change(body):
    build, sizes = BODIES[body]
    model = model_of(build)
    structure = Structure(model)
    assert ([len(group) for group in structure.groups], structure.unshrinkable) == (sizes, {})
    removed = np.concatenate([group[1::3] for group in structure.groups])
    for product in structure.products:
        if product.kernel is not None:
            kernel = product.matrix(product.kernel.numpy()) * ~np.isin(product.rows, removed)[:, None]
            product.kernel.assign(kernel.reshape(product.kernel.shape))
    smaller = structure.changed(Change(removed.tolist()))
    assert smaller.get_layer("first").filters == 16
    np.testing.assert_allclose(smaller(UNSEEN), model(UNSEEN), atol=2e-5)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: layers.Softmax(name="needy"),
        lambda: layers.GroupNormalization(4, name="needy"),
        lambda: layers.Conv1D(24, 1, groups=2, name="needy"),
        lambda: layers.Permute((2, 1), name="needy"),
    ],
)
def test_a_layer_that_needs_all_channels_is_named_and_keeps_them(layer):
    structure = Structure(model_of(layer()))
    assert (structure.groups, list(structure.unshrinkable)) == ([], ["needy"])


def first_steps(model, is_enough):
    structure = Structure(model)
    samples = gradient_samples(structure, lambda model, x: model(x), 1, [WINDOWS, -WINDOWS], seed=0)
    plan = Plan(structure, *samples, by_size=0)
    assert np.all(np.diff(plan.costs[:, 0]) < 0)
    return next(filter(is_enough, map(plan.model, range(len(plan.costs)))))


def relative_error(smaller, model):
    return np.std(smaller(UNSEEN) - model(UNSEEN)) / np.std(model(UNSEEN))


def test_copies_of_filters_go_first_and_the_others_make_up_for_them():
    model = model_of(lambda x: layers.Dense(24, "tanh", name="second")(x))
    first = model.get_layer("first")
    first.set_weights([weights[..., np.arange(24) % 16] for weights in first.get_weights()])
    smaller = first_steps(model, lambda m: m.count_params() < model.count_params())
    assert (smaller.get_layer("first").filters, smaller.get_layer("second").units) == (16, 24)
    assert relative_error(smaller, model) < 0.05


@pytest.mark.parametrize(
    "wide",
    [
        lambda: layers.Conv1D(128, 9, dilation_rate=2, padding="causal", activation="tanh", name="wide"),
        lambda: layers.LSTM(32, name="wide"),
    ],
)
def test_a_planted_rank_is_found(wide):
    model = model_of(lambda x: wide()(layers.GroupNormalization(1)(layers.Dense(96)(x))))
    kernel = model.get_layer("wide").weights[0]
    kernel.assign((noise(*kernel.shape[:-1], 12) @ noise(12, 128, seed=1)) / 100)
    smaller = first_steps(model, lambda m: "wide_low_rank" in [layer.name for layer in m.layers])
    assert relative_error(smaller, model) < 0.01
