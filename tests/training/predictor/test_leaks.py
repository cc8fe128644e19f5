"""A patient with slow drift and no pre-ictal change: whatever is predicted there has leaked."""

from dataclasses import replace

import numpy as np
import pytest

from seizure_tf.datasets.simulated.patient_files import Simulation, simulated_patient
from seizure_tf.models.csp_cnn import SPEC
from seizure_tf.training.fit import Session
from seizure_tf.training.predictor.fit_fold import fit_fold, score_fold, summarise_patients
from seizure_tf.training.predictor.folds import Part, plan_folds
from seizure_tf.training.predictor.patient import entries_by_patient, load_patient
from seizure_tf.training.predictor.trials import Trials, open_trials

RECIPE = replace(SPEC.recipe, epochs=6)


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    root = tmp_path_factory.mktemp("drift")
    folder = simulated_patient(Simulation(hours=7, n_seizures=4, planted=False), root / "drift")
    patient = load_patient("drift", *entries_by_patient(folder).values())
    trials = open_trials(patient, root / "cache")
    return patient, trials, plan_folds(patient, trials.onsets_s, "grouped", seed=0)


def test_the_default_protocol_does_no_better_than_chance(drifting):
    patient, trials, folds = drifting
    results = [
        score_fold(fit_fold(trials, f, RECIPE, Session()), patient, trials, f, "grouped") for f in folds
    ]
    for summary in summarise_patients([results]).values():
        assert summary["n_seizures"] == 4
        assert summary["p_value"] > 0.05


def test_the_drift_does_fool_a_random_split_of_trials(drifting):
    """So the test above could fail."""
    _, trials, (fold, *_) = drifting
    parts, rng = (fold.train, fold.validation, fold.test), np.random.default_rng(0)
    interictal, preictal = (
        np.array_split(rng.permutation(np.concatenate([getattr(part, name) for part in parts])), 3)
        for name in ("interictal", "preictal")
    )
    train, validation, test = map(Part, interictal, preictal)
    model = fit_fold(trials, replace(fold, train=train, validation=validation), RECIPE, Session())
    is_right = (model.classify(trials, test.trials)[0]["lda"] > 0.5) == test.labels
    assert min(is_right[test.labels == label].mean() for label in (0, 1)) > 0.75


def test_fitting_reads_no_test_trial_and_splices_training_trials_only(drifting, monkeypatch):
    patient, trials, _ = drifting
    fold = plan_folds(patient, trials.onsets_s, "paper", seed=0)[0]  # it has the trials to need splicing
    read, seen = Trials.read, {"covariances": set(), "signals": set()}
    monkeypatch.setattr(
        Trials, "read", lambda self, kind, which: seen[kind].update(which) or read(self, kind, which)
    )
    fit_fold(trials, fold, replace(RECIPE, epochs=1), Session())
    assert seen["covariances"] == {*fold.train.trials, *fold.validation.trials}
    assert seen["signals"]
    assert seen["signals"] <= set(fold.train.preictal)
