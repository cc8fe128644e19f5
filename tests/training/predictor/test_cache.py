import shutil
from dataclasses import replace

import keras
import numpy as np
import pytest

from seizure_tf.errors import InputError
from seizure_tf.layers import CSP
from seizure_tf.models.csp_cnn import split_bands
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.training.predictor import trials as cache
from seizure_tf.training.predictor.patient import entries_by_patient, load_patient
from seizure_tf.training.predictor.trials import Extractor, covariances, splice
from tests.training.predictor.patients import write_patient

FILES = {"b.edf": (0, 203, []), "a.edf": (210, 100, [(50, 60)])}


def patient_in(folder):
    return load_patient(folder.name, *entries_by_patient(folder).values())


def test_trials_follow_the_headers_and_never_cross_a_gap_or_a_dead_channel(tmp_path):
    samples = write_patient(tmp_path / "p", FILES, flat_s=(71, 78))
    patient = patient_in(tmp_path / "p")
    assert list(patient.starts_s.items()) == [("b.edf", 0), ("a.edf", 210)]
    assert patient.seizures == [(260, 270)]

    trials = cache.open_trials(patient, tmp_path / "cache")
    expected_s = [t for t in [*range(0, 200, 5), *range(210, 310, 5)] if t not in (70, 75, 280, 285)]
    assert trials.onsets_s.tolist() == expected_s
    assert trials.onsets_s[trials.has_signal].tolist() == [t for t in expected_s if t < 260 or t == 270]
    which = np.searchsorted(trials.onsets_s, [215, 160])  # the second one begins another block
    signals = np.stack([samples["a.edf"][5 * 256 : 10 * 256], samples["b.edf"][160 * 256 : 165 * 256]])
    np.testing.assert_array_equal(trials.read("signals", which), signals)
    np.testing.assert_allclose(trials.read("covariances", which), covariances(signals), rtol=1e-3, atol=0.1)


def test_a_recording_is_read_again_only_if_its_content_or_its_labels_change(tmp_path, monkeypatch):
    cut, opened = cache._cut_trials, []
    monkeypatch.setattr(cache, "_cut_trials", lambda s: opened.append(s.recording.path.name) or cut(s))

    def files_read(patient):
        opened.clear()
        cache.open_trials(patient, tmp_path / "cache")
        return opened

    write_patient(tmp_path / "p", FILES)
    assert files_read(patient_in(tmp_path / "p")) == ["b.edf", "a.edf"]
    moved = patient_in(shutil.copytree(tmp_path / "p", tmp_path / "moved"))
    assert files_read(moved) == []
    assert files_read(replace(moved, seizures=[(100, 110)])) == ["b.edf", "a.edf"]
    write_patient(tmp_path / "moved", {"a.edf": FILES["a.edf"]}, flat_s=(1, 3))
    assert files_read(moved) == ["a.edf"]
    cache.open_trials(moved, tmp_path / "cache").stems[0].with_suffix(".signals").write_bytes(b"cut")
    assert files_read(moved) == ["b.edf"]


def test_other_rates_and_referential_channels_are_taken_and_a_file_without_them_is_left_out(tmp_path):
    electrodes = [f"EEG {name}-REF" for name in dict.fromkeys("-".join(BIPOLAR_18).split("-"))]
    write_patient(tmp_path / "p", {"a.edf": (0, 30, [])}, electrodes, sfreq=500)
    write_patient(tmp_path / "p", {"b.edf": (40, 30, [(10, 20)])}, BIPOLAR_18[:5])
    patient = patient_in(tmp_path / "p")
    assert "b.edf is left out" in patient.notes[0]
    assert patient.seizures == [(50, 60)]
    assert cache.open_trials(patient, tmp_path / "cache").onsets_s.tolist() == [0, 5, 10, 15, 20, 25]


def test_recordings_with_one_anonymised_start_are_kept_apart_and_a_copy_is_refused(tmp_path):
    write_patient(tmp_path / "p", {"a.edf": (0, 30, []), "b.edf": (0, 30, [(10, 20)])})
    patient = patient_in(tmp_path / "p")
    assert "overlap in time" in patient.notes[0]
    assert patient.preictal_periods() == [(86_430, 86_440)]
    shutil.copy(tmp_path / "p/b.edf", tmp_path / "p/c.edf")
    with pytest.raises(InputError, match=r"b\.edf and c\.edf are the same recording"):
        cache.open_trials(patient_in(tmp_path / "p"), tmp_path / "cache")


def test_a_spliced_trial_is_a_third_of_three_different_ones_with_no_step(monkeypatch):
    rng, drawn = np.random.default_rng(0), []
    monkeypatch.setattr(cache.Trials, "read", lambda _, kind, which: drawn.extend(which) or np.zeros(0))
    monkeypatch.setattr(cache, "covariances", len)
    list(cache.Trials(*[None] * 5).spliced(np.arange(4), 70, rng))
    chosen = np.reshape(drawn, (70, 3))
    assert all(len(set(row)) == 3 for row in chosen.tolist())
    donors = (rng.standard_normal((4, 1280, 2)) + 1000 * np.arange(4)[:, None, None])[chosen]
    steps = np.diff(splice(donors), axis=1)
    for third, (start, stop) in enumerate([(0, 426), (426, 852), (852, 1279)]):
        np.testing.assert_allclose(
            steps[:, start:stop], np.diff(donors[:, third], axis=1)[:, start:stop], atol=1e-9
        )


def test_features_from_covariances_are_those_of_the_models_layers():
    rng, labels = np.random.default_rng(0), np.arange(40) % 2
    sources = rng.standard_normal((40, 1280, 16)) * np.where(
        labels[:, None, None], np.linspace(0.5, 2, 16), 1
    )
    x = (10 * sources @ rng.standard_normal((16, 18)) + 300).astype(np.float32)
    x[:2] = 300  # flat
    extractor = Extractor.fit(covariances(x), labels)
    model = extractor.joined_with(keras.Sequential())
    in_graph = keras.Model(model.input, model.get_layer("features").output)(x)
    np.testing.assert_allclose(extractor.features(covariances(x)), in_graph, atol=0.02)

    bands, adapted = split_bands(x, 256.0)[1], CSP()
    adapted.adapt(bands, labels)
    np.testing.assert_allclose(
        adapted(bands)[..., :4], model.get_layer("csp_bands")(bands)[..., :4], atol=0.01
    )


def test_subfolders_are_days_of_one_patient_or_the_patients_of_a_cohort(tmp_path):
    for start_s, name in enumerate(("north", "south")):
        write_patient(tmp_path / "all" / name, {"a.edf": (100 * start_s, 10, [])})
    assert list(entries_by_patient(tmp_path / "all")) == ["all"]
    assert list(entries_by_patient(tmp_path / "all", is_cohort=True)) == ["north", "south"]


def test_the_two_ways_to_the_features_agree_on_real_eeg(real_data):
    clips = {
        kind: sorted((real_data / "chbmit/clips" / kind).glob("*.npy")) for kind in ("preictal", "ictal")
    }
    x = np.concatenate(
        [np.load(path)[:18, :2560].T.reshape(2, 1280, 18) for own in clips.values() for path in own]
    )
    x, labels = x.astype(np.float32), np.repeat([0, 1], [2 * len(own) for own in clips.values()])
    extractor = Extractor.fit(covariances(x), labels)
    model = extractor.joined_with(keras.Sequential())
    in_graph = keras.Model(model.input, model.get_layer("features").output)(x)
    np.testing.assert_allclose(extractor.features(covariances(x)), in_graph, atol=0.02)
