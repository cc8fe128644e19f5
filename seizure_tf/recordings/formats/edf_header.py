"""The header of an EDF or BDF file, checked before anything trusts its sizes.

It is read here because real headers have faults that edfio refuses, such as decimal commas.
"""

import math
import re
from dataclasses import dataclass
from datetime import datetime, time
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.recording import check_limits, unless_hidden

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
