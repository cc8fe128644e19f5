"""Rules that take gains, offsets and ReLUs into the weighted operator before or after them."""

from dataclasses import replace

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import NO_ACTIVATION, Array, Op, Shape, Tensor
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.passes.editor import Editor, again
from seizure_tf.export.lowering.passes.shapes import compact

_FUSED = {"RELU": schema.ActivationFunctionType.RELU, "RELU6": schema.ActivationFunctionType.RELU6}
_RISING = ("ELU", "LEAKY_RELU", "LOGISTIC", "TANH")


def _by_channel(op: Op, shape: Shape) -> Array | None:
    """The constant of an ADD or a MUL whose result is read in this shape, if it is one value a channel."""
    if (
        op.kind not in ("ADD", "MUL")
        or op.inputs[1].data is None
        or op.inputs[0].shape != op.outputs[0].shape
    ):
        return None
    values = compact(np.broadcast_to(op.inputs[1].data, op.outputs[0].shape).reshape(shape))
    return np.broadcast_to(values, shape[-1]).astype(np.float64) if values.ndim == 1 else None


def _into_the_layer_before(editor: Editor, op: Op) -> Tensor | None:
    values = _by_channel(op, op.outputs[0].shape)
    if values is None and op.kind not in _FUSED:
        return None
    keeps_order = values is None or op.kind == "ADD" or values.min() > 0
    pool = editor.source(op.inputs[0], ["MAX_POOL_2D"] if keeps_order else [])
    layer = editor.source((pool or op).inputs[0], trunk.WEIGHTED)
    if layer is None or layer.role != "trunk" or (pool and pool.activation):
        return None
    weights = trunk.weights_of(layer)
    passes_relu = op.kind == "MUL" and keeps_order and weights.activation == _FUSED["RELU"]
    if weights.activation and (op.activation or not passes_relu):
        return None
    kernel, bias = weights.kernel, weights.bias
    if values is not None:
        kernel, bias = (kernel, bias + values) if op.kind == "ADD" else (kernel * values, bias * values)
    activation = weights.activation or _FUSED.get(op.kind, op.activation)
    y = trunk.repeated(editor, layer, layer.inputs[0], trunk.Weights(kernel, bias, activation))
    return again(editor, pool, [y], op.outputs[0].shape) if pool else y


def _relu_into_arithmetic(editor: Editor, op: Op) -> Tensor | None:
    before = editor.source(op.inputs[0], ["ADD", "SUB", "MUL"]) if op.kind in _FUSED else None
    if before is None or before.activation != NO_ACTIVATION:
        return None
    return again(editor, before, before.inputs, op.outputs[0].shape, _FUSED[op.kind])


def _pooling_first(editor: Editor, op: Op) -> Tensor | None:
    """The largest value stays the largest, so an activation or an offset can wait until fewer are left."""
    before = editor.source(op.inputs[0], (*_RISING, "ADD")) if op.kind == "MAX_POOL_2D" else None
    if before is None or op.activation or getattr(before.options, "alpha", 0) < 0:
        return None
    if before.kind == "ADD" and _by_channel(before, op.inputs[0].shape) is None:
        return None
    x, *offset = before.inputs
    offset = [replace(t, shape=compact(t.data).shape, data=compact(t.data)) for t in offset]
    shape = op.outputs[0].shape
    return again(editor, before, [again(editor, op, [x], shape), *offset], shape)


def _into_the_layer_after(editor: Editor, op: Op) -> Tensor | None:
    if op.role != "trunk":
        return None
    x, geometry = editor.unpadded(op) if op.kind in trunk.CONVOLUTIONS else (op.inputs[0], None)
    move = editor.source(x, ["RESHAPE"], shared=True)
    before = editor.source(move.inputs[0] if move else x, ["ADD", "MUL"], shared=True)
    values = _by_channel(before, x.shape) if before and not before.activation else None
    if before is None or values is None:
        return None
    if _is_raw(editor, before.inputs[0]) and (before.kind == "ADD" or np.ptp(values)):
        return None
    if before.kind == "ADD" and geometry and geometry.margins != trunk.NO_MARGINS:
        return None  # the zeros around the input get no offset
    weights = trunk.weights_of(op)
    *_, n_chans, n_filters = weights.kernel.shape
    read = values.reshape(-1, n_chans).T.repeat(n_filters * n_chans // len(values), axis=1)
    if before.kind == "MUL":
        weights = replace(weights, kernel=weights.kernel * read)
    else:
        weights = replace(
            weights, bias=weights.bias + (weights.kernel * read).reshape(-1, n_filters).sum(axis=0)
        )
    x = editor.reshape(before.inputs[0], x.shape)
    return trunk.convolution(editor, x, weights, geometry) if geometry else trunk.dense(editor, x, weights)


def _is_raw(editor: Editor, x: Tensor) -> bool:
    """Whether this is the signal as it came. Int8 needs its channels scaled alike and without offsets."""
    while before := editor.source(x, ["RESHAPE", "TRANSPOSE", "ADD", "MUL"], shared=True):
        x = before.inputs[0]
    return x in editor.inputs


BACKWARDS = (_into_the_layer_before, _relu_into_arithmetic)
FORWARDS = (_pooling_first, _into_the_layer_after)
