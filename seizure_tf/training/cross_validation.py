"""Training every fold, and summing them up."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.models.spec import ModelSpec
from seizure_tf.runs.run import Run, write_run
from seizure_tf.scoring.windows import METRICS, interval_of_counts
from seizure_tf.training.settings import TrainSettings
from seizure_tf.training.single import train_split
from seizure_tf.training.splits import Split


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
    tallies: dict[str, Any] = {}
    for run in runs:
        for group, tally in run.record["test_by_group"].items():
            tallies[group] = np.add(tallies.get(group, 0), tally)
    return summary | {"accuracy_interval": interval_of_counts(list(tallies.values()))}


def cross_validate(spec: ModelSpec, splits: Sequence[Split], settings: TrainSettings, folder: Path) -> Run:
    """Train each fold as a run of its own under `folds/`.

    The model of the whole run is the first fold's: to take the best fold would be to choose on test data.
    """
    runs = [
        train_split(
            spec, split, settings, folder / "folds" / str(n), description=f"Fold {n} of {len(splits)}"
        )
        for n, split in enumerate(splits, 1)
    ]
    first = runs[0]
    record = first.record | {"metrics": first.metrics | {"cross_validation": summarize_folds(runs)}}
    windows = {part: first.windows(part) for part in ("calibration", "validation", "test")}
    return write_run(folder, record, first.load_model(), windows, first.test_probabilities())
