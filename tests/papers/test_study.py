from dataclasses import replace

import numpy as np
import pytest

from seizure_tf.errors import InputError
from seizure_tf.papers import liu2020, study, trial, xu2020
from seizure_tf.papers.contenders import spectral_features
from seizure_tf.papers.reproduce import Settings
from seizure_tf.papers.trial import Protocol, Trial
from seizure_tf.runs.run import load_run


def simulated(model, kind="grouped", **fields):
    return Trial(model, "simulated", "binary", Protocol(kind), 178, 173.61, **fields)


def recipe_of(one):
    return one.trainer(one.split()).recipe


def run(one, folder):
    (folder / "jobs").mkdir(exist_ok=True)
    job = study.job_of(one, folder / "jobs")
    return job.function(**job.arguments)


def test_words_of_a_kind_add_up_and_kinds_narrow(tmp_path):
    chosen = study.selected(xu2020.plan(Settings(tmp_path)), ["svm", "dnn", "binary", "grouped"])
    assert [one.name for one in chosen] == ["svm binary grouped 1", "dnn binary grouped 1"]


def test_liu_has_the_papers_twenty_repeats(tmp_path):
    chosen = study.selected(liu2020.plan(Settings(tmp_path)), ["c-lstm", "paper", "1s", "50-50", "clean"])
    assert [(one.n_times, one.repeat) for one in chosen] == [(174, repeat) for repeat in range(20)]


def test_a_short_training_does_not_wait_for_a_plateau():
    full, short = recipe_of(simulated("cnn-lstm")), recipe_of(simulated("cnn-lstm", epochs=12))
    assert (full.epochs, full.schedule, full.plateau_patience) == (100, "plateau", 10)
    assert (short.epochs, short.schedule) == (12, "cosine")


def test_the_expected_time_scales_one_timing_by_each_trials_work(tmp_path):
    def run_jobs(jobs, _):
        (job,) = jobs
        assert job.function(**job.arguments)["time_step_s"] > 0
        job.result_path(tmp_path).touch()
        return [{"start_s": 2, "time_step_s": 1e-3}]

    trials = [simulated("dnn", epochs=3), simulated("dnn", epochs=30), simulated("svm")]
    work = [(one, study.work_of(one)) for one in trials]
    assert [amount for _, amount in work] == pytest.approx([work[0][1], 10 * work[0][1], 0])
    assert study.expected_s(work, run_jobs, tmp_path, 1) == pytest.approx(4 + 11e-3 * work[0][1])
    assert not list(tmp_path.iterdir()), "a timing is not kept"


def test_windows_never_shift_where_the_split_divides_recordings():
    assert recipe_of(simulated("edge-cnn")).augmentation.shift
    assert not recipe_of(simulated("edge-cnn", "rows")).augmentation.shift


def test_noise_is_in_training_and_in_the_test_windows(tmp_path, monkeypatch):
    seen = []
    predict = trial.predict
    monkeypatch.setattr(trial, "predict", lambda model, x: seen.append(x) or predict(model, x))
    noisy = simulated("lstm", snr_db=10.0, epochs=1, quick=True)
    run(noisy, tmp_path)
    clean = noisy.split().test.read()
    assert np.mean((seen[0] - clean).var(axis=1) / clean.var(axis=1)) == pytest.approx(0.1, rel=0.05)
    augmentation = recipe_of(noisy).augmentation
    assert (augmentation.noise_share, augmentation.noise_snr_db) == (1, (10, 10))


@pytest.mark.parametrize("model", ["k-nn", "svm", "tree", "spectral-gb", "cnn", "dcnn"])
def test_each_baseline_trains_and_gives_probabilities(model, tmp_path):
    result = run(simulated(model, epochs=1, quick=True), tmp_path)
    assert result["probabilities"].shape == (len(result["labels"]), 2)
    np.testing.assert_allclose(result["probabilities"].sum(axis=1), 1, rtol=1e-5)
    assert not result["divides_recordings"]


def test_a_registered_model_leaves_a_run_with_the_same_results(tmp_path):
    result = run(simulated("c-lstm", epochs=2), tmp_path)
    scores = result["test"]["window"]
    assert scores["auc"] > 0.8
    assert load_run(result["run"]).record["metrics"]["test"]["window"]["confusion"] == scores["confusion"]


def test_a_worker_with_other_data_refuses(tmp_path):
    job = study.job_of(simulated("svm"), tmp_path)
    with pytest.raises(InputError, match="differs from this machine's"):
        job.function(**job.arguments | {"checksum": "other"})


def test_a_kept_result_serves_only_the_same_trial(tmp_path):
    one = simulated("dnn")
    others = [replace(one, epochs=3), replace(one, seed=1), replace(one, quick=True), replace(one, snr_db=10)]
    assert len({study.job_of(t, tmp_path).result_path(tmp_path) for t in [one, *others]}) == 5


def test_spectral_features_find_a_tone_and_survive_a_flat_line():
    tone = np.sin(2 * np.pi * 11 * np.arange(178) / 173.61)
    features = spectral_features(np.stack([tone, 0 * tone])[:, :, None].astype(np.float32), 173.61)
    assert features[0, :17].argmax() == 5  # 10 to 12 Hz
    assert np.isfinite(features).all()


def test_xus_model_runs_all_of_the_papers_epochs():
    for task in ("binary", "five-class"):
        recipe = recipe_of(replace(simulated("cnn-lstm"), task=task))
        assert (recipe.epochs, recipe.stop_patience) == (100, None)
