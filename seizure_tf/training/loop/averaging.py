"""A moving average of a model's weights. It varies less from epoch to epoch than the weights themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import keras

_EARLY_SHARE = 10
"""At first the average spans a tenth of the steps so far, so that it forgets the random start."""


class WeightAverage:
    """With `n_steps` None it holds nothing, and the model's own weights are used."""

    def __init__(self, model: "keras.Model", n_steps: int | None) -> None:
        import tensorflow as tf

        self._n_steps = n_steps
        self._weights = model.weights if n_steps else []
        self.variables = [tf.Variable(weight.numpy(), trainable=False) for weight in self._weights]

    def update(self, steps_done: Any) -> None:
        import tensorflow as tf

        if self._n_steps:
            span = tf.minimum(1 + tf.cast(steps_done, tf.float32) / _EARLY_SHARE, self._n_steps)
            for average, weight in zip(self.variables, self._weights, strict=True):
                average.assign_add((weight.value - average) / span)

    @contextmanager
    def in_model(self) -> Iterator[None]:
        """Inside the block, the model holds the averages."""
        own = [weight.numpy() for weight in self._weights]
        for weight, average in zip(self._weights, self.variables, strict=True):
            weight.assign(average)
        try:
            yield
        finally:
            for weight, value in zip(self._weights, own, strict=True):
                weight.assign(value)
