"""`train csp-cnn`: every seizure's fold for the figures, and the last fold's model for the run."""

import logging
import shutil
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.datasets.registry import SIMULATED, locate
from seizure_tf.datasets.simulated.patient_files import simulated_patient
from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD
from seizure_tf.errors import CheckFailedError, InputError
from seizure_tf.files import read_json, write_json
from seizure_tf.models.csp_cnn import CLASSES
from seizure_tf.models.spec import ModelSpec, Recipe
from seizure_tf.progress import format_duration
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.checksum import RECORDINGS_KEY, recording_sha
from seizure_tf.recordings.read import read_recording
from seizure_tf.runs.run import Run, write_run
from seizure_tf.scoring.windows import score_windows
from seizure_tf.training.loop.fit import predict
from seizure_tf.training.loop.sampling import thinned
from seizure_tf.training.predictor.cache import CONDITIONING, Trials, default_folder, open_trials
from seizure_tf.training.predictor.fit_fold import FoldModel, classify_trials, fit_fold, judge_fold
from seizure_tf.training.predictor.folds import Fold, Part, alarm_rule, plan_folds, usable_seizures
from seizure_tf.training.predictor.patient import Patient, entries_by_patient, load_patient
from seizure_tf.training.predictor.results import SIMULATED_NOTE, patient_result
from seizure_tf.training.settings import TrainSettings

if TYPE_CHECKING:
    import keras

log = logging.getLogger(__name__)

_FINISHED_FOLDS = "finished-folds"
_STORED_WINDOWS = {"calibration": 128, "validation": 256, "test": 256}
_LARGEST_GRAPH_ERROR = 0.02
_PAPER_NOTE = (
    "The paper's protocol trains on inter-ictal trials right beside the test seizure, and counts an alarm "
    "in the last seconds as a warning."
)


def train_predictor(spec: ModelSpec, settings: TrainSettings, folder: Path) -> Run:
    """Train and write the run. Folds that an interrupted call finished in `folder` are not trained again."""
    _check_settings(spec, settings)
    rule, recipe = (
        alarm_rule(settings.split),
        settings.applied_to(spec.recipe),
    )
    patient = _find_patient(spec, settings.data, settings.seizure_labels)
    usable_seizures(patient, patient.recorded)  # refuse before hours of signal are read
    log.info(
        f"Training {spec.name} on {patient.name} ({settings.split} split, seed {settings.seed}): "
        f"{len(patient.seizures)} seizures in {sum(b - a for a, b in patient.recorded) / 3600:.1f} hours."
    )
    trials = open_trials(patient, default_folder())
    folds = plan_folds(patient, trials.onsets_s, settings.split, settings.seed)
    n_left_out = max(len(folds) - int(settings.folds or len(folds)), 0)

    folds, results = folds[n_left_out:], []
    for n_done, fold in enumerate(folds, start=1):
        kept = folder / _FINISHED_FOLDS / f"{trials.checksum[:16]}-{fold.seizure}.json"
        if fold is folds[-1] or not kept.exists():
            name, started = f"Fold {n_done} of {len(folds)}", time.monotonic()
            model = fit_fold(trials, fold, recipe, settings.seed, name)
            write_json(kept, judge_fold(model, patient, trials, fold, rule))
            left_s = (len(folds) - n_done) * (time.monotonic() - started)
            log.info(f"{name} is done" + (f", about {format_duration(left_s)} left." if left_s else "."))
        results.append(read_json(kept))
    prediction = patient_result(patient, settings.split, results, is_cut_short=n_left_out > 0)
    record = _record(spec, settings, recipe, trials, folds[-1], prediction)
    seen = {recording_sha(read_recording(file.path)) for file in patient.files}
    record["trained_on"][RECORDINGS_KEY] = sorted(seen)
    run = _write(folder, record, model, patient, trials, folds[-1])
    shutil.rmtree(folder / _FINISHED_FOLDS)
    return run


def _check_settings(spec: ModelSpec, settings: TrainSettings) -> None:
    for flag, is_given, reason in (
        ("--task", settings.task != spec.task, "it only predicts"),
        ("--sfreq", settings.sfreq, "its rate is part of the method"),
        ("--preprocess", settings.preprocess, "its filters are part of the method"),
        ("--from", settings.from_run, "its spatial filters are fitted anew for each patient"),
    ):
        if is_given:
            raise InputError(f"{spec.name} does not take {flag}: {reason}. Leave the flag out.")


