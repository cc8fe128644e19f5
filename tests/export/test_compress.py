import json
import re
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers

import seizure_tf
from seizure_tf.export import export
from seizure_tf.export.pruning import rounds
from seizure_tf.training.detector import objective, trainer
from tests.compatibility.stored_runs import FOLDER
from tests.training.detector.ward import write_patient


@pytest.fixture(autouse=True)
def quickly(workdir, monkeypatch):
    monkeypatch.setattr(export, "convert_in_child", export.convert_run)
    monkeypatch.setattr(rounds, "_GRADIENT_WINDOWS", 32)
    monkeypatch.setattr(rounds, "time_interleaved", lambda calls, _: {side: np.ones(3) for side in calls})


def network(n_times, n_chans, n_classes):
    window = keras.Input((n_times, n_chans))
    x = layers.Conv1D(96, 3, activation="relu", name="wide")(layers.Conv1D(64, 5, activation="relu")(window))
    return keras.Model(window, layers.Dense(n_classes, "softmax")(layers.GlobalAveragePooling1D()(x)))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A run on a slow rhythm against a fast one. It has 0.58 M multiply-adds, and needs few of them."""
    folder, rng, y = tmp_path_factory.mktemp("original"), np.random.default_rng(0), np.arange(400) % 2
    phases = np.outer(np.where(y, 2, 0.3), np.arange(32)) + rng.uniform(0, 7, (400, 1))
    x = np.sin(phases)[..., None] + rng.normal(0, 0.3, (400, 32, 8))
    np.savez(folder / "data.npz", x=x, y=y, sfreq=32, groups=np.arange(400) // 20)
    return seizure_tf.train(network, data=folder / "data.npz", epochs=4, out=folder / "run")


def test_an_interrupted_compress_resumes_to_an_ordinary_run_within_the_budget(cli, original, monkeypatch):
    real, calls = rounds.fit, []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(rounds, "fit", interrupted)
    stopped = cli("compress", original.path, "--max-macs", "150k", "--epochs", 3, "--out", "small")
    assert (stopped.code, "compress --resume --out small" in stopped.err) == (130, True)
    assert (
        "began with max-macs 150000" in cli("compress", "--resume", "--out", "small", "--max-macs", "1M").err
    )

    outcome = cli("compress", "--resume", "--out", "small")
    assert outcome.code == 0
    assert "Round 1: pruned" not in outcome.err
    assert re.search(r"Original +Compressed(.|\n)*paired 95% interval", outcome.out)
    run = seizure_tf.load_run("small")
    exported, recorded = seizure_tf.export_run(run, "int8"), run.record["compression"]
    assert (
        75_000
        < exported.metadata.export["multiply_adds"]
        == recorded["compressed"]["multiply_adds"]
        <= 150_000
    )
    assert all(layer["width"] % 8 == 0 for layer in recorded["layers"])
    assert run.metrics["test"]["window"]["accuracy"] == original.metrics["test"]["window"]["accuracy"] == 1
    assert np.array_equal(run.windows("test").x, original.windows("test").x)
    assert "Accuracy against cost" in run.report.read_text()
    assert not {"pending.json", "rounds", "start"} & {path.name for path in run.path.iterdir()}


def test_a_keras_file_meets_a_size_and_a_lost_accuracy_names_the_budget_that_held(cli, original, monkeypatch):
    real = rounds.fit

    def ruined(*arguments):
        fitted = real(*arguments)
        fitted.history[fitted.best_epoch - 1]["val_accuracy"] -= 0.05
        return fitted

    monkeypatch.setattr(rounds, "fit", ruined)
    original.load_model().save("mine.keras")
    data = original.path.with_name("data.npz")
    outcome = cli("compress", "mine.keras", "--data", data, "--max-kb", 24, "--epochs", 1, "--json")
    assert outcome.code == 1
    held = re.search(r"fell by \d.*original's budget held: --max-kb (\d+)", outcome.err)
    result = json.loads(outcome.out)
    assert int(held[1]) >= result["original"]["size_bytes"] / 1000
    exported = seizure_tf.export_run(result["run"], "int8")
    assert exported.size_bytes <= 24_000 < result["original"]["size_bytes"]
    assert "trained elsewhere" in exported.metadata.trained_on["notes"][-1]


def test_a_detector_gets_its_operating_curve_again(cli, workdir, monkeypatch):
    monkeypatch.setattr(objective, "_FEWEST_STEPS", 10)
    measure = trainer.operating_curve
    monkeypatch.setattr(trainer, "operating_curve", lambda series: measure(series) | {"hours": 99})
    for number in (1, 2, 3):
        write_patient(workdir / f"ward/sub-{number}/night.edf", 600, [(60, 90), (300, 330)], seed=number)
    options = ["--data", "ward", "--max-macs", "400k", "--epochs", 1, "--max-drop", 100, "--out", "small"]
    outcome = cli("compress", FOLDER / "detector", *options)
    assert outcome.code == 0, outcome.err
    assert re.search(r"Test seizures found +\d of \d +\d of \d", outcome.out)
    before, after = (seizure_tf.load_run(path).info for path in (FOLDER / "detector", "small"))
    assert (after.kind, after.event_rule) == ("detector", before.event_rule)
    assert after.operating_curve["hours"] == 99 != before.operating_curve["hours"]
    assert after.compression["compressed"]["multiply_adds"] <= 400_000


@pytest.mark.parametrize("kind", ["adapted", "predictor"])
def test_other_kinds_of_run_are_refused_by_name(cli, kind):
    outcome = cli("compress", FOLDER / kind, "--max-kb", 50)
    assert (outcome.code, f"kind '{kind}'" in outcome.err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "needs a budget"),
        (["--max-macs", "many"], "such as 500k or 20M"),
        (["--max-kb", "nan"], "--max-kb is nan"),
        (["--max-kb", 50, "--seed", 2**31], "a number below 2147483648"),
        (["--max-macs", "100"], "with every layer at its smallest"),
        (["--max-macs", "1M", "--data", "simulated"], "data"),
        (["--resume"], "nothing to resume"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_run(cli, original, arguments, message):
    outcome = cli("compress", original.path, "--out", "small", *arguments)
    assert (outcome.code, message in outcome.err, Path("small").exists()) == (2, True, False)
