"""Common spatial patterns: spatial filters whose output variance tells two classes apart."""

from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike, NDArray

from seizure_tf.errors import InputError
from seizure_tf.layers.preprocessing import Shape

# Added to each fraction of the variance. A filter in a montage's null space sees only rounding noise,
# which the logarithm would otherwise blow up.
FRACTION_FLOOR = 3e-3
# Keeps a flat window finite. It is the smallest normal float16, so it survives any export.
ENERGY_FLOOR = 2.0**-14


@keras.saving.register_keras_serializable(package="seizure_tf")
class CSP(keras.layers.Layer):
    """`[batch, ..., time, channels]` in µV to the log of each filter's fraction of the variance.

    The output is `[batch, ..., channels]`. Each position on the middle axes, such as a frequency band, has
    filters of its own. They are fitted by `adapt`, not by gradient, and start as the identity. The first
    filter favours class 1 most, and the last class 0. Band-pass the signals first: no mean is taken off.

    `shrinkage` moves both class covariances towards a multiple of the identity, like `reg` in MNE's CSP. It
    keeps the problem solvable where channels depend on each other, as in a bipolar montage.
    """

    def __init__(self, shrinkage: float = 0.01, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        if not 0 <= shrinkage <= 1:
            raise InputError(f"CSP's shrinkage must be from 0 to 1, and is {shrinkage}. 0.01 is usual.")
        self.shrinkage = shrinkage
        self.input_spec = keras.layers.InputSpec(min_ndim=3)

    def build(self, input_shape: Shape) -> None:
        shape = (*input_shape[1:-2], input_shape[-1], input_shape[-1])
        if None in shape:
            raise InputError(f"CSP got the shape {tuple(input_shape)}. Only batch and time may be unknown.")
        self.filters = self.add_weight(shape=shape, initializer=_identity, trainable=False, name="filters")

    def adapt(self, signals: ArrayLike, labels: ArrayLike) -> None:
        """Fit the filters to training trials, shaped like the layer's input, with labels 0 and 1."""
        trials, classes = np.asarray(signals, np.float64), np.asarray(labels)
        if trials.ndim < 3 or classes.shape != trials.shape[:1] or set(classes.tolist()) != {0, 1}:
            raise InputError(
                f"CSP needs trials [n, ..., time, channels] and n labels with both 0 and 1. It got shapes "
                f"{trials.shape} and {classes.shape} with the labels {np.unique(classes).tolist()[:5]}."
            )
        if not np.isfinite(trials).all():
            raise InputError("CSP got trials with NaN or infinity. Leave those trials out.")
        if not self.built:
            self.build((None, *trials.shape[1:]))
        covariances = trials.swapaxes(-1, -2) @ trials
        traces = np.trace(covariances, axis1=-2, axis2=-1)[..., None, None]
        covariances /= np.maximum(traces, np.finfo(np.float64).tiny)
        means = [covariances[classes == label].mean(axis=0) for label in (0, 1)]
        self.filters.assign(solve_filters(means[0], means[1], self.shrinkage))

    def call(self, x: Any) -> Any:
        projected = ops.matmul(x, self.filters)
        energy = ops.sum(projected * projected, axis=-2)
        total = ops.maximum(ops.sum(energy, axis=-1, keepdims=True), ENERGY_FLOOR)
        return ops.log(energy / total + FRACTION_FLOOR)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape[:-2], input_shape[-1])

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "shrinkage": self.shrinkage}


def solve_filters(class_0: NDArray[Any], class_1: NDArray[Any], shrinkage: float) -> NDArray[np.float32]:
    """Filters as columns, `[..., channels, channels]`, from each class's mean covariance of that shape."""
    class_0, class_1 = _shrunk(class_0, shrinkage), _shrunk(class_1, shrinkage)
    variances, axes = np.linalg.eigh(class_0 + class_1)
    if (variances[..., 0] <= 1e-10 * variances[..., -1]).any():
        raise InputError(
            f"CSP cannot whiten with a shrinkage of {shrinkage}: the channels are flat or depend "
            "on each other. Check the signals, or raise the shrinkage."
        )
    whitening = axes / np.sqrt(variances)[..., None, :]
    _, rotation = np.linalg.eigh(whitening.swapaxes(-1, -2) @ class_1 @ whitening)
    return (whitening @ rotation[..., ::-1]).astype(np.float32)


def log_fractions(energy: NDArray[np.float32]) -> NDArray[np.float32]:
    """The layer's last step, for energies `[..., channels]` that were taken from covariances."""
    total = np.maximum(energy.sum(axis=-1, keepdims=True), ENERGY_FLOOR)
    return np.log(energy / total + FRACTION_FLOOR)


def _shrunk(covariance: NDArray[Any], shrinkage: float) -> NDArray[np.float64]:
    n_chans = covariance.shape[-1]
    mean_variance = np.trace(covariance, axis1=-2, axis2=-1)[..., None, None] / n_chans
    return (1 - shrinkage) * covariance + shrinkage * mean_variance * np.eye(n_chans)


def _identity(shape: tuple[int, ...], dtype: Any = None) -> Any:
    return ops.convert_to_tensor(np.broadcast_to(np.eye(shape[-1]), shape), dtype)
