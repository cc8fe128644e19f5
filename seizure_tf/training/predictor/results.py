"""A patient's folds, taken together."""

from collections.abc import Mapping, Sequence
from typing import Any

from seizure_tf.scoring.prediction import WarningScore, combine, summarise
from seizure_tf.training.predictor.folds import MARGINS_S, alarm_rule
from seizure_tf.training.predictor.patient import Patient

SIMULATED_NOTE = "The patient is simulated, so these figures say nothing about real EEG."

FoldResult = Mapping[str, Any]


def summarise_patients(patients: Sequence[Sequence[FoldResult]]) -> dict[str, dict[str, Any]]:
    """For each classifier, the figures over all these patients' folds."""
    folds = [fold for patient in patients for fold in patient]
    summaries = {}
    for name in folds[0]["classifiers"]:
        scores = [[WarningScore(**fold["classifiers"][name]["score"]) for fold in own] for own in patients]
        accuracy = sum(f["classifiers"][name]["n_right"] for f in folds) / sum(f["n_test"] for f in folds)
        summaries[name] = summarise(*map(combine, scores)) | {"trial_accuracy": accuracy}
    return summaries


def patient_result(
    patient: Patient, protocol: str, folds: Sequence[FoldResult], is_cut_short: bool = False
) -> dict[str, Any]:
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


def _notes(patient: Patient, protocol: str, folds: Sequence[FoldResult], is_cut_short: bool) -> list[str]:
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
