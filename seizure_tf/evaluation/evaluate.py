"""Scoring a run or an exported file on recordings that it never saw."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seizure_tf.datasets.dataset import BINARY_CLASSES, UNGROUPED, Dataset, Signal, Windows
from seizure_tf.datasets.registry import AnyData, all_datasets, is_given, load_dataset, locate
from seizure_tf.datasets.simulated.patient_files import MARKER
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.detection.detector import Detector, load_detector
from seizure_tf.errors import InputError
from seizure_tf.exported.metadata import Metadata
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.exported.shipped import model_file, shipped_models
from seizure_tf.files import PathLike
from seizure_tf.patients.labelled import score_recordings
from seizure_tf.phrases import some_of
from seizure_tf.recordings.checksum import training_checksums, was_trained_on
from seizure_tf.recordings.collection import Entry, find_recordings
from seizure_tf.recordings.labels.labels import label_notes
from seizure_tf.recordings.labels.wording import SeizureLabels, own_labels
from seizure_tf.runs.run import Run, load_run
from seizure_tf.scoring.reference import reference_of
from seizure_tf.scoring.windows import score_windows
from seizure_tf.training.loop.augment import add_noise
from seizure_tf.training.loop.sampling import AnyWindows
from seizure_tf.training.splits import RANDOM, grouped_split, paper_split

log = logging.getLogger(__name__)

_BLOCK = 1024
_SNR_LIMIT_DB = 200
_OVERLAP = "The model was trained on {} of the {} recordings."
_ONLY_OTHERS = "Only the others are scored."
_NO_TEST = "None is held out, so these figures are no test of it."

Forward = Callable[[Signal], Any]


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
    """Under "window" and "recording"; for a detector on a folder of recordings, under "events" too."""
    notes: list[str]


def evaluate(
    source: PathLike | Run | None = None,
    *,
    data: AnyData | None = None,
    snr_db: float | None = None,
    seed: int = 0,
    seizure_labels: SeizureLabels = (),
    imports: Sequence[PathLike] = (),
) -> Evaluation:
    """Score a run or a `.tflite` file on the part of the data that it was not trained on.

    Parameters
    ----------
    source : a run, its folder, an exported file or a shipped model's name; by default the newest run
    data : in any form that `train` takes; by default a run's stored test windows, or a file's own collection
    snr_db : add white noise this far below each window's variance
    seed : for that noise
    seizure_labels : further texts that mark a seizure in the data's labels
    imports : Python files that define a run's custom layers
    """
    if snr_db is not None and not abs(snr_db) <= _SNR_LIMIT_DB:
        raise InputError(f"--snr is {snr_db}. Give decibels from -{_SNR_LIMIT_DB} to {_SNR_LIMIT_DB}.")
    exported = _exported_file(source)
    run = None if exported else load_run(source, imports)
    path = run.path if run else Path(str(exported))
    facts, start = _open(path, run, snr_db, seed)
    if facts["alarm"] and not (run and data is None):
        raise InputError(
            f"{path} is a predictor, which is judged on whole recordings. "
            "Run `seizure-tf detect` on them, then `seizure-tf score`."
        )
    trained_on = facts["trained_on"]
    name, simulated, held_out = trained_on.get("data"), bool(trained_on.get("simulated")), True
    notes, metrics = list(trained_on.get("notes", ())), {}

    entries = _recordings(facts, data, seizure_labels)
    if run and data is None:
        metrics = _score(run.windows("test"), start(), facts)
        if snr_db is None and "events" in run.metrics["test"]:
            metrics["events"] = run.metrics["test"]["events"]
    elif not entries or (
        facts.get("hop_s") is None and any(reference_of(entry).seizures for entry in entries)
    ):
        # A model that was trained on windows is scored on the same kind of window.
        dataset = _load(path, facts, data, seizure_labels)
        windows, held_out = _unseen(dataset, facts, warn=data is not None)
        name, simulated = dataset.name, simulated or dataset.simulated
        notes += [note for note in dataset.notes if note not in notes]
        metrics = _score(windows, start(), facts)
        seen = set(dataset.known_recordings(training_checksums(trained_on)) if held_out else ())
        entries = [entry for entry in entries if entry.name not in seen]
    else:
        _tell_of_labels(entries)
        name = Path(str(data)).resolve().name
        simulated |= any(entry.path.with_name(MARKER).exists() for entry in entries)
        entries, held_out = _unseen_recordings(entries, trained_on)
    if entries:
        metrics = score_recordings(entries, _detector(path, facts, start())) | metrics
    task = trained_on.get("task", "binary")
    return Evaluation(str(path), facts["model"], name, task, held_out, simulated, snr_db, metrics, notes)


def _exported_file(source: PathLike | Run | None) -> Path | None:
    """None for a run."""
    if source is None or isinstance(source, Run):
        return None
    path = Path(source)
    if not path.exists() and str(source) in ("default", *shipped_models()):
        return model_file(source)
    is_file = path.suffix == ".tflite" or (path.is_file() and path.suffix not in (".json", ".keras"))
    return path if is_file else None


def _open(
    path: Path, run: Run | None, snr_db: float | None, seed: int
) -> tuple[dict[str, Any], Callable[[], Forward]]:
    """The model's facts, and a way to start it once the data has proved sound."""
    model, rng = None if run else load_model(path), np.random.default_rng(seed)

    @cache
    def start() -> Forward:
        if model:
            forward: Forward = model.predict
        else:
            from seizure_tf.training.loop.fit import predictor

            forward = predictor(load_run(run).load_model())
        return forward if snr_db is None else lambda x: forward(add_noise(x, snr_db, rng))

    return asdict(model.metadata) if model else load_run(run).record, start


