import csv
import datetime
import json
import re
from pathlib import Path

import numpy as np
import pytest
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from seizure_tf import InputError, detect, read_recording, score
from seizure_tf.recordings.checksum import recording_sha
from tests.detection.signals import CURVE, eeg, write_detector, write_edf, write_predictor
from tests.recordings.labels.test_reviews import RELEASED_REVIEW


def tsv(path, *rows, duration_s=3600):
    """Rows are `(onset_s, end_s)`, or that and a type."""
    lines = [f"{on}\t{end - on}\t{(*kind, 'sz')[0]}\t{duration_s}" for on, end, *kind in rows]
    lines = lines or [f"0\t{duration_s}\tbckg\t{duration_s}"]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(["onset\tduration\teventType\trecordingDuration", *lines]) + "\n")
    return path


def test_figures_worked_out_by_hand(cli, tmp_path):
    reference = tsv(tmp_path / "true.tsv", (100, 140), (1000, 1060), (2000, 2020))
    found = tsv(tmp_path / "found.tsv", (3000, 3010), (108, 150), (1002, 1030))
    result = json.loads(cli("score", reference, found, "--json").out)
    assert result["event"] == pytest.approx(
        {"sensitivity": 2 / 3, "precision": 2 / 3, "f1": 2 / 3, "false_alarms_per_day": 24}
        | {"n_reference": 3, "n_true": 2, "n_false": 1}
    )
    assert (result["sample"]["sensitivity"], result["sample"]["precision"]) == (60 / 120, 60 / 80)
    assert result["delay"] == {"median_s": 5, "mean_s": 5, "max_s": 8}
    assert "Event   2 of 3       1      66.7%" in cli("score", reference, found).out


@pytest.mark.parametrize("seed", range(5))
def test_it_equals_timescoring_on_masks(tmp_path, seed):
    rng = np.random.default_rng(seed)
    true, found = (np.sort(rng.choice(20_000, 16, False)).reshape(-1, 2).tolist() for _ in range(2))
    found = [(onset, min(end, onset + 40)) for onset, end in found]
    result = score(
        tsv(tmp_path / "a.tsv", *true, duration_s=20_000), tsv(tmp_path / "b.tsv", *found, duration_s=20_000)
    )
    masks = [Annotation(Annotation(events, 1, 20_000).mask, 1) for events in (true, found)]
    for name, theirs in (("event", EventScoring(*masks)), ("sample", SampleScoring(*masks))):
        ours = [result[name][key] for key in ("sensitivity", "precision", "f1", "false_alarms_per_day")]
        assert ours == pytest.approx([theirs.sensitivity, theirs.precision, theirs.f1, theirs.fpRate])


def test_nested_empty_and_early_detections(tmp_path):
    reference = tsv(tmp_path / "a.tsv", (300, 340), (1000, 1040))
    result = score(reference, tsv(tmp_path / "b.tsv", (100, 310), (110, 120), (1010, 1010)))
    assert (result["event"]["n_true"], result["event"]["n_false"]) == (2, 0)
    assert (result["delay"]["mean_s"], result["delay"]["max_s"]) == (-10, 10)


def test_what_cannot_be_worked_out_is_null(cli, tmp_path):
    quiet = tsv(tmp_path / "quiet.tsv")
    event = score(quiet, quiet)["event"]
    assert [event[key] for key in ("sensitivity", "precision", "f1", "false_alarms_per_day")] == [
        None
    ] * 3 + [0]
    printed = cli("score", quiet, quiet).out
    assert ("n/a" in printed, "no false alarm in 1.0 h: under 89 a day" in printed) == (True, True)


def test_folders_pair_by_name_and_a_missing_file_flatters_nothing(tmp_path, caplog):
    for run in (1, 2, 3):
        tsv(tmp_path / f"bids/sub-01/eeg/sub-01_run-{run}_events.tsv", (100, 140))
    (tmp_path / "bids/participants.tsv").write_text("participant_id\nsub-01\n")
    tsv(tmp_path / "found/sub-01_run-1_detections.tsv", (0, 105, "bckg"), (105, 140), (140, 3000, "bckg"))
    tsv(tmp_path / "found/sub-01_run-2_detections.tsv", (900, 910))
    tsv(tmp_path / "found/stray_detections.tsv", (900, 910))
    result = score(tmp_path / "bids", tmp_path / "found")
    assert (result["event"]["sensitivity"], result["event"]["false_alarms_per_day"]) == (1 / 3, 12)
    assert (result["missing"], result["no_signal_s"]) == (["sub-01_run-3"], 600)
    assert [recording["event"]["n_true"] for recording in result["recordings"]] == [1, 0, 0]
    assert "stray" in caplog.text


