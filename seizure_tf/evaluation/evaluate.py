"""Scoring a model on the recordings that it was not trained on."""

import logging
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.conditioning.baseline import Step
from seizure_tf.datasets.dataset import BINARY_CLASSES, UNGROUPED, Dataset, Windows
from seizure_tf.datasets.registry import AnyData, all_datasets, is_given, load_dataset, locate, sources_of
from seizure_tf.datasets.simulated.patient_files import MARKER
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.detection.detector import Detector, load_detector
from seizure_tf.errors import InputError
from seizure_tf.evaluation.public_patients import public_code, trained_patients
from seizure_tf.exported.in_memory import InMemoryModel
from seizure_tf.exported.metadata import Metadata
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.exported.shipped import model_file, shipped_models
from seizure_tf.files import PathLike
from seizure_tf.patients.labelled import score_recordings
from seizure_tf.phrases import counted, some_of
from seizure_tf.recordings.checksum import training_checksums, was_trained_on
from seizure_tf.recordings.collection import Entry, find_recordings
from seizure_tf.recordings.labels.labels import label_notes
from seizure_tf.recordings.labels.wording import SeizureLabels, own_labels
from seizure_tf.runs.run import Run, load_run
from seizure_tf.schema import ModelInfo, Provenance, structure
from seizure_tf.scoring.reference import reference_of
from seizure_tf.scoring.windows import score_windows
from seizure_tf.training.classifier.splits import RANDOM, grouped_split, paper_split
from seizure_tf.training.windows import AnyWindows, add_noise

if TYPE_CHECKING:
    import keras

log = logging.getLogger(__name__)

_BLOCK = 1024
_SNR_LIMIT_DB = 200
_OVERLAP = "The model was trained on {} of the {} recordings."
_ONLY_OTHERS = "Only the others are scored."
_NO_TEST = "None is held out, so these results are no test of it."


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The result of `evaluate`.

    Parameters
    ----------
    source, model, data, task : str
        The run or file, its model's name, and what it was scored on.
    held_out : bool or None
        False if the model was trained on what was scored. None for a Keras model, which does not tell.
    simulated : bool
        Whether the model's training data or the scored data is simulated.
    snr_db : float or None
        The level of the added noise.
    metrics : dict
        Under "window" and "recording". For a detector on whole recordings, under "events" too.
    notes : list of str
        Limits of the model and the data.
    set_apart : dict or None
        The results by events for other recordings of public patients whom the model was trained on.

    Examples
    --------
    >>> result = seizure_tf.evaluate("default", data="helsinki")  # doctest: +SKIP
    >>> result.held_out, result.metrics["events"]["sensitivity"]  # doctest: +SKIP
    """

    source: str
    model: str
    data: str
    task: str
    held_out: bool | None
    simulated: bool
    snr_db: float | None
    metrics: dict[str, Any]
    notes: list[str]
    set_apart: dict[str, Any] | None = None

    def __repr__(self) -> str:
        levels = list(self.metrics)
        return f"<Evaluation of {self.source} on {self.data}, held_out={self.held_out}, by {levels}>"


@dataclass(frozen=True)
class Model:
    """A model in any of its forms."""

    path: Path
    info: ModelInfo
    start: Callable[[], ExportedModel]
    """Loads it. That may take TensorFlow, so it waits until the data has proved sound."""
    run: Run | None = None

    def detector(self) -> Detector:
        # What it was trained on is said once here, and not again for each recording.
        started = self.start()
        metadata = replace(started.metadata, trained_on={})
        return load_detector(InMemoryModel(self.path, metadata, started.predict, started.stream))


def _from_keras(
    path: Path, info: ModelInfo, load: Callable[[], "keras.Model"], run: Run | None = None
) -> Model:
    @cache
    def start() -> ExportedModel:
        model = load()
        from seizure_tf.training.fit import predictor

        stream = getattr(model.layers[-1], "stream", None)
        return InMemoryModel(path, Metadata.of(info, precision="float32"), predictor(model), stream)

    return Model(path, info, start, run)


def _with_noise(model: ExportedModel, snr_db: float, rng: np.random.Generator) -> ExportedModel:
    """A streaming model's window is one second."""

    def stream(n_chans: int) -> Step:
        step = model.stream(n_chans)
        return lambda x, baseline: step(
            add_noise(x.reshape(-1, x.shape[-1], 1), snr_db, rng).reshape(x.shape), baseline
        )

    return InMemoryModel(
        model.path, model.metadata, lambda x: model.predict(add_noise(x, snr_db, rng)), stream
    )


