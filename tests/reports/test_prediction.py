from dataclasses import asdict

from seizure_tf.reports.predictor_page import prediction_section
from seizure_tf.scoring.prediction import score_warnings
from seizure_tf.training.predictor.fit_fold import patient_result
from tests.training.predictor.patients import timeline


def fold(number, alarms_s, signal_from_s=0):
    score = asdict(score_warnings(alarms_s, [(3600, 3660)], [(signal_from_s, 3600)]))
    series = {"times": [-2, -1], "probabilities": [0.1, 0.9], "alarms": [-1.5]}
    return {
        "seizure": number,
        "place": "<script>$x$.edf at 3600 s",
        "margin_s": 900,
        "n_test": 10,
        "classifiers": {name: {"score": score, "n_right": 9} for name in ("cnn", "lda", "svm")},
        "timeline": {"interictal": {"times": [], "probabilities": [], "alarms": []}, "preictal": series},
        "mean_features": {"pre-ictal": [[0.0] * 18] * 18},
    }


def test_each_seizure_gets_its_verdict_and_names_stay_text():
    patient, _ = timeline([(0, 30_000)], [(hour * 3600, hour * 3600 + 60) for hour in range(1, 6)])
    result = patient_result(
        patient,
        "grouped",
        [fold(0, [3000]), fold(1, [3500]), fold(2, []), fold(3, [], 3300)],
        is_cut_short=False,
    )
    assert [note.partition(" (")[0] for note in result["notes"][:2]] == [
        "Seizures not tested, of 5: 5",
        "Seizures not scored: 4",
    ]
    assert "shrunk to 15 minutes" in result["notes"][2]
    section = prediction_section(result)
    for cell in ("1 of 3", "10.0 min before", "too late", "none", "not scored"):
        assert f"<td>{cell}</td>" in section
    assert "<script>" not in section
