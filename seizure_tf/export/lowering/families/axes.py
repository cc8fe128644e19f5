"""From Keras's variables and axes to those of the operators."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from seizure_tf.export.graph import Array, Graph, Tensor, constant
from seizure_tf.export.lowering.trunk import Pair

Lowering = Callable[..., Any]
"""`(graph, layer, *the arguments of its call)` to its results, or to None for settings that it lacks."""


def array(variable: Any) -> Array:
    return np.asarray(keras.ops.convert_to_numpy(variable), np.float64)


def operand(value: Any) -> Tensor:
    """A tensor as it is; a number, an array or a variable as a constant."""
    return value if isinstance(value, Tensor) else constant(np.atleast_1d(array(value)))


def pair(sizes: Sequence[int]) -> Pair:
    return (sizes[0], sizes[1]) if len(sizes) == 2 else (1, sizes[0])


def channels_last(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    if getattr(layer, "data_format", None) != "channels_first" or len(x.shape) < 3:
        return x
    return graph.transpose(x, (0, *range(2, len(x.shape)), 1))


def as_in_layer(graph: Graph, layer: Any, y: Tensor) -> Tensor:
    """The way back from `channels_last`. A pass removes the two where they meet."""
    if getattr(layer, "data_format", None) != "channels_first" or len(y.shape) < 3:
        return y
    return graph.transpose(y, (0, len(y.shape) - 1, *range(1, len(y.shape) - 1)))


def on_image(graph: Graph, layer: Any, x: Tensor, step: Callable[[Tensor], Tensor]) -> Tensor:
    """`step` of `[n, height, width, channels]`, for a layer in 1D or 2D with its channels first or last."""
    x = channels_last(graph, layer, x)
    if len(x.shape) == 4:
        return as_in_layer(graph, layer, step(x))
    y = step(graph.reshape(x, (x.shape[0], 1, *x.shape[1:])))
    return as_in_layer(graph, layer, graph.reshape(y, (y.shape[0], *y.shape[2:])))
