"""`train`: from the user's choices to a run folder."""

import logging
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from seizure_tf.datasets.registry import AnyData
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.models.own.forms import AnyModel
from seizure_tf.models.registry import DEFAULT_MODEL
from seizure_tf.models.spec import ModelSpec
from seizure_tf.recordings.labels.wording import own_labels
from seizure_tf.runs.run import MODEL_FILE, Run, load_run
from seizure_tf.training import pending
from seizure_tf.training.adaptation.adapt import adapt
from seizure_tf.training.adaptation.parent import is_adapted
from seizure_tf.training.cross_validation import cross_validate
from seizure_tf.training.inputs import Inputs
from seizure_tf.training.settings import EACH_PATIENT, TrainSettings
from seizure_tf.training.single import train_split
from seizure_tf.training.split_loading import default_data
from seizure_tf.training.splits import Split

log = logging.getLogger(__name__)

PREDICTION = "prediction"


def train(
    model: "AnyModel | None" = None,
    *,
    data: AnyData | None = None,
    task: str | None = None,
    split: str | None = None,
    folds: int | str | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    preprocess: Sequence[str] | str | None = None,
    background_s: float | None = None,
    from_run: PathLike | Run | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    seizure_labels: Sequence[str] | str | None = None,
    learning_rate: float | None = None,
    batch_size: int | None = None,
    sfreq: float | None = None,
    imports: Sequence[PathLike] = (),
    false_alarms_per_day: float | None = None,
) -> Run:
    """Train a model and write its run folder.

    Parameters
    ----------
    model : a name from `all_models()`; "edge-cnn" by default. Or your own: a `keras.Model`, a function that
        builds one, a `ModelSpec`, or a `.keras` or `.py` file
    data : a collection's name, a folder, an `.npz` file, a `Dataset`, `mne.Epochs` or a pair `(x, y)`; by
        default the model's own collection, else simulated EEG
    task : "binary", "five-class" or "focal"; by default the model's own
    split : "grouped" (the default), "paper", or for a predictor "chronological"
    folds : cross-validate with this many folds; for a detector also "patients", to leave each out in turn
    seed : for the split and the training; 0 by default
    preprocess : layers to put in front of the model, such as `["zscore", "savgol"]`
    background_s : for a folder of recordings, scale each channel by its level over about this many seconds
    from_run : a detector to adapt to reviewed recordings, such as "default"; or a run to fine-tune
    out : the run folder; by default a new one under `runs/`
    resume : go on with the unfinished run in `out`, or with the newest under `runs/`
    seizure_labels : further texts that mark a seizure, or its start or end, in a folder of recordings
    learning_rate, batch_size : in place of the recipe's
    sfreq : the rate of a pair `(x, y)`, or the rate to which a folder of recordings is resampled
    imports : Python files that define the custom layers of a `.keras` file or of `from_run`
    false_alarms_per_day : the rate that a detector's threshold is set for; 2 by default
    """
    if isinstance(preprocess, str):
        preprocess = [name.strip() for name in preprocess.split(",") if name.strip()]
    inputs = Inputs(model, data, sfreq, imports)
    given = inputs.asked() | {
        "learning_rate": learning_rate,
        "batch_size": batch_size,
        "task": task,
        "split": split,
        "folds": int(folds) if isinstance(folds, str) and folds.isdecimal() else folds,
        "false_alarms_per_day": false_alarms_per_day,
        "epochs": epochs,
        "seed": seed,
        "preprocess": None if preprocess is None else tuple(preprocess),
        "background_s": background_s,
        "seizure_labels": own_labels(seizure_labels) or None,
    }
    asked = {name: value for name, value in given.items() if value is not None}
    folder = None if out is None else Path(out)
    if from_run is not None:
        if is_adapted(from_run):
            return adapt(from_run, asked | ({"resume": True} if resume else {}), folder)
        asked["from_run"] = str(load_run(from_run).path.resolve())
    if resume:
        folder = pending.find_unfinished(folder)
        settings = pending.stored_settings(folder, asked)
        inputs.resume(folder, settings)
    else:
        if folder:
            pending.check_free(folder)
        settings = _with_defaults(asked, inputs)

    checksum, work = _prepare(inputs, settings)
    if resume and folder:
        pending.check_same_data(folder, checksum)
        log.info(f"Resuming {folder}.")
    else:
        folder = pending.begin(settings, folder, checksum)
    try:
        run = work(inputs.started(folder, settings), folder)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"Go on with: seizure-tf train --resume --out {shlex.quote(str(folder))}")
        raise
    except Exception:
        pending.discard_if_untouched(folder)
        raise
    pending.finish(folder)
    return run


