"""Running jobs on local processes or on a Dask cluster, with an experiment's results kept on disk.

A job needs a process to itself to give the same results everywhere: Keras draws its first weights from
Python's global generator, which other threads also use, and the order of a sum depends on the thread count.
Each asking thread, local or a Dask worker's, keeps its process for the run, so TensorFlow is imported once.
"""

import hashlib
import importlib
import json
import logging
import re
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from seizure_tf import __version__
from seizure_tf.errors import InputError, SeizureTfError, require
from seizure_tf.files import PathLike, read_json, remove_parts, to_json, write_json
from seizure_tf.processes.child import Child, ChildFailedError
from seizure_tf.progress import progress

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
CONNECT_TIMEOUT_S = 10
WATCH_INTERVAL_S = 2

Submit = Callable[[str, str], "Future[str]"]
"""From a job's name and request to its result as JSON."""

MAX_ATTEMPTS = 3

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS",
)  # fmt: skip

_lock = threading.Lock()
_children: dict[tuple[str, int], Child] = {}
_stopped_runs: set[str] = set()


@dataclass(frozen=True)
class Job:
    """One call of a module-level function, with keyword arguments and a result that are plain JSON.

    The arguments must decide the result: put the seed and the data's checksum among them. On the way, a path
    becomes a string, a tuple or an array a list, and NaN None.
    """

    name: str
    function: Callable[..., Any]
    arguments: Mapping[str, Any]

    def request(self) -> str:
        function = [self.function.__module__, self.function.__name__]
        arguments = dict(sorted(self.arguments.items()))
        return to_json({"version": __version__, "function": function, "arguments": arguments})

    def result_path(self, folder: Path) -> Path:
        key = hashlib.sha256(self.request().encode()).hexdigest()[:16]
        return folder / f"{re.sub(r'[^A-Za-z0-9_.]+', '-', self.name)[:80]}-{key}.json"


@contextmanager
def job_runner(
    folder: PathLike, *, n_jobs: int = 1, scheduler: str | None = None
) -> Iterator[Callable[[Sequence[Job], str], list[Any]]]:
    """Yield `run(jobs, description)`, which gives their results in order, and keeps them in `folder`.

    A job whose result is already there is not run again. The workers stay warm between calls.
    """
    pool = worker_pool(n_jobs, scheduler)
    if not scheduler:  # a process number says nothing of another machine
        remove_parts(folder)
    try:
        with pool as submit:
            yield lambda jobs, description: _run(jobs, Path(folder), submit, description)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"Finished jobs are kept in {folder}: run the same command to go on.")
        raise


def worker_pool(n_jobs: int, scheduler: str | None) -> AbstractContextManager[Submit]:
    """A way to start jobs, for a caller that keeps their results itself. Leaving it ends their processes."""
    if n_jobs < 1:
        raise InputError(f"--jobs is {n_jobs}. Give 1 or more.")
    if scheduler and n_jobs > 1:
        raise InputError("--jobs and --scheduler were both given. A cluster has its own size: drop --jobs.")
    run_id = uuid.uuid4().hex
    return _cluster(scheduler, run_id) if scheduler else _local(n_jobs, run_id)


def _run(jobs: Sequence[Job], folder: Path, submit: Submit, description: str) -> list[Any]:
    paths = [job.result_path(folder) for job in jobs]
    waiting = {path: job for path, job in zip(paths, jobs, strict=True) if not _is_kept(path)}
    if n_kept := len(set(paths)) - len(waiting):
        log.info(f"{description}: {n_kept} of {len(jobs)} are already done, in {folder}.")
    if waiting:
        write_json(folder / "jobs.json", {"format_version": FORMAT_VERSION})  # fail now if unwritable
    with progress(description, len(jobs), done=len(jobs) - len(waiting)) as advance:
        futures = {submit(job.name, job.request()): path for path, job in waiting.items()}
        for future in as_completed(futures):
            path, result = futures[future], json.loads(future.result())
            write_json(path, {"format_version": FORMAT_VERSION, "result": result})
            advance(note=waiting[path].name)
    return [read_json(path)["result"] for path in paths]


