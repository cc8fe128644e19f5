"""Layers that join branches."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

from keras import layers

from seizure_tf.export.graph import Graph, Tensor, constant
from seizure_tf.export.lowering.families.axes import Lowering, operand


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


LOWERINGS: dict[type, Lowering] = {
    layers.Add: partial(_joined, "ADD"),
    layers.Subtract: partial(_joined, "SUB"),
    layers.Multiply: partial(_joined, "MUL"),
    layers.Maximum: partial(_joined, "MAXIMUM"),
    layers.Minimum: partial(_joined, "MINIMUM"),
    layers.Average: _average,
    layers.Concatenate: concatenate,
}
