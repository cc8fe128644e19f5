"""The released `edge-cnn-detector` never changes, so what it makes of a simulated signal is known."""

import json
from dataclasses import replace

import numpy as np
import pytest

from seizure_tf import detect, export_run, load_run, monitor, train
from seizure_tf.errors import CheckFailedError, InputError
from seizure_tf.exported.model import load_model
from seizure_tf.exported.shipped import shipped_models
from seizure_tf.recordings.collection import find_recordings
from seizure_tf.recordings.labels.events_tsv import read_events
from seizure_tf.schema import Provenance
from seizure_tf.simulation import waveforms, waves
from seizure_tf.training.adaptation.last_layer import FineTuningSet
from seizure_tf.training.adaptation.parent import load_parent, simulated_windows
from seizure_tf.training.adaptation.reviewed import BACKGROUND, REJECTED, SEIZURE, Stretch, read_stretches
from seizure_tf.training.adaptation.trainer import (
    check_sensitivity,
    counts_of,
    held_out_counts,
    hold_false_alarms,
)
from seizure_tf.training.fit import predict
from tests.compatibility.stored_runs import lost_keys
from tests.detection.signals import SFREQ, write_detector, write_edf

RELEASED = "edge-cnn-detector"
DETECTORS = [name for name, file in shipped_models().items() if load_model(file).metadata.event_rule]
TYPES = {"seizure": "sz", "rejected": "bckg", "n/a": "bckg", "unsure": "unsure"}


@pytest.fixture(scope="module")
def parent():
    return load_parent(RELEASED)


def write_night(path, seconds, tremors=(), seizures=(), seizure_uv=150, seed=0):
    """Each tremor or seizure lasts 20 s from its onset. The detector takes a tremor for a seizure."""
    rng, n = np.random.default_rng(seed), 20 * SFREQ
    eeg = np.stack([20 * waves.background(rng, seconds * SFREQ, SFREQ) for _ in range(4)], axis=1)
    for onset_s in tremors:
        phase = 2 * np.pi * rng.uniform(6.8, 7.2) * np.arange(n) / SFREQ
        eeg[onset_s * SFREQ :][:n] += 150 * (np.sin(phase) + 0.5 * np.sin(2 * phase))[:, None]
    for onset_s in seizures:
        eeg[onset_s * SFREQ :][:n] += np.multiply(seizure_uv, waves.seizure(rng, n, SFREQ)[:, None])
    return write_edf(path, eeg.clip(-990, 990))


def write_review(path, *rows):
    """Each row is an onset, an end and a verdict. Time that none covers is unreviewed."""
    lines = [f"{on_s}\t{end_s - on_s}\t{TYPES[verdict]}\t{verdict}\n" for on_s, end_s, verdict in rows]
    path.with_name(f"{path.stem}_events.tsv").write_text(
        "onset\tduration\teventType\tverdict\n" + "".join(lines)
    )


def n_events(parent, head, path, *rows):
    write_review(path, *rows)
    counts = [counts_of(s, head, parent) for s in read_stretches(find_recordings(path), parent)]
    return sum(own.n_false + sum(own.found) for own in counts)


@pytest.mark.parametrize("name", DETECTORS)
def test_every_shipped_detector_has_weights_that_match_its_file(name, tmp_path):
    parent = load_parent(name)
    night = write_night(tmp_path / "night.edf", 60, seizures=[30], seizure_uv=[150, 150, 30, 30])
    write_review(night, (0, 60, "n/a"))
    (stretch,) = read_stretches(find_recordings(tmp_path), parent)
    ours = 1 / (1 + np.exp(-stretch.features @ parent.head))
    theirs = detect(night, name).channel_probabilities[: len(ours)]
    assert theirs.max() > 0.6
    assert abs(ours - theirs).mean() < 0.01


@pytest.mark.parametrize("second_s", [230, 240])  # 240: as the first clip ends
def test_a_seizure_that_two_of_the_monitors_clips_hold_counts_once(parent, tmp_path, second_s):
    for seed in (0, 1):  # other EEG with the same date, which is no copy
        night = write_night(tmp_path / "night.edf", 320, seizures=[160, second_s], seed=seed)
        list(monitor(replay=night, speed=np.inf, model=RELEASED, clips=tmp_path / "clips"))
    clips = sorted(tmp_path.glob("clips/*.edf"))
    tables = [read_events(clip.with_name(f"{clip.stem}_detections.tsv")).events for clip in clips]
    assert len(clips) == 4 < sum(map(len, tables))
    assert all(event.duration_s for events in tables for event in events)
    for clip, events in zip(clips, tables, strict=True):
        write_review(clip, *((event.onset_s, event.end_s, "seizure") for event in events))
    stretches = read_stretches(find_recordings(tmp_path / "clips"), parent)
    assert sum(stretch.kind == SEIZURE for stretch in stretches) == 4


