"""What `monitor` shows a person: a live view in a terminal, and a plain line for each message."""

import math
import time
from collections.abc import Callable, Iterable
from itertools import groupby

from rich.console import Console
from rich.live import Live
from rich.text import Text

from seizure_tf.cli.printing.output import printable, wrapped
from seizure_tf.live.messages import REASONS, Message, describe_message
from seizure_tf.live.session import Session
from seizure_tf.phrases import clock

_REDRAW_S = 1.0
_NOT_SCROLLED = ("state", "channels", "heartbeat", "output_failed")  # the view or a warning shows these
_CHART_ROWS = 4
_BLOCKS = " ▁▂▃▄▅▆▇█"
_ASCII_BLOCKS = " ...:::##"
_STATE_STYLES = {
    "starting": "black on white",
    "monitoring": "black on green",
    "no signal": "black on yellow",
    "seizure": "bold white on red",
    "warning": "bold white on magenta",
}


def plain_line(message: Message) -> str:
    """The clock time, the time since the first sample, and what happened."""
    clock_time = message["time"][:19].replace("T", " ")
    line = _one_line(f"{clock_time}  {clock(message['time_s'])}  {describe_message(message)}")
    return line if message["type"] == "event_start" else wrapped(line)  # an alarm stays whole, for grep


def live_view(session: Session, ticks: Iterable[list[Message]], is_stuck: Callable[[], bool]) -> None:
    """Redraw once a second and at each change. Events scroll above the view, and stay when it has gone."""
    console = Console(highlight=False)
    drawn_at = -math.inf
    with Live(console=console, auto_refresh=False, transient=True) as live:
        for messages in ticks:
            for message in messages:
                if message["type"] not in _NOT_SCROLLED or message.get("state") == "no signal":
                    console.print(Text(plain_line(message)))
            if (messages or time.monotonic() - drawn_at >= _REDRAW_S) and not is_stuck():
                drawn_at = time.monotonic()
                ascii_only = not console.encoding.startswith("utf")
                live.update(_render(session, console.width, console.height, ascii_only), refresh=True)


def _render(session: Session, width: int, height: int, ascii_only: bool) -> Text:
    chart = _chart(session, width, _ASCII_BLOCKS if ascii_only else _BLOCKS)
    top = [*_status(session), Text(), *chart, Text()]
    footer = Text("Ctrl-C stops. Research software, not a medical device.", "dim")
    lines = [*top, *_quality(session, width, max(1, height - len(top) - 3)), footer]
    return Text("\n", no_wrap=True, overflow="crop").join(lines)


def _status(session: Session) -> list[Text]:
    detector = session.detector
    first = Text.assemble((f" {session.state.upper()} ", _STATE_STYLES[session.state]))
    if event := session.open_event:
        first.append(f"  {event.kind} since {clock(event.onset_s)}", "bold red")
    if session.reason:
        first.append(f"  {REASONS[session.reason]}")
    elif not session.has_baseline:
        first.append("  no baseline yet")
    if session.behind_s:
        first.append(f"  {session.behind_s:.0f} s behind", "bold yellow")
    first.append(f"  {clock(session.now_s)}  {_one_line(session.source.name)}")
    is_current = bool(session.probabilities) and session.state != "no signal"
    probability = f"{session.probabilities[-1][1]:.2f}" if is_current else "-"
    latency = f"{session.latencies_ms[-1]:.1f} ms" if is_current else "-"
    numbers = f"probability {probability}   threshold {detector.threshold:.2f}   latency {latency}"
    model = Text(f"{_one_line(session.model.name)}, hop {detector.hop_s:.3g} s", "dim")
    if detector.model.metadata.simulated:
        model.append("  trained on simulated EEG", "not dim yellow")
    failed = [f"{output} is failing" for output in session.outputs.faults.current.copy()]
    problems = (Text(_one_line(text), "yellow") for text in (*failed, *session.warnings))
    return [first, Text(f"{numbers}   events {session.n_events}"), model, *problems]


def _chart(session: Session, width: int, blocks: str) -> list[Text]:
    """A column a decision, the newest at the right. A dot marks a time without one."""
    step_s, n_columns = max(1, round(session.detector.hop_s)), min(max(width - 6, 10), 120)
    values = {second // step_s: probability for second, probability in session.probabilities}
    newest = int(session.now_s) // step_s
    newest -= newest not in values  # its decision may still be to come
    columns = [values.get(column) for column in range(newest - n_columns + 1, newest + 1)]

    def colour(p: float | None) -> str:
        return "yellow" if p is None else "red" if p >= session.detector.threshold else "cyan"

    def block(p: float | None, row: int) -> str:
        if p is None:
            return " " if row else "."
        return blocks[min(max(round(8 * (p * _CHART_ROWS - row)), row == 0), 8)]

    lines = []
    for row in reversed(range(_CHART_ROWS)):
        line = Text({_CHART_ROWS - 1: "  1 |", 0: "  0 |"}.get(row, "    |"))
        for style, run in groupby(columns, colour):
            line.append("".join(block(p, row) for p in run), style)
        lines.append(line)
    return [*lines, Text(f"     {f'-{n_columns * step_s} s':<{n_columns - 3}}now", "dim")]


def _quality(session: Session, width: int, most_lines: int) -> list[Text]:
    if not (channels := session.quality()):
        return [Text("Waiting for samples.")]
    names = [_one_line(name)[:14] for name, _, _ in channels]
    name_width, cells = max(map(len, names)), []
    for name, (_, word, rms_uv) in zip(names, channels, strict=True):
        text = word[:13] if rms_uv is None else f"{word:<5}{min(rms_uv, 9999):4.0f} uV"
        style = {"ok": "green", "large": "magenta"}.get(word, "yellow")
        cells.append(Text.assemble(f"{name:<{name_width}} ", (f"{text:<14}", style)))
    per_line = max(1, (width + 2) // (name_width + 15))
    lines = [Text().join(cells[first : first + per_line]) for first in range(0, len(cells), per_line)]
    if len(lines) > most_lines:
        n_hidden = len(cells) - (most_lines - 1) * per_line
        lines[most_lines - 1 :] = [Text(f"and {n_hidden} more channels", "dim")]
    return lines


def _one_line(text: str) -> str:
    return printable(text).replace("\n", " ")
