"""EDF, EDF+ and BDF, read a few records at a time, so memory does not grow with the file.

The header is parsed here because real ones have faults that edfio refuses. A record count of -1, decimal
commas, Latin-1 and a physical minimum above the maximum are read as meant. A channel whose minimum equals its
maximum is left out. In EDF+C, a jump of a second or more in the time stamps is a gap.
"""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import accumulate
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
class SignalHeader:
    label: str
    unit: str
    samples_per_record: int
    digital_range: tuple[float, float]
    gain: float
    """Physical value = digital value × gain + offset. NaN where the header's ranges give no calibration."""
    offset: float

    @property
    def holds_annotations(self) -> bool:
        return self.label in _ANNOTATION_LABELS


@dataclass(frozen=True)
class Header:
    format: str
    patient: str
    start: datetime | None
    time_of_day: time | None
    record_s: float
    n_records: int
    """As many as the file really holds."""
    signals: tuple[SignalHeader, ...]
    notes: tuple[str, ...]

    @property
    def sample_bytes(self) -> int:
        return 3 if self.format.startswith("BDF") else 2

    @property
    def n_bytes(self) -> int:
        return 256 * (len(self.signals) + 1)

    @property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(signal.samples_per_record for signal in self.signals)


def is_edf(head: bytes) -> bool:
    """Whether a file's first 256 bytes are an EDF or BDF header, whatever the file is called."""
    size, n_signals = _number(head[184:192]), _number(head[252:256])
    return head.startswith((b"0       ", b"\xffBIOSEMI")) and size == 256 * (n_signals + 1)


def holds_only_annotations(path: Path) -> bool:
    """Such a file is a hypnogram or a list of marks, and no recording."""
    try:
        with path.open("rb") as file:
            head = file.read(256 + 16)
    except OSError:
        return False
    return _number(head[252:256]) == 1 and _text(head[256:]) in _ANNOTATION_LABELS


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        fixed = file.read(256)
        is_bdf = fixed.startswith(b"\xffBIOSEMI")
        if len(fixed) < 256 or not (is_bdf or _text(fixed[:8]) in ("0", "")):
            raise InputError(f"{path} is not an EDF or BDF file: it lacks the header. Export it again.")
        n_signals = _count(path, "number of signals", fixed[252:256])
        check_limits(str(path), n_signals, 0, 0)
        raw = file.read(256 * n_signals)
    if len(raw) < 256 * n_signals:
        raise _damaged(path, f"it ends within the header of its {n_signals} signals")
    signals = _signals(path, raw, n_signals)
    counts = [signal.samples_per_record for signal in signals if not signal.holds_annotations]
    if not any(counts):
        raise InputError(f"{path} holds no signal. Give a recording with at least one EEG channel.")
    record_s = _number(fixed[244:252])
    if not record_s > 0:
        raise _damaged(path, f"the duration of a record is {_text(fixed[244:252])!r}")
    record_bytes = (3 if is_bdf else 2) * sum(signal.samples_per_record for signal in signals)
    if record_bytes > MAX_RECORD_BYTES:
        raise _damaged(
            path, f"it claims {record_bytes >> 20} MB a record, and the limit is {MAX_RECORD_BYTES >> 20}"
        )
    promised = _number(fixed[236:244])
    check_limits(str(path), n_signals, max(counts) / record_s, promised * record_s if promised > 0 else 0)

    n_records, rest = divmod(path.stat().st_size - 256 * (n_signals + 1), record_bytes)
    if not n_records:
        raise InputError(f"{path} holds no signal: it ends before its first record does. Copy it again.")
    notes = []
    if promised > 0 and promised != n_records:
        notes.append(
            f"The header promises {promised:.0f} records, and the file holds {n_records}, which are used."
        )
    if rest:
        notes.append("The last record is cut off, and is left out.")
    variant = re.match(r"[EB]DF(\+[CD])", _text(fixed[192:236]))
    clock = _clock(_text(fixed[176:184]))
    return Header(
        format=("BDF" if is_bdf else "EDF") + (variant[1] if variant else ""),
        patient=_text(fixed[8:88]),
        start=_start(_text(fixed[168:176]), clock, _text(fixed[88:168])) if clock else None,
        time_of_day=clock,
        record_s=record_s,
        n_records=n_records,
        signals=signals,
        notes=tuple(notes),
    )


