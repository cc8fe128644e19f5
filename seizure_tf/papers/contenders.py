"""Everything that the classifier papers' tables compare: how to build it, and how to train it.

Xu et al. give no settings for their baselines without a network, so those are scikit-learn's defaults.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import Signal, Windows
from seizure_tf.errors import require
from seizure_tf.models import baselines, cnn_lstm
from seizure_tf.models.registry import all_models
from seizure_tf.models.spec import Builder, Recipe

LSTM_WIDTHS = {
    "cnn-lstm-32": 32,
    "cnn-lstm": 64,
    "cnn-lstm-128": 128,
    "cnn-lstm-192": 192,
    "cnn-lstm-256": 256,
}

_BAND_EDGES_HZ = (0.5, 2, 4, 6, 8, 10, 12, 14, 17, 20, 25, 30, 35, 40, 50, 60, 70, np.inf)
_FLOOR = 1e-9


@dataclass(frozen=True)
class Contender:
    title: str
    like: str | None = None
    """The registered model whose recipe it follows. None for a baseline without a network."""
    build: Builder | None = None
    """None for a registered model."""


CONTENDERS = {
    **{
        name: Contender(f"cnn-lstm, {n} cells", like="cnn-lstm", build=partial(cnn_lstm.build, lstm_units=n))
        for name, n in LSTM_WIDTHS.items()
    },
    "cnn-lstm": Contender("cnn-lstm", like="cnn-lstm"),
    "c-lstm": Contender("c-lstm", like="c-lstm"),
    "bilstm": Contender("bilstm", like="bilstm"),
    "edge-cnn": Contender("edge-cnn", like="edge-cnn"),
    "dnn": Contender("DNN", like="cnn-lstm", build=baselines.xu_dnn),
    "cnn": Contender("CNN", like="cnn-lstm", build=baselines.xu_cnn),
    "dcnn": Contender("DCNN", like="c-lstm", build=baselines.liu_dcnn),
    "lstm": Contender("LSTM", like="c-lstm", build=baselines.liu_lstm),
    "k-nn": Contender("k-NN"),
    "svm": Contender("SVM"),
    "tree": Contender("Decision tree"),
    "spectral-gb": Contender("Spectral features, boosted trees"),
}


def builder_of(name: str) -> Builder:
    return CONTENDERS[name].build or all_models()[name].build


def recipe_of(name: str, task: str, epochs: int | None) -> Recipe | None:
    """The model's own recipe, cut to `epochs`. Too few to wait for a plateau get a cosine schedule."""
    like = CONTENDERS[name].like
    if like is None:
        return None
    spec = all_models()[like]
    recipe = spec.task_recipes.get(task, spec.recipe)
    if name in LSTM_WIDTHS:  # Xu et al. run every epoch
        recipe = replace(recipe, stop_patience=None)
    if epochs is None:
        return recipe
    if recipe.schedule == "plateau" and epochs <= 2 * recipe.plateau_patience:
        recipe = replace(recipe, schedule="cosine")
    return replace(recipe, epochs=epochs)


def spectral_features(x: Signal, sfreq: float) -> NDArray[np.float64]:
    """For each channel of `[n, n_times, n_chans]`: band powers, whole and relative, and its shape in time."""
    from scipy.signal import periodogram

    centred = x - x.mean(axis=1, keepdims=True, dtype=np.float64)
    hertz, power = periodogram(centred, sfreq, "hann", axis=1)
    band = np.digitize(hertz, _BAND_EDGES_HZ)
    bands = (
        np.stack([power[:, band == b].sum(axis=1) for b in range(1, len(_BAND_EDGES_HZ))], axis=1) + _FLOOR
    )
    features = [np.log(bands), np.log(bands / bands.sum(axis=1, keepdims=True))]
    for order in range(3):
        trace = np.diff(centred, order, axis=1)
        spread = trace.std(axis=1, keepdims=True) + _FLOOR
        moments = [((trace / spread) ** n).mean(axis=1, keepdims=True) for n in (3, 4)]
        features += [np.log(spread), *moments]
    return np.concatenate(features, axis=1).reshape(len(x), -1)


def _estimator(name: str, seed: int) -> Any:
    require("sklearn", extra="train", purpose="Reproducing a paper")
    from sklearn import ensemble, neighbors, svm, tree

    return {
        "k-nn": neighbors.KNeighborsClassifier(),
        "svm": svm.SVC(),
        "tree": tree.DecisionTreeClassifier(random_state=seed),
        "spectral-gb": ensemble.HistGradientBoostingClassifier(early_stopping=False, random_state=seed),
    }[name]


def fit_and_predict(name: str, train: Windows, test: Windows, seed: int) -> NDArray[Any]:
    """Probabilities `[len(test), n_classes]`. The SVM has none, and gives 1 to its choice."""

    def features(windows: Windows) -> NDArray[Any]:
        x = windows.read()
        return spectral_features(x, windows.dataset.sfreq) if name == "spectral-gb" else x.reshape(len(x), -1)

    estimator = _estimator(name, seed).fit(features(train), train.labels)
    one_hot = np.eye(len(train.dataset.classes))
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(features(test)) @ one_hot[estimator.classes_]
    return one_hot[estimator.predict(features(test))]
