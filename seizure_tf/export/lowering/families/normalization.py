"""Normalizations by stored statistics, which are a gain and an offset, and by the window's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import layers

from seizure_tf.export.graph import Graph, Tensor, array, constant, operand
from seizure_tf.export.lowering.families import Lowering


def _affine(graph: Graph, x: Tensor, axes: Sequence[int], gain: Any, offset: Any) -> Tensor:
    """`gain` and `offset` run along `axes`. Either may be None."""
    shape = [size if axis in axes else 1 for axis, size in enumerate(x.shape)][min(axes) :]
    for kind, values in (("MUL", gain), ("ADD", offset)):
        if values is not None:
            x = graph.binary(kind, x, constant(array(values).reshape(shape)))
    return x


def _axes(layer: Any, x: Tensor) -> list[int]:
    return sorted(int(axis) % len(x.shape) for axis in np.atleast_1d(layer.axis))


def _standardized(graph: Graph, x: Tensor, axes: Sequence[int], epsilon: float) -> Tensor:
    centred = graph.binary("SUB", x, graph.reduce("MEAN", x, axes))
    variance = graph.reduce("MEAN", graph.unary("SQUARE", centred), axes)
    return graph.multiply(centred, graph.unary("RSQRT", graph.add(variance, constant([epsilon]))))


def _batch(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    gain = (array(layer.gamma) if layer.scale else 1) / np.sqrt(array(layer.moving_variance) + layer.epsilon)
    offset = (array(layer.beta) if layer.center else 0) - array(layer.moving_mean) * gain
    return _affine(graph, x, _axes(layer, x), gain, offset)


def _layer(graph: Graph, layer: Any, x: Tensor) -> Tensor | None:
    if layer.rms_scaling:
        return None
    axes = _axes(layer, x)
    return _affine(graph, _standardized(graph, x, axes, layer.epsilon), axes, layer.gamma, layer.beta)


def _group(graph: Graph, layer: Any, x: Tensor) -> Tensor | None:
    (axis,) = _axes(layer, x)
    if axis not in (1, len(x.shape) - 1):
        return None
    if axis == 1:
        groups, axes = graph.reshape(x, (x.shape[0], layer.groups, -1)), [2]
    else:
        groups, axes = graph.reshape(x, (x.shape[0], -1, layer.groups, x.shape[-1] // layer.groups)), [1, 3]
    y = graph.reshape(_standardized(graph, groups, axes, layer.epsilon), x.shape)
    return _affine(graph, y, [axis], layer.gamma, layer.beta)


def _rescaling(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    x = graph.multiply(x, operand(layer.scale))
    return graph.add(x, operand(layer.offset)) if np.any(layer.offset) else x


LOWERINGS: dict[type, Lowering] = {
    layers.BatchNormalization: _batch,
    layers.LayerNormalization: _layer,
    layers.GroupNormalization: _group,
    layers.Rescaling: _rescaling,
}
