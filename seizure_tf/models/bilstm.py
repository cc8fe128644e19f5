"""Fraiwan and Alkhodari 2020, doi:10.1109/ACCESS.2020.2989442: a bidirectional LSTM on one channel.

Where the paper is silent or contradicts itself, we chose:
- Its equations 1 to 3 show peepholes. This is Keras's standard cell, which has none.
- Its equation 7 adds the two directions, and its section IV multiplies them. We multiply.
- Its signals are exactly one window long. From longer recordings, training cuts windows at random places.
"""

from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.spec import Augmentation, ModelSpec, Recipe


def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    """The paper's figure 5."""
    import keras
    from keras import layers

    from seizure_tf.layers import SavitzkyGolay, ZScore

    window = keras.Input((n_times, n_chans), name="eeg")
    x = ZScore(name="normalise")(window)
    x = SavitzkyGolay(25, 3, name="smooth")(x)
    x = layers.Bidirectional(layers.LSTM(10, return_sequences=True), merge_mode="mul", name="bilstm")(x)
    x = layers.Flatten(name="flatten")(x)
    probabilities = layers.Dense(n_classes, activation="softmax", dtype="float32", name="classes")(x)
    return keras.Model(window, probabilities, name="bilstm")


SPEC = ModelSpec(
    name="bilstm",
    summary="A bidirectional LSTM that tells focal from non-focal EEG in 20 s windows",
    citation="Fraiwan and Alkhodari 2020, doi:10.1109/ACCESS.2020.2989442",
    build=build,
    data="bern",
    task="focal",
    sfreq=512.0,
    n_times=10_240,
    recipe=Recipe(epochs=30, batch_size=50, learning_rate=1e-3, augmentation=Augmentation(shift=True)),
)
