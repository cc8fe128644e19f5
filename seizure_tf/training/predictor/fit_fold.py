"""Training one fold's CSP, CNN and baselines, scoring their alarms, and pooling a patient's folds."""

import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.backend import start_tensorflow
from seizure_tf.datasets.dataset import Indices, WindowArrays
from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD
from seizure_tf.detection.warning_rule import alarm_times
from seizure_tf.errors import require
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.csp_cnn import CLASSES, SPEC, classify
from seizure_tf.models.spec import Recipe
from seizure_tf.schema import Json
from seizure_tf.scoring.prediction import WarningScore, combine, score_warnings, summarise
from seizure_tf.training.fit import Fitted, Session, fit, predictor
from seizure_tf.training.predictor.folds import MARGINS_S, Fold, Times, alarm_rule, trial_spans
from seizure_tf.training.predictor.patient import Patient
from seizure_tf.training.predictor.trials import N_ROWS, TRIAL_S, Extractor, Floats, Trials
from seizure_tf.training.windows import class_weights, window_objective

_TRIALS_AT_ONCE = 1024
_TIMELINE_POINTS = 120

log = logging.getLogger(__name__)

SVM_DEGREE = 12
SVM_MOST_TRIALS = 4000
"""Its cost grows with the square of the trials, so it trains on a random sample of this many at most."""
_SVM_MOST_STEPS = 1_000_000

Classifier = Callable[[Floats], NDArray[np.floating]]
"""From feature matrices to the probability of pre-ictal, or to a decision of 0 or 1."""

Mask = NDArray[np.bool_]


