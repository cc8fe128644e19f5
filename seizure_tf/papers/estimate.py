"""How long an experiment will take, from the first steps of its trainings on the workers that will run it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.backend import start_tensorflow
from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.papers.trial import Trial
from seizure_tf.processes.jobs import Job
from seizure_tf.training.fit import Session, fit
from seizure_tf.training.windows import steps_in_epoch, window_objective

RunJobs = Callable[[Sequence[Job], str], list[Any]]

_TIMED_STEPS = 4
# A step goes forward once, and backward at twice that cost.
_FORWARD_SHARE = 1 / 3


def work_of(trial: Trial) -> float:
    """The time steps that it trains on over all epochs. 0 for a baseline, which takes seconds."""
    split, recipe = trial.split(), trial.recipe()
    if recipe is None:
        return 0
    n_drawn = steps_in_epoch(split.train, replace(recipe, batch_size=1))
    return recipe.epochs * (n_drawn + _FORWARD_SHARE * len(split.validation)) * split.train.n_times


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
    train, recipe = trial.split().train, trial.recipe()
    assert recipe
    x = train[: recipe.batch_size].read()
    batch = WindowArrays(x, np.zeros(len(x), np.intp))
    recipe, stamps = replace(recipe, epochs=1 + _TIMED_STEPS, stop_patience=None), [time.perf_counter()]
    clock = keras.callbacks.LambdaCallback(on_train_batch_end=lambda *_: stamps.append(time.perf_counter()))
    fit(trial.builder(train), window_objective(batch, None, recipe), recipe, Session(callbacks=[clock]))
    start_s, *steps_s = np.diff(stamps)
    return {"start_s": start_s, "time_step_s": np.median(steps_s) / (len(batch) * train.n_times)}
