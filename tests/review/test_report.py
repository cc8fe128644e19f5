"""What only the saved report does. test_viewer.py has the rest."""

import json
import re

import numpy as np
import pytest

from seizure_tf.detection.detect import detect
from seizure_tf.errors import InputError
from seizure_tf.review import report
from seizure_tf.review.report import write_detection_report
from tests.detection.signals import NAMES, SFREQ, eeg, write_detector, write_edf, write_predictor
from tests.review.browser import open_tab, press


def data_in(path):
    return json.loads(re.search(r'id="data">(.*?)</script>', path.read_text())[1])


def test_the_list_shows_without_scripts_and_near_misses_come_strongest_first(tmp_path, browser):
    signal = eeg(600, [(80, 90)])
    for onset_s, gain in ((300, 4.25), (500, 4.5)):  # a little too quiet for an event
        signal[onset_s * SFREQ : (onset_s + 10) * SFREQ] *= gain
    found = detect(signal, write_detector(tmp_path / "d.tflite"), sfreq=SFREQ, channels=NAMES)
    write_detection_report(found, tmp_path / "night.html")
    tab, _ = open_tab(browser, tmp_path / "night.html", java_script_enabled=False)
    assert "0:01:20 to 0:01:30: Event 1" in tab.inner_text("body")
    tab, noise = open_tab(browser, tmp_path / "night.html")
    press(tab, "q")
    assert [text[:6] for text in tab.locator(".cases strong").all_inner_texts()] == ["0:08:2", "0:05:0"]
    assert noise == []


def test_a_page_without_room_keeps_the_strongest_and_marks_the_rest(tmp_path, monkeypatch, browser):
    monkeypatch.setattr(report, "_RECORDING_BYTES", 95_000)
    signal = eeg(900, [(100, 110), (300, 310), (500, 800)])
    signal[100 * SFREQ : 110 * SFREQ] /= 2
    page = tmp_path / "night.html"
    write_detection_report(
        detect(write_edf(tmp_path / "n.edf", signal), write_detector(tmp_path / "d.tflite")), page
    )
    clips = data_in(page)["details"][0]["clips"]
    held = [any(a <= time_s < b for a, b in clips) for time_s in (105, 271, 339, 471, 519, 700, 781, 829)]
    assert held == [False, True, True, True, True, False, True, True]
    assert 94_000 < len(re.search(r'class="samples">(.*?)</script>', page.read_text())[1]) <= 95_000
    tab, noise = open_tab(browser, page)
    assert ["no traces" in text for text in tab.locator(".cases li").all_inner_texts()] == [
        True,
        False,
        False,
    ]
    press(tab, "ArrowLeft " * 6 + "s")
    assert ("0 s of background seen" in tab.inner_text(".progress"), noise) == (True, [])


def test_packing_keeps_gaps_and_errs_by_a_small_part_of_each_second():
    clip = eeg(5, [(2, 3)], sfreq=200).reshape(5, 200, 4).transpose(0, 2, 1).copy()
    clip[1, 1, 40:90], clip[3, 2, 0] = np.nan, 30_000
    codes = np.frombuffer(report._packed(clip).encode(), np.uint8).reshape(5, 4, 203).astype(int) - 63
    np.testing.assert_array_equal(codes[..., 3:] == 63, np.isnan(clip))
    steps = 64 * codes[..., 1:2] + codes[..., 2:3] - 2048 + np.cumsum(codes[..., 3:] - 31, axis=2)
    errors = abs(steps * np.exp2((codes[..., :1] - 15) / 3) - clip).max(axis=2)
    assert not (errors > abs(clip).max(axis=2) / 20).any()


def test_a_predictors_page_takes_no_verdicts(tmp_path, browser):
    night = write_edf(tmp_path / "night.edf", eeg(300, [(120, 160)]), annotations=[(290, 5, "seizure")])
    found = detect(night, write_predictor(tmp_path / "p.tflite"))
    write_detection_report(found, tmp_path / "report.html")
    tab, noise = open_tab(browser, tmp_path / "report.html")
    press(tab, "y")
    listed = [re.sub(r" · [\d.]+", "", text) for text in tab.locator(".cases .what").all_inner_texts()]
    assert listed == ["Warning 1 · found", "Labelled seizure · found"]
    assert (tab.is_visible(".save"), tab.inner_text(".verdict >> nth=0"), noise) == (False, "", [])
    with pytest.raises(InputError, match="is an input"):
        write_detection_report(found, night)
