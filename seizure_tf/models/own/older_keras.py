"""Models saved by Keras 2, in HDF5, or by another Keras 3, translated for the Keras that is installed.

`translate` rewrites the configuration. `Keras2Model` connects the layers of a Keras 2 graph, and
`load_weights` assigns the arrays where Keras's own loader cannot. The outputs are those of the Keras that
saved the file: tests/models/own/older_keras holds files and outputs from real installations.
"""

import copy
import inspect
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.keras_compat import all_layers, node_of, operation_class
from seizure_tf.models.own.inlining import keras_op
from seizure_tf.models.own.saved_model import Config, SavedModel, entries, is_layer

_GRAPHS = ("Sequential", "Functional", "Model")
_OPERATIONS = ("TFOpLambda", "SlicingOpLambda", "TensorFlowOpLayer")
_RENAMED_CLASSES = {
    "OrthogonalInitializer": "Orthogonal",
    "SyncBatchNormalization": "BatchNormalization",
    "ThresholdedReLU": "ReLU",
    "CuDNNLSTM": "LSTM",
    "CuDNNGRU": "GRU",
}
_RENAMED_SETTINGS = {
    "InputLayer": {"batch_input_shape": "batch_shape"},
    "LeakyReLU": {"alpha": "negative_slope"},
    "ThresholdedReLU": {"theta": "threshold"},
}
# What Keras 2 meant where it stored nothing.
_KERAS2_DEFAULTS: dict[str, Config] = {
    "GRU": {"reset_after": False},
    "GRUCell": {"reset_after": False},
    "CuDNNGRU": {"reset_after": True},
    **{f"ConvLSTM{rank}D": {"recurrent_activation": "hard_sigmoid"} for rank in (1, 2, 3)},
}
# Settings that do not change the outputs. They are dropped where the layer no longer takes them.
_WITHOUT_EFFECT = re.compile(
    r"batch_input_shape|input_length|implementation|fused|renorm_.*|(query|key|value)_shape|groups|dtype"
    r"|kernel_(regularizer|constraint)|seed|trainable"
)
# HDF5 does not say whose a class is. Users often write their own of these, which lack Keras's setting.
_TELLING_SETTINGS = {
    "Attention": "use_scale",
    "AdditiveAttention": "use_scale",
    "MultiHeadAttention": "key_dim",
    "LayerNormalization": "axis",
    "GroupNormalization": "groups",
    "Normalization": "axis",
}
# Any other name in a Keras 2 file is the user's function, even if Keras 3 has one of that name.
_KERAS2_ACTIVATIONS = (
    "elu", "exponential", "gelu", "leaky_relu", "linear", "log_softmax", "mish", "relu", "relu6", "selu",
    "sigmoid", "silu", "softmax", "softplus", "softsign", "swish", "tanh",
)  # fmt: skip
# The operations of TensorFlow 2.0 to 2.3 whose function has another name.
_FUNCTION_OF_OP = {"Mul": "multiply", "Sub": "subtract", "RealDiv": "divide", "Neg": "negative"} | {
    name: f"reduce_{name.lower()}" for name in ("Max", "Mean", "Min", "Sum")
}


def translate(saved: SavedModel) -> Config:
    """The configuration as the installed Keras would have written it, with every class's module."""
    import keras

    config = _plain(saved.config) if saved.is_keras2 else copy.deepcopy(saved.config)
    if saved.is_hdf5 or saved.version != keras.__version__:
        for entry, _ in entries(config):  # a parent comes first, so its changes reach the entries inside it
            if isinstance(entry["config"], dict) and not entry["class_name"].startswith("__"):
                _translate_entry(entry, saved, is_model=entry is config)
    return config


def _plain(value: Any) -> Any:
    """A copy, with lists for tuples and shapes."""
    if isinstance(value, dict) and value.get("class_name") in ("__tuple__", "TensorShape"):
        return _plain(value.get("items", value.get("config")))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list) else value


