"""EDF, EDF+ and BDF, read a few records at a time, so memory does not grow with the file.

The header is parsed here because real ones have faults that edfio refuses. A record count of -1, decimal
commas, Latin-1 and a physical minimum above the maximum are read as meant. A channel whose minimum equals its
maximum is left out. In EDF+C, a jump of a second or more in the time stamps is a gap.
"""

import hashlib
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.recordings.recording import (
    Annotation,
    Channel,
    Recording,
    Samples,
    Span,
    check_limits,
    unless_hidden,
)

_BDF = b"\xffBIOSEMI"
_BYTES_AT_A_TIME = 4 << 20
# A time-stamped annotation list: the onset, perhaps a duration, then texts that each end in byte 20.
_TAL = re.compile(rb"([+-]\d{1,12}(?:[.,]\d*)?)(?:\x15(\d{1,12}(?:[.,]\d*)?)?)?\x14([^\0]*)")
_NO_PATIENT = re.compile(r"[X0?_-]*|ANON.*|UNKNOWN|N/?A|NONE|NO_?NAME", re.IGNORECASE)
# A file marked continuous may round its time stamps, so only a longer jump is believed.
_SHORTEST_UNDECLARED_GAP_S = 1.0
MAX_RECORD_BYTES = 64 << 20

_SIGNAL_FIELDS = {
    "label": 16, "transducer": 80, "unit": 8, "physical minimum": 8, "physical maximum": 8,
    "digital minimum": 8, "digital maximum": 8, "filters": 80, "samples in a record": 8, "reserved": 32,
}  # fmt: skip
_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


@dataclass(frozen=True)
class _Signal:
    label: str
    unit: str
    places: slice
    """Where its samples lie among those of a record."""
    count: int
    digital_range: tuple[float, float]
    gain: float
    """Physical value = digital value × gain + offset. NaN where the header's ranges give no calibration."""
    offset: float


