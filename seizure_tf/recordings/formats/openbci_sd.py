"""The log that an OpenBCI Cyton writes to its SD card: a counter and the samples, in hexadecimal."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.recordings.formats.arrays import ArraySource
from seizure_tf.recordings.recording import Channel, Recording, Span, numbered_names

_ROW = re.compile(rb"[0-9A-F]{2}((?:,[0-9A-F]{6}){16}|(?:,[0-9A-F]{6}){8})(?:,[0-9A-F]{4}){0,3},?", re.I)
# A reference of 4.5 V, the default gain of 24, and 24 bits.
_MICROVOLTS_PER_COUNT = 4.5e6 / 24 / (2**23 - 1)
_CLIPPING_LIMITS_UV = (-(2**23) * _MICROVOLTS_PER_COUNT, (2**23 - 1) * _MICROVOLTS_PER_COUNT)
_RATES = (250, 500, 1000, 2000, 4000, 8000, 16000)


def is_sd_log(head: bytes) -> bool:
    rows = [line for line in head.split()[:-1] if b"," in line]
    matches = [row for row in rows if _ROW.fullmatch(row) and re.search(rb"[A-F]|,0\d", row, re.I)]
    return 2 * len(matches) > len(rows)


def read_sd_log(path: Path, sfreq: float | None) -> Recording:
    """A line such as `%START AT` has its value, here the board's milliseconds, on the next."""
    digits, stated = bytearray(), dict[bytes, list[tuple[int, int]]]()
    n_rows = n_damaged = width = 0
    heading = None
    with path.open(encoding="latin-1") as file:
        for line in (text.encode("latin-1").strip(b"\0\xff \t\r\n") for text in file):
            if (row := _ROW.fullmatch(line)) and len(row[1]) == (width := width or len(row[1])):
                digits += bytes.fromhex(row[1].replace(b",", b"").decode())
                n_rows += 1
            elif heading and re.fullmatch(rb"[0-9A-Fa-f]{2,8}", line):
                stated.setdefault(heading, []).append((n_rows, int(line, 16)))
            elif line.startswith(b"%Total time"):
                break  # the rest is statistics, and whatever the card held before
            elif b"," in line and not line.startswith(b"%"):
                n_damaged += 1
            heading = line.rstrip(b":").upper() if line.startswith(b"%") else None
    if not n_rows:
        raise InputError(f"{path} looks like an OpenBCI SD log, and has no whole line of one. Copy it again.")
    triples = np.frombuffer(digits, [("high", "i1"), ("low", ">u2")]).reshape(n_rows, -1)
    counts = triples["high"].astype(np.int32) << 16 | triples["low"]
    starts, stops = dict(stated.get(b"%START AT", ())), dict(stated.get(b"%STOP AT", ()))
    sfreq = sfreq or _rate(starts, stops, [value for _, value in stated.get(b"%SAMPLINGFREQ", ())])
    spans, edges = list[Span](), sorted({0, *starts, n_rows})
    for first, end in pairwise(edges):
        pause_s = max(starts[first] - stops[first], 0) / 1000 if spans and first in stops else 0
        spans.append(Span(spans[-1].end_s + pause_s if spans else 0.0, (end - first) / sfreq))
    notes = ["An SD log does not give the gain. The default, 24, is assumed."]
    notes += [f"Damaged lines are left out: {n_damaged}."] * bool(n_damaged)
    channels = [Channel(name, sfreq, "uV", _CLIPPING_LIMITS_UV) for name in numbered_names(counts.shape[1])]
    source = ArraySource((counts * _MICROVOLTS_PER_COUNT).astype(np.float32), time_first=True)
    return Recording(str(path), "OpenBCI SD card", tuple(channels), tuple(spans), source, path).noted(*notes)


def _rate(starts: dict[int, int], stops: dict[int, int], declared: list[int]) -> float:
    """As the footer gives it, or the board's rate that its time stamps come near, or the default."""
    first, end = min(starts, default=0), min((row for row in stops if row), default=0)
    elapsed_ms = stops.get(end, 0) - starts.get(first, 0)
    measured = [1000 * (end - first) / elapsed_ms] if starts and elapsed_ms > 0 else []
    near = (rate for found in declared + measured for rate in _RATES if abs(found / rate - 1) < 0.1)
    return float(next(near, 250))