@dataclass
class FoldModel(Fitted):
    """Its `model` is the CNN, whose input is the feature matrix."""

    extractor: Extractor
    classifiers: dict[str, Classifier]
    """Under "cnn", "lda" and "svm"."""

    def classify(self, trials: Trials, which: Indices) -> tuple[dict[str, Floats], Floats]:
        """Each classifier's pre-ictal probability for the trials, and their feature matrices."""
        batches = np.array_split(which, -(-len(which) // _TRIALS_AT_ONCE))
        features = [self.extractor.features(trials.read("covariances", batch)) for batch in batches]
        outputs = {name: np.concatenate(list(map(run, features))) for name, run in self.classifiers.items()}
        return outputs, np.concatenate(features)[..., 0]


def fit_fold(
    trials: Trials, fold: Fold, recipe: Recipe, session: Session, class_weight: Any = None
) -> FoldModel:
    """It reads the fold's training and validation trials, and no other."""
    start_tensorflow()
    rng = np.random.default_rng([session.seed, fold.seizure, 1])
    spliced = trials.spliced(fold.train.preictal, fold.n_spliced, rng)
    packed = np.concatenate([trials.read("covariances", fold.train.trials), *spliced])
    labels = np.append(fold.train.labels, np.ones(fold.n_spliced, np.intp))
    extractor = Extractor.fit(packed, labels)
    train = WindowArrays(extractor.features(packed), labels)
    del packed  # ten times the size of the features
    held = extractor.features(trials.read("covariances", fold.validation.trials))
    validation = WindowArrays(held, fold.validation.labels)
    weights = class_weights(class_weight, CLASSES, train, recipe)
    fitted = fit(_build_classifier, window_objective(train, validation, recipe, weights), recipe, session)
    forward = predictor(fitted.model)
    require("sklearn", extra="train", purpose="Training the baselines")
    svm = _svm(train[rng.permutation(len(train))[:SVM_MOST_TRIALS]])
    classifiers: dict[str, Classifier] = {"cnn": lambda x: forward(x)[:, 1], "lda": _lda(train), "svm": svm}
    return FoldModel(fitted.model, fitted.history, fitted.best_epoch, extractor, classifiers)


def _build_classifier() -> KerasModel:
    import keras

    features = keras.Input((N_ROWS, SPEC.n_chans, 1))
    return keras.Model(features, classify(features, len(CLASSES)))


def score_fold(model: FoldModel, patient: Patient, trials: Trials, fold: Fold, protocol: str) -> Json:
    """The fold's results as plain values: each classifier's score, and what the report draws."""
    outputs, features = model.classify(trials, fold.test.trials)
    onsets_s, is_preictal = trials.onsets_s[fold.test.trials], fold.test.labels == 1
    seizure, rule = patient.seizures[fold.seizure], alarm_rule(protocol)
    periods = {name: getattr(rule, name) for name in ("preictal_s", "horizon_s", "refractory_s")}
    classifiers: dict[str, Json] = {}
    for name, probabilities in outputs.items():
        alarms_s = alarm_times(onsets_s, probabilities, window_s=TRIAL_S, rule=rule)
        score = score_warnings(alarms_s, [seizure], trial_spans(onsets_s), **periods)
        n_right = int(np.sum((probabilities >= DEFAULT_THRESHOLD) == is_preictal))
        classifiers[name] = {"score": asdict(score), "n_right": n_right, "alarms_s": alarms_s}
    n_train = {"interictal": len(fold.train.interictal), "preictal": len(fold.train.preictal)}
    ends_s, alarms_s = onsets_s + TRIAL_S, classifiers["cnn"]["alarms_s"]
    return {
        "seizure": fold.seizure,
        "place": patient.place_of(seizure[0]),
        "validation_seizure": fold.validation_seizure,
        "margin_s": fold.margin_s,
        "n_train": n_train | {"spliced": fold.n_spliced},
        "n_test": len(onsets_s),
        "best_epoch": model.best_epoch,
        "classifiers": classifiers,
        "timeline": _timeline(ends_s - seizure[0], outputs["cnn"], is_preictal, np.isin(ends_s, alarms_s)),
        "mean_features": {
            name: features[rows].mean(axis=0, dtype=np.float64).round(2).tolist()
            for name, rows in zip(CLASSES, (~is_preictal, is_preictal), strict=True)
            if rows.any()
        },
    }


def _timeline(from_onset_s: Times, probabilities: Floats, is_preictal: Mask, is_alarm: Mask) -> Json:
    """Inter-ictal time is counted in hours of signal, and pre-ictal time in minutes to the onset."""
    axes = {
        "interictal": (~is_preictal, np.cumsum(~is_preictal) * TRIAL_S / 3600),
        "preictal": (is_preictal, from_onset_s / 60),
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


def _flat(features: Floats) -> NDArray[np.float64]:
    return features.reshape(len(features), -1).astype(np.float64)


def _lda(train: WindowArrays) -> Classifier:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    # A little shrinkage, since the features of a null direction are constant.
    model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=1e-3).fit(_flat(train.x), train.labels)
    return lambda features: model.predict_proba(_flat(features))[:, 1]


def _svm(train: WindowArrays) -> Classifier:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics.pairwise import polynomial_kernel
    from sklearn.svm import SVC

    # One matrix product gives the kernel far sooner than the solver's own loop. The constant term is 1:
    # without one, an even degree could not tell a feature vector from its negative.
    def kernel(features: Floats) -> NDArray[np.float64]:
        return polynomial_kernel(_flat(features), known, degree=SVM_DEGREE, coef0=1)

    known = _flat(train.x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = SVC(kernel="precomputed", max_iter=_SVM_MOST_STEPS).fit(kernel(train.x), train.labels)
    if model.fit_status_:
        log.warning(f"The SVM baseline was stopped after {_SVM_MOST_STEPS:,} steps, before it converged.")
    return lambda features: model.predict(kernel(features)).astype(np.float64)


def summarise_patients(patients: Sequence[Sequence[Json]]) -> dict[str, Json]:
    """For each classifier, the metrics over all these patients' folds."""
    folds = [fold for patient in patients for fold in patient]
    summaries = {}
    for name in folds[0]["classifiers"]:
        scores = [[WarningScore(**fold["classifiers"][name]["score"]) for fold in own] for own in patients]
        accuracy = sum(f["classifiers"][name]["n_right"] for f in folds) / sum(f["n_test"] for f in folds)
        summaries[name] = summarise(*map(combine, scores)) | {"trial_accuracy": accuracy}
    return summaries


def patient_result(patient: Patient, protocol: str, folds: Sequence[Json], is_cut_short: bool) -> Json:
    """What `reports.prediction` draws. The feature matrices are those of the last fold."""
    return {
        "patient": patient.name,
        "simulated": patient.simulated,
        "protocol": protocol,
        "alarm": alarm_rule(protocol).to_dict(),
        "n_seizures": len(patient.seizures),
        "notes": [*patient.notes, *_notes(patient, protocol, folds, is_cut_short)],
        "summary": summarise_patients([folds]),
        "mean_features": folds[-1]["mean_features"],
        "folds": [{key: value for key, value in fold.items() if key != "mean_features"} for fold in folds],
    }


def _notes(patient: Patient, protocol: str, folds: Sequence[Json], is_cut_short: bool) -> list[str]:
    notes = []
    tested = {fold["seizure"] for fold in folds}
    if untested := [str(number + 1) for number in range(len(patient.seizures)) if number not in tested]:
        reason = "too little signal before them for an alarm to rise"
        if is_cut_short:
            reason = "not every fold was asked for"
        elif protocol == "chronological":
            reason = f"too little past to train on, or {reason}"
        notes.append(f"Seizures not tested, of {len(patient.seizures)}: {', '.join(untested)} ({reason}).")
    if unscored := [str(f["seizure"] + 1) for f in folds if f["classifiers"]["cnn"]["score"]["n_unscored"]]:
        notes.append(
            f"Seizures not scored: {', '.join(unscored)} (their signal starts too late for a warning)."
        )
    margins_min = sorted({round(fold["margin_s"] / 60) for fold in folds})
    if protocol != "paper" and margins_min[0] < MARGINS_S[0] / 60:
        used = " to ".join(map(str, sorted({margins_min[0], margins_min[-1]})))
        notes.append(
            f"There is too little data to keep inter-ictal training trials {MARGINS_S[0] // 60} minutes from "
            f"every seizure, so the margin was shrunk to {used} minutes."
        )
    return notes
