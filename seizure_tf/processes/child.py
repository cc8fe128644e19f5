"""Calling a function in a child process, so that a crash in native code ends in a message."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from typing import Any, TypeVar

from seizure_tf.backend import is_verbose
from seizure_tf.errors import SeizureTfError

Result = TypeVar("Result")

_TIDY_UP_S = 3
# Ctrl-C is the parent's to handle.
_START = f"import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); import {__name__} as me; me.serve()"


class ChildFailedError(SeizureTfError):
    """The child gave no answer. The message is the cause, for the caller to put into a sentence."""


class Child:
    """A Python process that runs module-level functions, one at a time, and ends with its parent."""

    def __init__(self, environment: Mapping[str, str] | None = None, *, quiet: bool = False) -> None:
        # The child imports what this process would, and nothing that merely lies in the current folder.
        search_path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._log = tempfile.TemporaryFile() if quiet else None  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            env={**os.environ, **(environment or {}), "PYTHONPATH": search_path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
        )

    def call(self, function: Callable[..., Result], *arguments: Any, limit_s: float | None = None) -> Result:
        """The function's result. What it raises is raised here; a crash or a hang is a ChildFailedError."""
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        request = pickle.dumps((function, arguments))
        watchdog = threading.Timer(limit_s or 0, self._process.kill)
        if limit_s:
            watchdog.start()
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            answer = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_TIDY_UP_S)
            watchdog.finished.wait(0.1)
            late = watchdog.finished.is_set()
            raise ChildFailedError(f"no answer within {limit_s:g} s" if late else self._cause()) from None
        finally:
            watchdog.cancel()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        """End the process, busy or not."""
        with suppress(OSError), self._process:  # closes the pipes and waits
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_TIDY_UP_S)
            self._process.kill()
        self._process.wait()
        if self._log:
            self._log.close()

    def _cause(self) -> str:
        status = self._process.returncode or 0
        if status < 0:
            return f"stopped by a signal ({signal.strsignal(-status)})"
        if self._log:
            self._log.seek(0)
            if lines := self._log.read().decode(errors="replace").strip().splitlines():
                return lines[-1][:300].rstrip(".")
        return f"exit status {status}"


def call_in_child(
    function: Callable[..., Result],
    *arguments: Any,
    environment: Mapping[str, str] | None = None,
    limit_s: float | None = None,
) -> Result:
    """One call in a new process, whose log is shown only with `--verbose`."""
    with closing(Child(environment, quiet=not is_verbose())) as child:
        return child.call(function, *arguments, limit_s=limit_s)


def serve() -> None:
    """The child's side: answer each request, and end when the parent closes the pipe or dies."""
    pipe, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # On Windows, loading a library hangs while another thread waits on the standard input itself.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a function prints must not mix with its answer
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                requests.put(pickle.load(pipe))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # unwinding removes a half-written file
    try:
        while True:
            answers.write(_answer(requests.get()))
            answers.flush()
    finally:
        os._exit(0)


def _answer(request: bytes) -> bytes:
    try:
        function, arguments = pickle.loads(request)
        return pickle.dumps(function(*arguments))
    except (SeizureTfError, OSError) as error:
        return pickle.dumps(error)
    except Exception as error:
        traceback.print_exc()
        return pickle.dumps(ChildFailedError(f"{type(error).__name__}: {error}"[:300].rstrip(". \n")))
