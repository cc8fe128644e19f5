"""The user's program, started once for each alarm or loss of signal. The monitor never waits for it."""

import os
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.live.messages import Faults

NOTIFY_VARIABLE, TOKEN_VARIABLE = "SEIZURE_TF_NOTIFY", "SEIZURE_TF_TOKEN"

_NOT_INHERITED = (NOTIFY_VARIABLE, TOKEN_VARIABLE, "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")
_GRACE_S = 1.0
_OUTPUT_TAIL_BYTES = 500


class Program:
    def __init__(self, program: PathLike, flag: str, faults: Faults) -> None:
        self._command, self._flag, self._faults = _command(os.fspath(program), flag), flag, faults
        self._watchers: list[threading.Thread] = []

    def start(self, variables: Mapping[str, str]) -> None:
        # A file rather than our own pipes: it cannot fill up, mix with --json or outlive us held open.
        output = None
        with suppress(OSError):  # a full disk must not silence the alarm
            output = tempfile.TemporaryFile()  # noqa: SIM115
        inherited = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
        try:
            process = subprocess.Popen(
                self._command,
                env={**inherited, **{name: value.replace("\0", "") for name, value in variables.items()}},
                stdin=subprocess.DEVNULL,
                stdout=output or subprocess.DEVNULL,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # so that Ctrl-C stops the monitor, not a call for help
            )
        except (OSError, ValueError) as error:
            self._faults.report(self._flag, f"{self._command[0]} could not start: {error}.", again=True)
            if output:
                output.close()
            return
        watcher = threading.Thread(target=self._watch, args=(process, output), daemon=True)
        watcher.start()
        self._watchers = [*(other for other in self._watchers if other.is_alive()), watcher]

    def close(self) -> None:
        """Give running programs a moment to report a failure. Slower ones are left to finish."""
        deadline = time.monotonic() + _GRACE_S
        for watcher in self._watchers:
            watcher.join(max(0, deadline - time.monotonic()))

    def _watch(self, process: "subprocess.Popen[bytes]", output: IO[bytes] | None) -> None:
        code, said = process.wait(), ""
        if output:
            with output:
                output.seek(max(0, output.seek(0, os.SEEK_END) - _OUTPUT_TAIL_BYTES))
                said = output.read(_OUTPUT_TAIL_BYTES).decode(errors="replace").strip()
        error = f"{self._command[0]} failed with code {code}. {said}".rstrip(". ") + "." if code else ""
        self._faults.report(self._flag, error, again=True)


def split_command(line: str, *, on_windows: bool) -> list[str]:
    """The words of a command. On Windows a backslash and an apostrophe belong to the path."""
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if on_windows:
        words.escape, words.quotes = "", '"'
    return list(words)


def _command(program: str, flag: str) -> list[str]:
    """A program's path or name, or else that followed by arguments. Checked now, not at the first seizure."""
    words = [program]
    if not os.path.exists(program):  # noqa: PTH110 (Path.exists raises on a long name)
        with suppress(ValueError):
            words = split_command(program, on_windows=os.name == "nt") or words
    found = shutil.which(words[0]) or shutil.which(os.path.join(os.curdir, words[0]))  # noqa: PTH118
    if not found:
        raise InputError(
            f"{flag}: {words[0]!r} is not a program that can be run. Give its path, and make it "
            "executable with chmod +x."
        )
    with suppress(OSError), Path(found).open("rb") as file:
        head = file.read(128)
        if os.name == "posix" and not head.startswith(b"#!") and b"\0" not in head:
            raise InputError(f"{flag}: {found} runs without a shell. Start it with a line such as #!/bin/sh.")
    return [found, *words[1:]]
