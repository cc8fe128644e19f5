"""`edge-cnn`, this project's own classifier: a convolutional network of 62,000 weights, made for int8.

A float front end gives the window and its two differences at unit variance, and the log variance of each.
Shape and size thus arrive apart, which int8 needs.
"""

from dataclasses import replace

from seizure_tf.datasets.public import bonn
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.spec import Augmentation, ModelSpec, Recipe

# Filters, width and stride. Filter counts are multiples of 16, which fills the int8 vector lanes.
BLOCKS = ((32, 7, 2), (48, 5, 2), (64, 5, 2), (64, 5, 2), (80, 3, 1))


def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    import keras
    from keras import layers

    from seizure_tf.layers.window_features import WindowFeatures

    window = keras.Input((n_times, n_chans), name="eeg_uv")
    x = WindowFeatures(name="features")(window)
    for filters, width, stride in BLOCKS:
        x = layers.Conv1D(filters, width, strides=stride, padding="same", use_bias=False)(x)
        x = layers.BatchNormalization(momentum=0.9)(x)
        x = layers.ReLU()(x)
    x = layers.GlobalAveragePooling1D()(x)
    x = layers.Dropout(0.1)(x)
    probabilities = layers.Dense(n_classes, activation="softmax", name="probabilities")(x)
    return keras.Model(window, probabilities, name="edge_cnn")


_CROPS = Augmentation(shift=True, flip_sign=True, gain_octaves=0.25)
_RECIPE = Recipe(
    epochs=60,
    batch_size=64,
    learning_rate=6e-3,
    schedule="cosine",
    keep="most_accurate",  # a few hard recordings hold the loss level while the accuracy still rises
    weight_decay=0.1,
    label_smoothing=0.05,
    average_steps=500,
    augmentation=_CROPS,
)
# Without noise in training, it leans on faint, fast activity that any noise hides.
_FIVE_CLASS = replace(
    _RECIPE, epochs=120, augmentation=replace(_CROPS, noise_share=0.3, noise_snr_db=(7, 20))
)
_BINARY = replace(
    _RECIPE, epochs=40, keep="best", label_smoothing=0.02, augmentation=replace(_CROPS, noise_share=0.5)
)
# A detector meets other amplifiers and patients. With no level at all it misses seizures, so the gain varies.
_DETECTOR = replace(
    _BINARY,
    epochs=24,
    augmentation=replace(
        _CROPS, gain_octaves=1.6, noise_share=0.2, noise_snr_db=(10, 30), artifact_share=0.2
    ),
)
# Against the background, a window's size means the same on any amplifier.
_BACKGROUND = replace(_DETECTOR, augmentation=replace(_DETECTOR.augmentation, gain_octaves=0.6))

SPEC = ModelSpec(
    name="edge-cnn",
    summary="Small convolutional network for boards; the default",
    citation="seizure-tf",
    build=build,
    data="bonn",
    task="five-class",
    sfreq=bonn.SFREQ,
    n_times=bonn.N_TIMES,
    recipe=_RECIPE,
    task_recipes={
        "five-class": _FIVE_CLASS,
        "binary": _BINARY,
        "detector": _DETECTOR,
        "background": _BACKGROUND,
    },
)
