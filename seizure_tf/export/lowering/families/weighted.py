"""Dense layers, and convolutions in 1D and 2D: plain, grouped, depthwise and separable."""

from collections.abc import Callable
from typing import Any

import numpy as np
from keras import layers

from seizure_tf.export.graph import Array, Graph, Tensor
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.families.activations import activate
from seizure_tf.export.lowering.families.axes import Lowering, array, on_image, pair


def _with_bias(layer: Any, kernel: Array) -> trunk.Weights:
    return trunk.Weights(kernel, array(layer.bias) if layer.use_bias else np.zeros(kernel.shape[-1]))


def _dense(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    return activate(graph, trunk.dense(graph, x, _with_bias(layer, array(layer.kernel))), layer.activation)


def _kernel(variable: Any) -> Array:
    return array(variable).reshape(-1, *variable.shape[-3:])


def _depthwise_kernel(variable: Any) -> Array:
    kernel = _kernel(variable)
    return kernel.reshape(*kernel.shape[:2], 1, -1)


def _moving(graph: Graph, layer: Any, image: Tensor, weights: trunk.Weights) -> Tensor:
    geometry = trunk.Geometry(pair(layer.strides), dilation=pair(layer.dilation_rate))
    return trunk.convolution(
        graph, image, weights, geometry.padded(layer.padding, image.shape, weights.kernel.shape)
    )


def _plain(graph: Graph, layer: Any, image: Tensor) -> Tensor:
    return _moving(graph, layer, image, _with_bias(layer, _kernel(layer.kernel)))


def _depthwise(graph: Graph, layer: Any, image: Tensor) -> Tensor:
    return _moving(graph, layer, image, _with_bias(layer, _depthwise_kernel(layer.kernel)))


def _separable(graph: Graph, layer: Any, image: Tensor) -> Tensor:
    kernel = _depthwise_kernel(layer.depthwise_kernel)
    image = _moving(graph, layer, image, trunk.Weights(kernel, np.zeros(kernel.shape[-1])))
    pointwise = _with_bias(layer, _kernel(layer.pointwise_kernel))
    return trunk.convolution(graph, image, pointwise, trunk.Geometry())


def _convolution(step: Callable[[Graph, Any, Tensor], Tensor]) -> Lowering:
    def lowering(graph: Graph, layer: Any, x: Tensor) -> Tensor:
        y = on_image(graph, layer, x, lambda image: step(graph, layer, image))
        return activate(graph, y, layer.activation)

    return lowering


LOWERINGS: dict[type, Lowering] = {
    layers.Dense: _dense,
    **dict.fromkeys([layers.Conv1D, layers.Conv2D], _convolution(_plain)),
    **dict.fromkeys([layers.DepthwiseConv1D, layers.DepthwiseConv2D], _convolution(_depthwise)),
    **dict.fromkeys([layers.SeparableConv1D, layers.SeparableConv2D], _convolution(_separable)),
}
