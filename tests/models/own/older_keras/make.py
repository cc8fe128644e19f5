"""Saves small models, and their outputs, with whichever Keras is installed. It runs on Python 3.7 and later.

    python - VERSION.zip [tf.keras] [MODEL or BRANCH...] < make.py

`graph` has a branch for each layer or setting that this Keras knows. The weights are random.
The archives here came from Keras 2.2.4 on TensorFlow 1.15.5, the Keras of TensorFlow 2.3.4 and of 2.15.1, and
Keras 3.0.5 and 3.6.0 on TensorFlow 2.22. The first two ran on Python 3.7, the others on 3.11.
"""

import json
import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import tensorflow as tf

if "tf.keras" in sys.argv:
    keras = tf.keras
else:
    import keras

L = keras.layers
VERSION = tuple(int(part) for part in getattr(keras, "__version__", "2.15").split(".")[:2])
SHAPE = (12, 4)
ops = keras.ops if VERSION >= (3, 0) else None


def square(x):
    return x * x


class Gain(L.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)

    def build(self, shape):
        self.gain = self.add_weight(name="gain", shape=(int(shape[-1]),), initializer="ones")

    def call(self, x):
        return x * self.gain


def chain(x, *layers):
    for layer in layers:
        x = layer(x)
    return x


def image(x, *layers):
    return chain(x, L.Reshape((6, 4, 2)), *layers)


def masked(x, *layers):
    """Steps whose values are all 0 are skipped. The windows end in some."""
    return chain(x, L.Masking(), *layers)


def block(frozen=()):
    """An inner model whose weights have equal shapes, so that only their order tells them apart."""
    x = L.Input(SHAPE)
    layers = [L.Dense(4), L.BatchNormalization(), L.Dense(4), L.BatchNormalization(), L.Dense(4)]
    model = keras.Model(x, L.Subtract()([chain(x, *layers[:4]), layers[4](x)]))
    for index in frozen:
        [*layers, model][index].trainable = False
    return model


def twice(x, layer):
    return layer(layer(x))


def with_state(x):
    _, h, c = L.LSTM(3, return_state=True)(x)
    return L.LSTM(3)(x, initial_state=[h, c])


def shared_between_models(x):
    assert VERSION < (2, 13)  # a .keras file does not record that the layer is one
    layer = L.Dense(4)
    return chain(x, keras.Sequential([L.InputLayer(SHAPE), layer]), layer, L.Dense(4))


def bilinear(x):
    assert VERSION > (2, 3)  # earlier files are refused
    return image(x, L.UpSampling2D(2, interpolation="bilinear"))


def time_major(x):
    y = L.LSTM(3, time_major=True, return_sequences=True)(tf.transpose(x, [1, 0, 2]))
    return tf.transpose(y, [1, 0, 2])


def tf_functions(x):
    a, b = tf.split(tf.nn.leaky_relu(x, alpha=0.1), 2, axis=-1)
    y = tf.concat([tf.math.log(tf.abs(a) + 1), tf.clip_by_value(b, -0.5, 0.5)], axis=-1)
    y = tf.matmul(tf.nn.softmax(y), tf.cast(y, tf.float32), transpose_b=True)
    return tf.squeeze(tf.expand_dims(tf.reduce_sum(y, 1), -1), axis=-1)


def keras_ops(x):
    y = ops.concatenate([ops.log(ops.abs(x) + 1), ops.clip(x, -0.5, 0.5), ops.hard_sigmoid(x)], axis=-1)
    y = ops.reshape(ops.transpose(ops.softmax(y), (0, 2, 1)), (-1, 6, 24))
    return ops.squeeze(ops.expand_dims(ops.mean(y, axis=1), -1), axis=-1)


def activations(x):
    names = ["elu", "selu", "softplus", "softsign", "softmax", "exponential", "hard_sigmoid"]
    names += ["swish", "gelu", "leaky_relu", "relu6", "log_softmax"] * (VERSION >= (2, 12))
    return L.Concatenate()([L.Activation(name)(x) for name in names])


