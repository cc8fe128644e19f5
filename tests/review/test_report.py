import json
import re

import edfio
import numpy as np
import pytest

from seizure_tf.conditioning.conditioner import Conditioning, condition
from seizure_tf.detection.detect import detect
from seizure_tf.errors import InputError
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.labels.annotations import find_labels
from seizure_tf.recordings.read import read_recording
from seizure_tf.review import traces
from seizure_tf.review.report import write_detection_report
from seizure_tf.review.timeline import highest_in
from seizure_tf.scoring.score import score
from tests.detection.signals import NAMES, SFREQ, eeg, write_detector, write_edf, write_predictor
from tests.review.browser import chromium, open_tab, press, save_review

SCRIPT = "</script><script>document.write('ran')</script>"
LABELS = ["<b>bold</b>", "<img src=x>", "</script><!--", "a&amp;b"]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def report(folder, signal, **edf):
    found = detect(write_edf(folder / "night.edf", signal, **edf), write_detector(folder / "d.tflite"))
    write_detection_report(found, folder / "night.html")
    return found


def data_in(path):
    return json.loads(re.search(r'class="data">(.*?)</script>', path.read_text())[1])


def listed(tab, column):
    return tab.locator(f".cases tbody td:nth-child({column})").all_inner_texts()


def labels_of(folder):
    return find_labels(read_recording(folder / "night.edf"))


def is_in(time_s, spans):
    return any(onset_s <= time_s < end_s for onset_s, end_s in spans)


def test_html_stays_text_and_nothing_tells_of_the_patient(cli, workdir, browser):
    signal = eeg(90, [(10, 20), (70, 80)])
    signal[50 * SFREQ : 60 * SFREQ] = 0
    write_edf(
        workdir / "<i>night.edf",
        signal,
        LABELS,
        annotations=[(9, 12, "seizure"), (12, None, SCRIPT)],
        patient=edfio.Patient(code="MRN-90417", name="Surname_Given"),
        recording=edfio.Recording(hospital_administration_code="ADMISSION-5521"),
    )
    model = write_detector(workdir / "<u>.tflite", trained_on={"simulated": True})
    assert cli("detect", "<i>night.edf", "absent.edf", "--model", model, "--report", "report.html").code == 2

    tab, noise = open_tab(browser, workdir / "report.html")
    assert tab.locator("b, i, u, img, [src], [href]").count() == 0
    for text in (
        *LABELS, SCRIPT, "<i>night.edf", "<i>night_events.tsv", "2 seizures in 0:01:30",
        "no signal for 0:00:11", "simulated", "could not be examined",
    ):  # fmt: skip
        assert text in tab.inner_text("body")
    written = (workdir / "report.html").read_text() + save_review(tab, workdir).read_text()
    assert not any(secret in written for secret in ("MRN-90417", "Surname", "ADMISSION-5521", "22:00:00"))
    assert noise == []
    assert tab.evaluate("fetch('data:,x').then(() => 'loaded', () => 'refused')") == "refused"


