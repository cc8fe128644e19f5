"""The monitor's `--out` file: earlier sessions' rows, then this session's."""

import logging
import math
import time
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, cannot_write, write_bytes
from seizure_tf.recordings.labels.events_tsv import EventTable, format_events

log = logging.getLogger(__name__)

_OPEN_EVENT_EVERY_S = 2
_QUIET_EVERY_S = 60


class EventLog:
    """An open event's row has to grow, so each save swaps in a whole, synced file.

    A kill or a power cut therefore leaves every event that had been announced, and never half a row.
    """

    def __init__(self, path: PathLike, empty: EventTable) -> None:
        self.path = Path(path).resolve()  # so that a link keeps pointing at the log
        self._header = format_events(empty).splitlines()[0].encode()
        self._rows = b""
        self._saved_at = -math.inf
        self.failure: InputError | None = None
        self._write(b"")  # an unwritable file shows now, not at the first seizure

    def is_due(self, event_is_open: bool) -> bool:
        every_s = _OPEN_EVENT_EVERY_S if event_is_open or self.failure else _QUIET_EVERY_S
        return time.monotonic() - self._saved_at >= every_s

    def save(self, table: EventTable | None) -> None:
        """Replace this session's rows. A failure does not stop the monitor: the next save makes up for it."""
        self._saved_at = time.monotonic()
        try:
            self._write(format_events(table).partition("\n")[2].encode(errors="replace") if table else b"")
        except InputError as error:
            if not self.failure:
                log.warning(f"{error} Monitoring goes on, and the events are kept until it can be written.")
            self.failure = error
        else:
            self.failure = None

    def _write(self, rows: bytes) -> None:
        try:  # read anew each time, since the file may have been rotated or added to
            content = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise cannot_write(self.path, error) from error
        content = content if content.strip() else self._header
        if content.splitlines()[0].lstrip(b"\xef\xbb\xbf") != self._header:
            raise InputError(
                f"{self.path} has other columns than this model writes. Give --out another file."
            )
        before, _, after = (content + b"\n" * (not content.endswith(b"\n"))).rpartition(self._rows or b"\0")
        write_bytes(self.path, before + after + rows)
        self._rows = rows
