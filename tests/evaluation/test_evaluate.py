"""`evaluate` with a Keras model, and with the public patients that a shipped detector was trained on."""

import json
import shutil

import numpy as np
import pytest

from seizure_tf import InputError, evaluate
from seizure_tf.evaluation.public_patients import trained_patients
from seizure_tf.exported.metadata import read_metadata
from seizure_tf.exported.shipped import default_detector, model_file
from tests.datasets.public.bonn_files import write_bonn
from tests.detection.signals import eeg, write_edf
from tests.own_windows import N_TIMES, SFREQ, own_windows


def write_patients(folder, *names):
    for seed, name in enumerate(names):
        write_edf(folder / name, eeg(40, seed=seed), annotations=[(10, 20, "seizure")])
    return folder


def patients_in(events):
    return [row["name"] for row in events["patients"]]


@pytest.mark.parametrize("name", ["scalp-cnn", "edge-cnn-detector"])
def test_a_copy_of_a_shipped_detector_sets_its_patients_apart(cli, workdir, name):
    data = write_patients(workdir / "eeg", "chb02/chb02_01.edf", "chb21/chb21_19.edf", "PN03/PN03-1.edf")
    copy = shutil.copy(model_file(name), workdir / "copy.tflite")
    result = evaluate(copy, data=data)
    assert (result.held_out, patients_in(result.metrics["events"])) == (True, ["pn03", "chb02"])
    assert patients_in(result.set_apart) == ["chb01"], "chb21 is the same person"
    assert "Set apart" in cli("evaluate", name, "--data", data).out
    assert evaluate(name, data=data / "chb21").held_out is False


def test_szcores_copy_of_siena_is_known_by_its_description(workdir):
    data = write_patients(workdir / "eeg", "sub-00/ses-01/eeg/a.edf", "sub-03/ses-01/eeg/b.edf")
    assert evaluate("scalp-cnn", data=data).set_apart is None
    (data / "dataset_description.json").write_text(json.dumps({"Name": "BIDS Siena Scalp EEG Database"}))
    assert patients_in(evaluate("scalp-cnn", data=data).set_apart) == ["sub-00"]


def test_several_sources_are_scored_together_and_apart(workdir):
    for name in ("city", "home"):
        write_patients(workdir / name, "sub-01/a.edf")
    result = evaluate("edge-cnn-detector", data="city,home")
    assert (result.data, patients_in(result.metrics["events"])) == (
        "city + home",
        ["city/sub-01", "home/sub-01"],
    )


def test_the_default_detectors_card_lists_its_public_patients():
    assert {code[:2] for code in trained_patients(read_metadata(default_detector()).info)} == {"ch", "pn"}


def test_a_keras_model_is_scored_in_memory_and_from_its_file(cli, workdir):
    import keras

    layers = keras.layers
    model = keras.Sequential(
        [keras.Input((N_TIMES, 3)), layers.GlobalMaxPooling1D(), layers.Dense(2, "softmax")]
    )
    model.layers[-1].set_weights([np.array([[0, 1]] * 3), np.array([0, -210])])
    given = own_windows()
    result = evaluate(model, data=(given["x"], given["y"]), sfreq=SFREQ)
    assert (result.held_out, result.metrics["window"]["confusion"]) == (None, [[120, 0], [0, 120]])
    model.save("mine.keras")
    np.savez("windows.npz", **given)
    assert "100.00%" in cli("evaluate", "mine.keras", "--data", "windows.npz").out

    five = keras.Sequential([keras.Input((178, 1)), layers.GlobalMaxPooling1D(), layers.Dense(5, "softmax")])
    assert evaluate(five, data=write_bonn(workdir / "bonn")).task == "five-class"
    for wrong, message in ((model, "holds no test data"), (7, "is no trained Keras 3 model")):
        with pytest.raises(InputError, match=message):
            evaluate(wrong, data=None if wrong is model else "windows.npz")
