"""The networks that Xu et al. and Liu et al. compare their models with. `reproduce` trains them.

Xu et al. name a "DNN" and a "standard CNN" and give no layer of either: ours are parts of their own model.
Liu et al. describe their DCNN (section V-B), and for the LSTM give only its equations: ours has the 30 cells
of their C-LSTM.
"""

from typing import Any

from seizure_tf.keras_compat import KerasModel
from seizure_tf.models import c_lstm, cnn_lstm
from seizure_tf.models.first_weights import start_with_differences, start_with_long_memory


def _classifier(window: Any, x: Any, n_classes: int, name: str) -> KerasModel:
    import keras

    probabilities = keras.layers.Dense(n_classes, activation="softmax", dtype="float32", name="classes")(x)
    return keras.Model(window, probabilities, name=name)


def xu_dnn(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    """`cnn-lstm`'s three last dense layers, on the samples themselves."""
    import keras

    window = keras.Input((n_times, n_chans), name="eeg")
    x = keras.layers.Flatten()(cnn_lstm.normalise(window))
    return _classifier(window, cnn_lstm.dense_layers(x), n_classes, "dnn")


def xu_cnn(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    """`cnn-lstm`'s two first convolutions, each pooled, and its three last dense layers."""
    import keras
    from keras import layers

    window = keras.Input((n_times, n_chans), name="eeg")
    first, second = (layers.Conv1D(filters, 3, **cnn_lstm.RELU) for filters in (64, 128))
    x = layers.MaxPooling1D(2)(first(cnn_lstm.normalise(window)))
    x = layers.MaxPooling1D(2)(second(x))
    start_with_differences(first)
    return _classifier(window, cnn_lstm.dense_layers(layers.Flatten()(x)), n_classes, "cnn")


def liu_dcnn(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    """`c-lstm`'s convolutions, flattened into the output layer."""
    import keras

    window = keras.Input((n_times, n_chans), name="eeg")
    return _classifier(window, keras.layers.Flatten()(c_lstm.convolutions(window)), n_classes, "dcnn")


def liu_lstm(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    """`c-lstm`'s LSTM, on the samples themselves."""
    import keras

    window = keras.Input((n_times, n_chans), name="eeg")
    lstm = keras.layers.LSTM(30)
    x = keras.layers.Dropout(0.5)(lstm(window))
    start_with_long_memory(lstm)
    return _classifier(window, x, n_classes, "lstm")