def test_a_review_by_keys_survives_a_reload_and_is_read_back(tmp_path, browser):
    signal = eeg(900, [(100, 120), (300, 320), (500, 520), (700, 720)])
    signal[330 * SFREQ : 340 * SFREQ] = 0
    found = report(tmp_path, signal)
    tab, noise = open_tab(browser, tmp_path / "night.html")
    press(tab, "ArrowLeft ArrowRight y Shift+ArrowRight Shift+ArrowRight o ArrowRight e")
    press(tab, "j y z n ArrowRight ArrowRight ArrowRight ArrowRight ArrowRight j u j ArrowRight")
    press(tab, "g 1 3 : 2 0 Enter a ArrowRight ArrowRight e")
    tab.reload()
    assert listed(tab, 4) == ["Seizure", "Not a seizure", "Unsure", "", "Seizure"]
    assert "Event 4" in tab.inner_text(".title"), "it goes on with the first without a verdict"

    assert save_review(tab, tmp_path).name == "night_events.tsv"
    labels, onset_s = labels_of(tmp_path), found.events[0].onset_s
    np.testing.assert_allclose(labels.seizures, [(onset_s + 1, onset_s + 11), (800, 820)], atol=0.3)
    np.testing.assert_allclose([labels.rejected, labels.unsure], [[(300, 320)], [(500, 520)]], atol=1.1)
    # Looked at; then unseen, without signal, unsure, and in and beside the event without a verdict.
    assert not any(is_in(time_s, labels.unknown) for time_s in (90, 310, 325, 345, 799))
    assert all(is_in(time_s, labels.unknown) for time_s in (50, 200, 335, 510, 699, 705, 899))
    found.write_tsv(tmp_path / "found.tsv")
    figures = score(tmp_path / "night.edf", tmp_path / "found.tsv")["event"]
    assert (figures["n_reference"], figures["n_true"], figures["n_false"]) == (2, 1, 1)
    assert noise == []

    first = (tmp_path / "night_events.tsv").read_text()
    report(tmp_path, signal)
    tab, _ = open_tab(browser, tmp_path / "night.html")
    again = save_review(tab, tmp_path).read_text()
    assert again == first.replace("\tseizure\n", "\tn/a\n"), "a second review starts from the first"


def test_the_list_is_scores_matching_and_shows_without_scripts(tmp_path, browser):
    signal = eeg(1000, [(80, 90), (400, 410), (600, 620)])
    signal[800 * SFREQ : 810 * SFREQ] *= 4.5  # a little too quiet for an event
    marks = [(100, 20, "seizure"), (250, 15, "seizure"), (598, 30, "seizure")]
    report(tmp_path, signal, annotations=marks).write_tsv(tmp_path / "found.tsv")
    figures = score(tmp_path / "night.edf", tmp_path / "found.tsv")["event"]
    assert (figures["n_reference"], figures["n_true"], figures["n_false"]) == (3, 2, 1)

    tab, _ = open_tab(browser, tmp_path / "night.html", java_script_enabled=False)
    assert "2 found, 1 missed, 1 false" in tab.inner_text("body")
    assert [re.sub(r" \([\d.]+\)", "", text) for text in listed(tab, 3)] == [
        "Event 1 found", "Annotated seizure found", "Annotated seizure missed", "Event 2 false",
        "Annotated seizure, event 3 found", "Near miss",
    ]  # fmt: skip
    assert listed(tab, 1)[-1] in ("0:13:20", "0:13:21", "0:13:22")
    assert tab.locator(".overview .curve").bounding_box()["height"] > 40


def test_the_mouse_goes_to_an_event_and_drags_its_edge_and_annotations_are_kept(tmp_path, browser):
    report(tmp_path, eeg(400, [(300, 320)]), annotations=[(50, 15, "seizure")])
    tab, noise = open_tab(browser, tmp_path / "night.html")
    box = tab.locator(".overview .frame").bounding_box()
    tab.mouse.click(box["x"] + box["width"] * 310 / 400, box["y"] + 5)
    assert tab.inner_text(".title").startswith("Event 1")
    tab.click(".cases [aria-current=true]")
    box, onset_s = tab.locator("canvas").bounding_box(), data_in(tmp_path / "night.html")["cases"][1]["onset"]
    per_second, y = (box["width"] - 84 - 58) / 10, box["y"] + 150
    tab.mouse.move(x := box["x"] + 84 + per_second * (2 + onset_s % 1), y)
    tab.mouse.down()
    tab.mouse.move(x + 3 * per_second, y)
    tab.mouse.up()
    tab.click("[data-verdict=seizure]")
    save_review(tab, tmp_path)
    np.testing.assert_allclose(np.array(labels_of(tmp_path).seizures)[:, 0], [50, onset_s + 3], atol=0.05)
    assert is_in(200, labels_of(tmp_path).unknown)
    tab.check(".complete input")
    save_review(tab, tmp_path)
    assert (labels_of(tmp_path).unknown, noise) == ((), [])


