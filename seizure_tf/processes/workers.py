"""The process in which a job runs, whether a local thread or a Dask worker's thread asked for it.

A job needs a process to itself to give the same results everywhere: Keras draws its first weights from
Python's global generator, which other threads also use, and the order of a sum depends on the thread count.
Each asking thread keeps its process for the whole run, so TensorFlow is imported once.
"""

import importlib
import json
import logging
import threading
import traceback
from concurrent.futures import CancelledError

from seizure_tf import __version__
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.files import to_json
from seizure_tf.processes.child import Child, ChildFailedError

log = logging.getLogger(__name__)

MAX_ATTEMPTS = 3

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS",
)  # fmt: skip

_lock = threading.Lock()
_children: dict[tuple[str, int], Child] = {}
_stopped_runs: set[str] = set()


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
