"""One result's worth of work: split the data by a protocol, train one contender, and score it once."""

import time
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.datasets.registry import load_dataset
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.datasets.stacks import recordings_by_class, stack_windows
from seizure_tf.errors import InputError
from seizure_tf.models.registry import all_models
from seizure_tf.papers.contenders import LSTM_WIDTHS, NETWORKS, fit_and_predict
from seizure_tf.scoring.windows import score_windows
from seizure_tf.training.classifier.splits import DEFAULT_FOLDS, Split, grouped_folds, paper_split
from seizure_tf.training.classifier.trainer import ClassifierTrainer
from seizure_tf.training.fit import Session, predict
from seizure_tf.training.inputs import Inputs
from seizure_tf.training.settings import TrainSettings
from seizure_tf.training.windows import add_noise, thinned

_QUICK_GROUPS = 15
_QUICK_WINDOWS = 60


@dataclass(frozen=True)
class Protocol:
    """A paper's way of splitting data, or a control. One without validation keeps the last epoch."""

    kind: str
    """`grouped`, `rows` (Xu), `folds` (Fraiwan), `stacks` (Liu), `mixed-stacks` or `other-stacks`."""
    test_share: float = 0.1
    n_folds: int = DEFAULT_FOLDS
    channel: str = ""
    """For `folds`: keep only the recordings whose names end so."""

    def split(self, dataset: Dataset, n_times: int, seed: int, repeat: int) -> Split:
        """Repeats go through the folds where there are folds, and through seeds otherwise."""
        if self.kind == "rows":
            return paper_split(dataset.windows(n_times), self.test_share, seed + repeat)
        if self.kind.endswith("stacks"):
            return self._stacks(dataset, n_times, np.random.default_rng(seed + repeat))
        windows = dataset.windows(n_times)
        windows = windows[np.array([name.endswith(self.channel) for name in windows.recordings])]
        if not len(windows):
            raise InputError(f"{dataset.name} has no channels x and y. Give --data a copy of Bern-Barcelona.")
        rounds, fold = divmod(repeat, self.n_folds)
        split = grouped_folds(windows, self.n_folds, seed + rounds)[fold]
        if self.kind == "grouped":
            return split
        return Split(windows[~np.isin(windows.groups, split.test.groups)], windows[:0], split.test, "paper")

    def _stacks(self, dataset: Dataset, n_times: int, rng: np.random.Generator) -> Split:
        train_members = test_members = recordings_by_class(dataset)
        if self.kind != "stacks":
            shuffled = [[members[i] for i in rng.permutation(len(members))] for members in train_members]
            n_classes, height = len(shuffled), len(shuffled[0])
            if self.kind == "mixed-stacks":
                # Dealt out in turn, every false class gets an equal share of each true one, in the same rows.
                pooled = [recording for members in shuffled for recording in members]
                train_members = test_members = [pooled[label::n_classes] for label in range(n_classes)]
            else:
                train_members = [members[: height // 2] for members in shuffled]
                test_members = [members[height // 2 : height // 2 * 2] for members in shuffled]
        train, test = (stack_windows(dataset, n_times, m) for m in (train_members, test_members))
        n_windows = min(len(train), len(test))
        tested, trained = np.split(rng.permutation(n_windows), [round(n_windows * self.test_share)])
        return Split(train[trained], train[:0], test[tested], "paper")


@dataclass(frozen=True)
class Trial:
    model: str
    data: str
    task: str
    protocol: Protocol
    n_times: int
    sfreq: float
    """Data at another rate gets a window of the same duration."""
    epochs: int | None = None
    batch_size: int | None = None
    snr_db: float | None = None
    seed: int = 0
    repeat: int = 0
    quick: bool = False
    facets: dict[str, str] = field(default_factory=dict, compare=False)
    """Its place in the paper's tables, in the words that `--only` takes."""

    def to_dict(self) -> dict[str, Any]:
        """What decides its result."""
        return {key: value for key, value in asdict(self).items() if key != "facets"}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Trial":
        return replace(cls(**stored), protocol=Protocol(**stored["protocol"]))

    @property
    def name(self) -> str:
        return f"{self.model} {self.task} {self.protocol.kind} {self.repeat + 1}"

    @property
    def keeps_run(self) -> bool:
        """Whether the trained model is worth a run folder, for `export`."""
        is_plain = not (self.quick or self.repeat or self.snr_db)
        return is_plain and self.model in all_models() and self.protocol.kind in ("grouped", "rows")

    def dataset(self) -> Dataset:
        # A request's window only sets the length of simulated recordings, so short windows share one load.
        return _load(self.data, self.task, self.sfreq, max(self.n_times, 1024), self.quick)

    def split(self) -> Split:
        dataset = self.dataset()
        n_times = round(self.n_times * dataset.sfreq / self.sfreq)
        split = self.protocol.split(dataset, n_times, self.seed, self.repeat)
        large = {name: part for name, part in split.parts.items() if self.quick and len(part)}
        few: dict[str, Any] = {name: p[thinned(p.labels, _QUICK_WINDOWS)] for name, p in large.items()}
        return replace(split, **few)

    def trainer(self, split: Split) -> ClassifierTrainer:
        """`train`'s own steps for a network, on the protocol's split and with the trial's recipe."""
        spec = NETWORKS[self.model]
        recipe = spec.task_recipes.get(self.task, spec.recipe)
        recipe = replace(recipe, batch_size=self.batch_size or recipe.batch_size)
        if self.model in LSTM_WIDTHS:  # Xu et al. run every epoch
            recipe = replace(recipe, stop_patience=None)
        if recipe.schedule == "plateau" and (self.epochs or recipe.epochs) <= 2 * recipe.plateau_patience:
            recipe = replace(recipe, schedule="cosine")  # too few epochs to wait for a plateau
        fields: dict[str, Any] = asdict(recipe) | {"epochs": self.epochs or recipe.epochs}
        if self.snr_db is not None:
            fields["augmentation"] |= {"noise_share": 1.0, "noise_snr_db": (self.snr_db, self.snr_db)}
        asked: dict[str, Any] = {"epochs": self.epochs, "seed": self.seed, "recipe": fields}
        settings = TrainSettings(self.model, self.data, self.task, split.kind, **asked)
        trainer = ClassifierTrainer(settings, Inputs(spec))
        trainer.windows = split.train
        return trainer


@lru_cache(maxsize=3)
def _load(data: str, task: str, sfreq: float, n_times: int, quick: bool) -> Dataset:
    dataset = load_dataset(data, DataRequest(task, sfreq, n_times))
    if not quick:
        return dataset
    groups: dict[object, dict[str, None]] = {}
    for segment in dataset.segments:
        groups.setdefault(segment.stratum or segment.label, {})[segment.group] = None
    kept = {group for of_kind in groups.values() for group in list(of_kind)[:_QUICK_GROUPS]}
    return replace(dataset, segments=[segment for segment in dataset.segments if segment.group in kept])


def forget_data() -> None:
    """Drop the loaded data sets, so that the next trial reads its files again."""
    _load.cache_clear()


def run_trial(trial: dict[str, Any], checksum: str, stem: str) -> dict[str, Any]:
    """A worker's job. `stem` is the path, without suffix, for the checkpoint and the run folder."""
    own, jobs = Trial.from_dict(trial), Path(stem).parent
    if own.dataset().checksum != checksum:
        forget_data()
    if own.dataset().checksum != checksum:
        raise InputError(f"A worker's {own.data} differs from this machine's. Give it the same files.")
    started = time.process_time()
    split, seed = own.split(), own.seed + own.repeat
    test = split.test
    result: dict[str, Any] = {"n_train": len(split.train), "n_validation": len(split.validation)}
    if own.model in NETWORKS:
        # A cluster's worker may not share our disk. Then it keeps nothing but the result.
        trainer, checkpoint = own.trainer(split), Path(f"{stem}.npz") if jobs.is_dir() else None
        fitted = trainer.fit(split, Session(seed, checkpoint))
        if checkpoint and own.keeps_run:
            folder = jobs.parent / "runs" / Path(stem).name
            result["run"] = trainer.evaluate(split, fitted, folder).write(folder).path
        x = test.read()
        if own.snr_db is not None:
            x = add_noise(x, own.snr_db, np.random.default_rng(seed))
        probabilities = predict(fitted.model, x)
        result |= {"history": fitted.history, "best_epoch": fitted.best_epoch}
    else:
        probabilities = fit_and_predict(own.model, split.train, test, seed)
    return result | {
        "notes": test.dataset.notes,
        "divides_recordings": split.divides_recordings,
        "test": score_windows(test.labels, probabilities, test.dataset.classes, test.recordings),
        "recordings": test.recordings,
        "groups": test.groups,
        "labels": test.labels,
        "probabilities": probabilities,
        "cpu_s": time.process_time() - started,
    }
