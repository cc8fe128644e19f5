"""A model for each way in which a sigmoid gets into a file, with gates that are given 88."""

import keras
import numpy as np
from keras import layers

MODELS = {
    "sigmoid": (4, lambda: layers.Dense(2, activation="sigmoid")),
    "silu": (4, lambda: layers.Dense(2, activation="silu")),
    "traced": (4, lambda: layers.Lambda(lambda x: keras.ops.sigmoid(x) - keras.ops.sin(x))),
    "lstm": (8, lambda: layers.LSTM(2)),
    "lstm with strong feedback": (8, lambda: layers.LSTM(2)),
    "gru": (8, lambda: layers.GRU(2)),
    "long lstm": (480, lambda: layers.Bidirectional(layers.LSTM(2))),
    "long gru": (480, lambda: layers.GRU(2)),
    "traced loop": (8, lambda: layers.LSTM(2, activation="softsign")),
}


def with_high_gates(name):
    """The model and two windows. Its gates are given the samples themselves, and 88 in the last steps."""
    n_times, layer = MODELS[name]
    window = keras.Input((n_times, 1))
    model = keras.Model(window, layers.Flatten()(layer()(window)))
    for weight in model.trainable_weights:
        weight.assign(np.full(weight.shape, weight.name == "kernel", np.float32))
    windows = np.random.default_rng(0).normal(size=(2, n_times, 1)).astype(np.float32)
    windows[:, -2:] = 88
    if "feedback" in name:  # once the outputs are 1, it gives 44 of the 88
        model.layers[1].cell.recurrent_kernel.assign(np.full((2, 8), 22, np.float32))
        windows[:, -7:] = 44
    return model, windows