def test_from_annotated_recordings_to_a_score(cli, workdir):
    write_edf(workdir / "ward/a/night.edf", eeg(40, [(12, 20)]), annotations=[(10, 10, "seizure")])
    write_edf(workdir / "ward/b/night.edf", eeg(40, [(12, 20)]))
    assert cli("detect", "ward", "--model", write_detector(workdir / "loud.tflite")).code == 0
    result = score("ward", "detections")
    assert (result["event"]["n_true"], result["event"]["n_false"], result["delay"]["max_s"]) == (1, 1, 2)


def szcore_means(reference, found):
    """SzCORE's published procedure: masks at 1 Hz, the same relative path, sums by subject, then the mean."""

    def mask(path):
        rows = list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))
        values = np.zeros(int(float(rows[0]["recordingDuration"])))
        for row in (row for row in rows if row["eventType"] == "sz"):
            values[int(float(row["onset"])) : int(float(row["onset"]) + float(row["duration"]))] = 1
        return Annotation(values, 1)

    means = {}
    for name, scoring in (("event", EventScoring), ("sample", SampleScoring)):
        subjects = []
        for subject in reference.glob("sub-*"):
            scores = [
                scoring(mask(p), mask(found / p.relative_to(reference))) for p in subject.rglob("*.tsv")
            ]
            true, hits, false, days = np.sum(
                [(s.refTrue, s.tp, s.fp, s.numSamples / s.fs / 86_400) for s in scores], axis=0
            )
            with np.errstate(invalid="ignore"):
                subjects.append(
                    [hits / true, hits / (hits + false), 2 * hits / (hits + false + true), false / days]
                )
        means[name] = np.nanmean(subjects, axis=0), np.nanstd(subjects, axis=0)
    return means


def test_the_mean_over_patients_is_szcores(cli, tmp_path):
    rng = np.random.default_rng(0)
    for subject, n_true, n_found in (("01", 3, 4), ("chb01", 1, 6), ("chb21", 0, 2), ("Z", 2, 0)):
        for run in range(1 + n_true):
            for folder, count in (("true", n_true), ("found", n_found)):
                rows = [
                    (on, on + rng.integers(5, 90)) for on in rng.choice(range(0, 1900, 100), count, False)
                ]
                tsv(
                    tmp_path / folder / f"sub-{subject}/eeg/run-{run}_events.tsv",
                    *rows,
                    duration_s=2000 + run,
                )
    result = score(tmp_path / "true", tmp_path / "found")
    keys = ("sensitivity", "precision", "f1", "false_alarms_per_day")
    for name, (mean, std) in szcore_means(tmp_path / "true", tmp_path / "found").items():
        assert [result["mean_over_patients"][name][key] for key in keys] == pytest.approx(mean)
        assert [result["std_over_patients"][name][key] for key in keys] == pytest.approx(std)
        assert result["mean_over_patients"][name].keys() == result[name].keys()
    assert result["event"]["sensitivity"] != result["mean_over_patients"]["event"]["sensitivity"]
    assert [(p["name"], p["n_recordings"]) for p in result["patients"]][:2] == [("sub-01", 4), ("sub-Z", 3)]
    assert "Mean over 4 patients" in cli("score", tmp_path / "true", tmp_path / "found").out


def test_szcore_finds_what_the_bids_layout_wrote_and_score_reads_both_layouts(cli, workdir):
    for subject, loud in (("01", [(12, 20)]), ("02", [])):
        stem = f"bids/sub-{subject}/ses-01/eeg/sub-{subject}_ses-01_run-00"
        write_edf(workdir / f"{stem}_eeg.edf", eeg(40, loud))
        tsv(workdir / f"{stem}_events.tsv", (10, 20), duration_s=40)
    model = write_detector(workdir / "loud.tflite")
    assert cli("detect", "bids", "--model", model, "--out", "flat").code == 0
    assert cli("detect", "bids", "--model", model, "--layout", "bids", "--out", "bids/found").code == 0
    assert szcore_means(Path("bids"), Path("bids/found"))["event"][0][0] == 0.5
    inside = score("bids", "bids/found")
    Path("bids/found").rename("found")
    assert inside == score("bids", "found") == score("bids", "flat")
    assert inside["mean_over_patients"]["event"]["sensitivity"] == 0.5