def evaluate(
    source: "PathLike | Run | keras.Model | None" = None,
    *,
    data: AnyData | None = None,
    snr_db: float | None = None,
    seed: int = 0,
    seizure_labels: SeizureLabels = (),
    imports: Sequence[PathLike] = (),
    sfreq: float | None = None,
) -> Evaluation:
    """Score a model on the part of the data that it was not trained on.

    Training recordings are known by their checksums, and patients of CHB-MIT and Siena by their codes. A
    binary model is scored on whole recordings by events too, through the engine that `detect` runs.

    Parameters
    ----------
    source : Run, path, str or keras.Model, optional
        A run, a `.tflite` or `.keras` file, a shipped model's name, or a trained model whose outputs are in
        the order of the data's classes. By default, the newest run.
    data : path, str, Dataset or (x, y), optional
        In any form that `train` takes, several sources too. By default, a run's test windows or a file's
        own data set.
    snr_db : float, optional
        Add white noise this many decibels below each window's variance.
    seed : int, default 0
        The seed of that noise.
    seizure_labels : sequence of str, optional
        Further texts that mark a seizure in the data's labels.
    imports : sequence of path, optional
        Python files that define custom layers.
    sfreq : float, optional
        For a Keras model: the rate in Hz of `(x, y)`, or the rate at which it reads a folder.

    Returns
    -------
    Evaluation
        The metrics, and whether the data was held out.

    Examples
    --------
    >>> result = seizure_tf.evaluate("runs/mine", data="bonn", snr_db=10)  # doctest: +SKIP
    >>> result.metrics["window"]["accuracy"]  # doctest: +SKIP
    """
    if snr_db is not None and not abs(snr_db) <= _SNR_LIMIT_DB:
        raise InputError(f"--snr is {snr_db}. Give decibels from -{_SNR_LIMIT_DB} to {_SNR_LIMIT_DB}.")
    if isinstance(data, list | tuple) and (sources := sources_of(data)):
        data = ",".join(sources)
    if is_keras := _is_keras(source):
        model, data = _open_keras(source, data, sfreq, imports, seizure_labels)
    else:
        model = open_model(source, imports)
        if sfreq not in (None, model.info.sfreq):
            raise InputError(f"{model.path} reads signal at {model.info.sfreq:g} Hz. Leave out --sfreq.")
    if snr_db is not None:
        rng, clean = np.random.default_rng(seed), model.start
        model = replace(model, start=lambda: _with_noise(clean(), snr_db, rng))
    trained_on = model.info.trained_on
    result = Evaluation(
        str(model.path), model.info.model, str(trained_on.data), trained_on.task or "binary", True,
        bool(trained_on.simulated), snr_db, {}, list(trained_on.notes),
    )  # fmt: skip
    if model.run and data is None:
        return replace(result, metrics=_on_stored_windows(model, model.run, with_events=snr_db is None))
    if model.info.alarm:
        raise InputError(
            f"{model.path} is a predictor, which is scored on whole recordings. "
            "Run `seizure-tf detect` on them, then `seizure-tf score`."
        )
    result = _on_data(model, data, seizure_labels, result)
    return replace(result, held_out=None) if is_keras else result


def open_model(source: Any, imports: Sequence[PathLike] = ()) -> Model:
    """A run, an exported file or a shipped model."""
    if source is not None and not isinstance(source, Run):
        path = Path(source)
        if not path.exists() and str(source) in ("default", *shipped_models()):
            path = model_file(source)
        if path.suffix == ".tflite" or (path.is_file() and path.suffix not in (".json", ".keras")):
            exported = load_model(path)
            return Model(path, exported.metadata.info, lambda: exported)
    run = load_run(source, imports)
    return _from_keras(run.path, run.info, run.load_model, run)


