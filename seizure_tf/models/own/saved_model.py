"""What a `.keras` or HDF5 model file holds, read within the limits of `files` and without TensorFlow."""

import io
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError, require
from seizure_tf.files import MAX_MODEL_BYTES, Archive, LimitError, check_hdf5, parse_json, read_json
from seizure_tf.processes.child import ChildFailedError, call_in_child

Config = dict[str, Any]
Shape = Sequence[int | None]

CONFIG, METADATA, WEIGHTS = "config.json", "metadata.json", "model.weights.h5"
SUFFIXES = (".keras", ".h5", ".hdf5")
_ZIP, _HDF5 = b"PK\x03\x04", b"\x89HDF\r\n\x1a\n"
_HDF5_LIMIT_S = 120

_AS_KERAS = 'Load it in the Keras that wrote it, and save it with model.save("mine.h5").'
_REBUILD = "Build the same layers in Keras, copy the weights with set_weights, and save that model."
_OTHER_FORMATS = {
    ".pb": ("a TensorFlow SavedModel or graph, which can run code as it loads", _AS_KERAS),
    ".pkl": ("a pickle, which can run code as it loads", _AS_KERAS),
    ".json": ("JSON, which holds no weights", "Put the weights beside it as NAME.h5, and give that file."),
    ".ipynb": ("a notebook", 'Run it, and save the model with model.save("mine.keras").'),
    ".tflite": ("exported already", "Give the Keras model that it was made from."),
    ".onnx": ("an ONNX model", _REBUILD),
    **dict.fromkeys((".pt", ".pth"), ("a PyTorch model", _REBUILD)),
}


class DamagedModelError(InputError):
    """The file is no whole Keras model."""


@dataclass(frozen=True)
class SavedModel:
    path: Path
    is_hdf5: bool
    version: str
    """Of the Keras that saved it."""
    config: Config
    arrays: dict[str, NDArray[Any]]
    """In a `.keras` file, by their paths. In HDF5, as `LAYER/INDEX`, with `_` for a `/` in the name."""
    has_backslashes: bool = False
    """Some versions wrote them into the arrays' paths on Windows."""

    @property
    def is_keras2(self) -> bool:
        return self.version.startswith("2.")

    @property
    def input_shape(self) -> Shape | None:
        """Without the batch axis. None if the file does not tell it."""
        found = [self.config.get("build_config"), *(entry["config"] for entry, _ in entries(self.config))]
        for key in ("build_input_shape", "batch_shape", "batch_input_shape", "input_shape"):
            for shape in (settings.get(key) for settings in found if isinstance(settings, dict)):
                if isinstance(shape, list) and all(size is None or type(size) is int for size in shape):
                    return tuple(shape[1:])
        return None

    @property
    def layer_kinds(self) -> list[str]:
        """The classes of its layers, in order, with those inside wrappers and inner models."""
        kinds = [entry["class_name"] for entry, _ in entries(self.config["config"]) if is_layer(entry)]
        return [kind for kind in kinds if kind != "InputLayer"]

    @property
    def n_units(self) -> int | None:
        """The width of the last layer that has one."""
        layers = [entry["config"] for entry, _ in entries(self.config) if is_layer(entry)]
        widths = (settings.get("units") or settings.get("filters") for settings in reversed(layers))
        return next((width for width in widths if type(width) is int), None)

    def copy(self, config: Config, path: Path) -> Path:
        """Write a `.keras` file again, with another configuration."""
        with Archive(self.path) as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                target.writestr(name, json.dumps(config) if name == CONFIG else source.read(name))
        return path


def entries(value: Any, layer: str = "") -> Iterator[tuple[Config, str]]:
    """Every stored class, function and lambda that loading would look up, with the layer that holds it."""
    if isinstance(value, dict):
        if isinstance(value.get("class_name"), str) and "config" in value:
            if isinstance(value["config"], dict):
                layer = str(value["config"].get("name", layer))
            yield value, layer
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from entries(item, layer)


def is_layer(entry: Config) -> bool:
    """Or a model or an operation, as against an initializer, a function and the like."""
    settings = entry["config"]
    keys = {*entry, *settings} if isinstance(settings, dict) else set()
    return bool(keys & {"name", "layers"}) and "Policy" not in entry["class_name"]


def is_keras_file(path: Path) -> bool:
    """Whether it holds a model or a model's weights, whatever its name. A damaged file goes by its suffix."""
    try:
        if _start(path).startswith(_HDF5):
            return call_in_child(_has_weights, path, limit_s=_HDF5_LIMIT_S)
        with zipfile.ZipFile(path) as archive:
            return CONFIG in archive.namelist()
    except Exception:  # each way in which a file can be damaged or missing
        return path.suffix.lower() in SUFFIXES


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def _has_weights(path: Path) -> bool:
    with _open_hdf5(path) as file:
        return bool({"model_config", "layer_names", "layers", "model_weights", "vars"} & {*file.attrs, *file})


