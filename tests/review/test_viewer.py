"""The viewer in Chromium. Most tests run on both of its sources, the server and the saved report."""

import datetime
import re
from contextlib import ExitStack
from pathlib import Path

import edfio
import numpy as np
import pytest
from scipy import signal as scipy_signal
from sklearn.metrics import cohen_kappa_score

from seizure_tf.patients.detect_files import detect_files
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.labels.annotations import find_labels
from seizure_tf.recordings.labels.events_tsv import read_events
from seizure_tf.recordings.read import read_recording
from seizure_tf.review.app import open_folder, routes_for
from seizure_tf.review.page import viewer_script
from seizure_tf.review.server import LocalServer
from seizure_tf.scoring.score import score
from tests.detection.signals import SFREQ, eeg, write_detector, write_edf
from tests.recordings.labels.test_reviews import RELEASED_REVIEW
from tests.review.browser import go_to, open_tab, press, save_review, settle

START = datetime.datetime(2024, 5, 1, 22, 30)
SCRIPT = "</script><script>document.write('ran')</script>"
BOTH = pytest.mark.parametrize("desk", ["server", "report"], indirect=True)


class Desk:
    """Opens the folder `ward` in the viewer."""

    def __init__(self, kind, browser, stack):
        self.kind, self._browser, self._stack, self.noises = kind, browser, stack, []
        self.model = write_detector(Path("loud.tflite"))

    def open(self, reviewer=""):
        """In a new profile, and from a new server or report."""
        if self.kind == "server":
            folder = open_folder(Path("ward"), self.model, reviewer)
            folder.examine()
            self.place = self._stack.enter_context(LocalServer(routes_for(folder))).url
        else:
            detect_files("ward", self.model, report="report.html", join=True)
            self.place = "report.html"
        self._context = self._browser.new_context(viewport={"width": 1280, "height": 720})
        self._stack.callback(self._context.close)
        tab = self.second_tab()
        if tab.get_attribute("body", "data-view") == "day":
            press(tab, "j")
        return tab

    def second_tab(self):
        tab, noise = open_tab(self._context, self.place)
        self.noises.append(noise)
        settle(tab)
        return tab

    def labels(self, tab, name="night.edf"):
        """What `score` and `train` read, once a report's review has been put beside its recording."""
        path = Path("ward", name)
        if self.kind == "report":
            save_review(tab, path.parent)
        else:
            press(tab, "s")
        return find_labels(read_recording(path))


@pytest.fixture
def desk(request, browser, workdir):
    with ExitStack() as stack:
        desk = Desk(getattr(request, "param", "server"), browser, stack)
        yield desk
        assert not any(desk.noises)


def night(seconds, loud, name="night.edf", start=START, seed=0, **edf):
    return write_edf(Path("ward", name), eeg(seconds, loud, seed=seed), start=start, **edf)


def verdicts(tab):
    return tab.locator(".cases .verdict").all_inner_texts()


def is_in(time_s, spans):
    return any(onset_s <= time_s < end_s for onset_s, end_s in spans)


@BOTH
def test_a_review_by_keys_is_read_back_and_a_new_page_starts_from_it(desk):
    signal = eeg(900, [(100, 120), (300, 320), (500, 520), (700, 720)])
    signal[330 * SFREQ : 340 * SFREQ] = 0
    write_edf(Path("ward/night.edf"), signal, start=START)
    tab = desk.open()
    press(tab, "ArrowLeft ArrowRight y Shift+ArrowRight Shift+ArrowRight o ArrowRight e")
    press(tab, "j y z n" + " ArrowRight" * 5 + " j u j ArrowRight")
    go_to(tab, "22:43:20")
    press(tab, "a a ArrowRight ArrowRight e")
    tab.reload()
    settle(tab)
    assert verdicts(tab) == ["Seizure", "Not a seizure", "Unsure", "", "Seizure"]

    labels = desk.labels(tab)
    np.testing.assert_allclose(labels.seizures, [(101, 111), (800, 820)], atol=0.3)
    np.testing.assert_allclose([labels.rejected, labels.unsure], [[(300, 320)], [(500, 520)]], atol=1.1)
    # Looked at; then unseen, without signal, unsure, and in and beside the event without a verdict.
    assert not any(is_in(time_s, labels.unknown) for time_s in (90, 310, 325, 345, 799))
    assert all(is_in(time_s, labels.unknown) for time_s in (50, 200, 335, 510, 699, 705, 899))

    saved = Path("ward/night_review.tsv").read_text()
    tab = desk.open()
    assert "4 of 5 reviewed" in tab.inner_text(".progress")
    assert "Event 4" in tab.inner_text(".title"), "it goes on with the first without a verdict"
    press(tab, "k u")
    desk.labels(tab)
    assert Path("ward/night_review.tsv").read_text() == saved


