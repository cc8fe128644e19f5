"""Loading and saving a Keras model, without running any code that its file holds or names."""

import gc
import inspect
import math
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from seizure_tf.backend import start_tensorflow
from seizure_tf.errors import InputError
from seizure_tf.files import LimitError, PathLike, atomic_path
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.own import older_keras, user_code
from seizure_tf.models.own.saved_model import Config, DamagedModelError, SavedModel, entries, read_saved
from seizure_tf.phrases import some_of

_LAMBDA = "__lambda__"
_OURS = ("keras", "seizure_tf")
# These load a program, a pickle or a file of the model's choosing.
_NEVER_LOADED = ("TFSMLayer", "TorchModuleWrapper", "JaxLayer", "FlaxLayer")
# A model may allocate twice the values that its file stores, and this many more.
_SPARE_VALUES = 10_000_000


def _is_custom(entry: Config) -> bool:
    if entry["class_name"].startswith("__"):
        return entry["class_name"] == _LAMBDA
    is_ours = str(entry.get("module")).split(".")[0] in _OURS or _key(entry).startswith("seizure_tf>")
    return "module" in entry and not is_ours


def _key(entry: Config) -> str:
    kind = entry["class_name"]
    return str(entry["config"] if kind == "function" else entry.get("registered_name") or kind)


def _title(entry: Config, layer: str) -> str:
    if entry["class_name"] == _LAMBDA:
        return user_code.title_of_lambda(entry["config"], layer)
    if entry["class_name"] == "function":
        return f"the function {_key(entry).rpartition('>')[2]} in the layer {layer!r}"
    return f"the class {entry['class_name']} (layer {layer!r})"


def custom_parts(saved: SavedModel) -> list[str]:
    """The classes, functions and lambdas for which the file needs the user's code."""
    return [_title(entry, layer) for entry, layer in entries(_translated(saved)) if _is_custom(entry)]


def describe_keras(path: Path) -> dict[str, Any]:
    """What `inspect` shows. The output and the weights are None where loading needs the user's code."""
    saved = read_saved(path)
    needs = custom_parts(saved)
    model = None if needs else load_keras(path)
    outputs = getattr(model, "outputs", None)
    return {
        "file": str(path),
        "format": "Keras HDF5" if saved.is_hdf5 else "Keras archive",
        "keras_version": saved.version,
        "input_shape": saved.input_shape,
        "output_shapes": outputs and [list(output.shape[1:]) for output in outputs],
        "n_weights": model.count_params() if model and model.built else None,
        "layers": dict(Counter(saved.layer_kinds)),
        "needs_import": needs,
    }


def has_custom_parts(path: Path) -> bool:
    return bool(custom_parts(read_saved(path)))


def opens_only_here(path: Path, imports: Sequence[PathLike]) -> bool:
    """Whether the file needs code that no file of `imports` gives, and that this process may hold."""
    with suppress(InputError):  # loading it says what is wrong
        return "keras" in sys.modules and not imports and has_custom_parts(path)
    return False


def _translated(saved: SavedModel) -> Config:
    start_tensorflow()
    with _explained(saved, has_user_code=False):
        return older_keras.translate(saved)