@dataclass(frozen=True)
class _Records:
    """Where a file keeps its data records."""

    path: Path
    first_byte: int
    record_bytes: int
    sample_bytes: int

    def digital(self, record: int, n_records: int) -> NDArray[np.integer]:
        """`[n_records, samples of all signals]`, as stored. A mapped file's pages would stay resident."""
        with self.path.open("rb") as file:
            file.seek(self.first_byte + record * self.record_bytes)
            records = file.read(n_records * self.record_bytes)
        if len(records) < n_records * self.record_bytes:
            raise InputError(f"{self.path} became shorter while it was read. Run the command again.")
        if self.sample_bytes == 2:
            return np.frombuffer(records, "<i2").reshape(n_records, -1)
        # Three bytes become the upper three of four, and the shift then keeps their sign.
        wide = np.zeros((len(records) // 3, 4), np.uint8)
        wide[:, 1:] = np.frombuffer(records, np.uint8).reshape(-1, 3)
        return (wide.view("<i4") >> 8).reshape(n_records, -1)

    def physical(self, signals: Sequence[_Signal], indices: Sequence[int], start: int, stop: int) -> Samples:
        """With `signals` given, a recording's source."""
        wanted = [signals[index] for index in indices]
        per_record, rows = wanted[0].count, np.empty((len(wanted), stop - start), np.float32)
        end, step = math.ceil(stop / per_record), max(1, _BYTES_AT_A_TIME // self.record_bytes)
        for record in range(start // per_record, end, step):
            stored, first = self.digital(record, min(step, end - record)), record * per_record
            low, high = max(start, first), min(stop, first + len(stored) * per_record)
            for row, signal in zip(rows, wanted, strict=True):
                digital = stored[:, signal.places].reshape(-1)[low - first : high - first]
                np.add(digital * signal.gain, signal.offset, out=row[low - start : high - start])
        return rows

    def texts(self, signals: Sequence[_Signal], n_records: int) -> Iterator[bytes]:
        """What these signals of annotations hold in each record."""
        with self.path.open("rb", buffering=0) as file:
            for record in range(n_records if signals else 0):
                parts, first_byte = [], self.first_byte + record * self.record_bytes
                for signal in signals:
                    file.seek(first_byte + signal.places.start * self.sample_bytes)
                    parts.append(file.read(signal.count * self.sample_bytes).rstrip(b"\0"))
                yield b"\0".join(parts)


def is_edf(head: bytes) -> bool:
    """Whether a file's first 256 bytes are an EDF or BDF header, whatever the file is called."""
    size, n_signals = _number(head[184:192]), _number(head[252:256])
    return head.startswith((b"0       ", _BDF)) and size == 256 * (n_signals + 1)


def holds_only_annotations(path: Path) -> bool:
    """Such a file is a hypnogram or a list of marks, and no recording."""
    try:
        with path.open("rb") as file:
            head = file.read(256 + 16)
    except OSError:
        return False
    return _number(head[252:256]) == 1 and _text(head[256:]) in _ANNOTATION_LABELS


def read_edf(path: Path) -> Recording:
    fixed, signals = _read_header(path)
    kept = [signal for signal in signals if signal.count and signal.label not in _ANNOTATION_LABELS]
    if not kept:
        raise InputError(f"{path} holds no signal. Give a recording with at least one EEG channel.")
    promised, record_s = _number(fixed[236:244]), _number(fixed[244:252])
    if not record_s > 0:
        raise _damaged(path, f"the duration of a record is {_text(fixed[244:252])!r}")
    kind, width = ("BDF", 3) if fixed.startswith(_BDF) else ("EDF", 2)
    records = _Records(path.absolute(), 256 * (len(signals) + 1), width * signals[-1].places.stop, width)
    if records.record_bytes > MAX_RECORD_BYTES:
        claim = f"it claims {records.record_bytes >> 20} MB a record"
        raise _damaged(path, f"{claim}, and the limit is {MAX_RECORD_BYTES >> 20}")
    channels = tuple(_channel(signal, record_s) for signal in kept)
    sfreq = max(channel.sfreq for channel in channels)
    check_limits(str(path), len(signals), sfreq, promised * record_s if promised > 0 else 0)

    n_records, rest = divmod(path.stat().st_size - records.first_byte, records.record_bytes)
    if not n_records:
        raise InputError(f"{path} holds no signal: it ends before its first record does. Copy it again.")
    notes = []
    if promised > 0 and promised != n_records:
        notes.append(
            f"The header promises {promised:.0f} records, and the file holds {n_records}, which are used."
        )
    if rest:
        notes.append("The last record is cut off, and is left out.")
    variant = found[1] if (found := re.match(r"[EB]DF(\+[CD])", _text(fixed[192:236]))) else ""
    lists = [signal for signal in signals if signal.label in _ANNOTATION_LABELS]
    onsets, annotations = _annotations(records.texts(lists, n_records))
    edges = [0, *_breaks(path, onsets, record_s, sfreq, is_declared=variant == "+D"), n_records]
    first_s = 0.0 if math.isnan(onsets[0]) else onsets[0]
    clock = _clock(_text(fixed[176:184]))
    start = _start(_text(fixed[168:176]), clock, _text(fixed[88:168])) if clock else None
    code = _text(fixed[8:88]).partition(" ")[0] if variant else ""
    return Recording(
        name=str(path),
        format=kind + variant,
        channels=channels,
        spans=tuple(
            Span(round(onsets[first] - first_s, 9) if first else 0.0, (end - first) * record_s)
            for first, end in pairwise(edges)
        ),
        source=partial(records.physical, kept),
        path=path,
        start=start + timedelta(seconds=first_s) if start and abs(first_s) < 1e9 else None,
        annotations=tuple(sorted(a._replace(onset_s=round(a.onset_s - first_s, 9)) for a in annotations)),
        patient_key=None if _NO_PATIENT.fullmatch(code) else hashlib.sha256(code.encode()).hexdigest()[:16],
        notes=tuple(notes),
        time_of_day=clock,
    )


def _read_header(path: Path) -> tuple[bytes, list[_Signal]]:
    """Its first 256 bytes, and the signals that the rest describes."""
    with path.open("rb") as file:
        fixed = file.read(256)
        if len(fixed) < 256 or not (fixed.startswith(_BDF) or _text(fixed[:8]) in ("0", "")):
            raise InputError(f"{path} is not an EDF or BDF file: it lacks the header. Export it again.")
        n_signals = _count(path, "number of signals", fixed[252:256])
        check_limits(str(path), n_signals, 0, 0)
        columns = [[file.read(width) for _ in range(n_signals)] for width in _SIGNAL_FIELDS.values()]
        if file.tell() < 256 * (n_signals + 1):
            raise _damaged(path, f"it ends within the header of its {n_signals} signals")
    signals, end = [], 0
    for raw_label, _, unit, *ranges, _, raw_count, _ in zip(*columns, strict=True):
        label, (bottom, top, low, high) = _text(raw_label), map(_number, ranges)
        gain = (top - bottom) / (high - low) if high != low else math.nan
        if not (1e-30 < abs(gain) < 1e20 and max(abs(bottom), abs(low), abs(high)) < 1e15):
            gain = math.nan
        count = _count(path, f"number of samples in a record of {label!r}", raw_count)
        places, end = slice(end, end + count), end + count
        signals.append(_Signal(label, _text(unit), places, count, (low, high), gain, bottom - low * gain))
    return fixed, signals


def _clock(text: str) -> time | None:
    try:
        hour, minute, second = map(int, re.findall(r"\d+", text))
        return time(hour, minute, second)
    except ValueError:
        return None


def _start(date: str, clock: time, recording_field: str) -> datetime | None:
    """None where the date is hidden: by the X of EDF+, a placeholder, or an impossible one."""
    if re.match(r"Startdate +[X?]", recording_field, re.IGNORECASE):
        return None
    try:
        if full := re.match(rf"(?i)Startdate (\d\d)-({'|'.join(_MONTHS)})-(\d{{4}})", recording_field):
            day, month, year = int(full[1]), _MONTHS.index(full[2].upper()) + 1, int(full[3])
        else:
            day, month, year = map(int, re.findall(r"\d+", date))
            year += 1900 if year >= 85 else 2000
        start = datetime.combine(datetime(year, month, day), clock)
        return unless_hidden(start) if 1800 < year < 9000 else None
    except ValueError:
        return None


def _decode(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _text(field: bytes) -> str:
    return _decode(field).replace("\0", " ").strip(" ")


def _number(field: bytes) -> float:
    """NaN where the field holds no finite number."""
    try:
        value = float(_text(field).replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _count(path: Path, what: str, field: bytes) -> int:
    value = _number(field)
    if not (value >= 0 and value.is_integer()):
        raise _damaged(path, f"the {what} is {_text(field)!r}")
    return int(value)


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} has a damaged EDF header: {cause}. Copy or export the file again.")


def _channel(signal: _Signal, record_s: float) -> Channel:
    channel = Channel(signal.label, float(f"{signal.count / record_s:.15g}"), signal.unit or None)
    if math.isnan(signal.gain):
        return replace(channel, unusable="no valid physical or digital range")
    low, high = (digital * signal.gain + signal.offset for digital in signal.digital_range)
    return replace(channel, rails=(low, high))


def _annotations(records: Iterable[bytes]) -> tuple[list[float], list[Annotation]]:
    """The onset of each record (NaN where it gives none), and the annotations."""
    onsets, annotations = [], []
    for lists in map(_TAL.findall, records):
        keeps_time = lists and lists[0][2][:1] in (b"\x14", b"")
        onsets.append(_number(lists[0][0]) if keeps_time else math.nan)
        for onset, duration, texts in lists:
            for text in filter(None, texts.split(b"\x14")):
                annotations.append(Annotation(_number(onset), _number(duration or b"0"), _decode(text)))
    return onsets or [math.nan], annotations


def _breaks(path: Path, onsets: list[float], record_s: float, sfreq: float, is_declared: bool) -> list[int]:
    """The records that follow a gap."""
    tolerance_s = max(1 / sfreq, 0.002) if is_declared else _SHORTEST_UNDECLARED_GAP_S
    jumps = np.diff(onsets) - record_s
    out_of_order = np.flatnonzero(~(jumps > -min(tolerance_s, record_s)))
    if is_declared and (len(out_of_order) or math.isnan(onsets[0])):
        record = out_of_order[0] + 2 if len(out_of_order) else 1
        raise InputError(
            f"{path} is marked as having gaps (EDF+D), and record {record} has no time stamp, or one "
            "before the end of the last. Its times cannot be trusted: export the file again."
        )
    return [] if len(out_of_order) else (np.flatnonzero(jumps >= tolerance_s) + 1).tolist()
