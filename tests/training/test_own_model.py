"""`train` and `evaluate` with the user's own windows and model."""

import json
from dataclasses import replace
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers

from seizure_tf import Dataset, InputError, evaluate, get_model, load_run, train
from seizure_tf.models.own.forms import own_spec
from seizure_tf.training import fit
from tests.compatibility.stored_runs import lost_keys
from tests.own_windows import N_TIMES, SFREQ, own_windows

GIVEN = own_windows()

MODEL_FILE = """
import keras

class Level(keras.Layer):
    def call(self, x):
        return keras.ops.mean(keras.ops.abs(x), axis=1) / 20 - 1.5

def my_net(nb_classes, Chans=64, Samples=128):
    return keras.Sequential([keras.Input((Samples, Chans)), Level(), keras.layers.Dense(nb_classes)])

if __name__ == "__main__":
    raise RuntimeError("the script ran")
"""


def small(n_classes):
    stack = [layers.Conv1D(4, 5, activation="relu"), layers.Dropout(0.2), layers.GlobalAveragePooling1D()]
    return keras.Sequential([*stack, layers.Dense(n_classes)])


def test_an_interrupted_run_of_objects_resumes_without_them(cli, workdir, monkeypatch):
    spec = replace(get_model("edge-cnn"), name="mine", build=small)
    options = {"data": Dataset.from_arrays(**GIVEN), "folds": 2, "epochs": 2, "batch_size": 40}
    whole = train(spec, **options, out="whole")
    save = fit.save_checkpoint

    def save_then_interrupt(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(fit, "save_checkpoint", save_then_interrupt)
        with pytest.raises(KeyboardInterrupt):
            train(spec, **options)
    assert "began with --batch-size 40, not 8" in cli("train", "--resume", "--batch-size", 8).err
    Path("more.py").write_text("")
    assert cli("train", "--resume", "--import", "more.py").code == 0
    resumed = load_run()
    assert resumed.name.endswith("-mine-binary")
    assert {p.name for p in resumed.path.iterdir()} == {p.name for p in whole.path.iterdir()}
    assert not (whole.path / "start").exists()
    for fold in ("folds/1", "folds/2"):
        ours, theirs = (load_run(run.path / fold).record for run in (resumed, whole))
        for key in ("history", "metrics", "recipe", "trained_on", "channels"):
            assert ours[key] == theirs[key]
        assert not set(ours["split"]["train"]["groups"]) & set(ours["split"]["test"]["groups"])


def test_a_saturated_model_learns_from_a_pair_whose_results_are_labelled(workdir, caplog):
    model = keras.Sequential(
        [keras.Input((N_TIMES, 3)), layers.GlobalMaxPooling1D(), layers.Dense(1, "sigmoid")]
    )
    model.set_weights([np.full((3, 1), 2.0), np.full(1, 0.5)])  # every window is a seizure, for certain
    pair = GIVEN["x"], GIVEN["y"]
    run = train(model, data=pair, sfreq=SFREQ, epochs=3, learning_rate=0.3)
    history, trained_on = run.record["history"], run.record["trained_on"]
    assert history[-1]["loss"] < history[0]["loss"] / 2
    assert (model.get_weights()[0] == 2).all(), "the user's own object was trained"
    assert (run.record["recipe"]["learning_rate"], trained_on["split"]) == (0.3, "random")
    for text in (caplog.text, run.report.read_text(), " ".join(trained_on["notes"])):
        assert "the split may leak" in text
    assert "had learnt before" in " ".join(trained_on["notes"])
    assert list(run.metrics["test"]) == ["window"]
    assert (
        evaluate(run, data=pair).metrics["window"]["confusion"] == run.metrics["test"]["window"]["confusion"]
    )
    assert not evaluate(run, data=(pair[0][:99], pair[1][:99])).held_out


def test_a_py_file_with_a_custom_layer_and_then_fine_tuning(cli, workdir):
    Path("net.py").write_text(MODEL_FILE)
    np.savez("windows.npz", **GIVEN)
    np.savez("others.npz", **own_windows(seed=1))
    outcome = cli(
        "train",
        "net.py",
        "--data",
        "windows.npz",
        "--epochs",
        9,
        "--learning-rate",
        0.1,
        "--preprocess",
        "savgol:5:3",
    )
    assert outcome.code == 0, outcome.err
    assert f"--import {workdir / 'net.py'}" in outcome.err
    run = load_run()
    assert run.metrics["test"]["window"]["accuracy"] > 0.9
    assert not lost_keys(run, "own-model")
    assert run.record["trained_on"]["notes"] == []
    scored = json.loads(cli("evaluate", "--data", "windows.npz", "--import", "net.py", "--json").out)
    assert scored["metrics"]["window"]["confusion"] == run.metrics["test"]["window"]["confusion"]
    tuned = train(data="others.npz", from_run=run, epochs=1)
    assert (tuned.record["model"], tuned.record["history"][0]["accuracy"] > 0.9) == ("net", True)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def build(:", "net.py cannot be imported: SyntaxError"),
        ("\nimport no_such_module", "at line 2: ModuleNotFoundError"),
        ("raise SystemExit(1)", "__main__"),
        ("x = 1", "defines no model"),
        ("def a(n_times): ...\ndef b(n_times): ...", "defines a, b. Say which is the model, as in net.py:b"),
        ("def build(depth): ...", "the builder takes (depth)"),
        ("def build(): ...", "returned NoneType"),
        ("def build():\n    1 / 0", "at line 2: ZeroDivisionError"),
        (MODEL_FILE.replace("(Samples, Chans)", "(99, 3)"), "shape [99, 3]"),
    ],
)
def test_a_bad_py_file_gets_a_message_and_leaves_no_run(cli, workdir, source, message):
    Path("net.py").write_text(source)
    np.savez("windows.npz", **GIVEN)
    outcome = cli("train", "net.py", "--data", "windows.npz")
    assert (outcome.code, outcome.out) == (2, "")
    assert message in " ".join(outcome.err.split())
    assert not list(workdir.glob("runs/*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": small, "data": (GIVEN["x"], GIVEN["y"])}, "sfreq=256"),
        ({"data": GIVEN["x"]}, "Dataset.from_arrays"),
        ({"model": 3}, "Give a name, a ModelSpec"),
        ({"model": "mine.h5"}, "does not exist"),
        ({"model": "mine.keras"}, "does not exist"),
        ({"model": "csp-cnn"}, "whole recordings"),
        ({"model": "cnn-lstm", "data": Dataset.from_arrays(GIVEN["x"][:, :4], GIVEN["y"], 64)}, r"\[4, 3\]"),
        ({"sfreq": 100}, "sampled at 64 Hz"),
        ({"task": "focal"}, "Unknown task"),
        ({"learning_rate": 0}, "above 0"),
        ({"batch_size": 0}, "1 or more"),
        ({"imports": ["none.py"]}, "none.py does not exist"),
    ],
)
def test_bad_arguments_get_a_message(workdir, arguments, message):
    with pytest.raises(InputError, match=message):
        train(**{"data": Dataset.from_arrays(**GIVEN)} | arguments)
    assert not list(workdir.glob("runs/*"))


def test_a_builder_may_take_its_four_arguments_under_any_names():
    def build(t, c, k, rate):
        assert rate == SFREQ
        return keras.Sequential([keras.Input((t, c)), layers.Flatten(), layers.Dense(k)])

    for builder in (build, lambda *facts: build(*facts)):
        assert own_spec(builder)[0].build(8, 2, 3, SFREQ).output_shape == (None, 3)


def test_an_object_and_its_file_get_the_same_task_and_a_runs_name_has_no_suffix(workdir):
    model = keras.Sequential([keras.Input((N_TIMES, 3)), layers.GlobalMaxPooling1D(), layers.Dense(3)])
    model.save("mine.keras")
    Path("mine.keras").rename("mine.h5")  # the content tells the format
    assert own_spec(model)[0].task == own_spec("mine.h5")[0].task == "multi-class"
    data = Dataset.from_arrays(GIVEN["x"][:30], np.arange(30) % 3, SFREQ)
    assert train("mine.h5", data=data, epochs=1).name.endswith("-mine-multi-class")
