"""Zhang et al. 2020, doi:10.1109/JBHI.2019.2933046: seizure prediction by CSP and a shallow CNN.

The steps, with our choices where the paper is silent. `training/predictor` has those before the network.
- Seizures within 10 minutes count as one. That gives the paper's count for all but chb11 and chb12.
- Trials last 5 s, without overlap, gaps or dead channels. Pre-ictal ones lie within 30 minutes of an onset.
- Training thins inter-ictal trials to 2:1, then splices pre-ictal ones from thirds of others up to 3:2.
- The Butterworth filter is causal, and acts on each trial alone, so that the exported file needs no state.
- Each half is taken whole and in 8 db4 wavelet-packet bands. CSP on each gives the 18 × 18 features.
- The channels have rank 16, so covariances are shrunk by 1%. A feature is the log of a filter's fraction of
  the variance, standardised on the training trials.
- Convolutions are unpadded, pooling is 2 × 2, the leak is 0.1, and the whole recipe is ours.
- The paper calls its alarm a Kalman filter. It is a counter, which a gap resets, with 30 refractory minutes.
- The baselines are LDA, and an SVM with the kernel `(1 + x·y / 324) ** 12` on at most 4,000 trials.
"""

from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.spec import ModelSpec, Recipe

CLASSES = ("inter-ictal", "pre-ictal")


def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
    import keras

    from seizure_tf.layers.csp import CSP
    from seizure_tf.layers.csp_features import FeatureMatrix

    if n_times % 32 or n_times < 128 or n_chans < 10:
        raise InputError(
            f"csp-cnn needs 10 or more channels and 128 or more samples, in multiples of 32. It got "
            f"{n_chans} and {n_times}. The paper has 18 and 1280."
        )
    trial = keras.Input((n_times, n_chans), name="eeg")
    halves, bands = split_bands(trial, sfreq)
    features = FeatureMatrix(name="features")([CSP(name="csp_whole")(halves), CSP(name="csp_bands")(bands)])
    return keras.Model(trial, classify(features, n_classes), name="csp_cnn")


def split_bands(trial: Any, sfreq: float) -> tuple[Any, Any]:
    """The part with no weights: each filtered half `[batch, 2, time, channels]`, and its 8 bands."""
    from seizure_tf.layers.bandpass import BandPass
    from seizure_tf.layers.csp_features import Halves, PacketCoefficients, RemoveOffset

    filtered = BandPass(5, 50, sfreq, order=5, name="bandpass")(RemoveOffset(name="offset")(trial))
    halves = Halves(name="halves")(filtered)
    return halves, PacketCoefficients(name="packets")(halves)


def classify(features: Any, n_classes: int) -> Any:
    """The part that gradients train: a feature matrix `[batch, 18, 18, 1]` to probabilities."""
    from keras import layers

    x = features
    for block, n_kernels in enumerate((6, 16), start=1):
        x = layers.Conv2D(n_kernels, 3, name=f"conv_{block}")(x)
        x = layers.LeakyReLU(0.1, name=f"leaky_relu_{block}")(x)
        x = layers.MaxPooling2D(2, name=f"pool_{block}")(x)
        x = layers.Dropout(0.5, name=f"dropout_{block}")(x)
    x = layers.Dense(84, activation="sigmoid", name="dense")(layers.Flatten(name="flatten")(x))
    return layers.Dense(n_classes, activation="softmax", name="probabilities")(x)


SPEC = ModelSpec(
    name="csp-cnn",
    summary="Warns before a seizure: spatial filters on 18 channels and a small CNN, one model a patient",
    citation="Zhang et al. 2020, doi:10.1109/JBHI.2019.2933046",
    build=build,
    data="chbmit",
    task="prediction",
    sfreq=256.0,
    n_times=1280,
    n_chans=18,
    recipe=Recipe(epochs=30, batch_size=64, learning_rate=2e-3, stop_patience=5),
)
