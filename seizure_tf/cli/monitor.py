"""`seizure-tf monitor`"""

import logging
import os
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from seizure_tf.cli import options
from seizure_tf.cli.options import option
from seizure_tf.cli.printing.output import VerboseFlag
from seizure_tf.cli.printing.unblocked import Unblocked
from seizure_tf.errors import InputError
from seizure_tf.files import to_json

log = logging.getLogger(__name__)


def command(
    lsl: Annotated[str | None, option("NAME", "Read this Lab Streaming Layer stream.")] = None,
    stdin: Annotated[bool, typer.Option("--stdin", help="Read one sample a line. Needs --sfreq.")] = False,
    replay: Annotated[Path | None, option("FILE", "Play a recording in real time.")] = None,
    speed: Annotated[float | None, option("N", "Replay N times as fast.")] = None,
    model: options.ModelOption = None,
    sfreq: options.SfreqOption = None,
    unit: options.UnitOption = None,
    channels: options.ChannelsOption = None,
    hop: options.HopOption = None,
    threshold: options.ThresholdOption = None,
    false_alarms_per_day: options.FalseAlarmsOption = None,
    out: Annotated[Path | None, option("FILE", "Append the events to this TSV file.")] = None,
    on_alarm: Annotated[
        str | None, option("PROGRAM", "Run this, without a shell, once for each event.")
    ] = None,
    on_signal_loss: Annotated[str | None, option("PROGRAM", "Run this once for each loss of signal.")] = None,
    signal_loss: Annotated[float, option("S", "Announce a loss of signal after this long.")] = 10,
    max_pause: Annotated[
        float | None, option("S", "A longer pause is no signal. Default: follow the source's packets.")
    ] = None,
    clips: Annotated[Path | None, option("DIR", "Save the EEG around each event here, as EDF+.")] = None,
    clips_limit: Annotated[str, option("SIZE", "Beyond this, remove the oldest unreviewed clips.")] = "2GB",
    record: Annotated[Path | None, option("DIR", "Save all the EEG here, in hourly EDF+ files.")] = None,
    record_limit: Annotated[str, option("SIZE", "Beyond this, remove the oldest unreviewed hours.")] = "8GB",
    notify: Annotated[
        list[str] | None, option("URL", "Notify this Apprise URL. Repeatable. Also: SEIZURE_TF_NOTIFY.")
    ] = None,
    heartbeat: Annotated[float | None, option("S", "Print a heartbeat message this often.")] = None,
    serve: Annotated[str | None, option("[HOST:]PORT", "Serve a read-only page, and /health.")] = None,
    state: Annotated[
        Path | None, option("FILE", "Keep a crash and unsent notifications here, for the next start.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each change.")] = False,
    verbose: VerboseFlag = False,
) -> None:
    """Watch live EEG and raise an alarm. Nobody's safety may rest on it."""
    with _signals() as (should_stop, should_reload), ExitStack() as stack:
        from seizure_tf.cli.printing.live_view import live_view, plain_line
        from seizure_tf.detection.detector import load_detector
        from seizure_tf.live.monitor import open_session
        from seizure_tf.live.outputs import OutputOptions
        from seizure_tf.live.program import NOTIFY_VARIABLE
        from seizure_tf.live.sources.source import SignalOptions

        urls = list(dict.fromkeys([*(notify or ()), *os.environ.get(NOTIFY_VARIABLE, "").split()]))
        outputs = OutputOptions(
            out, on_alarm, on_signal_loss, signal_loss, clips, clips_limit, record, record_limit, urls,
            heartbeat, serve, state,
        )  # fmt: skip
        is_alone = not outputs.any_besides_stdout
        stdout, stderr = Unblocked(sys.stdout), Unblocked(sys.stderr)
        stack.callback(stderr.finish)
        stack.callback(stdout.finish, lambda: is_alone and not should_stop())
        stack.enter_context(redirect_stdout(stdout))
        stack.enter_context(redirect_stderr(stderr))
        session = open_session(
            model,
            partial(load_detector, threshold=threshold, hop_s=hop, false_alarms_per_day=false_alarms_per_day),
            SignalOptions(sfreq, unit, channels, max_pause),
            outputs,
            lsl=lsl,
            stdin=sys.stdin if stdin else None,
            replay=replay,
            speed=speed,
        )
        if session.url:
            print(f"The page is at {session.url}", file=sys.stderr)

        def should_end() -> bool:
            if not (is_alone and stdout.is_gone):
                session.outputs.faults.report("standard output", stdout.error)
            return should_stop() or (is_alone and stdout.is_gone)

        ticks = stack.enter_context(closing(session.run(should_end, should_reload)))
        if stdout.isatty() and not json:
            live_view(session, ticks, lambda: stdout.is_stuck)
        else:
            for message in chain.from_iterable(ticks):
                print(to_json(message, indent=None) if json else plain_line(message))
    if is_alone and stdout.is_gone and not should_stop():
        with suppress(OSError):  # a closed terminal takes standard error with it
            log.info("Standard output was closed, and it was the only output, so monitoring has stopped.")
        raise BrokenPipeError
    if is_alone and stdout.error and not stdout.is_gone:
        raise InputError(f"Cannot write standard output: {stdout.error} Free some space, or give --out FILE.")


@contextmanager
def _signals() -> Iterator[tuple[Callable[[], bool], Callable[[], bool]]]:
    """Whether Ctrl-C or SIGTERM has asked for a clean stop, and whether SIGHUP has come since last asked."""
    stops: list[float] = []
    reloads: deque[bool] = deque(maxlen=1)

    def stop(number: int, frame: object) -> None:
        stops.append(time.monotonic())
        if number == signal.SIGINT and stops[-1] - stops[0] > 1:  # the first Ctrl-C has had no effect
            raise KeyboardInterrupt

    handlers: dict[int, Callable[[int, object], None]] = dict.fromkeys((signal.SIGINT, signal.SIGTERM), stop)
    if hasattr(signal, "SIGHUP"):
        handlers[signal.SIGHUP] = lambda *_: reloads.append(True)
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield lambda: bool(stops), lambda: bool(reloads) and reloads.pop()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
