"""Layers with no lowering of their own: TensorFlow's converter traces their `call`, and they stay float."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from seizure_tf.errors import InputError
from seizure_tf.export.graph import Graph, Op, Tensor, constant
from seizure_tf.export.serialize import read_graph


def stock_conversion(function: Callable[..., Any], shapes: Sequence[Sequence[int]]) -> Any:
    """TensorFlow's converter, set up for a function of float32 tensors with these shapes."""
    traced = tf.function(function, autograph=False).get_concrete_function(*map(tf.TensorSpec, shapes))
    return tf.lite.TFLiteConverter.from_concrete_functions([traced])


def trace(graph: Graph, function: Callable[..., Any], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Append what `function(*inputs)` computes, and return its results."""
    try:
        part = read_graph(stock_conversion(function, [tensor.shape for tensor in inputs]).convert())
    except Exception as error:  # the converter's exception types are private
        lines = str(error).splitlines() or [type(error).__name__]
        cause = next((line for line in lines if line.startswith("TF Select ops")), lines[0])
        raise InputError(
            f"The layer {graph.layer!r} cannot be written with TFLite's built-in operators ({cause[:300]}). "
            "Rewrite it with plain tensor operations, or leave it out."
        ) from error
    given = dict(zip(part.inputs, inputs, strict=True))
    for op in part.ops:
        op.inputs = [given.get(tensor, tensor) for tensor in op.inputs]
        op.layer = graph.layer
        _free_batch_axis(op)
        if op.subgraphs:
            graph.takes_batches = False  # a loop's tensors have fixed shapes
        graph.ops.append(op)
    return [given.get(tensor, tensor) for tensor in part.outputs]


def _free_batch_axis(op: Op) -> None:
    """Undo the converter's writing of a batch of 1 into constants.

    Tracing with an unknown batch would instead compute shapes at run time, outside XNNPACK. Whether this
    was enough is tried on the whole graph afterwards.
    """
    position = {"RESHAPE": 1, "SLICE": 2}.get(op.kind)
    sizes = op.inputs[position].data if position else None
    if position and sizes is not None and sizes.size:
        freed = (-1, *op.outputs[0].shape[1:])
        if op.kind == "RESHAPE" or op.inputs[0].shape[0] == op.outputs[0].shape[0]:
            op.inputs[position] = constant(freed, sizes.dtype.type)
    if op.kind == "STRIDED_SLICE" and op.inputs[0].shape[0] == 1 and not op.options.shrinkAxisMask & 1:
        op.options.endMask |= 1
