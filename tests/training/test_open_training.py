"""Callbacks, class weights, recipes, seeds, `config.toml` and jobs, on a model of a few weights."""

import tomllib
from dataclasses import asdict, replace
from pathlib import Path

import keras
import numpy as np
import pytest

from seizure_tf import Dataset, InputError, get_model, load_run, train
from seizure_tf.conditioning.conditioner import Conditioner
from seizure_tf.reports import run_report
from tests.own_windows import own_windows
from tests.training.detector.ward import write_patient

GIVEN = own_windows(120)
DATA = Dataset.from_arrays(**GIVEN)


def tiny(n_classes):
    return keras.Sequential(
        [keras.layers.GlobalMaxPooling1D(), keras.layers.Rescaling(0.02), keras.layers.Dense(n_classes)]
    )


def weights_of(run):
    return np.concatenate([weights.ravel() for weights in run.load_model().get_weights()]).tolist()


@pytest.fixture(autouse=True)
def no_reports(workdir, monkeypatch):
    monkeypatch.setattr(run_report, "run_report", lambda *_: "")


def test_callbacks_that_only_watch_change_nothing():
    watchers = [keras.callbacks.CSVLogger("log.csv"), keras.callbacks.ModelCheckpoint("{epoch}.keras")]
    run = train(tiny, data=DATA, epochs=3, callbacks=watchers)
    assert weights_of(run) == weights_of(train(tiny, data=DATA, epochs=3))
    logged = np.genfromtxt("log.csv", delimiter=",", names=True)["val_loss"]
    assert logged.tolist() == pytest.approx([epoch["val_loss"] for epoch in run.record["history"]])
    assert Path("3.keras").exists()


def test_callbacks_set_the_rate_stop_each_fold_and_choose_the_epoch():
    # The loss falls, so by `mode="max"` the first epoch is the best.
    stopping = keras.callbacks.EarlyStopping("loss", patience=2, mode="max", restore_best_weights=True)
    halving = keras.callbacks.LearningRateScheduler(lambda epoch: 0.02 / 2**epoch)
    run = train(tiny, data=DATA, epochs=9, folds=2, callbacks=[stopping, halving])
    for fold in (load_run(run.path / "folds" / number) for number in "12"):
        assert [epoch["learning_rate"] for epoch in fold.record["history"]] == pytest.approx(
            [0.02, 0.01, 0.005]
        )
        assert fold.record["best_epoch"] == 1
    assert weights_of(run) == weights_of(train(tiny, data=DATA, epochs=1, folds=2, callbacks=[halving]))


def test_a_class_of_weight_zero_is_never_predicted():
    for class_weight, predicted in (({"non-seizure": 0}, 1), ({1: 0}, 0)):
        run = train(tiny, data=DATA, epochs=4, learning_rate=0.3, class_weight=class_weight)
        assert set(run.test_probabilities().argmax(axis=1)) == {predicted}


def test_an_edited_recipe_is_used_whatever_the_task():
    spec = replace(get_model("edge-cnn"), build=tiny)
    edited = replace(spec.recipe, learning_rate=1e-5, epochs=1)
    for run in (train(replace(spec, recipe=edited), data=DATA), train(spec, data=DATA, recipe=edited)):
        assert run.record["recipe"] | {"augmentation": 0} == asdict(edited) | {"augmentation": 0}
    changed = train(spec, data=DATA, recipe={"epochs": 1, "augmentation": {"flip_sign": False}}).record[
        "recipe"
    ]
    assert (
        changed["keep"],
        changed["augmentation"]["flip_sign"],
        changed["augmentation"]["noise_share"],
    ) == ("best", False, 0.5)


def test_seeds_repeat_on_one_split():
    plain, first, second = (
        train(tiny, data=DATA, epochs=1, seed=a, split_seed=b) for a, b in ((1, None), (1, 4), (4, None))
    )
    assert plain.record["split"] != first.record["split"] == second.record["split"]
    assert weights_of(first) != weights_of(second)


