"""Xu, Ren, Chen and Che 2020, doi:10.3389/fnins.2020.578126: a 1D CNN followed by two LSTMs.

Where the paper is silent, we chose:
- "Normalised" is `SoftScale`, which unlike a z-score keeps some of a window's amplitude.
- He's starting weights, with those of `first_weights.py` for the first convolution and the LSTMs.
- The dropout rate is 0.3, the dense layers use ReLU, and the second LSTM passes on its last step only.
- Adam at 0.001 on batches of 32. The rate halves when the validation result stalls; the paper watches the
  test set for that. Gradients are clipped to norm 1.
"""

from dataclasses import replace
from typing import Any

from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.first_weights import start_with_differences, start_with_long_memory
from seizure_tf.models.spec import ModelSpec, Recipe

RELU = {"activation": "relu", "kernel_initializer": "he_uniform"}


def normalise(window: Any) -> Any:
    from seizure_tf.layers.soft_scale import SoftScale

    return SoftScale(name="normalise")(window)


def dense_layers(x: Any) -> Any:
    from keras import layers

    for number, units in ((2, 256), (3, 128), (4, 64)):
        x = layers.Dense(units, **RELU, name=f"dense_{number}")(x)
    return x


def build(n_times: int, n_chans: int, n_classes: int, sfreq: float, *, lstm_units: int = 64) -> KerasModel:
    """The paper's figure 4. Its table 3 varies `lstm_units`."""
    import keras
    from keras import layers

    window = keras.Input((n_times, n_chans), name="eeg")
    x = normalise(window)
    x = layers.Conv1D(64, 3, **RELU, name="conv_1")(x)
    x = layers.MaxPooling1D(2, name="pool")(x)
    x = layers.Conv1D(128, 3, **RELU, name="conv_2")(x)
    x = layers.Conv1D(512, 3, **RELU, name="conv_3")(x)
    x = layers.Conv1D(1024, 3, **RELU, name="conv_4")(x)
    x = layers.Dense(256, **RELU, name="dense_1")(x)
    x = layers.Dropout(0.3, name="dropout")(x)
    x = layers.LSTM(lstm_units, return_sequences=True, name="lstm_1")(x)
    x = layers.LSTM(lstm_units, name="lstm_2")(x)
    x = dense_layers(x)
    probabilities = layers.Dense(n_classes, activation="softmax", dtype="float32", name="classes")(x)
    model = keras.Model(window, probabilities, name="cnn_lstm")
    start_with_differences(model.get_layer("conv_1"))
    start_with_long_memory(model.get_layer("lstm_1"))
    start_with_long_memory(model.get_layer("lstm_2"))
    return model


RECIPE = Recipe(
    epochs=100,
    batch_size=32,
    learning_rate=1e-3,
    schedule="plateau",
    plateau_patience=10,
    stop_patience=25,
    clip_norm=1.0,
    bfloat16=True,
)

SPEC = ModelSpec(
    name="cnn-lstm",
    summary="Four convolutions and two LSTMs on one-second windows",
    citation="Xu et al. 2020, doi:10.3389/fnins.2020.578126",
    build=build,
    data="uci",
    task="binary",
    sfreq=173.61,
    n_times=178,
    recipe=RECIPE,
    # Here the validation loss turns up while the accuracy, which the paper watches, still rises.
    task_recipes={"five-class": replace(RECIPE, keep="most_accurate")},
)