def test_the_script_unpacks_the_signal_and_the_keys_redraw_it(tmp_path, browser):
    signal = eeg(70, [(30, 40)])
    signal[35 * SFREQ + 40 : 35 * SFREQ + 90, 1] = np.nan
    signal[37 * SFREQ, 2] = 30_000
    found = detect(signal, write_detector(tmp_path / "d.tflite"), sfreq=SFREQ, channels=NAMES)
    write_detection_report(found, tmp_path / "night.html")
    tab, noise = open_tab(browser, tmp_path / "night.html")
    pictures = set()
    for key in ("Shift", "ArrowRight", "ArrowUp", "-"):
        press(tab, key)
        pictures.add(tab.locator("canvas").evaluate("canvas => canvas.toDataURL()"))
    assert (len(pictures), noise) == (4, [])

    source = tab.locator("script[type=module]").text_content().split("// The viewer")[0]
    drawn = tab.evaluate(
        f"""recording => {{ {source.replace("export ", "")}
            recording.samples = document.querySelector(".samples").textContent;
            return [0, 1, 2, 3].map(c => [...Array(70).keys()].map(s => [...unpack(recording, s, c)])); }}""",
        data := data_in(tmp_path / "night.html"),
    )
    assert data["channels"] == ["C3", "O1", "C4", "O2"]
    true = condition(signal, SFREQ, 200, Conditioning(0.5, 70)).T[[0, 2, 1, 3]].reshape(4, 70, 200)
    np.testing.assert_array_equal(np.isnan(drawn), np.isnan(true))
    assert np.nanmedian(abs(drawn - true)) < 0.5
    assert (np.nanmax(abs(drawn - true), axis=2) < np.nanmax(abs(true), axis=2) / 20).all()


def test_a_page_without_room_keeps_the_strongest_and_says_what_it_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_RECORDING_BYTES", 95_000)
    signal = eeg(900, [(100, 110), (300, 310), (500, 800)])
    signal[100 * SFREQ : 110 * SFREQ] /= 2
    found = report(tmp_path, signal)
    data, text = data_in(tmp_path / "night.html"), (tmp_path / "night.html").read_text()
    assert "traces of 2 of its 3 entries" in text
    assert "middle of 1 long event" in text
    assert all(is_in(time_s, data["clips"]) for time_s in (271, 339, 471, 519, 781, 829))
    assert not is_in(105, data["clips"])
    assert 94_000 < len(re.search(r'class="samples">(.*?)</script>', text)[1]) <= 95_000

    held = np.isin(np.arange(900), np.r_[50:70, 71:200])
    clips = traces.read_clips(found.signal, traces.Excerpts(128, 40, (3, 0), held))
    true = condition(found.signal.read()[71 * SFREQ : 200 * SFREQ, [3, 0]], SFREQ, 128)
    np.testing.assert_array_equal(clips[1].transpose(0, 2, 1).reshape(-1, 2), true)
    assert highest_in(found, np.linspace(0, 900, 7)).max() == found.probabilities.max()


def test_channels_stand_in_the_order_of_the_longitudinal_montage():
    shuffled = sorted(BIPOLAR_18)
    places = dict(zip(shuffled, traces.chains_of(shuffled), strict=True))
    assert tuple(sorted(shuffled, key=places.get)) == BIPOLAR_18


def test_a_predictors_page_takes_no_verdicts(tmp_path, browser):
    night = write_edf(tmp_path / "night.edf", eeg(300, [(120, 160)]), annotations=[(290, 5, "seizure")])
    found = detect(night, write_predictor(tmp_path / "p.tflite"))
    write_detection_report(found, tmp_path / "report.html")
    tab, noise = open_tab(browser, tmp_path / "report.html")
    press(tab, "y")
    assert (listed(tab, 3), listed(tab, 4)) == (["Warning 1 found", "Annotated seizure found"], ["", ""])
    assert (tab.is_visible(".save"), noise) == (False, [])
    with pytest.raises(InputError, match="is an input"):
        write_detection_report(found, night)
