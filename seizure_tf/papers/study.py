"""A list of trials: choosing among them, estimating their time, running them and reading their results."""

import hashlib
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.backend import start_tensorflow
from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.datasets.registry import on_disk
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import to_json
from seizure_tf.papers.contenders import NETWORKS
from seizure_tf.papers.reproduce import Findings, Settings, Table
from seizure_tf.papers.trial import Trial, forget_data, run_trial
from seizure_tf.processes.jobs import Job, job_runner
from seizure_tf.progress import format_duration
from seizure_tf.scoring.windows import accuracy_interval, score_decisions
from seizure_tf.training.fit import Session, fit
from seizure_tf.training.inputs import as_settings
from seizure_tf.training.windows import steps_in_epoch, window_objective

log = logging.getLogger(__name__)

NOT_RUN = "-"

RunJobs = Callable[[Sequence[Job], str], list[Any]]

_TIMED_STEPS = 4
# A step goes forward once, and backward at twice that cost.
_FORWARD_COST = 1 / 3


@dataclass(frozen=True)
class Outcomes:
    trials: Sequence[Trial]
    results: Sequence[dict[str, Any]]

    def __len__(self) -> int:
        return len(self.trials)

    def where(self, **facets: str) -> "Outcomes":
        places = [i for i, trial in enumerate(self.trials) if facets.items() <= trial.facets.items()]
        return Outcomes([self.trials[i] for i in places], [self.results[i] for i in places])

    def values(self, metric: str, of_class: str | None = None) -> list[float]:
        """The test metric of each repeat, where it is defined."""
        scores = [result["test"]["window"] for result in self.results]
        values = [(s["per_class"][of_class] if of_class else s)[metric] for s in scores]
        return [value for value in values if value is not None]

    def cell(self, metric: str = "accuracy", of_class: str | None = None) -> str:
        """In percent: the mean, with the standard deviation where there are repeats."""
        values = 100 * np.array(self.values(metric, of_class))
        if not len(values):
            return "n/a" if self else NOT_RUN
        return f"{values.mean():.2f}" + (f" ± {values.std(ddof=1):.2f}" if len(values) > 1 else "")

    @property
    def classes(self) -> list[str]:
        return list(self.results[0]["test"]["window"]["per_class"])

    def joined(self, key: str) -> np.ndarray:
        """The `labels`, `probabilities`, `recordings` or `groups` of all test windows."""
        return np.concatenate([result[key] for result in self.results])

    def pooled(self, channel: str = "") -> dict[str, Any]:
        """The metrics of all folds' test windows together, from recordings whose names end in `channel`."""
        kept = np.array([name.endswith(channel) for name in self.joined("recordings")])
        return score_decisions(self.joined("labels")[kept], self.joined("probabilities")[kept], self.classes)

    def interval_cell(self) -> str:
        """95% for the pooled accuracy."""
        if not self:
            return NOT_RUN
        is_right = self.joined("probabilities").argmax(axis=1) == self.joined("labels")
        interval = accuracy_interval(is_right, self.joined("groups"))
        return "–".join(f"{100 * end:.1f}" for end in interval or ())

    def findings(self, title: str, tables: list[Table], notes: Sequence[str], figures: list[Any]) -> Findings:
        """The paper's own tables and notes, followed by what ran and the notes on its data."""
        bulky = ("labels", "probabilities", "recordings", "groups", "notes")
        trials = [
            asdict(trial) | {key: value for key, value in result.items() if key not in bulky}
            for trial, result in zip(self.trials, self.results, strict=True)
        ]
        on_data = dict.fromkeys(note for result in self.results for note in result["notes"])
        return Findings(title, [*tables, self._what_ran()], [*notes, *on_data], {"trials": trials}, figures)

    def _what_ran(self) -> Table:
        kinds: dict[tuple[str, str, str, str], list[dict[str, Any]]] = {}
        for trial, result in zip(self.trials, self.results, strict=True):
            kind = (trial.model, Path(trial.data).name, trial.task, trial.facets["protocol"])
            kinds.setdefault(kind, []).append(result)
        rows = []
        for kind, results in kinds.items():
            fitted = [result for result in results if "history" in result]
            epochs = _span([len(r["history"]) for r in fitted]), _span([r["best_epoch"] for r in fitted])
            rows.append([*kind, str(len(results)), _span([r["n_train"] for r in results]), *epochs])
        header = ("Model", "Data", "Task", "Protocol", "Trainings", "Training windows", "Epochs")
        runs = {Path(result["run"]).parent for result in self.results if "run" in result}
        note = f"Seed {self.trials[0].seed}." + "".join(f" Runs to export are in {path}." for path in runs)
        return Table("What ran", (*header, "Epoch kept"), rows, note)


def _span(values: Sequence[int]) -> str:
    return "–".join(map(str, sorted({min(values), max(values)}))) if values else ""


def choose_data(settings: Settings, *names: str) -> str:
    """`--data` in a form that any worker can find, or else the first of `names` that is on disk."""
    if settings.data is None:
        return next((name for name in names if on_disk(name)), names[0])
    return as_settings(None, settings.data, None)[0]["data"]


