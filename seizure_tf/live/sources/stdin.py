"""Samples as text, one a line."""

import codecs
import logging
import math
import os
import threading
import time
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.live.sources.source import LONGEST_CHUNK_S, STALL_S, Chunk, LiveSource, SignalOptions
from seizure_tf.recordings.recording import Channel, numbered_names

log = logging.getLogger(__name__)

_READ_BYTES = 1 << 16
_LONGEST_LINE = 1 << 16
# A serial port is often opened in mid-line, so the first line alone cannot say how many columns there are.
_LINES_TO_AGREE = 5
# Lines that keep another number of columns for this long are no garbage: the sender has changed.
_CHANGED_AFTER_S = 2.0
# A packet is read in pieces, with less than this between them.
_WITHIN_PACKET_S = 0.2
_SECONDS_BETWEEN_WARNINGS = 60
_SHORTEST_NAP_S, _LONGEST_NAP_S = 0.01, 0.1


class StdinSource(LiveSource):
    """A thread collects the lines, so that a silent pipe blocks nothing but that thread."""

    def __init__(self, stream: IO[Any], options: SignalOptions) -> None:
        if options.sfreq is None or not 0 < options.sfreq < math.inf:
            raise InputError("--stdin needs the sampling rate. Give it with --sfreq HZ, above 0.")
        super().__init__("standard input", options)
        self._stream, self._sfreq = getattr(stream, "buffer", stream), options.sfreq
        self._most_lines = max(_LINES_TO_AGREE, round(LONGEST_CHUNK_S * self._sfreq))
        self._lines: list[str] = []
        self._arrivals: list[float] = []  # of each of those, by `time.monotonic`
        self._first_at = self._last_at = 0.0  # of the lines that were taken last
        self._changed = threading.Condition()
        self._n_wanted, self._n_columns, self._n_numeric = 1, 0, 0
        self._unmatched: list[str] = []
        """The lines since the last sample, which may be the start of other columns."""
        self._names: dict[int, list[str]] = {}
        """By the number of columns, since a sender that returns to earlier ones need not name them again."""
        self._first_line = ""
        self._ended = False
        self._failure: InputError | None = None
        self._dry_since: float | None = None
        self._warned_at = -math.inf
        self._collector = threading.Thread(target=self._collect, daemon=True)

    def read(self, n_wanted: int, timeout_s: float) -> Chunk | None:
        if self._collector.ident is None:
            self._collector.start()
        lines, gap_s = self._take(n_wanted, timeout_s), 0.0
        first_at = self._first_at
        if not self._n_columns:
            lines = self._find_first_samples(lines)
        elif lines:
            gap_s = self._gap_before(lines)
            self._follow_columns()
        if not lines:
            return None
        self._dry_since = self._last_at if len(lines) < self._most_lines else None
        return self.chunk(self._samples(lines), self._last_at, time.monotonic() - first_at, gap_s)

    def _samples(self, lines: list[str]) -> NDArray[np.float64]:
        """Plain lines are parsed together, which is several times as fast."""
        separator = next((character for character in "\t," if character in lines[0]), None)
        with suppress(ValueError):
            raw = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
            if raw.shape == (len(lines), self._n_columns):
                self._unmatched.clear()
                return raw
        return np.array([self._numbers(line) for line in lines])

    def _gap_before(self, lines: list[str]) -> float:
        """Lines carry no time. After a stall, what the clock counted and the lines do not make up was lost.

        It first adds the rest of the packet to `lines`.
        """
        if self._dry_since is None or self._first_at - self._dry_since <= self.max_pause_s:
            return 0.0
        deadline = time.monotonic() + 2 * _WITHIN_PACKET_S
        while (lost_s := self._last_at - self._dry_since - len(lines) / self._sfreq) > STALL_S:
            if time.monotonic() > deadline or self._ended or not (more := self._take(1, _WITHIN_PACKET_S)):
                return lost_s
            lines += more
        return 0.0

    def close(self) -> None:
        with self._changed:
            self.finished = True
            self._changed.notify()

    def _take(self, n_wanted: int, timeout_s: float) -> list[str]:
        with self._changed:
            self._n_wanted = min(n_wanted, self._most_lines)
            self._changed.wait_for(lambda: len(self._lines) >= self._n_wanted or self._ended, timeout_s)
            if taken := self._lines[: self._most_lines]:
                self._first_at, self._last_at = self._arrivals[0], self._arrivals[len(taken) - 1]
                del self._lines[: len(taken)], self._arrivals[: len(taken)]
            self._n_wanted -= len(taken)
            if self._failure and not taken:
                raise self._failure
            self.finished = self._ended and not self._lines and not self._failure
            self._changed.notify()
        return taken

    def _collect(self) -> None:
        decoder, rest, is_overlong = None, "", False
        try:
            while not self.finished:
                data = self._read_some()
                if decoder is None:
                    is_utf16 = data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
                    decoder = codecs.getincrementaldecoder("utf-16" if is_utf16 else "utf-8-sig")("replace")
                text = rest + (decoder.decode(data) if data else "\n")
                *lines, rest = text.replace("\r", "\n").split("\n")
                if is_overlong and lines:
                    lines, is_overlong = lines[1:], False
                if len(rest) > _LONGEST_LINE:  # one garbled line, whose remainder is skipped as it comes
                    lines += [] if is_overlong else [f"{rest[:60]}...\0"]
                    rest, is_overlong = "", True
                self._add([line for line in lines if line.lstrip()[:1] not in ("", "#", "%")])
                if not data:
                    break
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
            self._lines += lines
            self._arrivals += [now] * len(lines)
            if len(self._lines) >= self._n_wanted:
                self._changed.notify()
            self._changed.wait_for(lambda: len(self._lines) < self._most_lines or self.finished)
            due_in_s = (self._n_wanted - len(self._lines)) / self._sfreq
        # Waking for each line costs more than the model does, so lines gather until a decision is near.
        if len(lines) < _LONGEST_NAP_S * self._sfreq * 2 and due_in_s > _SHORTEST_NAP_S:
            time.sleep(min(due_in_s / 2, _LONGEST_NAP_S))

    def _find_first_samples(self, new: list[str]) -> list[str]:
        """The lines from the first sample on, once there is one. A device may begin with other text."""
        lines = self._unmatched + new
        self._first_line = self._first_line or next(iter(lines), "")
        first = _first_sample(lines, self.finished)
        if first is None:
            if self.finished and lines:
                raise _not_samples(self._first_line)
            if len(lines) > 3 * _LINES_TO_AGREE:
                self._warn(f"{_not_samples(self._first_line)} Still waiting.")
            self._unmatched = lines[-3 * _LINES_TO_AGREE :]
            return []
        self._read_header(lines, first)
        return lines[first:]

    def _follow_columns(self) -> None:
        n_needed = max(_LINES_TO_AGREE, round(_CHANGED_AFTER_S * self._sfreq))
        if len(self._unmatched) < n_needed:
            return
        lines = self._unmatched
        first = _first_sample(lines, False)
        widths = [_width(line) for line in lines[first:]]
        if first is None or widths.count(widths[0]) < 0.9 * len(widths):
            del self._unmatched[: -3 * _LINES_TO_AGREE]
        elif len(widths) >= n_needed:
            log.warning(f"{self.name} has changed from {self._n_columns} columns to {widths[0]}.")
            self._read_header(lines, first)

    def _read_header(self, lines: list[str], first: int) -> None:
        """Learn the columns from the samples that begin at `first`, and their names from the lines before."""
        n_columns, before = _width(lines[first]), lines[max(0, first - _LINES_TO_AGREE) : first]
        headers = [_fields(line) for line in before if not _width(line) and "\0" not in line]
        # Of several headers, the names come before the units. A title leaves most of its cells empty.
        fitting = (row for row in headers if len(row) == n_columns < 2 * sum(map(bool, row)))
        names = next(fitting, self._names.get(n_columns))
        if headers and not names:
            log.warning(f"{self.name}: its header does not name {n_columns} columns, and is not used.")
        names = self._names[n_columns] = names or numbered_names(n_columns)
        samples = [_fields(line) for line in lines[first:][:_LINES_TO_AGREE] if _width(line) == n_columns]
        self._n_numeric = sum(any(map(_is_number, column)) for column in zip(*samples, strict=True))
        self.describe([Channel(name.strip(), self._sfreq, None) for name in names])
        self._n_columns, self._unmatched = n_columns, []

    def _numbers(self, line: str) -> list[float]:
        fields = _fields(line)
        if len(fields) == self._n_columns:
            self._unmatched.clear()
        else:
            self._unmatched.append(line)
            fields = [""] * self._n_columns
        with suppress(ValueError):
            return list(map(float, fields))
        readable = list(map(_is_number, fields))
        if sum(readable) < self._n_numeric:  # a column of text, such as a clock time, is no fault
            self._warn(
                f"{self.name}: {line[:60]!r} is not {self._n_numeric} numbers. What cannot be read counts as "
                "a sample without signal."
            )
        return [float(field) if ok else math.nan for field, ok in zip(fields, readable, strict=True)]

    def _warn(self, text: str) -> None:
        if time.monotonic() - self._warned_at > _SECONDS_BETWEEN_WARNINGS:
            self._warned_at = time.monotonic()
            log.warning(text)


def _first_sample(lines: list[str], is_all: bool) -> int | None:
    """The first line with numbers whose count of columns most of the next lines share."""
    widths = [_width(line) for line in lines]
    for index, width in enumerate(widths):
        following = widths[index : index + _LINES_TO_AGREE]
        if len(following) < _LINES_TO_AGREE and not (is_all and index < _LINES_TO_AGREE):
            break
        if width and following.count(width) >= 0.8 * len(following):
            return index
    return None


def _width(line: str) -> int:
    """The number of columns. 0 for a line that is no sample."""
    fields = _fields(line)
    return len(fields) if "\0" not in line and any(map(_is_number, fields)) else 0


def _fields(line: str) -> list[str]:
    """Split at semicolons, tabs, commas or spaces. Beside the first two, a comma is a decimal one."""
    line = line.replace('"', "").replace("−", "-").strip(" []")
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