def _signals(path: Path, raw: bytes, n_signals: int) -> tuple[SignalHeader, ...]:
    signals = []
    for index in range(n_signals):
        fields, at = {}, 0
        for name, width in _SIGNAL_FIELDS.items():
            fields[name] = raw[at + index * width : at + (index + 1) * width]
            at += width * n_signals
        label = _text(fields["label"])
        low, high = _number(fields["digital minimum"]), _number(fields["digital maximum"])
        bottom, top = _number(fields["physical minimum"]), _number(fields["physical maximum"])
        gain = (top - bottom) / (high - low) if high != low else math.nan
        if not (1e-30 < abs(gain) < 1e20 and max(abs(bottom), abs(low), abs(high)) < 1e15):
            gain = math.nan
        count = _count(path, f"number of samples in a record of {label!r}", fields["samples in a record"])
        signals.append(
            SignalHeader(label, _text(fields["unit"]), count, (low, high), gain, bottom - low * gain)
        )
    return tuple(signals)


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
        if full := re.match(
            rf"Startdate (\d\d)-({'|'.join(_MONTHS)})-(\d{{4}})", recording_field, re.IGNORECASE
        ):
            day, month, year = int(full[1]), _MONTHS.index(full[2].upper()) + 1, int(full[3])
        else:
            day, month, year = map(int, re.findall(r"\d+", date))
            year += 1900 if year >= 85 else 2000
        start = datetime.combine(datetime(year, month, day), clock)
        return unless_hidden(start) if 1800 < year < 9000 else None
    except ValueError:
        return None


