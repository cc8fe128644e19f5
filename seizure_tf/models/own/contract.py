"""Any Keras classifier as a functional model from `[n, n_times, n_chans]` in µV to probabilities."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from seizure_tf.errors import InputError
from seizure_tf.keras_compat import all_layers
from seizure_tf.models.own.head import HEADS, as_probabilities
from seizure_tf.models.own.laying_out import laid_out
from seizure_tf.models.own.user_code import in_a_line

if TYPE_CHECKING:
    import keras

Shape = Sequence[int | None]

# The orders of axes that a model may take: time, channels, and axes of one. The first that fits is taken.
_LAYOUTS = ("tc", "ct1", "ct", "tc1", "1ct", "1tc", "t1c", "c1t", "t")
_ADAPTERS = {
    "window_transposed": "each window is transposed to channels first",
    "window_reshaped": "each window is reshaped for the model",
    **HEADS,
}


def adapters_of(model: "keras.Model") -> tuple[str, ...]:
    """What `under_contract` put around the user's model."""
    return tuple(_ADAPTERS[layer.name] for layer in model.layers if layer.name in _ADAPTERS)


def window_of(shape: Shape | None) -> tuple[int | None, int | None]:
    """`(n_times, n_chans)` as far as a model's input shape tells them: its longest axis is time."""
    if not shape:
        return None, None
    sizes = [size for size in shape if size is not None]
    n_times = max(sizes) if len(sizes) == len(shape) else None
    return n_times, (math.prod(sizes) // (n_times or 1) if len(shape) - len(sizes) < 2 else None)


def input_shape_of(model: "keras.Model") -> Shape | None:
    """The shape of one input. A model that was never called may not know it."""
    if inputs := getattr(model, "inputs", None):
        return tuple(inputs[0].shape[1:])
    shape = (model.get_build_config() or {}).get("input_shape")
    return tuple(shape[1:]) if shape and all(size is None or type(size) is int for size in shape) else None


@contextmanager
def _quietly() -> Iterator[None]:
    """Keras warns of slips that get their own message here."""
    with warnings.catch_warnings(action="ignore"):
        yield


@_quietly()
def under_contract(
    make: Callable[[], "keras.Model"], n_times: int, n_chans: int, classes: int, name: str
) -> "keras.Model":
    """The model that `make` returns, with its own layers and weights, and adapters where it needs them."""
    import keras

    model = make()
    _check_parts(model, name)
    declared, failure = input_shape_of(model), None
    sizes = {"t": n_times, "c": n_chans, "1": 1}
    for layout in _LAYOUTS[: None if n_chans == 1 else -1]:
        shape = tuple(sizes[axis] for axis in layout)
        if declared is not None and not _fits(shape, declared):
            continue
        x = window = keras.Input((n_times, n_chans), name="window_uv")
        if n_chans > 1 and layout.index("c") < layout.index("t"):
            x = keras.layers.Permute((2, 1), name="window_transposed")(x)
        if tuple(x.shape[1:]) != shape:
            x = keras.layers.Reshape(shape, name="window_reshaped")(x)
        try:
            y = _applied(model, x, name)
        except InputError:
            raise
        except Exception as error:  # the model's own code refuses this layout
            failure, model = failure or error, make()
            continue
        inner = laid_out(keras.Model(window, y, name=model.name))
        return keras.Model(inner.input, as_probabilities(inner, classes, name), name=model.name)

    windows = f"The data's windows are [{n_times}, {n_chans}] (samples, channels)"
    if failure:
        raise InputError(f"{windows}, and {name} fails on them: {in_a_line(failure)}.") from failure
    raise InputError(
        f"{name} takes inputs of shape {list(declared or ())}. {windows}, which fit a model that takes that, "
        f"[{n_chans}, {n_times}] or [{n_chans}, {n_times}, 1]. Cut the windows or build the model to match."
    )


def _fits(shape: Shape, declared: Shape) -> bool:
    return len(shape) == len(declared) and all(d in (None, s) for s, d in zip(shape, declared, strict=True))


def _check_parts(model: "keras.Model", name: str) -> None:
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
                f"{name}: the layer {layer.name!r} is stateful, and each window must be judged by itself. "
                "Build it with stateful=False."
            )


def _applied(model: "keras.Model", x: Any, name: str) -> Any:
    import keras

    if isinstance(model, keras.Sequential) and not model.built:  # a layout that fails would leave its shape
        model = keras.Sequential(model.layers, name=model.name)
    elif getattr(model, "inputs", None) and isinstance(getattr(model, "input", None), dict | list):
        x = keras.tree.pack_sequence_as(model.input, [x])
    return _only(model(x), name)


def _only(outputs: Any, name: str) -> Any:
    import keras

    found = keras.tree.flatten(outputs)
    if len(found) != 1:
        shapes = ", ".join(str(list(tensor.shape[1:])) for tensor in found)
        raise InputError(
            f"{name} has {len(found)} outputs, of the shapes {shapes}. Keep the one with the classes, as in "
            "keras.Model(model.input, model.outputs[0])."
        )
    return found[0]
