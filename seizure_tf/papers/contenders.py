"""Everything that the classifier papers' tables compare.

Xu et al. name a "DNN" and a "standard CNN" and give no layer of either: ours are parts of their own model.
Their baselines without a network have no settings either, so those are scikit-learn's defaults.
Liu et al. describe their DCNN (section V-B), and for the LSTM give only its equations: ours has the 30 cells
of their C-LSTM.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import Signal, Windows
from seizure_tf.errors import require
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models import c_lstm, cnn_lstm
from seizure_tf.models.first_weights import start_with_differences, start_with_long_memory
from seizure_tf.models.registry import all_models

LSTM_WIDTHS = {"cnn-lstm" if n == 64 else f"cnn-lstm-{n}": n for n in (32, 64, 128, 192, 256)}
TITLES = {
    **{name: f"cnn-lstm, {n} cells" for name, n in LSTM_WIDTHS.items()},
    **{name: name for name in all_models()},
    **{name: name.upper() for name in ("dnn", "cnn", "dcnn", "lstm", "svm")},
    "k-nn": "k-NN",
    "tree": "Decision tree",
    "spectral-gb": "Spectral features, boosted trees",
}

_BAND_EDGES_HZ = (0.5, 2, 4, 6, 8, 10, 12, 14, 17, 20, 25, 30, 35, 40, 50, 60, 70, np.inf)
_FLOOR = 1e-9


def _baseline(
    name: str, body: Callable[[Any], Any], n_times: int, n_chans: int, n_classes: int, sfreq: float
) -> KerasModel:
    import keras

    window = keras.Input((n_times, n_chans), name="eeg")
    x = body(window)
    probabilities = keras.layers.Dense(n_classes, activation="softmax", dtype="float32", name="classes")(x)
    return keras.Model(window, probabilities, name=name)


def _xu_dnn(window: Any) -> Any:
    """`cnn-lstm`'s three last dense layers, on the samples themselves."""
    from keras import layers

    return cnn_lstm.dense_layers(layers.Flatten()(cnn_lstm.normalise(window)))


def _xu_cnn(window: Any) -> Any:
    """`cnn-lstm`'s two first convolutions, each pooled, and its three last dense layers."""
    from keras import layers

    first, second = (layers.Conv1D(filters, 3, **cnn_lstm.RELU) for filters in (64, 128))
    x = layers.MaxPooling1D(2)(first(cnn_lstm.normalise(window)))
    x = layers.MaxPooling1D(2)(second(x))
    start_with_differences(first)
    return cnn_lstm.dense_layers(layers.Flatten()(x))


def _liu_dcnn(window: Any) -> Any:
    """`c-lstm`'s convolutions, flattened into the output layer."""
    from keras import layers

    return layers.Flatten()(c_lstm.convolutions(window))


def _liu_lstm(window: Any) -> Any:
    """`c-lstm`'s LSTM, on the samples themselves."""
    from keras import layers

    lstm = layers.LSTM(30)
    x = layers.Dropout(0.5)(lstm(window))
    start_with_long_memory(lstm)
    return x


# Each variant has the recipe of its paper's own model.
NETWORKS = {
    **{
        name: replace(cnn_lstm.SPEC, build=partial(cnn_lstm.build, lstm_units=n))
        for name, n in LSTM_WIDTHS.items()
    },
    "dnn": replace(cnn_lstm.SPEC, build=partial(_baseline, "dnn", _xu_dnn)),
    "cnn": replace(cnn_lstm.SPEC, build=partial(_baseline, "cnn", _xu_cnn)),
    "dcnn": replace(c_lstm.SPEC, build=partial(_baseline, "dcnn", _liu_dcnn)),
    "lstm": replace(c_lstm.SPEC, build=partial(_baseline, "lstm", _liu_lstm)),
    **all_models(),
}


def spectral_features(x: Signal, sfreq: float) -> NDArray[np.float64]:
    """For each channel of `[n, n_times, n_chans]`: band powers, whole and relative, and its shape in time."""
    from scipy.signal import periodogram

    centred = x - x.mean(axis=1, keepdims=True, dtype=np.float64)
    hertz, power = periodogram(centred, sfreq, "hann", axis=1)
    band = np.digitize(hertz, _BAND_EDGES_HZ)
    powers = [power[:, band == b].sum(axis=1) for b in range(1, len(_BAND_EDGES_HZ))]
    bands = np.stack(powers, axis=1) + _FLOOR
    features = [np.log(bands), np.log(bands / bands.sum(axis=1, keepdims=True))]
    for order in range(3):
        change = np.diff(centred, order, axis=1)
        spread = change.std(axis=1, keepdims=True) + _FLOOR
        moments = [((change / spread) ** n).mean(axis=1, keepdims=True) for n in (3, 4)]
        features += [np.log(spread), *moments]
    return np.concatenate(features, axis=1).reshape(len(x), -1)


def fit_and_predict(name: str, train: Windows, test: Windows, seed: int) -> NDArray[Any]:
    """Probabilities `[len(test), n_classes]`. The SVM has none, and gives 1 to its choice."""
    require("sklearn", extra="train", purpose="Reproducing a paper")
    from sklearn import ensemble, neighbors, svm, tree

    def features(windows: Windows) -> NDArray[Any]:
        x = windows.read()
        return spectral_features(x, windows.dataset.sfreq) if name == "spectral-gb" else x.reshape(len(x), -1)

    estimator = {
        "k-nn": neighbors.KNeighborsClassifier(),
        "svm": svm.SVC(),
        "tree": tree.DecisionTreeClassifier(random_state=seed),
        "spectral-gb": ensemble.HistGradientBoostingClassifier(early_stopping=False, random_state=seed),
    }[name].fit(features(train), train.labels)
    one_hot = np.eye(len(train.dataset.classes))
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(features(test)) @ one_hot[estimator.classes_]
    return one_hot[estimator.predict(features(test))]
