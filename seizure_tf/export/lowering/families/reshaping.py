"""Layers that move values or pass them on, and compute nothing."""

from typing import Any

from keras import layers

from seizure_tf.export.graph import Graph, Tensor
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.families.axes import Lowering, channels_last, on_image

_IDLE_AT_INFERENCE = (
    layers.Dropout, layers.SpatialDropout1D, layers.SpatialDropout2D, layers.SpatialDropout3D,
    layers.AlphaDropout, layers.GaussianNoise, layers.GaussianDropout, layers.Identity,
    layers.ActivityRegularization,
)  # fmt: skip


def _flatten(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    return graph.reshape(channels_last(graph, layer, x), (x.shape[0], -1))


def _margins(sizes: Any, x: Tensor) -> trunk.Margins:
    height, width = sizes if len(x.shape) == 4 else ((0, 0), sizes)
    return (height[0], height[1]), (width[0], width[1])


def _zero_padding(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    return on_image(
        graph, layer, x, lambda image: trunk.zero_padded(graph, image, _margins(layer.padding, x))
    )


def _cropping(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    def cropped(image: Tensor) -> Tensor:
        for axis, (before, after) in enumerate(_margins(layer.cropping, x), 1):
            image = graph.slice(image, axis, before, image.shape[axis] - before - after)
        return image

    return on_image(graph, layer, x, cropped)


LOWERINGS: dict[type, Lowering] = {
    **dict.fromkeys(_IDLE_AT_INFERENCE, lambda graph, layer, x: x),
    layers.Reshape: lambda graph, layer, x: graph.reshape(x, (x.shape[0], *layer.target_shape)),
    layers.Flatten: _flatten,
    layers.Permute: lambda graph, layer, x: graph.transpose(x, (0, *layer.dims)),
    **dict.fromkeys([layers.ZeroPadding1D, layers.ZeroPadding2D], _zero_padding),
    **dict.fromkeys([layers.Cropping1D, layers.Cropping2D], _cropping),
}
