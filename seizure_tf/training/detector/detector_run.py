"""`train` for a detector: from a folder of recordings to a run with a threshold and figures by event."""

import logging
from collections.abc import Sized
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import BINARY_CLASSES
from seizure_tf.datasets.folder.stretches import BINARY
from seizure_tf.datasets.registry import SIMULATED, locate
from seizure_tf.datasets.simulated.patient_files import simulated_patient
from seizure_tf.detection.sweep import Trace, event_figures, operating_curve
from seizure_tf.errors import InputError
from seizure_tf.models.scalp_cnn import EVENT_RULE, FALSE_ALARMS_PER_DAY, HOP_S
from seizure_tf.models.spec import ModelSpec
from seizure_tf.recordings.checksum import RECORDINGS_KEY
from seizure_tf.runs.run import Run, is_run, load_run, write_run
from seizure_tf.scoring.windows import counts_by_group, interval_of_counts, score_windows
from seizure_tf.training.cross_validation import summarize_folds
from seizure_tf.training.detector.corpus import Corpus, load_corpus
from seizure_tf.training.detector.curve import operating_point, outlying_recording, with_fitted_tail
from seizure_tf.training.detector.division import Division, divide
from seizure_tf.training.detector.epochs import fit_detector
from seizure_tf.training.detector.judging import sampled_windows, traces_of
from seizure_tf.training.detector.moments import moments_of
from seizure_tf.training.loop.fit import predictor
from seizure_tf.training.settings import TrainSettings
from seizure_tf.training.single import CHECKPOINT_FILE

log = logging.getLogger(__name__)

_CONDITIONING = Conditioning()
_CALIBRATION_WINDOWS = (400, 400)
_WINDOWS_NOTE = (
    "Figures by window are for a sample of single channels, and count every channel during a seizure as "
    "seizure. Judge a detector by its events."
)


def load_divisions(spec: ModelSpec, settings: TrainSettings) -> tuple[Corpus, list[Division]]:
    """The recordings, and their one division or every fold."""
    unusable = {
        f"--task {settings.task}": settings.task != BINARY,
        f"--split {settings.split}": settings.split != "grouped",
        "--preprocess": settings.preprocess,
        "--background": settings.background_s,
        "--from": settings.from_run,
        "--batch-size": settings.batch_size not in (None, spec.recipe.batch_size),
        "--sfreq": settings.sfreq not in (None, spec.sfreq),
    }
    if flags := [flag for flag, is_given in unusable.items() if is_given]:
        raise InputError(f"{spec.name} is a detector with a fixed recipe. Leave out {' and '.join(flags)}.")
    collection, path = locate(settings.data)
    if settings.data == SIMULATED:
        path = simulated_patient()
    elif collection and collection.name != spec.data:
        raise InputError(
            f"{collection.name} holds short clips without patients, and {spec.name} learns from whole "
            "recordings. Give --data a folder of labelled recordings, or train edge-cnn."
        )
    corpus = load_corpus(path, spec.sfreq, _CONDITIONING, settings.seizure_labels)
    return corpus, divide(corpus, settings.folds, settings.seed)


def train_detector(
    spec: ModelSpec, settings: TrainSettings, corpus: Corpus, divisions: list[Division], folder: Path
) -> Run:
    """With folds, each is a run under `folds/`, and the whole run holds the first one's model."""
    if not settings.folds:
        return _train(spec, settings, corpus, divisions[0], folder, "Training")[0]
    runs, traces = [], []
    for number, division in enumerate(divisions, 1):
        place, description = folder / "folds" / str(number), f"Fold {number} of {len(divisions)}"
        run, tested = _train(spec, settings, corpus, division, place, description)
        runs.append(run)
        traces += tested
    first, summary = runs[0], summarize_folds(runs) | {"events": event_figures(traces)}
    record = first.record | {"metrics": first.metrics | {"cross_validation": summary}}
    windows = {part: first.windows(part) for part in ("calibration", "validation", "test")}
    return write_run(folder, record, first.load_model(), windows, first.test_probabilities())


