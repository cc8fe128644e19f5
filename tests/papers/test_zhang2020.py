import json
import re
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from seizure_tf.papers import zhang2020
from seizure_tf.papers.zhang2020 import PAPER, findings
from tests.processes.cluster import dask_cluster, survivor_of, wait_until
from tests.training.predictor.patients import write_patient

QUICK = ["reproduce", "zhang2020", "--quick", "--only", "grouped", "--json"]


@pytest.fixture(scope="module")
def local(cli, tmp_path_factory):
    """A quick run on local processes, with no data on disk."""
    folder = tmp_path_factory.mktemp("zhang")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SEIZURE_TF_DATA", str(folder / "data"))
        patch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        outcome = cli(*QUICK, "--out", folder / "local")
        assert outcome.code == 0, outcome.err
        yield folder, json.loads(outcome.out)


def test_without_chbmit_it_says_that_the_claim_is_untested_and_labels_every_result(local):
    folder, record = local
    assert "does not test that claim" in " ".join(record["notes"])
    assert "seizure-tf reproduce zhang2020 --jobs 2" in " ".join(record["notes"])
    rows = [row for table in record["tables"] for row in table["rows"]]
    assert len(rows) == 4
    assert all("(simulated)" in row[0] for row in rows)
    assert [row[2] for row in rows[:3]] == ["CNN", "LDA", "SVM"]
    assert (folder / "local/report.html").read_text().count("<img") == 2


def test_a_cluster_gives_the_local_results_though_a_worker_is_killed(cli, local):
    folder, record = local

    def load(worker):
        return sum(child.cpu_percent(0.1) for child in psutil.Process(worker.pid).children())

    def kill_a_busy_worker(workers):
        wait_until(lambda: any(folder.glob("cluster/jobs/*grouped*")))
        max(workers, key=load).kill()
        return len(list(folder.glob("cluster/jobs/*grouped*")))

    with dask_cluster(folder) as (address, workers), ThreadPoolExecutor() as threads:
        n_done_at_the_kill = threads.submit(kill_a_busy_worker, workers)
        outcome = cli(*QUICK, "--scheduler", address, "--out", folder / "cluster")
        assert outcome.code == 0, outcome.err
        assert n_done_at_the_kill.result() < 3
        assert survivor_of(workers)
    assert json.loads(outcome.out)["results"] == record["results"]


def test_a_second_run_takes_the_kept_folds(cli, local):
    folder, record = local
    outcome = cli(*QUICK, "--out", folder / "local")
    assert "Folds: 3 of 3 are already done" in outcome.err
    assert json.loads(outcome.out)["results"] == record["results"]


def test_a_full_run_states_its_time_from_the_first_folds(cli, local, monkeypatch):
    monkeypatch.setattr(zhang2020, "COHORT", zhang2020.QUICK_COHORT)
    outcome = cli("reproduce", "zhang2020", "--only", "grouped", "--epochs", 1, "--out", local[0] / "timed")
    assert outcome.code == 0, outcome.err
    assert re.search(r"Expected time: about \d+ (s|min), for \d+ hours of signal and \d folds", outcome.err)


def test_chbmit_patients_stand_beside_the_papers_results(local):
    (result,) = local[1]["results"]["patients"]
    cohort = [result | {"patient": name, "simulated": False} for name in ("chb06", "other")]
    found = findings(cohort, [], 0, 3)
    assert [row[-1] for row in found.tables[1].rows] == ["80% of 10, 0.04/h", ""]
    assert "holds 1 of those patients" in found.notes[1]
    assert sum(n_seizures for n_seizures, _, _ in PAPER.values()) == 157


def test_bad_requests_are_refused(cli, workdir):
    write_patient(workdir / "few", {"a.edf": (0, 600, [(500, 510)])})
    for arguments, message in [
        (["--only", "nobody"], "Choose one of: grouped, paper, chronological, planted01"),
        (["--repeats", 2], "Leave it out"),
        (["--data", "few"], "csp-cnn needs 3"),
        (["--data", "nowhere"], "neither a path"),
        (["--data", "chbmit"], "data fetch chbmit"),
    ]:
        outcome = cli("reproduce", "zhang2020", *arguments)
        assert (outcome.code, message in outcome.err) == (2, True), outcome.err
