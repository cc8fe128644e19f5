import datetime

import edfio
import mne
import numpy as np
import pyedflib
import pytest

from seizure_tf import detect
from tests.detection.signals import eeg, open_gap, write_detector, write_edf


@pytest.fixture
def model(workdir):
    return write_detector(workdir / "loud.tflite")


@pytest.mark.parametrize("loud", [[], [(10, 20), (40, 50)]])
def test_mne_and_edflib_read_the_events_from_the_recordings_own_start(cli, workdir, model, loud):
    start = datetime.datetime(2024, 5, 1, 22, 3, 4, 250_000)
    write_edf(workdir / "night.edf", eeg(60, loud), start=start, patient=edfio.Patient(name="Smith"))
    assert [cli("detect", "night.edf", "--model", model, "--out", "marks.edf").code for _ in "12"] == [0, 0]
    marks = mne.read_annotations("marks.edf")
    assert list(marks.description) == ["seizure"] * len(loud)
    assert list(zip(marks.onset.round(), (marks.onset + marks.duration).round(), strict=True)) == loud
    assert edfio.read_edf("marks.edf").startdatetime == start
    with pyedflib.EdfReader("marks.edf") as reader:
        assert reader.readAnnotations()[0] == pytest.approx(marks.onset)
    assert b"Smith" not in (workdir / "marks.edf").read_bytes()


def test_another_programs_annotations_are_not_replaced(cli, workdir, model):
    write_edf(workdir / "night.edf", eeg(10))
    edfio.Edf([], annotations=[edfio.EdfAnnotation(1, 2, "seizure")]).write(workdir / "marks.edf")
    assert "not replaced" in cli("detect", "night.edf", "--model", model, "--out", "marks.edf").err


@pytest.mark.parametrize("how", ["cropped", "with a gap"])
def test_annotations_land_on_the_loud_samples_of_a_raw(workdir, model, how):
    path = write_edf(workdir / "night.edf", eeg(60, [(30, 40)]))
    if how == "with a gap":
        open_gap(path, 15, 20)
    raw = mne.io.read_raw_edf(path, verbose="error").crop(7 if how == "cropped" else 0)
    raw.set_annotations(detect(raw if how == "cropped" else path, model).to_annotations())
    (mark,) = raw.annotations
    loud_s = raw.times[np.abs(raw.get_data()[0]) > 150e-6] + raw.first_time
    assert (mark["onset"], mark["onset"] + mark["duration"]) == pytest.approx(loud_s[[0, -1]], abs=0.2)