def test_a_config_repeats_a_run_of_objects_from_the_command_line(cli):
    recipe = replace(get_model("edge-cnn").recipe, average_steps=None)
    spec = replace(get_model("edge-cnn"), name="mine", build=tiny)
    run = train(
        spec,
        data=DATA,
        epochs=2,
        seed=3,
        split_seed=1,
        recipe=recipe,
        class_weight={"seizure": 2},
        out="first",
    )
    assert cli("train", "--config", "first/config.toml", "--out", "again").code == 0
    again = load_run("again")
    assert weights_of(again) == weights_of(run)
    assert (again.record["settings"], again.metrics) == (run.record["settings"], run.metrics)
    assert len(train(config="again", recipe={"epochs": 1}).record["history"]) == 1
    longer = train(config="again", epochs=3)
    assert (
        len(longer.record["history"])
        == tomllib.loads((longer.path / "config.toml").read_text())["epochs"]
        == 3
    )


def test_folds_over_jobs_give_the_same_runs():
    here, spread = (train(tiny, data=DATA, epochs=1, folds=2, jobs=jobs) for jobs in (1, 2))
    for fold in ("folds/1", "folds/2"):
        assert weights_of(load_run(spread.path / fold)) == pytest.approx(
            weights_of(load_run(here.path / fold)), abs=1e-6
        )


def test_a_folder_is_preprocessed_by_the_jobs(monkeypatch):
    for number in (1, 2, 3):
        write_patient(Path(f"ward/sub-{number}/night.edf"), 60, [(20, 40)], seed=number)
    monkeypatch.setattr(Conditioner, "push", None)  # in this process alone
    run = train(tiny, data="ward", epochs=1, jobs=2)
    assert run.record["trained_on"]["grouped_by"] == "patient"


def test_a_specs_own_recipe_is_checked():
    spec = get_model("edge-cnn")
    with pytest.raises(InputError, match="recipe's epochs is 0"):
        train(replace(spec, recipe=replace(spec.recipe, epochs=0)), data=DATA)


def test_several_sources_are_one_data_set_and_a_copy_is_refused():
    for name, seed in (("a,1", 0), ("b", 1), ("copy", 1)):
        np.savez(f"{name}.npz", **own_windows(120, seed))
    run = train(tiny, data=["a,1.npz", "b.npz"], epochs=1)
    assert sum(run.record["split"][part]["n_windows"] for part in ("train", "validation", "test")) == 240
    with pytest.raises(InputError, match="in another source too"):
        train(tiny, data="b.npz,copy.npz")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"recipe": {"epoch": 3}}, "Unknown recipe setting 'epoch'"),
        ({"recipe": {"schedule": "linear"}}, "schedule cannot be 'linear'"),
        ({"recipe": {"batch_size": 0}}, "batch_size is 0"),
        ({"recipe": 3}, "recipe cannot be 3"),
        ({"class_weight": {"ictal": 2}}, "'ictal'. Choose one of: non-seizure, seizure"),
        ({"class_weight": {0: -1}}, "weights of 0 or more"),
        ({"callbacks": [print]}, "Give a list of keras.callbacks"),
        ({"callbacks": [keras.callbacks.Callback()], "jobs": 2}, "cannot reach other processes"),
        ({"split_seed": -1}, "--split-seed is -1"),
        ({"epochs": "3"}, "epochs cannot be '3'"),
        ({"jobs": 0}, "--jobs is 0"),
        ({"config": "none.toml"}, "Cannot read none.toml"),
        ({"config": b""}, "my.toml holds no setting"),
        ({"config": b"epochs = "}, "not valid TOML"),
        ({"config": b'epochs = "3"'}, "my.toml.*no valid 'epochs'"),
        ({"config": b"epoch = 3"}, "my.toml: Unknown train setting 'epoch'"),
    ],
)
def test_bad_arguments_get_a_message_and_leave_no_run(workdir, arguments, message):
    if isinstance(arguments.get("config"), bytes):
        Path("my.toml").write_bytes(arguments["config"])
        arguments = {"config": "my.toml"}
    with pytest.raises(InputError, match=message):
        train(tiny, data=DATA, **arguments)
    assert not list(workdir.glob("runs/*"))