def test_ten_rejected_alarms_silence_their_kind_and_no_seizure(parent, tmp_path):
    onsets_s = range(10, 510, 50)
    night = write_night(tmp_path / "reviewed/night.edf", 510, tremors=onsets_s)
    write_review(night, *((onset_s, onset_s + 20, "rejected") for onset_s in onsets_s))
    run = train(data=night.parent, from_run=RELEASED, out=tmp_path / "run")
    assert not lost_keys(run, "adapted")
    held_out = run.record["adaptation"]["held_out"]
    assert (held_out["before"]["n_false"], held_out["after"]["n_false"]) == (10, 0)

    onsets_s = range(10, 210, 25)
    other = write_night(tmp_path / "other.edf", 210, seizures=onsets_s, seed=1)
    rows = [(onset_s, onset_s + 20, "seizure") for onset_s in onsets_s]
    adapted = load_parent(run)
    assert n_events(adapted, adapted.head, other, *rows) == n_events(parent, parent.head, other, *rows) == 8
    assert adapted.threshold == parent.threshold
    assert "night" not in json.dumps(run.record["trained_on"])


def test_the_default_detector_unlearns_a_rejected_rhythm_and_exports(tmp_path):
    def night(name, seed, rhythms, seizures):
        rng, times_s = np.random.default_rng(seed), np.arange(25 * SFREQ) / SFREQ
        eeg = np.stack([15 * waves.background(rng, 500 * SFREQ, SFREQ) for _ in range(4)], axis=1)
        for onset_s in rhythms:
            cycles = np.cumsum(np.linspace(6.5, 4.5, len(times_s)) + rng.normal(0, 4, len(times_s))) / SFREQ
            eeg[onset_s * SFREQ :][: len(times_s)] += np.outer(np.sin(2 * np.pi * cycles), [70, -70, 0, 0])
        for onset_s in seizures:
            wave = waveforms.absences(rng, 1, times_s)[0]
            eeg[onset_s * SFREQ :][: len(times_s)] += np.outer(wave, [120, -120, 0, 0])
        return write_edf(tmp_path / name / "night.edf", eeg)

    rhythms = [100, 200, 300]
    rows = [(onset_s, onset_s + 25, "rejected") for onset_s in rhythms]
    write_review(night("ward", 0, rhythms, [400]), *rows, (400, 425, "seizure"))
    run = train(from_run="default", data=tmp_path / "ward", out=tmp_path / "run")
    later = night("later", 1, rhythms, [400])
    before, after = (
        detect(later, model) for model in (None, export_run(run, "int8", tmp_path / "a.tflite").file)
    )
    assert [round(event.onset_s, -2) for event in before.events] == [*rhythms, 400]
    assert [round(event.onset_s, -2) for event in after.events] == [400]


def test_missed_seizures_are_learnt_and_one_is_too_few_to_tell(cli, workdir, parent):
    night = write_night(workdir / "reviewed/night.edf", 100, seizures=[40], seizure_uv=18)
    write_night(workdir / "later/not-looked-at.edf", 30, seizures=[5])
    assert n_events(parent, parent.head, night, (40, 60, "seizure")) == 0
    outcome = cli("train", "--from", RELEASED, "--data", "reviewed,later", "--out", "run")
    assert outcome.code == 0, outcome.err
    assert "Too little to tell whether it finds more seizures" in outcome.out
    assert "left out: not-looked-at.edf" in outcome.err
    assert load_run("run").record["adaptation"]["unreviewed"]["hours"] * 3600 == pytest.approx(40, abs=1)
    adapted = load_parent("run")
    assert n_events(adapted, adapted.head, night, (40, 60, "seizure")) == 1
    assert n_events(adapted, adapted.head, night, (0, 40, "n/a"), (60, 100, "n/a")) == 0


@pytest.mark.parametrize("is_held", [True, False])
def test_new_events_in_unreviewed_time_are_removed_or_named(parent, tmp_path, caplog, is_held):
    """A head that is more eager by 1 in logits, on stretches whose features are their logits."""
    threshold, bias = parent.threshold_logit, np.eye(len(parent.head))[-1]

    def stretch(kind, features):
        return Stretch("night.edf", 600, 30, kind, None, np.arange(29) * 174, np.tile(features, (29, 3, 1)))

    logit = threshold + (
        2 if is_held else 0.2
    )  # the confirmed seizure's: clear of the threshold, or barely over
    seizure = stretch(SEIZURE, bias + np.eye(len(bias))[0] * (logit - parent.head[-1] - 1) / parent.head[0])
    quiet = stretch(BACKGROUND, [threshold - 0.35, threshold + 0.65, 1])
    simulated = parent.features(simulated_windows(100, 178, 173.61, 0)[0].x[1::2, :, 0])
    shift, counts = hold_false_alarms(parent, parent.head + bias, [seizure], [quiet], simulated)
    assert (shift, counts["before"], counts["after"]) == ((0.7, 0, 0) if is_held else (0, 0, 1))
    assert ("night.edf from 0:10:00 to 0:10:30" in caplog.text) is not is_held


