"""Convolutions, pooling and dense layers, shaped so that their kernels fill the processor's vector lanes."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import NO_ACTIVATION, Array, Graph, Tensor, constant

Pair = tuple[int, int]

# A matrix kernel computes this many outputs at once, whether or not the layer has them.
_LANES = 16
# It reads a pixel's channels in groups of this many, and pays about as much again for each tap.
_CHANNEL_GROUP = 8
# A dense layer with fewer outputs than lanes is cut into strips from this many inputs on.
_LONG_INPUT = 16_384


@dataclass(frozen=True)
class Weights:
    """A layer's weights, with what follows it folded in. The kernel's last axis is the outputs."""

    kernel: Array
    bias: Array
    activation: int = NO_ACTIVATION

    def then_affine(self, gain: Array, offset: Array) -> "Weights":
        return replace(self, kernel=self.kernel * gain, bias=self.bias * gain + offset)


@dataclass(frozen=True)
class Geometry:
    """How a kernel moves over height and width. A layer along time alone has a height of 1."""

    strides: Pair
    padding: str
    dilation: Pair = (1, 1)


def _margins(size: int, span: int, stride: int, padding: str) -> Pair:
    if padding == "causal":
        return span - 1, 0
    total = max((ceil(size / stride) - 1) * stride + span - size, 0) if padding == "same" else 0
    return total // 2, total - total // 2


def _layout(x: Tensor, kernel_size: Pair, geometry: Geometry) -> tuple[dict[int, Pair], Pair]:
    """The zeros around `x` by axis, and the result's height and width."""
    margins, sizes = {}, []
    for axis, taps, stride, dilation in zip(
        (1, 2), kernel_size, geometry.strides, geometry.dilation, strict=True
    ):
        span = (taps - 1) * dilation + 1
        margins[axis] = _margins(x.shape[axis], span, stride, geometry.padding)
        sizes.append((x.shape[axis] + sum(margins[axis]) - span) // stride + 1)
    return margins, (sizes[0], sizes[1])


def convolution(graph: Graph, x: Tensor, weights: Weights, geometry: Geometry) -> Tensor:
    """`x` is `[1, height, width, channels]`, the kernel `[height, width, channels, filters]`."""
    if x.shape[2] == weights.kernel.shape[1] == 1 < x.shape[1]:  # a column and a row are the same in memory
        turned = Geometry(geometry.strides[::-1], geometry.padding, geometry.dilation[::-1])
        row = graph.reshape(x, (1, 1, x.shape[1], x.shape[3]))
        y = convolution(graph, row, replace(weights, kernel=weights.kernel.swapaxes(0, 1)), turned)
        return graph.reshape(y, (1, y.shape[2], 1, y.shape[3]))
    if geometry.dilation == (1, 1):
        block, fold = _best_widening(weights.kernel.shape, geometry.strides[1])
        if (block, fold) != (1, 1):
            return _widened(graph, x, weights, geometry, block, fold)
    return _convolve(graph, x, weights, geometry)


def _convolve(graph: Graph, x: Tensor, weights: Weights, geometry: Geometry, multiplier: int = 0) -> Tensor:
    height, width, _, n_filters = weights.kernel.shape
    margins, size = _layout(x, (height, width), geometry)
    if geometry.padding == "causal":
        x = graph.pad(x, margins)
    if multiplier:
        kind, options = "DEPTHWISE_CONV_2D", schema.DepthwiseConv2DOptionsT(depthMultiplier=multiplier)
        kernel = weights.kernel.transpose(2, 0, 1, 3)
    else:
        kind, options, kernel = "CONV_2D", schema.Conv2DOptionsT(), weights.kernel.transpose(3, 0, 1, 2)
    options.padding = schema.Padding.SAME if geometry.padding == "same" else schema.Padding.VALID
    options.strideH, options.strideW = geometry.strides
    options.dilationHFactor, options.dilationWFactor = geometry.dilation
    options.fusedActivationFunction = weights.activation
    return graph.emit(
        kind, [x, constant(kernel), constant(weights.bias)], (1, *size, n_filters), options, "trunk"
    )


def depthwise_convolution(graph: Graph, x: Tensor, weights: Weights, geometry: Geometry) -> Tensor:
    """The kernel is `[height, width, 1, channels * multiplier]`."""
    return _convolve(graph, x, weights, geometry, multiplier=weights.kernel.shape[-1] // x.shape[-1])


def _best_widening(kernel_shape: tuple[int, ...], stride: int) -> Pair:
    """How many outputs to compute together, and how many samples to read as one pixel."""
    _, width, n_chans, n_filters = kernel_shape

    def cost(choice: Pair) -> float:
        block, fold = choice
        taps = ceil(((block - 1) * stride + width) / fold)
        per_tap = ceil(fold * n_chans / _CHANNEL_GROUP) + 1
        return ceil(block * n_filters / _LANES) * taps * per_tap / block

    blocks = [block for block in (1, 2, 4, 8, 16) if block == 1 or block * n_filters <= 2 * _LANES]
    best = min(
        ((b, fold) for b in blocks for fold in range(1, b * stride + 1) if b * stride % fold == 0), key=cost
    )
    return best if cost(best) < 0.7 * cost((1, 1)) else (1, 1)  # a small gain is lost again in the padding


def _widened(graph: Graph, x: Tensor, weights: Weights, geometry: Geometry, block: int, fold: int) -> Tensor:
    """The same convolution, with neighbouring samples side by side in the channels.

    Channels come last in memory, so reading `fold` samples as one pixel moves no data. The new kernel holds
    the old one `block` times, each copy one stride further on.
    """
    height, width, n_chans, n_filters = weights.kernel.shape
    stride = geometry.strides[1]
    margins, (out_height, out_width) = _layout(x, (height, width), geometry)
    n_blocks, taps = ceil(out_width / block), ceil(((block - 1) * stride + width) / fold)

    kernel = np.zeros((height, taps * fold, n_chans, block, n_filters))
    for copy in range(block):
        kernel[:, copy * stride : copy * stride + width, :, copy] = weights.kernel
    kernel = kernel.reshape(height, taps, fold * n_chans, block * n_filters)

    needed = (n_blocks - 1) * block * stride + taps * fold
    before = margins[2][0]
    x = graph.slice(x, 2, 0, min(x.shape[2], needed - before))
    x = graph.pad(x, {1: margins[1], 2: (before, needed - before - x.shape[2])})
    x = graph.reshape(x, (1, x.shape[1], needed // fold, fold * n_chans))
    wide = Weights(kernel, np.tile(weights.bias, block), weights.activation)
    y = _convolve(graph, x, wide, Geometry((geometry.strides[0], block * stride // fold), "valid"))
    return graph.slice(graph.reshape(y, (1, out_height, n_blocks * block, n_filters)), 2, 0, out_width)


def pooling(graph: Graph, kind: str, x: Tensor, pool_size: Pair, geometry: Geometry) -> Tensor:
    options = schema.Pool2DOptionsT()
    options.padding = schema.Padding.SAME if geometry.padding == "same" else schema.Padding.VALID
    options.strideH, options.strideW = geometry.strides
    options.filterHeight, options.filterWidth = pool_size
    return graph.emit(kind, [x], (1, *_layout(x, pool_size, geometry)[1], x.shape[-1]), options)


def dense(graph: Graph, x: Tensor, weights: Weights) -> Tensor:
    n_inputs, n_outputs = weights.kernel.shape
    if len(x.shape) == 2 and n_inputs >= _LONG_INPUT and 2 * n_outputs <= _LANES:
        return _dense_in_strips(graph, x, weights)
    return graph.dense(x, constant(weights.kernel.T), constant(weights.bias), "trunk", weights.activation)


def _dense_in_strips(graph: Graph, x: Tensor, weights: Weights) -> Tensor:
    """A long input with few outputs, whose packed weights would be mostly padding and overflow the cache.

    Every strip of the input meets every strip of the weights, and a second layer adds the matching pairs.
    """
    n_inputs, n_outputs = weights.kernel.shape
    n_strips = _LANES // n_outputs
    length = ceil(n_inputs / n_strips)
    spare = n_strips * length - n_inputs
    kernel = np.pad(weights.kernel, ((0, spare), (0, 0))).reshape(n_strips, length, n_outputs)
    strips = graph.reshape(graph.pad(x, {1: (0, spare)}), (1, n_strips, length))
    pairs = graph.dense(strips, constant(kernel.transpose(0, 2, 1).reshape(-1, length)), None, "trunk")
    matching = constant(np.kron(np.eye(n_strips).ravel(), np.eye(n_outputs)))
    pairs = graph.reshape(pairs, (1, matching.shape[1]))
    return graph.dense(pairs, matching, constant(weights.bias), "", weights.activation)
