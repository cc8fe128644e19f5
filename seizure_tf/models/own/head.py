"""What a model's output means: probabilities, logits or one sigmoid unit."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.datasets.dataset import Signal
from seizure_tf.errors import InputError
from seizure_tf.keras_compat import node_of, nodes_of
from seizure_tf.models.own.user_code import blamed_on

if TYPE_CHECKING:
    import keras

HEADS = {
    "softmax_of_logits": "a softmax turns the model's logits into probabilities",
    "sigmoid_of_logit": "a sigmoid turns the model's logit into a probability",
    "both_classes": "the model's one unit is the second class's probability",
}

_KEEPS_MEANING = ("Identity", "Cast", "Reshape", "Squeeze", "ExpandDims", "Mean", "Max")
_LINEAR = ("BiasAdd", "MatMul", "BatchMatMulV2", "Conv2D", "Einsum")


def probe(shape: Sequence[int]) -> Signal:
    """A few windows of noise, from quiet to a seizure's size."""
    noise = np.random.default_rng(0).standard_normal((6, *shape))
    return (noise * np.geomspace(1, 300, 6)[:, None, None]).astype(np.float32)


def as_probabilities(model: "keras.Model", n_classes: int, name: str) -> Any:
    """`[n, n_classes]` probabilities from the output of a functional model that takes windows."""
    from keras import layers

    y = model.outputs[0]
    last, shape = node_of(y).operation.name, list(y.shape[1:])
    ending = f"{name} ends in the layer {last!r}"
    n_units = 0 if None in shape else math.prod(shape)
    if n_units != max(shape, default=1, key=lambda size: size or 0):
        raise InputError(
            f"{ending}, which gives the shape {shape} for a window. It must give one value for each of the "
            f"{n_classes} classes: pool or flatten over time before the last layer."
        )
    if n_units != n_classes and (n_units, n_classes) != (1, 2):
        raise InputError(
            f"{ending}, which gives the shape {shape} for a window, and the data has {n_classes} classes. "
            f"End the model in {n_classes} units or, if the data lacks a class, name them all in classes."
        )
    kind, answers = _tried(model, name)
    if not np.isfinite(answers).all():
        raise InputError(
            f"{name} gives NaN or infinity on plain noise{_first_broken(model)}. Check its weights, and "
            "guard each logarithm, root and division."
        )
    if shape != [n_units]:
        y = layers.Reshape((n_units,), name="output_flattened")(y)
    is_in_range = answers.min() >= 0 and answers.max() <= 1.001
    if n_units > 1:
        if is_in_range and np.allclose(answers.sum(axis=1), 1, atol=0.01):
            return y
        if kind in ("Sigmoid", "Softmax"):
            raise InputError(
                f"{ending}, a {kind.lower()} whose {n_units} outputs do not add up to 1. End it in a softmax "
                "over the classes, in logits, or for two classes in one sigmoid unit."
            )
        return layers.Softmax(name="softmax_of_logits", dtype="float32")(y)
    if kind in ("Softmax", "Relu", "Tanh"):
        raise InputError(
            f"{ending}, a {kind.lower()} of one unit, which is neither a probability nor a logit. "
            'Give it activation="sigmoid", or none.'
        )
    if kind in _LINEAR or not is_in_range:
        y = layers.Activation("sigmoid", name="sigmoid_of_logit", dtype="float32")(y)
    other = layers.Rescaling(-1.0, 1.0, name="first_class", dtype="float32")(y)
    return layers.Concatenate(name="both_classes", dtype="float32")([other, y])


def _tried(model: "keras.Model", name: str) -> tuple[str, Any]:
    """The TensorFlow operation that gives the output its values, and the output for the probe.

    The operation shows also where the layers do not: inside a custom layer or a subclassed model.
    """
    import tensorflow as tf

    windows = probe(model.input_shape[1:])
    with blamed_on(f"{name} fails on a batch of shape {list(windows.shape)}"):
        forward = tf.function(lambda x: tf.cast(model(x, training=False), tf.float32), autograph=False)
        traced = forward.get_concrete_function(tf.TensorSpec(model.input_shape))
        answers = traced(windows).numpy().reshape(len(windows), -1)
    op = traced.outputs[0].op
    while op.type in _KEEPS_MEANING:
        op = op.inputs[0].op
    if op.type in ("Add", "AddV2") and op.inputs[0].op.type in _LINEAR:
        return "BiasAdd", answers
    return op.type, answers


def _first_broken(model: "keras.Model") -> str:
    import keras

    nodes = nodes_of(model)
    values = keras.Model(model.input, [node.outputs[0] for node in nodes])(probe(model.input_shape[1:]))
    broken = (node for node, value in zip(nodes, values, strict=True) if not np.isfinite(value).all())
    return next((f", first in the layer {node.operation.name!r}" for node in broken), "")