def _translate_entry(entry: Config, saved: SavedModel, is_model: bool) -> None:
    kind, settings = entry["class_name"], entry["config"]
    if "Policy" in kind:
        entry.update(module="keras", class_name="DTypePolicy" if saved.is_keras2 else kind)
        return
    found, is_stack_in_hdf5 = _keras_class(entry), kind == "Sequential" and saved.is_hdf5
    if settings.get("interpolation") == "bilinear" and re.fullmatch(r"2\.[23]\.\d", saved.version):
        raise InputError(f"the layer {settings['name']!r} interpolates as TensorFlow 1 did, half a pixel off")
    if saved.is_keras2:
        if not is_model:  # calling the layer builds it
            entry.pop("build_config", None)
        if found and kind == "Lambda":
            _translate_lambda(settings)
        for key, value in _KERAS2_DEFAULTS.get(kind, {}).items() if found else ():
            settings.setdefault(key, value)
    for key in {"activation", "recurrent_activation"} & set(settings):
        settings[key] = _activation(settings[key], saved.is_keras2, is_keras_layer=bool(found))
    if found is None:
        entry.setdefault("registered_name", kind)
        entry.update(class_name=kind.rpartition(">")[2], module=entry.get("module"))
        if saved.is_keras2:
            settings.pop("batch_input_shape", None)
    elif kind in _OPERATIONS or (kind in _GRAPHS and (saved.is_keras2 or is_stack_in_hdf5)):
        entry.update(module="seizure_tf", registered_name=Keras2Model.__name__)
        if kind == "Sequential":
            _add_input(settings, entry.get("build_config", {}).get("input_shape"))
    else:
        entry.update(module=_module_of(found), class_name=found.__name__, registered_name=None)
        _translate_settings(entry, kind, found)


def _module_of(found: type) -> str:
    import keras

    for space in ("layers", "initializers", "regularizers", "constraints"):
        if getattr(getattr(keras, space), found.__name__, None) is found:
            return f"keras.{space}"
    return found.__module__


def _keras_class(entry: Config) -> Any:
    """Keras's class for the entry. None for a class of the user's, or one that Keras has dropped."""
    import keras

    kind, settings = entry["class_name"], entry["config"]
    if "module" in entry:
        if str(entry["module"]).split(".")[0] not in ("keras", "tf_keras", "keras_core"):
            return None
    elif kind in _TELLING_SETTINGS and _TELLING_SETTINGS[kind] not in settings:
        return None
    if kind in (*_GRAPHS, *_OPERATIONS):
        return keras.Sequential if kind == "Sequential" else operation_class("Functional")
    kind = _RENAMED_CLASSES.get(kind) or str(kind)
    if is_layer(entry):  # an operation may have a layer's name, such as Add
        is_operation = "inbound_nodes" in entry and "trainable" not in settings
        found = (is_operation and operation_class(kind)) or getattr(keras.layers, kind, None)
    else:
        spaces = (keras.initializers, keras.regularizers, keras.constraints)
        found = next(filter(None, (getattr(space, kind, None) for space in spaces)), None)
    return found if isinstance(found, type) else None


def _translate_settings(entry: Config, kind: str, found: type) -> None:
    settings = entry["config"]
    if kind in _GRAPHS:
        return
    for old, new in _RENAMED_SETTINGS.get(kind, {}).items():
        if old in settings:
            settings[new] = settings.pop(old)
    if found.__name__ in ("BatchNormalization", "Softmax") and np.shape(settings.get("axis")) == (1,):
        (settings["axis"],) = settings["axis"]
    if kind == "Bidirectional" and settings["layer"]["config"].get("go_backwards"):
        # Keras 2 reversed the direction of the second layer, and Keras 3 always runs it backwards.
        other = copy.deepcopy(settings["layer"])
        other["config"].update(go_backwards=False, name=f"backward_{other['config']['name']}")
        settings.setdefault("backward_layer", other)
    if "inbound_nodes" in entry:  # these two change how the layer is called
        entry.update({key: settings.pop(key) for key in ("time_major", "causal") if key in settings})
        settings.setdefault("name", entry["name"])  # else an operation is named anew, and names may clash
    taken = _arguments_of(found)
    for key, value in list(settings.items()):
        is_obsolete = key not in taken and (not value or _WITHOUT_EFFECT.fullmatch(key))
        # The stored weights replace the initial ones, so not even a custom initializer is needed.
        if is_obsolete or key.endswith("_initializer"):
            del settings[key]


def _arguments_of(kind: Any) -> set[str]:
    """Its own, and those that it passes on to its base classes."""
    taken: set[str] = set()
    for base in kind.__mro__:
        parameters = inspect.signature(base.__init__).parameters
        taken |= set(parameters)
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            break
    return taken


def _activation(stored: Any, is_keras2: bool, is_keras_layer: bool) -> Any:
    import keras

    is_function = isinstance(stored, dict) and stored.get("class_name") == "function"
    name = stored["config"] if is_function and is_keras2 else stored
    if is_keras2 and name == "hard_sigmoid":
        return _function("seizure_tf>keras2_hard_sigmoid")
    if not isinstance(name, str) or not is_keras_layer:
        return stored
    name = name.removesuffix("_v2") if name.removesuffix("_v2") in _KERAS2_ACTIVATIONS else name
    if name in _KERAS2_ACTIVATIONS or (not is_keras2 and hasattr(keras.activations, name)):
        return name
    return _function(name, stored.get("module") if is_function else None)


