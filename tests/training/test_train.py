"""`train`, `evaluate` and the run folder, on a small made-up copy of Bonn."""

import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from seizure_tf.datasets.simulated import five_sets
from seizure_tf.errors import InputError
from seizure_tf.evaluation.evaluate import evaluate
from seizure_tf.export.export import export_run
from seizure_tf.runs.run import load_run
from seizure_tf.training import fit
from seizure_tf.training.train import train
from tests.compatibility.stored_runs import lost_keys
from tests.datasets.public.bonn_files import write_bonn
from tests.review.browser import open_page

EPOCHS = 3


@pytest.fixture(scope="module")
def bonn(tmp_path_factory):
    return write_bonn(tmp_path_factory.mktemp("data") / "eeg", n_recordings=5)


@pytest.fixture(scope="module")
def run(bonn, tmp_path_factory):
    return train(data=bonn, epochs=EPOCHS, out=tmp_path_factory.mktemp("runs") / "<b>first")


@pytest.fixture(scope="module")
def exported(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("exports") / "first.tflite"
    export_run(run, "float32", out=path)
    return path


def assert_same_weights(first, second):
    for ours, theirs in zip(first.load_model().get_weights(), second.load_model().get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_the_run_folder(run):
    assert {p.name for p in run.path.iterdir()} == {
        "model.keras",
        "run.json",
        "report.html",
        "windows.npz",
        "config.toml",
    }
    record = json.loads((run.path / "run.json").read_text())
    assert (record["format_version"], record["seed"], record["settings"]["epochs"]) == (1, 0, EPOCHS)
    assert {"tensorflow", "keras", "numpy"} <= set(record["versions"])
    assert len(record["trained_on"]["checksum"]) == 64
    sides = [set(record["split"][part]["groups"]) for part in ("train", "validation", "test")]
    assert sum(map(len, sides)) == len(set().union(*sides)) == 25
    assert set(run.windows("calibration").recordings) <= sides[0]
    assert set(run.windows("validation").recordings) == sides[1]


def test_test_data_touches_nothing(run, bonn, tmp_path):
    changed = shutil.copytree(bonn, tmp_path / "eeg")
    for name in run.record["split"]["test"]["groups"]:
        next(changed.glob(f"*/{name}.*")).write_text("9000\n-9000\n" * 2048 + "0\n")
    other = train(data=changed, epochs=EPOCHS, out=tmp_path / "run")
    assert_same_weights(run, other)
    assert (other.record["threshold"], other.record["history"]) == (
        run.record["threshold"],
        run.record["history"],
    )
    assert other.metrics["test"] != run.metrics["test"]


def test_resuming_after_ctrl_c_gives_the_same_run(run, bonn, cli, workdir, monkeypatch):
    save, saved_epochs = fit.save_checkpoint, []

    def save_then_interrupt(path, history, *rest):
        save(path, history, *rest)
        saved_epochs.append(len(history))
        if len(saved_epochs) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(fit, "save_checkpoint", save_then_interrupt)
    stopped = cli("train", "--data", bonn, "--epochs", EPOCHS)
    assert stopped.code == 130
    assert "seizure-tf train --resume" in stopped.err
    assert "--resume" in cli("export").err
    assert "began with --seed 0, not 4" in cli("train", "--resume", "--seed", 4).err
    resumed = cli("train", "--resume")
    assert resumed.code == 0
    assert resumed.err.endswith("Next: seizure-tf export --int8\n")
    assert saved_epochs == [1, 2, 3]
    assert_same_weights(run, load_run())
    assert load_run().metrics == run.metrics
    assert "nothing to resume" in cli("train", "--resume").err


def test_resuming_after_a_kill(bonn, workdir):
    data = shutil.copytree(bonn, workdir / "eeg")
    command = [sys.executable, "-m", "seizure_tf", "train", "--data", "eeg", "--epochs", "12", "--out", "run"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (workdir / "run" / "checkpoint.npz").exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
        assert all(line.startswith(("Warning", "Training")) for line in process.stderr), "log noise"
    (part := workdir / "run" / f".checkpoint.{process.pid}.part.npz").touch()
    original = (data / "Z/Z001.txt").read_text()
    (data / "Z/Z001.txt").write_text("1\n" * 4097)
    with pytest.raises(InputError, match="data has changed"):
        train(out="run", resume=True)
    (data / "Z/Z001.txt").write_text(original)
    assert [row["epoch"] for row in train(out="run", resume=True).record["history"]] == list(range(1, 13))
    assert not part.exists()


def test_an_earlier_run_is_never_overwritten(run, bonn, cli):
    before = (run.path / "model.keras").read_bytes()
    refused = cli("train", "--data", bonn, "--out", run.path)
    assert refused.code == 2
    assert "never overwrites" in refused.err
    assert (run.path / "model.keras").read_bytes() == before


def test_folds_on_simulated_eeg_when_no_data_is_on_disk(cli, workdir, monkeypatch):
    monkeypatch.setattr(five_sets, "RECORDINGS_IN_SET", 4)
    result = cli("train", "--task", "binary", "--folds", 2, "--epochs", 1, "--json")
    assert "uses simulated EEG" in result.err
    assert "seizure-tf data fetch bonn" in result.err
    record = json.loads(result.out)
    assert record["trained_on"]["simulated"]
    assert not lost_keys(load_run(), "cross-validation")
    summary = record["metrics"]["cross_validation"]
    folds = [load_run(f"{record['run']}/folds/{n}").metrics["test"]["window"]["accuracy"] for n in (1, 2)]
    assert summary["window"]["accuracy"] == {
        "mean": np.mean(folds),
        "std": np.std(folds, ddof=1),
        "folds": folds,
    }
    assert summary["accuracy_interval"][0] <= np.mean(folds) <= summary["accuracy_interval"][1]
    assert "simulated" in cli("evaluate").out


def test_fine_tuning_starts_from_the_weights_and_tests_on_unseen_recordings(run, bonn, tmp_path):
    tuned = train(data=bonn, task="binary", from_run=run, seed=2, epochs=1, out=tmp_path / "tuned")
    assert set(tuned.record["split"]["test"]["groups"]) < set(run.record["split"]["test"]["groups"])
    before, after = (r.load_model().get_weights()[0].ravel() for r in (run, tuned))
    assert np.abs(before - after).max() < 0.01
    assert tuned.record["classes"] == ["non-seizure", "seizure"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["resnet"], "Choose one of: edge-cnn"),
        (["--data", "nowhere"], "nowhere is neither a path"),
        (["--data", "bonn"], "seizure-tf data fetch bonn"),
        (["--data", "simulated", "--task", "ten"], "five-class, binary, focal"),
        (["--data", "simulated", "--split", "random"], "grouped, paper"),
        (["--data", "simulated", "--folds", "1"], "2 or more"),
        (["--data", "simulated", "--epochs", "0"], "1 or more"),
        (["--data", "simulated", "--preprocess", "magic"], "zscore"),
        (["--data", "simulated", "--out", "file/run"], "Cannot write"),
        (["--data", "simulated", "--background", "180"], "a folder of whole recordings"),
        (["--data", "simulated", "--background", "0"], "1 to 86400 seconds"),
        (["csp-cnn", "--background", "180"], "takes no --background"),
        (["--from", "file"], "is not a run"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_no_run(cli, workdir, monkeypatch, arguments, message):
    monkeypatch.setattr(five_sets, "RECORDINGS_IN_SET", 3)
    (workdir / "file").touch()
    result = cli("train", *arguments)
    assert (result.code, result.out) == (2, "")
    assert message in result.err
    assert not list(workdir.glob("runs/*"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", '{"format_version": 99}', "Upgrade seizure-tf"),
        ("run.json", "[]", "run.json is missing or damaged"),
        ("model.keras", "cut", "model.keras is missing or damaged"),
        ("windows.npz", "cut", "windows.npz is missing or damaged"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(run, cli, tmp_path, name, content, message):
    copy = shutil.copytree(run.path, tmp_path / "run")
    (copy / name).write_text(content)
    result = cli("evaluate", copy)
    assert result.code == 2
    assert message in result.err


def test_evaluate_scores_the_held_out_part(run, exported, bonn, caplog):
    expected = run.metrics["test"]["window"]["confusion"]
    assert evaluate(run).metrics["window"]["confusion"] == expected
    assert "was trained on" not in caplog.text
    assert evaluate(exported, data=bonn).metrics["window"]["confusion"] == expected
    assert "was trained on 20 of the 25 recordings" in caplog.text


def test_evaluate_says_when_nothing_is_held_out(run, exported, bonn, tmp_path, cli):
    seen = run.record["split"]["train"]["groups"]
    for bonn_set in "ZONFS":  # renamed, so that only the samples tell
        (tmp_path / bonn_set).mkdir()
        source = next(bonn.glob(f"*/{next(name for name in seen if name[0] == bonn_set)}.*"))
        shutil.copy(source, tmp_path / bonn_set / f"{bonn_set}077.txt")
    result = cli("evaluate", exported, "--data", tmp_path, "--json")
    assert "no test of it" in result.err
    assert json.loads(result.out)["held_out"] is False


def test_noise_changes_the_outputs_repeatably(exported, bonn):
    clean, noisy, again = (evaluate(exported, data=bonn, snr_db=snr).metrics for snr in (None, -10, -10))
    assert clean != noisy == again


def test_the_report_in_a_browser(run, exported):
    page = open_page(run.report)
    for title in ("Learning curves", "Confusion matrix", "ROC and precision-recall", "Worst mistakes"):
        assert title in page.text
    assert page.images == [True] * 4
    assert "TFLite float32" in page.text
    assert f"{run.metrics['test']['window']['accuracy']:.2%}" in page.text
    assert "<b>first" in page.text
    assert "b" not in page.tags
    assert (page.links, page.console) == ([], [])
