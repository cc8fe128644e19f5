"""From a functional Keras model to a float graph for inference, by layer type.

A layer of a type that is not listed here, or with settings that its lowering does not cover, is traced.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import keras
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from keras import activations, layers

from seizure_tf.export.graph import Array, Graph, Tensor, constant
from seizure_tf.export.lowering import recurrence, trunk
from seizure_tf.export.lowering.traced import trace

LstmLowering = Callable[[Graph, Sequence[Tensor], Sequence[recurrence.Cell], bool], list[Tensor]]
"""`(graph, a sequence for each direction, their cells, all_steps)` to each direction's result."""

_FUSED_ACTIVATIONS = {
    activations.relu: schema.ActivationFunctionType.RELU,
    activations.relu6: schema.ActivationFunctionType.RELU6,
}
_UNARY = {activations.relu: "RELU", activations.sigmoid: "LOGISTIC", activations.tanh: "TANH"}
_IDLE_AT_INFERENCE = (
    layers.Dropout, layers.SpatialDropout1D, layers.SpatialDropout2D, layers.GaussianNoise,
    layers.GaussianDropout, layers.Identity, layers.ActivityRegularization,
)  # fmt: skip
_CONVOLUTIONS = (layers.Conv1D, layers.Conv2D)
_DEPTHWISE = (layers.DepthwiseConv1D, layers.DepthwiseConv2D)
_SEPARABLE = (layers.SeparableConv1D, layers.SeparableConv2D)
_POOLS = {
    layers.MaxPooling1D: "MAX_POOL_2D",
    layers.MaxPooling2D: "MAX_POOL_2D",
    layers.AveragePooling1D: "AVERAGE_POOL_2D",
    layers.AveragePooling2D: "AVERAGE_POOL_2D",
}
_GLOBAL_POOLS = {
    layers.GlobalAveragePooling1D: "MEAN",
    layers.GlobalAveragePooling2D: "MEAN",
    layers.GlobalMaxPooling1D: "REDUCE_MAX",
    layers.GlobalMaxPooling2D: "REDUCE_MAX",
}


def lower(model: keras.Model, lstm: LstmLowering) -> Graph:
    graph = Graph([Tensor((1, *model.inputs[0].shape[1:]))])
    return graph.computing(_Walk(graph, lstm).through(model, graph.inputs))


