"""`scalp-cnn`, a seizure detector without a baseline: eight seconds of one bipolar channel."""

from collections.abc import Sequence
from typing import Any

from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.spec import ModelSpec, Recipe

# Filters, width and stride: along time, and along frequency.
WAVEFORM_BLOCKS = ((16, 12, 4), (24, 4, 2), (32, 4, 2), (32, 4, 2), (48, 4, 2), (32, 3, 1))
SPECTRUM_BLOCKS = ((24, 3, 1), (32, 3, 1), (32, 4, 2), (32, 4, 2), (24, 3, 1))
_N_BANDS = 16  # of 1 Hz
_N_FEATURES = 32


def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    """The waveform shows spikes and their shape, and the spectrum a faint rhythm under muscle."""
    import keras
    from keras import layers

    from seizure_tf.layers.rhythm_views import Spectrogram, Waveform

    window = keras.Input((n_times, n_chans), name="eeg_uv")
    waveform, loudness = Waveform(name="waveform")(window)
    spectrum = Spectrogram(n_times // 8, _N_BANDS, name="spectrum")(waveform)
    of_waveform = layers.GlobalAveragePooling1D()(_blocks(waveform, WAVEFORM_BLOCKS))
    of_spectrum = layers.Flatten()(_blocks(spectrum, SPECTRUM_BLOCKS))
    features = layers.Dense(_N_FEATURES, activation="relu")(
        layers.Concatenate()([of_waveform, of_spectrum, loudness])
    )
    probabilities = layers.Dense(n_classes, activation="softmax", name="probabilities")(features)
    return keras.Model(window, probabilities, name="scalp_cnn")


def _blocks(x: Any, blocks: Sequence[tuple[int, int, int]]) -> Any:
    from keras import layers

    for filters, width, stride in blocks:
        x = layers.Conv1D(filters, width, strides=stride, padding="same", use_bias=False)(x)
        x = layers.BatchNormalization(momentum=0.95)(x)
        x = layers.ReLU()(x)
    return x


SPEC = ModelSpec(
    name="scalp-cnn",
    summary="Seizure detector for scalp EEG of any montage, trained for events",
    citation="seizure-tf",
    build=build,
    data="chbmit",
    task="binary",
    sfreq=64.0,
    n_times=512,
    recipe=Recipe(
        epochs=10,
        batch_size=160,
        learning_rate=4e-3,
        schedule="cosine",
        keep="last",
        weight_decay=0.05,
        max_epoch_windows=160_000,
    ),
    is_detector=True,
    hop_s=2.0,
    event_rule={"top_channels": 3, "smooth_s": 14.0, "min_duration_s": 10.0, "merge_s": 10.0},
)
