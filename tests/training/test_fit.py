from dataclasses import replace

import numpy as np
import pytest

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.errors import CheckFailedError
from seizure_tf.models.spec import Recipe
from seizure_tf.training import fit as loop
from seizure_tf.training.fit import learning_rate_at, predict
from seizure_tf.training.windows import window_objective

X = np.random.default_rng(0).normal(size=(64, 4, 1)).astype(np.float32)
LABELS = (X[:, 0, 0] > 0).astype(np.intp)
RECIPE = Recipe(epochs=6, batch_size=16, learning_rate=0.1)


def fit(build, train, validation, recipe, **session):
    return loop.fit(build, window_objective(train, validation, recipe), recipe, loop.Session(**session))


def build():
    import keras

    x = keras.Input((4, 1))
    return keras.Model(x, keras.layers.Dense(2, activation="softmax")(keras.layers.Flatten()(x)))


def test_it_keeps_the_best_validation_epoch_and_stops_when_none_is_better():
    opposite = WindowArrays(X, 1 - LABELS)  # learning can only make this worse
    fitted = fit(build, WindowArrays(X, LABELS), opposite, replace(RECIPE, stop_patience=2))
    assert (fitted.best_epoch, len(fitted.history)) == (1, 3)
    assert fitted.history[-1]["loss"] < fitted.history[0]["loss"]
    loss = -np.log(predict(fitted.model, X)[np.arange(64), opposite.labels]).mean()
    assert loss == pytest.approx(fitted.history[0]["val_loss"])


def test_averaging_keeps_weights_that_trail_the_last_ones():
    windows, recipe = WindowArrays(X, LABELS), replace(RECIPE, epochs=20)
    last, averaged = (fit(build, windows, None, replace(recipe, average_steps=n)) for n in (None, 50))
    assert last.history == averaged.history
    # The deciding weight grows without end, because the classes are separable.
    assert 0.8 < averaged.model.get_weights()[0][0, 1] / last.model.get_weights()[0][0, 1] < 0.995


def test_divergence_is_an_error():
    with pytest.raises(CheckFailedError, match="diverged in epoch 1"):
        fit(build, WindowArrays(X * np.nan, LABELS), None, RECIPE)


def test_a_plateau_is_in_validation_loss():
    recipe = replace(RECIPE, schedule="plateau", plateau_patience=2)
    history = [{"val_loss": loss} for loss in (3, 2, 2.5, 2.1, 1, 1.5)]
    assert [learning_rate_at(recipe, 0, history[:n]) for n in (3, 4, 6)] == [0.1, 0.05, 0.05]
