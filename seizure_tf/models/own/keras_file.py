"""Reading and writing a `.keras` file, without running any code that it holds or names."""

import base64
import inspect
import json
import marshal
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType
from typing import TYPE_CHECKING, Any

from seizure_tf.backend import start_tensorflow
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, atomic_path
from seizure_tf.models.own import user_code
from seizure_tf.phrases import some_of

if TYPE_CHECKING:
    import keras

Config = dict[str, Any]

_CONFIG = "config.json"
_LAMBDA = "__lambda__"
_OURS = ("keras", "seizure_tf")
# These load a program, a pickle or a file of the model's choosing.
_NEVER_LOADED = ("TFSMLayer", "TorchModuleWrapper", "JaxLayer", "FlaxLayer")
_SAVE_AGAIN = 'Save the model again with Keras 3, as model.save("mine.keras").'


class DamagedModelError(InputError):
    """The file is no whole Keras model."""


def read_config(path: Path) -> Config:
    """The model's description. Needs no TensorFlow."""
    if not path.exists():
        raise DamagedModelError(f"{path} does not exist. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            config = json.loads(archive.read(_CONFIG))
        if not isinstance(config["config"], dict):
            raise KeyError("config")
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DamagedModelError(f"{path} is cut off, or is no .keras file. {_SAVE_AGAIN}") from error
    return config


def _entries(value: Any, layer: str = "") -> Iterator[tuple[Config, str]]:
    """Every stored class, function and lambda that loading would look up, with the layer that holds it."""
    if isinstance(value, dict):
        if isinstance(value.get("class_name"), str) and "config" in value:
            if isinstance(value["config"], dict):
                layer = str(value["config"].get("name", layer))
            yield value, layer
        value = [item for key, item in value.items() if key != "compile_config"]
    if isinstance(value, list):
        for item in value:
            yield from _entries(item, layer)


def _is_custom(entry: Config) -> bool:
    if entry["class_name"].startswith("__"):
        return entry["class_name"] == _LAMBDA
    return "module" in entry and str(entry["module"]).split(".")[0] not in _OURS


def _title(entry: Config, layer: str) -> str:
    if entry["class_name"] == _LAMBDA:
        return f"a lambda in the layer {layer!r}"
    if entry["class_name"] == "function":
        return f"the function {str(entry['config']).rpartition('>')[2]} in the layer {layer!r}"
    return f"the class {entry['class_name']} (layer {layer!r})"


def has_custom_parts(path: Path) -> bool:
    return any(_is_custom(entry) for entry, _ in _entries(read_config(path)))


def opens_only_here(path: Path, imports: Sequence[PathLike]) -> bool:
    """Whether the file needs code that no file of `imports` gives, and that this process may hold."""
    try:
        return "keras" in sys.modules and not imports and has_custom_parts(path)
    except DamagedModelError:  # loading it says so
        return False


def stored_input_shape(config: Config) -> Sequence[int | None] | None:
    """The shape of one input, if the file tells it."""
    with suppress(KeyError, IndexError, TypeError):
        inputs = [e for e in config["config"].get("layers", ()) if e["class_name"] == "InputLayer"]
        shape = inputs[0]["config"]["batch_shape"] if inputs else config["build_config"]["input_shape"]
        if all(size is None or type(size) is int for size in shape):
            return tuple(shape[1:])
    return None


def load_keras(path: Path, imports: Sequence[PathLike] = ()) -> "keras.Model":
    """The model, after running `imports`, the user's files that define its custom layers."""
    config = read_config(path)
    start_tensorflow()
    import keras

    import seizure_tf.layers  # noqa: F401  (registers our own layers)

    for file in imports:
        user_code.run_file(file)
    stored = json.dumps(config)
    parts = _custom_parts(config, path)
    try:
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = path if json.dumps(config) == stored else _with_config(path, config, Path(scratch))
            model = keras.saving.load_model(file, parts, compile=False, safe_mode=True)
    except Exception as error:  # Keras, h5py and the user's classes each fail in their own way
        cause = f"{path} cannot be loaded ({user_code.in_a_line(error)})."
        if parts:
            raise InputError(
                f"{cause} Its custom classes must be those that it was saved with, and each must return its "
                "arguments from get_config."
            ) from error
        raise DamagedModelError(f"{cause} {_SAVE_AGAIN}") from error
    if not isinstance(model, keras.Model):
        raise DamagedModelError(f"{path} holds a {type(model).__name__}, not a model. {_SAVE_AGAIN}")
    return model


def _custom_parts(config: Config, path: Path) -> dict[str, Any]:
    """Keras's `custom_objects`. Each lambda in `config` becomes a reference to one of them."""
    import keras

    parts: dict[str, Any] = {}
    missing: dict[str, str] = {}
    for entry, layer in list(_entries(config)):
        kind, module = entry["class_name"], str(entry.get("module"))
        if kind in _NEVER_LOADED:
            raise InputError(
                f"{path}: the layer {layer!r} is a {kind}, which would run a program of its own. "
                "Build the model from Keras layers."
            )
        if not _is_custom(entry):
            continue
        key = str(entry["config"] if kind == "function" else entry.get("registered_name") or kind)
        found: Any
        if kind == _LAMBDA:
            key, found = f"lambda>{len(parts)}", _own_lambda(entry["config"])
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
            key = entry["registered_name"] = f"tolerant>{key}"
            found = _Tolerant(found)
        parts[key] = found
        if kind == _LAMBDA:
            entry.update(class_name="function", config=key, module=None, registered_name=key)
    if missing:
        raise InputError(
            f"{path} has custom layers or functions, and loading a model runs no code from it. It needs "
            f"{some_of(list(missing.values()))}. Name the file with their code, as in --import my_layers.py "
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


def _needs_help(kind: type, config: Config) -> bool:
    is_graph = "input_layers" in config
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


def _own_lambda(stored: Any) -> FunctionType | None:
    """The stored bytecode is only compared. What runs is the same lambda in the user's own code."""
    if not user_code.knows_lambdas():
        return None
    with suppress(ValueError, TypeError, KeyError, EOFError):
        encoded, defaults, closure = stored.get("value") or [
            stored[k] for k in ("code", "defaults", "closure")
        ]
        code = marshal.loads(base64.b64decode(encoded))
        if isinstance(code, CodeType) and (found := user_code.find_lambda(code)):
            cells = tuple(CellType(value) for value in _values(closure))
            return FunctionType(*found, argdefs=_values(defaults) or None, closure=cells or None)
    return None


def _values(stored: Any) -> tuple[Any, ...]:
    import keras

    return tuple(keras.saving.deserialize_keras_object(stored, safe_mode=True) or ())


def _with_config(path: Path, config: Config, folder: Path) -> Path:
    copy = folder / "model.keras"
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            target.writestr(name, json.dumps(config) if name == _CONFIG else source.read(name))
    return copy


def save_keras(model: "keras.Model", path: Path) -> None:
    """Save the model so that `load_keras` opens it in this process, custom layers and all."""
    user_code.remember(model)
    fix = "Give each custom layer a get_config that returns its arguments."
    blame = user_code.blamed_on(f"{model.name} cannot be saved", fix=fix)
    with blame, atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.save(temporary)
