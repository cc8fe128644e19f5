"""Everything that hears from a session. No output may stop the loop, or hold up an alarm for long."""

import math
import os
import re
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from seizure_tf.detection.detector import Detector
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.live.messages import Faults, Message
from seizure_tf.live.notify import Notifier
from seizure_tf.live.outbox import Outbox
from seizure_tf.live.pipeline import Snapshot
from seizure_tf.live.program import Program
from seizure_tf.live.saving import Clips, EventLog, HourlyFiles
from seizure_tf.live.state_file import StateFile

CLIPS_LIMIT, RECORD_LIMIT, SIGNAL_LOSS_S = "2GB", "8GB", 10.0

# How long an alarm waits for its files: before the program and the notifications, and before it is printed.
_ALARM_WAIT_S, _PRINT_WAIT_S = 0.5, 2.0
# Only a fast replay gets this far ahead of a working disk. It waits, unless one write takes _HUNG_S.
_MOST_AHEAD_S, _HUNG_S = 30.0, 10.0


@dataclass(frozen=True)
class OutputOptions:
    """The arguments of `monitor` with these names."""

    out: PathLike | None = None
    on_alarm: PathLike | None = None
    on_signal_loss: PathLike | None = None
    signal_loss_s: float = SIGNAL_LOSS_S
    clips: PathLike | None = None
    clips_limit: str | float = CLIPS_LIMIT
    record: PathLike | None = None
    record_limit: str | float = RECORD_LIMIT
    notify: Sequence[str] = ()
    heartbeat_s: float | None = None
    serve: str | int | None = None
    state: PathLike | None = None

    @property
    def any_besides_stdout(self) -> bool:
        given = (self.out, self.on_alarm, self.on_signal_loss, self.clips, self.record, self.serve)
        return bool(self.notify) or any(output is not None for output in given)


class Outputs:
    """The receivers are ready at once, so that they hear of a start that fails. `open` readies the rest."""

    def __init__(self, options: OutputOptions) -> None:
        self.options, self.faults, self.watchdog = options, Faults(), Watchdog()
        self.state = None if options.state is None else StateFile(options.state, self.faults)
        left_over = self.state.undelivered if self.state else {}
        self.notifier = Notifier(options.notify, self.faults, left_over) if options.notify else None
        self._programs: dict[str, Program] = {}  # by the type of message that starts them
        self.writers: dict[str, _Writer] = {}

    def open(self, detector: Detector) -> None:
        options = self.options
        if options.on_alarm is not None:
            self._programs["event_start"] = Program(options.on_alarm, "--on-alarm", self.faults)
        if options.on_signal_loss is not None:
            self._programs["signal_lost"] = Program(options.on_signal_loss, "--on-signal-loss", self.faults)
        clips_limit = _size(options.clips_limit, "--clips-limit")
        record_limit = _size(options.record_limit, "--record-limit")
        self._clips = None if options.clips is None else Clips(options.clips, clips_limit)
        files: dict[str, EventLog | Clips | HourlyFiles | None] = {
            "--out": None if options.out is None else EventLog(options.out, detector),
            "--clips": self._clips,
            "--record": None if options.record is None else HourlyFiles(options.record, record_limit),
        }
        self.writers = {flag: _Writer(flag, own, self.faults) for flag, own in files.items() if own}

    def announce(self, messages: Sequence[Message], common: dict[str, str]) -> None:
        """`common` are the variables that every program gets."""
        alarms = [message for message in messages if message["type"] == "event_start"]
        if alarms:
            self._wait_for_files(alarms, _ALARM_WAIT_S)
        for message in messages:
            if program := self._programs.get(message["type"]):
                program.start(_variables(message) | common)
            if self.notifier:
                self.notifier.send(message)
        if self.state:
            self.state.keep(self.notifier.undelivered if self.notifier else {})
        if alarms:
            self._wait_for_files(alarms, _PRINT_WAIT_S)
        for writer in self.writers.values():
            writer.keep_pace()

    def finish_files(self) -> None:
        self.watchdog.tell("STOPPING=1")
        for writer in self.writers.values():
            writer.wait(_HUNG_S, _HUNG_S)
            writer.keep_pace()

    def close(self) -> None:
        for writer in self.writers.values():
            writer.outbox.close()
        for program in self._programs.values():
            program.close()
        undelivered = self.notifier.close() if self.notifier else {}
        if self.state:
            self.state.close(undelivered)

    def _wait_for_files(self, alarms: Sequence[Message], most_s: float) -> None:
        deadline = time.monotonic() + most_s
        for flag, writer in self.writers.items():
            if flag != "--record":
                writer.wait(deadline - time.monotonic(), hung_s=most_s)
        if self._clips:
            for alarm in alarms:
                alarm["clip"] = self._clips.paths.get(alarm["alarm_s"])