@BOTH
def test_keys_act_on_what_is_in_sight_or_say_why_not(desk):
    night(1500, [(300, 320), (600, 620)])
    tab = desk.open()
    go_to(tab, "22:33")
    tab.dblclick("[data-key=a]")
    go_to(tab, "22:35")
    press(tab, "n")
    assert verdicts(tab) == ["Seizure", "Not a seizure", ""]
    assert "off this page" in press(tab, "ArrowRight " * 8 + "y")

    assert "onset at 22:39:20" in press(tab, "j" + " ArrowLeft" * 4 + " o")
    go_to(tab, "+0:11:00")
    assert "end at 22:41:00" in press(tab, "e")
    go_to(tab, "10:54 pm")
    assert all("Nothing was changed" in press(tab, key) for key in "oe")
    for typed, message in (
        ("21:00", "Nothing is recorded"),
        ("0:05:00", "write +0:05:00"),
        ("soon", "not a time"),
    ):
        assert message in go_to(tab, typed)
    assert "Nothing is recorded" in go_to(tab, "+2h")
    np.testing.assert_allclose(desk.labels(tab).seizures, [(180, 190), (560, 660)], atol=0.3)


@BOTH
def test_the_users_labels_stay_and_the_counts_are_scores(desk):
    night(600, [(10, 25), (198, 230), (400, 410)], name="postictal.edf")
    own = Path("ward/postictal_events.tsv")
    own.write_text(
        "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration\n"
        "200\t30\tsz_foc_ia\t0.8\tC3,O1\t2024-05-01 22:30:00\t600\n"
        "350\t5\tartifact\tn/a\tO2\t2024-05-01 22:30:00\t600\n"
        "540\t20\tsz_gen\t1\tn/a\t2024-05-01 22:30:00\t600\n"
    )
    before = own.read_bytes()
    detect_files("ward", desk.model)
    event = score("ward", "detections")["event"]
    assert (event["n_reference"], event["n_true"], event["n_false"]) == (2, 1, 2)
    tab = desk.open()
    assert "1 found, 1 missed, 2 false" in tab.inner_text(".progress")

    press(tab, "j")
    box = tab.locator(".traces").bounding_box()
    per_second = (box["width"] - 110) / 10
    tab.mouse.move(x := box["x"] + 96 + 2 * per_second, y := box["y"] + 150)
    tab.mouse.down()
    tab.mouse.move(x + 3 * per_second, y)
    tab.mouse.up()
    press(tab, "j y j n")
    labels = desk.labels(tab, "postictal.edf")
    np.testing.assert_allclose(labels.seizures, [(203, 230), (400, 410)], atol=1.1)
    assert (labels.unknown, labels.rejected, own.read_bytes()) == ((), ((540, 560),), before)
    table = read_events("ward/postictal_review.tsv")
    assert [(e.event_type, e.confidence, e.channels) for e in table.events[:2]] == [
        ("sz_foc_ia", 0.8, ("C3", "O1")),
        ("artifact", None, ("O2",)),
    ]
    assert (table.start, score("ward", "detections")["event"]["n_true"]) == (START, 2)


@BOTH
def test_two_tabs_keep_each_others_verdicts(desk):
    night(300, [(50, 60), (150, 160), (250, 260)])
    first = desk.open()
    second = desk.second_tab()
    press(second, "Enter" if desk.kind == "report" else "j")
    press(first, "y")
    second.wait_for_selector(".cases >> text=Seizure")
    press(second, "j n")
    first.wait_for_selector(".cases >> text=Not a seizure")
    press(first, "z j j y")
    second.wait_for_selector(".cases li:last-child >> text=Seizure")
    press(second, "j u")
    first.wait_for_selector(".cases >> text=Unsure")
    assert "another tab" in press(first, "z")
    assert verdicts(first) == ["", "Not a seizure", "Unsure"]


@BOTH
def test_a_review_of_the_released_version_opens_with_its_verdicts(desk):
    night(600, [(100, 120), (300, 320), (500, 520)])
    Path("ward/night_events.tsv").write_text(RELEASED_REVIEW)
    before = find_labels(read_recording("ward/night.edf"))
    tab = desk.open()
    assert verdicts(tab) == ["Seizure", "", "Not a seizure", "Unsure"]
    press(tab, "k y")
    after = desk.labels(tab)
    assert (after.seizures, after.rejected, after.unsure) == (before.seizures, before.rejected, before.unsure)
    assert after.unknown == before.unknown
    assert Path("ward/night_events.tsv").read_text() == RELEASED_REVIEW


