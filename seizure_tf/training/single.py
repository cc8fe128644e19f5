"""One split, from the first epoch to the run folder."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.datasets.dataset import UNGROUPED, Dataset
from seizure_tf.models.own.user_code import blamed_on
from seizure_tf.models.spec import ModelSpec, Recipe
from seizure_tf.recordings.checksum import RECORDINGS_KEY
from seizure_tf.runs.run import Run, is_run, load_run, write_run
from seizure_tf.scoring.windows import counts_by_group, interval_of_counts, score_windows
from seizure_tf.training import finetune
from seizure_tf.training.loop.fit import Fitted, fit, predictor
from seizure_tf.training.loop.sampling import in_memory
from seizure_tf.training.settings import TrainSettings
from seizure_tf.training.splits import LEAK_NOTE, RANDOM, Split, absent_classes
from seizure_tf.training.start import OwnBuilder
from seizure_tf.training.threshold import choose_threshold

if TYPE_CHECKING:
    import keras

CHECKPOINT_FILE = "checkpoint.npz"
_CALIBRATION_WINDOWS = 500
_DIVIDED_NOTE = (
    "Windows were split at random, so recordings fall on both sides and the figures overstate "
    "what the model does on new recordings."
)


def recipe_for(spec: ModelSpec, settings: TrainSettings, dataset: Dataset) -> Recipe:
    """The model's recipe for this task, with the user's changes."""
    keys = [settings.split, dataset.task]
    if dataset.conditioning is not None and dataset.task == "binary":
        keys[1:1] = ["background", "detector"] if dataset.conditioning.get("background_s") else ["detector"]
    recipe = next((spec.task_recipes[key] for key in keys if key in spec.task_recipes), spec.recipe)
    if settings.from_run:
        recipe = replace(recipe, learning_rate=recipe.learning_rate * finetune.LEARNING_RATE_SHARE)
    return settings.applied_to(recipe)


def train_split(
    spec: ModelSpec,
    split: Split,
    settings: TrainSettings,
    folder: Path,
    recipe: Recipe | None = None,
    description: str = "Training",
) -> Run:
    """Train and write a run. It goes on from a checkpoint in `folder`; a finished run is returned."""
    if is_run(folder):
        return load_run(folder)
    dataset = split.train.dataset
    recipe = recipe or recipe_for(spec, settings, dataset)
    if split.kind == "paper":  # a shifted window would overlap its neighbours in the test part
        recipe = replace(recipe, augmentation=replace(recipe.augmentation, shift=False))
    parent = load_run(settings.from_run) if settings.from_run else None
    if parent:
        split = finetune.without_seen_tests(parent, split)

    def build() -> "keras.Model":
        from seizure_tf.layers.stack import with_preprocessing

        builder = with_preprocessing(spec.build, settings.preprocess) if settings.preprocess else spec.build
        shape = split.train.n_times, dataset.n_chans
        with blamed_on(f"{spec.name} cannot be built for windows of shape {list(shape)}"):
            model = builder(*shape, len(dataset.classes), dataset.sfreq)
        return finetune.with_weights_of(parent, model, dataset.classes) if parent else model

    checkpoint = folder / CHECKPOINT_FILE
    fitted = fit(
        build, split.train, split.validation, recipe, seed=settings.seed, checkpoint=checkpoint,
        description=description,
    )  # fmt: skip
    run = save_fitted(spec, split, settings, recipe, fitted, folder)
    checkpoint.unlink()
    return run


def _trained_on(spec: ModelSpec, split: Split, settings: TrainSettings) -> dict[str, Any]:
    dataset = split.train.dataset
    learnt = {*split.train.recordings, *split.validation.recordings}
    seen = set(dataset.fingerprints_of(learnt))
    shas = {sha for name, sha in dataset.recording_shas.items() if name in learnt}
    notes = [*dataset.notes, *absent_classes(split)]
    if dataset.grouped_by == UNGROUPED:
        notes.append(LEAK_NOTE)
    elif split.kind == "paper" and split.divides_recordings:
        notes.append(_DIVIDED_NOTE)
    if isinstance(spec.build, OwnBuilder) and not settings.from_run:
        notes += spec.build.notes
    # From its share and its seed, `evaluate` can make a single random split again.
    n_windows, is_single = len(split.train) + len(split.validation) + len(split.test), not settings.folds
    if settings.from_run:
        earlier = load_run(settings.from_run).record["trained_on"]
        seen |= set(earlier.get("fingerprints", ()))
        shas |= set(earlier.get(RECORDINGS_KEY, ()))
        notes.append(f"Fine-tuned from a model that was trained on {earlier['data']} data.")
    return {
        "data": dataset.name,
        "task": dataset.task,
        "simulated": dataset.simulated,
        "split": split.kind,
        "grouped_by": dataset.grouped_by,
        "seed": settings.seed,
        "checksum": dataset.checksum,
        "notes": notes,
        "fingerprints": sorted(seen),
        RECORDINGS_KEY: sorted(shas),
    } | ({"test_share": len(split.test) / n_windows} if split.kind in ("paper", RANDOM) and is_single else {})


def save_fitted(
    spec: ModelSpec, split: Split, settings: TrainSettings, recipe: Recipe, fitted: Fitted, folder: Path
) -> Run:
    """Choose the threshold on the validation part, score the test part, and write the run folder."""
    dataset, forward = split.train.dataset, predictor(fitted.model)
    parts = {"train": split.train, "validation": split.validation, "test": split.test}
    answers = {name: forward(parts[name]) for name in ("validation", "test")}
    metrics = {
        name: score_windows(parts[name].labels, probabilities, dataset.classes, parts[name].named_recordings)
        for name, probabilities in answers.items()
    }
    by_group = counts_by_group(answers["test"].argmax(axis=1) == split.test.labels, split.test.groups)
    metrics["test"]["window"]["accuracy_interval"] = interval_of_counts(list(by_group.values()))
    record = {
        "model": spec.name,
        "task": dataset.task,
        "classes": dataset.classes,
        "sfreq": dataset.sfreq,
        "n_times": split.train.n_times,
        "n_chans": dataset.n_chans,
        "channels": dataset.channels,
        "conditioning": dataset.conditioning,
        "threshold": choose_threshold(split.validation, answers["validation"]),
        "seed": settings.seed,
        "settings": asdict(settings),
        "recipe": asdict(recipe),
        "trained_on": _trained_on(spec, split, settings),
        "split": {"kind": split.kind}
        | {name: {"n_windows": len(part), "groups": np.unique(part.groups)} for name, part in parts.items()},
        "metrics": metrics,
        "test_by_group": by_group,
        "history": fitted.history,
        "best_epoch": fitted.best_epoch,
    }
    if isinstance(spec.build, OwnBuilder):
        record["own_model"] = spec.build.facts()
    windows = {
        "calibration": in_memory(split.train, _CALIBRATION_WINDOWS),
        "validation": in_memory(split.validation),
        "test": in_memory(split.test),
    }
    is_whole = len(windows["test"]) == len(split.test)
    return write_run(
        folder, record, fitted.model, windows, answers["test"] if is_whole else forward(windows["test"])
    )
