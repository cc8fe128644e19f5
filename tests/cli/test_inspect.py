import json
import subprocess
import sys

import numpy as np
import pytest

from tests.detection.signals import write_detector
from tests.exported.tiny_models import write_export
from tests.recordings.formats.edf_bytes import edf_bytes, noise

RECORD = {
    "format_version": 1, "name": "first", "model": "edge-cnn", "classes": ["non-seizure", "seizure"],
    "sfreq": 173.61, "n_times": 178, "n_chans": 1, "threshold": 0.62, "metrics": {},
    "trained_on": {"data": "simulated", "simulated": True, "task": "binary", "split": "grouped"},
    "exports": [{"file": "first-int8.tflite", "precision": "int8", "size_bytes": 90_000}],
}  # fmt: skip


@pytest.fixture
def night(workdir):
    signals = [(name, noise(400, i)) for i, name in enumerate(["EEG Fp1-REF", "EEG F7-REF", "ECG"])]
    marks = [(1, 0.5, b"seizure"), (10, 0, b"\x1b[2Jlights off")]
    content = edf_bytes(
        signals, 4, onsets=[0, 1, 10, 11], annotations=marks, reserved="EDF+D", patient="MCH-07 F X Surname"
    )
    (workdir / "night.edf").write_bytes(content)
    return "night.edf"


@pytest.fixture
def run(workdir):
    (workdir / "runs/first").mkdir(parents=True)
    (workdir / "runs/first/run.json").write_text(json.dumps(RECORD))
    return "runs/first"


def test_a_recording(cli, night):
    found = json.loads(cli("inspect", night, "--json").out)
    assert found["duration_s"] == 12
    assert found["channels"][0] == {"name": "EEG Fp1-REF", "sfreq": 100, "unit": "uV", "used": True}
    assert found["gaps"] == [{"onset_s": 2, "end_s": 10}]
    assert found["seizures"] == [{"onset_s": 1, "end_s": 1.5}]
    assert found["detect"] == {"channels": ["FP1-F7"], "sfreq": 100, "derived": True, "problem": None}
    text = cli("inspect", night).out
    assert all(part in text for part in ("12 s (0:00:12)", "lights off", "Gaps: 1", "FP1-F7"))
    assert not any(part in text + json.dumps(found) for part in ("\x1b", "MCH-07", "Surname"))


def test_it_shows_what_would_stop_detect_and_the_flags_mend_it(cli, workdir):
    np.save("clip.npy", [noise(500, 1) * 1e-6, noise(500, 2) * 1e-6])
    assert "--sfreq" in cli("inspect", "clip.npy").err
    assert (
        "detect would stop: clip.npy does not give its unit" in cli("inspect", "clip.npy", "--sfreq", 250).out
    )
    outcome = cli("inspect", "clip.npy", "--sfreq", 250, "--unit", "V", "--channels", "T3,T5")
    assert outcome.out.endswith("T7-P7\n")


def test_a_run_by_its_folder_its_name_or_its_record(cli, run):
    for path in (run, "first", f"{run}/run.json"):
        assert json.loads(cli("inspect", path, "--json").out).items() >= RECORD.items()
    text = cli("inspect", run).out
    assert all(part in text for part in ("simulated EEG only", "0.62", "first-int8.tflite"))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("absent.edf", None, "does not exist"),
        (".", None, "is a folder"),
        ("photo.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not"),
        ("book.xlsx", b"PK\x03\x04" + bytes(50), "save it as CSV"),
        ("events.tsv", b"onset\tduration\teventType\n5\t9\tsz\n", "holds no signal"),
        ("model.tflite", b"not a model at all", "not a"),
    ],
)
def test_anything_else_is_refused(cli, workdir, name, content, cause):
    if content:
        (workdir / name).write_bytes(content)
    outcome = cli("inspect", name)
    assert (outcome.code, outcome.out) == (2, "")
    assert name in outcome.err
    assert cause in outcome.err


def test_an_export_a_run_and_a_recording_need_no_tensorflow(night, run, workdir):
    model = write_detector(workdir / "detector.bin")
    script = """
import sys
from seizure_tf.cli.app import build_app
model = sys.argv[3]
for arguments in ([sys.argv[1], "--model", model], [sys.argv[2]], [model], [model, "--json"]):
    assert not build_app()(["inspect", *arguments], standalone_mode=False)
assert not {"tensorflow", "keras"} & set(sys.modules)
"""
    out = subprocess.run(
        [sys.executable, "-c", script, night, run, model], capture_output=True, check=True
    ).stdout
    metadata = json.loads(out[out.index(b"\n{") :])
    assert metadata.keys() >= {
        "format_version",
        "model",
        "sfreq",
        "n_times",
        "precision",
        "trained_on",
        "metrics",
    }
    assert "seizure" in metadata["classes"]


def test_a_setting_that_is_off_is_not_listed(cli, workdir):
    file = write_export(workdir / "plain.tflite", conditioning={"highpass_hz": 0.5, "background_s": None})
    text = cli("inspect", str(file)).out
    assert "highpass_hz=0.5" in text
    assert "background_s" not in text


def test_texts_that_were_passed_over_are_counted_and_the_flag_takes_them(cli, night, workdir):
    rows = [
        "onset\tduration\ttrial_type",
        "1\t0\tkohtaus alkaa",
        "11\t0\tkohtaus loppuu",
        *["3\t1\tblink"] * 2,
    ]
    (workdir / "night_events.tsv").write_text("\n".join(rows))
    assert all(part in cli("inspect", night).out for part in ("2      blink", "--seizure-label TEXT"))
    flags = ("--seizure-label", "kohtaus alkaa", "--seizure-label", "kohtaus loppuu")
    found = json.loads(cli("inspect", night, "--json", *flags).out)
    assert (found["seizures"], found["passed_over"]) == ([{"onset_s": 1, "end_s": 11}], {"blink": 2})
    assert found["left_out"] == [{"name": "ECG", "why": "not EEG, by its name"}]


def test_it_shows_the_pairs_of_a_model_that_takes_pairs(cli, workdir):
    (workdir / "muse.edf").write_bytes(edf_bytes([(n, noise(400)) for n in ("TP9", "AF7", "AF8", "TP10")], 4))
    model = write_export(workdir / "pairs.tflite", montage="bipolar")
    assert cli("inspect", "muse.edf", "--model", model).out.endswith("AF7-TP9, AF8-TP10\n")


@pytest.mark.parametrize(("name", "model"), [("default", "context-cnn"), ("scalp-cnn", "scalp-cnn")])
def test_a_shipped_model_goes_by_its_name(cli, name, model):
    assert json.loads(cli("inspect", name, "--json").out)["model"] == model
