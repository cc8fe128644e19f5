import shutil

import numpy as np
import pytest
from scipy.special import expit

from seizure_tf import detect, evaluate, export_run, get_model, load_run, read_metadata, train
from seizure_tf.errors import InputError
from seizure_tf.training import fit
from seizure_tf.training.detector import batches, objective
from seizure_tf.training.fit import predict
from tests.compatibility.stored_runs import lost_keys
from tests.training.detector.ward import write_patient

SEIZURES = [(60, 90), (300, 330)]


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ward")
    for number in range(1, 4):
        write_patient(folder / f"sub-smith{number}" / "night.edf", 600, SEIZURES, seed=number)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(objective, "_FEWEST_STEPS", 40)
        patch.setattr(batches, "_N_SHAPES", 200)
        yield folder


@pytest.fixture(scope="module")
def folds(ward, cli, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "folds"
    two = shutil.copytree(ward, out.with_name("two"), ignore=shutil.ignore_patterns("sub-smith3"))
    interrupted, save = out.with_name("interrupted"), fit.save_checkpoint

    def save_and_copy_the_first(*arguments):
        save(*arguments)
        if not interrupted.exists():
            shutil.copytree(out, interrupted)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "save_checkpoint", save_and_copy_the_first)
        outcome = cli("train", "scalp-cnn", "--data", two, "--folds", "patients", "--epochs", 2, "--out", out)
    assert outcome.code == 0, outcome.err
    return load_run(out), outcome, two


def test_folds_report_events_for_every_patient(folds):
    run, outcome, _ = folds
    assert not lost_keys(run, "detector")
    events = run.metrics["cross_validation"]["events"]
    assert sorted(row["name"] for row in events["patients"]) == ["sub-smith1", "sub-smith2"]
    assert (events["n_found"], events["n_seizures"], events["n_false"]) == (4, 4, 0)
    assert "sub-smith2" in outcome.out
    assert "sub-smith2" in run.report.read_text(encoding="utf-8")


def test_the_export_is_small_names_nobody_and_detects_as_the_run_said(folds, tmp_path):
    run, _, data = folds
    file = export_run(run, "int8", out=tmp_path / "detector.tflite").file
    assert file.stat().st_size < 100_000
    assert b"smith" not in file.read_bytes()
    (tested,), (trained,) = (run.record["split"][part]["groups"] for part in ("test", "train"))
    assert detect(data / trained / "night.edf", file).in_training_data
    found = detect(data / tested / "night.edf", file, false_alarms_per_day=2)
    assert not found.in_training_data
    assert found.detector.threshold == read_metadata(file).threshold == run.record["threshold"]
    assert found.channels == ("F7-T7", "T7-P7", "F7-CZ")
    assert [(e.onset_s, e.end_s) for e in found.events] == [pytest.approx(s, abs=8) for s in SEIZURES]
    events, recorded = evaluate(file, data=data).metrics["events"], run.metrics["test"]["events"]
    for key in ("n_found", "n_false", "hours"):
        assert events[key] == pytest.approx(recorded[key], abs=0.01)


def test_training_computes_what_keras_does_and_the_gain_hardly_matters(folds):
    model, x = folds[0].load_model(), folds[0].windows("test").x[::10]
    expected = predict(model, x)[:, 1]
    assert np.ptp(expected) > 0.5
    np.testing.assert_allclose(expit(objective.scorer(model)(x[:, :, 0])), expected, atol=1e-4)
    np.testing.assert_allclose(predict(model, x / 2)[:, 1], expected, atol=0.05)


def test_an_interrupted_fold_resumes_to_the_same_weights(folds):
    run = folds[0]
    out = run.path.with_name("interrupted")
    shutil.copytree(run.path / "folds" / "2", out / "folds" / "2")
    resumed = train(resume=True, out=out)
    np.testing.assert_array_equal(resumed.test_probabilities(), run.test_probabilities())
    assert resumed.metrics == run.metrics


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (
            "scalp-cnn",
            {"preprocess": "zscore", "background_s": 60},
            "Leave out --preprocess and --background",
        ),
        ("scalp-cnn", {"folds": "some"}, "Give 2 or more, or patients"),
        ("scalp-cnn", {"folds": 4}, "needs seizures in 4 patients"),
        ("scalp-cnn", {"false_alarms_per_day": -1}, "Give a rate of 0 or more"),
        ("edge-cnn", {"false_alarms_per_day": 2}, "takes no --false-alarms-per-day"),
    ],
)
def test_what_cannot_be_done_is_refused_before_a_run_is_begun(ward, tmp_path, model, options, message):
    with pytest.raises(InputError, match=message):
        train(model, data=ward, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_the_recipe_states_the_batch_that_is_drawn():
    assert get_model("scalp-cnn").recipe.batch_size == objective.BATCH_SIZE
