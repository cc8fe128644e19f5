"""Rules that take gains, offsets, ReLUs and other linear layers into the weighted operator beside them.

Two weighted operators with nothing between them may be multiplied in any order. EEGNet, ShallowConvNet and
their kin filter every electrode in time, and only then mix the electrodes.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from seizure_tf.export.graph import NO_ACTIVATION, RELUS, Array, Op, Shape, Tensor
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.passes.editor import Editor, again
from seizure_tf.export.lowering.passes.shapes import compact

_RISING = ("ELU", "LEAKY_RELU", "LOGISTIC", "TANH")
# A depthwise multiply-add takes about as long as this many in a matrix.
_DEPTHWISE_WEIGHT = 2


def _by_channel(op: Op, shape: Shape) -> Array | None:
    """The constant of an ADD or a MUL whose result is read in this shape, if it is one value a channel."""
    if op.kind not in ("ADD", "MUL") or op.inputs[1].data is None or op.inputs[0].shape != op.output.shape:
        return None
    values = compact(np.broadcast_to(op.inputs[1].data, op.output.shape).reshape(shape))
    return np.broadcast_to(values, shape[-1]).astype(np.float64) if values.ndim == 1 else None


def _into_the_layer_before(editor: Editor, op: Op) -> Tensor | None:
    values = _by_channel(op, op.output.shape)
    if values is None and op.kind not in RELUS:
        return None
    keeps_order = values is None or op.kind == "ADD" or values.min() > 0
    pool = editor.source(op.inputs[0], ["MAX_POOL_2D"] if keeps_order else [])
    layer = editor.source((pool or op).inputs[0], trunk.WEIGHTED)
    if layer is None or layer.role != "trunk" or (pool and pool.activation):
        return None
    weights = trunk.weights_of(layer)
    passes_relu = op.kind == "MUL" and keeps_order and weights.activation == RELUS["RELU"]
    if weights.activation and (op.activation or not passes_relu):
        return None
    kernel, bias = weights.kernel, weights.bias
    if values is not None:
        kernel, bias = (kernel, bias + values) if op.kind == "ADD" else (kernel * values, bias * values)
    activation = weights.activation or RELUS.get(op.kind, op.activation)
    y = trunk.repeated(editor, layer, layer.inputs[0], trunk.Weights(kernel, bias, activation))
    return again(editor, pool, [y], op.output.shape) if pool else y


def _relu_into_arithmetic(editor: Editor, op: Op) -> Tensor | None:
    before = editor.source(op.inputs[0], ["ADD", "SUB", "MUL"]) if op.kind in RELUS else None
    if before is None or before.activation != NO_ACTIVATION:
        return None
    fused = before.with_options(fusedActivationFunction=RELUS[op.kind])
    return again(editor, fused, before.inputs, op.output.shape)


def _pooling_first(editor: Editor, op: Op) -> Tensor | None:
    """The largest value stays the largest, so an activation or an offset can wait until fewer are left."""
    before = editor.source(op.inputs[0], (*_RISING, "ADD")) if op.kind == "MAX_POOL_2D" else None
    if before is None or op.activation or getattr(before.options, "alpha", 0) < 0:
        return None
    if before.kind == "ADD" and _by_channel(before, op.inputs[0].shape) is None:
        return None
    x, *offset = before.inputs
    offset = [replace(t, shape=compact(t.data).shape, data=compact(t.data)) for t in offset]
    shape = op.output.shape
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
    kernel = weights.kernel * read
    if before.kind == "MUL":
        weights = replace(weights, kernel=kernel)
    else:
        weights = replace(weights, bias=weights.bias + kernel.reshape(-1, n_filters).sum(axis=0))
    x = editor.reshape(before.inputs[0], x.shape)
    return trunk.convolution(editor, x, weights, geometry) if geometry else trunk.dense(editor, x, weights)


def _is_raw(editor: Editor, x: Tensor) -> bool:
    """Whether this is the signal as it came. Int8 needs its channels scaled alike and without offsets."""
    while before := editor.source(x, ["RESHAPE", "TRANSPOSE", "ADD", "MUL"], shared=True):
        x = before.inputs[0]
    return x in editor.inputs


def _work(op: Op) -> int:
    return op.multiply_adds * (_DEPTHWISE_WEIGHT if op.kind == "DEPTHWISE_CONV_2D" else 1)


def _linear_layer_before(editor: Editor, op: Op, kinds: Sequence[str]) -> Op | None:
    first = editor.source(op.inputs[0], kinds) if op.kind in kinds and op.role == "trunk" else None
    if first is None or first.role != "trunk" or first.activation:
        return None
    editor.layer = first.layer if first.layer == op.layer else f"{first.layer} + {op.layer}"
    return first


def _dense_layers(editor: Editor, op: Op) -> Tensor | None:
    first = _linear_layer_before(editor, op, ["FULLY_CONNECTED"])
    if first is None or prod(op.output.shape) * first.inputs[0].shape[-1] > _work(first) + _work(op):
        return None
    a, b = trunk.weights_of(first), trunk.weights_of(op)
    joined = trunk.Weights(a.kernel @ b.kernel, a.bias @ b.kernel + b.bias, b.activation)
    return trunk.dense(editor, first.inputs[0], joined)


def _convolutions(editor: Editor, op: Op) -> Tensor | None:
    """Two convolutions of which at most one moves along each axis."""
    first = _linear_layer_before(editor, op, trunk.CONVOLUTIONS)
    if first is None:
        return None
    a, b = trunk.weights_of(first), trunk.weights_of(op)
    (x, along_a), along_b = editor.unpadded(first), trunk.geometry_of(op)
    still_a, still_b = _still_axes(a, along_a), _still_axes(b, along_b)
    if along_b.margins != trunk.NO_MARGINS or len(still_a | still_b) < 2:
        return None
    height, width = (along_b if axis in still_a else along_a for axis in (0, 1))
    strides, dilation = (height.strides[0], width.strides[1]), (height.dilation[0], width.dilation[1])
    (taps_a, taps_b), n_results = (prod(w.kernel.shape[:2]) for w in (a, b)), prod(op.output.shape)
    as_one = n_results * taps_a * taps_b * x.shape[3]
    swapped = float("inf")
    if x.shape[3] == 1 and op.kind == "DEPTHWISE_CONV_2D":
        mixed = prod(along_b.result_size(x.shape, b.kernel.shape)) * x.shape[0] * len(b.bias)
        swapped = mixed * taps_b + n_results * taps_a * _DEPTHWISE_WEIGHT
    if min(as_one, swapped) >= _work(first) + _work(op):
        return None

    n_groups = len(a.bias) // b.kernel.shape[2]
    whole_b = trunk.in_fewer_groups(b.kernel, n_groups, n_groups)
    bias = a.bias @ whole_b.sum(axis=(0, 1)) + b.bias
    if swapped < as_one:
        x = trunk.convolution(editor, x, trunk.Weights(b.kernel, np.zeros_like(bias)), along_b)
        kernel = a.kernel.repeat(len(bias) // len(a.bias), axis=3)
        return trunk.convolution(editor, x, trunk.Weights(kernel, bias, b.activation), along_a)
    n_groups = x.shape[3] // a.kernel.shape[2]
    kernel = trunk.in_fewer_groups(a.kernel, n_groups, n_groups) @ whole_b  # height and width broadcast
    geometry = trunk.Geometry(strides, along_a.margins, dilation)
    return trunk.convolution(editor, x, trunk.Weights(kernel, bias, b.activation), geometry)


def _still_axes(weights: trunk.Weights, geometry: trunk.Geometry) -> set[int]:
    """Those along which a convolution takes each place by itself."""
    settings = zip(weights.kernel.shape, geometry.strides, geometry.margins, strict=False)
    return {axis for axis, setting in enumerate(settings) if setting == (1, 1, (0, 0))}


BACKWARDS = (_into_the_layer_before, _relu_into_arithmetic)
FORWARDS = (_pooling_first, _into_the_layer_after, _dense_layers, _convolutions)