BRANCHES = {
    "activations": activations,
    "activation_layers": lambda x: chain(x, L.LeakyReLU(0.1), L.PReLU(shared_axes=[1]), L.ELU(0.7)),
    "relu": lambda x: L.ReLU(max_value=1.0, negative_slope=0.1, threshold=0.2)(x),
    "thresholded": lambda x: L.ThresholdedReLU(0.4)(x),
    "layer_as_activation": lambda x: L.Dense(2, activation=L.LeakyReLU(0.1))(x),
    "softmax_over_time": lambda x: L.Softmax(axis=1)(x),
    "conv": lambda x: L.Conv1D(2, 3, padding="causal", dilation_rate=2, activation="hard_sigmoid")(x),
    "separable": lambda x: L.SeparableConv1D(2, 3, strides=2, padding="same", depth_multiplier=2)(x),
    "depthwise": lambda x: L.DepthwiseConv1D(3, depth_multiplier=2)(x),
    "transposed": lambda x: image(x, L.Conv2DTranspose(2, 3, strides=2, padding="same")),
    "transposed_1d": lambda x: L.Conv1DTranspose(2, 4, strides=3, padding="same")(x),
    "eegnet": lambda x: image(
        x,
        L.DepthwiseConv2D((2, 1), depth_multiplier=2, depthwise_constraint=keras.constraints.MaxNorm(1.0)),
        L.BatchNormalization(axis=1),
        L.SpatialDropout2D(0.2),
        L.SeparableConv2D(2, (1, 3), padding="same"),
    ),
    "regularized": lambda x: L.Dense(
        2,
        kernel_initializer="he_normal",
        bias_initializer=keras.initializers.Constant(0.1),
        kernel_regularizer=keras.regularizers.l2(0.01),
        activity_regularizer=keras.regularizers.l1(0.01),
    )(x),
    "pooling": lambda x: chain(x, L.AveragePooling1D(5, 2, "same"), L.MaxPooling1D(3, 2, "same")),
    "channels_first": lambda x: chain(
        x, L.MaxPooling1D(data_format="channels_first"), L.Flatten(data_format="channels_first")
    ),
    "resizing": lambda x: chain(x, L.ZeroPadding1D((1, 2)), L.Cropping1D((2, 0)), L.UpSampling1D(2)),
    "bilinear": bilinear,
    "noise": lambda x: chain(x, L.GaussianNoise(1.0), L.AlphaDropout(0.2), L.GaussianDropout(0.2)),
    "batch_norm": lambda x: L.BatchNormalization(scale=False)(x),
    "renorm": lambda x: L.BatchNormalization(renorm=True)(x),
    "layer_norm": lambda x: L.LayerNormalization(axis=[1, 2])(L.LayerNormalization()(x)),
    "rms_scaling": lambda x: L.LayerNormalization(rms_scaling=VERSION >= (3, 6))(x),  # 3.0 omits it
    "group_norm": lambda x: L.UnitNormalization()(L.GroupNormalization(2)(x)),
    "normalization": lambda x: L.Normalization()(x),
    "given_statistics": lambda x: L.Normalization(mean=1.0, variance=4.0)(x),
    "rescaling": lambda x: L.Rescaling(0.5, 1.0)(x),
    "lstm": lambda x: L.LSTM(3, go_backwards=True, return_sequences=True, dropout=0.1)(x),
    "hard_gates": lambda x: L.GRU(3, recurrent_activation="hard_sigmoid", reset_after=False)(x),
    "gru": lambda x: L.SimpleRNN(2)(L.GRU(3, return_sequences=True)(x)),
    "bidirectional": lambda x: L.Bidirectional(L.LSTM(2, return_sequences=True))(x),
    "bidirectional_reversed": lambda x: L.Bidirectional(L.GRU(2, go_backwards=True), merge_mode="ave")(x),
    "cells": lambda x: L.RNN([L.LSTMCell(2), L.GRUCell(2)])(x),
    "with_state": with_state,
    "time_major": time_major,
    "conv_lstm": lambda x: chain(x, L.Reshape((3, 1, 4, 4)), L.ConvLSTM2D(2, (1, 3))),
    "time_distributed": lambda x: image(
        x, L.TimeDistributed(L.Conv1D(2, 3)), L.TimeDistributed(L.BatchNormalization())
    ),
    "distributed_model": lambda x: image(
        x, L.TimeDistributed(keras.Sequential([L.Dense(2), L.BatchNormalization(), L.Dense(2)]))
    ),
    "masked_lstm": lambda x: masked(x, L.Dense(3), L.LSTM(2, return_sequences=True), L.GRU(2)),
    "masked_bidirectional": lambda x: masked(x, L.Bidirectional(L.GRU(2, return_sequences=True)), L.GRU(2)),
    "masked_distributed": lambda x: masked(x, L.TimeDistributed(L.Dense(2)), L.GRU(2)),
    "masked_rescaling": lambda x: masked(x, L.Rescaling(2.0), L.GRU(2)),
    "masked_normalization": lambda x: masked(x, L.Normalization(), L.GRU(2)),
    "masked_mean": lambda x: masked(x, L.Dense(2), L.BatchNormalization(), L.GlobalAveragePooling1D()),
    "attention": lambda x: L.AdditiveAttention()([L.Attention(use_scale=True)([x, x]), x]),
    "multi_head": lambda x: L.MultiHeadAttention(2, 3)(x, L.Dense(4)(x)),
    "by_keyword": lambda x: L.MultiHeadAttention(2, 3)(query=x, value=x, use_causal_mask=True),
    "merging": lambda x: L.Dot(2, normalize=True)([L.Average()([x, L.Multiply()([x, x])]), x]),
    "shared": lambda x: twice(x, L.Dense(4)),
    "shared_between_models": shared_between_models,
    "inner": lambda x: twice(x, block()),
    "inner_frozen": lambda x: block([5])(block([0, 1])(x)),
    "operators": lambda x: (2.0 - x[:, 1:9:2, :2]) * 0.5 / (1.0 + x[:, :4, 2:] ** 2) - x[:, -1:, :2],
    "ellipsis": lambda x: x[..., None, 1] if VERSION < (2, 13) or ops else x,  # else .keras cannot store it
    "tf_functions": tf_functions,
    "tf_shape": lambda x: tf.reshape(x, (tf.shape(x)[0], 6, 8)) + tf.constant(np.arange(8, dtype="float32")),
    "keras_ops": keras_ops,
}


