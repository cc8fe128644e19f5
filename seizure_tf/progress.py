"""Progress with time left, on stderr. Shown when the `seizure_tf` logger is at INFO, as in commands."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10

_showing = threading.Lock()


class Advance(Protocol):
    def __call__(self, amount: float = 1, note: str = "") -> None: ...


def format_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress(description: str, total: float | None, done: float = 0) -> Iterator[Advance]:
    """Yield `advance(amount, note)`. A terminal gets a bar; a log file gets a line every ten seconds."""
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        with _bar(description, total, done) as advance:
            yield advance
    else:
        yield _lines(description, total, done)


@contextmanager
def _bar(description: str, total: float | None, done: float) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    if _showing.locked():  # the outer bar covers this work
        yield lambda amount=1, note="": None
        return
    with (
        _showing,
        Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            TextColumn("left  {task.fields[note]}", markup=False),
            console=Console(stderr=True),
            refresh_per_second=2,
            speed_estimate_period=600,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),  # else results that go to a file would land on the terminal
        ) as bar,
    ):
        task = bar.add_task(description, total=total, completed=int(done), note="")

        def advance(amount: float = 1, note: str = "") -> None:
            bar.advance(task, amount)
            if note:
                bar.update(task, note=note)

        yield advance


def _lines(description: str, total: float | None, done_before: float) -> Advance:
    started = shown = time.monotonic()
    done, latest_note, is_first = done_before, "", True

    def advance(amount: float = 1, note: str = "") -> None:
        nonlocal done, done_before, started, shown, latest_note, is_first
        done, latest_note = done + amount, note or latest_note
        now = time.monotonic()
        if is_first and total and amount < total / 100:  # the first of many steps may include compiling
            started, done_before = now, done
        is_first = False
        if total and done > done_before and now - shown >= _SECONDS_BETWEEN_LINES:
            shown = now
            left = format_duration(max(total - done, 0) * (now - started) / (done - done_before))
            log.info(f"{description}: {done / total:.0%}, about {left} left  {latest_note}".rstrip())

    return advance
