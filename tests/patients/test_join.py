import csv
import datetime
import json
from pathlib import Path

import edfio
import numpy as np
import pytest

from seizure_tf.detection.detect import detect
from seizure_tf.detection.parts import scan_together
from seizure_tf.patients.detect_files import detect_files
from seizure_tf.recordings.labels.events_tsv import read_events
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.timeline import FileHeader, patients_of
from seizure_tf.scoring.score import score
from tests.detection.signals import NAMES, SFREQ, eeg, spans, write_detector, write_edf, write_scalp_detector

START = datetime.datetime(2024, 5, 1, 23, 59)


def write_part(name, signal, first_s, stop_s, at_s=None, **edf):
    start = START + datetime.timedelta(seconds=first_s if at_s is None else at_s)
    return write_edf(Path("ward", name), signal[first_s * SFREQ : stop_s * SFREQ], start=start, **edf)


def rows(name):
    return list(csv.DictReader(Path("detections", name).read_text("utf-8-sig").splitlines()))


@pytest.fixture
def model(workdir):
    return write_detector(workdir / "loud.tflite")


def test_a_seizure_across_two_files_counts_once_and_gaps_are_listed(cli, model):
    signal = eeg(180, [(52, 70), (150, 160)])
    write_part("sub-01/z.edf", signal, 0, 60, annotations=[(52, 8, "seizure")])
    write_part(
        "sub-01/a.edf", signal, 60, 120, at_s=61, annotations=[(0, 10, "seizure")]
    )  # a header's rounding
    write_part("sub-01/m.edf", signal, 120, 180, at_s=3721)
    write_part("sub-02/z.edf", eeg(60, seed=1), 0, 60, at_s=120)
    outcome = cli("detect", "ward", "--join", "--model", model)
    assert "sub-01: 2 seizures in 0:03:00 of usable EEG, from 3 files" in outcome.out
    assert "Gap of 1:00:00 at 2024-05-02 00:01:01: sub-01/a.edf, sub-01/m.edf" in outcome.out
    assert [
        (r["patient"], r["start"], round(float(r["duration_s"])), r["files"]) for r in rows("seizures.csv")
    ] == [
        ("sub-01", "2024-05-01 23:59:52", 18, "sub-01/z.edf;sub-01/a.edf"),
        ("sub-01", "2024-05-02 01:01:31", 10, "sub-01/m.edf"),
    ]
    ill, well = rows("patients.csv")
    assert [float(ill[key]) for key in ("hours_recorded", "hours_usable", "seizures", "gaps")] == [
        0.05,
        0.05,
        2,
        1,
    ]
    assert [round(float(ill[key])) for key in ("seizure_burden_s", "longest_seizure_s")] == [28, 18]
    assert (well["patient"], well["seizures"], well["gaps"]) == ("sub-02", "0", "0")
    assert spans(read_events("detections/sub-01/a_detections.tsv").events) == [(0, 10)]

    apart, joined = (
        json.loads(cli("score", "ward", "detections", "--json", *f).out) for f in ([], ["--join"])
    )
    assert [
        (r["event"]["n_reference"], r["event"]["n_true"], r["event"]["n_false"]) for r in (apart, joined)
    ] == [
        (2, 2, 1),
        (1, 1, 1),
    ]
    assert (joined["hours"], joined["patients"][0]["n_recordings"]) == (pytest.approx(apart["hours"]), 3)


def test_joined_files_give_what_one_recording_gives(workdir):
    signal, model = (
        eeg(150, [(36, 62), (90, 120)]) * [1, 1, -1, -1],
        write_scalp_detector(workdir / "scalp.tflite"),
    )
    whole = detect(write_part("whole.edf", signal, 0, 150), model)
    paths = [
        write_part("0.edf", signal, 0, 47),
        write_part("1.edf", signal[:, ::-1], 47, 100, names=NAMES[::-1]),
        write_part("2.edf", signal, 100, 150),
    ]
    parts = scan_together([*map(read_recording, paths)], [0, 47, 100], whole.detector)
    np.testing.assert_array_equal(
        np.concatenate([p.detection.probabilities for p in parts]), whole.probabilities
    )
    assert (parts[0].events[0], [len(part.events) for part in parts]) == (whole.events[0], [1, 2, 1])