def _find_patient(spec: ModelSpec, data: str, seizure_labels: tuple[str, ...]) -> Patient:
    collection, path = locate(data)
    if data == SIMULATED:
        path = simulated_patient()
    elif collection and collection.name != spec.data:
        raise InputError(
            f"{collection.name} holds short clips, and {spec.name} needs hours of one patient's recordings. "
            "Give --data chbmit/chb01, a folder of annotated recordings, or simulated."
        )
    patients = entries_by_patient(path, seizure_labels=seizure_labels)
    name = next(iter(patients))
    if len(patients) > 1:
        listed = ", ".join([*list(patients)[:4], *(["..."] if len(patients) > 4 else [])])
        if data != spec.data:
            raise InputError(
                f"{path} holds {len(patients)} patients ({listed}), and a {spec.name} model serves one. "
                "Give one patient's folder, or test all with `seizure-tf reproduce zhang2020 --data FOLDER`. "
                "If the headers mislead and all are one patient's, move them into a subfolder patient01."
            )
        log.warning(
            f"A model serves one patient, so this run takes {name}. Choose with --data {data}/PATIENT."
        )
    return load_patient(name, patients[name])


def _record(
    spec: ModelSpec,
    settings: TrainSettings,
    recipe: Recipe,
    trials: Trials,
    fold: Fold,
    prediction: dict[str, Any],
) -> dict[str, Any]:
    notes = [
        *([SIMULATED_NOTE] if prediction["simulated"] else []),
        *([_PAPER_NOTE] if settings.split == "paper" else []),
        *prediction["notes"],
        f"The model serves this patient only. It is the one that was tested on seizure {fold.seizure + 1}.",
    ]
    parts = {"train": fold.train, "validation": fold.validation, "test": fold.test}
    return {
        "model": spec.name,
        "task": spec.task,
        "classes": CLASSES,
        "sfreq": spec.sfreq,
        "n_times": spec.n_times,
        "n_chans": spec.n_chans,
        "channels": BIPOLAR_18,
        "conditioning": CONDITIONING.to_dict(),
        "threshold": DEFAULT_THRESHOLD,
        "alarm": prediction["alarm"],
        "seed": settings.seed,
        "settings": asdict(settings),
        "recipe": asdict(recipe),
        "trained_on": {
            "data": prediction["patient"],
            "task": spec.task,
            "simulated": prediction["simulated"],
            "split": settings.split,
            "grouped_by": "seizure",
            "seed": settings.seed,
            "checksum": trials.checksum,
            "notes": notes,
        },
        "split": {"kind": settings.split} | {name: {"n_windows": len(p.trials)} for name, p in parts.items()},
        "prediction": prediction,
    }


def _write(
    folder: Path, record: dict[str, Any], model: FoldModel, patient: Patient, trials: Trials, fold: Fold
) -> Run:
    whole = model.extractor.joined_with(model.fitted.model)
    parts = {"calibration": fold.train, "validation": fold.validation, "test": fold.test}
    windows, metrics = {}, {}
    for name, part in parts.items():
        windows[name], places = _sample(patient, trials, part, _STORED_WINDOWS[name])
        if name != "calibration":
            preictal = classify_trials(model, trials, part.trials)[0]["cnn"]
            metrics[name] = score_windows(part.labels, np.column_stack([1 - preictal, preictal]), CLASSES)
            answers = _checked_answers(whole, windows[name], preictal[places])
    record |= {"metrics": metrics, "history": model.fitted.history, "best_epoch": model.fitted.best_epoch}
    return write_run(folder, record, whole, windows, answers)


def _sample(patient: Patient, trials: Trials, part: Part, most: int) -> tuple[WindowArrays, np.ndarray]:
    """Some of the part's trials whose signal is kept, and their places in the part."""
    places = np.flatnonzero(trials.has_signal[part.trials])
    places = places[thinned(part.labels[places], most)]
    chosen = part.trials[places]
    files = [patient.files[index] for index in trials.file_index[chosen]]
    onsets_s = trials.onsets_s[chosen] - [file.start_s for file in files]
    names = np.array([file.name for file in files])
    return WindowArrays(trials.read("signals", chosen), part.labels[places], names, onsets_s), places


def _checked_answers(whole: "keras.Model", windows: WindowArrays, expected: np.ndarray) -> np.ndarray:
    """The whole model's answers from raw signal, which must be those that the figures came from."""
    answers = predict(whole, windows.x)
    error = float(np.abs(answers[:, 1] - expected).max())
    if not error <= _LARGEST_GRAPH_ERROR:
        raise CheckFailedError(
            f"The model's answers from raw signal and from cached covariances differ by {error:.3g}. "
            f"The cache may be damaged: delete {default_folder()} and train again."
        )
    return answers
