"""The walkthrough of docs/prediction.md, on a simulated patient with a planted change."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from seizure_tf.export.export import convert_run
from seizure_tf.exported.model import load_model
from seizure_tf.runs.run import load_run
from seizure_tf.training.predictor import trainer as training
from tests.compatibility.stored_runs import lost_keys
from tests.review.browser import open_page
from tests.training.predictor.patients import write_patient

PAGE = (Path(__file__).parents[3] / "docs/prediction.md").read_text()
WALKTHROUGH = PAGE.partition("## Try it without data")[2].partition("\n## ")[0]


@pytest.fixture(scope="module")
def printed(cli, tmp_path_factory):
    """What each command of the walkthrough printed."""
    folder = tmp_path_factory.mktemp("walkthrough")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("SEIZURE_TF_DATA", str(folder / "data"))
        patch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        patch.setattr("seizure_tf.export.export.convert_in_child", convert_run)
        exec(re.search(r"```python\n(.*?)```", WALKTHROUGH, re.DOTALL)[1], {})
        outcomes = {}
        for line in re.findall(r"^seizure-tf (.*)", WALKTHROUGH, re.MULTILINE):
            command, *words = shlex.split(line, comments=True)
            expanded = [
                path for word in words for path in (sorted(Path().glob(word)) if "*" in word else [word])
            ]
            outcomes[command] = cli(command, *expanded)
            assert outcomes[command].code == 0, outcomes[command].err
        yield outcomes


def test_the_pages_example_of_the_layer_runs():
    names = {}
    exec(re.search(r"```python\n(import numpy.*?)```", PAGE, re.DOTALL)[1], names)
    assert names["features"].shape == (40, 18)


def test_the_planted_change_is_found(printed):
    run = load_run()
    assert not lost_keys(run, "predictor")
    summary = run.record["prediction"]["summary"]["cnn"]
    assert summary["n_seizures"] == 3
    assert summary["sensitivity"] >= 0.9
    assert summary["false_alarms_per_h"] <= 0.15
    assert re.search(r"CNN +3 of 3", printed["train"].out)
    assert "simulated" in printed["train"].out
    assert "margin was shrunk" in printed["train"].out
    assert sorted(path.name for path in run.path.iterdir()) == [
        "config.toml",
        "model.keras",
        "report.html",
        "run.json",
        "windows.npz",
    ]


def test_the_file_goes_from_microvolts_to_the_runs_outputs_and_carries_the_alarm_rule(printed):
    run, exported = load_run(), load_model("patient.tflite")
    assert (exported.metadata.n_times, exported.metadata.n_chans) == (1280, 18)
    assert exported.metadata.alarm == run.record["prediction"]["alarm"]
    assert exported.metadata.simulated
    x = run.windows("test").x
    np.testing.assert_allclose(exported.predict(x), run.test_probabilities(), atol=0.1)
    np.testing.assert_allclose(exported.predict(x[:8] + 5000), exported.predict(x[:8]), atol=0.05)


def test_detect_warns_and_score_counts_the_warnings(printed):
    assert "warning" in printed["detect"].out
    assert re.search(r"All +3 of 3", printed["score"].out)


def test_the_report_draws_each_seizure_and_the_features(printed):
    shown = open_page(load_run().report)
    assert all(shown.images)
    assert shown.text.count("min before") == 3
    assert "The mean feature matrix" in shown.text


def test_an_interrupted_run_goes_on_with_the_next_fold(cli, printed, monkeypatch):
    fit_fold, fitted = training.fit_fold, []

    def interrupted_once(trials, fold, *arguments):
        fitted.append(fold.seizure)
        if len(fitted) == 2:
            raise KeyboardInterrupt
        return fit_fold(trials, fold, *arguments)

    monkeypatch.setattr(training, "fit_fold", interrupted_once)
    outcome = cli("train", "csp-cnn", "--data", "patient", "--folds", 2, "--out", "again")
    assert (outcome.code, "--resume" in outcome.err) == (130, True)
    record = json.loads(cli("train", "--resume", "--out", "again", "--json").out)
    assert fitted == [1, 2, 2]
    assert record["prediction"]["folds"] == load_run().record["prediction"]["folds"][1:]


def test_with_no_data_on_disk_it_trains_on_a_simulated_patient(cli, printed, monkeypatch):
    monkeypatch.setattr(training, "simulated_patient", lambda: Path("patient"))
    outcome = cli("train", "csp-cnn", "--split", "chronological", "--epochs", 1, "--out", "past", "--json")
    assert "data fetch chbmit" in outcome.err
    record = json.loads(outcome.out)
    assert record["trained_on"]["simulated"]
    assert [fold["seizure"] for fold in record["prediction"]["folds"]] == [2]


def test_bad_requests_get_one_message_and_leave_no_run(cli, workdir):
    for name in ("chb01", "chb02"):
        write_patient(workdir / "data/chbmit" / name, {f"{name}_01.edf": (0, 600, [(500, 510)])})
        summary = (
            f"File Name: {name}_01.edf\nNumber of Seizures in File: 1\nSeizure Start Time: 500 seconds\n"
        )
        (workdir / f"data/chbmit/{name}/{name}-summary.txt").write_text(
            summary + "Seizure End Time: 510 seconds\n"
        )
    write_patient(workdir / "headset", {"a.edf": (0, 10, [])}, ["FP1-F7", "F7-T7"])
    (workdir / "empty").mkdir()
    for arguments, message in [
        (["--data", "chbmit/chb02"], "chb02 has 1 usable of 1 seizures, and csp-cnn needs 3"),
        ([], "this run takes chb01"),
        (["--data", "data/chbmit"], "holds 2 patients"),
        (["--data", "headset"], "T7-P7"),
        (["--data", "headset/a.edf"], "is not a folder"),
        (["--data", "empty"], "holds no recording"),
        (["--split", "random"], "grouped, paper, chronological"),
        (["--preprocess", "zscore"], "takes no --preprocess"),
        (["--task", "binary"], "takes no --task"),
    ]:
        outcome = cli("train", "csp-cnn", *arguments)
        assert (outcome.code, message in outcome.err) == (2, True), outcome.err
    assert not list(workdir.glob("runs/*"))