@dataclass
class _Walk:
    """One pass through one model. Keras tensors are known by their `id`."""

    graph: Graph
    lstm: LstmLowering
    sole_reader: dict[int, Any] = field(default_factory=dict)
    folded: set[Any] = field(default_factory=set)

    def through(self, model: keras.Model, inputs: Sequence[Tensor]) -> list[Tensor]:
        model = getattr(model, "_functional", model)  # a Sequential holds a functional model
        by_depth = model._nodes_by_depth
        nodes = [n for depth in sorted(by_depth, reverse=True) for n in by_depth[depth] if not n.is_input]
        reads = Counter(id(t) for t in [*model.outputs, *(t for node in nodes for t in node.input_tensors)])
        self.sole_reader = {id(t): node for node in nodes for t in node.input_tensors if reads[id(t)] == 1}
        values = dict(zip(map(id, model.inputs), inputs, strict=True))
        for node in nodes:
            self.graph.layer = node.operation.name
            results = self._node(node, [values[id(tensor)] for tensor in node.input_tensors])
            values.update(zip(map(id, node.outputs), results, strict=True))
        return [values[id(tensor)] for tensor in model.outputs]

    def _node(self, node: Any, inputs: list[Tensor]) -> list[Tensor]:
        layer = node.operation
        if node in self.folded or type(layer) in _IDLE_AT_INFERENCE:
            return inputs
        if hasattr(getattr(layer, "_functional", layer), "_nodes_by_depth"):
            return _Walk(self.graph, self.lstm).through(layer, inputs)
        if len(node.outputs) == 1 and getattr(layer, "data_format", "channels_last") == "channels_last":
            result = self._by_type(node, inputs)
            if result is not None:
                return [self.graph.reshape(result, (1, *node.outputs[0].shape[1:]))]

        def call(*tensors: Any) -> Any:
            args, kwargs = node.arguments.fill_in(
                dict(zip(map(id, node.input_tensors), tensors, strict=True))
            )
            return keras.tree.flatten(layer(*args, **kwargs))

        return trace(self.graph, call, inputs)

    def _by_type(self, node: Any, inputs: list[Tensor]) -> Tensor | None:
        """The layer's values in any shape, or None. Subclasses may compute something else, and are traced."""
        graph, layer, x = self.graph, node.operation, inputs[0]
        if type(layer) is layers.TimeDistributed and type(layer.layer) is layers.Dense:
            layer = layer.layer
        kind = type(layer)
        if kind in (layers.Reshape, layers.Flatten):
            return x
        if kind is layers.Permute:
            return graph.transpose(x, (0, *layer.dims))
        if kind in (layers.Add, layers.Multiply) and len({len(t.shape) for t in inputs}) == 1:
            return reduce(graph.add if kind is layers.Add else graph.multiply, inputs)
        if kind is layers.Concatenate:
            return graph.concatenate(inputs, layer.axis % len(x.shape))
        if kind in _POOLS:
            geometry = trunk.Geometry(_pair(layer.strides), layer.padding)
            return trunk.pooling(graph, _POOLS[kind], self._as_image(x), _pair(layer.pool_size), geometry)
        if kind in _GLOBAL_POOLS and len(inputs) == 1:
            image, axes = self._as_image(x), constant((1, 2), np.int32)
            return graph.emit(_GLOBAL_POOLS[kind], [image, axes], (1, x.shape[-1]), schema.ReducerOptionsT())
        if kind is layers.LeakyReLU:
            return graph.unary("LEAKY_RELU", x, schema.LeakyReluOptionsT(alpha=float(layer.negative_slope)))
        if affine := _affine_of(layer, len(x.shape)):
            return graph.add(graph.multiply(x, constant(affine[0])), constant(affine[1]))
        if activation := _activation_of(layer):
            return self._activate(x, activation)
        if (
            kind in (layers.Dense, *_CONVOLUTIONS, *_DEPTHWISE, *_SEPARABLE)
            and getattr(layer, "groups", 1) == 1
        ):
            return self._weighted(node, layer, x)
        if kind in (layers.LSTM, layers.Bidirectional) and len(inputs) == 1:
            return self._recurrent(layer, x)
        return None

    def _as_image(self, x: Tensor) -> Tensor:
        return x if len(x.shape) == 4 else self.graph.reshape(x, (1, 1, *x.shape[1:]))

    def _activate(self, x: Tensor, activation: Any) -> Tensor:
        if activation is activations.linear:
            return x
        if activation is activations.softmax:
            return self.graph.unary("SOFTMAX", x, schema.SoftmaxOptionsT(beta=1.0))
        if activation in _UNARY:
            return self.graph.unary(_UNARY[activation], x)
        return trace(self.graph, activation, [x])[0]

    def _weighted(self, node: Any, layer: Any, x: Tensor) -> Tensor:
        kind = type(layer)
        kernel = _array(layer.pointwise_kernel if kind in _SEPARABLE else layer.kernel)
        if kind is not layers.Dense:
            kernel = (
                _depthwise_kernel(kernel) if kind in _DEPTHWISE else kernel.reshape(-1, *kernel.shape[-3:])
            )
        bias = _array(layer.bias) if layer.use_bias else np.zeros(kernel.shape[-1])
        weights, activation = self._fold_followers(node, trunk.Weights(kernel, bias), layer.activation)
        if activation in _FUSED_ACTIVATIONS:
            weights, activation = (
                replace(weights, activation=_FUSED_ACTIVATIONS[activation]),
                activations.linear,
            )
        if kind is layers.Dense:
            return self._activate(trunk.dense(self.graph, x, weights), activation)

        x, geometry = (
            self._as_image(x),
            trunk.Geometry(_pair(layer.strides), layer.padding, _pair(layer.dilation_rate)),
        )
        if kind in _SEPARABLE:
            first = _depthwise_kernel(_array(layer.depthwise_kernel))
            x = trunk.depthwise_convolution(
                self.graph, x, trunk.Weights(first, np.zeros(first.shape[-1])), geometry
            )
            geometry = trunk.Geometry((1, 1), "valid")
        convolve = trunk.depthwise_convolution if kind in _DEPTHWISE else trunk.convolution
        return self._activate(convolve(self.graph, x, weights, geometry), activation)

    def _fold_followers(
        self, node: Any, weights: trunk.Weights, activation: Any
    ) -> tuple[trunk.Weights, Any]:
        """Take in the batch norm and activation that follow, where nothing else reads what lies between."""
        for follower in self._followers(node):
            layer = follower.operation
            if activation is not activations.linear:
                break
            if affine := _affine_of(layer, len(node.outputs[0].shape)):
                weights = weights.then_affine(*affine)
            elif _activation_of(layer) in _FUSED_ACTIVATIONS:
                activation = _activation_of(layer)
            elif type(layer) not in _IDLE_AT_INFERENCE:
                break
            self.folded.add(follower)
        return weights, activation

    def _followers(self, node: Any) -> Iterator[Any]:
        while node := self.sole_reader.get(id(node.outputs[0])):
            yield node

    def _recurrent(self, layer: Any, x: Tensor) -> Tensor | None:
        graph, both_ways = self.graph, type(layer) is layers.Bidirectional
        lstms = [layer.forward_layer, layer.backward_layer] if both_ways else [layer]
        if not all(map(_is_plain_lstm, lstms)) or len({lstm.units for lstm in lstms}) > 1:
            return None
        sequences = [graph.reverse(x, 1) if lstm.go_backwards else x for lstm in lstms]
        results = self.lstm(graph, sequences, list(map(_cell_of, lstms)), layer.return_sequences)
        if not both_ways:
            return results[0]
        forward, backward = results
        if layer.return_sequences:
            backward = graph.reverse(backward, 1)
        if layer.merge_mode == "concat":
            return graph.concatenate([forward, backward], len(forward.shape) - 1)
        if layer.merge_mode == "mul":
            return graph.multiply(forward, backward)
        total = graph.add(forward, backward)
        return total if layer.merge_mode == "sum" else graph.multiply(total, constant([0.5]))