def decode(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _text(field: bytes) -> str:
    return decode(field).replace("\0", " ").strip(" ")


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


@dataclass(frozen=True)
class _EdfSource:
    path: Path
    header: Header
    signal_indices: tuple[int, ...]

    def __call__(self, indices: Sequence[int], start: int, stop: int) -> Samples:
        header, wanted = self.header, [self.signal_indices[index] for index in indices]
        per_record = header.signals[wanted[0]].samples_per_record
        places = list(accumulate((signal.samples_per_record for signal in header.signals), initial=0))
        rows = np.empty((len(wanted), stop - start), np.float32)
        end, step = math.ceil(stop / per_record), max(1, _BYTES_AT_A_TIME // header.record_bytes)
        for record in range(start // per_record, end, step):
            n_records = min(step, end - record)
            stored = self._records(record, n_records)
            first = record * per_record
            low, high = max(start, first), min(stop, first + n_records * per_record)
            for row, index in zip(rows, wanted, strict=True):
                own, signal = stored[:, places[index] : places[index + 1]], header.signals[index]
                digital = own.reshape(-1)[low - first : high - first]
                np.add(digital * signal.gain, signal.offset, out=row[low - start : high - start])
        return rows

    def _records(self, record: int, n_records: int) -> NDArray[np.integer]:
        """`[n_records, samples of all signals]`, as stored. A mapped file's pages would stay resident."""
        header = self.header
        with self.path.open("rb") as file:
            file.seek(header.n_bytes + record * header.record_bytes)
            records = file.read(n_records * header.record_bytes)
        if len(records) < n_records * header.record_bytes:
            raise InputError(f"{self.path} became shorter while it was read. Run the command again.")
        if header.sample_bytes == 2:
            return np.frombuffer(records, "<i2").reshape(n_records, -1)
        # Three bytes become the upper three of four, and the shift then keeps their sign.
        wide = np.zeros((len(records) // 3, 4), np.uint8)
        wide[:, 1:] = np.frombuffer(records, np.uint8).reshape(-1, 3)
        return (wide.view("<i4") >> 8).reshape(n_records, -1)


def read_edf(path: Path) -> Recording:
    header = read_header(path)
    kept = tuple(i for i, s in enumerate(header.signals) if s.samples_per_record and not s.holds_annotations)
    channels = tuple(_channel(header.signals[index], header.record_s) for index in kept)
    onsets, annotations = _read_annotations(path, header)
    first_s = 0.0 if math.isnan(onsets[0]) else onsets[0]
    code = header.patient.partition(" ")[0] if "+" in header.format else ""
    return Recording(
        name=str(path),
        format=header.format,
        channels=channels,
        spans=_spans(path, header, onsets, max(channel.sfreq for channel in channels)),
        source=_EdfSource(path.absolute(), header, kept),
        path=path,
        start=header.start + timedelta(seconds=first_s) if header.start and abs(first_s) < 1e9 else None,
        annotations=tuple(sorted(a._replace(onset_s=round(a.onset_s - first_s, 9)) for a in annotations)),
        patient_key=None if _NO_PATIENT.fullmatch(code) else hashlib.sha256(code.encode()).hexdigest()[:16],
        notes=header.notes,
        time_of_day=header.time_of_day,
    )


def _channel(signal: SignalHeader, record_s: float) -> Channel:
    sfreq = float(f"{signal.samples_per_record / record_s:.15g}")
    if math.isnan(signal.gain):
        return Channel(
            signal.label, sfreq, signal.unit or None, unusable="no valid physical or digital range"
        )
    low, high = (digital * signal.gain + signal.offset for digital in signal.digital_range)
    return Channel(signal.label, sfreq, signal.unit or None, rails=(low, high))


def _read_annotations(path: Path, header: Header) -> tuple[list[float], list[Annotation]]:
    """The onset of each record (NaN where it gives none), and the annotations."""
    onsets, annotations = [], []
    for raw in _annotation_bytes(path, header):
        lists = _TAL.findall(raw)
        keeps_time = lists and lists[0][2][:1] in (b"\x14", b"")
        onsets.append(_seconds(lists[0][0]) if keeps_time else math.nan)
        for onset, duration, texts in lists:
            for text in filter(None, texts.split(b"\x14")):
                annotations.append(Annotation(_seconds(onset), _seconds(duration or b"0"), decode(text)))
    return onsets or [math.nan], annotations


def _seconds(text: bytes) -> float:
    return float(text.replace(b",", b"."))


def _annotation_bytes(path: Path, header: Header) -> Iterator[bytes]:
    sizes = [signal.samples_per_record * header.sample_bytes for signal in header.signals]
    starts = accumulate(sizes, initial=header.n_bytes)
    places = [
        (at, size) for at, size, s in zip(starts, sizes, header.signals, strict=False) if s.holds_annotations
    ]
    record_bytes = header.record_bytes
    with path.open("rb", buffering=0) as file:
        for record in range(header.n_records if places else 0):
            parts = []
            for at, size in places:
                file.seek(at + record * record_bytes)
                parts.append(file.read(size).rstrip(b"\0"))
            yield b"\0".join(parts)


def _spans(path: Path, header: Header, onsets: Sequence[float], sfreq: float) -> tuple[Span, ...]:
    declared = header.format.endswith("+D")
    tolerance_s = max(1 / sfreq, 0.002) if declared else _SHORTEST_UNDECLARED_GAP_S
    jumps = np.diff(onsets) - header.record_s
    out_of_order = np.flatnonzero(~(jumps > -min(tolerance_s, header.record_s)))
    if declared and (len(out_of_order) or math.isnan(onsets[0])):
        record = out_of_order[0] + 2 if len(out_of_order) else 1
        raise InputError(
            f"{path} is marked as having gaps (EDF+D), and record {record} has no time stamp, or one "
            "before the end of the last. Its times cannot be trusted: export the file again."
        )
    breaks = [] if len(out_of_order) else (np.flatnonzero(jumps >= tolerance_s) + 1).tolist()
    return tuple(
        Span(round(onsets[first] - onsets[0], 9) if first else 0.0, (end - first) * header.record_s)
        for first, end in zip([0, *breaks], [*breaks, header.n_records], strict=True)
    )
