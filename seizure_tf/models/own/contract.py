"""Any Keras classifier as a functional model from `[n, n_times, n_chans]` in µV to probabilities."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.keras_compat import KerasModel, all_layers, node_of, nodes_of
from seizure_tf.models.own.inlining import inlined, probe
from seizure_tf.models.own.saved_model import Shape, read_saved
from seizure_tf.models.own.user_code import blamed_on, in_a_line

# The orders of axes that a model may take: time, channels, axes of one, and the pieces that a window is cut
# into. The first that fits is taken.
_LAYOUTS = ("tc", "ct1", "ct", "tc1", "1ct", "1tc", "t1c", "c1t", "t")
_IN_PIECES = ("ptc", "p1tc", "pt1c", "ptc1", "pct", "pct1", "p1ct", "pc1t", "pt")
_ADAPTERS = {
    "window_in_pieces": "each window is cut into consecutive pieces",
    "window_transposed": "each window is transposed to channels first",
    "window_reshaped": "each window is reshaped for the model",
    "softmax_of_logits": "a softmax turns the model's logits into probabilities",
    "sigmoid_of_logit": "a sigmoid turns the model's logit into a probability",
    "both_classes": "the model's one unit is the second class's probability",
    "sigmoids_normalized": "the model's sigmoids are divided by their sum",
}
_KEEPS_MEANING = ("Identity", "Cast", "Reshape", "Squeeze", "ExpandDims", "Mean", "Max")
_LINEAR = ("BiasAdd", "MatMul", "BatchMatMulV2", "Conv2D", "Einsum")


def adapters_of(model: KerasModel) -> tuple[str, ...]:
    """What `under_contract` put around the user's model."""
    return tuple(_ADAPTERS[layer.name] for layer in model.layers if layer.name in _ADAPTERS)


def sizes_of(model: "Path | KerasModel") -> tuple[int | None, int | None, int | None]:
    """`n_times`, `n_chans` and the number of outputs, as far as a model or its file tells them."""
    if isinstance(model, Path):
        saved = read_saved(model)
        return *_window(saved.input_shape, saved.layer_kinds), saved.n_units
    outputs = getattr(model, "outputs", None)
    return *_window(_input_shape(model), _layer_kinds(model)), outputs[0].shape[-1] if outputs else None


