"""What is released keeps working. Add to `released.json` and the fixtures; never change what is there."""

import inspect
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import seizure_tf
from seizure_tf.datasets.simulated import five_sets
from seizure_tf.export.export import convert_run
from seizure_tf.training.fit import predict
from tests.command_line import commands, flags
from tests.compatibility.stored_runs import key_paths
from tests.detection.signals import SFREQ, eeg, write_detector, write_edf

HERE = Path(__file__).parent
RUN, EXPORT = HERE / "format-1" / "run", HERE / "format-1" / "export-int8.tflite"
# Written by commit e8f5788, whose layers are stored with their module paths.
FROM_E8F5788 = HERE / "format-1" / "e8f5788"
RELEASED = json.loads((HERE / "released.json").read_text())


def parameters(name):
    """In order, with "=" after those that have a default and "*" before those given by keyword only."""
    module = seizure_tf.layers if name.startswith("layers.") else seizure_tf
    thing = getattr(module, name.removeprefix("layers."))
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + p.name
        + "=" * (p.default is not p.empty or p.kind is p.VAR_KEYWORD)
        for p in inspect.signature(thing).parameters.values()
    ]


def json_keys(cli):
    """The keys that each command prints, in the current folder."""
    write_edf(Path("night.edf"), eeg(30, [(10, 20)]), annotations=[(10, 10, "seizure")])
    loud = write_detector(Path("loud.tflite"))
    calls = {
        "train": ["--data", "simulated", "--task", "binary", "--epochs", 1],
        "export": ["--out", "new.tflite"],
        "bench": ["new.tflite", "--budget-ms", 1000, "--profile"],
        "evaluate": ["new.tflite"],
        "inspect new.tflite": [],
        "inspect night.edf": [],
        "detect": ["night.edf", "--model", loud, "--out", "found.tsv"],
        "score": ["night.edf", "found.tsv"],
        "monitor": ["--replay", "night.edf", "--model", loud, "--speed", "inf"],
        "models": [],
        "data list": [],
    }
    keys = {}
    for name, arguments in calls.items():
        outcome = cli(*name.split(), *arguments, "--json")
        assert outcome.code == 0, outcome.err
        documents = outcome.out.splitlines() if name == "monitor" else [outcome.out]
        keys[name] = key_paths([json.loads(document) for document in documents])
    return keys


@pytest.fixture
def quick(workdir, monkeypatch):
    monkeypatch.setattr(five_sets, "RECORDINGS_IN_SET", 3)
    monkeypatch.setattr("seizure_tf.export.export.convert_in_child", convert_run)


def test_every_public_name_is_pinned():
    public = {*seizure_tf.__all__, *(f"layers.{name}" for name in seizure_tf.layers.__all__)}
    assert public - set(RELEASED["names"]) == {"compare", "Comparison", "compress", "review_recordings"}
    assert public >= set(RELEASED["names"])


@pytest.mark.parametrize("name", RELEASED["names"])
def test_calls_written_against_a_release_still_fit(name):
    released, now = RELEASED["names"][name], parameters(name)
    by_position = [parameter for parameter in released if not parameter.startswith("*")]
    assert [p for p in now if p in by_position] == by_position
    assert set(released) <= set(now)
    assert all(parameter.endswith("=") for parameter in set(now) - set(released))
    fixed = [parameter for parameter in by_position if parameter != "kwargs="]
    assert now[: len(fixed)] == fixed


def test_a_recordings_spans_are_onsets_and_durations():
    whole = seizure_tf.read_recording(eeg(30, []), sfreq=SFREQ)
    paused = replace(whole, spans=((0, 10), (15, 20)))
    assert [(onset_s, duration_s) for onset_s, duration_s in paused.spans] == [(0, 10), (15, 20)]
    assert (paused.duration_s, paused.gaps, paused.intervals) == (35, ((10, 15),), ((0, 10), (15, 35)))
    assert len(seizure_tf.open_signal(paused).read()) == 35 * SFREQ


def test_flags_and_models():
    for name, released in RELEASED["flags"].items():
        assert set(released) <= set(flags(commands()[name])), name
    assert set(RELEASED["models"]) <= set(seizure_tf.all_models())


def test_json_keys(quick, cli):
    keys = json_keys(cli)
    for name, released in RELEASED["json"].items():
        assert set(released) <= keys[name], name
    in_run = {path.name for path in seizure_tf.load_run().path.iterdir()}
    assert {"run.json", "model.keras", "windows.npz", "report.html"} <= in_run


@pytest.mark.parametrize("folder", [RUN, FROM_E8F5788 / "run"], ids=["edge-cnn", "c-lstm"])
def test_a_run_of_format_1_opens_whole(quick, workdir, folder):
    run = seizure_tf.load_run(shutil.copytree(folder, workdir / "run"))
    assert run.record["format_version"] == 1
    np.testing.assert_allclose(
        predict(run.load_model(), run.windows("test").x), run.test_probabilities(), atol=1e-4
    )
    assert (
        seizure_tf.evaluate(run).metrics["window"]["confusion"] == run.metrics["test"]["window"]["confusion"]
    )
    assert not seizure_tf.export_run(run, "int8").parity.failures
    assert "TFLite int8" in run.report.read_text()


def test_a_keras_file_with_every_layer_gives_its_outputs():
    import seizure_tf.layers  # noqa: F401, I001
    import keras

    model = keras.saving.load_model(FROM_E8F5788 / "every-layer.keras")
    with np.load(FROM_E8F5788 / "every-layer-answers.npz") as stored:
        np.testing.assert_allclose(model.predict_on_batch(stored["windows"]), stored["answers"], atol=1e-3)


def test_an_export_of_format_1_opens_whole(cli, workdir):
    model, run = seizure_tf.load_model(EXPORT), seizure_tf.load_run(RUN)
    np.testing.assert_allclose(model.predict(run.windows("test").x), run.test_probabilities(), atol=0.1)
    shown = json.loads(cli("inspect", EXPORT, "--json").out)
    assert (shown["format_version"], shown["classes"]) == (1, ["non-seizure", "seizure"])
    write_edf(workdir / "night.edf", eeg(10, []))
    found = cli("detect", "night.edf", "--model", EXPORT)
    assert found.code == 0
    assert "simulated" in found.out + found.err
