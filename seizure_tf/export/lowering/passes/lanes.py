"""Convolutions, dense layers and pooling, shaped so that their kernels fill the processor's vector lanes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, gcd, inf, prod

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.costs import COPY, INT8_HANDICAP, LANES, Cost, convolution_cost
from seizure_tf.export.graph import Graph, Op, Shape, Tensor, constant
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.passes import shapes
from seizure_tf.export.lowering.passes.editor import Editor, settled, swept
from seizure_tf.export.lowering.trunk import Geometry, Weights

# A dense layer with fewer outputs than lanes is cut into strips from this many inputs on.
_LONG_INPUT = 16_384
# A wider kernel is a larger file, and beyond this many weights it leaves the cache.
_MOST_WIDENED_WEIGHTS = 100_000
# Another layout must save this fraction of the time, since the costs are rough.
_LEAST_GAIN = 0.07
_COST_OF_A_CALL = 4_000


def fit_to_lanes(graph: Graph, handicap: float = INT8_HANDICAP) -> Graph:
    """A convolution is shaped for int8, unless it would take over `handicap` times as long as in float."""
    graph = swept(graph, (partial(_convolution, handicap), _dense_in_strips, _pooling_in_two_steps))
    return settled(swept(graph, [_padding_by_rows]), shapes.RULES)


@dataclass(frozen=True)
class _Layout:
    joined: int = 1
    """How many groups become one."""
    block: int = 1
    """How many neighbouring outputs are computed together."""
    fold: int = 1
    """How many neighbouring samples are read as one pixel."""


def _convolution(handicap: float, editor: Editor, op: Op) -> Tensor | None:
    if op.role != "trunk" or op.kind not in trunk.CONVOLUTIONS:
        return None
    x, geometry = editor.unpadded(op)
    x, weights, geometry = _along_one_row(editor, x, trunk.weights_of(op), geometry)
    layout = _best_layout(x.shape, weights.kernel.shape, geometry, handicap)
    n_groups = x.shape[3] // weights.kernel.shape[2]
    weights = replace(weights, kernel=trunk.in_fewer_groups(weights.kernel, n_groups, layout.joined))
    if layout.block == layout.fold == 1:
        y = trunk.convolution(editor, x, weights, geometry)
    else:
        y = _widened(editor, x, weights, geometry, layout.block, layout.fold)
    return editor.reshape(y, op.output.shape)


def _along_one_row(
    graph: Graph, x: Tensor, weights: Weights, geometry: Geometry
) -> tuple[Tensor, Weights, Geometry]:
    """Where a kernel spans all electrodes, they become channels, and what is left is a row."""
    n, height, width, n_chans = x.shape
    kernel = weights.kernel
    spans_height, spans_width = (
        kernel.shape[axis] == size
        and geometry.margins[axis] == (0, 0)
        and (size == 1 or kernel.shape[2] == n_chans)
        for axis, size in enumerate((height, width))
    )
    if spans_width and height > 1:
        x, geometry = graph.reshape(x, (n, 1, height, -1)), geometry.turned()
    elif spans_height and height > 1 and n_chans < LANES // 2:
        x, kernel = graph.reshape(graph.transpose(x, (0, 2, 1, 3)), (n, 1, width, -1)), kernel.swapaxes(0, 1)
    else:
        return x, weights, geometry
    row = replace(weights, kernel=kernel.reshape(1, len(kernel), -1, kernel.shape[3]))
    return x, row, geometry


def _best_layout(image: Shape, kernel: Shape, geometry: Geometry, handicap: float) -> _Layout:
    blocks = (1, 2, 4, 8, 16) if geometry.dilation[1] == 1 else ()
    widenings = [(block, fold) for block in blocks for fold in _divisors(block * geometry.strides[1])]
    layouts = [_Layout(n, *each) for n in _divisors(image[3] // kernel[2]) for each in widenings or [(1, 1)]]
    costs = {layout: _cost(layout, image, kernel, geometry) for layout in layouts}

    def cheapest(price: Callable[[Cost], float]) -> _Layout:
        best = min(costs, key=lambda layout: price(costs[layout]))
        return best if price(costs[best]) < (1 - _LEAST_GAIN) * price(costs[_Layout()]) else _Layout()

    for_float, for_int8 = cheapest(lambda cost: cost.in_float), cheapest(lambda cost: cost.in_int8)
    both = Cost(costs[for_float].in_float, costs[for_int8].in_int8)
    return for_int8 if both.suits_int8(handicap) else for_float


def _divisors(number: int) -> list[int]:
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def _taps(width: int, stride: int, block: int, fold: int) -> int:
    return ceil(((block - 1) * stride + width) / fold)


def _cost(layout: _Layout, image: Shape, kernel: Shape, geometry: Geometry) -> Cost:
    height, width, n_chans, n_filters = kernel
    block, fold, n_groups = layout.block, layout.fold, image[3] // n_chans // layout.joined
    out_height, out_width = geometry.result_size(image, kernel)
    taps = _taps(width, geometry.strides[1], block, fold)
    wide = height, taps, fold * n_chans * layout.joined, block * n_filters
    if prod(wide) > max(_MOST_WIDENED_WEIGHTS, 1.25 * prod(kernel)):
        return Cost(inf, inf)
    n_rows = image[0] * out_height
    copied = []
    if block * fold > 1:
        n_read, n_written = prod(image), n_rows * out_width * n_filters
        copied = [n_read] + [n_written] * (out_width % block > 0)
        copied += [n_read * 2] * (n_groups > 1 and fold > 1) + [n_written * 2] * (n_groups > 1 and block > 1)
    cost = convolution_cost(wide, n_groups, n_rows * ceil(out_width / block))
    calls, copies = _COST_OF_A_CALL * len(copied), COPY * sum(copied)
    return Cost(cost.in_float + calls + copies, cost.in_int8 + calls + copies / 2)


def _widened(graph: Graph, x: Tensor, weights: Weights, geometry: Geometry, block: int, fold: int) -> Tensor:
    """The same convolution, with neighbouring samples side by side in the channels.

    Channels come last in memory, so reading `fold` samples as one pixel moves no data, unless there are
    groups to keep together. The new kernel holds the old one `block` times, each copy one stride further on.
    """
    height, width, n_chans, n_filters = weights.kernel.shape
    n_groups, stride = x.shape[3] // n_chans, geometry.strides[1]
    out_height, out_width = geometry.result_size(x.shape, weights.kernel.shape)
    n_blocks, taps = ceil(out_width / block), _taps(width, stride, block, fold)

    by_group = weights.kernel.reshape(height, width, n_chans, n_groups, -1)
    kernel = np.zeros((height, taps * fold, n_chans, n_groups, block, n_filters // n_groups))
    for copy in range(block):
        kernel[:, copy * stride : copy * stride + width, :, :, copy] = by_group
    bias = np.tile(weights.bias.reshape(n_groups, -1), block).ravel()
    wide = Weights(kernel.reshape(height, taps, fold * n_chans, -1), bias, weights.activation)

    needed = (n_blocks - 1) * block * stride + taps * fold
    before = min(geometry.margins[1][0], needed - 1)
    x = graph.slice(x, 2, 0, min(x.shape[2], needed - before))
    x = graph.pad(x, {1: geometry.margins[0], 2: (before, needed - before - x.shape[2])})
    x = _regrouped(graph, graph.reshape(x, (*x.shape[:2], needed // fold, -1)), fold, n_groups)
    strides = (geometry.strides[0], block * stride // fold)
    y = trunk.convolution(graph, x, wide, Geometry(strides, dilation=geometry.dilation))
    y = graph.reshape(_regrouped(graph, y, n_groups, block), (x.shape[0], out_height, -1, n_filters))
    return graph.slice(y, 2, 0, out_width)


def _regrouped(graph: Graph, x: Tensor, outer: int, inner: int) -> Tensor:
    """The channels' order from `[outer, inner, rest]` to `[inner, outer, rest]`."""
    if 1 in (outer, inner):
        return x
    parts = graph.reshape(x, (prod(x.shape[:3]), outer, inner, -1))
    return graph.reshape(graph.transpose(parts, (0, 2, 1, 3)), x.shape)


