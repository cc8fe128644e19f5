"""EDF, EDF+ and BDF, read a few records at a time, so memory does not grow with the file."""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import accumulate
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.intervals import Period
from seizure_tf.recordings.formats.edf_header import Header, SignalHeader, decode, read_header
from seizure_tf.recordings.recording import Annotation, Channel, Recording, Samples

_BYTES_AT_A_TIME = 4 << 20
# A time-stamped annotation list: the onset, perhaps a duration, then texts that each end in byte 20.
_TAL = re.compile(rb"([+-]\d{1,12}(?:[.,]\d*)?)(?:\x15(\d{1,12}(?:[.,]\d*)?)?)?\x14([^\0]*)")
_NO_PATIENT = re.compile(r"[X0?_-]*|ANON.*|UNKNOWN|N/?A|NONE|NO_?NAME", re.IGNORECASE)
# A file marked continuous may round its time stamps, so only a longer jump is believed.
_SHORTEST_UNDECLARED_GAP_S = 1.0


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


def _spans(path: Path, header: Header, onsets: Sequence[float], sfreq: float) -> tuple[Period, ...]:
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
        Period(
            at_s := round(onsets[first] - onsets[0], 9) if first else 0.0,
            at_s + (end - first) * header.record_s,
        )
        for first, end in zip([0, *breaks], [*breaks, header.n_records], strict=True)
    )
