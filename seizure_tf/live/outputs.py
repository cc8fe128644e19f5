"""Everything that hears from a session. No output may stop the loop, or hold up an alarm for long."""

import math
import os
import re
import socket
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, cannot_write
from seizure_tf.live.messages import Faults, Message
from seizure_tf.live.notify import Notifier
from seizure_tf.live.pipeline import Model, Snapshot
from seizure_tf.live.program import Program
from seizure_tf.live.saving import Clips, EventLog, HourlyFiles

CLIPS_LIMIT, RECORD_LIMIT, SIGNAL_LOSS_S = "2GB", "8GB", 10.0

# How long an alarm waits for its files: before the program and the notifications, and before it is printed.
_ALARM_WAIT_S, _PRINT_WAIT_S = 0.5, 2.0
# Only a fast replay gets this far ahead of a working disk. It waits, unless one write takes _HUNG_S.
_MOST_AHEAD_S, _HUNG_S = 30.0, 10.0
_UNITS = {"": 1e6, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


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

    @property
    def any_besides_stdout(self) -> bool:
        given = (self.out, self.on_alarm, self.on_signal_loss, self.clips, self.record, self.serve)
        return bool(self.notify) or any(output is not None for output in given)


class Outputs:
    def __init__(
        self, options: OutputOptions, model: Model, faults: Faults, notifier: Notifier | None = None
    ) -> None:
        self.options, self.faults, self._notifier = options, faults, notifier
        self._programs = {
            kind: Program(program, flag, faults)
            for kind, flag, program in (
                ("event_start", "--on-alarm", options.on_alarm),
                ("signal_lost", "--on-signal-loss", options.on_signal_loss),
            )
            if program is not None
        }
        clips_limit = _size(options.clips_limit, "--clips-limit")
        record_limit = _size(options.record_limit, "--record-limit")
        self._clips = None if options.clips is None else Clips(options.clips, clips_limit)
        self._writers = {}
        for flag, files in (
            ("--out", None if options.out is None else EventLog(options.out, model.detector)),
            ("--clips", self._clips),
            ("--record", None if options.record is None else HourlyFiles(options.record, record_limit)),
        ):
            if files:
                self._writers[flag] = _Writer(flag, files, faults)
        self.watchdog = Watchdog()

    @property
    def writes_files(self) -> bool:
        return bool(self._writers)

    def save(self, snapshot: Snapshot) -> None:
        for writer in self._writers.values():
            writer.put(snapshot)

    def announce(self, messages: Sequence[Message], common: dict[str, str]) -> None:
        """`common` are the variables that every program gets."""
        alarms = [message for message in messages if message["type"] == "event_start"]
        if alarms:
            self._wait_for_files(alarms, _ALARM_WAIT_S)
        for message in messages:
            if program := self._programs.get(message["type"]):
                program.start(_variables(message) | common)
            if self._notifier:
                self._notifier.send(message)
        if alarms:
            self._wait_for_files(alarms, _PRINT_WAIT_S)
        for writer in self._writers.values():
            writer.keep_pace()

    def finish_files(self) -> None:
        self.watchdog.tell("STOPPING=1")
        for writer in self._writers.values():
            writer.wait(_HUNG_S, _HUNG_S)
            writer.keep_pace()

    def close(self) -> None:
        for program in self._programs.values():
            program.close()
        if self._notifier:
            self._notifier.close()

    def _wait_for_files(self, alarms: Sequence[Message], most_s: float) -> None:
        deadline = time.monotonic() + most_s
        for flag, writer in self._writers.items():
            if flag != "--record":
                writer.wait(deadline - time.monotonic(), hung_s=most_s)
        paths = self._clips.paths if self._clips else {}
        for alarm in alarms if self._clips else ():
            found = (path for alarm_s, path in paths.items() if round(alarm_s, 3) == alarm["alarm_s"])
            alarm["clip"] = next(map(str, found), None)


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
    unit = _UNITS[match[2] or ""]
    return float(match[1]) * (1024 ** round(math.log10(unit) / 3) if match[3] else unit)


class _Writer:
    """Saves in a thread, so that a slow or hung disk holds up nothing else."""

    def __init__(self, flag: str, files: EventLog | Clips | HourlyFiles, faults: Faults) -> None:
        self._flag, self._files, self._faults = flag, files, faults
        self._queue: deque[Snapshot] = deque(maxlen=10)
        self._changed = threading.Condition()
        self._busy_since: float | None = None
        self._put_s = self._saved_s = 0.0
        self._thread = threading.Thread(target=self._run, daemon=True)

    def put(self, snapshot: Snapshot) -> None:
        with self._changed:
            if self._queue and not self._queue[-1].is_urgent:  # the newer one holds the same samples
                self._queue.pop()
            self._queue.append(snapshot)
            self._put_s = snapshot.time_s
            self._changed.notify_all()
        if self._thread.ident is None:
            self._thread.start()

    def wait(self, most_s: float, hung_s: float) -> None:
        """Until all is saved. A write that has already taken `hung_s` is not waited for."""
        with self._changed:
            if self._busy_s() < hung_s:
                self._changed.wait_for(lambda: not self._queue and self._busy_since is None, max(most_s, 0))

    def keep_pace(self) -> None:
        if self._put_s - self._saved_s > _MOST_AHEAD_S:
            self.wait(_HUNG_S - self._busy_s(), _HUNG_S)
        if self._busy_s() >= _HUNG_S:
            self._faults.report(self._flag, f"The disk has not answered for {_HUNG_S:g} s.")

    def _busy_s(self) -> float:
        since = self._busy_since
        return 0.0 if since is None else time.monotonic() - since

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
                snapshot, self._busy_since = self._queue.popleft(), time.monotonic()
            error = ""
            try:
                self._files.save(snapshot)
            except InputError as failure:
                error = str(failure)
            except OSError as failure:
                error = str(cannot_write(failure.filename or self._files.path, failure))
            except Exception as failure:  # a fault of ours in one output must not end the others
                error = f"{failure!r}."
            self._faults.report(self._flag, error)
            with self._changed:
                self._busy_since, self._saved_s = None, snapshot.time_s
                self._changed.notify_all()
            if snapshot.is_last:
                return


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
