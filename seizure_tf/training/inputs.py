"""The model and the data of a run, in whichever form they were given."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.datasets.registry import AnyData, given_dataset
from seizure_tf.datasets.windowed.given import is_pair
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.models.own.forms import AnyModel, defining_file, model_setting, own_spec
from seizure_tf.models.own.user_code import python_files
from seizure_tf.models.registry import all_models, get_model
from seizure_tf.models.spec import ModelSpec
from seizure_tf.runs.run import MODEL_FILE, is_run, load_run
from seizure_tf.training import start
from seizure_tf.training.settings import TrainSettings
from seizure_tf.training.split_loading import data_setting, default_task, load_splits
from seizure_tf.training.splits import Split

log = logging.getLogger(__name__)


class Inputs:
    """Settings hold only text, where an object stands as `<name>`. This turns them back into things."""

    def __init__(
        self, model: "AnyModel | None", data: AnyData | None, sfreq: float | None, imports: Sequence[PathLike]
    ) -> None:
        self._model, self._data, self._sfreq = model, data, sfreq
        self._imports = tuple(map(str, python_files(imports)))
        self._spec: ModelSpec | None = None
        self._dataset: Dataset | None = None
        self._fixed_n_times: int | None = None

    def asked(self) -> dict[str, Any]:
        """What was given, as settings."""
        model = None if self._model is None else model_setting(self._model)
        if self._data is None or isinstance(self._data, str | os.PathLike):
            data = None if self._data is None else data_setting(self._data)
        else:
            self._dataset = given_dataset(self._data, self._sfreq or self._rate_of_pair(model))
            assert self._dataset
            data = f"<{self._dataset.name}>"
        return {"model": model, "data": data, "sfreq": self._sfreq, "imports": self._imports or None}

    def _rate_of_pair(self, model: str | None) -> float | None:
        """One of our models tells the rate of windows that have its own length."""
        pair: Any = self._data
        spec = all_models().get(model or next(iter(all_models())))
        if not (is_pair(pair) and spec and getattr(pair[0], "shape", ())[1:2] == (spec.n_times,)):
            return None
        log.warning(
            f"A pair (x, y) has no sampling rate, so it is taken to be {spec.name}'s {spec.sfreq:g} Hz. "
            "If it is another, give sfreq, or `detect` will resample to the wrong rate."
        )
        return spec.sfreq

    def resume(self, folder: Path, settings: TrainSettings) -> None:
        """Take what was not given again from the copies in the unfinished run."""
        self._imports = (*settings.imports, *self._imports)
        if settings.data.startswith("<") and self._dataset is None:
            self._dataset = start.kept_dataset(folder)
        is_given = self._model is not None and settings.model.startswith("<")
        if settings.model not in all_models() and not is_given and start.has_model(folder):
            self._spec, self._fixed_n_times = start.kept_spec(folder, settings)
        elif settings.model.startswith("<") and not is_given:
            raise InputError(f"{folder} stopped before it kept its model. Give the model again to resume it.")

    def spec(self, setting: str) -> ModelSpec:
        if setting in all_models():
            return get_model(setting)
        if self._spec is None:
            model = self._model if setting.startswith("<") else setting
            assert model is not None
            self._spec, self._fixed_n_times = own_spec(model, self._imports)
            if Path(setting).name == MODEL_FILE and is_run(Path(setting).parent):
                self._spec = replace(self._spec, name=load_run(setting).record["model"])
        return self._spec

    def dataset(self, setting: str) -> Dataset | None:
        """The data, unless it is a collection or a folder, which are read for a model."""
        self._dataset = self._dataset or given_dataset(setting)
        return self._dataset

    def default_task(self, spec: ModelSpec, data: str) -> str:
        dataset = self.dataset(data)
        return dataset.task if dataset else default_task(spec, data)

    def splits(self, settings: TrainSettings) -> list[Split]:
        spec = self.spec(settings.model)
        return load_splits(spec, settings, self.dataset(settings.data), self._fixed_n_times)

    def started(self, folder: Path, settings: TrainSettings) -> ModelSpec:
        """The spec to train, after keeping in the run's folder what `--resume` could not find again."""
        if settings.data.startswith("<") and self._dataset:
            start.keep_dataset(folder, self._dataset)
        spec = self.spec(settings.model)
        if settings.model in all_models():
            return spec
        imports: list[PathLike] = [*dict.fromkeys(self._imports), *defining_file(settings.model)]
        return start.keeping_model(folder, spec, self._fixed_n_times, settings.seed, imports)
