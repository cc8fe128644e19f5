"""Arithmetic, merging and reshaping: as layers, and as what `keras.ops` and Python's operators leave."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from keras import layers

from seizure_tf.export.graph import Array, Graph, Tensor, constant, operand
from seizure_tf.export.lowering.families import Lowering, activations
from seizure_tf.keras_compat import operation_class

# These name both an operation and a layer.
_MERGING = {"Add": "ADD", "Subtract": "SUB", "Multiply": "MUL", "Maximum": "MAXIMUM", "Minimum": "MINIMUM"}
_BINARY = _MERGING | {"Divide": "DIV", "TrueDivide": "DIV"}
_UNARY = {name: name.upper() for name in ("Square", "Sqrt", "Log", "Exp", "Abs", "Tanh", "Relu")}
_UNARY |= {"Absolute": "ABS", "Sigmoid": "LOGISTIC"}
_REDUCTIONS = {"Mean": "MEAN", "Sum": "SUM", "Max": "REDUCE_MAX"}
_IDLE_AT_INFERENCE = (
    layers.Dropout, layers.SpatialDropout1D, layers.SpatialDropout2D, layers.SpatialDropout3D,
    layers.AlphaDropout, layers.GaussianNoise, layers.GaussianDropout, layers.Identity,
    layers.ActivityRegularization,
)  # fmt: skip


def _joined(kind: str, graph: Graph, layer: Any, inputs: Sequence[Any]) -> Tensor:
    parts = list(map(operand, inputs))
    rank = max(len(part.shape) for part in parts)
    # Keras gives a shorter shape its missing axes after the first, where NumPy would put them before.
    parts = [graph.reshape(t, (t.shape[0], *[1] * (rank - len(t.shape)), *t.shape[1:])) for t in parts]
    return reduce(partial(graph.binary, kind), parts)


def _average(graph: Graph, layer: Any, inputs: Sequence[Any]) -> Tensor:
    return graph.multiply(_joined("ADD", graph, layer, inputs), constant([1 / len(inputs)]))


def _concatenate(graph: Graph, layer: Any, inputs: Sequence[Any]) -> Tensor:
    parts = list(map(operand, inputs))
    return graph.concatenate(parts, layer.axis % len(parts[0].shape))


def _binary(kind: str, graph: Graph, operation: Any, a: Any, b: Any) -> Tensor:
    return graph.binary(kind, operand(a), operand(b))


def _unary(kind: str, graph: Graph, operation: Any, x: Tensor) -> Tensor:
    return graph.unary(kind, x)


def _reduction(kind: str, graph: Graph, operation: Any, x: Tensor) -> Tensor | None:
    axes = [] if operation.axis is None else [axis % len(x.shape) for axis in operation.axis]
    if not axes or 0 in axes or getattr(operation, "initial", None) is not None:
        return None
    return graph.reduce(kind, x, axes, operation.keepdims)


def _clip(graph: Graph, operation: Any, x: Tensor) -> Tensor | None:
    if not all(isinstance(limit, int | float) for limit in (operation.x_min, operation.x_max)):
        return None
    x = graph.binary("MAXIMUM", x, constant([operation.x_min]))
    return graph.binary("MINIMUM", x, constant([operation.x_max]))


def _like(x: Tensor) -> Array:
    """An array that takes no memory, on which NumPy works out a shape."""
    return np.broadcast_to(False, x.shape)


def _transpose(graph: Graph, operation: Any, x: Tensor) -> Tensor | None:
    return graph.transpose(x, [axis % len(x.shape) for axis in operation.axes]) if operation.axes else None


def _squeeze(graph: Graph, operation: Any, x: Tensor) -> Tensor | None:
    if operation.axis is None:
        return None
    return graph.reshape(x, _like(x).squeeze(tuple(np.atleast_1d(operation.axis))).shape)


def _get_item(graph: Graph, operation: Any, x: Tensor, key: Any) -> Tensor | None:
    """Whole numbers, new axes and slices without a step."""
    keys = list(key) if isinstance(key, tuple | list) else [key]
    if not all(k is None or k is ... or type(k) in (int, slice) for k in keys):
        return None
    picks = [k for k in keys if k is not None]
    if ... in picks:
        at = picks.index(...)
        picks[at : at + 1] = [slice(None)] * (len(x.shape) - len(picks) + 1)
    spans = [range(size)[k] for size, k in zip(x.shape, picks, strict=False)]
    spans = [range(span, span + 1) if isinstance(span, int) else span for span in spans]
    shape = _like(x)[tuple(keys)].shape
    if not shape or any(span.step != 1 or not span for span in spans):
        return None
    for axis, span in enumerate(spans):
        x = graph.slice(x, axis, span.start, len(span))
    return graph.reshape(x, shape)


_BY_NAME: dict[str, Lowering] = {
    **{operation: partial(_binary, kind) for operation, kind in _BINARY.items()},
    **{operation: partial(_unary, kind) for operation, kind in _UNARY.items()},
    **{operation: partial(_reduction, kind) for operation, kind in _REDUCTIONS.items()},
    "Gelu": lambda graph, op, x: graph.unary("GELU", x, schema.GeluOptionsT(approximate=op.approximate)),
    "Softmax": activations.softmax_layer,
    "Clip": _clip,
    "Reshape": lambda graph, op, x: graph.reshape(x, np.atleast_1d(op.newshape)),
    "ExpandDims": lambda graph, op, x: graph.reshape(x, np.expand_dims(_like(x), op.axis).shape),
    "Squeeze": _squeeze,
    "Transpose": _transpose,
    "GetItem": _get_item,
    "Concatenate": _concatenate,
}
LOWERINGS: dict[type, Lowering] = {
    **{operation_class(name): lowering for name, lowering in _BY_NAME.items()},
    **{getattr(layers, name): partial(_joined, kind) for name, kind in _MERGING.items()},
    **dict.fromkeys(_IDLE_AT_INFERENCE, lambda graph, layer, x: x),
    layers.Average: _average,
    layers.Concatenate: _concatenate,
    layers.Reshape: lambda graph, layer, x: graph.reshape(x, (x.shape[0], *layer.target_shape)),
    layers.Permute: lambda graph, layer, x: graph.transpose(x, (0, *layer.dims)),
}
