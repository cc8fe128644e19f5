"""Scoring a run or an exported file on recordings that it never saw."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Dataset, Signal, Windows
from seizure_tf.datasets.registry import all_datasets, load_dataset
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.scoring.windows import score_windows
from seizure_tf.training.augment import add_noise
from seizure_tf.training.run import Run, load_run
from seizure_tf.training.sampling import AnyWindows
from seizure_tf.training.splits import paper_split

log = logging.getLogger(__name__)

_BLOCK = 1024
_SNR_LIMIT_DB = 200


@dataclass(frozen=True)
class Evaluation:
    source: str
    model: str
    data: str
    task: str
    held_out: bool
    """False where the model has learnt from the very windows that were scored."""
    simulated: bool
    """Whether the model's training data or the scored data is simulated."""
    snr_db: float | None
    metrics: dict[str, Any]
    """Under "window" and "recording"."""
    notes: list[str]


def evaluate(
    source: PathLike | Run | None = None,
    *,
    data: PathLike | None = None,
    snr_db: float | None = None,
    seed: int = 0,
) -> Evaluation:
    """Score a run or a `.tflite` file on the part of the data that it was not trained on.

    Parameters
    ----------
    source : a run, its folder, or an exported file; by default the newest run
    data : a collection's name or a path; by default a run's stored test windows, or a file's own collection
    snr_db : add white noise this far below each window's variance
    seed : for that noise
    """
    if snr_db is not None and not abs(snr_db) <= _SNR_LIMIT_DB:
        raise InputError(f"--snr is {snr_db}. Give decibels from -{_SNR_LIMIT_DB} to {_SNR_LIMIT_DB}.")
    run = None if _is_export(source) else load_run(source)
    path = run.path if run else Path(str(source))
    facts, start = _open(path, run)
    trained_on = facts["trained_on"]
    name, simulated, held_out = trained_on.get("data"), bool(trained_on.get("simulated")), True
    notes = list(trained_on.get("notes", ()))
    windows: AnyWindows
    if run and data is None:
        windows = run.windows("test")
    else:
        dataset = _load(path, facts, data)
        windows, held_out = _unseen(dataset, facts, warn=data is not None)
        name, simulated = dataset.name, simulated or dataset.simulated
        notes += [note for note in dataset.notes if note not in notes]

    forward, rng = start(), np.random.default_rng(seed)
    blocks = (windows[at : at + _BLOCK].read() for at in range(0, len(windows), _BLOCK))
    probabilities = np.concatenate(
        [forward(x if snr_db is None else add_noise(x, snr_db, rng)) for x in blocks]
    )
    metrics = score_windows(windows.labels, probabilities, facts["classes"], windows.recordings)
    return Evaluation(
        str(path), facts["model"], name, trained_on["task"], held_out, simulated, snr_db, metrics, notes
    )


def _is_export(source: PathLike | Run | None) -> bool:
    if source is None or isinstance(source, Run):
        return False
    path = Path(source)
    return path.suffix == ".tflite" or (path.is_file() and path.suffix not in (".json", ".keras"))


def _open(path: Path, run: Run | None) -> tuple[dict[str, Any], Callable[[], Callable[[Signal], Any]]]:
    """The model's facts, and a way to start it once the data has proved sound."""
    if run:
        from seizure_tf.training.fit import predictor

        return run.record, lambda: predictor(run.load_model())
    from seizure_tf.exported.model import load_model

    model = load_model(path)
    return asdict(model.metadata), lambda: model.predict


def _load(path: Path, facts: dict[str, Any], data: PathLike | None) -> Dataset:
    trained_on = facts["trained_on"]
    if facts["alarm"]:
        raise InputError(
            f"{path} is a predictor, which is judged on whole recordings. "
            "Run `seizure-tf detect` on them, then `seizure-tf score`."
        )
    if data is None and trained_on.get("data") not in all_datasets():
        raise InputError(
            f"{path} was trained on {trained_on.get('data')}. Say where the data is with --data."
        )
    dataset = load_dataset(
        data or trained_on["data"], DataRequest.for_model(facts, trained_on.get("task", "binary"))
    )
    takes = (facts["n_chans"], facts["sfreq"], list(facts["classes"]))
    has = (dataset.n_chans, dataset.sfreq, list(dataset.classes))
    if takes != has:
        raise InputError(
            "{} takes {} channel(s) at {:g} Hz and knows the classes {}, ".format(path, *takes)
            + "but {} has {} at {:g} Hz and {}. Choose matching --data.".format(dataset.name, *has)
        )
    return dataset


def _unseen(dataset: Dataset, facts: dict[str, Any], warn: bool) -> tuple[Windows, bool]:
    """The windows of recordings that the model has not learnt from; failing that, all of them."""
    trained_on, windows = facts["trained_on"], dataset.windows(facts["n_times"])
    seen = set(trained_on.get("fingerprints", ()))
    known = [name for name, mark in dataset.fingerprints.items() if mark in seen]
    if not known:
        return windows, True
    overlap = f"The model was trained on {len(known)} of the {len(dataset.fingerprints)} recordings."
    unseen = windows[~np.isin(windows.recordings, known)]
    if (
        trained_on["split"] == "paper"
        and trained_on["checksum"] == dataset.checksum
        and "test_share" in trained_on
    ):
        log.warning(f"{overlap} Only its test windows are scored, but they come from those same recordings.")
        return paper_split(windows, trained_on["test_share"], trained_on["seed"]).test, True
    if not len(unseen):
        log.warning(f"{overlap} None is held out, so these figures are no test of it.")
        return windows, False
    if warn:
        log.warning(f"{overlap} Only the others are scored.")
    return unseen, True