def load_keras(path: Path, imports: Sequence[PathLike] = ()) -> KerasModel:
    """The model of a `.keras` or HDF5 file, after running `imports`, the files with its custom layers."""
    saved = read_saved(path)
    config = _translated(saved)
    import keras

    import seizure_tf.layers  # noqa: F401  (registers our own layers)

    for file in imports:
        user_code.run_file(file)
    parts = _custom_objects(config, path, imports)
    with _explained(saved, bool(parts)), _allocating_at_most(saved), warnings.catch_warnings(action="ignore"):
        parts[older_keras.Keras2Model.__name__] = older_keras.Keras2Model
        if saved.is_hdf5 or saved.is_keras2 or saved.has_backslashes:
            model = keras.saving.deserialize_keras_object(config, parts, True)
            older_keras.load_weights(model, saved)
        else:
            with tempfile.TemporaryDirectory() as scratch, _no_garbage_collection():
                file = saved.copy(config, Path(scratch, "model.keras"))
                model = keras.saving.load_model(file, parts, compile=False, safe_mode=True)
    if not isinstance(model, keras.Model):
        raise DamagedModelError(f"{path} holds a {type(model).__name__}. Save it inside a keras.Model.")
    older_keras.restore_masking(model, saved)
    return model


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """While it loads, Keras knows shared objects by `id`, and can take a new object for a collected one."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _explained(saved: SavedModel, has_user_code: bool) -> Iterator[None]:
    try:
        yield
    except LimitError:
        raise
    except Exception as error:  # Keras, h5py and the user's classes each fail in their own way
        reason = user_code.in_a_line(error)
        cause = f"{saved.path}, saved by Keras {saved.version}, cannot be loaded ({reason})."
        if has_user_code:
            raise InputError(
                f"{cause} Its custom classes must be those that it was saved with, must run in Keras 3, and "
                "must return their arguments from get_config."
            ) from error
        raise DamagedModelError(
            f"{cause} If that Keras opens it, take model.get_weights() there. Then build the same layers "
            'here, call set_weights, and save the model with model.save("mine.keras").'
        ) from error


@contextmanager
def _allocating_at_most(saved: SavedModel) -> Iterator[None]:
    """Refuse a configuration that asks for far more weights than the file holds, before they take memory."""
    import keras

    n_stored = sum(array.size for array in saved.arrays.values())
    add_weight, n_values, limit = keras.Layer.add_weight, 0, 2 * n_stored + _SPARE_VALUES

    def counted(layer: Any, *args: Any, **kwargs: Any) -> Any:
        nonlocal n_values
        shape = kwargs.get("shape") or next((arg for arg in args if isinstance(arg, tuple | list)), ())
        if (n_values := n_values + abs(math.prod(shape))) > limit:
            raise MemoryError
        return add_weight(layer, *args, **kwargs)

    keras.Layer.add_weight = counted
    try:
        yield
    except Exception:  # Keras wraps what a layer raises
        if n_values > limit:
            raise LimitError(
                f"{saved.path} describes over {limit:,} weights, and holds {n_stored:,}. It is damaged: "
                "copy it again from where it was saved."
            ) from None
        raise
    finally:
        keras.Layer.add_weight = add_weight


def _custom_objects(config: Config, path: Path, imports: Sequence[PathLike]) -> dict[str, Any]:
    """Keras's `custom_objects`. Each lambda in `config` becomes a reference to one of them."""
    import keras

    parts: dict[str, Any] = {}
    missing: dict[str, str] = {}
    for entry, layer in list(entries(config)):
        kind, module, key = entry["class_name"], str(entry.get("module")), _key(entry)
        if kind in _NEVER_LOADED:
            raise InputError(
                f"{path}: the layer {layer!r} is a {kind}, which would run a program of its own. "
                "Build the model from Keras layers."
            )
        if not _is_custom(entry):
            continue
        found: Any
        if kind == _LAMBDA:
            key, found = f"lambda>{len(parts)}_{len(missing)}", user_code.find_lambda(entry["config"])
        elif kind == "function":
            found = user_code.find_function(key.rpartition(">")[2], module)
            if module == "builtins":  # older files give this module for every function
                found = found or getattr(keras.activations, key, None)
        else:
            found = user_code.find_class(kind, module)
        found = keras.saving.get_registered_object(key) or found
        if found is None:
            missing.setdefault(key, _title(entry, layer))
            continue
        if isinstance(found, type) and _needs_help(found, entry["config"]):
            key, found = f"tolerant>{key}", _Tolerant(found)
        parts[key], entry["registered_name"] = found, key
        if kind == _LAMBDA:
            entry.update(class_name="function", config=key, module=None)
    needs = some_of(list(missing.values()))
    if missing and imports:
        raise InputError(
            f"{path} needs {needs}, which {' and '.join(Path(file).name for file in imports)} "
            f"do{'es' * (len(imports) == 1)} not define. Add that code, as the model was saved with it."
        )
    if missing:
        raise InputError(
            f"{path} has custom layers or functions, and loading a model runs no code from it. It needs "
            f"{needs}. Name the file with their code, as in --import my_layers.py "
            '(in Python, imports=["my_layers.py"]).'
        )
    return parts


def forgets_its_arguments(kind: type) -> bool:
    """Keras records the arguments of a layer without `get_config`, but not those of a subclassed model."""
    import keras

    is_subclassed = issubclass(kind, keras.Model) and not kind.__module__.startswith("keras.")
    return is_subclassed and getattr(kind, "get_config", None) is keras.Model.get_config


def _refused_keys(kind: type) -> set[str]:
    """What Keras stores of every layer, and the class does not take back."""
    parameters = inspect.signature(kind.__init__).parameters  # type: ignore[misc]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return set() if takes_any else {"name", "trainable", "dtype"} - set(parameters)


def _needs_help(kind: type, config: Any) -> bool:
    is_graph = not isinstance(config, dict) or "input_layers" in config
    return not is_graph and (forgets_its_arguments(kind) or bool(_refused_keys(kind) & set(config)))


@dataclass(frozen=True)
class _Tolerant:
    """Stands for a class that was written without thought of saving."""

    kind: Any

    def from_config(self, config: Config) -> Any:
        taken = {key: value for key, value in config.items() if key not in _refused_keys(self.kind)}
        layer = self.kind.from_config(dict(taken))
        if not config.get("trainable", True):
            layer.trainable = False
        if forgets_its_arguments(self.kind):
            layer.get_config = partial(dict, taken)
        return layer


def save_keras(model: KerasModel, path: Path) -> None:
    """Save the model so that `load_keras` opens it in this process, custom layers and all."""
    user_code.remember(model)
    fix = "Give each custom layer a get_config that returns its arguments."
    blame = user_code.blamed_on(f"{model.name} cannot be saved", fix=fix)
    with blame, atomic_path(path) as temporary, warnings.catch_warnings(action="ignore"):
        model.save(temporary)