def _function(name: str, module: str | None = None) -> Config:
    module = None if module == "builtins" else module
    return {"class_name": "function", "config": name, "module": module, "registered_name": name}


def _translate_lambda(settings: Config) -> None:
    for key, module_key in (("function", "module"), ("mask", "mask_module")):
        form, module = settings.pop(f"{key}_type", None), settings.pop(module_key, None)
        if form == "lambda":
            stored = dict(zip(("code", "defaults", "closure"), settings[key], strict=True))
            settings[key] = {"class_name": "__lambda__", "config": stored}
        elif form == "function":
            settings[key] = _function(settings[key], module)
    for key in ("output_shape", "output_shape_type", "output_shape_module"):  # Keras 3 works it out
        settings.pop(key, None)


def _add_input(settings: Config, built_for: Any) -> None:
    """Give a Sequential model an input layer, where its first layer or its building told the shape."""
    first = settings["layers"][0]
    shape = first["config"].get("batch_input_shape") or settings.get("build_input_shape") or built_for
    if shape and first["class_name"] != "InputLayer":
        settings["layers"].insert(
            0, {"class_name": "InputLayer", "config": {"name": None, "batch_shape": shape}}
        )


class Keras2Model:
    """Stands for Keras 2's model classes while a file is loaded. What it returns is a plain Keras model."""

    @staticmethod
    def from_config(config: Config) -> Any:
        import keras

        made = {}
        for index, entry in enumerate(config["layers"]):
            if entry["class_name"] not in _OPERATIONS:
                if entry["config"].get("name"):
                    entry["config"]["name"] = entry["config"]["name"].replace("/", "_")
                made[entry.get("name", index)] = keras.saving.deserialize_keras_object(entry)
        name = config.get("name", "sequential").replace("/", "_")
        if "output_layers" in config:
            model = keras.Model(*_connect(config, made), name=name)
        else:
            model = keras.Sequential(list(made.values()), name=name)
        model.saved_order = tuple(layer.name for layer in made.values())
        return model


def _is_reference(value: Any) -> bool:
    """`[layer, call, output]`, perhaps with the call's keyword arguments; or a constant in that form."""
    is_list = isinstance(value, list) and len(value) in (3, 4)
    return is_list and isinstance(value[0], str) and isinstance(value[1], int)


def _references(value: Any) -> Iterator[list[Any]]:
    if _is_reference(value):
        yield value
        value = value[3:]
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _references(item)


def _connect(config: Config, layers: dict[Any, Any]) -> tuple[Any, Any]:
    """Make each stored call once its inputs exist. Returns the model's inputs and outputs."""
    import keras

    calls = [(entry, node) for entry in config["layers"] for node in entry["inbound_nodes"]]
    first: dict[str, int] = {}  # the calls of an inner model are counted from 0 or from 1, by version
    for name, index, *_ in _references([[node for _, node in calls], config["output_layers"]]):
        first[name] = min(index, first.get(name, index))
    results = {entry["name"]: list[Any]() for entry in config["layers"]}
    for name, *_ in _references(config["input_layers"]):
        results[name].append([layers[name].output])

    def filled(value: Any) -> Any:
        if _is_reference(value):
            name, index, output = value[:3]
            return output if name == "_CONSTANT_VALUE" else results[name][index - first[name]][output]
        if isinstance(value, list):
            return list(map(filled, value))
        if isinstance(value, dict) and set(value) == {"start", "stop", "step"}:
            return slice(*map(filled, (value["start"], value["stop"], value["step"])))
        if isinstance(value, dict) and value.get("class_name") == "__ellipsis__":
            return ...
        return {key: filled(item) for key, item in value.items()} if isinstance(value, dict) else value

    while calls:
        waiting: list[tuple[Config, Any]] = []
        blocked = set()  # a layer's calls are numbered, so they keep their order
        for entry, node in calls:
            needed = [ref for ref in _references(node) if ref[0] in results]
            if entry["name"] in blocked or any(i - first[n] >= len(results[n]) for n, i, *_ in needed):
                waiting.append((entry, node))
                blocked.add(entry["name"])
                continue
            keywords = filled((next(_references(node))[3:] or [{}])[0])
            y = _call(entry, layers.get(entry["name"]), filled(node), keywords)
            outputs = keras.tree.flatten(y)  # tf.shape gives plain numbers here, which are one output
            results[entry["name"]].append(outputs if isinstance(outputs[0], keras.KerasTensor) else [y])
        if len(waiting) == len(calls):
            raise ValueError(f"the layer {calls[0][0]['name']!r} depends on itself")
        calls = waiting
    return _single(filled(config["input_layers"])), _single(filled(config["output_layers"]))


