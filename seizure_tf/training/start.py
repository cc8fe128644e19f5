"""What a run with the user's own model or arrays started from, kept in its folder until it is finished."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.datasets.windowed.npz import read_npz, write_npz
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, read_json, write_json
from seizure_tf.models.own.head import probe
from seizure_tf.models.own.keras_file import has_custom_parts, load_keras, save_keras
from seizure_tf.models.own.user_code import remember
from seizure_tf.models.spec import Augmentation, Builder, ModelSpec, Recipe
from seizure_tf.training.loop.fit import predict
from seizure_tf.training.settings import TrainSettings

if TYPE_CHECKING:
    import keras

FOLDER = "start"
_MODEL, _SPEC, _WINDOWS, _DATASET = "first.keras", "spec.json", "windows.npz", "dataset.json"

_TRAINED_NOTE = (
    "Training began from weights that the model had learnt before. If it learnt them from this data, the "
    "figures overstate what it does on new recordings."
)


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

    def __call__(self, n_times: int, n_chans: int, n_classes: int, sfreq: float) -> "keras.Model":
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
        self.notes = [_TRAINED_NOTE] if _has_learnt(model) else []
        return model

    def facts(self) -> dict[str, Any]:
        """For the run's record: whether it opens only with the user's code, and the files that had it."""
        is_custom = has_custom_parts(self.file)
        return {"has_custom_layers": is_custom, "imports": self.imports if is_custom else []}


def _check_copy(model: "keras.Model", file: Path, imports: Sequence[PathLike]) -> None:
    try:
        copy = load_keras(file, imports)
    except InputError as error:
        raise InputError(str(error).replace(str(file), f"A saved copy of {model.name}")) from error
    windows = probe(model.input_shape[1:])
    if not np.allclose(predict(model, windows), predict(copy, windows), atol=1e-4):
        raise InputError(
            f"{model.name} gives other answers once it is saved and loaded. Let each custom class return all "
            "of its arguments from get_config, and use random numbers only in training."
        )


def _has_learnt(model: "keras.Model") -> bool:
    """Offsets start as whole numbers, and the first step of training moves them."""
    offsets = [weight.numpy() for weight in model.weights if weight.name in ("bias", "beta", "moving_mean")]
    return any(np.any(values % 1) for values in offsets)


def keeping_model(
    folder: Path, spec: ModelSpec, fixed_n_times: int | None, seed: int, imports: Sequence[PathLike]
) -> ModelSpec:
    """The spec with an `OwnBuilder`."""
    if not has_model(folder):
        plain = asdict(replace(spec, build=None, paper_windows=None))  # type: ignore[arg-type]
        kept = {"spec": plain, "fixed_n_times": fixed_n_times, "cuts_paper_windows": bool(spec.paper_windows)}
        write_json(folder / FOLDER / _SPEC, kept)
    return replace(spec, build=OwnBuilder(spec.build, folder / FOLDER / _MODEL, seed, imports))


def has_model(folder: Path) -> bool:
    return (folder / FOLDER / _MODEL).exists()


def kept_spec(folder: Path, settings: TrainSettings) -> tuple[ModelSpec, int | None]:
    """The spec without its builder, and the window's length if the model fixes it."""
    kept = read_json(folder / FOLDER / _SPEC)
    try:
        spec = ModelSpec(**kept["spec"])
        recipes = {task: _recipe(stored) for task, stored in kept["spec"]["task_recipes"].items()}
        spec = replace(spec, recipe=_recipe(kept["spec"]["recipe"]), task_recipes=recipes)
        if kept["cuts_paper_windows"] and settings.split == "paper":
            raise InputError(
                f"{spec.name} cuts its own windows. Give its ModelSpec again to resume {folder}."
            )
        return spec, kept["fixed_n_times"]
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{folder / FOLDER / _SPEC} is damaged. Start a new run without --resume."
        ) from error


def _recipe(stored: dict[str, Any]) -> Recipe:
    return replace(Recipe(**stored), augmentation=Augmentation(**stored["augmentation"]))


def keep_dataset(folder: Path, dataset: Dataset) -> None:
    """Only windows are copied. Whole recordings may be larger than the disk's free space."""
    if dataset.n_times and not (folder / FOLDER / _DATASET).exists():
        write_npz(folder / FOLDER / _WINDOWS, dataset)
        facts = {key: getattr(dataset, key) for key in ("name", "simulated", "conditioning", "notes")}
        write_json(folder / FOLDER / _DATASET, facts)


def kept_dataset(folder: Path) -> Dataset:
    if not (folder / FOLDER / _DATASET).exists():
        raise InputError(f"{folder} holds no copy of its data. Give train the same data again to resume it.")
    facts = read_json(folder / FOLDER / _DATASET)
    return replace(read_npz(folder / FOLDER / _WINDOWS), **facts | {"notes": tuple(facts["notes"])})