def _array(variable: Any) -> Array:
    return np.asarray(keras.ops.convert_to_numpy(variable), np.float64)


def _pair(sizes: Sequence[int]) -> trunk.Pair:
    return (sizes[0], sizes[1]) if len(sizes) == 2 else (1, sizes[0])


def _depthwise_kernel(kernel: Array) -> Array:
    return kernel.reshape(-1, kernel.shape[-3], 1, kernel.shape[-2] * kernel.shape[-1])


def _affine_of(layer: Any, rank: int) -> tuple[Array, Array] | None:
    """The gain and offset of a batch norm over the last axis."""
    if type(layer) is not layers.BatchNormalization or layer.axis not in (-1, rank - 1):
        return None
    gain = (_array(layer.gamma) if layer.scale else 1) / np.sqrt(
        _array(layer.moving_variance) + layer.epsilon
    )
    return gain, (_array(layer.beta) if layer.center else 0) - _array(layer.moving_mean) * gain


def _activation_of(layer: Any) -> Any:
    """The function of a layer that is only an activation, else None."""
    if type(layer) is layers.Activation:
        return layer.activation
    if type(layer) is layers.ReLU and not layer.negative_slope and not layer.threshold:
        return {None: activations.relu, 6: activations.relu6}.get(layer.max_value)
    return activations.softmax if type(layer) is layers.Softmax and layer.axis == -1 else None


def _is_plain_lstm(layer: Any) -> bool:
    return (
        type(layer) is layers.LSTM
        and layer.activation is activations.tanh
        and layer.recurrent_activation is activations.sigmoid
        and not layer.stateful
    )


def _cell_of(lstm: Any) -> recurrence.Cell:
    kernel, recurrent = (
        _array(w).T.reshape(4, lstm.units, -1) for w in (lstm.cell.kernel, lstm.cell.recurrent_kernel)
    )
    bias = _array(lstm.cell.bias).reshape(4, -1) if lstm.use_bias else np.zeros((4, lstm.units))
    return recurrence.Cell(kernel, recurrent, bias)
