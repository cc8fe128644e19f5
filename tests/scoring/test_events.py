import datetime
import json

import numpy as np
import pytest
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from seizure_tf.errors import InputError
from seizure_tf.scoring.events import score
from tests.detection.signals import eeg, write_detector, write_edf, write_predictor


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
    assert "n/a" in cli("score", quiet, quiet).out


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
