import edfio
import numpy as np
import pytest

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.detection.detect import detect
from seizure_tf.errors import InputError
from seizure_tf.reports.detection import write_detection_report
from seizure_tf.reports.detection_plots import excerpts, probability_over_time
from tests.detection.signals import NAMES, SFREQ, eeg, write_detector, write_edf, write_predictor
from tests.reports.browser import open_page

SCRIPT = "<script>document.write('ran')</script>"
LABELS = ["<b>bold</b>", "<img src=x>", r"$\frac$", "a&amp;b"]


def test_chromium_shows_the_findings_with_html_as_text_and_no_patient(cli, workdir):
    signal = eeg(90, [(10, 20), (70, 80)])
    signal[50 * SFREQ : 60 * SFREQ] = 0
    write_edf(
        workdir / "<i>night.edf",
        signal,
        LABELS,
        annotations=[(9, 12, "seizure"), (30, 5, "seizure"), (40, None, SCRIPT)],
        patient=edfio.Patient(code="MRN-90417", name="Surname_Given"),
        recording=edfio.Recording(hospital_administration_code="ADMISSION-5521"),
    )
    model = write_detector(workdir / "<u>.tflite", trained_on={"simulated": True})
    assert cli("detect", "<i>night.edf", "absent.edf", "--model", model, "--report", "report.html").code == 2

    page = open_page(workdir / "report.html")
    assert (page.images, page.links, page.console) == ([True] * 3, [], [])
    assert not {"script", "b", "i", "u"} & set(page.tags)
    for text in (
        *LABELS, SCRIPT, "<i>night.edf", "2 seizures in 0:01:30", "meets the seizure at 0:00:09", "missed",
        "meets no annotated seizure", "no signal for 0:00:11", "simulated", "could not be examined",
    ):  # fmt: skip
        assert text in page.text
    written = (workdir / "report.html").read_text() + next(workdir.glob("detections/*")).read_text()
    assert not any(secret in written for secret in ("MRN-90417", "Surname", "ADMISSION-5521"))


def test_a_predictors_report_from_python(tmp_path):
    night = write_edf(tmp_path / "night.edf", eeg(100, [(20, 60)]), annotations=[(90, 5, "seizure")])
    found = detect(night, write_predictor(tmp_path / "p.tflite"))
    write_detection_report(found, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "Warning 1: 0:00:40" in text
    assert "meets the seizure at 0:01:30" in text
    with pytest.raises(InputError, match="is an input"):
        write_detection_report(found, night)


def test_the_traces_are_the_signal_at_those_times_and_a_long_plot_keeps_its_peak(tmp_path):
    signal = eeg(200, [(150, 151)])
    found = detect(signal, write_detector(tmp_path / "d.tflite"), sfreq=SFREQ, channels=NAMES, hop_s=0.05)
    spans = [(0, 5), (50, 70), (55, 65), (190, 200)]
    for (start_s, end_s), (_, samples) in zip(spans, excerpts(found.signal, spans), strict=True):
        np.testing.assert_array_equal(samples, condition(signal[start_s * SFREQ : end_s * SFREQ], SFREQ, 200))
    drawn = probability_over_time(found, []).axes[0].lines[0].get_ydata()
    assert len(drawn) < len(found.probabilities)
    assert drawn.max() == found.probabilities.max()
