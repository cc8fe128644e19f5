"""A bounded queue with a thread behind it, so that a slow or hung output holds up nothing else."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Outbox(Generic[Item]):
    """Calls `deliver` with each item, in order. A full queue drops its oldest item, and urgent ones last."""

    def __init__(self, deliver: Callable[[Item], None], most: int, thread_name: str | None = None) -> None:
        self._deliver, self._most = deliver, most
        self._queue: deque[tuple[Item, bool]] = deque()  # the first stays until it is delivered
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=thread_name, daemon=True)
        self._busy_since: float | None = None
        self.n_dropped, self.is_closed = 0, False

    @property
    def waiting(self) -> list[Item]:
        with self._changed:
            return [item for item, _ in self._queue]

    @property
    def busy_s(self) -> float:
        """How long the present delivery has taken."""
        since = self._busy_since
        return 0.0 if since is None else time.monotonic() - since

    def put(self, item: Item, is_urgent: bool = False, replaces_last: bool = False) -> None:
        """An item that is urgent or on its way is never replaced."""
        with self._changed:
            if replaces_last and len(self._queue) > 1 and not self._queue[-1][1]:
                self._queue.pop()
            if len(self._queue) >= self._most:
                del self._queue[next((at for at in range(1, self._most) if not self._queue[at][1]), 1)]
                self.n_dropped += 1
            self._queue.append((item, is_urgent))
            self._changed.notify_all()
            if self._thread.ident is None:
                self._thread.start()

    def wait(self, timeout_s: float) -> bool:
        """Whether everything was delivered in time."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._queue, max(timeout_s, 0))

    def close(self) -> None:
        """The thread ends once the queue is empty."""
        with self._changed:
            self.is_closed = True
            self._changed.notify_all()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self.is_closed)
                if not self._queue:
                    return
                item, self._busy_since = self._queue[0][0], time.monotonic()
            self._deliver(item)
            with self._changed:
                self._queue.popleft()
                self._busy_since = None
                self._changed.notify_all()
