import os
from pathlib import Path

import pytest

from seizure_tf.patients.detect_files import detect_files
from tests.detection.signals import eeg, write_detector, write_edf, write_scalp_detector
from tests.processes.cluster import dask_cluster


@pytest.fixture
def ward(workdir):
    for number in range(3):
        write_edf(workdir / f"ward/{number}.edf", eeg(20, [(2 + number, 12)], seed=number))
    write_detector(workdir / "loud.tflite")


def outputs(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def redone(model="loud.tflite", **settings):
    results = detect_files("ward", model, resume=True, **settings)
    return [Path(result["recording"]).stem for result in results if not result["resumed"]]


def test_resume_skips_what_is_done_and_gives_the_same_results(ward, monkeypatch):
    first = detect_files("ward", "loud.tflite")
    monkeypatch.setattr("seizure_tf.patients.examine.scan", None)
    again = detect_files("ward", "loud.tflite", resume=True)
    assert again == [result | {"resumed": True} for result in first]
    assert not any("ward" in note.read_text() for note in Path("cache").rglob("*.json"))


def test_resume_does_again_whatever_has_changed(ward):
    assert redone() == ["0", "1", "2"]
    Path("detections/0_detections.tsv").unlink()
    Path("detections/1_detections.tsv").write_text("onset\tdura")
    assert redone() == ["0", "1"]
    before = Path("ward/2.edf").stat()
    os.utime(write_edf(Path("ward/2.edf"), eeg(20, seed=9)), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert redone() == ["2"]
    for settings in ({"threshold": 0.9}, {"hop_s": 0.5}, {"channels": "C3"}, {"unit": "mV"}):
        assert (len(redone(**settings)), redone(**settings)) == (3, [])
    redone()
    write_scalp_detector(Path("loud.tflite"))
    assert len(redone()) == 3


def test_workers_write_the_same_files_and_pass_on_errors_and_warnings(ward, caplog):
    Path("ward/1b.edf").write_text("not an EDF file")
    write_edf(Path("ward/3.edf"), eeg(3))
    told = []
    alone = detect_files("ward", "loud.tflite", out="found")
    written, messages = outputs("found"), sorted(caplog.messages)
    Path("found").rename("first")
    caplog.clear()
    shared = detect_files("ward", "loud.tflite", out="found", jobs=2, report="a.html", on_result=told.append)
    assert alone == shared == told
    assert (outputs("found"), sorted(caplog.messages), len(messages)) == (written, messages, 3)
    assert all(name in Path("a.html").read_text() for name in ("0.edf", "1b.edf", "3.edf"))


def test_a_cluster_writes_the_same_files(ward, workdir):
    (workdir / "cluster").mkdir()
    detect_files("ward", "loud.tflite", out="here")
    with dask_cluster(workdir / "cluster", n_workers=1) as (address, _):
        detect_files("ward", "loud.tflite", out="there", scheduler=address)
    assert (outputs("there"), redone(out="there")) == (outputs("here"), [])
