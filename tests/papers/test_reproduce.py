import json
import re
import shlex
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from seizure_tf.datasets.public.bern import CLASSES as FOCAL_CLASSES
from seizure_tf.datasets.public.bonn import CLASSES
from seizure_tf.papers import study
from seizure_tf.papers.reproduce import reproduce
from seizure_tf.scoring.windows import score_windows
from tests.processes.cluster import dask_cluster

WRONG_IN_100 = {"rows": 1, "stacks": 2, "folds": 4, "grouped": 20, "mixed-stacks": 6, "other-stacks": 70}
QUICK = ("reproduce", "xu2020", "--data", "simulated", "--quick", "--only", "dnn,k-nn,binary,paper")
HISTORY = [{"epoch": 1, "loss": 1, "accuracy": 0.5, "val_loss": 1, "val_accuracy": 0.5}]


def scripted_result(job):
    """A result whose accuracy tells which protocol it belongs to."""
    trial = job.arguments["trial"]
    classes = FOCAL_CLASSES if trial["task"] == "focal" else CLASSES[trial["task"]]
    labels = np.arange(100) % len(classes)
    is_wrong = np.arange(100) < WRONG_IN_100[trial["protocol"]["kind"]] + 2 * trial["repeat"]
    probabilities = np.eye(len(classes))[(labels + is_wrong) % len(classes)]
    names = [f"{n}{trial['protocol']['channel'] or ('-x', '-y')[n % 2]}" for n in range(100)]
    return {
        "test": score_windows(labels, probabilities, classes),
        **{"labels": labels, "probabilities": probabilities, "recordings": names, "groups": names},
        **{"history": HISTORY, "best_epoch": 1, "n_train": 10, "notes": []},
    }


@pytest.fixture
def untrained(monkeypatch):
    scripted = nullcontext(lambda jobs, _: list(map(scripted_result, jobs)))
    monkeypatch.setattr(study, "job_runner", lambda *_, **__: scripted)
    monkeypatch.setattr(study, "work_of", lambda _: 0)


def rows(result, title):
    return next(table.rows for table in result.tables if table.title.startswith(title))


def test_xu_has_its_tables_with_three_results_side_by_side(untrained, workdir):
    result = reproduce("xu2020", data="simulated", quick=True, repeats=2)
    assert ["cnn-lstm", "Accuracy", "99.39", "98.00 ± 1.41", "79.00 ± 1.41"] in rows(result, "Table 1")
    assert rows(result, "Table 2")[8][:3] == ["cnn-lstm", "Accuracy", "82.00"]
    assert rows(result, "Table 3")[-1][:3] == ["five-class", "cnn-lstm, 256 cells", "78.61"]
    assert len(rows(result, "Figure 8")) == 12
    intervals = {(task, model): cells for task, model, *cells in rows(result, "95% intervals")}
    assert len(intervals) == 14
    assert intervals["binary", "cnn-lstm"] == ["95.0–100.0", "71.0–86.0"]  # 98 and 79 of 100 recordings
    assert result.report_path.read_text().count("<img") == 6


def test_liu_has_its_tables_and_controls(untrained, workdir):
    result = reproduce("liu2020", data="simulated", quick=True)
    assert ["c-lstm", "50-50", "1s", "99.74", "98.00", "80.00"] in rows(result, "Table 3")
    assert ["c-lstm", "98.00", "94.00", "30.00"] in rows(result, "Controls")
    assert [len(rows(result, title)) for title in ("Table 3", "Table 4", "Figure 7")] == [18, 60, 9]


def test_fraiwan_pools_its_folds_and_says_that_it_is_not_reproduced(untrained, real_data, tmp_path):
    result = reproduce("fraiwan2020", data=real_data / "bern", only=["bern"], repeats=1, out=tmp_path)
    assert ["4", "Accuracy", "96.99", "93.00", "80.00"] in rows(result, "Table 1")
    assert ["10", "Accuracy", "99.40", "87.00", "80.00"] in rows(result, "Table 2")
    assert "not reproduced" in result.notes[0]
    assert "seizure-tf data fetch bern" in result.notes[0]


def test_a_part_that_did_not_run_shows_no_result(untrained, workdir):
    result = reproduce("xu2020", data="simulated", only=["svm", "binary", "grouped"])
    assert [table.title[:8] for table in result.tables] == ["Figure 8", "What ran"]
    assert rows(result, "Figure 8") == [["binary", "SVM", "93.96", "-", "80.00"]]


def test_the_commands_in_the_docs_select_something(untrained, cli, real_data, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "papers.md").read_text()
    commands = re.findall(r"^seizure-tf (reproduce .*--only [^#\n]*)", page, re.MULTILINE)
    assert commands
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(study, "forget_data", lambda: None)
    monkeypatch.setattr("seizure_tf.reports.plots.save_figure", lambda *_, **__: None)
    for command in commands:
        assert cli(*shlex.split(command)).code == 0, command


def test_a_quick_run_is_labelled_is_kept_and_is_the_same_on_a_cluster(cli, workdir):
    first = cli(*QUICK)
    assert first.code == 0
    assert "no reproduction" in first.out
    assert "simulated" in first.out
    folder = workdir / "reproductions" / "xu2020-quick"
    assert "no reproduction" in (folder / "report.html").read_text()
    stored = json.loads((folder / "results.json").read_text())
    assert [len(trial.get("history", ())) for trial in stored["results"]["trials"]] == [0, 1]
    assert not list(folder.glob("jobs/*.npz"))

    second = cli(*QUICK, "--json")
    assert "2 of 2 are already done" in second.err
    assert json.loads(second.out) == stored

    with dask_cluster(workdir) as (address, _):
        third = cli(*QUICK, "--json", "--scheduler", address, "--out", "cluster")
    assert "already done" not in third.err
    for ours, theirs in zip(*(r["results"]["trials"] for r in (stored, json.loads(third.out))), strict=True):
        assert ours | {"cpu_s": None} == theirs | {"cpu_s": None}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["xu2021"], "xu2020, liu2020, fraiwan2020, zhang2020"),
        (["xu2020"], "seizure-tf data fetch bonn"),
        (["fraiwan2020", "--quick"], "seizure-tf data fetch bern"),
        (["liu2020", "--data", "nowhere"], "nowhere is neither"),
        (["xu2020", "--only", "lstm"], "cnn-lstm"),
        (["liu2020", "--only", "meaningless,2s"], "No part"),
        (["xu2020", "--epochs", "0"], "--epochs is 0"),
        (["xu2020", "--seed", "-1"], "--seed is -1"),
        (["xu2020", "--data", "simulated", "--only", "svm", "--jobs", "0"], "--jobs is 0"),
        (["xu2020", "--data", "simulated", "--only", "svm", "--out", "file/below"], "Cannot write"),
    ],
)
def test_bad_input_gets_one_message(cli, workdir, arguments, message):
    (workdir / "file").touch()
    outcome = cli("reproduce", *arguments)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
