"""Everything that the classifier papers' tables compare: how to build it, and how to train it."""

from dataclasses import dataclass, replace
from functools import partial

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


@dataclass(frozen=True)
class Contender:
    title: str
    like: str | None = None
    """The registered model whose recipe it follows. None for a baseline of `classical.py`."""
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
