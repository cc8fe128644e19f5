"""Training one fold's CSP, CNN and baselines, and judging their alarms on the fold's test time."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from seizure_tf.backend import start_tensorflow
from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD
from seizure_tf.detection.warning_rule import AlarmRule, alarm_times
from seizure_tf.intervals import Interval
from seizure_tf.models.csp_cnn import CLASSES, SPEC, classify
from seizure_tf.models.spec import Recipe
from seizure_tf.scoring.prediction import score_warnings
from seizure_tf.training.loop.fit import Fitted, fit, predictor
from seizure_tf.training.predictor.cache import Trials
from seizure_tf.training.predictor.features import (
    N_ROWS,
    TRIAL_S,
    Extractor,
    Floats,
    covariances,
    draw_donors,
    splice,
)
from seizure_tf.training.predictor.folds import Fold, trial_spans
from seizure_tf.training.predictor.lda_and_svm import Classifier, fit_baselines
from seizure_tf.training.predictor.patient import Patient

if TYPE_CHECKING:
    import keras

_TRIALS_AT_ONCE = 1024
_SPLICED_AT_ONCE = 64
_TIMELINE_POINTS = 120


@dataclass(frozen=True, eq=False)
class FoldModel:
    extractor: Extractor
    fitted: Fitted
    """The CNN, whose input is the feature matrix."""
    classifiers: dict[str, Classifier]
    """Under "cnn", "lda" and "svm"."""


def fit_fold(
    trials: Trials, fold: Fold, recipe: Recipe, seed: int, description: str = "Training"
) -> FoldModel:
    """It reads the fold's training and validation trials, and no other."""
    start_tensorflow()
    rng = np.random.default_rng([seed, fold.seizure, 1])
    extractor, train = _training_features(trials, fold, rng)
    held = extractor.features(trials.read("covariances", fold.validation.trials))
    validation = WindowArrays(held, fold.validation.labels)
    fitted = fit(_build_classifier, train, validation, recipe, seed=seed, description=description)
    forward = predictor(fitted.model)
    return FoldModel(extractor, fitted, {"cnn": lambda x: forward(x)[:, 1], **fit_baselines(train, rng)})


def _training_features(trials: Trials, fold: Fold, rng: Generator) -> tuple[Extractor, WindowArrays]:
    parts = [trials.read("covariances", fold.train.trials)]
    donors = fold.train.preictal[draw_donors(fold.n_spliced, len(fold.train.preictal), rng)]
    for start in range(0, len(donors), _SPLICED_AT_ONCE):
        signals = trials.read("signals", donors[start : start + _SPLICED_AT_ONCE].ravel())
        parts.append(covariances(splice(signals.reshape(-1, 3, *signals.shape[1:]))))
    packed, labels = np.concatenate(parts), np.append(fold.train.labels, np.ones(len(donors), np.intp))
    extractor = Extractor.fit(packed, labels)
    return extractor, WindowArrays(extractor.features(packed), labels)


def _build_classifier() -> "keras.Model":
    import keras

    features = keras.Input((N_ROWS, SPEC.n_chans, 1))
    return keras.Model(features, classify(features, len(CLASSES)))


def classify_trials(
    model: FoldModel, trials: Trials, which: NDArray[np.intp]
) -> tuple[dict[str, Floats], Floats]:
    """Each classifier's pre-ictal probability for the trials, and their feature matrices."""
    batches = np.array_split(which, -(-len(which) // _TRIALS_AT_ONCE))
    features = [model.extractor.features(trials.read("covariances", batch)) for batch in batches]
    answers = {
        name: np.concatenate(list(map(answer, features))) for name, answer in model.classifiers.items()
    }
    return answers, np.concatenate(features)[..., 0]


def judge_fold(
    model: FoldModel, patient: Patient, trials: Trials, fold: Fold, rule: AlarmRule
) -> dict[str, Any]:
    """The fold's results as plain values: each classifier's score, and what the report draws."""
    answers, features = classify_trials(model, trials, fold.test.trials)
    onsets_s, is_preictal = trials.onsets_s[fold.test.trials], fold.test.labels == 1
    seizure = patient.seizures[fold.seizure]
    classifiers: dict[str, dict[str, Any]] = {}
    for name, probabilities in answers.items():
        alarms_s = alarm_times(onsets_s, probabilities, window_s=TRIAL_S, rule=rule)
        score = score_warnings(
            alarms_s, [seizure], trial_spans(onsets_s),
            preictal_s=rule.preictal_s, horizon_s=rule.horizon_s, refractory_s=rule.refractory_s,
        )  # fmt: skip
        n_right = int(np.sum((probabilities >= DEFAULT_THRESHOLD) == is_preictal))
        classifiers[name] = {"score": asdict(score), "n_right": n_right, "alarms_s": alarms_s}
    return {
        "seizure": fold.seizure,
        "place": patient.place_of(seizure[0]),
        "validation_seizure": fold.validation_seizure,
        "margin_s": fold.margin_s,
        "n_train": {
            "interictal": len(fold.train.interictal),
            "preictal": len(fold.train.preictal),
            "spliced": fold.n_spliced,
        },
        "n_test": len(onsets_s),
        "best_epoch": model.fitted.best_epoch,
        "classifiers": classifiers,
        "timeline": _timeline(
            onsets_s + TRIAL_S, answers["cnn"], is_preictal, classifiers["cnn"]["alarms_s"], seizure
        ),
        "mean_features": {
            name: features[rows].mean(axis=0, dtype=np.float64).round(2).tolist()
            for name, rows in zip(CLASSES, (~is_preictal, is_preictal), strict=True)
            if rows.any()
        },
    }


def _timeline(
    ends_s: NDArray[np.float64],
    probabilities: Floats,
    is_preictal: NDArray[np.bool_],
    alarms_s: list[float],
    seizure: Interval,
) -> dict[str, Any]:
    """Inter-ictal time is counted in hours of signal, and pre-ictal time in minutes to the onset."""
    is_alarm = np.isin(ends_s, alarms_s)
    axes = {
        "interictal": (~is_preictal, np.cumsum(~is_preictal) * TRIAL_S / 3600),
        "preictal": (is_preictal, (ends_s - seizure[0]) / 60),
    }
    timeline = {}
    for name, (rows, times) in axes.items():
        bins = [b for b in np.array_split(np.flatnonzero(rows), _TIMELINE_POINTS) if len(b)]
        timeline[name] = {
            "times": [round(float(times[b].mean()), 3) for b in bins],
            "probabilities": [round(float(probabilities[b].mean()), 3) for b in bins],
            "alarms": times[rows & is_alarm].round(3).tolist(),
        }
    return timeline
