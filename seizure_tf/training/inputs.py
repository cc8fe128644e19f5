"""The model and the data of a run, in whichever form they were given, and the copies that outlive objects."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.datasets.registry import all_datasets, given_dataset, locate, on_disk, sources_of
from seizure_tf.datasets.windowed.given import is_pair, read_npz, write_npz
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, read_json, write_json
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.own.forms import defining_file, model_setting, own_spec
from seizure_tf.models.own.inlining import probe
from seizure_tf.models.own.keras_file import has_custom_parts, load_keras, save_keras
from seizure_tf.models.own.user_code import remember
from seizure_tf.models.registry import DEFAULT_MODEL, all_models
from seizure_tf.models.spec import Builder, ModelSpec, Recipe
from seizure_tf.runs.run import MODEL_FILE, is_run, load_run
from seizure_tf.schema import Json, structure
from seizure_tf.training.fit import predict
from seizure_tf.training.settings import TrainSettings

log = logging.getLogger(__name__)

TRAINED_NOTE = (
    "Training began from weights that the model had learnt before. If it learnt them from this data, the "
    "results overstate what it does on new recordings."
)
MODEL_COPY = _MODEL, _SPEC = "first.keras", "spec.json"
DATA_COPY = _WINDOWS, _DATASET = "windows.npz", "dataset.json"


@dataclass(frozen=True)
class Inputs:
    """What the settings cannot hold, since they are plain values."""

    spec: ModelSpec
    dataset: Dataset | None = None
    """Windows in memory or from an `.npz` file. None for a collection or a folder."""
    fixed_n_times: int | None = None
    """The window's length, where the user's model fixes it."""
    is_own: bool = False
    callbacks: Sequence[Any] = ()


def is_object(setting: Any) -> bool:
    """Whether a setting is a `<name>`, which stands for an object in memory."""
    return isinstance(setting, str) and bool(re.fullmatch("<.*>", setting)) and not Path(setting).exists()


def as_settings(model: Any, data: Any, sfreq: float | None) -> tuple[Json, Dataset | None]:
    """The model and the data as text that works from any folder, and the data itself if it is in memory."""
    asked = {} if model is None else {"model": model if is_object(model) else model_setting(model)}
    if data is None or is_object(data):
        return asked | ({"data": data} if data else {}), None
    if sources := sources_of(data):
        named = (s if s in all_datasets() and on_disk(s) else str(locate(s)[1].resolve()) for s in sources)
        return asked | {"data": ",".join(dict.fromkeys(named))}, None
    spec = all_models().get(asked.get("model", DEFAULT_MODEL))
    if not sfreq and is_pair(data) and spec and getattr(data[0], "shape", ())[1:2] == (spec.n_times,):
        sfreq = spec.sfreq  # windows of a registered model's own length
        log.warning(
            f"A pair (x, y) has no sampling rate, so it is taken to be {spec.name}'s {sfreq:g} Hz. "
            "If it is another, give sfreq, or `detect` will resample to the wrong rate."
        )
    dataset = given_dataset(data, sfreq)
    assert dataset
    return asked | {"data": f"<{dataset.name}>"}, dataset


def open_model(asked: Json, model: Any, copies: Path | None) -> Inputs:
    """The registered model, else the object, else the copy in `copies`, else the file that is named."""
    setting, imports = asked["model"], asked.get("imports", ())
    if setting in all_models():
        return Inputs(all_models()[setting])
    is_given = model is not None and not isinstance(model, str | os.PathLike)
    if not is_given and copies and (copies / _MODEL).exists():
        return _copied_model(copies, imports, asked.get("split"))
    if not is_given and is_object(setting):
        raise InputError(f"The model {setting} was in memory, and no copy of it is left. Give it again.")
    spec, fixed_n_times = own_spec(model if is_given else setting, imports)
    if Path(setting).name == MODEL_FILE and is_run(Path(setting).parent):
        spec = replace(spec, name=load_run(setting).info.model)
    if any(spec.task_recipes == s.task_recipes and spec.recipe != s.recipe for s in all_models().values()):
        spec = replace(spec, task_recipes={})  # inherited ones would hide the edited recipe
    return Inputs(spec, None, fixed_n_times, is_own=True)


def _copied_model(copies: Path, imports: Sequence[PathLike], split: str | None) -> Inputs:
    kept = read_json(copies / _SPEC)
    try:
        stored, cuts_windows = kept["spec"], kept["cuts_paper_windows"]
        spec = replace(
            ModelSpec(**stored),
            build=lambda *_: load_keras(copies / _MODEL, imports),
            recipe=structure(stored["recipe"], Recipe),
            task_recipes={task: structure(recipe, Recipe) for task, recipe in stored["task_recipes"].items()},
        )
        inputs = Inputs(spec, None, kept["fixed_n_times"], is_own=True)
    except (KeyError, TypeError, AttributeError, InputError) as error:
        raise InputError(f"{copies / _SPEC} is damaged. Give the model again, in a new run.") from error
    if cuts_windows and split == "paper":
        raise InputError(f"{spec.name} cuts its own windows, which a copy cannot. Give its ModelSpec again.")
    return inputs


def open_data(setting: str, copies: Path | None) -> Dataset | None:
    """None for collections and folders, which are read for a model."""
    if not is_object(setting):
        return given_dataset(setting) if len(sources_of(setting)) == 1 else None
    if not (copies and (copies / _DATASET).exists()):
        raise InputError(f"The data {setting} was in memory, and no copy of it is left. Give it again.")
    facts = read_json(copies / _DATASET)
    return replace(read_npz(copies / _WINDOWS), **facts | {"notes": tuple(facts["notes"])})


def with_copies(inputs: Inputs, copies: Path, settings: TrainSettings) -> Inputs:
    """Keep in `copies` what `--resume`, `--config` and workers could not find again.

    Of data only windows are copied. Whole recordings may be larger than the disk's free space.
    """
    dataset, spec = inputs.dataset, inputs.spec
    if dataset and dataset.n_times and is_object(settings.data) and not (copies / _DATASET).exists():
        write_npz(copies / _WINDOWS, dataset)
        facts = {key: getattr(dataset, key) for key in ("name", "simulated", "conditioning", "notes")}
        write_json(copies / _DATASET, facts)
    if not inputs.is_own:
        return inputs
    if not (copies / _MODEL).exists():
        plain = asdict(replace(spec, build=None, paper_windows=None))  # type: ignore[arg-type]
        kept = {"fixed_n_times": inputs.fixed_n_times, "cuts_paper_windows": bool(spec.paper_windows)}
        write_json(copies / _SPEC, kept | {"spec": plain})
    imports: list[PathLike] = [*settings.imports, *defining_file(settings.model)]
    build = OwnBuilder(spec.build, copies / _MODEL, settings.seed, imports)
    return replace(inputs, spec=replace(spec, build=build))


@dataclass
class OwnBuilder:
    """Builds the user's model once and saves it. Every fold, and a resumed run, gets a copy of that file.

    So the user's own object is never trained, and a model that cannot be reopened fails before training.
    """

    build: Builder | None
    file: Path
    seed: int
    imports: Sequence[PathLike]
    notes: list[str] = field(default_factory=list)

    def __call__(self, n_times: int, n_chans: int, n_classes: int, sfreq: float) -> KerasModel:
        import keras

        if self.build:
            model, self.build = self.build(n_times, n_chans, n_classes, sfreq), None
            remember(model)
            if not self.file.exists():
                save_keras(model, self.file)
                if has_custom_parts(self.file):
                    _check_copy(model, self.file, self.imports)
        keras.utils.set_random_seed(self.seed)  # for dropout, whether or not the model was built just now
        model = load_keras(self.file, self.imports)
        if not model.trainable_weights:
            raise InputError(f"{model.name} has no trainable weights. Set trainable = True on some layer.")
        # Offsets start as whole numbers, and the first step of training moves them.
        offsets = (w.numpy() for w in model.weights if w.name in ("bias", "beta", "moving_mean"))
        self.notes = [TRAINED_NOTE] if any(np.any(values % 1) for values in offsets) else []
        return model

    def facts(self) -> dict[str, Any]:
        """For the run's record: whether it opens only with the user's code, and the files that had it."""
        is_custom = has_custom_parts(self.file)
        return {"has_custom_layers": is_custom, "imports": self.imports if is_custom else []}


def _check_copy(model: KerasModel, file: Path, imports: Sequence[PathLike]) -> None:
    try:
        copy = load_keras(file, imports)
    except InputError as error:
        raise InputError(str(error).replace(str(file), f"A saved copy of {model.name}")) from error
    windows = probe(model.input_shape[1:])
    if not np.allclose(predict(model, windows), predict(copy, windows), atol=1e-4):
        raise InputError(
            f"{model.name} gives other outputs once it is saved and loaded. Let each custom class return all "
            "of its arguments from get_config, and use random numbers only in training."
        )
