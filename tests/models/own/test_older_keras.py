"""Files that earlier Keras versions saved give the outputs that those versions gave."""

import json
import shutil
import zipfile
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest

from seizure_tf import Dataset, InputError, load_model, train
from seizure_tf.export.export import convert_run
from seizure_tf.files import LimitError
from seizure_tf.models.own import user_code
from seizure_tf.models.own.keras_file import has_custom_parts, load_keras

STORED = Path(__file__).with_name("older_keras")
PROGRAM = {"class_name": "TFSMLayer", "module": "keras.layers", "config": {"name": "hidden"}}
SMALL = ("sequential", "built_late", "custom")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("older_keras")
    for path in STORED.glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            archive.extractall(folder / path.stem)
    return folder


def assert_same_outputs(model, file):
    expected = json.loads(file.with_suffix(".json").read_text())
    outputs = keras.tree.flatten(model(np.float32(expected["x"])))
    for found, (branch, values) in zip(outputs, expected["outputs"].items(), strict=True):
        np.testing.assert_allclose(found, values, atol=1e-5, equal_nan=False, err_msg=branch)


@pytest.mark.filterwarnings("ignore:.*mask", "ignore:The structure of `inputs`", "ignore:.*rms_scaling")
@pytest.mark.parametrize(
    "name",
    [
        *("2.2.4/graph.h5", "tf2.3/graph.h5", "2.15/graph.keras", "3.0/graph.keras", "3.6/graph.h5"),
        *(f"{version}/{model}.h5" for version in ("2.2.4", "tf2.3", "2.15", "3.6") for model in SMALL),
        *(f"{version}/{model}.keras" for version in ("2.15", "3.0", "3.6") for model in SMALL),
        "2.15/cudnn.h5",
    ],
)
def test_the_outputs_are_those_of_the_keras_that_saved_it(stored, name):
    imports = [STORED / "make.py"] * ("custom" in name)
    assert_same_outputs(load_keras(stored / name, imports), stored / name)


@pytest.mark.parametrize(
    ("name", "suffix"), [("2.15/sequential.h5", ".keras"), ("3.6/sequential.keras", ".h5")]
)
def test_the_format_is_told_by_the_content(stored, tmp_path, cli, name, suffix):
    for copy in (tmp_path / f"model{suffix}", tmp_path / "best"):
        shutil.copy(stored / name, copy)
        shown = json.loads(cli("inspect", copy, "--json").out)
        assert (shown["input_shape"], shown["output_shapes"], shown["n_weights"]) == ([12, 4], [[2]], 172)
    assert_same_outputs(load_keras(copy), stored / name)


def edited(source, target, change):
    """A copy of an HDF5 model, after `change` has been given its list of layers."""
    with h5py.File(shutil.copy(source, target), "r+") as file:
        config = json.loads(file.attrs["model_config"])
        change(config["config"]["layers"])
        file.attrs["model_config"] = json.dumps(config)
    return target


def test_weights_alone_need_the_json_beside_them(stored, tmp_path):
    with h5py.File(stored / "2.2.4/sequential.h5") as whole, h5py.File(tmp_path / "w.h5", "w") as alone:
        alone.attrs.update(whole["model_weights"].attrs)
        for name, group in whole["model_weights"].items():
            whole.copy(group, alone, name)
        config = json.loads(whole.attrs["model_config"])
    with pytest.raises(InputError, match=r"holds weights, but not.*load_weights"):
        load_keras(tmp_path / "w.h5")
    config["config"] = config["config"]["layers"]  # as Keras wrote it until 2.2.2
    (tmp_path / "w.json").write_text(json.dumps(config))
    assert_same_outputs(load_keras(tmp_path / "w.h5"), stored / "2.2.4/sequential.h5")


@pytest.mark.parametrize("version", ["2.15", "3.0"])
def test_paths_with_backslashes_as_written_on_windows(stored, tmp_path, version):
    source = stored / version / "sequential.keras"
    with zipfile.ZipFile(source) as archive, zipfile.ZipFile(tmp_path / "m.keras", "w") as copy:
        archive.extractall(tmp_path)
        with h5py.File(tmp_path / "model.weights.h5", "r+") as file:
            for name in list(file["layers"]):
                file.move(f"layers/{name}", f"layers\\{name}")
        for name in archive.namelist():
            copy.write(tmp_path / name, name)
    assert_same_outputs(load_keras(tmp_path / "m.keras"), source)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda layers: layers[-1]["config"].update(units=10**9), LimitError, "describes over .* holds 172"),
        (lambda layers: layers[-1]["config"].update(units=3), InputError, "do not have the shapes"),
        (lambda layers: layers[-1]["config"].update(name="other"), InputError, "no array for the weight"),
        (lambda layers: layers[2]["config"].update(virtual_batch_size=4), InputError, "virtual_batch_size"),
        (lambda layers: layers[-1].update(class_name="Attention"), InputError, "class Attention.*--import"),
        (lambda layers: layers[-1].update(class_name="TFSMLayer"), InputError, "program of its own"),
        (
            lambda layers: layers[-1]["config"].update(compile_config=PROGRAM),
            InputError,
            "program of its own",
        ),
        (lambda layers: layers[-1]["config"].update(activation="glu"), InputError, "function glu.*--import"),
    ],
)
def test_what_cannot_be_rebuilt_exactly_is_refused(stored, tmp_path, change, error, message):
    with pytest.raises(error, match=message):
        load_keras(edited(stored / "2.15/sequential.h5", tmp_path / "m.h5", change))


def test_an_import_that_lacks_the_lambda_is_not_asked_for_again(stored, tmp_path, monkeypatch, cli):
    monkeypatch.setattr(user_code, "_functions", {})
    source = (STORED / "make.py").read_text().replace("1 - v[:, 2:] * 0.5", "v[:, 2:] * 0.5 - 1")
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(
        InputError, match=r"a lambda in the layer.*line \d+.*mine.py does not define"
    ) as caught:
        load_keras(stored / "2.2.4/custom.h5", [tmp_path / "mine.py"])
    assert "--import" not in str(caught.value)
    assert "the class Gain" in cli("inspect", stored / "2.2.4/custom.h5").out


def test_a_model_of_keras_2_exports_and_trains(stored, workdir, monkeypatch, cli):
    """Its LSTM has Keras 2's hard sigmoid."""
    monkeypatch.setattr("seizure_tf.export.export.convert_in_child", convert_run)
    file = stored / "2.2.4/sequential.h5"
    x, y = np.random.default_rng(0).normal(0, 5, (60, 12, 4)), np.arange(60) % 2
    np.savez("windows.npz", x=x, y=y, sfreq=12)
    assert cli("export", file, "--data", "windows.npz", "--out", "m.tflite").code == 0
    assert_same_outputs(load_model("m.tflite").predict, file)
    run = train(file, data=Dataset.from_arrays(x, y, 12, np.arange(60) // 6), epochs=1, learning_rate=1e-12)
    assert not has_custom_parts(run.path / "model.keras")
    gates = [layer.cell.recurrent_activation for layer in run.load_model().layers if hasattr(layer, "cell")]
    np.testing.assert_allclose([gate(np.float32(1)) for gate in gates], [0.7])