def test_only_reviewed_time_is_read_and_long_background_keeps_its_alarms(parent, tmp_path):
    night = write_night(tmp_path / "night.edf", 1500, tremors=[1110])
    write_review(
        night, (0, 100, "n/a"), (100, 120, "seizure"), (120, 200, "n/a"), (200, 210, "rejected"),
        (210, 230, "unsure"), (300, 1500, "n/a"),
    )  # fmt: skip
    stretches = read_stretches(find_recordings(tmp_path), parent)
    assert [(round(s.onset_s), round(s.onset_s + s.duration_s), s.kind) for s in stretches[:5]] == [
        (0, 70, BACKGROUND), (100, 120, SEIZURE), (180, 185, BACKGROUND), (185, 210, REJECTED),
        (300, 420, BACKGROUND),
    ]  # fmt: skip
    few = read_stretches(find_recordings(tmp_path), parent, most_background_s=300)
    assert sum(s.duration_s for s in few if s.kind == BACKGROUND) <= 300
    assert 1020 in [round(s.onset_s) for s in few]

    fitted_on = []
    held_out = held_out_counts(parent, stretches, lambda places: fitted_on.append(places) or parent.head)
    n_fits_without = [sum(place not in places for places in fitted_on) for place in range(len(stretches))]
    assert n_fits_without == [int(s.kind == BACKGROUND) for s in stretches]
    assert (held_out["after"]["n_seizures"], held_out["after"]["n_false"]) == (0, 1)


def test_a_drop_in_sensitivity_is_refused_and_leaves_no_run(cli, workdir, parent, monkeypatch):
    dulled = parent.head - 20 * np.eye(len(parent.head))[-1]
    monkeypatch.setattr(FineTuningSet, "fit", lambda *_: dulled)
    write_review(write_night(workdir / "reviewed/night.edf", 30, tremors=[5]), (5, 25, "rejected"))
    outcome = cli("train", "--from", RELEASED, "--data", "reviewed")
    assert (outcome.code, "sensitivity dropped" in outcome.err, list(workdir.glob("runs/*"))) == (1, True, [])

    seizures = parent.features(simulated_windows(100, 178, 173.61, 0)[0].x[1::2, :, 0])
    worn = replace(parent, info=replace(parent.info, trained_on=Provenance(adaptation={"fall": 0.3})))
    assert check_sensitivity(worn, parent.head, seizures)["fall"] == 0.3
    with pytest.raises(CheckFailedError, match="dropped"):
        check_sensitivity(worn, parent.head - 0.15 * np.eye(len(parent.head))[-1], seizures)


def test_the_new_last_layer_is_what_the_keras_model_runs():
    parent = load_parent("default")
    x, head = simulated_windows(8, parent.info.n_times, parent.info.sfreq, 0)[0].x, 0.5 * parent.head + 0.01
    expected = 1 / (1 + np.exp(-parent.features(x[:, :, 0]) @ head))
    parent.set_head(head)
    np.testing.assert_allclose(predict(parent.model, x)[:, 1], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": "unlabelled"}, "has labels.*night_events.tsv"),
        ({"data": "unsure"}, "no reviewed time"),
        ({"data": None}, "Give --data a folder"),
        ({"data": "unsure,simulated"}, "Give --data a folder"),
        ({"folds": 3}, "takes no --folds"),
        ({"false_alarms_per_day": 5}, "curve"),
        ({"model": "bilstm"}, "Leave out bilstm"),
        ({"from_run": "defualt"}, "does not exist.*default, .*edge-cnn-detector"),
        ({"from_run": "edge-cnn-five-class"}, "is no detector"),
        ({"from_run": "foreign.tflite"}, "No Keras weights"),
    ],
)
def test_what_cannot_be_adapted_is_refused_with_the_fix(workdir, settings, message):
    write_night(workdir / "unlabelled/night.edf", 10)
    write_review(write_night(workdir / "unsure/night.edf", 10), (0, 10, "unsure"))
    write_detector(workdir / "foreign.tflite")
    with pytest.raises(InputError, match=message):
        train(**{"data": "unsure", "from_run": RELEASED} | settings)
    assert not list(workdir.glob("runs/*"))
