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
    x, shape = op.inputs[0], op.outputs[0].shape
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
    return editor.reshape(y, op.outputs[0].shape)


def _has_whole_inputs(op: Op) -> bool:
    """Whether the operator works value by value, and broadcasts constants at most."""
    shapes = {tensor.shape for tensor in op.inputs if tensor and tensor.data is None}
    return op.kind in ELEMENTWISE and shapes == {op.outputs[0].shape}


def _before_reshapes(editor: Editor, op: Op) -> Tensor | None:
    if not _has_whole_inputs(op):
        return None
    shape = op.outputs[0].shape
    moves = (editor.source(tensor, ["RESHAPE"], shared=True) for tensor in op.inputs if tensor.data is None)
    sources = {move.inputs[0].shape if move else shape for move in moves}
    inner = max(sorted(sources), key=len)
    # Where the inputs differ, the image that convolutions read wins.
    is_image = len(inner) == 4 > len(shape)
    if inner == shape or not 1 < len(inner) <= 4 or (len(sources) > 1 and not is_image):
        return None
    inputs = []
    for tensor in op.inputs:
        if tensor.data is None:
            move = editor.source(tensor, ["RESHAPE"], shared=True)
            inputs.append(editor.reshape(move.inputs[0] if move else tensor, inner))
            continue
        inputs.append(constant(compact(np.broadcast_to(tensor.data, shape).reshape(inner))))
        if np.prod(inputs[-1].shape) > tensor.data.size:
            return None
    return editor.reshape(again(editor, op, inputs, inner), shape)


def _before_transposes(editor: Editor, op: Op) -> Tensor | None:
    if not _has_whole_inputs(op):
        return None
    # The sigmoid of a swish shares its input with the product, and both must move for either to gain.
    shared = op.kind == "LOGISTIC"
    turns = {t: editor.source(t, ["TRANSPOSE"], shared) for t in op.inputs if t.data is None}
    orders = {tuple(turn.inputs[1].data) if turn else () for turn in turns.values()}
    if len(orders) > 1 or not (axes := orders.pop()):
        return None
    whole, back = op.outputs[0].shape, np.argsort(axes)
    inputs = [
        turn.inputs[0]
        if (turn := turns.get(t))
        else constant(compact(np.broadcast_to(t.data, whole).transpose(back)))
        for t in op.inputs
    ]
    return editor.transpose(again(editor, op, inputs, tuple(whole[axis] for axis in back)), axes)


RULES = (_reshapes, _transposes, _before_reshapes, _before_transposes)