def _dense_in_strips(editor: Editor, op: Op) -> Tensor | None:
    """A long input with few outputs, whose packed weights would be mostly padding and overflow the cache.

    Every strip of the input meets every strip of the weights, and a second layer adds the matching pairs.
    """
    if op.role != "trunk" or op.kind != "FULLY_CONNECTED":
        return None
    x, (n_outputs, n_inputs) = op.inputs[0], op.inputs[1].shape
    if x.shape != (1, n_inputs) or n_inputs < _LONG_INPUT or 2 * n_outputs > LANES:
        return None
    weights, n_strips = trunk.weights_of(op), LANES // n_outputs
    length = ceil(n_inputs / n_strips)
    spare = n_strips * length - n_inputs
    kernel = np.pad(weights.kernel, ((0, spare), (0, 0))).reshape(n_strips, length, n_outputs)
    strips = editor.reshape(editor.pad(x, {1: (0, spare)}), (1, n_strips, length))
    pairs = editor.dense(strips, constant(kernel.transpose(0, 2, 1).reshape(-1, length)), None, "trunk")
    matching = constant(np.kron(np.eye(n_strips).ravel(), np.eye(n_outputs)))
    pairs = editor.reshape(pairs, (1, matching.shape[1]))
    return editor.dense(pairs, matching, constant(weights.bias), "", weights.activation)


def _pooling_in_two_steps(editor: Editor, op: Op) -> Tensor | None:
    """Windows that overlap much share their pieces, so those are pooled first."""
    if op.kind not in ("AVERAGE_POOL_2D", "MAX_POOL_2D") or op.options.padding != schema.Padding.VALID:
        return None
    size = op.options.filterHeight, op.options.filterWidth
    strides = op.options.strideH, op.options.strideW
    piece = gcd(size[0], strides[0]), gcd(size[1], strides[1])
    if op.activation or prod(piece) < 3 or prod(size) < 2 * prod(strides):
        return None
    pieces = trunk.pooling(editor, op.kind, op.inputs[0], piece, piece, "valid")
    rest = ((pair[0] // piece[0], pair[1] // piece[1]) for pair in (size, strides))
    return trunk.pooling(editor, op.kind, pieces, next(rest), next(rest), "valid")


def _padding_by_rows(editor: Editor, op: Op) -> Tensor | None:
    if op.kind != "PAD" or op.inputs[1].data is None or op.inputs[1].data[-1].any():
        return None
    return editor.pad(op.inputs[0], dict(enumerate(op.inputs[1].data.tolist())))
