"""Notifications through Apprise. Each receiver has a thread and a bounded queue, so none waits for another.

A receiver's URL holds secrets. Messages and logs call it by its number and its service.
"""

import logging
import socket
import threading
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from seizure_tf.errors import InputError, require
from seizure_tf.live.messages import Faults, Message, describe_message
from seizure_tf.live.outbox import Outbox
from seizure_tf.phrases import counted, some_of

log = logging.getLogger(__name__)

MOST_QUEUED = 100
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 30.0
_GRACE_S = 5.0
_THREAD = "seizure-tf notify"
# By message type: the title, and Apprise's kind of notification.
_SENT = {
    "state": ("started", "info"),  # only the first, which names the model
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
        if message["type"] not in _SENT or (message["type"] == "state" and "model" not in message):
            return
        (title, kind), text = _SENT[message["type"]], describe_message(message)
        if message["type"] == "event_start":
            where = f" on {some_of(message['channels'])}" if message["channels"] else ""
            text = f"{message['kind']} since {message['onset_time'][11:19]}{where}"
        elif message["type"] == "signal_lost":
            text += f", since {message['onset_time'][11:19]}"
        elif message["type"] == "stopped" and message["error"]:
            text += f". {message['error']}"
        # A receiver that is down hears of the others' failures later, but need not hear of its own.
        self.say(title, text, kind, but=message.get("output"))

    def say(self, title: str, text: str, kind: str, but: str | None = None) -> None:
        """The body gives the time, since a retried message may come hours late."""
        now = datetime.now().astimezone().isoformat(" ", "seconds")
        note = f"seizure-tf on {socket.gethostname()}: {title}", f"{now} {text}", kind
        for receiver in self._receivers:
            if receiver.name != but:
                receiver.outbox.put(note, is_urgent=kind == "failure")

    def close(self) -> None:
        """Give what is queued a last chance."""
        deadline = time.monotonic() + _GRACE_S
        for receiver in self._receivers:
            receiver.is_hurried.set()
        for receiver in self._receivers:
            if not receiver.outbox.wait(deadline - time.monotonic()):
                lost = counted(receiver.outbox.n_waiting, "message")
                log.warning(f"{receiver.name}: {lost} could not be delivered.")
            receiver.outbox.close()


def _is_from_elsewhere(record: logging.LogRecord) -> bool:
    return record.threadName != _THREAD


class _Receiver:
    def __init__(self, name: str, service: Any, faults: Faults) -> None:
        self.name, self._service, self._faults = name, service, faults
        self.outbox = Outbox(self._deliver, MOST_QUEUED, _THREAD)
        self.is_hurried = threading.Event()
        self._n_drops_told = 0

    def _deliver(self, note: tuple[str, str, str]) -> None:
        (title, body, kind), retry_s = note, _FIRST_RETRY_S
        while not self.outbox.is_closed:
            n_dropped = self.outbox.n_dropped - self._n_drops_told
            dropped = f"\nThe queue was full, and lost {counted(n_dropped, 'message')}." if n_dropped else ""
            with suppress(Exception):  # its text could hold the URL
                if self._service.notify(body + dropped, title, kind, body_format="text"):
                    self._n_drops_told += n_dropped
                    self._faults.report(self.name)
                    return
            self._faults.report(self.name, "The receiver did not take a message, which will be sent again.")
            if self.is_hurried.is_set():
                time.sleep(_FIRST_RETRY_S)
            self.is_hurried.wait(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