def _is_kept(path: Path) -> bool:
    try:
        kept = read_json(path)
    except InputError:
        return False
    return isinstance(kept, dict) and kept.get("format_version") == FORMAT_VERSION and "result" in kept


@contextmanager
def _local(n_jobs: int, run_id: str) -> Iterator[Submit]:
    threads = ThreadPoolExecutor(n_jobs)
    try:
        yield partial(threads.submit, partial(execute, run_id))
    finally:
        stop(run_id)
        threads.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str, run_id: str) -> Iterator[Submit]:
    """An existing Dask cluster. Its scheduler hands a dead worker's jobs to the others."""
    dask = require("distributed", extra="dask", purpose="--scheduler")
    try:
        client = dask.Client(address, timeout=CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        if not (has_workers := bool(client.nthreads())):
            log.warning(f"The cluster at {address} has no workers yet. Waiting for one.")
        done = threading.Event()
        threading.Thread(target=_watch, args=(client, address, has_workers, done), daemon=True).start()
        try:
            yield partial(client.get_executor(pure=False).submit, execute, run_id)
        except (dask.KilledWorker, CancelledError) as error:
            raise SeizureTfError(
                f"The cluster at {address} gave up on a job: its workers keep dying, or it is gone. "
                "Finished jobs are kept: see its log, then run the command again."
            ) from error
        finally:
            done.set()
            with suppress(OSError, RuntimeError):  # a cluster that is gone has nothing left to stop
                client.run(stop, run_id, on_error="ignore")


def _watch(client: Any, address: str, had_workers: bool, done: threading.Event) -> None:
    """A scheduler without workers keeps its jobs waiting, and says nothing."""
    while not done.wait(WATCH_INTERVAL_S):
        try:
            has_workers = bool(client.nthreads())
        except Exception:  # the scheduler is gone, which the jobs report
            return
        if had_workers and not has_workers:
            log.warning(
                f"The cluster at {address} has lost its last worker. Waiting for a new one: start it with "
                f"`dask worker {address}`, or stop with Ctrl-C. Finished jobs are kept."
            )
        elif has_workers and not had_workers:
            log.info(f"The cluster at {address} has a worker. Going on.")
        had_workers = has_workers


def execute(run_id: str, name: str, request: str) -> str:
    """Run a job in the calling thread's process, again if that is killed, and return the result as JSON."""
    key = run_id, threading.get_ident()
    for attempt in range(MAX_ATTEMPTS):
        with _lock:
            if run_id in _stopped_runs:
                raise CancelledError
            if attempt:
                log.warning(f"The process of {name} died. Starting it again.")
            child = _children[key] = _children.get(key) or Child(dict.fromkeys(_THREAD_VARIABLES, "1"))
        try:
            return str(child.call(_run_job, request))
        except ChildFailedError:
            _end(key)
    raise SeizureTfError(
        f"The process of {name} died {MAX_ATTEMPTS} times, perhaps for lack of memory. Finished jobs are "
        "kept: run the command again with fewer workers."
    )


def stop(run_id: str) -> None:
    """End a run's processes, busy or not."""
    with _lock:
        _stopped_runs.add(run_id)
        keys = [key for key in _children if key[0] == run_id]
    for key in keys:
        _end(key)


def _end(key: tuple[str, int]) -> None:
    with _lock:
        child = _children.pop(key, None)
    if child:
        child.close()


def _run_job(request: str) -> str | RuntimeError:
    """A fault in the job is returned, for `call` to raise: unlike a death, it is not worth another try."""
    job = json.loads(request)
    if job["version"] != __version__:
        raise InputError(
            f"A worker has seizure-tf {__version__}, and this machine {job['version']}. Install the same."
        )
    module, name = job["function"]
    try:
        return to_json(getattr(importlib.import_module(module), name)(**job["arguments"]), indent=None)
    except (SeizureTfError, OSError):
        raise
    except Exception:
        return RuntimeError(f"A job failed:\n{traceback.format_exc()}")
