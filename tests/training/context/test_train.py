from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from seizure_tf import detect, export_run, get_model, load_model, load_run, train
from seizure_tf.detection.event_rule import EventRule, log_odds
from seizure_tf.detection.sweep import ProbabilitySeries
from seizure_tf.scoring.reference import Reference
from seizure_tf.simulation import waveforms, waves
from seizure_tf.training.context import sampler, trainer
from seizure_tf.training.context.thresholds import OutOfFold, choose_rule
from seizure_tf.training.context.trainer import ContextTrainer, lead_of
from tests.detection.signals import SFREQ, write_edf
from tests.training.detector.ward import ELECTRODES, corpus_of

SEIZURES = [(80, 110), (220, 250)]


@pytest.fixture(scope="module")
def seen():
    """The patients of each fit, and each recording's out-of-fold outputs."""
    return SimpleNamespace(patients=[], outputs={})


@pytest.fixture(scope="module")
def trained(tmp_path_factory, seen):
    folder, rng = tmp_path_factory.mktemp("context"), np.random.default_rng(0)
    for name in ("sub-smith1", "sub-smith2"):
        rows = np.array([15 * waves.background(rng, 400 * SFREQ, SFREQ) for _ in ELECTRODES])
        for onset_s, end_s in SEIZURES:
            wave = waveforms.absences(rng, 1, np.arange((end_s - onset_s) * SFREQ) / SFREQ)
            rows[1, onset_s * SFREQ : end_s * SFREQ] += 100 * wave[0]
        labels = [(onset_s, end_s - onset_s, "seizure") for onset_s, end_s in SEIZURES]
        write_edf(folder / "ward" / name / "night.edf", rows.T, ELECTRODES, labels)
    fit, fits = ContextTrainer.fit, []

    def fit_the_folds(own, split, session):  # compiling a third fit would take long, and show nothing new
        seen.patients.append([recording.reference.patient for recording in split.train])
        fits.append(fit(own, split, session) if split.test else fits[-1])
        return fits[-1]

    def keep(series, cold):
        seen.outputs[series.reference.patient] = series.probabilities, cold
        return OutOfFold(series, cold)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ContextTrainer, "fit", fit_the_folds)
        patch.setattr(trainer, "OutOfFold", keep)
        patch.setattr(trainer, "_COLD_HOURS", 0.15)
        patch.setattr(sampler, "_N_SHAPES", 100)
        patch.setattr(trainer, "_FEWEST_STEPS", 250)
        run = train("context-cnn", data=folder / "ward", folds=2, epochs=1, out=folder / "run")
    return run, folder / "ward" / "sub-smith1" / "night.edf"


def test_the_folds_are_scored_and_the_model_is_fitted_on_everybody(trained, seen):
    run, _ = trained
    events = run.metrics["cross_validation"]["events"]
    assert (events["n_found"], events["n_seizures"]) == (4, 4)
    assert run.record["split"]["train"]["groups"] == seen.patients[-1] == ["sub-smith1", "sub-smith2"]
    # A fold's curve has the other patient's hours alone.
    hours = [load_run(run.path / "folds" / fold).record["operating_curve"]["hours"] for fold in "12"]
    assert sum(hours) == pytest.approx(run.record["operating_curve"]["hours"], abs=1e-3)


def test_a_fold_is_scored_as_detect_would_and_only_some_hours_again_without_a_baseline(trained, seen):
    run, night = trained
    fold = load_run(run.path / "folds" / str(1 + seen.patients.index(["sub-smith2"])))
    warm, cold = seen.outputs["sub-smith1"]
    expected = detect(night, fold).channel_probabilities
    np.testing.assert_allclose(warm, expected, atol=0.1)  # int8 against float
    np.testing.assert_array_equal(cold[:20], warm[:20])
    assert cold.shape == warm.shape
    assert not np.allclose(cold[60:], warm[60:])
    assert not len(seen.outputs["sub-smith2"][1])


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-4), ("int8", 0.1)])
def test_the_file_streams_as_the_run_does(trained, precision, tolerance, tmp_path):
    run, night = trained
    result = export_run(run, precision, out=tmp_path / "own.tflite")
    assert result.parity.n_windows > 5000
    assert b"smith" not in result.file.read_bytes()
    of_run, of_file = (detect(night, model) for model in (run, load_model(result.file)))
    np.testing.assert_allclose(of_file.channel_probabilities, of_run.channel_probabilities, atol=tolerance)
    assert len(of_file.events) == len(of_run.events) >= 2


