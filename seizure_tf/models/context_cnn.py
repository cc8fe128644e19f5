"""`context-cnn`, the default detector: a causal network that compares each channel with its own baseline."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import keras


def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> "keras.Model":
    import keras

    from seizure_tf.layers.context import ContextNetwork

    window = keras.Input((n_times, n_chans), name="eeg_uv")
    return keras.Model(window, ContextNetwork(name="probabilities")(window), name="context_cnn")