def _train(
    spec: ModelSpec,
    settings: TrainSettings,
    corpus: Corpus,
    division: Division,
    folder: Path,
    description: str,
) -> tuple[Run, list[Trace]]:
    """The run, and its answers for the test recordings. A finished run is not trained again."""
    n_times = spec.n_times
    if is_run(folder):
        run = load_run(folder)
        return run, _traces(run.load_model(), corpus, division, "test", run.record["threshold"])
    recipe = settings.applied_to(spec.recipe)
    seizures, background = (moments_of(corpus, division.train, n_times, ictal=kind) for kind in (True, False))
    windows = {
        part: sampled_windows(corpus, getattr(division, part), n_times) for part in ("validation", "test")
    }
    lacking: dict[str, Sized] = {"training seizure": seizures, "training background": background, **windows}
    if empty := [part for part, found in lacking.items() if not len(found)]:
        raise InputError(
            f"{corpus.name} leaves no {empty[0]} stretch with 2 s of signal. Check the labels and the "
            "channels with `seizure-tf inspect`, or add recordings."
        )
    checkpoint = folder / CHECKPOINT_FILE
    fitted = fit_detector(
        spec, recipe, seizures, background, windows["validation"], seed=settings.seed,
        checkpoint=checkpoint, description=description,
    )  # fmt: skip

    validation = _traces(fitted.model, corpus, division, "validation")
    counted = operating_curve(validation)
    curve = with_fitted_tail(counted) if counted else None
    per_day = FALSE_ALARMS_PER_DAY if settings.false_alarms_per_day is None else settings.false_alarms_per_day
    threshold, notes = operating_point(curve, per_day)
    if name := outlying_recording(validation, threshold):
        log.warning(
            f"The false alarms of {name} alone have raised the threshold to {threshold:g}. Look at them with "
            "`seizure-tf detect --report`. If its signal is broken, leave it out and train again."
        )
    test = _traces(fitted.model, corpus, division, "test", threshold)

    forward = predictor(fitted.model)
    answers = {part: forward(stored) for part, stored in windows.items()}
    metrics: dict[str, Any] = {
        part: score_windows(stored.labels, answers[part], BINARY_CLASSES, stored.recordings)
        for part, stored in windows.items()
    }
    patient_of = {recording.truth.name: recording.truth.patient for recording in division.test}
    patients = np.array([patient_of[name] for name in np.asarray(windows["test"].recordings)])
    by_group = counts_by_group(answers["test"].argmax(axis=1) == windows["test"].labels, patients)
    metrics["test"]["window"]["accuracy_interval"] = interval_of_counts(list(by_group.values()))
    metrics["test"]["events"] = event_figures(test)
    at_threshold = [replace(trace, threshold=threshold) for trace in validation]
    metrics["validation"]["events"] = event_figures(at_threshold, curve=False)

    windows["calibration"] = sampled_windows(corpus, division.train, n_times, _CALIBRATION_WINDOWS)
    record = _record(spec, settings, corpus, division, notes) | {
        "threshold": threshold,
        "operating_curve": curve,
        "recipe": asdict(recipe),
        "metrics": metrics,
        "test_by_group": by_group,
        "history": fitted.history,
        "best_epoch": fitted.best_epoch,
    }
    run = write_run(folder, record, fitted.model, windows, answers["test"])
    checkpoint.unlink()
    return run, test


def _traces(model: Any, corpus: Corpus, division: Division, part: str, threshold: float = 0.5) -> list[Trace]:
    from seizure_tf.training.detector.network import scorer

    traces = traces_of(corpus, getattr(division, part), scorer(model), model.input_shape[1])
    return [replace(trace, threshold=threshold) for trace in traces]


def _record(
    spec: ModelSpec, settings: TrainSettings, corpus: Corpus, division: Division, notes: list[str]
) -> dict[str, Any]:
    """What the run says of its model and its data. `trained_on` goes into exports, and names nobody."""
    parts = {"train": division.train, "validation": division.validation, "test": division.test}
    return {
        "model": spec.name,
        "task": BINARY,
        "classes": BINARY_CLASSES,
        "sfreq": spec.sfreq,
        "n_times": spec.n_times,
        "n_chans": 1,
        "conditioning": _CONDITIONING.to_dict(),
        "montage": "bipolar",
        "hop_s": HOP_S,
        "event_rule": EVENT_RULE,
        "seed": settings.seed,
        "settings": asdict(settings),
        "trained_on": {
            "data": corpus.name,
            "task": BINARY,
            "simulated": corpus.simulated,
            "split": "grouped",
            "grouped_by": division.grouped_by,
            "seed": settings.seed,
            "checksum": corpus.checksum,
            "notes": [*corpus.notes, *division.notes, *notes, _WINDOWS_NOTE],
            RECORDINGS_KEY: sorted({recording.sha for recording in (*division.train, *division.validation)}),
        },
        "split": {"kind": "grouped"}
        | {
            name: {
                "groups": sorted({recording.truth.patient for recording in part}),
                "recordings": [recording.truth.name for recording in part],
                "n_seizures": sum(len(recording.truth.seizures) for recording in part),
                "background_hours": sum(recording.background_s for recording in part) / 3600,
            }
            for name, part in parts.items()
        },
    }
