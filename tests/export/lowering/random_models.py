"""Seeded random Keras graphs of the supported layers, with odd shapes, strides and paddings."""

import random

import keras
import numpy as np
from keras import layers, ops

from seizure_tf.export.lowering.lower import lower
from seizure_tf.export.lowering.passes.lanes import fit_to_lanes

ACTIVATIONS = [None] * 4 + ["relu"] * 3 + ["relu6", "elu", "gelu", "tanh", "sigmoid", "swish", "leaky_relu"]


def lowered(model):
    return fit_to_lanes(lower(model))


def with_random_weights(model, seed=0):
    """A fresh batch norm or bias would hide a wrong fold."""
    rng = np.random.default_rng(seed)
    for weight in model.weights:
        values = rng.normal(0, 0.4, weight.shape)
        if "kernel" in weight.name:
            values *= 2.5 / np.sqrt(np.prod(weight.shape[:-1]))
        elif "variance" in weight.name or ("gamma" in weight.name and rng.random() < 0.6):
            values = np.abs(values) + 0.5
        weight.assign(values)
    return model


def random_model(seed):
    """A model of a sequence or of an image, with its channels last or first."""
    draw = _Draw(seed)
    x = window = keras.Input((draw.choice([9, 17, 32, 45, 100, 131]), draw.choice([1, 1, 2, 3, 8, 18])))
    if draw.is_image:
        x = draw.choice([x, layers.Permute((2, 1))(x)])
        x = layers.Reshape((1, *x.shape[1:]) if draw.axis == 1 else (*x.shape[1:], 1))(x)
    elif draw.axis == 1:
        x = layers.Permute((2, 1))(x)
    for _ in range(draw.randint(2, 7)):
        x = draw.block(x)
    return with_random_weights(keras.Model(window, draw.ending(x)), seed)


