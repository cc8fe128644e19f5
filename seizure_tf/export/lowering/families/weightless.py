"""Layers without weights: pooling, merging branches, and reshaping."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

from keras import layers

from seizure_tf.export.graph import Graph, Tensor, constant
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.families.axes import (
    Lowering,
    as_in_layer,
    channels_last,
    on_image,
    operand,
    pair,
)

_IDLE_AT_INFERENCE = (
    layers.Dropout, layers.SpatialDropout1D, layers.SpatialDropout2D, layers.SpatialDropout3D,
    layers.AlphaDropout, layers.GaussianNoise, layers.GaussianDropout, layers.Identity,
    layers.ActivityRegularization,
)  # fmt: skip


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


def _joined(kind: str, graph: Graph, layer: Any, inputs: Sequence[Any]) -> Tensor:
    parts = list(map(operand, inputs))
    rank = max(len(part.shape) for part in parts)
    # Keras gives a shorter shape its missing axes after the first, where NumPy would put them before.
    parts = [graph.reshape(t, (t.shape[0], *[1] * (rank - len(t.shape)), *t.shape[1:])) for t in parts]
    return reduce(partial(graph.binary, kind), parts)


def _average(graph: Graph, layer: Any, inputs: Sequence[Any]) -> Tensor:
    return graph.multiply(_joined("ADD", graph, layer, inputs), constant([1 / len(inputs)]))


def concatenate(graph: Graph, layer: Any, inputs: Sequence[Any]) -> Tensor:
    parts = list(map(operand, inputs))
    return graph.concatenate(parts, layer.axis % len(parts[0].shape))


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
    **dict.fromkeys([layers.MaxPooling1D, layers.MaxPooling2D], _local("MAX_POOL_2D")),
    **dict.fromkeys([layers.AveragePooling1D, layers.AveragePooling2D], _local("AVERAGE_POOL_2D")),
    **dict.fromkeys([layers.GlobalMaxPooling1D, layers.GlobalMaxPooling2D], _global("REDUCE_MAX")),
    **dict.fromkeys([layers.GlobalAveragePooling1D, layers.GlobalAveragePooling2D], _global("MEAN")),
    layers.Add: partial(_joined, "ADD"),
    layers.Subtract: partial(_joined, "SUB"),
    layers.Multiply: partial(_joined, "MUL"),
    layers.Maximum: partial(_joined, "MAXIMUM"),
    layers.Minimum: partial(_joined, "MINIMUM"),
    layers.Average: _average,
    layers.Concatenate: concatenate,
    **dict.fromkeys(_IDLE_AT_INFERENCE, lambda graph, layer, x: x),
    layers.Reshape: lambda graph, layer, x: graph.reshape(x, (x.shape[0], *layer.target_shape)),
    layers.Flatten: _flatten,
    layers.Permute: lambda graph, layer, x: graph.transpose(x, (0, *layer.dims)),
    **dict.fromkeys([layers.ZeroPadding1D, layers.ZeroPadding2D], _zero_padding),
    **dict.fromkeys([layers.Cropping1D, layers.Cropping2D], _cropping),
}
