"""Watching a live signal for seizures."""

import atexit
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.detection.detector import RuleLike, load_detector
from seizure_tf.detection.outputs import check_output, inputs_of
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.exported.in_memory import ModelLike
from seizure_tf.files import PathLike
from seizure_tf.live.messages import Message
from seizure_tf.live.outputs import CLIPS_LIMIT, RECORD_LIMIT, SIGNAL_LOSS_S, OutputOptions, Outputs
from seizure_tf.live.pipeline import Loader
from seizure_tf.live.session import Session
from seizure_tf.live.sources.lsl import LslSource
from seizure_tf.live.sources.replay import ReplaySource
from seizure_tf.live.sources.source import SignalOptions, Source
from seizure_tf.live.sources.stdin import StdinSource
from seizure_tf.recordings.read import read_recording


def monitor(
    *,
    lsl: str | None = None,
    stdin: IO[Any] | None = None,
    replay: Any = None,
    speed: float | None = None,
    model: ModelLike | None = None,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    hop_s: float | None = None,
    threshold: float | None = None,
    out: PathLike | None = None,
    on_alarm: PathLike | None = None,
    stop: threading.Event | None = None,
    false_alarms_per_day: float | None = None,
    rule: RuleLike | None = None,
    max_pause_s: float | None = None,
    on_signal_loss: PathLike | None = None,
    signal_loss_s: float = SIGNAL_LOSS_S,
    clips: PathLike | None = None,
    clips_limit: str | float = CLIPS_LIMIT,
    record: PathLike | None = None,
    record_limit: str | float = RECORD_LIMIT,
    notify: Sequence[str] | str = (),
    heartbeat_s: float | None = None,
    serve: str | int | None = None,
    reload: threading.Event | None = None,
    state: PathLike | None = None,
) -> Iterator[Message]:
    """Watch one source of EEG, and yield a message for each change.

    It runs until the source ends or `stop` is set. Nothing is read while the caller holds a message, so do
    slow work elsewhere. Leaving the loop closes and saves the open event.

    Parameters
    ----------
    lsl : str, optional
        The name of a Lab Streaming Layer stream. Give one of `lsl`, `stdin` and `replay`.
    stdin : file, optional
        An open file with one sample a line. It needs `sfreq`.
    replay : path, mne.io.Raw or ndarray, optional
        Anything that `detect` takes, played in real time.
    speed : float, optional
        Replay this many times as fast. `math.inf` does not wait.
    model : path or ExportedModel, optional
        An exported file or a shipped model's name. By default the shipped detector.
    sfreq : float, optional
        The sampling rate in Hz, where the source gives none.
    unit : {"uV", "mV", "V", "nV"}, optional
        The unit of the samples. By default the source's own, else µV.
    channels : sequence of str or str, optional
        The channels to use, or the names of nameless columns.
    hop_s : float, optional
        Seconds between windows. By default the model's own.
    threshold : float, optional
        The probability that counts, from 0 to 1. By default the model's own.
    out : path, optional
        A TSV file to which the events are appended.
    on_alarm : path, optional
        A program to start for each event.
    stop : threading.Event, optional
        Set it to end the session.
    false_alarms_per_day : float, optional
        Take the threshold for this rate from the model's operating curve.
    rule : EventRule or dict, optional
        Replaces the model's event rule. A dict changes only the settings that it names.
    max_pause_s : float, optional
        A longer pause of the source, in seconds, is no signal. By default it follows the source's packets.
    on_signal_loss : path, optional
        A program to start for each loss of signal that lasts `signal_loss_s`.
    signal_loss_s : float, default 10
        Seconds without signal before the loss is announced.
    clips : path, optional
        A folder for an EDF+ file of each event, from 180 s before it to 60 s after.
    clips_limit : str or float, default "2GB"
        The size beyond which the oldest unreviewed clips are removed. A number is in MB.
    record : path, optional
        A folder for the whole signal, in hourly EDF+ files.
    record_limit : str or float, default "8GB"
        The same limit for those files.
    notify : sequence of str or str, optional
        Apprise URLs, which hear of alarms, signal loss, failed outputs, the start and the stop.
    heartbeat_s : float, optional
        Seconds between `heartbeat` messages.
    serve : int or str, optional
        "PORT" or "HOST:PORT" for a read-only page and `/health`. The first message has its `url`.
    reload : threading.Event, optional
        Set it to load the model's file again, as SIGHUP does. The monitor clears it.
    state : path, optional
        A file through which the next session announces a crash, and sends undelivered notifications.

    Yields
    ------
    dict
        What `monitor --json` prints. Each has `type`, `time_s` (seconds from the first sample) and `time`
        (ISO 8601). docs/monitor.md lists the types.

    Examples
    --------
    >>> import numpy as np
    >>> from seizure_tf import monitor
    >>> samples = np.random.default_rng(0).normal(0, 20, (30 * 256, 2))  # µV
    >>> messages = list(monitor(replay=samples, sfreq=256, unit="uV", speed=np.inf))
    >>> messages[0]["state"], messages[-1]["type"], messages[-1]["time_s"]
    ('starting', 'stopped', 30.0)
    """
    outputs = OutputOptions(
        out, on_alarm, on_signal_loss, signal_loss_s, clips, clips_limit, record, record_limit,
        [notify] if isinstance(notify, str) else notify, heartbeat_s, serve, state,
    )  # fmt: skip
    load = partial(
        load_detector, threshold=threshold, hop_s=hop_s, false_alarms_per_day=false_alarms_per_day, rule=rule
    )
    signal = SignalOptions(sfreq, unit, channels, max_pause_s)
    session = open_session(model, load, signal, outputs, lsl=lsl, stdin=stdin, replay=replay, speed=speed)

    def should_reload() -> bool:
        if reload is None or not reload.is_set():
            return False
        reload.clear()
        return True

    ticks = session.run((stop or threading.Event()).is_set, should_reload)

    def close() -> None:
        atexit.unregister(close)
        with suppress(ValueError):  # another thread is still running it
            ticks.close()

    atexit.register(close)  # later than that, the threads that save the open event are gone
    try:
        for messages in ticks:
            yield from messages
    finally:
        close()


