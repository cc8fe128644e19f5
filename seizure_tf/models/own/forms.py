"""The forms in which a model may be given, each as a `ModelSpec`."""

import inspect
import os
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeAlias

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.keras_compat import KerasModel, all_layers
from seizure_tf.models.own.contract import sizes_of, under_contract
from seizure_tf.models.own.keras_file import forgets_its_arguments, load_keras
from seizure_tf.models.own.saved_model import SUFFIXES, is_other_format, read_saved
from seizure_tf.models.own.user_code import blamed_on, python_file, run_file
from seizure_tf.models.registry import DEFAULT_MODEL, all_models, get_model
from seizure_tf.models.spec import Builder, ModelSpec, Recipe

AnyModel: TypeAlias = "PathLike | ModelSpec | KerasModel | Callable[..., KerasModel]"

RECIPE = Recipe(epochs=40, batch_size=32, learning_rate=1e-3, schedule="cosine")
"""For a model that brings none. It has no augmentation, since what is harmless depends on the task."""

# What a builder's argument means, by its name in lower case. The EEGNet authors' names are among them.
_ARGUMENTS = {
    "n_times": ("n_times", "n_samples", "samples", "timesteps", "n_timesteps"),
    "n_chans": ("n_chans", "n_channels", "num_channels", "chans"),
    "n_classes": ("n_classes", "num_classes", "nb_classes", "n_outputs"),
    "sfreq": ("sfreq", "fs", "sampling_rate"),
    "input_shape": ("input_shape",),
}
_MEANINGS = {name: meaning for meaning, names in _ARGUMENTS.items() for name in names}
_USUAL_NAMES = ("SPEC", "model", "build", "build_model")


def is_keras_model(value: Any) -> bool:
    return "keras" in sys.modules and isinstance(value, sys.modules["keras"].Model)


def model_setting(model: AnyModel) -> str:
    """What a run records of the model: a registered name, an absolute path, or `<name>` for an object."""
    if isinstance(model, ModelSpec) and model == all_models().get(model.name):
        return model.name
    if not isinstance(model, str | os.PathLike):
        if not isinstance(model, ModelSpec) and not _is_builder(model) and not is_keras_model(model):
            raise InputError(
                f"The model is a {type(model).__module__}.{type(model).__name__}. Give a name, a ModelSpec, "
                "a function that builds a model, a Keras 3 model, or a .keras, .h5 or .py file."
            )
        return f"<{_name_of(model)}>"
    if model in all_models():
        return str(model)
    path, member = _file_and_member(os.fspath(model))
    if path.suffix == ".py":
        return str(python_file(path)) + (member and f":{member}")
    if path.is_file() or path.suffix.lower() in SUFFIXES or is_other_format(path):
        read_saved(path)
        return str(path.resolve())
    raise InputError(
        f"Unknown model {os.fspath(model)!r}. Choose one of: {', '.join(all_models())}; or give a .keras, "
        ".h5 or .py file." + " To go on from a run's weights, give it with --from." * path.is_dir()
    )


def _file_and_member(setting: str) -> tuple[Path, str]:
    match = re.fullmatch(r"(.*\.py):(\w+)", setting)
    return Path(match[1] if match else setting).expanduser(), match[2] if match else ""


def defining_file(setting: str) -> list[Path]:
    """The `.py` file that the setting names, if it does."""
    path = _file_and_member(setting)[0]
    return [path] if path.suffix == ".py" else []


def _is_builder(value: Any) -> bool:
    """Other frameworks' models are callable too."""
    return callable(value) and not any(hasattr(type(value), name) for name in ("forward", "predict", "call"))


def as_file_name(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text).strip("_.") or "model"


def _name_of(model: Any) -> str:
    name = getattr(model, "__name__", None) or getattr(model, "name", None)
    return name if isinstance(name, str) and name != "<lambda>" else "model"


def own_spec(model: AnyModel, imports: Sequence[PathLike] = ()) -> tuple[ModelSpec, int | None]:
    """The spec, whose builder keeps the contract, and the window's length if the model fixes it."""
    name, title, file = None, None, None
    n_times = n_chans = n_units = None
    if isinstance(model, str | os.PathLike):
        path, member = _file_and_member(os.fspath(model))
        name, title = member or path.stem, path.name
        if path.suffix == ".py":
            model, file = _member(run_file(path), member, path), path
        else:
            (n_times, n_chans, n_units), model = sizes_of(path), lambda: load_keras(path, imports)
    if isinstance(model, ModelSpec):
        return replace(model, build=_keeping_contract(model.build, model.name, file)), None
    name = name or _name_of(model)
    if is_keras_model(model):
        instance: Any = model
        (n_times, n_chans, n_units), model = sizes_of(instance), lambda: instance
    task = "multi-class" if (n_units or 0) > 2 else "binary"  # data without that task gives its default
    usual = get_model(DEFAULT_MODEL)
    assert callable(model)
    build = _keeping_contract(model, title or name, file)
    data = usual.data, task, usual.sfreq, n_times or usual.n_times
    return ModelSpec(name, "The user's own model", "", build, *data, RECIPE, n_chans or 1), n_times


