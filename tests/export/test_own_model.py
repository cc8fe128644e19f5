"""Exporting a model that was trained elsewhere."""

import json
import runpy
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers

from seizure_tf import Dataset, InputError, evaluate, export_model, load_model
from seizure_tf.export import convert
from seizure_tf.export.export import convert_run
from seizure_tf.export.own_model import open_own_model
from seizure_tf.models.own.keras_file import load_keras
from tests.own_windows import CHANNELS, N_TIMES, own_windows

GIVEN = own_windows()

LAYERS_FILE = """
import keras
from pathlib import Path

Path("ran").touch()

class Scaled(keras.Layer):
    def call(self, x):
        return x / 50

def power():
    return keras.layers.Lambda(lambda x: keras.ops.square(x), name="power")
"""


def detector(*front):
    """It takes EEGNet's layout and gives one logit, from the window's power."""
    last = layers.Dense(1)
    model = keras.Sequential([keras.Input((3, N_TIMES, 1)), *front, layers.Flatten(), last])
    last.set_weights([np.full((3 * N_TIMES, 1), 0.03), np.full(1, -5.0)])
    return model


def test_a_model_in_memory_is_checked_on_other_windows_and_claims_no_accuracy(workdir, monkeypatch):
    seen, real = set(), convert.convert

    def spy(model, precisions, calibration, *rest, **options):
        seen.update(window.tobytes() for window in calibration)
        return real(model, precisions, calibration, *rest, **options)

    monkeypatch.setattr(convert, "convert", spy)
    model = detector(layers.Rescaling(0.02), layers.Lambda(lambda x: x * x))
    twice = GIVEN | {key: np.concatenate([GIVEN[key], GIVEN[key][:61]]) for key in ("x", "y", "groups")}
    result = export_model(model, Dataset.from_arrays(**twice), "int8")
    assert not result.parity.failures
    assert result.parity.n_windows == sum(window.tobytes() not in seen for window in twice["x"]) > 100
    metadata = result.metadata
    assert (metadata.metrics, metadata.run, metadata.channels) == ({}, None, CHANNELS)
    assert "may have been trained on" in metadata.trained_on["notes"][0]
    expected = keras.ops.sigmoid(model(GIVEN["x"].transpose(0, 2, 1)[..., None])).numpy()
    found = load_model(result.file).predict(GIVEN["x"])
    np.testing.assert_allclose(found, np.hstack([1 - expected, expected]), atol=0.08)
    assert not evaluate(result.file, data=Dataset.from_arrays(**GIVEN)).held_out


@pytest.mark.filterwarnings("ignore:.*lambda")
def test_a_file_with_custom_layers_needs_import(cli, workdir, monkeypatch):
    Path("my_layers.py").write_text(LAYERS_FILE)
    defined = runpy.run_path("my_layers.py")
    detector(defined["Scaled"](name="scaled"), defined["power"]()).save("mine.keras")
    np.savez("windows.npz", **GIVEN)
    Path("ran").unlink()
    # Named otherwise, the class is one that this process never defined.
    with pytest.raises(InputError, match=r"class Other \(layer 'scaled'\), a lambda in.*'power'.*--import"):
        load_keras(edited("mine.keras", "Scaled", "Other"))
    assert not Path("ran").exists()
    outcome = cli("export", "mine.keras", "--int8", "--data", "windows.npz", "--import", "my_layers.py")
    assert outcome.code == 0, outcome.err
    text = " ".join(outcome.out.split())
    for words in ("may have been trained", "non-seizure, seizure", "a sigmoid turns", "transposed"):
        assert words in text
    answers = load_model("models_export/mine-int8.tflite").predict(GIVEN["x"])
    assert (answers.argmax(axis=1) == GIVEN["y"]).all()


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr("seizure_tf.export.export.convert_in_child", convert_run)


def by_power(*biases, activation="softmax"):
    """Its first output falls with the window's power, and its last one rises."""
    last = layers.Dense(len(biases), activation)
    front = layers.Rescaling(0.02), layers.Lambda(keras.ops.square), layers.Flatten()
    model = keras.Sequential([keras.Input((N_TIMES, 3)), *front, last])
    last.set_weights([np.tile(np.linspace(-0.015, 0.015, len(biases)), (3 * N_TIMES, 1)), np.array(biases)])
    return model


