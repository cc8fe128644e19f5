"""What a kind of run supplies to the driver in `train.py`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import Indices, Signal
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.spec import ModelSpec, Recipe
from seizure_tf.progress import progress
from seizure_tf.runs.run import Result, Run
from seizure_tf.schema import Json, Kind, Provenance, RunRecord
from seizure_tf.scoring.windows import METRICS, counts_by_group, interval_of_counts
from seizure_tf.training.fit import Fitted, Objective, Session, fit
from seizure_tf.training.inputs import Inputs, OwnBuilder, with_copies
from seizure_tf.training.pending import START
from seizure_tf.training.settings import TrainSettings

CHECKPOINT_FILE = "checkpoint.npz"
FITTING_OPTIONS = ("learning_rate", "batch_size", "recipe", "callbacks", "split_seed", "folds")
"""Of every trainer that uses the fit loop."""

Split = TypeVar("Split")
Spread = Callable[[Callable[..., None], Sequence[Sequence[Any]], str], None]


class Trainer(ABC, Generic[Split]):
    """The steps of one kind of run. A folder under `training/` gives its own as `trainer.TRAINER`.

    The driver calls `load`, `prepare` and `split`, then `fit` and `evaluate` for each split, and after
    several folds `combine`. A worker process calls `load` and `split` again, so both must be deterministic.
    """

    kind: ClassVar[Kind]
    options: ClassVar[tuple[str, ...]]
    """Its settings besides `model`, `data`, `epochs`, `seed`, `seizure_labels` and `imports`."""
    keeps_folds: ClassVar[bool] = True
    """Whether the finished run keeps each fold as a run of its own, under `folds/`."""

    folder: Path
    """The run's folder. The driver sets it after `load`."""
    n_jobs: int = 1
    scheduler: str | None = None
    pool: Spread | None = None
    """Workers that have this trainer too. There are none during `load`."""

    def __init__(self, settings: TrainSettings, inputs: Inputs) -> None:
        self.settings, self.inputs = settings, inputs
        self._first_bests = [(c, c.best) for c in inputs.callbacks if hasattr(c, "best")]

    @abstractmethod
    def load(self) -> str | None:
        """Open and check the data, and return its checksum. Bad data shows before a folder is made."""

    def prepare(self) -> None:
        """Slow work that all splits share. It may write to `work`, and must skip what is already there."""

    @abstractmethod
    def split(self) -> Sequence[Split]:
        """The one split, or every fold."""

    def objective(self, split: Split) -> Objective:
        """What the model learns from. A trainer with a `fit` of its own needs none."""
        raise NotImplementedError

    def fit(self, split: Split, session: Session) -> Fitted:
        """Train on the split, without its test part."""
        return fit(self.build, self.objective(split), self.recipe, session)

    @abstractmethod
    def evaluate(self, split: Split, fitted: Fitted, folder: Path) -> Result:
        """Set the threshold on the validation part, and score the test part. The run will be in `folder`."""

    def combine(self, splits: Sequence[Split], runs: Sequence[Run]) -> Result:
        """The whole run holds the first fold's model: to take the best would be to choose on test data."""
        return Result.of(runs[0], metrics=runs[0].metrics | {"cross_validation": summarize_folds(runs)})

    def build(self) -> KerasModel:
        return self.spec.build(self.spec.n_times, self.spec.n_chans, 2, self.spec.sfreq)

    @cached_property
    def splits(self) -> Sequence[Split]:
        return self.split()

    @property
    def cross_validates(self) -> bool:
        return bool(self.settings.folds)

    @property
    def spec(self) -> ModelSpec:
        return self.inputs.spec

    @property
    def recipe(self) -> Recipe:
        return self.settings.applied_to(self.spec.recipe)

    @property
    def work(self) -> Path:
        """A folder for scratch files. It survives an interruption, and goes when the run is finished."""
        return self.folder / START / "work"

    def start_in(self, folder: Path) -> None:
        self.folder, self.inputs = folder, with_copies(self.inputs, folder / START, self.settings)

    def session(self, folder: Path, description: str = "Training") -> Session:
        for callback, best in self._first_bests:  # Keras would carry one fold's best score into the next
            callback.best = best
        return Session(self.settings.seed, folder / CHECKPOINT_FILE, description, self.inputs.callbacks)

    def spread(self, function: Callable[..., None], calls: Sequence[Sequence[Any]], description: str) -> None:
        """Call `function(trainer, *arguments)` for each of `calls`: here, or over `--jobs` or `--scheduler`.

        The function is at a module's or a class's top level, and writes its results to the run's folder.
        Its arguments are plain JSON.
        """
        if self.pool and len(calls) > 1:
            return self.pool(function, calls, description)
        with progress(description, len(calls)) if description else nullcontext(lambda: None) as advance:
            for arguments in calls:
                function(self, *arguments)
                advance()

    def record(self, fitted: Fitted | None, trained_on: Json, **fields: Any) -> RunRecord:
        """The run's record. `fields` add to what the spec and the settings say, or replace it."""
        spec, settings = self.spec, self.settings
        usual: Json = {name: getattr(spec, name) for name in ("sfreq", "n_times", "n_chans")}
        usual |= {"kind": self.kind, "model": spec.name, "task": settings.task, "seed": settings.seed}
        if fitted:
            usual.update(recipe=asdict(self.recipe), history=fitted.history, best_epoch=fitted.best_epoch)
        origin: Json = {"task": settings.task, "split": settings.split, "seed": settings.seed_of_split}
        origin |= trained_on
        if isinstance(spec.build, OwnBuilder):
            usual["own_model"] = spec.build.facts()
            origin["notes"] = [*origin["notes"], *(() if settings.from_run else spec.build.notes)]
        return RunRecord(**usual | fields, settings=asdict(settings), trained_on=Provenance(**origin))


def with_accuracy_interval(metrics: Json, outputs: Signal, labels: Indices, groups: NDArray[Any]) -> Json:
    """The record's `metrics` and `test_by_group`. The interval comes from resampling the test groups."""
    by_group = counts_by_group(outputs.argmax(axis=1) == labels, groups)
    metrics["test"]["window"]["accuracy_interval"] = interval_of_counts(list(by_group.values()))
    return {"metrics": metrics, "test_by_group": by_group}


def _across(values: Sequence[float | None]) -> dict[str, Any]:
    defined = [value for value in values if value is not None]
    return {
        "mean": float(np.mean(defined)) if defined else None,
        "std": float(np.std(defined, ddof=1)) if len(defined) > 1 else None,
        "folds": list(values),
    }


def summarize_folds(runs: Sequence[Run]) -> dict[str, Any]:
    """Each test metric's mean and standard deviation over the folds, and an interval for window accuracy."""
    summary: dict[str, Any] = {"n_folds": len(runs)}
    for level in [level for level in ("window", "recording") if level in runs[0].metrics["test"]]:
        summary[level] = {m: _across([run.metrics["test"][level][m] for run in runs]) for m in METRICS}
    counts: dict[str, Any] = {}
    for run in runs:
        for group, own in run.record["test_by_group"].items():
            counts[group] = np.add(counts.get(group, 0), own)
    return summary | {"accuracy_interval": interval_of_counts(list(counts.values()))}
