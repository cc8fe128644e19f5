"""Notifications through Apprise. Each receiver has a thread and a bounded queue, so none waits for another.

A receiver's URL holds secrets. Messages and logs call it by its number and its service.
"""

import logging
import socket
import threading
import time
import warnings
from collections import deque
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from seizure_tf.errors import InputError, require
from seizure_tf.live.messages import Faults, Message, describe_message
from seizure_tf.phrases import counted, some_of

log = logging.getLogger(__name__)

MOST_QUEUED = 100
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 30.0
_GRACE_S = 5.0
_THREAD = "seizure-tf notify"
# By message type: the title, and Apprise's kind of notification.
_SENT = {
    "event_start": ("ALARM", "failure"),
    "signal_lost": ("signal lost", "warning"),
    "signal_back": ("signal back", "success"),
    "signal_warning": ("check the signal", "warning"),
    "output_failed": ("an output failed", "warning"),
    "output_back": ("an output works again", "success"),
    "model_loaded": ("model loaded", "info"),
    "model_refused": ("model refused", "warning"),
    "stopped": ("stopped", "warning"),
}


class _Note(NamedTuple):
    title: str
    body: str
    kind: str


class Notifier:
    def __init__(self, urls: Sequence[str], faults: Faults) -> None:
        apprise = require("apprise", extra="notify", purpose="--notify")
        # These libraries log addresses, or parts of them.
        logging.getLogger("apprise").disabled = True
        for name in ("urllib3.connection", "urllib3.connectionpool", "urllib3.poolmanager"):
            logging.getLogger(name).addFilter(_is_from_elsewhere)
        # Apprise's own threads would keep the process alive while a receiver hangs.
        asset = apprise.AppriseAsset(async_mode=False, service_timeout=0)
        self._receivers = []
        for number, url in enumerate(urls, 1):
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # in its plugins
                service = apprise.Apprise.instantiate(url.strip(), asset)
            if service is None:
                raise InputError(
                    f"--notify: Apprise cannot use URL number {number}, which is not shown as it may hold a "
                    "secret. Write it as ntfys://HOST/TOPIC, jsons://HOST/PATH, mqtt://HOST/TOPIC or "
                    "mailtos://USER:PASSWORD@DOMAIN. For a webhook, json:// replaces http://."
                )
            name = f"--notify {number} ({service.service_name})"
            self._receivers.append(_Receiver(name, apprise.Apprise(service, asset), faults))

    def send(self, message: Message) -> None:
        is_first = message["type"] == "state" and "model" in message
        title, kind = ("started", "info") if is_first else _SENT.get(message["type"], ("", ""))
        if not title:
            return
        if message["type"] == "event_start":
            where = f" on {some_of(message['channels'])}" if message["channels"] else ""
            text = f"{message['kind']} since {message['onset_time'][11:19]}{where}"
        else:
            text = describe_message(message)
        if message["type"] == "signal_lost":
            text += f", since {message['onset_time'][11:19]}"
        if message["type"] == "stopped" and message["error"]:
            text += f". {message['error']}"
        # A receiver that is down hears of the others' failures later, but need not hear of its own.
        self.say(title, text, kind, but=message.get("output"))

    def say(self, title: str, text: str, kind: str, but: str | None = None) -> None:
        """The body gives the time, since a retried message may come hours late."""
        now = datetime.now().astimezone().isoformat(" ", "seconds")
        note = _Note(f"seizure-tf on {socket.gethostname()}: {title}", f"{now} {text}", kind)
        for receiver in self._receivers:
            if receiver.name != but:
                receiver.put(note)

    def close(self) -> None:
        """Give what is queued a last chance."""
        deadline = time.monotonic() + _GRACE_S
        for receiver in self._receivers:
            receiver.finish()
        for receiver in self._receivers:
            receiver.wait(deadline)


def _is_from_elsewhere(record: logging.LogRecord) -> bool:
    return record.threadName != _THREAD


class _Receiver:
    def __init__(self, name: str, service: Any, faults: Faults) -> None:
        self.name, self._service, self._faults = name, service, faults
        self._queue: deque[_Note] = deque()
        self._changed = threading.Condition()
        self._n_dropped, self._closing, self._abandoned = 0, False, False
        self._thread = threading.Thread(target=self._run, name=_THREAD, daemon=True)

    def put(self, note: _Note) -> None:
        with self._changed:
            if len(self._queue) >= MOST_QUEUED:  # the first may be on its way, and alarms are dropped last
                waiting = range(1, len(self._queue))
                del self._queue[next((i for i in waiting if self._queue[i].kind != "failure"), 1)]
                self._n_dropped += 1
            self._queue.append(note)
            self._changed.notify()
        if self._thread.ident is None:
            self._thread.start()

    def finish(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()

    def wait(self, deadline: float) -> None:
        if self._thread.ident:
            self._thread.join(max(0, deadline - time.monotonic()))
        self._abandoned = True
        if self._queue:
            log.warning(f"{self.name}: {counted(len(self._queue), 'message')} could not be delivered.")

    def _run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._abandoned:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closing)
                if not self._queue:
                    return
                note, n_dropped = self._queue[0], self._n_dropped
            if self._deliver(note, n_dropped):
                with self._changed:
                    self._queue.popleft()
                    self._n_dropped -= n_dropped
                self._faults.report(self.name)
                retry_s = _FIRST_RETRY_S
                continue
            self._faults.report(self.name, "The receiver did not take a message, which will be sent again.")
            if self._closing:
                time.sleep(_FIRST_RETRY_S)
            with self._changed:
                self._changed.wait_for(lambda: self._closing, retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    def _deliver(self, note: _Note, n_dropped: int) -> bool:
        body = note.body + f"\nThe queue was full, and lost {counted(n_dropped, 'message')}." * (
            n_dropped > 0
        )
        try:
            return bool(self._service.notify(body, note.title, note.kind, body_format="text"))
        except Exception:  # its text could hold the URL
            return False