def _single(tensors: Any) -> Any:
    return tensors[0] if isinstance(tensors, list) and len(tensors) == 1 else tensors


def _call(entry: Config, layer: Any, x: Any, keywords: Config) -> Any:
    import keras

    if layer is None:
        y = _operation(entry, x, keywords)
        if isinstance(last := keras.tree.flatten(y)[0], keras.KerasTensor):  # a new name might be a layer's
            node_of(last).operation.name = entry["name"].replace("/", "_")
        return y
    x = _single(x)
    if entry.get("causal"):
        keywords["use_causal_mask"] = True
    if isinstance(layer, keras.layers.RNN | keras.layers.Bidirectional) and isinstance(x, list):
        x, keywords["initial_state"] = x[0], x[1:]
    if not entry.get("time_major"):
        return layer(x, **keywords)
    swapped = partial(keras.ops.transpose, axes=(1, 0, 2))
    return keras.tree.map_structure(lambda y: swapped(y) if y.ndim == 3 else y, layer(swapped(x), **keywords))


def _operation(entry: Config, x: Any, keywords: Config) -> Any:
    """A TensorFlow function that was applied between layers."""
    settings = entry["config"]
    if "node_def" in settings:
        name, arguments = _function_of_node(settings, list(x))
    else:
        name, arguments = settings["function"].rpartition(".")[2], [x]
    if name == "getitem":
        key = keywords.get("slice_spec", arguments[-1])
        return arguments[0][tuple(key) if isinstance(key, list) and hasattr(arguments[0], "shape") else key]
    result = keras_op(name, arguments, keywords)
    if result is None:
        raise InputError(f"the layer {entry['name']!r} applies TensorFlow's {name}, which has no translation")
    return result


def _function_of_node(settings: Config, values: list[Any]) -> tuple[str, list[Any]]:
    """TensorFlow 2.0 to 2.3 stored a graph's operation. This gives its function's name and arguments."""
    op, stored = settings["node_def"]["op"], settings["node_def"].get("attr", {})
    for index in sorted(settings["constants"], key=int):
        values.insert(int(index), settings["constants"][index])
    given: Config = {
        key: int(v["i"]) if "i" in v else next(iter(v.values()), None) for key, v in stored.items()
    }
    match op:
        case "ConcatV2":
            return "concat", [values[:-1], values[-1]]
        case "Pack":
            return "stack", [values, given["axis"]]
        case "Split":
            return "split", [values[1], given["num_split"], values[0]]
        case "Squeeze":
            return "squeeze", [values[0], list(map(int, given["squeeze_dims"]["i"]))]
        case "MatMul" | "BatchMatMulV2":
            return "matmul", [*values, *(given[key] for key in sorted(given) if key[:3] in ("adj", "tra"))]
        case "StridedSlice":
            key: list[Any] = []
            for axis, (start, stop, step) in enumerate(zip(*values[1:], strict=True)):
                marks = {name for name in given if name.endswith("_mask") and given[name] >> axis & 1}
                span = slice(
                    None if "begin_mask" in marks else start, None if "end_mask" in marks else stop, step
                )
                others = {"ellipsis_mask": ..., "new_axis_mask": None, "shrink_axis_mask": start}
                key.append(next((others[name] for name in others if name in marks), span))
            return "getitem", [values[0], key[0] if len(key) == 1 else key]
    name = _FUNCTION_OF_OP.get(op) or _snake_case(op.removesuffix("V2"))
    return name, values + [given[key] for key in ("keep_dims", "alpha") if key in given]


def _snake_case(name: str) -> str:
    return re.sub(r"([a-z])([A-Z])", r"\1_\2", re.sub(r"(.)([A-Z][a-z]+)", r"\1_\2", name)).lower()


def restore_masking(model: Any, saved: SavedModel) -> None:
    """Let each layer pass a mask on, or drop it, as it did in the Keras that saved the model."""
    from keras import layers

    is_before_3_16 = [int(part) for part in re.findall(r"\d+", saved.version)[:2]] < [3, 16]
    for layer in all_layers(model) if is_before_3_16 else ():
        if isinstance(layer, layers.RNN | layers.Bidirectional | layers.TimeDistributed):
            layer.supports_masking = True
        elif saved.is_keras2 and type(layer) in (layers.Rescaling, layers.Normalization):
            layer.supports_masking = False


