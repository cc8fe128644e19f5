"""Dense layers, and what slides over one or two axes: convolutions, pooling, padding and cropping."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from keras import layers

from seizure_tf.export.graph import Array, Graph, Tensor, array
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.families import Lowering
from seizure_tf.export.lowering.families.activations import activate


def _channels_last(graph: Graph, layer: Any, x: Tensor, back: bool = False) -> Tensor:
    """Or the way `back` to the layer's own order. A pass removes the two where they meet."""
    if getattr(layer, "data_format", None) != "channels_first" or len(x.shape) < 3:
        return x
    return graph.transpose(x, (0, *np.roll(range(1, len(x.shape)), 1 if back else -1)))


def _on_image(step: Callable[[Graph, Any, Tensor], Tensor]) -> Lowering:
    """`step` takes `[n, height, width, channels]`, though the layer may be 1D or have its channels first."""

    def lowering(graph: Graph, layer: Any, x: Tensor) -> Tensor:
        x = _channels_last(graph, layer, x)
        if len(x.shape) == 4:
            y = step(graph, layer, x)
        else:
            y = step(graph, layer, graph.reshape(x, (x.shape[0], 1, *x.shape[1:])))
            y = graph.reshape(y, (y.shape[0], *y.shape[2:]))
        y = _channels_last(graph, layer, y, back=True)
        return activate(graph, y, layer.activation) if hasattr(layer, "activation") else y

    return lowering


def _pair(sizes: Sequence[int]) -> trunk.Pair:
    return (sizes[0], sizes[1]) if len(sizes) == 2 else (1, sizes[0])


def _with_bias(layer: Any, kernel: Array) -> trunk.Weights:
    return trunk.Weights(kernel, array(layer.bias) if layer.use_bias else np.zeros(kernel.shape[-1]))


def _dense(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    return activate(graph, trunk.dense(graph, x, _with_bias(layer, array(layer.kernel))), layer.activation)


def _kernel(variable: Any, is_depthwise: bool = False) -> Array:
    kernel = array(variable).reshape(-1, *variable.shape[-3:])
    return kernel.reshape(*kernel.shape[:2], 1, -1) if is_depthwise else kernel


def _moving(graph: Graph, layer: Any, image: Tensor, weights: trunk.Weights) -> Tensor:
    geometry = trunk.Geometry(_pair(layer.strides), dilation=_pair(layer.dilation_rate))
    geometry = geometry.padded(layer.padding, image.shape, weights.kernel.shape)
    return trunk.convolution(graph, image, weights, geometry)


def _convolution(graph: Graph, layer: Any, image: Tensor) -> Tensor:
    kernel = _kernel(layer.kernel, is_depthwise=hasattr(layer, "depth_multiplier"))
    return _moving(graph, layer, image, _with_bias(layer, kernel))


def _separable(graph: Graph, layer: Any, image: Tensor) -> Tensor:
    kernel = _kernel(layer.depthwise_kernel, is_depthwise=True)
    image = _moving(graph, layer, image, trunk.Weights(kernel, np.zeros(kernel.shape[-1])))
    pointwise = _with_bias(layer, _kernel(layer.pointwise_kernel))
    return trunk.convolution(graph, image, pointwise, trunk.Geometry())


def _pooling(kind: str, graph: Graph, layer: Any, image: Tensor) -> Tensor:
    return trunk.pooling(graph, kind, image, _pair(layer.pool_size), _pair(layer.strides), layer.padding)


def _global_pooling(kind: str, graph: Graph, layer: Any, x: Tensor) -> Tensor:
    y = graph.reduce(kind, _channels_last(graph, layer, x), range(1, len(x.shape) - 1), layer.keepdims)
    return _channels_last(graph, layer, y, back=True)


def _margins(sizes: Any) -> trunk.Margins:
    height, width = sizes if np.ndim(sizes) == 2 else ((0, 0), sizes)
    return (height[0], height[1]), (width[0], width[1])


def _cropping(graph: Graph, layer: Any, image: Tensor) -> Tensor:
    for axis, (before, after) in enumerate(_margins(layer.cropping), 1):
        image = graph.slice(image, axis, before, image.shape[axis] - before - after)
    return image


_IN_1D_AND_2D: dict[str, Lowering] = {
    "Conv": _on_image(_convolution),
    "DepthwiseConv": _on_image(_convolution),
    "SeparableConv": _on_image(_separable),
    "MaxPooling": _on_image(partial(_pooling, "MAX_POOL_2D")),
    "AveragePooling": _on_image(partial(_pooling, "AVERAGE_POOL_2D")),
    "GlobalMaxPooling": partial(_global_pooling, "REDUCE_MAX"),
    "GlobalAveragePooling": partial(_global_pooling, "MEAN"),
    "ZeroPadding": _on_image(lambda graph, layer, x: trunk.zero_padded(graph, x, _margins(layer.padding))),
    "Cropping": _on_image(_cropping),
}
LOWERINGS: dict[type, Lowering] = {
    **{getattr(layers, f"{name}{n}D"): how for name, how in _IN_1D_AND_2D.items() for n in (1, 2)},
    layers.Dense: _dense,
    layers.Flatten: lambda graph, layer, x: graph.reshape(_channels_last(graph, layer, x), (x.shape[0], -1)),
}
