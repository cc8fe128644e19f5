"""`train`, the one driver: validate, load, split, fit, evaluate, write."""

import importlib
import logging
import os
import pkgutil
import re
import shlex
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import as_completed
from dataclasses import asdict, fields, is_dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.datasets.registry import SIMULATED, AnyData, fetch_command, on_disk, sources_of, tasks_of_data
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.files import PathLike
from seizure_tf.models.own.forms import AnyModel
from seizure_tf.models.own.user_code import python_files
from seizure_tf.models.registry import DEFAULT_MODEL, all_models
from seizure_tf.models.spec import Recipe
from seizure_tf.processes.jobs import Job, Submit, worker_pool
from seizure_tf.progress import progress
from seizure_tf.recordings.labels.wording import own_labels
from seizure_tf.runs.run import CONFIG_FILE, MODEL_FILE, PENDING_FILE, Run, is_run, load_run
from seizure_tf.schema import InvalidKeyError, Json, structure
from seizure_tf.training import inputs, pending
from seizure_tf.training.adaptation.parent import detector_to_adapt
from seizure_tf.training.fit import built
from seizure_tf.training.settings import EACH_PATIENT, TrainSettings, flag_of, read_config, write_config
from seizure_tf.training.trainer import CHECKPOINT_FILE, Trainer

log = logging.getLogger(__name__)

_COMMON_OPTIONS = ("model", "data", "epochs", "seed", "seizure_labels", "imports")
_LARGEST_KEPT_DATA_BYTES = 256 << 20