def test_every_command_takes_the_run_or_refuses_it_by_name(trained, cli, tmp_path):
    run, night = trained
    for command in (
        ["inspect", run.path],
        ["compare", run.path],
        ["evaluate", run.path, "--data", night.parent],
    ):
        outcome = cli(*command)
        assert outcome.code == 0, outcome.err
    assert "has no test part" in cli("evaluate", run.path).err
    assert "streaming detector" in cli("compress", run.path, "--max-kb", 20, "--out", tmp_path / "small").err
    assert "no --dynamic form" in cli("export", run.path, "--dynamic", "--out", tmp_path / "own.tflite").err


def test_a_bare_keras_model_detects_at_the_recordings_rate():
    import keras

    window = keras.Input((SFREQ, 1))
    size = keras.layers.GlobalAveragePooling1D()(keras.ops.abs(window))
    model, signal = (
        keras.Model(window, keras.ops.sigmoid(size - 50)),
        np.random.default_rng(0).normal(0, 9, 60 * SFREQ),
    )
    signal[20 * SFREQ : 40 * SFREQ] *= 30
    (event,) = detect(signal, model, sfreq=SFREQ).events
    np.testing.assert_allclose((event.onset_s, event.end_s), (20, 40), atol=1.5)


def test_one_threshold_gives_each_number_of_channels_the_same_rate():
    rng, rule = np.random.default_rng(0), EventRule.from_dict(get_model("context-cnn").event_rule)

    def series(n_chans, shift):
        odds = shift + 0.6 * rng.gumbel(size=(3600, 1)).repeat(10, axis=0) + np.zeros(n_chans)
        reference = Reference("night", "someone", "", len(odds), [])
        return ProbabilitySeries(
            reference, np.arange(1.0, len(odds) + 1), np.float32(1 / (1 + np.exp(-odds))), 1, rule
        )

    all_series = [series(n_chans, shift) for n_chans, shift in ((1, -2), (1, -2), (14, -3.5), (14, -3.5))]
    chosen, curve, cases = choose_rule([OutOfFold(t, t.probabilities[:3600]) for t in all_series], rule)
    assert len(cases) == 8
    assert chosen.calibration[7] == (1, 0)
    rates = np.array(curve["false_alarms_per_day"])
    threshold = curve["thresholds"][np.abs(np.log(rates.clip(0.01) / 10)).argmin()]
    one, many = (
        sum(replace(t, rule=chosen).counts(threshold).n_false for t in pair)
        for pair in (all_series[:2], all_series[2:])
    )
    uncalibrated = sum(t.counts(threshold).n_false for t in all_series[:2])
    assert 3 <= many <= 16
    assert one < 40 < uncalibrated
    assert log_odds(threshold) > -1


def test_a_clip_is_led_by_its_own_patients_eeg_and_never_by_a_seizure():
    corpus = corpus_of(
        ("a", "p1", 100, []), ("a", "p1", 40, [(0, 40)]), ("a", "p1", 200, [(0, 50)]), ("a", "p2", 500, [])
    )
    parts = lead_of(corpus.recordings[1], corpus.recordings)
    assert [np.unique(corpus.rows(part, 0, part.n_samples)).tolist() for part in parts] == [[3], [1]]
    assert [part.reference.duration_s for part in parts] == [80, 100]
    assert lead_of(corpus.recordings[0], corpus.recordings) == []
