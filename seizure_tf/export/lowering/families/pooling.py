"""Maximum and average pooling, local and global, in 1D and 2D."""

from typing import Any

from keras import layers

from seizure_tf.export.graph import Graph, Tensor
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.families.axes import Lowering, as_in_layer, channels_last, on_image, pair


def _local(kind: str) -> Lowering:
    def lowering(graph: Graph, layer: Any, x: Tensor) -> Tensor:
        settings = pair(layer.pool_size), pair(layer.strides), layer.padding
        return on_image(graph, layer, x, lambda image: trunk.pooling(graph, kind, image, *settings))

    return lowering


def _global(kind: str) -> Lowering:
    def lowering(graph: Graph, layer: Any, x: Tensor) -> Tensor:
        y = graph.reduce(kind, channels_last(graph, layer, x), range(1, len(x.shape) - 1), layer.keepdims)
        return as_in_layer(graph, layer, y)

    return lowering


LOWERINGS: dict[type, Lowering] = {
    **dict.fromkeys([layers.MaxPooling1D, layers.MaxPooling2D], _local("MAX_POOL_2D")),
    **dict.fromkeys([layers.AveragePooling1D, layers.AveragePooling2D], _local("AVERAGE_POOL_2D")),
    **dict.fromkeys([layers.GlobalMaxPooling1D, layers.GlobalMaxPooling2D], _global("REDUCE_MAX")),
    **dict.fromkeys([layers.GlobalAveragePooling1D, layers.GlobalAveragePooling2D], _global("MEAN")),
}
