"""`evaluate` on a folder of recordings."""

import json

import pytest

from seizure_tf import evaluate, read_recording, score
from seizure_tf.recordings.checksum import recording_sha
from tests.detection.signals import eeg, write_detector, write_edf, write_scalp_detector

MODEL = {"classes": ("non-seizure", "seizure"), "trained_on": {"task": "binary"}}


@pytest.fixture
def ward(workdir):
    for seed, (name, loud, marks) in enumerate(
        [
            ("city/sub-01/a.edf", [(20, 50)], [(20, 30, "Xyzzy")]),
            ("city/sub-02/b.edf", [], [(20, 30, "seizure")]),
            ("home/sub-03/c.edf", [(100, 130)], []),
        ]
    ):
        signal = eeg(150, loud, seed=seed) * [1, -1, -2, 2]  # so that no pair cancels
        write_edf(workdir / "ward" / name, signal, annotations=marks)
    return workdir / "ward"


@pytest.mark.parametrize("write", [write_scalp_detector, write_detector])
def test_it_gives_what_detect_and_score_give(cli, ward, write):
    model, label = write(ward.parent / "loud.tflite", **MODEL), ("--seizure-label", "Xyzzy")
    metrics = json.loads(cli("evaluate", model, "--data", ward, *label, "--json").out)["metrics"]
    assert cli("detect", ward, "--model", model).code == 0
    events, scored = metrics["events"], score(ward, "detections", seizure_labels="Xyzzy")
    assert (events["n_found"], events["n_seizures"], events["n_false"]) == (1, 2, 1)
    assert events["long"] == scored["long"]
    assert events["hours"] == pytest.approx(scored["background"]["hours"]) == 230 / 3600
    assert events["delay"]["median_s"] > scored["delay"]["median_s"], "the alarm comes after the onset"
    assert [(row["name"], row["n_false"]) for row in events["sources"]] == [("city", 0), ("home", 1)]
    assert metrics["window"]["sensitivity"] == pytest.approx(0.5, abs=0.05)
    assert "Found 1 of 2 seizures" in cli("evaluate", model, "--data", ward, *label).out


def test_training_data_is_left_out_and_an_unclassified_seizure_is_missed(ward, caplog):
    write_edf(ward / "home/sub-04/flat.edf", 0 * eeg(30), annotations=[(5, 20, "seizure")])
    seen = {"recordings_sha": [recording_sha(read_recording(ward / "city/sub-02/b.edf"))]}
    model = write_scalp_detector(ward.parent / "loud.tflite", **MODEL | {"trained_on": seen})
    result = evaluate(model, data=ward)
    assert [(row["name"], row["n_seizures"]) for row in result.metrics["events"]["patients"]] == [
        ("sub-01", 0),
        ("sub-03", 0),
        ("sub-04", 1),
    ]
    assert all(text in caplog.text for text in ("trained on 1 of the 4", "count as missed", '"Xyzzy" (1)'))
    assert (result.held_out, evaluate(model, data=ward / "city/sub-02").held_out) == (True, False)
