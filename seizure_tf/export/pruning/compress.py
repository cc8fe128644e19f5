"""`compress`: rounds of pruning and distillation, from a trained model to a run within a budget."""

import logging
import math
import os
import re
import shlex
import shutil
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.backend import start_tensorflow
from seizure_tf.datasets.registry import AnyData, sources_of
from seizure_tf.errors import CheckFailedError, InputError
from seizure_tf.export.own_model import is_model_file
from seizure_tf.export.pruning.options import CompressOptions, parse_count, resumed_options
from seizure_tf.files import PathLike
from seizure_tf.runs.run import Result, Run, is_run, load_run
from seizure_tf.training import inputs, pending
from seizure_tf.training.fit import Fitted
from seizure_tf.training.train import trainer_for, trainer_of
from seizure_tf.training.trainer import Trainer
from seizure_tf.training.windows import in_memory

log = logging.getLogger(__name__)

_ROUNDS_FOLDER = "rounds"
_SEEN_NOTE = (
    "The model was trained elsewhere. If it learnt from these test windows, the results overstate what it "
    "does on new recordings."
)


class AccuracyDropError(CheckFailedError):
    """The model meets its budget, and has lost too much accuracy. `run` is written all the same."""

    run: Run


def compress(
    model: Run | PathLike | None = None,
    *,
    max_macs: float | str | None = None,
    max_kb: float | None = None,
    max_drop: float | None = None,
    data: AnyData | None = None,
    out: PathLike | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    task: str | None = None,
    sfreq: float | None = None,
    imports: Sequence[PathLike] = (),
) -> Run:
    """Shrink a trained model to a budget, by structured pruning, low-rank factorization and distillation.

    Parameters
    ----------
    model : Run or path, optional
        A run, by default the newest, or a Keras file.
    max_macs : int or str, optional
        The most multiply-adds for one window in the exported file, such as `20_000_000` or `"20M"`.
    max_kb : float, optional
        The largest size of the int8 file, metadata included, in units of 1,000 bytes.
    max_drop : float, optional
        The points of validation accuracy that may be lost. By default 1.
    data : str, path, Dataset or (x, y), optional
        A Keras file's labelled windows, in any form that `train` takes; or a run's data that has moved.
    out : path, optional
        The new run's folder. By default one under `runs/`.
    epochs : int, optional
        Of distillation, in all rounds together. By default a third of the model's recipe.
    seed : int, optional
        For the distillation, and for a Keras file's split. By default 0.
    resume : bool
        Go on with the unfinished run in `out`, or with the newest.
    task : str, optional
        For a Keras file, the task of its data.
    sfreq : float, optional
        For a Keras file, the rate in Hz of a pair `(x, y)`, or at which it reads recordings.
    imports : list of paths
        Python files that define the model's custom layers.

    Returns
    -------
    Run
        An ordinary run. Its `record["compression"]` compares it with the original, and lists the rounds.

    Raises
    ------
    CheckFailedError
        If more than `max_drop` is lost. The error's `run` is the written run.

    Examples
    --------
    >>> small = compress("runs/xu", max_macs="20M", out="runs/xu-small")  # doctest: +SKIP
    >>> export_run(small, "int8").metadata.export["multiply_adds"] <= 20e6  # doctest: +SKIP
    True
    """
    folder, given = None if out is None else Path(out), locals()
    asked = {name: given[name] for name in ("max_kb", "max_drop", "epochs", "seed", "task", "sfreq")}
    if data is not None and sources_of(data):  # data in memory must be given again to resume
        asked |= inputs.as_settings(None, data, sfreq)[0]
    asked |= {"max_macs": parse_count(max_macs), "imports": tuple(map(os.path.abspath, imports)) or None}
    if model is not None or not resume:
        asked["source"] = str(_source(model).resolve())
    asked = {name: value for name, value in asked.items() if value is not None}
    if resume:
        folder = pending.find_unfinished(folder, "compress")
        options = resumed_options(folder, asked)
        log.info(f"Resuming {folder}.")
    else:
        options = CompressOptions(**asked)
        if folder:
            pending.check_free(folder)
        name = re.sub(r"^\d{8}-\d{6}-", "", Path(options.source).stem)
        folder = pending.begin(f"{name}-small", folder, {"compress": asdict(options)})
    try:
        run = load_run(folder) if is_run(folder) else _compressed(options, data, folder)
    except BaseException as error:
        if (folder / _ROUNDS_FOLDER).exists() and not isinstance(error, InputError):
            error.add_note(f"Go on with: seizure-tf compress --resume --out {shlex.quote(str(folder))}")
        pending.discard_if_untouched(folder)
        raise
    shutil.rmtree(folder / _ROUNDS_FOLDER, ignore_errors=True)
    keeps_model = inputs.is_object(run.record["settings"]["model"])
    pending.finish(folder, inputs.DATA_COPY + inputs.MODEL_COPY * keeps_model)
    run = load_run(folder, options.imports)
    _check_accuracy(run, options)
    return run


