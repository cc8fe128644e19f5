"""Standard output and error for a program that must go on when they are full, closed or not read."""

import errno
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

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
            self._descriptor = os.dup(stream.fileno())
        self._queue: deque[str] = deque(maxlen=_MOST_QUEUED)
        self._changed = threading.Condition()
        self._line, self._error, self._closing = "", "", False
        self._busy_since: float | None = None
        self.is_gone = False
        """Its reader has left for good."""
        threading.Thread(target=self._run, daemon=True).start()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @property
    def is_stuck(self) -> bool:
        since = self._busy_since
        return since is not None and time.monotonic() - since > _STUCK_S

    @property
    def error(self) -> str:
        """Why nothing gets through at present."""
        return self._error or "Nothing reads it." * self.is_stuck

    def isatty(self) -> bool:
        return self._is_terminal

    def write(self, text: str) -> int:
        with self._changed:
            self._line += text
        if text.endswith("\n"):
            self.flush()
        return len(text)

    def flush(self) -> None:
        with self._changed:
            if self._line and not self.is_gone:
                self._queue.append(self._line)
                self._changed.notify_all()
            self._line = ""

    def finish(self, keep_waiting: Callable[[], bool] = bool) -> None:
        """Wait for what is queued, unless the stream has failed, or is stuck and `keep_waiting` says no."""
        self.flush()
        with self._changed:
            while self._queue or self._busy_since is not None:
                if self._error or (self.is_stuck and not keep_waiting()):
                    break
                self._changed.wait(0.1)
            self._closing = True
            self._changed.notify_all()

    def _run(self) -> None:
        while not self.is_gone:
            with self._changed:
                self._busy_since = None
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._queue or self._closing)
                if self._closing:
                    break
                text, self._busy_since = self._queue.popleft(), time.monotonic()
            if self._descriptor is None:
                self._stream.write(text)
                self._stream.flush()
            else:
                self._write(self._descriptor, text.encode(self._stream.encoding, "replace"))
        if self._descriptor is not None:
            os.close(self._descriptor)

    def _write(self, descriptor: int, data: bytes) -> None:
        """A line that a full disk cut off is completed once there is room."""
        while data and not (self._closing or self.is_gone):
            try:
                data, self._error = data[os.write(descriptor, data) :], ""
            except BlockingIOError:
                time.sleep(0.01)
            except OSError as error:
                self._error = f"{error.strerror}."
                hung_up = self._is_terminal and error.errno == errno.EIO
                self.is_gone = hung_up or error.errno in (errno.EPIPE, errno.EINVAL, errno.EBADF)
                time.sleep(0 if self.is_gone else _RETRY_S)