def graph(wanted):
    x, outputs = L.Input(SHAPE), {}
    for name in wanted or BRANCHES:
        try:
            y = BRANCHES[name](x)
            json.loads(keras.Model(x, y).to_json())
        except Exception:  # this Keras lacks it
            continue
        outputs[name] = L.Flatten()(y) if len(y.shape) > 2 else y
    return keras.Model(x, list(outputs.values())), list(outputs)


def sequential(_):
    first = L.Conv1D(4, 3, activation="relu", input_shape=SHAPE)
    rest = [L.BatchNormalization(), L.MaxPooling1D(), L.LSTM(3, input_shape=(5, 4)), L.Dropout(0.5)]
    return keras.Sequential([first, *rest, L.Dense(2, activation="softmax")]), ["sequential"]


def built_late(_):
    model = keras.Sequential(
        [
            L.Masking(),
            L.Bidirectional(L.LSTM(2, return_sequences=True)),
            L.GRU(2),
            L.Dense(1, activation="sigmoid"),
        ]
    )
    model.build((None, *SHAPE))
    return model, ["built_late"]


def custom(_):
    """It needs this file's code."""
    x = L.Input(SHAPE)
    layers = L.Lambda(lambda v: 1 - v[:, 2:] * 0.5), L.Lambda(square), Gain(), L.Activation(square)
    return keras.Model(x, chain(x, *layers, L.Flatten())), ["custom"]


def cudnn(_):
    """Its layers run only on a GPU. Keras 2 converts their weights when it loads them into plain ones."""
    old = tf.compat.v1.keras.layers
    plain = L.Bidirectional(L.LSTM(3, return_sequences=True)), L.GRU(2)
    fast = L.Bidirectional(old.CuDNNLSTM(3, return_sequences=True)), old.CuDNNGRU(2)
    return [keras.Sequential([L.InputLayer(SHAPE), *layers]) for layers in (fast, plain)], ["cudnn"]


def main(out, *wanted):
    rng = np.random.RandomState(0)
    x = rng.normal(0, 1, (4, *SHAPE)).astype("float32")
    x[2:, -3:] = 0
    makers = [maker for maker in (graph, sequential, built_late, custom) if maker.__name__ in wanted]
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(out, "w", zipfile.ZIP_LZMA) as archive:
        for maker in makers or (graph, sequential, built_late, custom, *[cudnn] * (VERSION == (2, 15))):
            model, names = maker([name for name in wanted if name in BRANCHES])
            model, twin = model if maker is cudnn else (model, None)
            values = [
                (w, rng.uniform(*(0.2, 1) if "variance" in w.name else (-1, 1), tuple(map(int, w.shape))))
                for w in model.weights
            ]
            if ops:
                for weight, value in values:
                    weight.assign(value)
            else:
                keras.backend.batch_set_value(values)
            for layer in model.layers:
                getattr(layer, "finalize_state", lambda: None)()
            for suffix in (".h5", ".keras")[: 1 + (VERSION >= (2, 13) and not twin)]:
                file = Path(scratch, maker.__name__ + suffix)
                with suppress(ValueError):  # Keras 3.0 cannot write every layer to HDF5
                    model.save(str(file))
                    archive.write(file, file.name)
            if twin:
                twin.load_weights(str(file))
            y = tf.nest.flatten(model.predict(x) if VERSION < (2, 5) else (twin or model)(tf.constant(x)))
            outputs = {name: np.asarray(y[n]).tolist() for n, name in enumerate(names)}
            archive.writestr(maker.__name__ + ".json", json.dumps({"x": x.tolist(), "outputs": outputs}))


if __name__ == "__main__":
    main(*sys.argv[1:])