def _member(module: ModuleType, wanted: str, path: Path) -> Any:
    """The model of a `.py` file: the one asked for, one with a usual name, or the only one."""
    import keras

    members = {name: value for name, value in vars(module).items() if not name.startswith("_")}
    built = {n: v for n, v in members.items() if isinstance(v, ModelSpec | keras.Model)}
    makers = {
        name: value
        for name, value in members.items()
        if isinstance(value, FunctionType) or (isinstance(value, type) and issubclass(value, keras.Model))
    }
    for name in [wanted] if wanted else _USUAL_NAMES:
        if name in built | makers:
            return members[name]
    own = {n: v for n, v in makers.items() if v.__module__ == module.__name__ and _arguments(v) is not None}
    if not wanted and len(built or own) == 1:
        return next(iter((built or own).values()))
    if others := list(built | own):
        raise InputError(
            f"{path} defines {', '.join(others)}{f', but no {wanted}' * bool(wanted)}. "
            f"Say which is the model, as in {path.name}:{others[-1]}."
        )
    raise InputError(
        f"{path} defines no model. Give it a function build(n_times, n_chans, n_classes, sfreq) that returns "
        "a Keras model."
    )


def _arguments(builder: Callable[..., Any]) -> dict[str, str] | None:
    """The builder's arguments that we can fill, with their meanings. None if it needs others as well."""
    named = _parameters(builder)
    known = {p.name: _MEANINGS[p.name.lower()] for p in named if p.name.lower() in _MEANINGS}
    required = [p.name for p in named if p.default is p.empty]
    if set(required) <= set(known):
        return known
    in_order = dict(zip(required, _ARGUMENTS, strict=False))
    is_ours = len(required) == 4 and all(known.get(name, key) == key for name, key in in_order.items())
    return in_order if is_ours else None


def _parameters(builder: Any) -> list[inspect.Parameter]:
    is_class = isinstance(builder, type)  # whose own signature is that of Keras's __new__
    parameters = list(inspect.signature(builder.__init__ if is_class else builder).parameters.values())
    return [p for p in parameters[is_class:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _keeping_contract(builder: Callable[..., Any], title: str, file: Path | None) -> Builder:
    arguments = _arguments(builder)
    if arguments is None:
        raise InputError(
            f"{title}: the builder takes {inspect.signature(builder)}. Let it take any of n_times, n_chans, "
            "n_classes and sfreq, and give its other arguments defaults."
        )
    takes_args = re.match(r"\(\*\w", str(inspect.signature(builder)))
    passes_on = takes_args and not arguments and not isinstance(builder, type)

    def build(n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
        facts = dict(zip(_ARGUMENTS, (n_times, n_chans, n_classes, sfreq, (n_times, n_chans)), strict=True))

        def make() -> KerasModel:
            with blamed_on(f"{title} cannot be built for windows of shape [{n_times}, {n_chans}]", file):
                if passes_on:
                    model = builder(n_times, n_chans, n_classes, sfreq)
                else:
                    model = builder(**{name: facts[key] for name, key in arguments.items()})
            if not is_keras_model(model):
                raise InputError(f"{title}: the builder returned {type(model).__name__}, not a keras.Model.")
            return model

        model = under_contract(make, n_times, n_chans, n_classes, title)
        for layer in all_layers(model):
            if forgets_its_arguments(type(layer)) and "get_config" not in vars(layer):
                _recall_arguments(layer, facts)
        return model

    return build


def _recall_arguments(model: Any, facts: dict[str, Any]) -> None:
    """Give a subclassed model a `get_config`, from its attributes. Training tries the saved copy first."""
    config = {}
    for parameter in _parameters(type(model)):
        kept = getattr(model, parameter.name, None)
        if isinstance(kept, str | int | float | tuple | list):
            config[parameter.name] = kept
        elif meaning := _MEANINGS.get(parameter.name.lower()):
            config[parameter.name] = facts[meaning]
    model.get_config = partial(dict, config)