def _source(model: Any) -> Path:
    if not isinstance(model, Run | str | os.PathLike | None):
        kind = type(model).__name__
        raise InputError(f"compress takes a run or a Keras file, not a {kind}. Save it first.")
    if model is not None and not isinstance(model, Run) and is_model_file(path := Path(model).expanduser()):
        return path
    run = load_run(model)
    if run.info.streaming or run.kind not in ("classifier", "detector"):
        what = "a streaming detector" if run.info.streaming else f"a run of the kind {run.kind!r}"
        has_parent = run.kind == "adapted" and not run.info.streaming
        advice = "Compress its parent, and adapt that" if has_parent else "Export it as it is"
        raise InputError(f"{run.path} is {what}, which compress does not take. {advice}.")
    return run.path


def _compressed(options: CompressOptions, data: AnyData | None, folder: Path) -> Run:
    start_tensorflow()
    from seizure_tf.export.pruning.rounds import Compression, check_shrinkable

    source, data = Path(options.source), options.data if data is None else data
    if is_run(source):
        parent = load_run(source, options.imports)
        original = Result.of(parent)
        check_shrinkable(original.model, parent.path)
        if (source / pending.INPUTS).is_dir():
            shutil.copytree(source / pending.INPUTS, folder / pending.START, dirs_exist_ok=True)
        trainer = trainer_of(parent, folder, data)
        split = _split_of(trainer, parent)
    elif data is None:
        raise InputError(f"{source} needs labelled windows to learn from. Give --data, as for `train`.")
    else:
        settings = {name: getattr(options, name) for name in ("task", "sfreq", "imports", "seed")}
        trainer = trainer_for(source, data, folder, **settings)
        split = trainer.splits[0]
        original = trainer.evaluate(split, Fitted(trainer.build(), [], 0), folder)
        origin = original.record.trained_on
        notes = (*(note for note in origin.notes if note != inputs.TRAINED_NOTE), _SEEN_NOTE)
        original = replace(original, record=replace(original.record, trained_on=replace(origin, notes=notes)))
    return Compression(options, trainer, split, original, folder / _ROUNDS_FOLDER).result().write(folder)


def _split_of(trainer: Trainer[Any], run: Run) -> Any:
    """The very split that the run was trained on, so that no test window is learnt from."""
    for split in trainer.splits:
        if run.kind == "detector":
            is_same = [r.reference.name for r in split.test] == run.record["split"]["test"]["recordings"]
        else:
            is_same = np.array_equal(in_memory(split.test).x, run.windows("test").x)
        if is_same:
            return split
    raise InputError(
        f"The data no longer gives the test part of {run.path}, so its training part is unknown. "
        "Give --data the data that it was trained on, or train it again."
    )


def _check_accuracy(run: Run, options: CompressOptions) -> None:
    rounds = run.record["compression"]["rounds"]
    drops = [100 * (rounds[0]["validation_accuracy"] - each["validation_accuracy"]) for each in rounds]
    if drops[-1] <= options.max_drop + 1e-9:
        return
    held = [each for each, drop in zip(rounds, drops, strict=True) if drop <= options.max_drop + 1e-9][-1]
    budget = [f"--max-macs {math.ceil(held['multiply_adds'] / 1e3) / 1e3:.10g}M"] * bool(options.max_macs)
    budget += [f"--max-kb {math.ceil((held['size_bytes'] or 0) / 1e3)}"] * bool(options.max_kb)
    which = "Only the original's budget held" if held is rounds[0] else "The smallest budget that held was"
    error = AccuracyDropError(
        f"Validation accuracy fell by {drops[-1]:.2f} points, and --max-drop is {options.max_drop:g}. "
        f"{which}: {' '.join(budget)}. More --epochs may reach a smaller one. "
        f"The run is kept in {run.path}."
    )
    error.run = run
    raise error
