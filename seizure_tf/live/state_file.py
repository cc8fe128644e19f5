"""`--state`: what a session leaves for the next, since a monitor that was killed can announce nothing."""

import math
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, read_json, write_json
from seizure_tf.live.messages import Faults
from seizure_tf.live.notify import Notes
from seizure_tf.live.outbox import Outbox

_EVERY_S = 60.0
_GRACE_S = 5.0


class StateFile:
    """When the monitor last ran, and its undelivered notifications. A clean stop with none removes it."""

    def __init__(self, path: PathLike, faults: Faults) -> None:
        self._path, self._faults = Path(path), faults
        self._outbox, self._saved_at = Outbox(self._write, most=3), -math.inf
        self._is_foreign = False
        self.last_seen: str | None = None
        """None after a clean stop."""
        self.undelivered: Notes = {}
        try:
            if self._path.exists():
                stored = read_json(self._path)
                notes = {
                    name: [[title, body, kind] for title, body, kind in own]  # which checks their shape
                    for name, own in stored["undelivered"].items()
                }
                self.last_seen, self.undelivered = stored["last_seen"], notes
        except (InputError, OSError, LookupError, TypeError, ValueError, AttributeError):
            # It may be the user's own file, so it stays. Refusing would keep a restarted monitor down.
            faults.report("--state", f"{path} is not a state file that can be read. Remove or rename it.")
            self._is_foreign = True

    def keep(self, undelivered: Notes) -> None:
        if undelivered != self.undelivered or time.monotonic() - self._saved_at >= _EVERY_S:
            self._saved_at = time.monotonic()
            self.last_seen = datetime.now().astimezone().isoformat(timespec="seconds")
            self._put(undelivered)

    def close(self, undelivered: Notes) -> None:
        """After a start that failed, an earlier failure is still to be announced."""
        self.last_seen = None if self._saved_at > -math.inf else self.last_seen
        self._put(undelivered)
        self._outbox.wait(_GRACE_S)
        self._outbox.close()

    def _put(self, undelivered: Notes) -> None:
        self.undelivered = undelivered
        if not self._is_foreign:
            self._outbox.put({"last_seen": self.last_seen, "undelivered": undelivered}, replaces_last=True)

    def _write(self, state: dict[str, Any]) -> None:
        with self._faults.writing("--state", self._path):
            if any(state.values()):
                write_json(self._path, state)
            else:  # which a full disk allows too
                self._path.unlink(missing_ok=True)
