"""The manual's four worked tasks, followed command by command on small simulated data."""

import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np

from seizure_tf import evaluate
from seizure_tf.simulation import waves
from tests.datasets.public.bonn_files import write_bonn
from tests.detection.signals import SFREQ, as_lines, write_edf
from tests.live.harness import eventually, script
from tests.review.browser import chromium, open_tab, press, settle
from tests.test_docs import blocks, command_lines, quick  # noqa: F401

CHANNELS = ["Fp1", "F7", "T3", "T5"]


def follow(cli, arguments, stdin=None):
    """What the command prints. Neither a busy machine nor a taken port may fail it."""
    arguments = ["0" if word == "8080" else word for word in arguments]
    outcome = cli(*arguments, *["--budget-ms", 1000] * (arguments[0] == "bench"), stdin=stdin)
    assert outcome.code == 0, outcome.err
    return outcome.out


def night(duration_s, onsets_s):
    rng = np.random.default_rng(0)
    eeg = np.stack([20 * waves.background(rng, duration_s * SFREQ, SFREQ) for _ in CHANNELS], axis=1)
    for at_s in onsets_s:
        seizure = waves.seizure(np.random.default_rng(1), 30 * SFREQ, SFREQ)
        eeg[at_s * SFREQ :][: len(seizure)] += np.outer(seizure, [60, -60, 50, -50])
    return eeg


def test_train_export_and_bench(quick, cli, workdir, capsys):  # noqa: F811
    page = "docs/tasks/train.md"
    write_bonn(workdir / "data/bonn", n_recordings=5)  # in place of the download
    trained, exported, timed, evaluated = (follow(cli, line) for line in command_lines(page)[1:])
    assert "split by recording" in trained
    assert Path("runs/first/report.html").is_file()
    assert ("passed" in exported, "p99" in timed, "held-out data of bonn" in evaluated) == (True, True, True)
    exec(*blocks(page, "python"), {})
    assert "'seizure':" in capsys.readouterr().out


def test_find_and_review(quick, cli, workdir):  # noqa: F811
    inspect, detect, review, score, adapt, export = command_lines("docs/tasks/review.md")
    write_edf(workdir / "ward/sub-01/night.edf", night(700, [200, 400, 600]), CHANNELS)
    assert "F7" in follow(cli, inspect)
    follow(cli, detect)
    assert [
        row["seizures"]
        for row in csv.DictReader(Path("detections/patients.csv").read_text("utf-8-sig").splitlines())
    ] == ["3"]

    command = [sys.executable, "-m", "seizure_tf", *review, "--no-browser", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server, chromium() as browser:
        try:
            tab, _ = open_tab(browser, json.loads(server.stdout.readline())["url"])
            settle(tab)
            press(tab, "j y j y j u s")
        finally:
            server.send_signal(signal.SIGINT)

    assert json.loads(follow(cli, [*score, "--json"]))["event"]["n_true"] == 2
    assert "to 2 seizures" in follow(cli, adapt)
    follow(cli, export)
    result = evaluate("adapted.tflite", data="ward")
    assert (result.held_out, result.metrics["events"]["n_found"]) == (False, 2)


def test_watch_live_eeg(cli, workdir):
    page = "docs/tasks/monitor.md"
    bench, rehearse, live = command_lines(page)
    script(workdir / "alarm", next(block for block in blocks(page, "sh") if block.startswith("#!")))
    eeg, log = night(260, [200]), workdir / "alarms.log"
    write_edf(workdir / "night.edf", eeg, CHANNELS)
    log.touch()

    assert "p99" in follow(cli, bench)
    follow(cli, [*rehearse, "--json"])
    eventually(lambda: log.read_text().count("seizure at ") == 1)
    assert "\tsz\t" in Path("events.tsv").read_text()
    follow(cli, [*live, "--json"], stdin=as_lines(eeg))
    eventually(lambda: log.read_text().count("seizure at ") == 2)
    assert len(list(workdir.glob("clips/*.edf"))) == 1


def test_compare_with_the_papers(quick, cli, workdir, capsys):  # noqa: F811
    page = "docs/tasks/compare.md"
    write_bonn(workdir / "data/bonn", n_recordings=5)
    model, in_python = blocks(page, "python")
    Path("mine.py").write_text(model)
    *_, table = (follow(cli, line) for line in command_lines(page)[1:])
    assert (table.split()[:2], "±" in table, "difference" in table) == (["c-lstm", "mine"], True, True)
    rows = list(csv.DictReader(Path("paper/comparison.csv").read_text().splitlines()))
    assert [row["n_runs"] for row in rows] == ["1", "2"]
    assert int(rows[1]["multiply_adds"]) == 85 * 9 * 16 + 16 * 5
    exec(in_python, {})
    assert "accuracy_difference_low" in capsys.readouterr().out
