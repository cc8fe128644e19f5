"""Watching a live signal for seizures."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import IO, Any

import numpy as np

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.detection.detector import Detector, load_detector
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.findings import events_table
from seizure_tf.detection.outputs import check_output, inputs_of
from seizure_tf.errors import InputError
from seizure_tf.exported.model import ExportedModel
from seizure_tf.files import PathLike
from seizure_tf.live.alarm_program import AlarmProgram
from seizure_tf.live.event_log import EventLog
from seizure_tf.live.session import Message, Session
from seizure_tf.live.sources.lsl import LslSource
from seizure_tf.live.sources.replay import ReplaySource
from seizure_tf.live.sources.source import SignalOptions, Source
from seizure_tf.live.sources.stdin import StdinSource


def monitor(
    *,
    lsl: str | None = None,
    stdin: IO[Any] | None = None,
    replay: Any = None,
    speed: float | None = None,
    model: PathLike | ExportedModel | None = None,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    hop_s: float | None = None,
    threshold: float | None = None,
    out: PathLike | None = None,
    on_alarm: PathLike | None = None,
    stop: threading.Event | None = None,
    false_alarms_per_day: float | None = None,
    rule: EventRule | None = None,
) -> Iterator[Message]:
    """Watch one source, and yield what `monitor --json` prints, until the source ends or `stop` is set.

    `lsl` names a stream, `stdin` is an open file of lines, and `replay` is anything that `detect` takes.
    Nothing is read while the caller holds a message, so do slow work elsewhere.
    """
    detector = load_detector(model, threshold, hop_s, false_alarms_per_day, rule)
    options = SignalOptions(sfreq, unit, channels)
    session = open_session(
        detector, options, lsl=lsl, stdin=stdin, replay=replay, speed=speed, out=out, on_alarm=on_alarm
    )
    with closing(session.run((stop or threading.Event()).is_set)) as ticks:
        for messages in ticks:
            yield from messages


def open_session(
    detector: Detector,
    options: SignalOptions,
    *,
    lsl: str | None = None,
    stdin: IO[Any] | None = None,
    replay: Any = None,
    speed: float | None = None,
    out: PathLike | None = None,
    on_alarm: PathLike | None = None,
) -> Session:
    """Check everything that can be checked before the first sample."""
    if sum(given is not None for given in (lsl, stdin, replay)) != 1:
        raise InputError("Choose one source: --lsl NAME, --stdin with --sfreq HZ, or --replay FILE.")
    if speed is not None and replay is None:
        raise InputError("--speed goes with --replay only. Leave it out for a live source.")
    program = None if on_alarm is None else AlarmProgram(on_alarm)
    metadata, inputs = detector.model.metadata, [detector.model.path]
    options = replace(options, choose_channels=detector.choose_channels)
    source: Source
    if lsl is not None:
        source = LslSource(lsl, options)
    elif stdin is not None:
        source = StdinSource(stdin, options)
    else:
        source = replayed = ReplaySource(replay, options, 1.0 if speed is None else speed)
        inputs += inputs_of(replayed.recording.path)
    event_log = None
    if out is not None:
        check_output(out, "tsv", inputs)
        event_log = EventLog(out, events_table(detector, [], [], 0, None))
    # Loading SciPy's filters can take seconds on a board: better now than with samples waiting. An odd ratio
    # of rates loads the most.
    condition(np.zeros((1, 1)), math.pi * metadata.sfreq, metadata.sfreq, detector.conditioning)
    return Session(source, detector, event_log, program)