def is_other_format(path: Path) -> bool:
    return path.suffix.lower() in _OTHER_FORMATS or (path / "saved_model.pb").exists()


def read_saved(path: Path) -> SavedModel:
    """The format is told by the content. Nothing in the file is run."""
    if not path.exists():
        raise DamagedModelError(f"{path} does not exist. Check the path.")
    start = b"" if path.is_dir() else _start(path)
    try:
        if start.startswith(_HDF5):  # it has no checksums, and a damaged one can crash or hang the library
            return call_in_child(_read_hdf5, path, limit_s=_HDF5_LIMIT_S)
        if start.startswith(_ZIP) and (not is_other_format(path) or is_keras_file(path)):
            return _read_archive(path)
    except ChildFailedError as error:
        raise _damaged(path, error) from error
    except (LimitError, DamagedModelError, PermissionError, ImportError):
        raise
    except Exception as error:  # zipfile, zlib and h5py each fail in many ways
        raise _damaged(path, error) from error
    kind, fix = "no Keras model", 'Give the file from model.save("mine.keras") or model.save("mine.h5").'
    if start.startswith(b"version https://git-lfs"):
        kind, fix = "a Git LFS pointer, and not the model itself", "Fetch the model with `git lfs pull`."
    elif is_other_format(path):
        kind, fix = _OTHER_FORMATS[".pb" if path.is_dir() else path.suffix.lower()]
    raise DamagedModelError(f"{path} is {kind}. {fix}")


def _damaged(path: Path, error: Exception) -> InputError:
    cause = " ".join(str(error).split())[:200]
    return DamagedModelError(f"{path} is cut off or damaged ({cause}). Copy it again from its source.")


def _open_hdf5(source: Any) -> Any:
    return require("h5py", extra="train", purpose="Reading a Keras model").File(source, "r")


def _read_archive(path: Path) -> SavedModel:
    with Archive(path, MAX_MODEL_BYTES) as archive:
        if CONFIG not in archive.namelist():
            raise DamagedModelError(
                f"{path} is a zip archive without a Keras model's {CONFIG}. If a model is inside, unpack it."
            )
        config, version = archive.json(CONFIG), archive.json(METADATA)["keras_version"]
        with _open_hdf5(io.BytesIO(archive.read(WEIGHTS))) as file:
            check_hdf5(file, path, MAX_MODEL_BYTES)
            names: list[str] = []
            file.visit(names.append)
            arrays = {n.replace("\\", "/"): file[n][()] for n in names if hasattr(file[n], "dtype")}
    return _checked(SavedModel(path, False, str(version), config, arrays, any("\\" in n for n in names)))


def _read_hdf5(path: Path) -> SavedModel:
    with _open_hdf5(path) as file:
        check_hdf5(file, path, MAX_MODEL_BYTES)
        weights, beside = file.get("model_weights", file), path.with_suffix(".json")
        if "model_config" in file.attrs:
            config = parse_json(_text(file.attrs["model_config"]), path)
        elif _listed(weights, "layer_names") and beside.is_file():  # from to_json and save_weights
            config = read_json(beside)
        elif _has_weights(path):
            raise DamagedModelError(
                f"{path} holds weights, but not the model's layers. Build the model in the Keras that wrote "
                f'them, then call model.load_weights("{path.name}") and model.save("whole.h5").'
            )
        else:
            raise DamagedModelError(f"{path} is HDF5, but no Keras model. Give the file of model.save.")
        arrays = {
            f"{layer.replace('/', '_')}/{index}": weights[layer][name][()]
            for layer in _listed(weights, "layer_names")
            for index, name in enumerate(_listed(weights[layer], "weight_names"))
        }
        version = file.attrs.get("keras_version", weights.attrs.get("keras_version", "1"))
    return _checked(SavedModel(path, True, _text(version), config, arrays))


def _listed(group: Any, key: str) -> list[str]:
    """A long list is stored in parts, as `key0`, `key1` and so on."""
    parts = [name for name in group.attrs if re.fullmatch(rf"{key}\d*", name)]
    parts.sort(key=lambda name: (len(name), name))
    names = [_text(name) for part in parts for name in np.atleast_1d(group.attrs[part])]
    if len(set(names)) < len(names):  # one array could be read any number of times
        raise ValueError(f"its {key} repeat")
    return names


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _checked(saved: SavedModel) -> SavedModel:
    if saved.version.startswith(("0", "1")):
        raise DamagedModelError(
            f'{saved.path} was saved by Keras 1. Load it in Keras 2.2, and call model.save("mine.h5") there.'
        )
    with suppress(KeyError, TypeError):
        if isinstance(saved.config["config"], list):  # a Sequential model, before Keras 2.2.3
            saved.config["config"] = {"layers": saved.config["config"]}
        if isinstance(saved.config["config"], dict) and isinstance(saved.config["class_name"], str):
            for entry, _ in entries(saved.config):  # never used, so a custom loss needs no code
                entry.pop("compile_config", None)
            return saved
    raise ValueError("its configuration describes no model")
