"""Samples as text, one a line."""

import codecs
import logging
import math
import os
import re
import threading
import time
from collections import Counter, deque
from contextlib import suppress
from datetime import datetime
from typing import IO, Any

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.live.sources.source import LONGEST_CHUNK_S, STALL_S, Chunk, LiveSignal, SignalOptions
from seizure_tf.recordings.recording import Channel, numbered_names

log = logging.getLogger(__name__)

_READ_BYTES = 1 << 16
_LONGEST_LINE = 1 << 16
# A serial port is often opened in mid-line, so the first line alone cannot say how many columns there are.
_LINES_TO_AGREE = 5
_SECONDS_BETWEEN_WARNINGS = 60
_SHORTEST_NAP_S, _LONGEST_NAP_S = 0.01, 0.05
_NEWLINE = re.compile(r"\r\n?|\n")


class StdinSource:
    """A thread collects the lines, so that a silent pipe blocks nothing but that thread."""

    name = "standard input"

    def __init__(self, stream: IO[Any], options: SignalOptions) -> None:
        if options.sfreq is None or not 0 < options.sfreq < math.inf:
            raise InputError("--stdin needs the sampling rate. Give it with --sfreq HZ, above 0.")
        self._stream, self._sfreq = getattr(stream, "buffer", stream), options.sfreq
        self._signal = LiveSignal(self.name, options)
        self._most_lines = max(_LINES_TO_AGREE, round(LONGEST_CHUNK_S * self._sfreq))
        self._lines: deque[tuple[float, str]] = deque()
        self._changed = threading.Condition()
        self._n_wanted, self._n_columns, self._n_numeric = _LINES_TO_AGREE, 0, 0
        self._ended = self.finished = False
        self._failure: InputError | None = None
        self._dry_since: float | None = None
        self._warned_at = -math.inf
        self._collector = threading.Thread(target=self._collect, daemon=True)

    @property
    def start(self) -> datetime | None:
        return self._signal.start

    def read(self, n_wanted: int, timeout_s: float) -> Chunk | None:
        if self._collector.ident is None:
            self._collector.start()
        stamped = self._take(n_wanted if self._n_columns else _LINES_TO_AGREE, timeout_s)
        if stamped and not self._n_columns:
            stamped = stamped[self._read_header([line for _, line in stamped[:_LINES_TO_AGREE]]) :]
        if not stamped:
            return None
        first_at, last_at = stamped[0][0], stamped[-1][0]
        # Lines carry no time. After a stall, what the clock counted and the lines do not make up was lost.
        stall_s = 0.0 if self._dry_since is None else last_at - self._dry_since - len(stamped) / self._sfreq
        self._dry_since = last_at if len(stamped) < self._most_lines else None
        raw = np.array([self._numbers(line) for _, line in stamped])
        return self._signal.chunk(raw, last_at, time.monotonic() - first_at, stall_s * (stall_s > STALL_S))

    def close(self) -> None:
        with self._changed:
            self.finished = True
            self._changed.notify()

    def _take(self, n_wanted: int, timeout_s: float) -> list[tuple[float, str]]:
        with self._changed:
            self._n_wanted = min(n_wanted, self._most_lines)
            enough = self._changed.wait_for(
                lambda: len(self._lines) >= self._n_wanted or self._ended, timeout_s
            )
            if not enough and not self._n_columns:
                return []
            taken = [self._lines.popleft() for _ in range(min(len(self._lines), self._most_lines))]
            self._n_wanted -= len(taken)
            if self._failure and not taken:
                raise self._failure
            self.finished = self._ended and not self._lines and not self._failure
            self._changed.notify()
        return taken

    def _collect(self) -> None:
        decoder, rest = None, ""
        try:
            while not self.finished:
                data = self._read_some()
                if decoder is None:
                    is_utf16 = data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
                    decoder = codecs.getincrementaldecoder("utf-16" if is_utf16 else "utf-8-sig")("replace")
                *lines, rest = _NEWLINE.split(rest + (decoder.decode(data) if data else "\n"))
                if len(rest) > _LONGEST_LINE:
                    raise _not_samples(rest)
                self._add([line for line in lines if line.strip() and line.lstrip()[0] not in "#%"])
                if not data:
                    break
        except InputError as error:
            self._failure = error
        except (OSError, ValueError) as error:
            self._failure = InputError(f"Cannot read {self.name}: {error}. Pipe samples into it.")
        finally:
            with self._changed:
                self._ended = True
                self._changed.notify()

    def _read_some(self) -> bytes:
        try:
            descriptor = self._stream.fileno()
        except (OSError, AttributeError):
            data = self._stream.read(_READ_BYTES)
            return data.encode() if isinstance(data, str) else data
        # Unbuffered, since Python cannot exit while a thread waits inside a buffered read.
        return os.read(descriptor, _READ_BYTES)

    def _add(self, lines: list[str]) -> None:
        now = time.monotonic()
        with self._changed:
            self._lines.extend((now, line) for line in lines)
            if len(self._lines) >= self._n_wanted:
                self._changed.notify()
            self._changed.wait_for(lambda: len(self._lines) < self._most_lines or self.finished)
            due_in_s = (self._n_wanted - len(self._lines)) / self._sfreq
        # Waking for each line costs more than the model does, so lines gather until a decision is near.
        if len(lines) < _LONGEST_NAP_S * self._sfreq * 2 and due_in_s > _SHORTEST_NAP_S:
            time.sleep(min(due_in_s / 2, _LONGEST_NAP_S))

    def _read_header(self, lines: list[str]) -> int:
        """Learn the columns from the first lines. Gives the number of them that are not samples."""
        rows = [_fields(line) for line in lines]
        n_columns = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
        is_sample = [any(map(_is_number, row)) for row in rows]
        if "\0" in "".join(lines[1:]) or not any(is_sample):
            raise _not_samples(lines[0])
        n_headers = is_sample.index(True)
        # Of several headers, the names come before the units.
        names = next((row for row in rows[:n_headers] if len(row) == n_columns), numbered_names(n_columns))
        if n_headers and names not in rows:
            log.warning(f"{self.name}: its header does not name {n_columns} columns, and is not used.")
        samples = [row for row in rows[n_headers:] if len(row) == n_columns]
        self._n_numeric = sum(any(map(_is_number, column)) for column in zip(*samples, strict=True))
        self._signal.describe([Channel(name.strip(), self._sfreq, None) for name in names])
        self._n_columns = n_columns
        return n_headers

    def _numbers(self, line: str) -> list[float]:
        fields = _fields(line)
        if len(fields) != self._n_columns:
            fields = [""] * self._n_columns
        with suppress(ValueError):
            return list(map(float, fields))
        readable = list(map(_is_number, fields))
        # A column of text, such as a clock time, is no fault.
        if sum(readable) < self._n_numeric and time.monotonic() - self._warned_at > _SECONDS_BETWEEN_WARNINGS:
            self._warned_at = time.monotonic()
            log.warning(
                f"{self.name}: {line[:60]!r} is not {self._n_numeric} numbers. What cannot be read counts as "
                "a sample without signal."
            )
        return [float(field) if ok else math.nan for field, ok in zip(fields, readable, strict=True)]


def _fields(line: str) -> list[str]:
    """Split at semicolons, tabs, commas or spaces. Beside the first two, a comma is a decimal one."""
    line = line.replace('"', "").strip(" []")
    for separator in ";\t":
        if separator in line and f",{separator}" not in line:
            return line.replace(",", ".").split(separator)
    return line.split(",") if "," in line else line.split()


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _not_samples(line: str) -> InputError:
    return InputError(
        f"Standard input starts with {line[:40]!r}, not with lines of numbers. Send one sample a line, "
        "with its channels separated by commas, tabs or spaces. For an EDF file, use --replay FILE."
    )
