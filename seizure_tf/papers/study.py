"""A list of trials, from choosing among them to reading their figures."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.registry import all_datasets, on_disk
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import to_json
from seizure_tf.papers.contenders import CONTENDERS
from seizure_tf.papers.estimate import expected_s, work_of
from seizure_tf.papers.experiment import Settings, Table
from seizure_tf.papers.trial import Trial, checkpoint_of, forget_data, run_trial
from seizure_tf.processes.jobs import Job, job_runner
from seizure_tf.progress import format_duration
from seizure_tf.scoring.windows import accuracy_interval, score_decisions

log = logging.getLogger(__name__)

NOT_RUN = "-"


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
        """The test figure of each repeat, where it is defined."""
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
        """The figures of all folds' test windows together, from recordings whose names end in `channel`."""
        kept = np.array([name.endswith(channel) for name in self.joined("recordings")])
        return score_decisions(self.joined("labels")[kept], self.joined("probabilities")[kept], self.classes)

    def interval(self) -> list[float] | None:
        """95% for the pooled accuracy."""
        is_right = self.joined("probabilities").argmax(axis=1) == self.joined("labels")
        return accuracy_interval(is_right, self.joined("groups"))

    def interval_cell(self) -> str:
        return "–".join(f"{100 * end:.1f}" for end in self.interval() or ()) if self else NOT_RUN

    def what_ran(self) -> Table:
        kinds: dict[tuple[str, ...], list[dict[str, Any]]] = {}
        for trial, result in zip(self.trials, self.results, strict=True):
            kind = (trial.model, Path(trial.data).name, trial.task, trial.facets["protocol"])
            kinds.setdefault(kind, []).append(result)
        rows = [
            [
                *kind,
                str(len(results)),
                _span([result["n_train"] for result in results]),
                _span([len(result["history"]) for result in results if "history" in result]),
                _span([result["best_epoch"] for result in results if "history" in result]),
            ]
            for kind, results in kinds.items()
        ]
        header = (
            "Model",
            "Data",
            "Task",
            "Protocol",
            "Trainings",
            "Training windows",
            "Epochs",
            "Epoch kept",
        )
        runs = {Path(result["run"]).parent for result in self.results if "run" in result}
        note = f"Seed {self.trials[0].seed}." + "".join(f" Runs to export are in {path}." for path in runs)
        return Table("What ran", header, rows, note)

    def data_notes(self) -> list[str]:
        return list(dict.fromkeys(note for result in self.results for note in result["notes"]))

    def record(self) -> dict[str, Any]:
        """For results.json."""
        bulky = ("labels", "probabilities", "recordings", "groups", "notes")
        return {
            "trials": [
                asdict(trial) | {key: value for key, value in result.items() if key not in bulky}
                for trial, result in zip(self.trials, self.results, strict=True)
            ]
        }


def _span(values: Sequence[int]) -> str:
    return "–".join(map(str, sorted({min(values), max(values)}))) if values else ""


def choose_data(settings: Settings, *names: str) -> str:
    """`--data` in a form that any worker can find, or else the first of `names` that is on disk."""
    if settings.data is None:
        return next((name for name in names if on_disk(name)), names[0])
    path = Path(settings.data).expanduser()
    is_name = settings.data in all_datasets() and on_disk(settings.data)
    return settings.data if is_name or not path.exists() else str(path.absolute())


def repeated(trial: Trial, settings: Settings, repeats: int) -> list[Trial]:
    """The trial as the settings shape it, once for each repeat."""
    epochs = settings.epochs or (1 if settings.quick else trial.epochs)
    trial = replace(trial, seed=settings.seed, quick=settings.quick)
    trial = replace(trial, epochs=epochs) if CONTENDERS[trial.model].like else trial
    return [replace(trial, repeat=repeat) for repeat in range(repeats)]


def selected(trials: Sequence[Trial], only: Sequence[str]) -> list[Trial]:
    """Words of one kind, such as two models, add up. Words of different kinds narrow each other down."""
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
        checkpoint_of(job.arguments["stem"]).unlink(missing_ok=True)
    return Outcomes(trials, results)


def job_of(trial: Trial, folder: Path) -> Job:
    fields, checksum = trial.to_dict(), trial.dataset().checksum
    key = hashlib.sha256(to_json([fields, checksum]).encode()).hexdigest()[:8]
    stem = folder / f"{trial.model}-{trial.task}-{key}"
    return Job(trial.name, run_trial, {"trial": fields, "checksum": checksum, "stem": stem})
