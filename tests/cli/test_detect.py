import csv
import errno
import json
import os
from pathlib import Path

import pytest

from seizure_tf.exported.shipped import shipped_models
from seizure_tf.patients import examine
from seizure_tf.recordings.labels.events_tsv import COLUMNS, read_events
from tests.detection.signals import CURVE, eeg, spans, write_detector, write_edf


@pytest.fixture
def detect(cli, workdir):
    write_edf(workdir / "night.edf", eeg(40, [(10, 20)]))
    write_edf(workdir / "quiet.edf", eeg(10))
    write_detector(workdir / "loud.tflite")
    return lambda *arguments: cli("detect", "--model", "loud.tflite", *arguments)


def rows(path):
    return list(csv.reader(Path(path).read_text().splitlines(), delimiter="\t"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_it_prints_the_events_and_writes_szcores_table(detect):
    write_detector(Path("loud.tflite"), operating_curve=CURVE)
    outcome = detect("night.edf", "quiet.edf")
    assert (outcome.code, "Warning" in outcome.err) == (0, False)  # a busy machine shows progress
    assert "night.edf: 1 seizure, in 0:00:40" in outcome.out
    assert "0:00:10  10 s      1.00        C3, C4, O1, O2" in outcome.out
    assert rows("detections/night_detections.tsv") == [
        list(COLUMNS),
        ["10.00", "10.03", "sz", "1.00", "C3,C4,O1,O2", "2024-05-01 22:00:00", "40.00"],
    ]
    assert rows("detections/quiet_detections.tsv")[1:] == [
        ["0.00", "10.00", "bckg", "n/a", "n/a", "2024-05-01 22:00:00", "10.00"]
    ]


def test_json_and_the_flags_that_change_the_answer(detect):
    (result,) = json.loads(
        detect("night.edf", "--json", "--hop", 0.5, "--threshold", 0.9, "--channels", "O1").out
    )
    assert (result["hop_s"], result["threshold"], result["channels"], result["no_signal"]) == (
        0.5,
        0.9,
        ["O1"],
        [],
    )
    assert result["events"][0].keys() == {
        "kind",
        "onset_s",
        "duration_s",
        "alarm_s",
        "confidence",
        "channels",
    }
    assert Path(result["out"]).is_file()


def test_no_signal_is_printed_beside_no_seizure(detect, workdir):
    signal = eeg(40)
    signal[2560:5120] = 0
    outcome = detect(write_edf(workdir / "loose.edf", signal))
    assert "no seizure where there was signal" in outcome.out
    assert "no signal for 0:00:11: 0:00:10 to 0:00:21" in outcome.out


def test_it_goes_on_past_bad_files_and_exits_2(detect, workdir):
    (workdir / "bad.edf").write_text("not an EDF file")
    outcome = detect("bad.edf", "absent.edf", "night.edf", "--out", "found", "--json")
    assert (outcome.code, "2 of 3 recordings failed" in outcome.err) == (2, True)
    assert ["error" in result for result in json.loads(outcome.out)] == [True, True, False]
    assert [path.name for path in (workdir / "found").iterdir()] == ["night_detections.tsv"]


def test_recordings_of_one_name_keep_their_own_results(detect, workdir):
    for patient, onset_s in (("a", 2), ("b", 8)):
        write_edf(workdir / "ward" / patient / "night.edf", eeg(20, [(onset_s, onset_s + 8)]))
    assert detect("ward", "ward/a/night.edf").code == 0
    assert spans(read_events("detections/a/night_detections.tsv").events) == [(2, 10)]
    assert spans(read_events("detections/b/night_detections.tsv").events) == [(8, 16)]


@pytest.mark.parametrize("flag", ["--out", "--report"])
@pytest.mark.parametrize("target", ["night.edf", "link.tsv", "night_events.tsv", "loud.tflite", "quiet.edf"])
def test_output_replaces_no_input_and_no_file_of_another_kind(detect, workdir, flag, target):
    (workdir / "night_events.tsv").write_text("onset\tduration\teventType\n10\t10\tsz\n")
    (workdir / "link.tsv").symlink_to("night_events.tsv")
    before = contents(workdir)
    outcome = detect("night.edf", flag, target)
    assert (outcome.code, "not replaced" in outcome.err, contents(workdir)) == (2, True, before)


def test_a_second_run_replaces_its_own_output(detect):
    assert [detect("night.edf", "--out", "found.tsv").code for _ in range(2)] == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "RECORDING"),
        (["absent.edf"], "absent.edf does not exist"),
        (["loud.tflite"], "loud.tflite"),
        (["night.edf", "--model", "night.edf"], "night.edf"),
        (["night.edf", "--threshold", 50], "from 0 to 1"),
        (["night.edf", "--threshold", "nan"], "from 0 to 1"),
        (["night.edf", "--hop", 0], "--hop"),
        (["night.edf", "--channels", "Cz"], "lacks the channel Cz"),
        (["night.edf", "quiet.edf", "--out", "one.tsv"], "Give a folder"),
        (["night.edf", "--out", "quiet.edf/found.tsv"], "Cannot write"),
        (["night.edf", "--out", "same.txt", "--report", "same.txt"], "its own file"),
        (["night.edf", "--layout", "tree"], "flat, bids"),
        (["night.edf", "--layout", "bids", "--out", "one.tsv"], "Give a folder"),
        (["night.edf", "--layout", "bids", "--out", "."], "pass for its labels"),
        (["night.edf", "--out", "marks.bdf"], "End it in .tsv"),
        (["night.edf", "--jobs", 0], "1 or more"),
        (["night.edf", "--false-alarms-per-day", 2], "loud.tflite"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(detect, workdir, arguments, message):
    before = contents(workdir)
    outcome = detect(*arguments)
    assert (outcome.code, message in outcome.err, contents(workdir)) == (2, True, before), outcome.err


def test_a_full_disk_leaves_no_part_of_a_file(detect, workdir, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(workdir)
    monkeypatch.setattr(os, "fsync", full)
    outcome = detect("night.edf")
    assert (outcome.code, "No space left" in outcome.err, contents(workdir)) == (2, True, before)


def test_ctrl_c_keeps_the_finished_recordings(detect, workdir, monkeypatch):
    def scan(recording, detector, real=examine.scan):
        if recording.name == "quiet.edf":
            raise KeyboardInterrupt
        return real(recording, detector)

    monkeypatch.setattr(examine, "scan", scan)
    outcome = detect("night.edf", "quiet.edf")
    assert (outcome.code, "1 of 2 recordings are written" in outcome.err) == (130, True)
    assert [path.name for path in (workdir / "detections").iterdir()] == ["night_detections.tsv"]


@pytest.mark.parametrize("given", ["data", "data/sub-01", "data/sub-01/eeg/sub-01_run-1_eeg.edf"])
def test_the_bids_layout_begins_at_the_subject_whatever_part_is_given(detect, workdir, given):
    write_edf(workdir / "data/sub-01/eeg/sub-01_run-1_eeg.edf", eeg(10))
    assert [detect(given, "--layout", "bids", "--out", "found").code for _ in range(2)] == [0, 0]
    assert list(contents(Path("found"))) == [Path("found/sub-01/eeg/sub-01_run-1_events.tsv")]


def test_a_table_of_labels_is_not_replaced_wherever_it_lies(detect, workdir):
    (workdir / "mine.tsv").write_text("onset\tduration\n10\t10\n")
    assert "holds labels" in detect("night.edf", "--out", "mine.tsv").err
    (workdir / "copy").mkdir()
    (workdir / "copy/night_events.tsv").write_text("onset\tduration\teventType\n10\t10\tsz\n")
    assert "holds labels" in detect("night.edf", "--layout", "bids", "--out", "copy").err


@pytest.mark.parametrize("name", ["context-cnn", "scalp-cnn"])
def test_a_shipped_keras_file_runs_with_the_settings_of_its_export(detect, name):
    keras_file = shipped_models()[name].with_name(f"{name}.keras")
    of_keras, of_export = (
        json.loads(detect("night.edf", "--json", "--threshold", 0.01, "--model", model).out)[0]
        for model in (keras_file, name)
    )
    assert (of_keras["channels"], of_keras["hop_s"]) == (of_export["channels"], of_export["hop_s"])
    confidences = [[event["confidence"] for event in one["events"]] for one in (of_keras, of_export)]
    assert confidences[0] == pytest.approx(confidences[1], abs=0.05) != []


def test_a_bare_keras_file_gets_the_recordings_rate_and_resume_notices_new_weights(detect):
    import keras

    def found(bias, *flags):
        loudness = keras.layers.Dense(1, "sigmoid", bias_initializer=keras.initializers.Constant(bias))
        layers = [keras.Input((256, 1)), keras.layers.ReLU(), keras.layers.GlobalAveragePooling1D(), loudness]
        model = keras.Sequential(layers)
        loudness.kernel.assign([[1.0]])
        model.save("mine.keras")
        return detect("night.edf", "--model", "mine.keras", "--resume", *flags)

    outcome = found(-30)
    assert ("1 seizure" in outcome.out, "first recording's 256 Hz" in outcome.err) == (True, True)
    assert "no seizure" in found(-9000).out
    assert found(-30, "--report", "page.html").code == 0
    assert "seizure-tf export mine.keras" in found(-30, "--jobs", 2).err