@BOTH
def test_names_stay_text_and_patients_stay_apart(desk):
    names = ["<b>bold</b>", "<img src=x>", "</script><!--", "a&amp;b"]
    patient = edfio.Patient(code="MRN-90417", name="Surname_Given")
    for seed, folder in enumerate(["sub-01", "sub-02"]):
        signal, marks = eeg(40, [(10, 20)], seed=seed), [(12, None, SCRIPT)]
        write_edf(Path("ward", folder, "<i>night.edf"), signal, names, marks, patient=patient)
    Path("ward/sub-02/broken.edf").write_text("no EDF")
    tab = desk.open()
    assert "1 file could not be examined" in tab.inner_text(".patients")
    press(tab, "j y")
    assert (tab.inner_text(".patient"), verdicts(tab)) == ("sub-01 · <i>night.edf", ["Seizure"])
    press(tab, "j q q")
    assert (tab.inner_text(".patient"), SCRIPT in tab.inner_text(".cases")) == ("sub-02 · <i>night.edf", True)
    assert tab.locator("body :is(b, i, img, [src], [href])").count() == 0
    if desk.kind == "report":
        assert "1 unsaved review" in tab.inner_text(".save")
        assert save_review(tab, "ward/sub-01").name.startswith("sub-01_")
        text = Path("report.html").read_text()
        assert not any(secret in text for secret in ("MRN-90417", "Surname", "2024-05-01", str(Path.cwd())))
        assert tab.evaluate("fetch('data:,x').then(() => 'loaded', () => 'refused')") == "refused"
        desk.noises.clear()
    else:
        assert [bool(find_labels(read_recording(p)).seizures) for p in sorted(Path().rglob("<i>*.edf"))] == [
            1,
            0,
        ]


