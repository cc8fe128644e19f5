"""Ways to run the monitor in a test: as a process, or on a scripted source and clock; and a receiver."""

import json
import queue
import subprocess
import sys
import threading
import time
from datetime import datetime, timedelta
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from seizure_tf.detection.detector import load_detector
from seizure_tf.live import outputs, saving, session
from seizure_tf.live.sources import source as source_module
from seizure_tf.live.sources.source import LiveSource, SignalOptions
from seizure_tf.recordings.recording import Channel
from tests.detection.signals import NAMES, SFREQ

PATIENCE_S = 180
START = datetime(2024, 5, 1, 22)
PROGRAM = [sys.executable, "-m", "seizure_tf"]


def eventually(look):
    deadline = time.monotonic() + PATIENCE_S
    while not (seen := look()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return seen


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


class Packet(NamedTuple):
    """Samples that arrive all at once."""

    samples: np.ndarray


class Pause(float):
    """Seconds of silence in which no sample is lost."""


class ClockStep(float):
    """Seconds by which the machine's clock is set forward."""


class Scripted(LiveSource):
    """Each step is a block of samples, which takes its own duration to arrive, or seconds of silence."""

    def __init__(self, steps, max_pause_s):
        self.now, self.waited_s, self.stepped_s = 0.0, 0.0, 0.0
        self._steps, self._silence_s, self._gap_s = iter(steps), 0.0, 0.0
        super().__init__("script", SignalOptions(max_pause_s=max_pause_s))
        self.describe([Channel(name, SFREQ, "uV") for name in NAMES])

    def read(self, n_wanted, timeout_s):
        if self._silence_s > 0:
            self.now, self._silence_s = self.now + timeout_s, self._silence_s - timeout_s
            return None
        step = next(self._steps, None)
        self.finished = step is None
        if isinstance(step, ClockStep):
            self.stepped_s += step
            return None
        if isinstance(step, Packet):
            step = step.samples
        elif isinstance(step, np.ndarray):
            self.now += len(step) / SFREQ
        else:
            self._silence_s = step or 0
            self._gap_s = 0 if isinstance(step, Pause) else self._silence_s
            return None
        gap_s, self._gap_s = self._gap_s, 0
        return self.chunk(step, self.now, self.waited_s, gap_s)


def scripted(monkeypatch, steps, model, hop_s=None, max_pause_s=None, **options):
    """A session whose clock only the script moves. Its alarms wait for the disk however busy the machine."""
    source, load = Scripted(steps, max_pause_s), partial(load_detector, hop_s=hop_s)
    for module in (session, saving):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: source.now))

    def now(zone=None):
        moment = START + timedelta(seconds=source.now + source.stepped_s)
        return moment.astimezone(zone) if zone else moment

    for module in (session, source_module):
        monkeypatch.setattr(module, "datetime", SimpleNamespace(now=now))
    for name in ("_PRINT_WAIT_S", "_HUNG_S"):
        monkeypatch.setattr(outputs, name, PATIENCE_S)
    return session.Session(source, load(model), outputs.Outputs(outputs.OutputOptions(**options)), load)


def follow(running, should_reload=bool):
    """Each message, with the time on the script's clock at which it was given."""
    loop = running.run(lambda: False, should_reload)
    return [{**message, "at": running.source.now} for tick in loop for message in tick]


def ticks(signal):
    return np.array_split(signal, len(signal) // 64)


def of_type(kind, messages):
    return [message for message in messages if message["type"] == kind]


def states(messages):
    return [message["state"] for message in of_type("state", messages)]


class Receiver(ThreadingHTTPServer):
    """A webhook on loopback. It refuses while `is_dead`, and does not answer until `awake` is set."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Webhook)
        self.url = f"json://127.0.0.1:{self.server_port}/s3cret-path?rto={PATIENCE_S}"
        self.received, self.n_refused, self.is_dead, self.awake = [], 0, False, threading.Event()
        self.awake.set()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *error):
        self.awake.set()
        self.shutdown()
        super().__exit__(*error)

    def handle_error(self, request, address):
        """A killed monitor hangs up."""

    @property
    def titles(self):
        return [note["title"].rpartition(": ")[2] for note in self.received]


class _Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        note = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.awake.wait()
        if self.server.is_dead:
            self.server.n_refused += 1
            return
        self.server.received.append(note)
        self.send_response(200)
        self.end_headers()

    def log_message(self, *arguments):
        pass


class Monitor:
    """A real process, followed by what it prints. Tests wait for messages, never for a time."""

    def __init__(self, *arguments):
        command = [*PROGRAM, "monitor", "--json", *map(str, arguments)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.seen, self._lines = [], queue.Queue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self._reader.join()
        self.process.__exit__(*error)

    def _read(self):
        for line in self.process.stdout:
            self._lines.put(line)
        self._lines.put(None)

    def send(self, text):
        self.process.stdin.write(text)
        self.process.stdin.flush()

    def wait_for(self, **wanted):
        while line := self._lines.get(timeout=PATIENCE_S):
            self.seen.append(json.loads(line))
            if wanted.items() <= self.seen[-1].items():
                return self.seen[-1]
        raise AssertionError(f"the monitor ended without {wanted}: {self.seen}")
