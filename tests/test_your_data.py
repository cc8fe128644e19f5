"""Follows docs/your-data.md, command by command, on simulated patients."""

import json
import re
import shlex
from pathlib import Path

import numpy as np

from seizure_tf.simulation import waves
from tests.detection.signals import SFREQ, write_edf

PAGE = Path(__file__).parents[1] / "docs/your-data.md"
PATIENTS = {"train": range(1, 6), "held-out": (6, 7), "other-ward": (8, 9, 10)}
LABELS = ["EEG Fp1-REF", "EEG F7-REF", "EEG T3-REF", "EEG T5-REF", "ECG"]
DURATION_S, SEIZURE_S = 240, 30


def write_patient(path, seed, n_seizures):
    rng = np.random.default_rng(seed)
    onset_s = int(rng.integers(20, 50))
    eeg = np.stack([20 * waves.background(rng, DURATION_S * SFREQ, SFREQ) for _ in LABELS], axis=1)
    onsets_s = [onset_s + 50 * n for n in range(n_seizures)]
    for at_s in onsets_s:
        seizure = waves.seizure(rng, SEIZURE_S * SFREQ, SFREQ)
        eeg[at_s * SFREQ :][: len(seizure), :4] += np.outer(seizure, [60, -60, 50, -50])
    write_edf(path, eeg, LABELS, [(at_s, SEIZURE_S, "seizure") for at_s in onsets_s])


def commands(heading, next_heading):
    section = PAGE.read_text("utf-8").partition(f"\n{heading}")[2].partition(next_heading)[0]
    return re.findall(r"^seizure-tf (.*)", section, re.MULTILINE)


def test_from_a_folder_of_edf_files_to_a_scored_int8_detector(cli, workdir):
    for folder, numbers in PATIENTS.items():
        for number in numbers:
            # Every seizure has a rhythm of its own, and a model needs more than three to know the next.
            n_seizures = 4 if folder == "train" else 1
            write_patient(workdir / f"eeg/{folder}/sub-{number:02}/night.edf", number, n_seizures)
    walkthrough = commands("## From a folder to a score", "## Labels")
    results = []
    for line in walkthrough:
        epochs = ["--epochs", 4 if line.endswith("runs/mine") else 1] if line.startswith("train") else []
        outcome = cli(*shlex.split(line), *epochs, "--json")
        assert outcome.code == 0, outcome.err
        results.append(json.loads(outcome.out))
    recording, run, _, detections, score, tuned, levelled = results

    assert len(recording["seizures"]) == 4
    assert recording["detect"]["channels"] == ["FP1-F7", "F7-T7", "T7-P7"]

    groups = [group for part in ("train", "validation", "test") for group in run["split"][part]["groups"]]
    assert sorted(groups) == [f"sub-{number:02}" for number in PATIENTS["train"]]
    exported = json.loads(cli("inspect", "mine.tflite", "--json").out)
    assert (exported["precision"], exported["conditioning"]) == ("int8", run["conditioning"])
    assert 0 < exported["threshold"] == run["threshold"] < 1

    assert len(detections) == 2
    assert (workdir / "found.html").is_file()
    assert [score["event"][key] for key in ("n_reference", "n_true", "n_false")] == [2, 2, 0]
    assert score["sample"]["f1"] > 0.85

    assert "Fine-tuned" in tuned["trained_on"]["notes"][-1]
    assert tuned["metrics"]["test"]["window"]["auc"] > 0.95

    assert levelled["conditioning"] == run["conditioning"] | {"background_s": 180}
    assert levelled["metrics"]["test"]["window"]["auc"] > 0.95