def test_real_seizures_across_files_are_reviewed_on_one_timeline(desk, real_data):
    clips = real_data / "chbmit/clips"
    quiet = np.hstack([np.load(path)[:18, :2560] for path in sorted(clips.glob("preictal/*.npy"))])
    signal = np.tile(quiet, 8)[:, : 540 * SFREQ].T.clip(-999, 999)
    for onset_s, name in ((165, "chb01_03"), (450, "chb01_15")):
        seizure = np.load(clips / f"whole/{name}_seizure.npy")[:18].T.clip(-999, 999)
        signal[onset_s * SFREQ :][: len(seizure)] = seizure
    for number, after_s in enumerate((0, 180, 2 * 86_400)):
        start = START + datetime.timedelta(seconds=after_s)
        write_edf(
            Path(f"ward/{number}.edf"), signal[number * 180 * SFREQ :][: 180 * SFREQ], BIPOLAR_18, start=start
        )
    desk.model = "scalp-cnn"
    tab = desk.open()
    assert tab.locator(".cases .date").all_inner_texts() == ["Wed 1 May", "Fri 3 May"]
    go_to(tab, "22:32:45")
    press(tab, "o")
    go_to(tab, "22:33:25")
    press(tab, "e j y")
    assert verdicts(tab) == ["Seizure", "Seizure"]
    assert "Skipped a gap" in press(tab, "k" + " ArrowRight" * 20)
    assert [find_labels(read_recording(f"ward/{n}.edf")).seizures for n in (0, 1)] == [
        ((165, 180),),
        ((0, 25),),
    ]
    detect_files("ward", "scalp-cnn", join=True)
    event = score("ward", "detections", join=True)["event"]
    assert (event["n_reference"], event["n_true"], event["n_false"]) == (2, 2, 0)

    pictures = set()
    for keys in ("k", "ArrowUp", "-", "m"):
        press(tab, keys)
        pictures.add(tab.locator(".traces").evaluate("canvas => canvas.toDataURL()"))
    assert len(pictures) == 4
    paper = set()
    for scheme, key in (("light", "p"), ("dark", "d"), ("dark", "Enter")):
        tab.emulate_media(color_scheme=scheme)
        press(tab, key)
        assert tab.evaluate("[document.body.scrollWidth, document.body.scrollHeight]") == [1280, 720]
        paper.add(tab.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(paper) == 2


def test_two_readers_are_kept_apart_and_compared(desk):
    night(700, [(at_s, at_s + 10) for at_s in range(50, 700, 100)])
    given = {"alice": "yynnuyn", "Dr. Bö": "ynnnyyn"}
    for reader, keys in given.items():
        tab = desk.open(reader)
        assert (verdicts(tab), "alice:" in tab.inner_text("aside")) == ([""] * 7, False)
        press(tab, " j ".join(keys))
    press(tab, "q q")
    kappa = cohen_kappa_score(*map(list, given.values()))
    assert tab.inner_text(".progress") == f"You and alice agree on 5 of 7. Cohen's kappa {kappa:.2f}."
    assert re.findall(r"Event \d|alice: \w+", tab.inner_text(".cases")) == [
        "Event 2", "alice: seizure", "Event 5", "alice: unsure",
    ]  # fmt: skip
    labels = find_labels(read_recording("ward/night.edf"))
    assert [[round(onset_s, -1) for onset_s, _ in spans] for spans in (labels.seizures, labels.unsure)] == [
        [50, 550],
        [150, 450],
    ]


def test_a_verdict_that_cannot_be_saved_is_not_shown(desk):
    night(60, [(20, 30)])
    tab = desk.open()
    Path("ward/night_review.tsv").mkdir()
    assert press(tab, "y").startswith("Not saved.")
    assert verdicts(tab) == [""]
    desk.noises.clear()


@BOTH
def test_the_montages_and_filters_are_numpys_and_scipys(desk):
    names = ["EEG Fp1-Ref", "EEG F7-Ref", "EEG T3-Ref", "EEG F8-Ref", "ECG"]
    times_s = np.arange(60 * SFREQ)[:, None] / SFREQ
    wave = np.sin(2 * np.pi * times_s * [3, 5, 7, 9, 11]) * [40, 50, 60, 70, 300]
    noise = 100 * np.sin(2 * np.pi * 50 * times_s) * [1, 0, 1, 0, 0] + [200, -100, 0, 50, 0]
    for number in range(2):
        start = START + datetime.timedelta(seconds=30 * number)
        write_edf(
            Path(f"ward/{number}.edf"),
            (wave + noise)[30 * number * SFREQ :][: 30 * SFREQ],
            names,
            start=start,
        )
    tab = desk.open()
    library = re.sub(r"(?m)^export ", "", viewer_script().partition("// What the canvases share")[0])

    def page(montage, start_s, **filters):
        settings = {"montage": montage, "highpass": 0.5, "lowpass": 0, "mains": "50"} | filters
        rows = tab.evaluate(
            f"""async ([start, settings]) => {{ {library}
                await source.refresh();
                const {{ rows }} = await loadPage(source.timelines[0], start, start + 10, settings);
                return rows.map(({{ name, pieces: [p] }}) => [name, p.start, p.rate, [...p.values]]); }}""",
            [start_s, settings],
        )
        _, first_s, rate, _ = rows[0]
        shown = np.arange(round((start_s - first_s) * rate), round((start_s + 10 - first_s) * rate))
        return [row[0] for row in rows], first_s + shown / rate, np.array([row[3] for row in rows])[:, shown]

    if desk.kind == "report":  # its causal filters delay the signal, so compare the amplitudes
        found, _, rows = page("average", 12)
        assert found == ["F7", "T7", "FP1", "F8", "ECG"]
        expected = (wave[:, :4] - wave[:, :4].mean(axis=1, keepdims=True)).std(axis=0)[[1, 2, 0, 3]]
        np.testing.assert_allclose(rows[:4].std(axis=1), expected, rtol=0.03)
        return
    found, at_s, rows = page("bipolar", 25)
    assert found == ["FP1-F7", "F7-T7", "F8", "ECG"]
    true = wave[np.rint(at_s * SFREQ).astype(int)]
    np.testing.assert_allclose(rows[:2], (true[:, :2] - true[:, 1:3]).T, atol=1)
    np.testing.assert_allclose(page("average", 25)[2][3], true[:, 3] - true[:, :4].mean(axis=1), atol=1)
    found, _, rows = page("recorded", 25, highpass=5, mains="")
    sections = scipy_signal.butter(2, 5 * 0.802, "high", fs=SFREQ, output="sos")
    assert found == names
    np.testing.assert_allclose(
        rows.T, scipy_signal.sosfiltfilt(sections, wave + noise, 0)[25 * SFREQ : 35 * SFREQ], atol=0.2
    )
    assert rows[1].std() == pytest.approx(0.5**0.5 * wave[:, 1].std(), rel=0.01), "3 dB down at the corner"
    assert page("recorded", 25, lowpass=15, mains="")[2][0].std() == pytest.approx(wave[:, 0].std(), rel=0.01)
