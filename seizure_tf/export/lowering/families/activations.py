"""Activations, as layers and as the functions that other layers name."""

from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from keras import activations, layers

from seizure_tf.export.graph import Function, Graph, Tensor, array, constant, unary
from seizure_tf.export.lowering.families import Lowering
from seizure_tf.export.lowering.traced import trace
from seizure_tf.layers.hard_sigmoid import keras2_hard_sigmoid


def leaky_relu(graph: Graph, x: Tensor, slope: float = 0.2) -> Tensor:
    return graph.unary("LEAKY_RELU", x, schema.LeakyReluOptionsT(alpha=float(slope)))


def softmax(graph: Graph, x: Tensor, axis: int = -1) -> Tensor:
    swapped = list(range(len(x.shape)))
    swapped[axis], swapped[-1] = swapped[-1], swapped[axis]
    y = graph.unary("SOFTMAX", graph.transpose(x, swapped), schema.SoftmaxOptionsT(beta=1.0))
    return graph.transpose(y, swapped)


def _hard_sigmoid(graph: Graph, x: Tensor) -> Tensor:
    return graph.multiply(graph.unary("RELU6", graph.add(x, constant([3]))), constant([1 / 6]))


FUNCTIONS: dict[Any, Function] = {
    activations.linear: lambda graph, x: x,
    activations.relu: unary("RELU"),
    activations.relu6: unary("RELU6"),
    activations.leaky_relu: leaky_relu,
    activations.elu: unary("ELU"),
    activations.gelu: unary("GELU", schema.GeluOptionsT()),
    activations.sigmoid: unary("LOGISTIC"),
    activations.tanh: unary("TANH"),
    activations.silu: lambda graph, x: graph.multiply(x, graph.unary("LOGISTIC", x)),
    activations.hard_sigmoid: _hard_sigmoid,
    keras2_hard_sigmoid: lambda graph, x: _hard_sigmoid(graph, graph.multiply(x, constant([6 / 5]))),
    activations.hard_silu: lambda graph, x: graph.multiply(x, _hard_sigmoid(graph, x)),
    activations.exponential: unary("EXP"),
    activations.softmax: softmax,
}


def activate(graph: Graph, x: Tensor, function: Any) -> Tensor:
    return FUNCTIONS[function](graph, x) if function in FUNCTIONS else trace(graph, function, [x])


def _relu(graph: Graph, layer: Any, x: Tensor) -> Tensor | None:
    if layer.threshold or (layer.negative_slope and layer.max_value is not None):
        return None
    if layer.negative_slope:
        return leaky_relu(graph, x, layer.negative_slope)
    if layer.max_value in (None, 6):
        return graph.unary("RELU6" if layer.max_value else "RELU", x)
    return graph.binary("MINIMUM", graph.unary("RELU", x), constant([layer.max_value]))


def _prelu(graph: Graph, layer: Any, x: Tensor) -> Tensor:
    slopes = array(layer.alpha)
    if slopes.size == slopes.shape[-1] == x.shape[-1]:
        return graph.emit("PRELU", [x, constant(slopes.ravel())], x.shape)
    below = graph.binary("MINIMUM", x, constant([0]))
    return graph.add(x, graph.multiply(below, constant(slopes - 1)))


def softmax_layer(graph: Graph, layer: Any, x: Tensor) -> Tensor | None:
    axes = np.atleast_1d(layer.axis)
    return softmax(graph, x, int(axes[0])) if len(axes) == 1 and layer.axis is not None else None


LOWERINGS: dict[type, Lowering] = {
    layers.Activation: lambda graph, layer, x: activate(graph, x, layer.activation),
    layers.ReLU: _relu,
    layers.LeakyReLU: lambda graph, layer, x: leaky_relu(graph, x, layer.negative_slope),
    layers.ELU: lambda graph, layer, x: graph.unary("ELU", x) if layer.alpha == 1 else None,
    layers.PReLU: _prelu,
    layers.Softmax: softmax_layer,
}