@pytest.mark.usefixtures("in_this_process", "workdir")
def test_chance_allows_for_unequal_classes_and_the_advised_order_works(caplog):
    rare = (GIVEN["y"] == 0) | (np.arange(240) % 4 == 0)
    x, y = GIVEN["x"][rare], GIVEN["y"][rare]
    result = export_model(by_power(50, 0), (x, y), sfreq=64)
    assert result.parity.keras_accuracy > 0.8
    assert "is 50%, no better than chance (50%)" in caplog.text

    caplog.clear()
    export_model(by_power(2.5, -2.5), (x, 1 - y), sfreq=64)
    order = caplog.text.split("--classes ")[1].strip()
    caplog.clear()
    result = export_model(by_power(2.5, -2.5), (x, 1 - y), sfreq=64, classes=order)
    assert (tuple(result.metadata.classes), result.parity.keras_accuracy) == (("seizure", "non-seizure"), 1)
    assert "accuracy" not in caplog.text


@pytest.mark.usefixtures("in_this_process", "workdir")
def test_two_sigmoids_in_int8():
    model = by_power(2.0, -3.0, activation="sigmoid")
    result = export_model(model, Dataset.from_arrays(**GIVEN), "int8")
    units = model(GIVEN["x"]).numpy()
    found = load_model(result.file).predict(GIVEN["x"])
    np.testing.assert_allclose(found, units / units.sum(axis=1, keepdims=True), atol=0.05)


@pytest.mark.parametrize(
    ("n_units", "asked", "task"), [(5, None, "five-class"), (1, None, "binary"), (2, "focal", "focal")]
)
def test_the_task_follows_the_outputs(workdir, n_units, asked, task):
    pieces = layers.TimeDistributed(layers.Flatten())
    keras.Sequential([keras.Input((2, 89, 1)), pieces, layers.GRU(n_units)]).save("mine.keras")
    own, windows = open_own_model("mine.keras", "simulated", 173.61, (), asked)
    assert (own.record["trained_on"]["task"], windows.n_times, own.record["n_chans"]) == (task, 178, 1)


def test_a_two_class_model_takes_the_binary_task_of_more_classes():
    y = np.array(["rest", "sleep", "seizure"])[np.arange(240) % 3]
    _, windows = open_own_model(by_power(0, 0), (GIVEN["x"], y), 64, ())
    assert np.array_equal(windows.labels, y == "seizure")


def edited(path, old, new):
    with zipfile.ZipFile(path) as source, zipfile.ZipFile("edited.keras", "w") as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, content.replace(old.encode(), new.encode()) if ".json" in name else content)
    return Path("edited.keras")


def test_a_module_that_a_file_names_is_not_imported(workdir, monkeypatch):
    Path("named.py").write_text("open('ran', 'w').close()\ndef step(x): return x")
    monkeypatch.syspath_prepend(workdir)
    detector(layers.Activation("softsign")).save("mine.keras")
    function = {"module": "named", "class_name": "function", "config": "step", "registered_name": "step"}
    with pytest.raises(InputError, match="the function step in the layer 'activation"):
        load_keras(edited("mine.keras", '"softsign"', json.dumps(function)))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mine.keras"], "Give --data windows.npz"),
        (["none.keras", "--data", "windows.npz"], "none.keras does not exist"),
        (["cut.keras", "--data", "windows.npz"], "cut.keras is cut off"),
        (["windows.npz", "--data", "windows.npz"], "zip archive without a Keras model"),
        (["mine.keras", "--data", "windows.npz", "--task", "focal"], "Choose one of: binary"),
        (["mine.keras", "--data", "windows.npz", "--classes", "a,b,c"], "has non-seizure,seizure"),
        (["--task", "binary"], "need a Keras file"),
        (["--data", "windows.npz"], "A run holds its own windows"),
        (["mine.keras", "--data", "few.npz"], "too few different windows"),
        (["mine.keras", "--data", "."], "Give --sfreq"),
        (["mine.keras", "--data", "simulated"], "Give --sfreq"),
        (["mine.keras", "--data", "windows.npz", "--import", "none.py"], "none.py does not exist"),
    ],
)
def test_bad_input_is_refused_before_the_conversion(cli, workdir, monkeypatch, arguments, message):
    monkeypatch.setattr("seizure_tf.export.export.convert_in_child", lambda *_: pytest.fail("it converted"))
    detector().save("mine.keras")
    Path("cut.keras").write_bytes(Path("mine.keras").read_bytes()[:500])
    np.savez("windows.npz", **GIVEN)
    np.savez("few.npz", **own_windows(7))
    np.save("recording.npy", GIVEN["x"][0])
    outcome = cli("export", *arguments)
    assert outcome.code == 2
    assert message in " ".join(outcome.err.split())
