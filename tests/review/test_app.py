"""`seizure-tf review` without a browser: the command, its routes, and what it computes."""

import datetime
import json
import subprocess
import sys
import time
from pathlib import Path

import edfio
import numpy as np
import pytest
import requests

from seizure_tf.conditioning.quality import REASONS
from seizure_tf.patients.detect_files import detect_files
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.labels.annotations import find_seizures
from seizure_tf.recordings.read import read_recording
from seizure_tf.review import folder as folder_module
from seizure_tf.review.app import open_folder
from seizure_tf.review.signal import Display, trends_of
from tests.detection.signals import SFREQ, eeg, write_detector, write_edf

TABLE = "onset\tduration\teventType\tverdict\tentryOnset\tentryEnd\n10\t8\tsz\tseizure\t10\t20\n"


@pytest.fixture
def ward(workdir):
    """Three contiguous minutes, with an event across each join."""
    signal = eeg(180, [(10, 20), (55, 66), (112, 125)])
    for minute in range(3):
        start = datetime.datetime(2024, 5, 1, 22, minute)
        write_edf(workdir / f"ward/{minute}.edf", signal[60 * minute * SFREQ :][: 60 * SFREQ], start=start)
    return write_detector(workdir / "loud.tflite")


def entries(folder):
    return [
        (e["title"], round(e["onset"]), round(e["end"])) for e in folder.state()["timelines"][0]["entries"]
    ]


def test_the_command_serves_without_tensorflow_and_a_kill_loses_nothing(ward):
    write_edf(Path("secret.edf"), eeg(5))
    Path("ward/link.edf").symlink_to("../secret.edf")
    program = "import sys; sys.modules['tensorflow'] = None; from seizure_tf.cli.app import main; main()"
    command = [sys.executable, "-c", program, "review", "ward", "--model", ward, "--no-browser", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as server, requests.Session() as session:
        try:
            root, query = json.loads(server.stdout.readline())["url"].split("?")
            session.trust_env = False

            def ask(path, more="", body=None):
                return session.request("POST" if body else "GET", f"{root}{path}?{query}&{more}", json=body)

            while (state := ask("state").json())["pending"]:
                time.sleep(0.1)
            files = state["timelines"][0]["files"]
            assert [file["name"] for line in state["timelines"] for file in line["files"]] == [
                "0.edf",
                "1.edf",
                "2.edf",
            ]
            samples = np.frombuffer(ask("samples", "file=1&start=100&count=50").content, "<f4")
            np.testing.assert_array_equal(
                samples.reshape(4, 50), read_recording("ward/1.edf").source(range(4), 100, 150)
            )
            for more in ("file=3", "file=-1", "file=../secret.edf", "count=99999999"):
                assert ask("samples", more).status_code == 400
            assert ask("0.edf").status_code == 404

            change = {"file": 0, "revision": files[0]["review"]["revision"], "table": TABLE}
            for bad in ({"table": "no table"}, {"file": 9}, {"table": None}):
                assert ask("reviews", body=[change | bad]).status_code == 400
            assert not list(Path("ward").glob("*review*"))
            assert [ask("reviews", body=[change]).status_code for _ in range(2)] == [200, 409]
        finally:
            server.kill()
        assert "link.edf (a link out of the folder" in server.stderr.read()
    assert find_seizures(read_recording("ward/0.edf")) == ((10, 18),)


def test_results_are_kept_and_do_not_depend_on_the_batches(ward, monkeypatch):
    monkeypatch.setattr(folder_module, "_BATCH_S", 60)
    monkeypatch.setattr(folder_module, "_LEAD_IN_S", 30)
    folder = open_folder(Path("ward"), ward)
    assert (folder.state()["pending"], entries(folder)) == (3, [])
    folder.examine()
    expected = [("Event 1", 10, 20), ("Event 2", 55, 66), ("Event 3", 112, 125)]
    assert entries(folder) == expected
    assert (entries(again := open_folder(Path("ward"), ward)), again.state()["pending"]) == (expected, 0)
    assert entries(open_folder(Path("ward"), ward, threshold=0.9)) == []
    detect_files("ward", ward, threshold=0.9, join=True)
    assert entries(open_folder(Path("ward"), ward, threshold=0.9)) == expected


def test_the_monitors_alarms_are_queued_even_if_the_detector_finds_nothing(ward):
    Path("ward/2_detections.tsv").write_text(
        "onset\tduration\teventType\tconfidence\n0\t5\tsz\t1\n30\t9\tsz\t0.9\n"
    )
    folder = open_folder(Path("ward"), ward)
    folder.examine()
    assert entries(folder)[2:] == [("Event 3", 112, 125), ("Alarm 4", 150, 159)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent"], "absent does not exist"),
        (["loud.tflite"], "could be opened"),
        (["ward", "--reviewer", "../me"], "--reviewer"),
        (["ward", "--port", 99_999], "Cannot listen"),
        (["ward", "--export", "ward"], "not replaced"),
    ],
)
def test_bad_input_gets_a_message(ward, cli, arguments, message):
    outcome = cli("review", *arguments, "--model", ward, "--no-browser")
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def decoded(text, width):
    return np.frombuffer(text.encode(), np.uint8).reshape(-1, width) - 63


def test_the_trends_have_the_right_side_frequency_size_and_electrode():
    names, times_s = ["C3", "P3", "C4", "P4"], np.arange(120 * SFREQ) / SFREQ
    signal = np.random.default_rng(0).normal(0, 0.7, (len(times_s), 4)).cumsum(axis=0)
    signal[30 * SFREQ : 60 * SFREQ, 0] += 50 * np.sin(2 * np.pi * 10 * times_s[: 30 * SFREQ])
    signal[90 * SFREQ :, 3] = 0
    trends = trends_of(Display.of(read_recording(signal, SFREQ, "uV", names)))
    left, right = (decoded(side["spectrum"], 40)[20] * 0.75 - 15 for side in trends["sides"])
    assert (trends["bin"], 0.5 * (left.argmax() + 1), right[19] < 5) == (2, 10, True)
    assert 0.5 * (10 ** (left[16:23] / 10)).sum() == pytest.approx(50**2 / 2, rel=0.15)
    assert 10 ** (decoded(trends["sides"][0]["aeeg"], 2)[20] / 25) == pytest.approx([100, 100], rel=0.15)
    assert dict(zip(trends["electrodes"], decoded(trends["quality"], 4)[55], strict=True)) == {
        "C3": 0, "P3": 0, "C4": 0, "P4": REASONS.index("flat"),
    }  # fmt: skip


def test_the_display_orders_the_chains_and_reads_slower_channels_and_millivolts(tmp_path):
    names = sorted(BIPOLAR_18)
    ramp = np.linspace(-1, 1, 10 * 1024, endpoint=False)
    signals = [edfio.EdfSignal(100 * ramp, 1024, label=name, physical_dimension="uV") for name in names]
    edfio.Edf([*signals, edfio.EdfSignal(ramp[::4], 256, label="EKG", physical_dimension="mV")]).write(
        tmp_path / "a.edf"
    )
    display = Display.of(read_recording(tmp_path / "a.edf"))
    montages = display.montages()
    assert ([row["name"] for row in montages["bipolar"]], "average" in montages) == (
        [*BIPOLAR_18, "EKG"],
        False,
    )
    assert display.rate == 512
    np.testing.assert_allclose(
        display.page(1001, 1101)[[0, -1]], np.outer([100, 1000], ramp[2002:2202:2]), atol=1
    )