def open_session(
    model: ModelLike | None,
    load: Loader,
    signal: SignalOptions,
    options: OutputOptions,
    *,
    lsl: str | None = None,
    stdin: IO[Any] | None = None,
    replay: Any = None,
    speed: float | None = None,
) -> Session:
    """Check everything that can be checked before the first sample. The receivers hear of a failure."""
    if sum(given is not None for given in (lsl, stdin, replay)) != 1:
        raise InputError("Choose one source: --lsl NAME, --stdin with --sfreq HZ, or --replay FILE.")
    if speed is not None and replay is None:
        raise InputError("--speed goes with --replay only. Leave it out for a live source.")
    for flag, seconds in (
        ("--max-pause", signal.max_pause_s),
        ("--signal-loss", options.signal_loss_s),
        ("--heartbeat", options.heartbeat_s),
    ):
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"{flag} is {seconds:g}. Give a time above 0, in seconds.")
    outputs = Outputs(options)
    try:
        detector = load(model)
        inputs = [detector.model.path]
        source: Source
        if lsl is not None:
            source = LslSource(lsl, signal)
        elif stdin is not None:
            source = StdinSource(stdin, signal)
        else:
            recording = read_recording(replay, signal.sfreq, signal.unit, signal.channels)
            pace = 1.0 if speed is None else speed
            source = ReplaySource(detector.choose_channels(recording), pace, signal.max_pause_s)
            inputs += inputs_of(recording.path)
        if options.out is not None:
            check_output(options.out, "tsv", inputs)
        # Loading SciPy's filters can take seconds on a board: better now than with samples waiting. An odd
        # ratio of rates loads the most.
        sfreq = detector.model.metadata.sfreq
        condition(np.zeros((1, 1)), math.pi * sfreq, sfreq, detector.conditioning)
        session = Session(source, detector, outputs, load)
        if options.serve is not None:
            from seizure_tf.live.page import server_for

            session.url = session.resources.enter_context(server_for(session, options.serve)).url
    except SeizureTfError as error:
        if outputs.notifier:
            outputs.notifier.say("could not start", str(error), "warning")
        outputs.close()
        raise
    return session