def _is_keras(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return source is not None and not isinstance(source, Run)
    if (path := Path(source)).suffix == ".tflite" or not path.suffix:
        return False
    from seizure_tf.export.own_model import is_model_file

    return is_model_file(path)


def _open_keras(
    source: Any, data: AnyData | None, sfreq: float | None, imports: Sequence[PathLike], labels: SeizureLabels
) -> tuple[Model, AnyData]:
    """It knows only its input's shape, so the rest is taken from the data."""
    from seizure_tf.export.own_model import open_own_model

    if data is None or len(sources_of(data)) > 1:
        raise InputError("A Keras model holds no test data. Give --data one set of windows or recordings.")
    own, windows = open_own_model(source, data, sfreq, imports, seizure_labels=own_labels(labels))
    path = Path(source if isinstance(source, str | os.PathLike) else own.name)
    note = "A Keras model does not say what it was trained on. Make sure that this data was no part of it."
    info = replace(
        structure(own.record, ModelInfo), trained_on=Provenance(task=windows.dataset.task, notes=(note,))
    )
    model = _from_keras(path, info, own.load_model)
    return model, data if isinstance(data, str | os.PathLike) else windows.dataset


def _on_stored_windows(model: Model, run: Run, with_events: bool) -> dict[str, Any]:
    if "test" not in run.metrics:
        kind = "an adapted run" if run.kind == "adapted" else f"a run of {run.info.model}"
        raise InputError(
            f"{run.path} is {kind}, which was fitted to all of its recordings and has no test part. "
            f"Give --data a folder of new ones. Its cross-validated results are in {run.report}."
        )
    events = run.metrics["test"].get("events")
    return _by_window(model, run.windows("test")) | ({"events": events} if events and with_events else {})


def _by_window(model: Model, windows: AnyWindows) -> dict[str, Any]:
    forward = model.start().predict
    outputs = [forward(windows[at : at + _BLOCK].read()) for at in range(0, len(windows), _BLOCK)]
    recordings = windows.named_recordings if isinstance(windows, Windows) else windows.recordings
    return score_windows(windows.labels, np.concatenate(outputs), model.info.classes, recordings)


def _on_data(model: Model, data: AnyData | None, labels: SeizureLabels, result: Evaluation) -> Evaluation:
    entries = _whole_recordings(data, labels) if model.info.classes == BINARY_CLASSES else []
    trained, same_patient = _seen(model, entries)
    if same_patient:
        codes = sorted({str(public_code(entry)).replace("pn", "PN") for entry in same_patient})
        log.warning(
            f"The model was trained on other EEG of {some_of(codes, 30)}. Their "
            f"{counted(len(same_patient), 'recording')} count as training data."
        )
    seen, metrics = {entry.name for entry in (*trained, *same_patient)}, {}
    by_window = model.info.hop_s is None and len(sources_of(data)) == 1
    if not entries or (by_window and any(reference_of(entry).seizures for entry in entries)):
        # A model that was trained on windows is scored on the same kind of window.
        dataset = _load(model, data, labels)
        seen |= set(dataset.known_recordings(training_checksums(model.info.trained_on.to_dict())))
        windows, held_out = _unseen_windows(dataset, model.info, seen, warn=data is not None)
        metrics, name, simulated = _by_window(model, windows), dataset.name, dataset.simulated
        result = replace(result, notes=list(dict.fromkeys([*result.notes, *dataset.notes])))
    else:
        _tell_of_labels(entries)
        name, held_out = " + ".join(_titles(data)), len(seen) < len(entries)
        simulated = any(entry.path.with_name(MARKER).exists() for entry in entries)
        if seen:
            log.warning(
                f"{_OVERLAP.format(len(seen), len(entries))} {_ONLY_OTHERS if held_out else _NO_TEST}"
            )
    if entries := [entry for entry in entries if entry.name not in seen or not held_out]:
        metrics = score_recordings(entries, model.detector()) | metrics
    if same_patient and held_out:
        result = replace(result, set_apart=score_recordings(same_patient, model.detector())["events"])
    return replace(
        result, data=name, held_out=held_out, simulated=result.simulated or simulated, metrics=metrics
    )


def score_on_common_recordings(
    models: Sequence[Model], data: PathLike, seizure_labels: SeizureLabels
) -> list[dict[str, Any]]:
    """Each model's results by events, on the recordings that none of them was trained on."""
    if not (entries := _whole_recordings(data, seizure_labels)):
        raise InputError(f"{data} holds no whole recordings. Give a folder of them, or leave out --data.")
    _tell_of_labels(entries)
    seen = {entry for model in models for part in _seen(model, entries) for entry in part}
    if len(seen) == len(entries):
        raise InputError(f"All of {data} is training data of one model or another. Give other recordings.")
    if seen:
        log.warning(
            f"{len(seen)} of the {len(entries)} recordings are some model's training data. {_ONLY_OTHERS}"
        )
    detectors, unseen = [model.detector() for model in models], [e for e in entries if e not in seen]
    return [score_recordings(unseen, detector)["events"] for detector in detectors]


def _whole_recordings(data: AnyData | None, seizure_labels: SeizureLabels) -> list[Entry]:
    """Empty for windows and clips. With several sources, each recording's name starts with its source's."""
    sources, entries = sources_of(data), []
    for number, source in enumerate(sources):
        spec, folder = locate(source)
        if is_given(source) or (spec and not spec.whole_recordings):
            if len(sources) > 1:
                raise InputError(
                    f"{source} holds no whole recordings, so it cannot be one of several sources."
                )
            return []
        title = _titles(data)[number]
        title += f"-{number + 1}" * (_titles(data).count(title) > 1)
        found = find_recordings(folder, seizure_labels)
        entries += found if len(sources) == 1 else [replace(e, name=f"{title}/{e.name}") for e in found]
    return entries


def _titles(data: AnyData | None) -> list[str]:
    return [Path(source).resolve().name for source in sources_of(data)]


def _seen(model: Model, entries: Sequence[Entry]) -> tuple[list[Entry], list[Entry]]:
    """The model's training recordings, and other recordings of its public training patients."""
    trained_on, patients = model.info.trained_on.to_dict(), trained_patients(model.info) if entries else ()
    is_trained = {entry: was_trained_on(entry.recording, trained_on) for entry in entries}
    same_patient = [e for e in entries if patients and not is_trained[e] and public_code(e) in patients]
    return [entry for entry in entries if is_trained[entry]], same_patient


def _tell_of_labels(entries: Sequence[Entry]) -> None:
    for note in label_notes(entry.labels for entry in entries):
        log.warning(note)
    if unlabelled := [e.name for e in entries if not e.labelled_by and not reference_of(e).seizures]:
        log.warning(f"Without labels, and taken for free of seizures: {some_of(unlabelled, 3)}.")


def _load(model: Model, data: AnyData | None, seizure_labels: SeizureLabels) -> Dataset:
    info, own_data = model.info, str(model.info.trained_on.data)
    if data is None and own_data not in all_datasets():
        raise InputError(f"{model.path} was trained on {own_data}. Say where the data is with --data.")
    request = DataRequest.for_model(info.to_dict(), info.trained_on.task or "binary")
    dataset = load_dataset(
        own_data if data is None else data, replace(request, seizure_labels=own_labels(seizure_labels))
    )
    takes, has = ((one.n_chans, one.sfreq, list(one.classes)) for one in (info, dataset))
    if takes != has:
        raise InputError(
            "{} takes {} channel(s) at {:g} Hz and knows the classes {}, ".format(model.path, *takes)
            + "but {} has {} at {:g} Hz and {}. Choose matching --data.".format(dataset.name, *has)
        )
    return dataset


def _unseen_windows(
    dataset: Dataset, info: ModelInfo, seen: Collection[str], warn: bool
) -> tuple[Windows, bool]:
    """The windows of the recordings that are not among `seen`, and True; failing that, all and False."""
    trained_on, windows = info.trained_on, dataset.windows(info.n_times)
    if not (known := [name for name in dataset.fingerprints if name in seen]):
        return windows, True
    overlap = _OVERLAP.format(len(known), len(dataset.fingerprints))
    if dataset.grouped_by == UNGROUPED:
        overlap = "The model was trained on some of these windows, and no groups tell the others apart."
    if "checked_on" in trained_on.other:  # it was exported without a run
        overlap = overlap.replace(" was ", " may have been ")
    if trained_on.test_share and trained_on.checksum == dataset.checksum and not trained_on.adaptation:
        log.warning(f"{overlap} Only its test windows are scored, but they come from those same recordings.")
        if trained_on.split == RANDOM:
            return grouped_split(windows, trained_on.seed or 0).test, True
        return paper_split(windows, trained_on.test_share, trained_on.seed or 0).test, True
    unseen = windows[~np.isin(windows.recordings, known)]
    if warn or not len(unseen):
        log.warning(f"{overlap} {_ONLY_OTHERS if len(unseen) else _NO_TEST}")
    return (unseen, True) if len(unseen) else (windows, False)