def test_a_detection_scores_as_its_file_does_at_any_threshold(workdir):
    model = write_detector(workdir / "loud.tflite")
    paths = [
        write_edf(workdir / f"ward/{name}/night.edf", eeg(40, [(12, 20)]), annotations=marks)
        for name, marks in (("a", [(10, 10, "seizure")]), ("b", []))
    ]
    found = [detect(path, model) for path in paths]
    found[0].write_tsv("night.tsv")
    in_memory, stored = score(paths[0], found[0]), score(paths[0], "night.tsv")
    assert [in_memory[key] for key in ("event", "sample", "delay")] == [
        stored[key] for key in ("event", "sample", "delay")
    ]
    assert [score("ward", found)["event"][key] for key in ("n_true", "n_false")] == [1, 1]
    assert score(paths[0], found[0].at(1))["event"]["n_true"] == 0
    assert score(paths[0], detect(eeg(40, [(12, 20)]), model, sfreq=256))["event"]["n_true"] == 1
    with pytest.raises(InputError, match="labels first"):
        score(found[0], paths[0])


def test_detect_and_score_warn_of_training_data_under_any_name(cli, workdir):
    seen = write_edf(workdir / "smith.edf", eeg(20))
    trained_on = {"recordings_sha": [recording_sha(read_recording(seen))]}
    model = write_detector(workdir / "loud.tflite", trained_on=trained_on, operating_curve=CURVE)
    write_edf(workdir / "ward/new.edf", eeg(20, seed=1))
    seen.rename("ward/renamed.edf")
    (warning,) = re.findall("Warning.*", cli("detect", "ward", "--model", model).err)
    assert "renamed.edf: It was among the model's training data" in warning
    model.unlink()
    outcome = cli("score", "ward", "detections", "--json")
    assert "training data included 1 of the 2 recordings" in outcome.err
    assert json.loads(outcome.out)["in_training_data"] == ["renamed"]


def test_unreviewed_and_unsure_time_is_no_background(tmp_path):
    rows = [(0, 1800, "bckg", "n/a"), (1000, 20, "unsure", "unsure"), (2500, 30, "sz", "seizure")]
    lines = ["\t".join(map(str, [*row, 3600])) for row in rows]
    reviewed = tmp_path / "night_events.tsv"
    reviewed.write_text("\n".join(["onset\tduration\teventType\tverdict\trecordingDuration", *lines]))
    result = score(
        reviewed, tsv(tmp_path / "found.tsv", (100, 110), (1000, 1020), (2000, 2010), (2500, 2540))
    )
    assert (result["event"]["n_true"], result["event"]["n_false"], result["sample"]["n_false"]) == (1, 1, 10)
    assert (result["unreviewed_s"], result["event"]["false_alarms_per_day"]) == (1790, 86_400 / 1810)


def test_an_event_just_after_a_seizure_in_another_file_is_false_for_szcore_alone(tmp_path):
    true = tsv(tmp_path / "task-postictal_events.tsv", duration_s=960)
    result = score(true, tsv(tmp_path / "found.tsv", (5, 20), (500, 510), duration_s=960))
    assert (result["event"]["n_false"], result["background"]["n_false"]) == (2, 1)
    assert result["background"]["hours"] == 0.25


def test_texts_that_were_passed_over_are_listed_until_they_are_named(cli, tmp_path):
    files = tsv(tmp_path / "a.tsv", (10, 40, "Xyzzy"), (900, 940, "Xyzzy")), tsv(tmp_path / "b.tsv", (12, 30))
    outcome = cli("score", *files, "--json")
    assert ('"Xyzzy" (2)' in outcome.err, json.loads(outcome.out)["passed_over"]) == (True, {"Xyzzy": 2})
    outcome = cli("score", *files, "--seizure-label", "xyzzy")
    assert ("1 of 2" in outcome.out, outcome.err) == (True, "")