def train(
    model: "AnyModel | None" = None,
    *,
    data: AnyData | Sequence[PathLike] | None = None,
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
    split_seed: int | None = None,
    recipe: Recipe | Mapping[str, Any] | None = None,
    class_weight: Mapping[Any, float] | str | None = None,
    callbacks: Sequence[Any] | None = None,
    config: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Run:
    """Train a model, score it on held-out data, and write its run folder.

    Parameters
    ----------
    model : str, Path, keras.Model, callable or ModelSpec, default "edge-cnn"
        A name from `all_models()`, or your own model: an object, its builder, or a `.keras` or `.py` file.
    data : str, Path, list, Dataset, mne.Epochs or tuple, optional
        A collection's name or a folder of recordings, or several in a list or joined by commas. Or windows:
        an `.npz` file, or `(x, y)` with `x` as `[n, n_times, n_chans]` in µV. By default the model's own
        collection, or else simulated EEG.
    task : str, optional
        "binary", "five-class", "focal" or "multi-class". By default the model's own.
    split : str, default "grouped"
        "grouped", "paper", or for a predictor "chronological".
    folds : int or "patients", optional
        Cross-validate with this many folds. "patients" leaves out each of a detector's patients in turn.
    epochs : int, optional
        Replaces the recipe's.
    seed : int, default 0
        Decides the first weights and the batches, and the split unless `split_seed` is given.
    preprocess : list of str, optional
        Layers to put in front of the model, such as `["zscore", "savgol"]`.
    background_s : float, optional
        Scale each channel of a folder's recordings by its level over about this many seconds.
    from_run : str, Path or Run, optional
        A detector to adapt to reviewed recordings, such as "default", or a classifier's run to fine-tune.
    out : str or Path, optional
        The run folder. By default a new one under `runs/`.
    resume : bool, default False
        Go on with the unfinished run in `out`, or with the newest under `runs/`.
    seizure_labels : list of str, optional
        Further texts that mark a seizure, or its start or end, in a folder of recordings.
    learning_rate : float, optional
        Replaces the recipe's.
    batch_size : int, optional
        Replaces the recipe's.
    sfreq : float, optional
        The rate of `(x, y)` in Hz, or the rate to which a folder of recordings is resampled.
    imports : list of str or Path
        Python files that define the custom layers of a `.keras` file or of `from_run`.
    false_alarms_per_day : float, default 2
        The rate that a detector's threshold is set for.
    split_seed : int, optional
        Decides the split alone, so that several seeds can be repeated on one split.
    recipe : Recipe or dict, optional
        The hyperparameters in place of the model's own, or a dict of the fields to change.
    class_weight : dict or "balanced", optional
        Each class's weight in the loss, by name or number. Classes that are left out weigh 1.
    callbacks : list of keras.callbacks.Callback, optional
        Called as by Keras's `fit`, with `loss`, `accuracy`, `val_loss` and `val_accuracy`.
    config : str or Path, optional
        A run's `config.toml`, which gives every argument that is not given here.
    jobs : int, default 1
        The number of processes for preprocessing recordings, for folds, and for a detector's scoring.
    scheduler : str, optional
        The address of a Dask cluster to use instead. Its workers must see the data and `out`.

    Returns
    -------
    Run
        The finished run, with its `metrics`, `report` and model.

    Examples
    --------
    >>> from seizure_tf import train
    >>> run = train("edge-cnn", data="simulated", task="binary", recipe={"epochs": 5})  # doctest: +SKIP
    >>> run.metrics["test"]["window"]["accuracy"]  # doctest: +SKIP
    """
    arguments = locals() | {"imports": imports or None, "callbacks": None}
    given, checksum, copies = Json(), None, None
    if config is not None:
        file = Path(config, CONFIG_FILE) if Path(config).is_dir() else Path(config)
        (given, checksum), copies = read_config(file), file.with_name(pending.INPUTS)
        for name in _plain(recipe) if isinstance(recipe, Recipe | Mapping) else ():
            given.pop(name, None)  # or the file's `epochs` would hide the recipe's
    given |= {f.name: arguments[f.name] for f in fields(TrainSettings) if arguments[f.name] is not None}
    asked, dataset = _as_settings(given, callbacks)
    folder = None if out is None else Path(out)
    if resume:
        folder = pending.find_unfinished(folder)
        began, checksum = pending.stored_settings(folder, asked)
        asked = vars(began) | {"imports": tuple(dict.fromkeys([*began.imports, *asked.get("imports", ())]))}
        copies = folder / pending.START
    elif folder:
        pending.check_free(folder)
    if (jobs > 1 or scheduler) and callbacks:
        raise InputError("Callbacks cannot reach other processes. Leave them out, or jobs and scheduler.")

    trainer = _trainer(asked, model, dataset, copies, callbacks or (), resume)
    settings, workers = trainer.settings, worker_pool(jobs, scheduler)
    trainer.n_jobs, trainer.scheduler = jobs, scheduler
    found = trainer.load()
    if resume and folder:
        _check_same_data(folder, checksum, found)
        log.info(f"Resuming {folder}.")
    else:
        if checksum not in (None, found) and data is None:
            log.warning(f"The data has changed since {config} was written, so the results will differ.")
        name = re.sub(r"\.(py|keras|h5|hdf5)$", "", Path(settings.model).name.replace(".py:", "-"))
        began_with = {"settings": asdict(settings), "checksum": found}
        folder = pending.begin(f"{name.strip('<>')}-{settings.task}", folder, began_with)
    try:
        with workers as submit:
            write_config(folder / CONFIG_FILE, settings, found)
            trainer.start_in(folder)
            if jobs > 1 or scheduler:
                trainer.pool = partial(_spread, submit, folder)
            run = _train(trainer)
    except BaseException as error:
        # After Ctrl-C or the loss of workers, the work so far is sound.
        if isinstance(error, KeyboardInterrupt) or type(error) is SeizureTfError:
            error.add_note(f"Go on with: seizure-tf train --resume --out {shlex.quote(str(folder))}")
        elif not resume:
            pending.discard_if_untouched(folder)
        raise
    windows = folder / pending.START / inputs.DATA_COPY[0]
    keeps_data = windows.exists() and windows.stat().st_size <= _LARGEST_KEPT_DATA_BYTES
    keeps_model = inputs.is_object(settings.model)
    pending.finish(folder, inputs.MODEL_COPY * keeps_model + inputs.DATA_COPY * keeps_data)
    return run


def _train(trainer: Trainer[Any]) -> Run:
    if trainer.pool and trainer.inputs.is_own:  # workers start from the copy that the first build saves
        built(trainer.build, trainer.settings.seed)
    trainer.prepare()
    folder, numbers = trainer.folder, range(1, len(trainer.splits) + 1)
    if not trainer.cross_validates:
        _train_split(trainer, None)
        return load_run(folder)
    trainer.spread(_train_split, [[number] for number in numbers], "Folds" if trainer.pool else "")
    runs = [load_run(folder / "folds" / str(n), trainer.settings.imports) for n in numbers]
    run = trainer.combine(trainer.splits, runs).write(folder)
    (folder / CHECKPOINT_FILE).unlink(missing_ok=True)
    if not trainer.keeps_folds:
        shutil.rmtree(folder / "folds")
    return run


def _train_split(trainer: Trainer[Any], fold: int | None) -> None:
    """The fold of this number, or the only split. It goes on from a checkpoint, and skips a finished run."""
    folder, split, description = trainer.folder, trainer.splits[(fold or 1) - 1], "Training"
    if fold:
        folder, description = folder / "folds" / str(fold), f"Fold {fold} of {len(trainer.splits)}"
    if not is_run(folder):
        fitted = trainer.fit(split, trainer.session(folder, description))
        trainer.evaluate(split, fitted, folder).write(folder, report=trainer.keeps_folds)
    (folder / CHECKPOINT_FILE).unlink(missing_ok=True)


def _as_settings(given: Json, callbacks: Sequence[Any] | None) -> tuple[Json, Dataset | None]:
    """The arguments as the plain values of `TrainSettings`, and the data if it is in memory."""
    asked, dataset = inputs.as_settings(given.get("model"), given.get("data"), given.get("sfreq"))
    if (source := given.get("from_run")) is not None:
        asked["from_run"] = (detector_to_adapt(source) or [str(load_run(source).path.resolve())])[0]
    asked = _plain(given | asked)
    if isinstance(names := asked.get("preprocess"), str):
        asked["preprocess"] = [name.strip() for name in names.split(",") if name.strip()]
    if isinstance(folds := asked.get("folds"), str) and folds.isdecimal():
        asked["folds"] = int(folds)
    if callbacks is not None:
        if not (isinstance(callbacks, Sequence) and all(hasattr(c, "on_epoch_end") for c in callbacks)):
            raise InputError(f"callbacks is {callbacks!r}. Give a list of keras.callbacks.Callback objects.")
        asked["callbacks"] = [type(c).__name__ for c in callbacks] or asked.get("callbacks")
    asked["seizure_labels"] = own_labels(asked.get("seizure_labels")) or None
    asked["imports"] = [str(file) for file in python_files(asked.get("imports", ()))] or None
    asked = {name: tuple(value) if isinstance(value, list) else value for name, value in asked.items()}
    return {name: value for name, value in asked.items() if value is not None}, dataset


def _plain(value: Any) -> Any:
    """As it would come back from JSON, so that `--resume` can compare it with what was stored."""
    if is_dataclass(value) or isinstance(value, Mapping):
        return {str(k): _plain(v) for k, v in (value if isinstance(value, Mapping) else vars(value)).items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _trainer(
    asked: Json,
    model: Any,
    dataset: Dataset | None,
    copies: Path | None,
    callbacks: Sequence[Any] = (),
    is_resumed: bool = False,
) -> Trainer[Any]:
    """Fill in the defaults, choose the trainer, and refuse the options that it does not take."""
    chosen, source = dict(asked), asked.get("from_run")
    if detector := source and detector_to_adapt(source):
        own = parent_model = detector[1]
    elif source:
        parent = load_run(source)
        parent_model, is_built_in = parent.info.model, not (parent.info.own_model or parent.info.compression)
        own = parent_model if is_built_in else str(parent.path / MODEL_FILE)
        if is_built_in:
            chosen.setdefault("preprocess", (parent.info.settings or {}).get("preprocess", ()))
    if source and chosen.setdefault("model", own) != own:
        raise InputError(f"{source} holds a {parent_model} model. Leave out {chosen['model']} or --from.")

    if detector:
        opened = inputs.Inputs(all_models().get(own, all_models()[DEFAULT_MODEL]))
        kind, task = _trainer_class("adaptation"), "binary"
        chosen.setdefault("data", "")
    else:
        is_copied = is_resumed or inputs.is_object(chosen.setdefault("model", DEFAULT_MODEL))
        opened = inputs.open_model(chosen, model, copies if is_copied else None)
        spec = opened.spec
        if "data" not in chosen:
            chosen["data"] = _on_disk_or_simulated(spec.data)
        dataset = dataset or inputs.open_data(chosen["data"], copies)
        name = "detector" if spec.is_detector else "predictor" if spec.task == "prediction" else "classifier"
        kind, task = _trainer_class(spec.trainer or name), spec.task
        if kind.kind == "classifier" and "task" not in chosen:
            tasks = (dataset.task,) if dataset else tasks_of_data(sources_of(chosen["data"])[0])[0]
            task = "binary" if "seizure_labels" in chosen else spec.task if spec.task in tasks else tasks[0]
        elif kind.kind != "classifier" and dataset:
            raise InputError(
                f"{spec.name} is a {kind.kind}, which learns from whole recordings. "
                "Give --data a folder of them, or choose another model."
            )
    chosen.setdefault("task", task)
    try:
        settings = structure(chosen, TrainSettings)
    except InvalidKeyError as error:
        raise InputError(
            f"{error.key} cannot be {chosen[error.key]!r}. See help(seizure_tf.train)."
        ) from None

    plain, taken = TrainSettings("", "", task), (*_COMMON_OPTIONS, *kind.options)
    unusual = [n for n, value in vars(settings).items() if n not in taken and value != getattr(plain, n)]
    if flags := [flag_of(n) for n in unusual if n != "sfreq" or settings.sfreq != opened.spec.sfreq]:
        title = "An adapted detector" if detector else f"{opened.spec.name} is a {kind.kind}, which"
        raise InputError(f"{title} takes no {' and no '.join(flags)}. Leave out {' and '.join(flags)}.")
    if settings.folds == EACH_PATIENT and kind.kind != "detector":
        raise InputError(f"Only a detector takes --folds {EACH_PATIENT}. Give {opened.spec.name} a number.")
    if settings.callbacks and not callbacks:
        log.warning(f"The run had callbacks ({', '.join(settings.callbacks)}), and goes without them now.")
        settings = replace(settings, callbacks=())
    return kind(settings, replace(opened, dataset=dataset, callbacks=callbacks))


def _trainer_class(folder: str) -> type[Trainer[Any]]:
    return importlib.import_module(f"seizure_tf.training.{folder}.trainer").TRAINER


def _on_disk_or_simulated(name: str) -> str:
    if on_disk(name):
        return name
    log.warning(
        f"The {name} data set is not on disk, so this run uses simulated EEG, and its results say "
        f"nothing about real recordings. Get the real ones with: {fetch_command(name)}"
    )
    return SIMULATED


def _check_same_data(folder: Path, before: str | None, now: str | None) -> None:
    if before not in (None, now):
        raise InputError(f"The data has changed since the start of {folder}. Restore it, or start a new run.")


def trainer_of(run: Run, folder: Path, data: AnyData | None = None) -> Trainer[Any]:
    """A finished classifier's or detector's trainer, with its data loaded, to train more on its `splits`.

    Scratch files go to `folder`, the new run's. `data` says where the data is, if it has moved.
    """
    moved, dataset = inputs.as_settings(None, data, run.info.sfreq)
    asked = (run.info.settings or {}) | moved | {"callbacks": ()}
    asked["imports"] = [*asked.get("imports", ()), *map(str, run.imports)]
    copies = run.path / pending.INPUTS
    if inputs.is_object(asked.get("model")) and not (copies / inputs.MODEL_COPY[0]).exists():
        asked["model"] = str(run.path / MODEL_FILE)  # older runs kept no copy of the first weights
    trainer = _trainer(asked, None, dataset, copies)
    _check_same_data(run.path, run.info.trained_on.checksum, trainer.load())
    trainer.folder = folder
    trainer.prepare()
    return trainer


def trainer_for(model: PathLike, data: AnyData, folder: Path, **settings: Any) -> Trainer[Any]:
    """The same for a model that was trained elsewhere. `settings` are arguments of `train`."""
    asked, dataset = _as_settings(settings | {"model": model, "data": data}, None)
    trainer = _trainer(asked, model, dataset, None)
    trainer.load()
    trainer.start_in(folder)
    trainer.prepare()
    return trainer


def _spread(submit: Submit, folder: Path, function: Callable[..., None], calls: Any, title: str) -> None:
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # or one worker takes a GPU's whole memory
    where = {"folder": folder.resolve(), "function": f"{function.__module__}:{function.__qualname__}"}
    jobs = [Job(f"{title} {n}", run_job, where | {"arguments": call}) for n, call in enumerate(calls, 1)]
    with progress(title, len(jobs)) as advance:
        for future in as_completed([submit(job.name, job.request()) for job in jobs]):
            future.result()
            advance()


def run_job(folder: str, function: str, arguments: list[Any]) -> None:
    """A worker's part of `Trainer.spread`."""
    pkgutil.resolve_name(function)(_reopened(Path(folder)), *arguments)


@lru_cache(maxsize=1)
def _reopened(folder: Path) -> Trainer[Any]:
    if not (folder / PENDING_FILE).exists():
        raise InputError(f"A worker cannot see {folder}. Give --out a folder that all workers share.")
    logging.disable(logging.WARNING)  # the main process has said all there is to say of the data
    try:
        settings, checksum = pending.stored_settings(folder, {})
        trainer = _trainer(vars(settings), None, None, folder / pending.START, is_resumed=True)
        _check_same_data(folder, checksum, trainer.load())
        trainer.start_in(folder)
    finally:
        logging.disable(logging.NOTSET)
    return trainer
