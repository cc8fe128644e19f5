"""Notifications through Apprise. Each receiver has a thread and a bounded queue, so none waits for another.

A receiver's URL holds secrets. Messages and logs call it by its number and its service.
"""

import logging
import socket
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any

from seizure_tf.errors import InputError, require
from seizure_tf.live.messages import Faults, Message, describe_message
from seizure_tf.live.outbox import Outbox
from seizure_tf.phrases import counted, some_of

log = logging.getLogger(__name__)

Notes = dict[str, list[list[str]]]
"""By a receiver's name, the title, body and kind of each notification that it has yet to take."""

MOST_QUEUED = 100
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 30.0
_GRACE_S = 5.0
_THREAD = "seizure-tf notify"
# By message type: the title, and Apprise's kind of notification.
_SENT = {
    "state": ("started", "info"),  # only the first, which names the model
    "interrupted": ("restarted after a failure", "warning"),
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
    def __init__(self, urls: Sequence[str], faults: Faults, left_over: Notes) -> None:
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
            self._receivers.append(_Receiver(name, partial(_client, apprise, url.strip(), asset), faults))
        for receiver in self._receivers:
            for note in left_over.get(receiver.name, []):
                receiver.put(note)

    @property
    def undelivered(self) -> Notes:
        return {receiver.name: notes for receiver in self._receivers if (notes := receiver.outbox.waiting)}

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
        note = [f"seizure-tf on {socket.gethostname()}: {title}", f"{now} {text}", kind]
        for receiver in self._receivers:
            if receiver.name != but:
                receiver.put(note)

    def close(self) -> Notes:
        """Give what is queued a last chance, and return the rest."""
        deadline = time.monotonic() + _GRACE_S
        for receiver in self._receivers:
            receiver.is_hurried.set()
        for receiver in self._receivers:
            receiver.outbox.wait(deadline - time.monotonic())
        undelivered = self.undelivered
        for name, notes in undelivered.items():
            log.warning(f"{name}: {counted(len(notes), 'message')} could not be delivered.")
        for receiver in self._receivers:
            receiver.outbox.close()
        return undelivered


def _client(apprise: Any, url: str, asset: Any) -> Any:
    # Given the text itself, `Apprise` would split it at commas.
    return apprise.Apprise(apprise.Apprise.instantiate(url, asset), asset)


def _is_from_elsewhere(record: logging.LogRecord) -> bool:
    return record.threadName != _THREAD


class _Receiver:
    def __init__(self, name: str, create: Callable[[], Any], faults: Faults) -> None:
        self.name, self._create, self._faults = name, create, faults
        self._client: Any = None
        self.outbox = Outbox(self._deliver, MOST_QUEUED, _THREAD)
        self.is_hurried = threading.Event()
        self._n_drops_told = 0

    def put(self, note: list[str]) -> None:
        self.outbox.put(note, is_urgent=note[-1] == "failure")

    def _deliver(self, note: list[str]) -> None:
        (title, body, kind), retry_s = note, _FIRST_RETRY_S
        while not self.outbox.is_closed:
            n_dropped = self.outbox.n_dropped - self._n_drops_told
            dropped = f"\nThe queue was full, and lost {counted(n_dropped, 'message')}." if n_dropped else ""
            with suppress(Exception):  # its text could hold the URL
                self._client = self._client or self._create()
                if self._client.notify(body + dropped, title, kind, body_format="text"):
                    self._n_drops_told += n_dropped
                    self._faults.report(self.name)
                    return
            self._faults.report(self.name, "The receiver did not take a message, which will be sent again.")
            # A client that has failed may stay broken: MQTT's does over TLS, and after a long outage.
            self._client = None
            if self.is_hurried.is_set():
                time.sleep(_FIRST_RETRY_S)
            self.is_hurried.wait(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