def test_a_warning_counts_for_a_seizure_in_the_next_file(cli, workdir):
    start = datetime.datetime(2024, 5, 1, 22)
    write_edf(workdir / "ward/chb90_01.edf", eeg(200, [(130, 160)]), start=start)
    later = start + datetime.timedelta(seconds=207)
    write_edf(workdir / "ward/chb90_02.edf", eeg(100), annotations=[(60, 20, "seizure")], start=later)
    assert cli("detect", "ward", "--model", write_predictor(workdir / "p.tflite")).code == 0
    result = score("ward", "detections")
    assert (result["kind"], result["horizon_s"], result["preictal_s"]) == ("prediction", 30, 300)
    figures = result["prediction"]
    assert (figures["sensitivity"], figures["n_false_alarms"], figures["mean_lead_s"]) == (1, 0, 117)
    assert "1 of 1" in cli("score", "ward", "detections").out
    assert score("ward", "detections", horizon_s=117.5)["prediction"]["n_predicted"] == 0
    quiet = score("ward/chb90_02.edf", "detections/chb90_02_detections.tsv")
    assert quiet["kind"] == "prediction", "a predictor's file is known without a warning in it"
    with pytest.raises(InputError, match="reference first"):
        score("detections", "detections")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "REFERENCE"),
        (["good.tsv", "absent.tsv"], "absent.tsv does not exist"),
        (["good.tsv", "words.txt"], "not a table of events"),
        (["good.tsv", "late.tsv"], "after the recording's end"),
        (["endless.tsv", "endless.tsv"], "recordingDuration"),
        (["empty", "other"], "holds no table"),
        (["good.tsv", "other"], "No file in other matches"),
        (["good.tsv", "good.tsv", "--horizon", 60], "--horizon is for a predictor"),
    ],
)
def test_bad_input_gets_one_message(cli, workdir, arguments, message):
    tsv(workdir / "good.tsv", (1, 5))
    tsv(workdir / "other/else.tsv", (1, 5))
    tsv(workdir / "late.tsv", (9000, 9010))
    tsv(workdir / "endless.tsv", (1, 5), duration_s="n/a")
    (workdir / "words.txt").write_text("some words\n")
    (workdir / "empty").mkdir()
    outcome = cli("score", *arguments)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_a_review_in_place_of_the_detections_has_unreviewed_time_and_no_lost_signal(cli, tmp_path):
    review = tmp_path / "second_reader.tsv"
    review.write_text(RELEASED_REVIEW)
    outcome = cli("score", tsv(tmp_path / "night_events.tsv", (100, 120), duration_s=600), review)
    assert ("of which 0:08:53 unreviewed or unsure" in outcome.out, "without signal" in outcome.out) == (
        True,
        False,
    )


def test_the_export_has_only_rows_that_szcore_knows(cli, workdir):
    for folder in ("ward/bed", "found"):
        Path(folder).mkdir(parents=True)
    Path("ward/bed/night_events.tsv").write_text(RELEASED_REVIEW)
    tsv(Path("found/night_detections.tsv"), (50, 350, "warning"), duration_s=600)
    assert "0:08:53 of unreviewed" in cli("score", "ward", "found", "--export", "szcore").err
    assert cli("review", "ward", "--export", "labels").code == 0
    trees = ("szcore/reference", "szcore/detections", "labels")
    tables = [Path(tree, "sub-bed/bed/night_events.tsv").read_text().splitlines() for tree in trees]
    assert [[row.split("\t")[2] for row in table[1:]] for table in tables] == [
        ["sz", "sz"],
        ["bckg"],
        ["sz", "sz"],
    ]
    assert "not replaced" in cli("score", "ward", "found", "--export", "szcore").err


def test_the_result_gives_a_pandas_table(tmp_path):
    result = score(tsv(tmp_path / "a.tsv", (10, 40), (900, 940)), tsv(tmp_path / "b.tsv", (12, 30)))
    assert result.to_pandas("recordings").loc["a", "event.sensitivity"] == 0.5
    with pytest.raises(InputError, match="patients, recordings, sources"):
        result.to_pandas("days")