def test_overlaps_count_once_and_files_without_a_true_date_stay_apart(model):
    signal = eeg(100, [(45, 55)])
    write_part("sub-01/a.edf", signal, 0, 60)
    write_part("sub-01/b.edf", signal, 40, 100)
    for number in range(2):
        loud = eeg(30, [(0, 8), (22, 30)], seed=number)
        write_part(f"sub-02/{number}.edf", loud, 0, 30, at_s=30 * number, recording=edfio.Recording())
        write_part(f"sub-03/{number}.edf", loud, 0, 30)  # anonymised to one date
    results = detect_files("ward", model, join=True)
    assert (results[1]["break"]["kind"], results[1]["break"]["duration_s"]) == ("overlap", 20)
    assert [(r["seizures"], round(3600 * float(r["hours_recorded"]))) for r in rows("patients.csv")] == [
        ("1", 100), ("4", 60), ("4", 60),
    ]  # fmt: skip
    assert [row["start"] for row in rows("seizures.csv")[1:]] == [""] * 8


def test_a_failed_file_is_no_quiet_hour_and_names_start_no_formula(cli, model):
    write_part("=cmd/@é.edf", eeg(30, [(10, 20)]), 0, 30, names=["=A", "+B", "-C", "D;=1"])
    write_part("flat/a.edf", 0 * eeg(30), 0, 30)
    Path("ward/flat/signal.csv").write_text("C3,C4\n" + "1,2\n" * 100)
    outcome = cli("detect", "ward", "--join", "--model", model)
    assert (outcome.code, "Not examined: flat/a.edf" in outcome.out) == (2, True)
    assert "Skipped 1: ward/flat/signal.csv" in outcome.err
    (seizure,) = rows("seizures.csv")
    assert (seizure["patient"], seizure["files"]) == ("'=cmd", "'=cmd/@é.edf")
    assert not any(part[:1] in "=+-@" for part in seizure["onset_channels"].split(";") if part)
    assert [rows("patients.csv")[1][key] for key in ("seizures", "failed_files")] == ["", "1"]
    Path("detections/seizures.csv").write_text("my own notes")
    assert "not replaced" in cli("detect", "ward", "--join", "--model", model).err


def test_a_run_is_resumed_whole_or_not_at_all(model):
    signal = eeg(90, [(25, 40)])
    for number in range(3):
        write_part(f"{number}.edf", signal, 30 * number, 30 * number + 30, at_s=(0, 30, 5000)[number])
    first, table = detect_files("ward", model, join=True), rows("seizures.csv")
    assert detect_files("ward", model, join=True, resume=True) == [r | {"resumed": True} for r in first]
    Path("detections/1_detections.tsv").unlink()
    assert [r["resumed"] for r in detect_files("ward", model, join=True, resume=True)] == [False, False, True]
    assert rows("seizures.csv") == table
    assert not any(result["resumed"] for result in detect_files("ward", model, resume=True))


def test_patients_are_told_by_path_then_header_then_folder():
    names = {
        ("a/sub-01/x.edf", None): "a/sub-01",
        ("b/sub-01/x.edf", "k"): "b/sub-01",
        ("PN00-1.edf", None): "PN00",
        ("1.edf", "k1"): "ward/unnamed-1",
        ("2.edf", "k2"): "ward/unnamed-2",
        ("3.edf", "k1"): "ward/unnamed-1",
        ("bed 4/x.edf", None): "bed 4",
    }
    assert patients_of([FileHeader(name, None, 1, key) for name, key in names], "ward") == list(
        names.values()
    )


def test_two_patients_in_one_folder_are_not_joined(model):
    for number, code in enumerate(["A1", "B2"]):
        marks = [(20 * (1 - number), 10, "seizure")]
        write_part(
            f"{number}.edf",
            eeg(60, [(20, 40)]),
            30 * number,
            30 * number + 30,
            annotations=marks,
            patient=edfio.Patient(code=code),
        )
    detect_files("ward", model, join=True)
    assert [row["patient"] for row in rows("seizures.csv")] == ["ward/unnamed-1", "ward/unnamed-2"]
    assert score("ward", "detections", join=True)["event"]["n_reference"] == 2
