"""What `keras.ops` and Python's operators leave in a functional model."""

from functools import partial
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import Array, Graph, Tensor, constant
from seizure_tf.export.lowering.families import activations, weightless
from seizure_tf.export.lowering.families.axes import Lowering, operand
from seizure_tf.keras_compat import operation_class

_BINARY = {
    "Add": "ADD",
    "Subtract": "SUB",
    "Multiply": "MUL",
    "Divide": "DIV",
    "TrueDivide": "DIV",
    "Maximum": "MAXIMUM",
    "Minimum": "MINIMUM",
}
_UNARY = {
    "Square": "SQUARE",
    "Sqrt": "SQRT",
    "Log": "LOG",
    "Exp": "EXP",
    "Absolute": "ABS",
    "Abs": "ABS",
    "Tanh": "TANH",
    "Sigmoid": "LOGISTIC",
    "Relu": "RELU",
}
_REDUCTIONS = {"Mean": "MEAN", "Sum": "SUM", "Max": "REDUCE_MAX"}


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
    "Concatenate": weightless.concatenate,
}
LOWERINGS = {operation_class(name): lowering for name, lowering in _BY_NAME.items()}
