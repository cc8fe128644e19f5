"""From a functional Keras model to a float graph for inference.

Each layer is looked up by its exact type, since a subclass may compute something else. One that is not in the
table, or has settings or arguments that its lowering lacks, is traced.
"""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import keras
import numpy as np
from keras import tree

from seizure_tf.errors import InputError
from seizure_tf.export.graph import Graph, Tensor, constant
from seizure_tf.export.lowering.families import (
    Lowering,
    activations,
    attention,
    convolutional,
    front_ends,
    normalization,
    operations,
    recurrent,
)
from seizure_tf.export.lowering.passes import adoption, folding, shapes
from seizure_tf.export.lowering.passes.editor import settled
from seizure_tf.export.lowering.passes.needed_steps import only_needed_steps
from seizure_tf.export.lowering.traced import trace, with_tensors
from seizure_tf.keras_compat import (
    all_layers,
    functional_of,
    has_graph_call,
    has_mask,
    nested_outputs,
    nodes_of,
)

log = logging.getLogger(__name__)

_FAMILIES = (convolutional, activations, normalization, attention, operations, front_ends)
TABLE: dict[type, Lowering] = {kind: how for family in _FAMILIES for kind, how in family.LOWERINGS.items()}

_FRONT_ENDS = "seizure_tf.layers."


def lower(model: keras.Model, lstm: recurrent.LstmLowering | None = None) -> Graph:
    """One operator for each weighted layer, with all that can be folded into it. Only rounding differs.

    Without `lstm`, an LSTM is stepped through like any other recurrence.
    """
    graph = Graph([Tensor((1, *model.inputs[0].shape[1:]))])
    graph = graph.computing(tree.flatten(_Walk(graph, lstm).apply(model, graph.inputs, {})))
    graph = settled(graph, (*adoption.RULES, *shapes.RULES, *folding.BACKWARDS))
    # A batch norm goes to the layer after it only if the one before cannot take it.
    graph = settled(graph, (*shapes.RULES, *folding.BACKWARDS, *folding.FORWARDS))
    return settled(only_needed_steps(graph), shapes.RULES)


class _Walk:
    def __init__(self, graph: Graph, lstm: recurrent.LstmLowering | None) -> None:
        self.graph = graph
        self.table = {**TABLE, **recurrent.lowerings(lstm), keras.layers.TimeDistributed: self._each_step}

    def apply(self, layer: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """The results of `layer(*args, **kwargs)`, where the arguments hold the graph's tensors."""
        kwargs = {name: value for name, value in kwargs.items() if name != "training" and _is_given(value)}
        tensors = [leaf for leaf in tree.flatten((args, kwargs)) if isinstance(leaf, Tensor)]
        if all(tensor.data is not None for tensor in tensors):
            return _evaluated(layer, args, kwargs)
        self.graph.layer = layer.name
        is_front_end = type(layer).__module__.startswith(_FRONT_ENDS)
        with self.graph.marking(fixed=True) if is_front_end else nullcontext():
            is_float = all(np.dtype(tensor.dtype) == np.float32 for tensor in tensors)
            if is_float and (results := self._by_table(layer, args, kwargs)) is not None:
                return results
            inner = all_layers(layer, include_self=False) if isinstance(layer, keras.Layer) else []
            return trace(self.graph, layer, args, kwargs, list(filter(self._lowering_of, inner)), self.apply)

    def _lowering_of(self, layer: Any) -> Lowering | None:
        if has_graph_call(layer) and _nodes(layer):
            return self._through
        return None if getattr(layer, "quantization_mode", None) else self.table.get(type(layer))

    def _by_table(self, layer: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        lowering = self._lowering_of(layer)
        if lowering is None:
            return None
        try:
            return lowering(self.graph, layer, *args, **kwargs)
        except InputError:
            raise
        except (TypeError, ValueError) as error:  # arguments or shapes that it does not expect
            log.debug(f"The layer {layer.name!r} is traced: {error}")
            self.graph.layer = layer.name
            return None

    def _through(self, graph: Graph, model: Any, inputs: Any) -> Any:
        """A functional or Sequential model, node by node. Keras tensors are known by their `id`."""
        nodes, model = _nodes(model), functional_of(model)
        values = dict(zip(map(id, model.inputs), tree.flatten(inputs), strict=True))
        for tensor in model.inputs:  # Keras adds or drops a last axis of 1 to fit a model's input
            if abs(len(values[id(tensor)].shape) - len(tensor.shape)) == 1:
                values[id(tensor)] = graph.reshape(values[id(tensor)], (-1, *tensor.shape[1:]))
        for node in nodes:
            results = self.apply(node.operation, *node.arguments.fill_in(values))
            values.update(zip(map(id, node.outputs), tree.flatten(results), strict=True))
        return tree.map_structure(lambda tensor: values[id(tensor)], nested_outputs(model))

    def _each_step(self, graph: Graph, wrapper: Any, x: Tensor) -> Tensor:
        """`TimeDistributed`: the steps become a batch."""
        if type(wrapper.layer) is keras.layers.Dense:
            return self.apply(wrapper.layer, [x], {})
        y = self.apply(wrapper.layer, [graph.reshape(x, (-1, *x.shape[2:]))], {})
        return graph.reshape(y, (*x.shape[:2], *y.shape[1:]))


def _is_given(argument: Any) -> bool:
    return any(leaf is not None for leaf in tree.flatten(argument))


def _nodes(model: Any) -> list[Any]:
    """A model's calls in order. None of them if one has a mask, which only Keras itself passes on."""
    nodes = nodes_of(model)
    return [] if any(has_mask(tensor) for node in nodes for tensor in node.outputs) else nodes


def _evaluated(layer: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """A call that does not depend on the window, such as a dense layer on learned queries."""
    args, kwargs = with_tensors((args, kwargs), lambda tensor: keras.ops.convert_to_tensor(tensor.data))
    return tree.map_structure(lambda y: constant(y, y.dtype.as_numpy_dtype), layer(*args, **kwargs))
