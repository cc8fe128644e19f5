"""Standard output and error for a program that must go on when they are full, closed or not read."""

import errno
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

from seizure_tf.live.outbox import Outbox

_MOST_QUEUED = 10_000
_RETRY_S = 0.5
_STUCK_S = 5.0


class Unblocked:
    """Stands in for a stream, and writes from a thread. Lines wait while the stream fails; the oldest go."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._is_terminal = stream, stream.isatty()
        self._descriptor: int | None = None
        # Unbuffered, since Python cannot exit while a thread waits inside a buffered write.
        with suppress(OSError, ValueError):
            self._descriptor = os.dup(stream.fileno())  # `native_noise_hidden` redirects the original
        self._outbox = Outbox(self._write, _MOST_QUEUED)
        self._line, self._error, self._lock = "", "", threading.RLock()
        self.is_gone = False
        """Its reader has left for good."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @property
    def is_stuck(self) -> bool:
        return self._outbox.busy_s > _STUCK_S

    @property
    def error(self) -> str:
        """Why nothing gets through at present."""
        return self._error or "Nothing reads it." * self.is_stuck

    def isatty(self) -> bool:
        return self._is_terminal

    def write(self, text: str) -> int:
        with self._lock:
            self._line += text
        if text.endswith("\n"):
            self.flush()
        return len(text)

    def flush(self) -> None:
        with self._lock:
            if self._line and not self.is_gone:
                self._outbox.put(self._line)
            self._line = ""

    def finish(self, keep_waiting: Callable[[], bool] = bool) -> None:
        """Wait for what is queued, unless the stream has failed, or is stuck and `keep_waiting` says no."""
        self.flush()
        while not self._outbox.wait(0.1):
            if self._error or (self.is_stuck and not keep_waiting()):
                break
        self._outbox.close()
        if self._descriptor is not None and not self._outbox.waiting:
            os.close(self._descriptor)

    def _write(self, text: str) -> None:
        """A line that a full disk cut off is completed once there is room."""
        if self._descriptor is None:
            print(text, end="", file=self._stream, flush=True)
            return
        data = text.encode(self._stream.encoding, "replace")
        while data and not (self._outbox.is_closed or self.is_gone):
            try:
                data, self._error = data[os.write(self._descriptor, data) :], ""
            except BlockingIOError:
                time.sleep(0.01)
            except OSError as error:
                self._error = f"{error.strerror}."
                hung_up = self._is_terminal and error.errno == errno.EIO
                self.is_gone = hung_up or error.errno in (errno.EPIPE, errno.EINVAL, errno.EBADF)
                time.sleep(0 if self.is_gone else _RETRY_S)
