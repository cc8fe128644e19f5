"""Convolutions, dense layers and pooling as plain operators, and read back from them."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import NO_ACTIVATION, Array, Graph, Op, Shape, Tensor, constant

Pair = tuple[int, int]
Margins = tuple[Pair, Pair]

CONVOLUTIONS = ("CONV_2D", "DEPTHWISE_CONV_2D")
WEIGHTED = (*CONVOLUTIONS, "FULLY_CONNECTED")
NO_MARGINS = ((0, 0), (0, 0))


@dataclass(frozen=True)
class Weights:
    """A layer's weights, with what follows it folded in. The kernel's last axis is the outputs."""

    kernel: Array
    """`[inputs, outputs]`, or `[height, width, channels in a group, filters]`."""
    bias: Array
    activation: int = NO_ACTIVATION


@dataclass(frozen=True)
class Geometry:
    """How a kernel moves over height and width. A layer along time alone has a height of 1."""

    strides: Pair = (1, 1)
    margins: Margins = NO_MARGINS
    """The zeros before and after."""
    dilation: Pair = (1, 1)

    def padded(self, padding: str, image: Shape, kernel: Shape) -> "Geometry":
        """With the margins that Keras's `padding` gives to this image and kernel."""
        margins = []
        for size, span, stride in zip(image[1:3], self._spans(kernel), self.strides, strict=True):
            total = max((ceil(size / stride) - 1) * stride + span - size, 0) if padding == "same" else 0
            margins.append((span - 1, 0) if padding == "causal" else (total // 2, total - total // 2))
        return replace(self, margins=(margins[0], margins[1]))

    def result_size(self, image: Shape, kernel: Shape) -> Pair:
        axes = zip(image[1:3], self.margins, self._spans(kernel), self.strides, strict=True)
        height, width = ((size + sum(zeros) - span) // stride + 1 for size, zeros, span, stride in axes)
        return height, width

    def turned(self) -> "Geometry":
        return Geometry(self.strides[::-1], self.margins[::-1], self.dilation[::-1])

    def _spans(self, kernel: Shape) -> list[int]:
        return [(taps - 1) * dilation + 1 for taps, dilation in zip(kernel[:2], self.dilation, strict=True)]


def zero_padded(graph: Graph, x: Tensor, margins: Margins) -> Tensor:
    """An image with zeros around it, in the one operator that a convolution can take in again."""
    return x if margins == NO_MARGINS else graph.plain_pad(x, [(0, 0), *margins, (0, 0)])


def convolution(graph: Graph, x: Tensor, weights: Weights, geometry: Geometry) -> Tensor:
    """`x` is `[n, height, width, channels]`. A kernel with fewer channels reads them in groups."""
    _, _, n_chans, n_filters = shape = weights.kernel.shape
    size = geometry.result_size(x.shape, shape)
    is_same = NO_MARGINS != geometry.margins == geometry.padded("same", x.shape, shape).margins
    if not is_same:
        x = zero_padded(graph, x, geometry.margins)
    if n_chans == 1 < x.shape[3]:
        kind, options = "DEPTHWISE_CONV_2D", schema.DepthwiseConv2DOptionsT()
        options.depthMultiplier = n_filters // x.shape[3]
        kernel, version = weights.kernel.transpose(2, 0, 1, 3), 1 if geometry.dilation == (1, 1) else 2
    else:
        kind, options = "CONV_2D", schema.Conv2DOptionsT()
        kernel, version = weights.kernel.transpose(3, 0, 1, 2), 1 if n_chans == x.shape[3] else 6
    options.padding = schema.Padding.SAME if is_same else schema.Padding.VALID
    options.strideH, options.strideW = map(int, geometry.strides)
    options.dilationHFactor, options.dilationWFactor = map(int, geometry.dilation)
    options.fusedActivationFunction = weights.activation
    inputs = [x, constant(kernel), constant(weights.bias)]
    return graph.emit(kind, inputs, (x.shape[0], *size, n_filters), options, role="trunk", version=version)


def dense(graph: Graph, x: Tensor, weights: Weights) -> Tensor:
    return graph.dense(x, constant(weights.kernel.T), constant(weights.bias), "trunk", weights.activation)


def pooling(graph: Graph, kind: str, x: Tensor, size: Pair, strides: Pair, padding: str) -> Tensor:
    geometry = Geometry(strides).padded(padding, x.shape, size)
    options = schema.Pool2DOptionsT()
    options.padding = schema.Padding.VALID if geometry.margins == NO_MARGINS else schema.Padding.SAME
    options.strideH, options.strideW = strides
    options.filterHeight, options.filterWidth = size
    return graph.emit(kind, [x], (x.shape[0], *geometry.result_size(x.shape, size), x.shape[3]), options)


def weights_of(op: Op) -> Weights:
    axes = {"CONV_2D": (1, 2, 3, 0), "DEPTHWISE_CONV_2D": (1, 2, 0, 3), "FULLY_CONNECTED": (1, 0)}[op.kind]
    kernel = op.inputs[1].data.transpose(axes).astype(np.float64)
    bias_tensor = op.inputs[2] if len(op.inputs) > 2 else None
    bias = np.zeros(kernel.shape[-1]) if bias_tensor is None else bias_tensor.data.astype(np.float64)
    return Weights(kernel, bias, op.activation)


def geometry_of(op: Op) -> Geometry:
    options = op.options
    strides, dilation = (options.strideH, options.strideW), (options.dilationHFactor, options.dilationWFactor)
    padding = "same" if options.padding == schema.Padding.SAME else "valid"
    return Geometry(strides, dilation=dilation).padded(padding, op.inputs[0].shape, op.inputs[1].shape[1:])


def repeated(graph: Graph, op: Op, x: Tensor, weights: Weights) -> Tensor:
    """The weighted operator again, under its own name, with this input and these weights."""
    graph.layer = op.layer
    if op.kind == "FULLY_CONNECTED":
        return dense(graph, x, weights)
    return convolution(graph, x, weights, geometry_of(op))


def in_fewer_groups(kernel: Array, n_groups: int, n_joined: int) -> Array:
    """The same convolution's kernel with every `n_joined` neighbouring groups as one, filled with zeros."""
    height, width, n_chans, n_filters = kernel.shape
    place = np.arange(n_filters) // (n_filters // n_groups) % n_joined
    is_read = np.arange(n_joined)[:, None, None] == place
    return (kernel[:, :, None] * is_read).reshape(height, width, n_joined * n_chans, n_filters)
