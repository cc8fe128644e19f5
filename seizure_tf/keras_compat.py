"""Every use of a private Keras or TensorFlow name. Check this file when the cap on either one is raised.

Importing it needs neither of them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import keras

KerasModel: TypeAlias = "keras.Model"
"""For annotations, in the many modules that must not import Keras as they load."""


def all_layers(layer: Any, include_self: bool = True) -> list[Any]:
    """The layers inside a layer or a model, at any depth."""
    return layer._flatten_layers(include_self=include_self)


def has_own_weights(layer: Any) -> bool:
    """Whether the layer has weights besides those of the layers inside it."""
    return bool(layer._trainable_variables or layer._non_trainable_variables)


def functional_of(model: Any) -> Any:
    """The functional model behind a built Sequential one. Any other model is returned as it is."""
    return getattr(model, "_functional", model)


def has_graph_call(layer: Any) -> bool:
    """Whether the layer is called as a functional or Sequential model is, and not by code of its own."""
    import keras
    from keras.src.models.functional import Functional

    return type(layer).call in (keras.Sequential.call, Functional.call)


def nodes_of(model: Any) -> list[Any]:
    """A model's calls of layers and operations, in order. A subclassed model has none."""
    by_depth = getattr(functional_of(model), "_nodes_by_depth", {})
    return [node for depth in sorted(by_depth, reverse=True) for node in by_depth[depth] if not node.is_input]


def node_of(tensor: Any) -> Any:
    """The call that made a symbolic tensor."""
    operation, index, _ = tensor._keras_history
    return operation._inbound_nodes[index]


def nested_outputs(model: Any) -> Any:
    """A functional model's outputs, in the list or dict in which it returns them."""
    return model._outputs_struct


def has_mask(tensor: Any) -> bool:
    return getattr(tensor, "_keras_mask", None) is not None


def is_plain_attention(layer: Any) -> bool:
    """Whether a `MultiHeadAttention` has neither a gate nor a sliding window."""
    return not (layer._use_gate or layer._sliding_window)


def operation_class(name: str) -> Any:
    """A class that Keras stores but does not export: `Functional`, or the node of a `keras.ops` function."""
    from keras.src.models import functional
    from keras.src.ops import core, linalg, math, nn, numpy

    modules = (nn, numpy, core, math, linalg, functional)
    return next((getattr(module, name) for module in modules if hasattr(module, name)), None)


@contextmanager
def tensorflow_fallback(handler: Callable[[Callable[..., Any], Any, Any], Any]) -> Iterator[None]:
    """Inside the block, a TensorFlow function that refuses its arguments calls `handler(op, args, kwargs)`.

    If that returns None, the function fails as usual.
    """
    from tensorflow.python.util import dispatch

    class Dispatcher(dispatch.GlobalOpDispatcher):
        def handle(self, op: Callable[..., Any], args: Any, kwargs: Any) -> Any:
            result = handler(op, args, kwargs)
            return self.NOT_SUPPORTED if result is None else result

    dispatcher = Dispatcher()
    dispatcher.register()
    try:
        yield
    finally:
        dispatch._GLOBAL_DISPATCHERS.remove(dispatcher)