def _score(windows: AnyWindows, forward: Forward, facts: dict[str, Any]) -> dict[str, Any]:
    answers = [forward(windows[at : at + _BLOCK].read()) for at in range(0, len(windows), _BLOCK)]
    recordings = windows.named_recordings if isinstance(windows, Windows) else windows.recordings
    return score_windows(windows.labels, np.concatenate(answers), facts["classes"], recordings)


def _recordings(facts: dict[str, Any], data: AnyData | None, seizure_labels: SeizureLabels) -> list[Entry]:
    """Those to score by events: a detector's, in a folder of the user's own."""
    if not isinstance(data, str | os.PathLike) or is_given(data) or tuple(facts["classes"]) != BINARY_CLASSES:
        return []
    collection, folder = locate(data)
    return [] if collection and not collection.whole_recordings else find_recordings(folder, seizure_labels)


def _tell_of_labels(entries: Sequence[Entry]) -> None:
    for note in label_notes(entry.labels for entry in entries):
        log.warning(note)
    if unlabelled := [e.name for e in entries if not e.labelled_by and not reference_of(e).seizures]:
        log.warning(f"Without labels, and taken for free of seizures: {some_of(unlabelled, 3)}.")


def _unseen_recordings(entries: list[Entry], trained_on: dict[str, Any]) -> tuple[list[Entry], bool]:
    """Those that the model has not learnt from; failing that, all of them."""
    unseen = [entry for entry in entries if not was_trained_on(entry.recording, trained_on)]
    if len(unseen) < len(entries):
        overlap = _OVERLAP.format(len(entries) - len(unseen), len(entries))
        log.warning(f"{overlap} {_ONLY_OTHERS if unseen else _NO_TEST}")
    return unseen or entries, bool(unseen)


class _Answering(ExportedModel):
    """A function of windows in a file's place, so that the engine can run Keras or add noise."""

    def __init__(self, path: Path, metadata: Metadata, forward: Forward) -> None:
        self.path, self.metadata, self._forward = path, metadata, forward

    def predict(self, windows: ArrayLike) -> NDArray[np.float32]:
        x = np.asarray(windows, np.float32)
        return self._forward(x) if len(x) else np.empty((0, len(self.metadata.classes)), np.float32)


def _detector(path: Path, facts: dict[str, Any], forward: Forward) -> Detector:
    known = {field.name: facts[field.name] for field in fields(Metadata) if facts.get(field.name) is not None}
    # What it was trained on is said once here, and not again for each recording.
    metadata = Metadata(**{"precision": "float32", **known, "trained_on": {}})
    return load_detector(_Answering(path, metadata, forward))


def _load(path: Path, facts: dict[str, Any], data: AnyData | None, seizure_labels: SeizureLabels) -> Dataset:
    trained_on = facts["trained_on"]
    if data is None and trained_on.get("data") not in all_datasets():
        raise InputError(
            f"{path} was trained on {trained_on.get('data')}. Say where the data is with --data."
        )
    request = DataRequest.for_model(facts, trained_on.get("task", "binary"))
    dataset = load_dataset(
        trained_on["data"] if data is None else data,
        replace(request, seizure_labels=own_labels(seizure_labels)),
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
    known = dataset.known_recordings(training_checksums(trained_on))
    if not known:
        return windows, True
    overlap = _OVERLAP.format(len(known), len(dataset.fingerprints))
    if dataset.grouped_by == UNGROUPED:
        overlap = "The model was trained on some of these windows, and no groups tell the others apart."
    if "checked_on" in trained_on:  # it was exported without a run
        overlap = overlap.replace(" was ", " may have been ")
    unseen = windows[~np.isin(windows.recordings, known)]
    if "test_share" in trained_on and trained_on["checksum"] == dataset.checksum:
        log.warning(f"{overlap} Only its test windows are scored, but they come from those same recordings.")
        if trained_on["split"] == RANDOM:
            return grouped_split(windows, trained_on["seed"]).test, True
        return paper_split(windows, trained_on["test_share"], trained_on["seed"]).test, True
    if not len(unseen):
        log.warning(f"{overlap} {_NO_TEST}")
        return windows, False
    if warn:
        log.warning(f"{overlap} {_ONLY_OTHERS}")
    return unseen, True
