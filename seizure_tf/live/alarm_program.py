"""The user's program, started once for each event. The monitor never waits for it."""

import logging
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import IO

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike

log = logging.getLogger(__name__)

_GRACE_S = 1.0
_OUTPUT_TAIL_BYTES = 500


class AlarmProgram:
    def __init__(self, program: PathLike) -> None:
        self._command = _command(os.fspath(program))
        self._watchers: list[threading.Thread] = []

    def start(self, variables: Mapping[str, str]) -> None:
        # A file rather than our own pipes: it cannot fill up, mix with --json or outlive us held open.
        output = None
        with suppress(OSError):  # a full disk must not silence the alarm
            output = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            process = subprocess.Popen(
                self._command,
                env={**os.environ, **{name: value.replace("\0", "") for name, value in variables.items()}},
                stdin=subprocess.DEVNULL,
                stdout=output or subprocess.DEVNULL,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # so that Ctrl-C stops the monitor, not a call for help
            )
        except (OSError, ValueError) as error:
            log.warning(f"The alarm program {self._command[0]} could not start: {error}. Monitoring goes on.")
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
                said = output.read(_OUTPUT_TAIL_BYTES).decode(errors="replace")
        if code:
            log.warning(f"The alarm program {self._command[0]} failed with code {code}. {said}".strip())


def split_command(line: str, *, on_windows: bool) -> list[str]:
    """The words of a command. On Windows a backslash and an apostrophe belong to the path."""
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if on_windows:
        words.escape, words.quotes = "", '"'
    return list(words)


def _command(program: str) -> list[str]:
    """A program's path or name, or else that followed by arguments. Checked now, not at the first seizure."""
    words = [program]
    if not os.path.exists(program):  # noqa: PTH110 (Path.exists raises on a long name)
        with suppress(ValueError):
            words = split_command(program, on_windows=os.name == "nt") or words
    found = shutil.which(words[0]) or shutil.which(os.path.join(os.curdir, words[0]))  # noqa: PTH118
    if not found:
        raise InputError(
            f"--on-alarm: {words[0]!r} is not a program that can be run. Give its path, and make it "
            "executable with chmod +x."
        )
    if os.name == "posix" and _lacks_interpreter_line(found):
        raise InputError(f"--on-alarm: {found} runs without a shell. Start it with a line such as #!/bin/sh.")
    return [found, *words[1:]]


def _lacks_interpreter_line(path: str) -> bool:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            head = file.read(128)
    except OSError:
        return False
    return not head.startswith(b"#!") and b"\0" not in head