class _Draw(random.Random):
    def __init__(self, seed):
        super().__init__(seed)
        self.is_image, self.axis = self.random() < 0.4, self.choice([-1, -1, -1, 1])
        self.format = {"data_format": "channels_first" if self.axis == 1 else "channels_last"}

    def kind(self, name):
        return getattr(layers, f"{name}{2 if self.is_image else 1}D")

    def sizes(self, x):
        return x.shape[2:] if self.axis == 1 else x.shape[1:-1]

    def block(self, x):
        blocks = [self.convolution] * 5 + [self.pooling, self.norm, self.norm, self.activation, self.edges]
        blocks += [self.residual, self.side_by_side, self.excitation, self.positions, self.dense]
        if not self.is_image and self.axis == -1:
            blocks += [self.recurrence, self.attention, self.causal_stack] * 2 + [self.each_step]
        return self.choice(blocks)(x)

    def convolution(self, x, filters=None, keeps_size=False):
        name = self.choice(["Conv", "Conv", "SeparableConv"] + ["DepthwiseConv"] * (filters is None))
        causal = ["causal"] * (name == "Conv" and not self.is_image and self.axis == -1)
        padding = self.choice(["same", *causal] + ["valid"] * 2 * (not keeps_size))
        dilation = self.choice([1, 1, 1, 2, 3])
        stride = 1 if keeps_size or dilation > 1 else self.choice([1, 1, 2, 3])
        room = [(size - 1) // dilation + 1 if padding == "valid" else 64 for size in self.sizes(x)]
        taps = [
            min(self.choice([1, 1, 2, 3, 4, 7, 16, 33, size]), most, 40)
            for size, most in zip(self.sizes(x), room, strict=True)
        ]
        if self.is_image and np.prod(taps) > 60:
            taps[self.randrange(2)] = 1
        settings = {"kernel_size": taps, "strides": stride, "padding": padding, "dilation_rate": dilation}
        settings |= {"activation": self.choice(ACTIVATIONS), "use_bias": self.random() < 0.7, **self.format}
        n_chans = x.shape[self.axis]
        if name == "Conv":
            groups = self.choice(
                [g for g in (1, 1, 2, 3, 4, n_chans) if n_chans % g == (filters or g) % g == 0]
            )
            settings |= {
                "filters": filters or groups * self.choice([1, 2, 5, 16][: 4 if groups < 4 else 2]),
                "groups": groups,
            }
        else:
            settings["depth_multiplier"] = self.choice([1, 2, 3]) if n_chans < 20 else 1
        if name == "SeparableConv":
            settings["filters"] = filters or self.choice([3, 8, 20])
        return self.kind(name)(**settings)(x)

    def pooling(self, x):
        size = [min(self.choice([1, 2, 3, 6, 12]), most) for most in self.sizes(x)]
        strides = [self.choice([1, 2, 3, each]) for each in size]
        kind = self.kind(self.choice(["MaxPooling", "AveragePooling"]))
        return kind(size, strides, self.choice(["valid", "valid", "same"]), **self.format)(x)

    def norm(self, x):
        parts = {"center": self.random() < 0.8, "scale": self.random() < 0.8}
        choices = [layers.BatchNormalization(self.axis, **parts)] * 4
        choices += [layers.BatchNormalization(self.randrange(1, x.ndim)), layers.Dropout(0.5)]
        if x.shape[self.axis] % 4 == 0:
            choices += [
                layers.LayerNormalization(self.axis, 0.1, **parts),
                layers.GroupNormalization(2, self.axis, 0.1),
            ]
        return self.choice(choices)(x)

    def activation(self, x):
        choices = [layers.ReLU(), layers.ReLU(1.5), layers.LeakyReLU(0.1), layers.ELU(), layers.PReLU()]
        choices += [layers.PReLU(shared_axes=list(range(1, x.ndim - 1))), layers.Activation("hard_silu")]
        choices += [lambda x: ops.log(ops.square(x) + 0.5)]
        choices += [layers.Softmax(axis) for axis in range(1, x.ndim) if x.shape[axis] > 1][-2:]
        return self.choice(choices)(x)

    def edges(self, x):
        name = self.choice(
            ["ZeroPadding"] + ["Cropping"] * (min(self.sizes(x)) > 4 and (self.is_image or self.axis == -1))
        )
        widths = [(self.randint(0, 2), self.randint(0, 2)) for _ in self.sizes(x)]
        settings = self.format if self.is_image or name == "ZeroPadding" else {}
        return self.kind(name)(widths if self.is_image else widths[0], **settings)(x)

    def dense(self, x):
        return layers.Dense(self.choice([3, 16]), self.choice(ACTIVATIONS))(x)

    def residual(self, x):
        y = self.norm(self.convolution(x, x.shape[self.axis], keeps_size=True))
        kind = self.choice([layers.Add] * 3 + [layers.Subtract, layers.Average, layers.Maximum])
        return layers.Activation(self.choice(ACTIVATIONS))(kind()([x, y]))

    def side_by_side(self, x):
        branches = [
            self.convolution(x, self.choice([2, 8]), keeps_size=True) for _ in range(self.randint(1, 4))
        ]
        return layers.Concatenate(self.axis)([*branches, x])

    def excitation(self, x):
        n_chans = x.shape[self.axis]
        gate = layers.Dense(n_chans, "sigmoid")(
            layers.Dense(4, "relu")(self.kind("GlobalAveragePooling")(**self.format)(x))
        )
        if self.axis == 1:
            gate = layers.Reshape((n_chans, *[1] * (x.ndim - 2)))(gate)
        return layers.Multiply()([x, gate])

    def positions(self, x):
        table = np.random.default_rng(self.randrange(99)).normal(size=x.shape[1:]).astype(np.float32)
        return self.choice([lambda: x + table, lambda: ops.subtract(table, x / 2), lambda: x * table[-1:]])()

    def recurrence(self, x):
        x = x[:, :12]  # Keras takes its time over every step
        settings = {
            "return_sequences": True,
            "use_bias": self.random() < 0.8,
            "go_backwards": self.random() < 0.2,
        }
        kind = self.choice([layers.GRU, layers.GRU, layers.LSTM, layers.SimpleRNN])
        if kind is layers.GRU:
            settings["reset_after"] = self.random() < 0.6
        layer = kind(self.choice([1, 5, 28]), self.choice(["tanh", "tanh", "relu"]), unroll=True, **settings)
        if self.random() < 0.4 and not layer.go_backwards:
            layer = layers.Bidirectional(layer, self.choice(["concat", "sum", "mul", "ave"]))
        return layer(x)

    def attention(self, x):
        layer = layers.MultiHeadAttention(
            self.randint(1, 3), self.choice([2, 5, 24]), self.choice([None, 3]), use_bias=self.random() < 0.8
        )
        other = self.choice([x, x, self.pooling(x)])
        return x + layer(x, other, use_causal_mask=self.random() < 0.3)

    def causal_stack(self, x):
        for dilation in self.choice([(1, 2, 4), (1, 3), (2, 2)]):
            shared = layers.Conv1D(x.shape[-1], self.randint(2, 4), padding="causal", dilation_rate=dilation)
            x = layers.ReLU()(x + shared(layers.ELU()(shared(x))))
        return x

    def each_step(self, x):
        steps = [layers.Conv1D(3, 2, padding="same", activation="tanh"), layers.GlobalMaxPooling1D()]
        inner = keras.Sequential([keras.Input((x.shape[-1], 1)), *steps])
        return layers.TimeDistributed(inner)(ops.expand_dims(x[:, :6], -1))

    def ending(self, x):
        ends = [layers.Flatten(**self.format), layers.Flatten()]
        ends += [self.kind(name)(**self.format) for name in ("GlobalAveragePooling", "GlobalMaxPooling")]
        ends += [lambda x: x[..., -1, :]] * 3 + [lambda x: x[..., x.shape[-2] // 2 :, :][..., :2, :]]
        return layers.Flatten()(self.choice(ends)(x))
