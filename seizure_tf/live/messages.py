"""The monitor's messages in words, and the failures of its outputs."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from seizure_tf.conditioning.quality import DESCRIPTIONS
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, cannot_write
from seizure_tf.phrases import clock, counted

log = logging.getLogger(__name__)

Message = dict[str, Any]

REASONS = DESCRIPTIONS | {"stall": "no samples are arriving"}
"""Why there is no signal, in words, by the `reason` of a message."""


class Faults:
    """Which outputs are failing. Any thread may report, and the loop announces each change once."""

    def __init__(self) -> None:
        self.current: dict[str, str] = {}
        self._changes: deque[tuple[str, str]] = deque(maxlen=100)

    def report(self, output: str, error: str = "", again: bool = False) -> None:
        """Without an error, the output works. A failure that goes on is announced only with `again`."""
        if bool(error) == (output in self.current) and not (error and again):
            return
        if error:
            self.current[output] = error
            log.warning(f"{output}: {error} Monitoring goes on.")
        else:
            self.current.pop(output, None)
        self._changes.append((output, error))

    @contextmanager
    def writing(self, output: str, path: PathLike) -> Iterator[None]:
        """Report whether the block worked, and let no error out."""
        error = ""
        try:
            yield
        except InputError as failure:
            error = str(failure)
        except OSError as failure:
            error = str(cannot_write(failure.filename or path, failure))
        except Exception as failure:  # a fault of ours in one output must not end the others
            error = f"{failure!r}."
        self.report(output, error)

    def take_changes(self) -> list[tuple[str, str]]:
        return [self._changes.popleft() for _ in range(len(self._changes))]


def describe_message(message: Message) -> str:
    because = f": {REASONS[message['reason']]}" if message.get("reason") else ""
    match message["type"]:
        case "state" if "model" in message:
            return f"{message['state']} with {message['model']}"
        case "state":
            return f"{message['state']}{because}"
        case "interrupted":
            return f"a crash, a hang or a power cut ended the last session, after {message['last_seen']}"
        case "event_start":
            where = f" on {', '.join(message['channels'])}" if message["channels"] else ""
            return f"ALARM: {message['kind']} since {clock(message['onset_s'])}{where}"
        case "event_end":
            return (
                f"{message['kind']} over: {message['duration_s']:.0f} s from {clock(message['onset_s'])}, "
                f"confidence {message['confidence']:.2f}"
            )
        case "signal_lost":
            return f"SIGNAL LOST{because}"
        case "signal_back":
            return f"signal back after {message['duration_s']:.0f} s"
        case "signal_warning":
            return message["text"]
        case "channels":
            names = (name + f" ({why})" * (why != "flat") for name, why in message["reasons"].items())
            return f"channels without signal: {', '.join(names) or 'none'}"
        case "behind":
            return f"falling behind by {message['behind_s']:.0f} s; try fewer --channels"
        case "heartbeat":
            return f"heartbeat: {message['state']}, {counted(message['n_events'], 'event')}"
        case "model_loaded":
            return f"{'changed to' if message['changed'] else 'unchanged:'} {message['model']}"
        case "model_refused":
            return f"keeping {message['model']}: {message['error']}"
        case "output_failed":
            return f"{message['output']} failed: {message['error']}"
        case "output_back":
            return f"{message['output']} works again"
        case "stopped" if message["time_s"]:
            n_events, no_signal_s = message["n_events"], message["no_signal_s"]
            return f"stopped: {counted(n_events, 'event')}, {no_signal_s:.0f} s without signal"
        case "stopped":
            return "stopped: no sample ever arrived"
    return message["type"].replace("_", " ")
