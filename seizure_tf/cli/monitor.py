"""`seizure-tf monitor`"""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from seizure_tf.cli.options import (
    ChannelsOption,
    FalseAlarmsOption,
    HopOption,
    ModelOption,
    SfreqOption,
    ThresholdOption,
    UnitOption,
)
from seizure_tf.cli.printing.output import VerboseFlag, printable
from seizure_tf.files import to_json


def command(
    lsl: Annotated[
        str | None, typer.Option(metavar="NAME", help="Read this Lab Streaming Layer stream.")
    ] = None,
    stdin: Annotated[bool, typer.Option("--stdin", help="Read one sample a line. Needs --sfreq.")] = False,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play a recording in real time.")
    ] = None,
    speed: Annotated[float | None, typer.Option(metavar="N", help="Replay N times as fast.")] = None,
    model: ModelOption = None,
    sfreq: SfreqOption = None,
    unit: UnitOption = None,
    channels: ChannelsOption = None,
    hop: HopOption = None,
    threshold: ThresholdOption = None,
    false_alarms_per_day: FalseAlarmsOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Append the events to this TSV file.")
    ] = None,
    on_alarm: Annotated[
        str | None, typer.Option(metavar="PROGRAM", help="Run this, without a shell, once for each event.")
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each change.")] = False,
    verbose: VerboseFlag = False,
) -> None:
    """Watch live EEG and raise an alarm. Nobody's safety may rest on it."""
    from seizure_tf.cli.printing.live_view import describe_message, live_view
    from seizure_tf.detection.detector import load_detector
    from seizure_tf.live.monitor import open_session
    from seizure_tf.live.sources.source import SignalOptions

    session = open_session(
        load_detector(model, threshold, hop, false_alarms_per_day),
        SignalOptions(sfreq, unit, channels),
        lsl=lsl,
        stdin=sys.stdin if stdin else None,
        replay=replay,
        speed=speed,
        out=out,
        on_alarm=on_alarm,
    )
    with _stop_on_signals() as should_stop, closing(session.run(should_stop)) as ticks:
        if sys.stdout.isatty() and not json:
            live_view(session, ticks)
            return
        for messages in ticks:
            for message in messages:
                print(
                    to_json(message, indent=None) if json else printable(describe_message(message)),
                    flush=True,
                )


@contextmanager
def _stop_on_signals() -> Iterator[Callable[[], bool]]:
    """Ctrl-C, SIGTERM and a closed terminal ask for a clean stop. Under nohup the last stays ignored."""
    asked: list[bool] = []
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, lambda *_: asked.append(True)) for number in numbers}
    try:
        yield lambda: bool(asked)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
