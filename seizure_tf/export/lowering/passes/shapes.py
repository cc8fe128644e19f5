"""Rules that move reshapes and transposes past arithmetic on single values, until they meet and cancel."""

import numpy as np

from seizure_tf.export.graph import Array, Op, Tensor, constant
from seizure_tf.export.lowering.passes.editor import ELEMENTWISE, Editor, again


def compact(values: Array) -> Array:
    """The smallest array that broadcasts to these values."""
    for axis in range(values.ndim):
        first = values.take([0], axis)
        values = first if np.all(values == first) else values
    while values.ndim > 1 and len(values) == 1:
        values = values[0]
    return values


def _reshapes(editor: Editor, op: Op) -> Tensor | None:
    if op.kind != "RESHAPE":
        return None
    x, shape = op.inputs[0], op.output.shape
    before = editor.source(x, ["RESHAPE"], shared=True)
    return editor.reshape(before.inputs[0] if before else x, shape) if before or x.shape == shape else None


def _transposes(editor: Editor, op: Op) -> Tensor | None:
    """Two become one. Axes of size 1 are left out, so that it does not matter which of the two had any."""
    if op.kind != "TRANSPOSE":
        return None
    x, axes = op.inputs[0], op.inputs[1].data % len(op.inputs[0].shape)
    before = editor.source(x, ["TRANSPOSE"], shared=True)
    if before:
        return editor.transpose(before.inputs[0], before.inputs[1].data[axes])
    kept = [axis for axis, size in enumerate(x.shape) if size > 1 or axis == 0]
    if len(kept) == len(axes):
        return None
    x = editor.reshape(x, [x.shape[axis] for axis in kept])
    y = editor.transpose(x, [kept.index(axis) for axis in axes if axis in kept])
    return editor.reshape(y, op.output.shape)


def _has_whole_inputs(op: Op) -> bool:
    """Whether the operator works value by value, and broadcasts constants at most."""
    return op.kind in ELEMENTWISE and {tensor.shape for tensor in op.computed_inputs} == {op.output.shape}


def _before_reshapes(editor: Editor, op: Op) -> Tensor | None:
    if not _has_whole_inputs(op):
        return None
    shape = op.output.shape
    moves = {tensor: editor.source(tensor, ["RESHAPE"], shared=True) for tensor in op.computed_inputs}
    before = {tensor: move.inputs[0] if move else tensor for tensor, move in moves.items()}
    sources = {tensor.shape for tensor in before.values()}
    inner = max(sorted(sources), key=len)
    # Where the inputs differ, the image that convolutions read wins.
    is_image = len(inner) == 4 > len(shape)
    if inner == shape or not 1 < len(inner) <= 4 or (len(sources) > 1 and not is_image):
        return None
    constants = [tensor for tensor in op.inputs if tensor not in before]
    before |= {t: constant(compact(np.broadcast_to(t.data, shape).reshape(inner))) for t in constants}
    if any(np.prod(before[tensor].shape) > tensor.data.size for tensor in constants):
        return None
    inputs = [before[t] if t in constants else editor.reshape(before[t], inner) for t in op.inputs]
    return editor.reshape(again(editor, op, inputs, inner), shape)


def _before_transposes(editor: Editor, op: Op) -> Tensor | None:
    if not _has_whole_inputs(op):
        return None
    # The sigmoid of a swish shares its input with the product, and both must move for either to gain.
    shared = op.kind == "LOGISTIC"
    turns = {t: editor.source(t, ["TRANSPOSE"], shared) for t in op.computed_inputs}
    orders = {tuple(turn.inputs[1].data) if turn else () for turn in turns.values()}
    if len(orders) > 1 or not (axes := orders.pop()):
        return None
    whole, back = op.output.shape, np.argsort(axes)
    before = {tensor: turn.inputs[0] for tensor, turn in turns.items() if turn}
    for tensor in set(op.inputs) - before.keys():
        before[tensor] = constant(compact(np.broadcast_to(tensor.data, whole).transpose(back)))
    inputs = [before[tensor] for tensor in op.inputs]
    return editor.transpose(again(editor, op, inputs, tuple(whole[axis] for axis in back)), axes)


RULES = (_reshapes, _transposes, _before_reshapes, _before_transposes)