def _window(shape: Shape | None, layer_kinds: Sequence[str]) -> tuple[int | None, int | None]:
    """`(n_times, n_chans)` as far as a model's input shape tells them: its longest axis is time."""
    if not shape:
        return None, None
    sizes = [size for size in shape if size is not None]
    long = [size for size in shape if size != 1]
    if len(long) > 2 or (len(shape) > 2 and len(long) == 2 and shape[0] != 1 and _takes_pieces(layer_kinds)):
        n_times, n_chans = _window(shape[1:], ())
        return n_times and shape[0] and n_times * shape[0], n_chans
    n_times = max(sizes) if len(sizes) == len(shape) else None
    return n_times, (math.prod(sizes) // (n_times or 1) if len(shape) - len(sizes) < 2 else None)


def _takes_pieces(layer_kinds: Sequence[str]) -> bool:
    """Whether the first layer with a say in it treats the first axis as a sequence of pieces."""
    telling = (k for k in layer_kinds if k.startswith(("TimeDistributed", "Conv", "Separable", "Depthwise")))
    return next(telling, "").startswith(("TimeDistributed", "ConvLSTM"))


def _layer_kinds(model: KerasModel) -> list[str]:
    """The classes of a model's layers, in order, as `SavedModel.layer_kinds` gives them for a file."""
    nested = ([type(layer).__name__, *_layer_kinds(layer)] for layer in getattr(model, "layers", ()))
    return [kind for kinds in nested for kind in kinds]


def _input_shape(model: KerasModel) -> Shape | None:
    """The shape of one input. A model that was never called may not know it."""
    if inputs := getattr(model, "inputs", None):
        return tuple(inputs[0].shape[1:])
    shape = (model.get_build_config() or {}).get("input_shape")
    return tuple(shape[1:]) if shape and all(size is None or type(size) is int for size in shape) else None


def under_contract(
    make: Callable[[], KerasModel], n_times: int, n_chans: int, classes: int, name: str
) -> KerasModel:
    """The model that `make` returns, with its own layers and weights, and adapters where it needs them."""
    import keras

    with warnings.catch_warnings(action="ignore"):  # Keras warns of slips that get their own message here
        model, failure = make(), None
        _check_parts(model, name)
        declared = _input_shape(model)
        for layout, sizes in _layouts(declared, _layer_kinds(model), n_times, n_chans):
            window = keras.Input((n_times, n_chans), name="window_uv")
            try:
                y = _applied(model, _arranged(window, layout, sizes), name)
            except InputError:
                raise
            except Exception as error:  # the model's own code refuses this layout
                failure, model = failure or error, make()
                continue
            inner = inlined(keras.Model(window, y, name=model.name))
            return keras.Model(inner.input, _as_probabilities(inner, classes, name), name=model.name)

    windows = f"The data's windows are [{n_times}, {n_chans}] (samples, channels)"
    if failure:
        raise InputError(f"{windows}, and {name} fails on them: {in_a_line(failure)}.") from failure
    raise InputError(
        f"{name} takes inputs of shape {list(declared or ())}. {windows}, which fit a model that takes that, "
        f"[{n_chans}, {n_times}], [{n_chans}, {n_times}, 1], or equal pieces of it. Cut the windows or build "
        "the model to match."
    )


def _layouts(
    declared: Shape | None, layer_kinds: Sequence[str], n_times: int, n_chans: int
) -> Iterator[tuple[str, dict[str, int]]]:
    """Those that fit the declared shape, each with the sizes of its axes."""
    # With one channel, [4, 32, 1] could as well be a model of four channels, unless its layers tell.
    is_few_rows = declared and len(declared) == 2 and (declared[0] or 0) < (declared[1] or 0)
    is_sequence = is_few_rows and {"LSTM", "GRU", "SimpleRNN", "Bidirectional"} & set(layer_kinds)
    may_cut = declared and (n_chans > 1 or _takes_pieces(layer_kinds) or is_sequence)
    for layout in _LAYOUTS + _IN_PIECES * bool(may_cut):
        wanted = dict(zip(layout, declared or (), strict=False))
        n_pieces = (wanted.get("p") or n_times // (wanted.get("t") or n_times)) if "p" in layout else 1
        sizes = {"p": n_pieces, "t": n_times // max(n_pieces, 1), "c": n_chans, "1": 1}
        shape = [sizes[axis] for axis in layout]
        if math.prod(shape) == n_times * n_chans and _fits(shape, declared):
            yield layout, sizes


def _fits(shape: Shape, declared: Shape | None) -> bool:
    pairs = zip(shape, declared or (), strict=False)
    return declared is None or (len(shape) == len(declared) and all(d in (None, s) for s, d in pairs))


def _arranged(x: Any, layout: str, sizes: dict[str, int]) -> Any:
    from keras import layers

    if "p" in layout:
        x = layers.Reshape([sizes[axis] for axis in "ptc"], name="window_in_pieces")(x)
    if sizes["c"] > 1 and layout.index("c") < layout.index("t"):
        x = layers.Permute((1, 3, 2) if "p" in layout else (2, 1), name="window_transposed")(x)
    shape = tuple(sizes[axis] for axis in layout)
    return x if tuple(x.shape[1:]) == shape else layers.Reshape(shape, name="window_reshaped")(x)


def _check_parts(model: KerasModel, name: str) -> None:
    inputs = getattr(model, "inputs", None) or []
    if len(inputs) > 1:
        raise InputError(
            f"{name} has {len(inputs)} inputs: {', '.join(f'{t.name} {list(t.shape[1:])}' for t in inputs)}. "
            "Give it one input, the window, and derive the others from that inside the model."
        )
    if inputs and "float" not in str(inputs[0].dtype):
        raise InputError(f"{name}: its input {inputs[0].name!r} is {inputs[0].dtype}. Make it float32 µV.")
    for layer in all_layers(model):
        if getattr(layer, "stateful", False):
            raise InputError(
                f"{name}: the layer {layer.name!r} is stateful, and each window is classified by itself. "
                "Build it with stateful=False."
            )


def _applied(model: KerasModel, x: Any, name: str) -> Any:
    import keras

    if isinstance(model, keras.Sequential) and not model.built:  # a layout that fails would leave its shape
        model = keras.Sequential(model.layers, name=model.name)
    elif getattr(model, "inputs", None) and isinstance(getattr(model, "input", None), dict | list):
        x = keras.tree.pack_sequence_as(model.input, [x])
    found = keras.tree.flatten(model(x))
    if len(found) != 1:
        shapes = ", ".join(str(list(tensor.shape[1:])) for tensor in found)
        raise InputError(
            f"{name} has {len(found)} outputs, of the shapes {shapes}. Keep the one with the classes, as in "
            "keras.Model(model.input, model.outputs[0])."
        )
    return found[0]


def _as_probabilities(model: KerasModel, n_classes: int, name: str) -> Any:
    """`[n, n_classes]` probabilities from the output of a functional model that takes windows."""
    from keras import layers, ops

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
            f"End the model in {n_classes} units, choose another --task or, if the data lacks a class, name "
            "them all: with --classes for export, or in the data's classes."
        )
    kind, outputs = _tried(model, name)
    if not np.isfinite(outputs).all():
        raise InputError(
            f"{name} gives NaN or infinity on plain noise{_first_broken(model)}. Check its weights, and "
            "guard each logarithm, root and division."
        )
    if shape != [n_units]:
        y = layers.Reshape((n_units,), name="output_flattened")(y)
    is_in_range = outputs.min() >= 0 and outputs.max() <= 1.001
    if n_units > 1:
        if is_in_range and np.allclose(outputs.sum(axis=1), 1, atol=0.01):
            return y
        if kind == "Sigmoid":  # the largest stays the largest, and where all are 0 the classes are equal
            y = layers.Rescaling(1.0, 1e-7, name="sigmoids_normalized", dtype="float32")(y)
            return y / ops.sum(y, axis=1, keepdims=True)
        if kind == "Softmax":
            raise InputError(
                f"{ending}, a softmax whose {n_units} outputs do not add up to 1. Take it over the classes."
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


def _tried(model: KerasModel, name: str) -> tuple[str, Any]:
    """The TensorFlow operation that gives the output its values, and the output for the probe.

    The operation shows also where the layers do not: inside a custom layer or a subclassed model.
    """
    import tensorflow as tf

    windows = probe(model.input_shape[1:])
    with blamed_on(f"{name} fails on a batch of shape {list(windows.shape)}"):
        forward = tf.function(lambda x: tf.cast(model(x, training=False), tf.float32), autograph=False)
        traced = forward.get_concrete_function(tf.TensorSpec(model.input_shape))
        outputs = traced(windows).numpy().reshape(len(windows), -1)
    op = traced.outputs[0].op
    while op.type in _KEEPS_MEANING:
        op = op.inputs[0].op
    if op.type in ("Add", "AddV2") and op.inputs[0].op.type in _LINEAR:
        return "BiasAdd", outputs
    return op.type, outputs


def _first_broken(model: KerasModel) -> str:
    import keras

    nodes = nodes_of(model)
    values = keras.Model(model.input, [node.outputs[0] for node in nodes])(probe(model.input_shape[1:]))
    broken = (node for node, value in zip(nodes, values, strict=True) if not np.isfinite(value).all())
    return next((f", first in the layer {node.operation.name!r}" for node in broken), "")