def _with_defaults(asked: dict[str, Any], inputs: Inputs) -> TrainSettings:
    chosen = dict(asked)
    if "from_run" in asked:
        parent = load_run(asked["from_run"])
        own = str(parent.path / MODEL_FILE) if "own_model" in parent.record else None
        if chosen.setdefault("model", own or parent.record["model"]) != (own or parent.record["model"]):
            raise InputError(
                f"{parent.path} holds a {parent.record['model']} model, not {chosen['model']}. "
                "Leave out the model's name or --from."
            )
        chosen.setdefault("preprocess", () if own else parent.record["settings"]["preprocess"])
    spec = inputs.spec(chosen.setdefault("model", DEFAULT_MODEL))
    if "data" not in chosen:
        chosen["data"] = default_data(spec)
    if spec.is_detector or ("seizure_labels" in chosen and spec.task != PREDICTION):
        chosen.setdefault("task", "binary")
    if "task" not in chosen:
        chosen["task"] = PREDICTION if spec.task == PREDICTION else inputs.default_task(spec, chosen["data"])
    kind = "detector" if spec.is_detector else "predictor" if spec.task == PREDICTION else None
    if kind and (inputs.dataset(chosen["data"]) or chosen["model"] != spec.name):
        raise InputError(
            f"{spec.name} is a {kind}, which is trained only by its name and on whole recordings. "
            "Give --data a folder of them, or choose another model."
        )
    if not spec.is_detector and ("false_alarms_per_day" in chosen or chosen.get("folds") == EACH_PATIENT):
        raise InputError(
            f"{spec.name} is not trained for events, so it takes neither --false-alarms-per-day nor "
            f"--folds {EACH_PATIENT}. Leave that out, or train scalp-cnn."
        )
    if "background_s" in chosen and chosen["task"] == PREDICTION:
        raise InputError(
            f"{spec.name} is a predictor, and takes no background level. Leave out --background."
        )
    return TrainSettings(**chosen)


def _prepare(inputs: Inputs, settings: TrainSettings) -> tuple[str | None, Callable[[ModelSpec, Path], Run]]:
    """The data's checksum, and the training that remains. Bad data shows before a run's folder is made."""
    spec = inputs.spec(settings.model)
    if spec.is_detector:
        from seizure_tf.training.detector.detector_run import load_divisions, train_detector

        corpus, divisions = load_divisions(spec, settings)
        return corpus.checksum, lambda spec, folder: train_detector(spec, settings, corpus, divisions, folder)
    splits = [] if spec.task == PREDICTION else inputs.splits(settings)
    checksum = splits[0].train.dataset.checksum if splits else None
    return checksum, lambda spec, folder: _train(spec, settings, splits, folder)


def _train(spec: ModelSpec, settings: TrainSettings, splits: list[Split], folder: Path) -> Run:
    if spec.task == PREDICTION:
        from seizure_tf.training.predictor.predictor_run import train_predictor

        return train_predictor(spec, settings, folder)
    first, dataset = splits[0], splits[0].train.dataset
    log.info(
        f"Training {spec.name} on {dataset.name} ({dataset.task}, {first.kind} split): "
        f"{len(first.train):,} training, {len(first.validation):,} validation and "
        f"{len(first.test):,} test windows."
    )
    if settings.folds:
        return cross_validate(spec, splits, settings, folder)
    return train_split(spec, first, settings, folder)
