import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.processes.jobs import Job, job_runner, worker_pool
from tests.processes.cluster import dask_cluster, survivor_of, wait_until
from tests.processes.small_jobs import square

EXPECTED = [{"square": number**2, "threads": "1"} for number in range(4)]


def run_jobs(jobs, folder, **options):
    with job_runner(folder, **options) as run:
        return run(jobs, "Jobs")


def squares(folder, **options):
    jobs = [Job(f"square/{number}", square, {"number": number, "folder": folder}) for number in range(4)]
    return run_jobs(jobs, folder / "jobs", **options)


def calls(folder):
    return [len(list(folder.glob(f"call-{number}-*"))) for number in range(4)]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_results_come_in_order_and_only_missing_or_damaged_ones_are_run_again(tmp_path, n_jobs):
    assert squares(tmp_path, n_jobs=n_jobs) == EXPECTED
    next(tmp_path.glob("jobs/square-1-*")).unlink()
    next(tmp_path.glob("jobs/square-2-*")).write_text('{"format_version": 1, "res')
    assert squares(tmp_path) == EXPECTED
    assert calls(tmp_path) == [1, 2, 2, 1]


def test_other_arguments_make_another_job(tmp_path):
    jobs = [Job("same name", square, {"number": number, "folder": tmp_path}) for number in (2, 3)]
    assert [run_jobs([job], tmp_path)[0]["square"] for job in jobs] == [4, 9]


def test_a_fault_in_a_job_comes_with_its_traceback(tmp_path):
    with pytest.raises(RuntimeError, match=r"(?s)small_jobs\.py.*TypeError"):
        run_jobs([Job("bad", square, {"number": "two", "folder": tmp_path})], tmp_path)


def test_a_killed_worker_loses_nothing(tmp_path):
    (tmp_path / "die-2").touch()
    assert squares(tmp_path) == EXPECTED
    assert calls(tmp_path) == [1, 1, 2, 1]


@pytest.mark.parametrize(("order", "message"), [("die-always-2", "died 3 times"), ("refuse-2", "No 2")])
def test_a_job_that_cannot_finish_stops_the_run_and_keeps_the_others(tmp_path, order, message):
    (tmp_path / order).touch()
    with pytest.raises(SeizureTfError, match=message):
        squares(tmp_path)
    (tmp_path / order).unlink()
    assert squares(tmp_path) == EXPECTED
    assert calls(tmp_path)[:2] == [1, 1]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_no_worker_and_goes_on(tmp_path, how):
    (tmp_path / "hang-2").touch()
    script = "import pathlib, sys, tests.processes.test_jobs as t; t.squares(pathlib.Path(sys.argv[1]))"
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path],
        cwd=Path(__file__).parents[2],
        stderr=subprocess.PIPE,
        text=True,
    ) as run:
        wait_until(lambda: any(tmp_path.glob(".never*")) and len(list(tmp_path.glob("jobs/square*"))) == 2)
        worker = psutil.Process(int(next(tmp_path.glob("call-2-*")).name.split("-")[2]))
        os.kill(run.pid, how)
        errors = run.communicate(timeout=60)[1]  # the worker shares the pipe, and its job lasts far longer
    wait_until(lambda: has_ended(worker), timeout_s=60)  # a process closes its pipes just before it ends
    assert ("run the same command to go on" in errors) == (how == signal.SIGINT)
    assert "Exception in thread" not in errors
    assert how == signal.SIGKILL or not any(tmp_path.glob(".never*"))
    (tmp_path / "hang-2").unlink()
    assert squares(tmp_path) == EXPECTED
    assert calls(tmp_path) == [1, 1, 2, 1]


def test_a_cluster_passes_errors_on_and_survives_a_killed_worker(tmp_path, caplog):
    with dask_cluster(tmp_path) as (address, workers):
        (tmp_path / "refuse-0").touch()
        with pytest.raises(InputError, match="No 0"):
            squares(tmp_path, scheduler=address)
        (tmp_path / "refuse-0").rename(tmp_path / "kill-worker-0")
        assert squares(tmp_path, scheduler=address) == EXPECTED
        assert psutil.Process(survivor_of(workers).pid).children() == []
        assert "last worker" not in caplog.text
        with worker_pool(1, address):
            survivor_of(workers).kill()
            wait_until(lambda: "has lost its last worker" in caplog.text, timeout_s=60)


def test_bad_options_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="1 or more"):
        squares(tmp_path, n_jobs=0)
    with pytest.raises(InputError, match="drop --jobs"):
        squares(tmp_path, n_jobs=2, scheduler="tcp://127.0.0.1:1")
    monkeypatch.setattr("seizure_tf.processes.jobs.CONNECT_TIMEOUT_S", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            squares(tmp_path, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(SeizureTfError, match=r"pip install .*\[dask\]"):
        squares(tmp_path, scheduler="tcp://127.0.0.1:1")
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write"):
        squares(tmp_path / "file")
    assert calls(tmp_path) == [0] * 4