def repeated(trial: Trial, settings: Settings, usual: int = 1) -> list[Trial]:
    """The trial as the settings shape it, once for each repeat. A paper's own folds all run."""
    repeats = settings.repeats or (1 if settings.quick else usual)
    epochs = (settings.epochs or (1 if settings.quick else trial.epochs)) if trial.model in NETWORKS else None
    trial = replace(trial, epochs=epochs, seed=settings.seed, quick=settings.quick)
    n_trials = trial.protocol.n_folds if trial.protocol.kind == "folds" else repeats
    return [replace(trial, repeat=repeat) for repeat in range(n_trials)]


def selected(trials: Sequence[Trial], only: Sequence[str]) -> list[Trial]:
    """The trials that match one word of each kind: `cnn,dnn,binary` is both models on the binary task."""
    facet_of = {word: facet for trial in trials for facet, word in trial.facets.items()}
    for word in only:
        if word not in facet_of:
            raise unknown_choice("part for --only", word, sorted(facet_of, key=facet_of.__getitem__))
    named = {facet_of[word] for word in only}
    chosen = [t for t in trials if all(t.facets[facet] in only for facet in named & t.facets.keys())]
    if not chosen:
        raise InputError(f"No part of this experiment is all of: {', '.join(only)}. Give --only fewer words.")
    return chosen


def run_trials(trials: Sequence[Trial], settings: Settings) -> Outcomes:
    """State the expected time, then run the trials that `--only` selects and that are not yet kept."""
    forget_data()
    trials, folder = selected(trials, settings.only), settings.folder / "jobs"
    jobs = [job_of(trial, folder) for trial in trials]
    waiting = [t for t, job in zip(trials, jobs, strict=True) if not job.result_path(folder).exists()]
    # Splitting here also brings out data that cannot be split, before any training.
    work = [(trial, work_of(trial)) for trial in waiting]
    with job_runner(folder, n_jobs=settings.n_jobs, scheduler=settings.scheduler) as run_jobs:
        if any(n_samples for _, n_samples in work) and not settings.quick:
            wall_s = expected_s(work, run_jobs, folder, settings.n_jobs)
            where = "for a single worker" if settings.scheduler else f"with --jobs {settings.n_jobs}"
            log.info(
                f"Expected time: about {format_duration(wall_s)} {where}, for {len(waiting)} trainings, if "
                "none stops early. Each is kept as it ends, so you can interrupt."
                + (" --only, --epochs, --repeats and --quick shorten it." if wall_s > 600 else "")
            )
        results = run_jobs(jobs, "Trainings")
    for job in jobs:
        Path(f"{job.arguments['stem']}.npz").unlink(missing_ok=True)
    return Outcomes(trials, results)


def job_of(trial: Trial, folder: Path) -> Job:
    fields, checksum = trial.to_dict(), trial.dataset().checksum
    key = hashlib.sha256(to_json([fields, checksum]).encode()).hexdigest()[:8]
    stem = folder / f"{trial.model}-{trial.task}-{key}"
    return Job(trial.name, run_trial, {"trial": fields, "checksum": checksum, "stem": stem})


def work_of(trial: Trial) -> float:
    """The time steps that it trains on over all epochs. 0 for a baseline, which takes seconds."""
    split = trial.split()
    if trial.model not in NETWORKS:
        return 0
    recipe = trial.trainer(split).recipe
    n_drawn = steps_in_epoch(split.train, replace(recipe, batch_size=1))
    return recipe.epochs * (n_drawn + _FORWARD_COST * len(split.validation)) * split.train.n_times


def expected_s(work: Sequence[tuple[Trial, float]], run_jobs: RunJobs, folder: Path, n_jobs: int) -> float:
    """Time the largest trial of each model and input, and scale that to the rest by their `work_of`."""
    work = sorted(((trial, amount) for trial, amount in work if amount), key=lambda both: both[1])
    jobs = {_kind(trial): Job(trial.name, first_steps, {"fields": trial.to_dict()}) for trial, _ in work}
    timed = dict(zip(jobs, run_jobs(list(jobs.values()), "Timing the first steps"), strict=True))
    for job in jobs.values():
        job.result_path(folder).unlink()  # the next machine may be another
    costs_s = [timed[_kind(t)]["start_s"] + timed[_kind(t)]["time_step_s"] * amount for t, amount in work]
    return max(sum(costs_s) / n_jobs, *costs_s)


def _kind(trial: Trial) -> tuple[str, str]:
    return trial.model, trial.protocol.kind if trial.protocol.kind.endswith("stacks") else ""


def first_steps(fields: dict[str, Any]) -> dict[str, float]:
    """A worker's job: the seconds that a training takes to start, and for one time step of one window."""
    start_tensorflow()
    import keras

    trial = Trial.from_dict(fields)
    trainer = trial.trainer(trial.split())
    recipe = replace(trainer.recipe, epochs=1 + _TIMED_STEPS, stop_patience=None)
    x = trainer.windows[: recipe.batch_size].read()
    objective = window_objective(WindowArrays(x, np.zeros(len(x), np.intp)), None, recipe)
    stamps = [time.perf_counter()]
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda *_, **__: stamps.append(time.perf_counter())
    )
    fit(trainer.build, objective, recipe, Session(callbacks=[clock]))
    start_s, *steps_s = np.diff(stamps)
    return {"start_s": start_s, "time_step_s": np.median(steps_s) / (len(x) * x.shape[1])}