def load_weights(model: Any, saved: SavedModel) -> None:
    """Assign every weight of the model from the file, or raise ValueError."""
    groups: dict[str, list[Any]] = {}
    for path in sorted(saved.arrays, key=lambda path: (len(path), path)):
        group = path.rpartition("/")[0].replace("_layer_checkpoint_dependencies", "layers")
        groups.setdefault(re.sub(r"(^|/)_+", r"\1", group), []).append(saved.arrays[path])
    if saved.is_hdf5:
        owners = [(layer.name, _in_hdf5_order(layer)) for layer in model.layers]
    else:
        paths = {group.rsplit("/", n)[0] for group in groups for n in range(group.count("/") + 1)}
        owners = list(_in_archive(model, "", paths, set()))
    missing = {id(weight): weight.path for weight in model.weights}
    for path, weights in owners:
        arrays = _from_cudnn(groups.get(path, []), weights)
        if arrays and [a.shape for a in arrays] != [tuple(w.shape) for w in weights]:
            raise ValueError(f"the arrays stored for {path} do not have the shapes of its weights")
        for weight, array in zip(weights, arrays, strict=False):
            weight.assign(array)
            missing.pop(id(weight), None)
    if missing:
        raise ValueError(f"it holds no array for the weight {next(iter(missing.values()))}")
    for layer in all_layers(model):
        if layer.built and hasattr(layer, "finalize_state"):  # Normalization caches its statistics
            layer.finalize_state()


def _layers_as_saved(model: Any) -> list[Any]:
    """Keras 3 may order a graph's layers otherwise, and only the order tells equal shapes apart."""
    places = {name: place for place, name in enumerate(getattr(model, "saved_order", ()))}
    return sorted(model.layers, key=lambda layer: places.get(layer.name, 0))


def _in_hdf5_order(layer: Any) -> list[Any]:
    """All trainable weights come first, also in an inner model."""
    if hasattr(layer, "saved_order"):
        weights = [weight for inner in _layers_as_saved(layer) for weight in _in_hdf5_order(inner)]
    elif hasattr(getattr(layer, "layer", None), "saved_order"):
        weights = _in_hdf5_order(layer.layer)
    else:
        weights = layer.weights
    return sorted({id(w): w for w in weights}.values(), key=lambda weight: not weight.trainable)


def _in_archive(owner: Any, path: str, paths: set[str], seen: set[int]) -> Iterator[tuple[str, list[Any]]]:
    """Each layer's path and own weights. A path names attributes, and in a list the class with a count."""
    import keras

    if isinstance(owner, keras.Layer):
        seen.add(id(owner))
        inner = {id(weight) for layer in all_layers(owner, include_self=False) for weight in layer.weights}
        yield f"{path}vars", [weight for weight in owner.weights if id(weight) not in inner]
        for name in sorted(dir(owner), reverse=True):
            if path + name.lstrip("_") in paths and (name[0] != "_" or not hasattr(owner, name.lstrip("_"))):
                child = _layers_as_saved(owner) if name == "layers" else getattr(owner, name)
                if id(child) not in seen:
                    yield from _in_archive(child, f"{path}{name.lstrip('_')}/", paths, seen)
    elif isinstance(owner, list | tuple | dict):
        counts = Counter[str]()
        for child in owner.values() if isinstance(owner, dict) else owner:
            if id(child) not in seen:
                kind = _snake_case(type(child).__name__)
                name = f"{kind}_{counts[kind]}" if counts[kind] else kind
                counts[kind] += 1
                yield from _in_archive(child, f"{path}{name}/", paths, seen)


def _from_cudnn(arrays: list[Any], weights: list[Any]) -> list[Any]:
    """CuDNNLSTM and CuDNNGRU store each gate's matrix transposed, and two biases in one row."""
    arrays = list(arrays)
    for at in range(2, min(len(arrays), len(weights))):
        if weights[at - 1].name == "recurrent_kernel" and arrays[at].shape == (2 * arrays[at - 1].shape[1],):
            n_units, width = arrays[at - 1].shape
            for index in (at - 2, at - 1):
                gates = np.hsplit(arrays[index], width // n_units)
                arrays[index] = np.hstack([gate.reshape(n_units, -1).T for gate in gates])
            biases = arrays[at].reshape(2, width)
            arrays[at] = biases if weights[at].ndim == 2 else biases.sum(axis=0)
    return arrays
