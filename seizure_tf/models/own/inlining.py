"""Inlining subclassed models and lambdas as Keras's own layers, so that they open without the user's code."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Signal
from seizure_tf.keras_compat import KerasModel, has_own_weights, node_of, tensorflow_fallback

# TensorFlow's functions, and the `keras.ops` that take the same arguments in the same order.
_SAME_NAME = (
    "abs", "add", "cast", "cos", "divide", "elu", "exp", "expand_dims", "gelu", "greater", "leaky_relu",
    "less", "log", "log1p", "log_softmax", "matmul", "maximum", "minimum", "multiply", "negative", "relu",
    "relu6", "reshape", "rsqrt", "selu", "shape", "sigmoid", "sign", "silu", "sin", "softmax", "softplus",
    "split", "sqrt", "square", "squeeze", "stack", "subtract", "tanh", "tensordot", "transpose", "where",
)  # fmt: skip
_KERAS_OPS = {name: name for name in _SAME_NAME} | {
    "clip_by_value": "clip",
    "concat": "concatenate",
    "pow": "power",
    "reduce_variance": "var",
    "swish": "silu",
    "truediv": "divide",
    **{f"reduce_{name}": name for name in ("max", "mean", "min", "prod", "std", "sum")},
}


def probe(shape: Sequence[int]) -> Signal:
    """A few windows of noise, from quiet to a seizure's size."""
    noise = np.random.default_rng(0).standard_normal((6, *shape))
    return (noise * np.geomspace(1, 300, 6)[:, None, None]).astype(np.float32)


def inlined(model: KerasModel) -> KerasModel:
    """The same function with the same weights. A part that cannot be inlined stays as it is."""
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


def _if_same(flat: KerasModel, model: KerasModel) -> KerasModel:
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

    is_symbolic = any(isinstance(value, keras.KerasTensor) for value in keras.tree.flatten((args, kwargs)))
    return keras_op(op.__name__.removesuffix("_v2"), args, kwargs) if is_symbolic else None


def keras_op(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """The result of the TensorFlow function of this name, by `keras.ops`. None if it has no translation."""
    import keras
    import tensorflow as tf

    if name not in _KERAS_OPS:
        return None
    function = next(getattr(space, name) for space in (tf, tf.math, tf.nn) if hasattr(space, name))
    bound = inspect.signature(function).bind(*args, **{k: v for k, v in kwargs.items() if v is not None})
    bound.apply_defaults()
    given = bound.arguments
    for key in {"x", "y", "a", "b"} & {key for key in given if isinstance(given[key], list)}:
        given[key] = np.array(given[key], np.float32)  # a constant, as a file stores it
    values = [value for key, value in given.items() if key not in ("name", "conjugate", "num")]
    if name == "shape":
        return values[0].shape
    if name == "stack" and not any(isinstance(value, keras.KerasTensor) for value in values[0]):
        return values[0]  # the sizes for a reshape
    if name == "reshape" and values[1][0] is None:  # from tf.shape(x)[0]
        return keras.layers.Reshape(tuple(values[1][1:]))(values[0])
    if name in ("softmax", "log_softmax") and values[1] is None:
        values.pop()
    elif name in ("silu", "swish") and values.pop() != 1:
        return None
    elif name == "split" and not isinstance(values[1], int):  # sizes, where Keras takes the places between
        sizes = np.array(values[1])
        sizes[sizes < 0] = values[0].shape[values[2]] - sizes.sum() - 1
        values[1] = np.cumsum(sizes)[:-1].tolist()
    elif name == "matmul":
        flips = [given[f"transpose_{side}"] or given[f"adjoint_{side}"] for side in "ab"]
        values = [
            keras.ops.swapaxes(v, -1, -2) if flip else v for v, flip in zip(values, flips, strict=False)
        ]
    return getattr(keras.ops, _KERAS_OPS[name])(*values)
