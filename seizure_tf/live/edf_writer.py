"""An EDF+ file that grows, and is whole after each write. EDF libraries write a file only at its end."""

import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seizure_tf.files import atomic_path
from seizure_tf.recordings.recording import Samples

EQUIPMENT = "seizure-tf-monitor"
ANNOTATION_BYTES = 120

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_RECORD_COUNT_AT = 236
_DIGITAL_MAX = 32767
_LEAST_HALF_RANGE_UV = 3276  # steps of 0.1 µV
_LARGEST_UV = 1e6
# Fewer samples than this outside the range are a glitch, which is clipped and does not cost resolution.
_N_TO_WIDEN = 4

Floats = NDArray[np.float64]


def is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return EQUIPMENT.encode() in file.read(168)[88:]


class EdfWriter:
    """Continuous EDF+ in records of about a second. The last record is padded until its samples come.

    EDF has 16 bits and no NaN. Each channel's range is ±3.3 mV, around its offset if it has a large one; when
    the signal outgrows it, the file is written again with a wider range. A missing sample repeats the last
    one, so a gap is a flat line, which readers take for no signal.
    """

    def __init__(self, path: Path, names: Sequence[str], sfreq: float, start: datetime, note: str) -> None:
        self.path, self._names, self._start, self._note = path, names, start, note
        self._per_record = max(1, round(sfreq))
        self._record_us = round(1e6 * self._per_record / sfreq)
        self._header_bytes = 256 * (len(names) + 2)
        self._record_bytes = 2 * self._per_record * len(names) + ANNOTATION_BYTES
        self._range_uv = np.outer([-1.0, 1.0], np.full(len(names), _LEAST_HALF_RANGE_UV))
        self._seen_uv = np.outer([np.inf, -np.inf], np.ones(len(names)))
        self._last = np.full(len(names), np.nan, np.float32)
        self._partial = np.empty((0, len(names)), np.float32)
        self._n_whole = self._n_on_disk = 0
        self._annotations: dict[int, bytes] = {}

    @property
    def n_samples(self) -> int:
        return self._n_whole * self._per_record + len(self._partial)

    @property
    def duration_s(self) -> float:
        """As readers find it, with the padding."""
        return self._n_on_disk * self._record_us / 1e6

    def annotate(self, onset_s: float, text: str) -> None:
        """It goes into the next record that has room."""
        record = max(self._n_whole, max(self._annotations, default=-1) + 1)
        onset_s += self._start.microsecond / 1e6
        self._annotations[record] = f"+{onset_s:.6f}\x14{text}\x14\0".encode()

    def append(self, samples: Samples, sync: bool) -> None:
        """Add `[n_samples, n_chans]` in µV. After a failure the file and this writer are as before."""
        samples = self._held(samples)
        range_uv, seen_uv = self._fitted(samples)
        rows = np.concatenate([self._partial, samples])
        n_whole, n_left = divmod(len(rows), self._per_record)
        padded = np.concatenate([rows, np.repeat(rows[-1:], -n_left % self._per_record, axis=0)])
        records = self._records(padded, range_uv, self._n_whole)
        n_records = self._n_whole + len(records)
        if self._n_on_disk and range_uv is self._range_uv:
            self._extend(records, n_records, sync)
        else:
            self._rewrite(records, n_records, range_uv)
        self._partial, self._last = rows[len(rows) - n_left :].copy(), rows[-1].copy()
        self._n_whole, self._n_on_disk = self._n_whole + n_whole, n_records
        self._range_uv, self._seen_uv = range_uv, seen_uv

    def _held(self, samples: Samples) -> Samples:
        present = np.abs(samples) <= _LARGEST_UV  # false for NaN too
        if present.all():
            return samples
        columns = np.arange(samples.shape[1])
        first = np.where(present.any(axis=0), samples[present.argmax(axis=0), columns], np.nan)
        rows = np.concatenate([np.where(np.isnan(self._last), first, self._last)[None], samples])
        latest = np.maximum.accumulate(present * np.arange(1, len(rows))[:, None], axis=0)
        return rows[latest, columns]

    def _fitted(self, samples: Samples) -> tuple[Floats, Floats]:
        """The range for these samples and the earlier ones, and their extremes. Flat stretches may clip."""
        low, high = np.fmin.reduce(samples), np.fmax.reduce(samples)
        if ((low < self._range_uv[0]) | (high > self._range_uv[1])).any():
            moving = np.where(np.diff(samples, axis=0, prepend=self._last[None]) != 0, samples, np.nan)
            rank = min(_N_TO_WIDEN, len(samples)) - 1
            low, high = np.sort(moving, axis=0)[rank], -np.sort(-moving, axis=0)[rank]
        low, high = np.where(low < high, [low, high], np.nan)
        seen_uv = np.stack([np.fmin(self._seen_uv[0], low), np.fmax(self._seen_uv[1], high)])
        outgrown = (low < self._range_uv[0]) | (high > self._range_uv[1])
        if not outgrown.any():
            return self._range_uv, seen_uv
        range_uv, (low, high) = self._range_uv.copy(), seen_uv[:, outgrown]
        half = np.maximum(high - low, _LEAST_HALF_RANGE_UV)
        range_uv[:, outgrown] = np.round((low + high) / 2 + np.outer([-1, 1], half))
        return range_uv, seen_uv

    def _records(self, rows: NDArray[np.floating], range_uv: Floats, first: int) -> NDArray[np.uint8]:
        """`[n_records, record_bytes]` for the samples of whole records."""
        scaled = (rows - range_uv.mean(axis=0)) * (2 * _DIGITAL_MAX / np.ptp(range_uv, axis=0))
        scaled[np.isnan(scaled)] = 0
        digital = scaled.round().clip(-_DIGITAL_MAX, _DIGITAL_MAX).astype("<i2")
        digital = digital.reshape(-1, self._per_record, len(self._names)).swapaxes(1, 2)
        texts = bytearray()
        for record in range(first, first + len(digital)):
            seconds, micro = divmod(record * self._record_us + self._start.microsecond, 1_000_000)
            text = b"+%d.%06d\x14\x14\0" % (seconds, micro) + self._annotations.get(record, b"")
            texts += text.ljust(ANNOTATION_BYTES, b"\0")
        parts = (np.ascontiguousarray(digital).view(np.uint8), np.frombuffer(texts, np.uint8))
        return np.concatenate([part.reshape(len(digital), -1) for part in parts], axis=1)

    def _extend(self, records: NDArray[np.uint8], n_records: int, sync: bool) -> None:
        try:
            with self.path.open("r+b") as file:
                file.seek(self._header_bytes + self._n_whole * self._record_bytes)
                file.write(records.tobytes())
                file.seek(_RECORD_COUNT_AT)
                file.write(_field(n_records, 8))
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
        except OSError:
            with suppress(OSError), self.path.open("r+b") as file:
                file.truncate(self._header_bytes + self._n_on_disk * self._record_bytes)
                file.seek(_RECORD_COUNT_AT)
                file.write(_field(self._n_on_disk, 8))
            raise

    def _rewrite(self, records: NDArray[np.uint8], n_records: int, range_uv: Floats) -> None:
        middle, step = self._range_uv.mean(axis=0), np.ptp(self._range_uv, axis=0) / (2 * _DIGITAL_MAX)
        with atomic_path(self.path) as temporary, temporary.open("wb") as file:
            file.write(self._header(n_records, range_uv))
            for first in range(0, self._n_whole, 60):
                count, at = min(60, self._n_whole - first), self._header_bytes + first * self._record_bytes
                old = np.fromfile(self.path, "<i2", count * self._record_bytes // 2, offset=at)
                digital = old.reshape(count, -1)[:, : -ANNOTATION_BYTES // 2]
                rows = digital.reshape(count, len(middle), -1).swapaxes(1, 2).reshape(-1, len(middle))
                file.write(self._records(rows * step + middle, range_uv, first).tobytes())
            file.write(records.tobytes())

    def _header(self, n_records: int, range_uv: Floats) -> bytes:
        start, n_chans = self._start, len(self._names)
        date = f"{start.day:02}-{_MONTHS[start.month - 1]}-{start.year}"
        fixed = [
            ("0", 8),
            ("X X X X", 80),
            (f"Startdate {date} X X {EQUIPMENT} {self._note}", 80),
            (f"{start:%d.%m.%y%H.%M.%S}", 16),
            (self._header_bytes, 8),
            ("EDF+C", 44),
            (n_records, 8),
            (f"{self._record_us / 1e6:.7g}", 8),
            (n_chans + 1, 4),
        ]
        # Each field for the channels, then for the annotations.
        by_signal: list[tuple[Sequence[object], object, int]] = [
            ([name.replace(" Annotations", "") for name in self._names], "EDF Annotations", 16),
            ([""] * n_chans, "", 80),
            (["uV"] * n_chans, "", 8),
            (range_uv[0].astype(int).tolist(), -1, 8),
            (range_uv[1].astype(int).tolist(), 1, 8),
            ([-_DIGITAL_MAX] * n_chans, -32768, 8),
            ([_DIGITAL_MAX] * n_chans, 32767, 8),
            ([""] * n_chans, "", 80),
            ([self._per_record] * n_chans, ANNOTATION_BYTES // 2, 8),
            ([""] * n_chans, "", 32),
        ]
        fields = [*fixed, *((value, width) for values, last, width in by_signal for value in (*values, last))]
        return b"".join(_field(value, width) for value, width in fields)


def _field(value: object, width: int) -> bytes:
    return "".join(c if " " <= c <= "~" else "_" for c in str(value)[:width]).ljust(width).encode()
