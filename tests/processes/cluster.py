"""A real Dask scheduler and workers, as processes that listen on loopback only."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_until(condition, timeout_s=600):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return found


def survivor_of(workers):
    """Of two workers, the one that was not killed. The other's sockets close just before it ends."""
    wait_until(lambda: {worker.poll() for worker in workers} == {None, -signal.SIGKILL}, timeout_s=60)
    return next(worker for worker in workers if worker.poll() is None)


def _listening(process):
    assert process.poll() is None, "it stopped at its start"
    return [c.laddr.ip for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"]


@contextmanager
def dask_cluster(folder, n_workers=2):
    """Yield the scheduler's address and the workers' processes."""
    # The job runner must bring its own limits on threads.
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    described = folder / "scheduler.json"
    with ExitStack() as stack:
        log = stack.enter_context((folder / "cluster.log").open("w"))

        def start(program, *arguments):
            command = [
                sys.executable,
                "-m",
                f"distributed.cli.{program}",
                *LOOPBACK_ONLY,
                *map(str, arguments),
            ]
            process = stack.enter_context(subprocess.Popen(command, env=environment, cwd=folder, stderr=log))
            stack.callback(process.kill)
            return process

        scheduler = start("dask_scheduler", "--port", 0, "--scheduler-file", described)
        wait_until(
            lambda: _listening(scheduler) and described.exists() and described.read_text().endswith("}")
        )
        address = json.loads(described.read_text())["address"]
        options = ["--no-nanny", "--nthreads", 1, "--memory-limit", 0, "--local-directory", folder]
        workers = [start("dask_worker", address, *options) for _ in range(n_workers)]
        wait_until(lambda: (folder / "cluster.log").read_text().count("Registered to") == n_workers)
        assert {ip for process in (scheduler, *workers) for ip in _listening(process)} == {"127.0.0.1"}
        yield address, workers