def _variables(message: Message) -> dict[str, str]:
    variables = {
        "EVENT": message.get("kind", message["type"]),
        "ONSET_S": f"{message['onset_s']:.2f}",
        "ALARM_S": f"{message.get('alarm_s', message['time_s']):.2f}",
        "TIME": message["onset_time"],
    }
    if message["type"] == "event_start":
        variables["CONFIDENCE"] = f"{message['confidence']:.2f}"
        variables["CHANNELS"] = ",".join(message["channels"])
        variables["CLIP"] = message.get("clip") or ""
    else:
        variables["REASON"] = message["reason"]
    return {f"SEIZURE_TF_{name}": value for name, value in variables.items()}


def _size(size: str | float, flag: str) -> float:
    """In bytes. A number without a unit is in MB."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+|inf) *(?:([kmgt])(i?)b?)?", str(size).strip().lower())
    if not match or not float(match[1]):
        raise InputError(f"{flag} is {size!r}. Give a size above 0, such as 500MB or 8GB.")
    return float(match[1]) * (1024.0 if match[3] else 1000.0) ** (1 + "kmgt".index(match[2] or "m"))


class _Writer:
    """Saves in a thread, so that a slow or hung disk holds up nothing else."""

    def __init__(self, flag: str, files: EventLog | Clips | HourlyFiles, faults: Faults) -> None:
        self._flag, self._files, self._faults = flag, files, faults
        self.outbox = Outbox(self._save, most=10)
        self._put_s = self._saved_s = 0.0

    def put(self, snapshot: Snapshot) -> None:
        self._put_s = snapshot.time_s
        self.outbox.put(snapshot, snapshot.is_urgent, replaces_last=True)  # it holds the same samples

    def wait(self, most_s: float, hung_s: float) -> None:
        """Until all is saved. A write that has already taken `hung_s` is not waited for."""
        if self.outbox.busy_s < hung_s:
            self.outbox.wait(most_s)

    def keep_pace(self) -> None:
        if self._put_s - self._saved_s > _MOST_AHEAD_S:
            self.outbox.wait(_HUNG_S - self.outbox.busy_s)
        if self.outbox.busy_s >= _HUNG_S:
            self._faults.report(self._flag, f"The disk has not answered for {_HUNG_S:g} s.")

    def _save(self, snapshot: Snapshot) -> None:
        with self._faults.writing(self._flag, self._files.path):
            self._files.save(snapshot)
        self._saved_s = snapshot.time_s


class Watchdog:
    """systemd's sd_notify protocol. Outside a unit that sets NOTIFY_SOCKET it does nothing."""

    def __init__(self) -> None:
        self._address = re.sub("^@", "\0", os.environ.get("NOTIFY_SOCKET", ""))
        limit_us = os.environ.get("WATCHDOG_USEC", "")
        self._every_s = min(1.0, int(limit_us) / 4e6) if limit_us.isdecimal() else 1.0
        self._fed_at = -math.inf

    def feed(self) -> None:
        if self._address and time.monotonic() - self._fed_at >= self._every_s:
            self._fed_at = time.monotonic()
            self.tell("WATCHDOG=1")

    def tell(self, text: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto(text.encode(), self._address)
