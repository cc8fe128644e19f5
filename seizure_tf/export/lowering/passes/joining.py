"""Rules for two weighted operators with nothing between them, whose product may be taken in any order.

EEGNet, ShallowConvNet and their kin filter every electrode in time, and only then mix the electrodes.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from seizure_tf.export.graph import Op, Tensor, multiply_adds
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.passes.editor import Editor

# A depthwise multiply-add takes about as long as this many in a matrix.
_DEPTHWISE_WEIGHT = 2


def _work(op: Op) -> int:
    return multiply_adds(op) * (_DEPTHWISE_WEIGHT if op.kind == "DEPTHWISE_CONV_2D" else 1)


def _linear_layer_before(editor: Editor, op: Op, kinds: Sequence[str]) -> Op | None:
    first = editor.source(op.inputs[0], kinds) if op.kind in kinds and op.role == "trunk" else None
    if first is None or first.role != "trunk" or first.activation:
        return None
    editor.layer = first.layer if first.layer == op.layer else f"{first.layer} + {op.layer}"
    return first


def _dense_layers(editor: Editor, op: Op) -> Tensor | None:
    first = _linear_layer_before(editor, op, ["FULLY_CONNECTED"])
    if first is None or prod(op.outputs[0].shape) * first.inputs[0].shape[-1] > _work(first) + _work(op):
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
    geometry = trunk.Geometry(
        (height.strides[0], width.strides[1]), along_a.margins, (height.dilation[0], width.dilation[1])
    )
    (taps_a, taps_b), n_results = (prod(w.kernel.shape[:2]) for w in (a, b)), prod(op.outputs[0].shape)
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
    return trunk.convolution(editor, x, trunk.Weights(kernel, bias, b.activation), geometry)


def _still_axes(weights: trunk.Weights, geometry: trunk.Geometry) -> set[int]:
    """Those along which a convolution takes each place by itself."""
    settings = zip(weights.kernel.shape, geometry.strides, geometry.margins, strict=False)
    return {axis for axis, setting in enumerate(settings) if setting == (1, 1, (0, 0))}


RULES = (_dense_layers, _convolutions)
