"""Subclassed models and lambdas as a graph of Keras's own layers, which opens without the user's code."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.keras_compat import has_own_weights, node_of, tensorflow_fallback
from seizure_tf.models.own.head import probe

if TYPE_CHECKING:
    import keras

# TensorFlow's functions, and the `keras.ops` that take the same arguments in the same order.
_SAME_NAME = (
    "abs", "add", "divide", "elu", "exp", "expand_dims", "gelu", "leaky_relu", "log", "log1p", "maximum",
    "minimum", "multiply", "relu", "relu6", "selu", "sigmoid", "softmax", "softplus", "sqrt", "square",
    "squeeze", "stack", "subtract", "tanh", "transpose",
)  # fmt: skip
_KERAS_OPS = {name: name for name in _SAME_NAME} | {
    "clip_by_value": "clip",
    "concat": "concatenate",
    "pow": "power",
    "swish": "silu",
    **{f"reduce_{name}": name for name in ("max", "mean", "min", "std", "sum")},
}


def laid_out(model: "keras.Model") -> "keras.Model":
    """The same function with the same weights. A part that cannot be laid out stays as it is."""
    import keras

    flat, has_user_code = model, False
    with suppress(ValueError), tensorflow_fallback(_by_keras):  # inner models may repeat the names of layers
        while True:  # a level at a time
            closed = list(filter(_has_inside, flat.operations))
            has_user_code |= not all(map(is_graph, closed))
            flat = keras.models.clone_model(flat, clone_function=lambda op: op, call_function=_opened)
            if all(op in flat.operations for op in closed):
                break
    return _if_same(flat, model) if has_user_code else flat


def _if_same(flat: "keras.Model", model: "keras.Model") -> "keras.Model":
    with suppress(Exception):
        windows = probe(model.input_shape[1:])
        if np.allclose(flat(windows), model(windows), 1e-4, 1e-5):
            return flat
    return model


def is_graph(layer: Any) -> bool:
    """Whether it is a functional or a Sequential model."""
    import keras

    return isinstance(layer, keras.Model) and type(layer).__module__.startswith("keras.")


def _has_inside(layer: Any) -> bool:
    import keras

    if type(layer) is keras.layers.Activation:
        return not getattr(layer.activation, "__module__", "").startswith("keras.")
    return isinstance(layer, keras.Model) or type(layer) is keras.layers.Lambda


def _opened(layer: Any, *args: Any, **kwargs: Any) -> Any:
    """The layer's outputs, from what its `call` does if that is the same in training."""
    import keras

    if type(layer).__name__ == "ConvertToTensor" and args[0].dtype == layer(*args).dtype:
        return args[0]  # what a functional model does to its input
    if kwargs.get("training", False) is None:  # passed on by a subclass; here it would switch dropout off
        del kwargs["training"]
    if _has_inside(layer) and not has_own_weights(layer) and "training" not in kwargs:
        with suppress(Exception):  # it needs a tensor's values, or a function that Keras lacks
            takes_mode = "training" in inspect.signature(layer.call).parameters and not is_graph(layer)
            modes: list[dict[str, Any]] = [{"training": True}, {"training": None}] if takes_mode else [{}]
            outputs = [layer.call(*args, **kwargs, **mode) for mode in modes]
            inputs = [t for t in keras.tree.flatten((args, kwargs)) if isinstance(t, keras.KerasTensor)]
            if len({_steps(output, inputs) for output in outputs}) == 1:
                return outputs[-1]
    return layer(*args, **kwargs)


def _steps(outputs: Any, inputs: list[Any]) -> tuple[type, ...]:
    """The kinds of operation that lie between."""
    import keras

    steps, pending, seen = [], keras.tree.flatten(outputs), set(map(id, inputs))
    while pending:
        tensor = pending.pop()
        if id(tensor) not in seen:
            seen.add(id(tensor))
            node = node_of(tensor)
            steps.append(type(node.operation))
            pending += node.input_tensors
    return tuple(steps)


def _by_keras(op: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """What `tf.nn.relu(x)` and its like give for Keras's symbolic tensors, which TensorFlow refuses."""
    import keras

    if not any(isinstance(value, keras.KerasTensor) for value in keras.tree.flatten((args, kwargs))):
        return None
    name, bound = op.__name__.removesuffix("_v2"), inspect.signature(op).bind(*args, **kwargs)
    bound.apply_defaults()
    values = [value for key, value in bound.arguments.items() if key not in ("name", "conjugate")]
    if name == "shape":
        return values[0].shape
    if name == "reshape" and values[1][0] is None:  # from tf.shape(x)[0]
        return keras.layers.Reshape(tuple(values[1][1:]))(values[0])
    if name == "reshape":
        return keras.ops.reshape(*values)
    if name == "softmax" and values[1] is None:
        values.pop()
    return getattr(keras.ops, _KERAS_OPS[name])(*values) if name in _KERAS_OPS else None
