"""What MNE's readers leave undone in each format: pauses, units and the types of channels."""

import re
import struct
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.formats.matlab import check_matlab
from seizure_tf.recordings.formats.mne_raw import (
    believed_pauses,
    from_raw,
    open_raw,
    read_by_mne,
    read_quietly,
)
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import read_lines

# MNE converts these, and takes a channel in any other spelling for one that is not EEG.
_CONVERTED = ("V", "mV", "µV", "uV", "nV")
_HEADER_BYTES, _CHANNEL_BYTES = 900, 75
_BYTES_TO_INSPECT = 1 << 21
_DAY_S = 86_400


def read_brainvision(path: Path) -> Recording:
    """A header, markers and samples. A marker New Segment gives the time at which a pause ended."""
    _refuse_old_line_endings(path)
    raw = open_raw(path, "read_raw_brainvision", eog=())
    header = dict(line.strip().split("=", 1) for line in reversed(_settings(path)) if "=" in line)
    # A channel is `name,reference,resolution,unit`, and the unit µV if it is left out.
    fields = (f"{header.get(f'Ch{number}', '')},,,".split(",") for number in range(1, len(raw.ch_names) + 1))
    units = [unit.strip().replace("Â", "") or "µV" for _, _, _, unit, *_ in fields]
    # MNE also rules out a channel for having no position, which says nothing of what it holds.
    types = ["eeg" if unit in _CONVERTED else "misc" for unit in units]
    usual = max((unit for unit in units if unit in _CONVERTED), key=units.count, default="uV")
    markers = path.with_name(Path(header.get("MarkerFile", "").replace("$b", path.stem)).name or path.name)
    markers = markers if markers.is_file() else path.with_suffix(".vmrk")
    _refuse_old_line_endings(markers)
    segments = _segments(markers, raw.info["sfreq"]) if markers.is_file() else {}
    recording = from_raw(raw, path, format_name="BrainVision", unit=usual, segments=segments, types=types)
    channels = (
        replace(c, unit=unit, unusable="") if not microvolts_per(c.unit) else c
        for c, unit in zip(recording.channels, units, strict=True)
    )
    return replace(recording, channels=tuple(channels), companions=(*recording.companions, markers))


def _refuse_old_line_endings(path: Path) -> None:
    """MNE would find no marker in such a file, and not say so."""
    if path.is_file() and b"\r" in (content := path.read_bytes()) and b"\n" not in content:
        raise InputError(f"{path} ends its lines with CR alone. Save it with Windows or Unix line endings.")


def _settings(path: Path) -> list[str]:
    """The lines above the coordinates, whose keys are those of the channels again."""
    lines = read_lines(path)
    start = next((n for n, line in enumerate(lines) if line.strip().lower() == "[channel infos]"), 0)
    end = next((n for n, line in enumerate(lines) if n > start and line.startswith("[")), len(lines))
    return lines[:end]


def _segments(markers: Path, sfreq: float) -> dict[int, float]:
    stamps = {}
    for line in read_lines(markers):
        if found := re.match(r"Mk\d+=New Segment,[^,]*,(\d+),[^,]*,[^,]*,\s*(\d{20})", line):
            with suppress(ValueError):  # all zeros, where the date is hidden
                stamps[int(found[1]) - 1] = datetime.strptime(found[2], "%Y%m%d%H%M%S%f")
    first = min(stamps, default=0)
    segments: dict[int, float] = {}
    for sample in sorted(stamps)[1:]:
        at_s = (stamps[sample] - stamps[first]).total_seconds() + first / sfreq
        if at_s > sample / sfreq - 1:  # a clock that went back tells nothing of the pause
            segments[sample] = at_s
    return segments


def read_cnt(path: Path) -> Recording:
    """`.cnt` is two formats: ANT's, and Neuroscan's, whose header may leave a sample's width open."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if header.startswith((b"RIFF", b"RF64")):
        return read_by_mne("ANT", "read_raw_ant", path)
    if len(header) < _HEADER_BYTES:
        raise InputError(f"{path} is not a CNT file: it ends within the header. Copy it again.")
    n_chans, n_samples, end = struct.unpack_from("<370xH492xi18xi", header)  # at bytes 370, 864 and 886
    first = _HEADER_BYTES + _CHANNEL_BYTES * n_chans
    is_counted = end - first in (2 * n_chans * n_samples, 4 * n_chans * n_samples)
    if is_counted or not n_chans or not first < end <= path.stat().st_size:
        return read_by_mne("Neuroscan", "read_raw_cnt", path)
    bits = _width(path, first, end, n_chans)
    recount: dict[str, Any] = {"recompute_n_samples": True} if n_samples > 0 else {}
    note = f"The header lacks the true number of samples. By their values they have {bits} bits."
    return read_by_mne("Neuroscan", "read_raw_cnt", path, data_format=f"int{bits}", **recount).noted(note)


def _width(path: Path, first: int, end: int, n_chans: int) -> int:
    """In samples of 32 bits the upper half hardly moves. In those of 16, that half is another channel."""
    n_rows = min(end - first, _BYTES_TO_INSPECT) // (4 * n_chans)
    words = np.fromfile(path, "<i2", 2 * n_chans * n_rows, offset=first).reshape(n_rows, n_chans, 2)
    is_still = np.abs(np.diff(words.astype(np.int32), axis=0)) <= 1
    lower, upper = is_still.mean(axis=(0, 1)) if n_rows > 16 else (1, 1)
    if upper > 0.95 and lower < 0.7:
        return 32
    if upper < 0.7:
        return 16
    raise InputError(
        f"{path} does not give its number of samples, so their width, 16 or 32 bits, cannot be told. "
        "Export it again, or as EDF."
    )


def read_eeglab(path: Path) -> Recording:
    """An event `boundary` stands where samples were cut out, and its duration says how many."""
    check_matlab(path)
    raw = open_raw(path, "read_raw_eeglab")
    sfreq, segments, removed_s = raw.info["sfreq"], {}, 0.0
    # The Raw's own copy has the durations cut to fit the samples that are left.
    events = read_quietly(path, "read_annotations") if "boundary" in raw.annotations.description else ()
    for event in events:
        sample = int(event["onset"] * sfreq + 0.75)  # it lies half-way between two samples
        if event["description"] == "boundary" and event["duration"] > 0 and 0 < sample < raw.n_times:
            removed_s += event["duration"]
            segments[sample] = sample / sfreq + removed_s
    recording = from_raw(raw, path, format_name="EEGLAB", unit="uV", segments=segments)
    marks = (a._replace(duration_s=0.0) if a.text == "boundary" else a for a in recording.annotations)
    return replace(recording, annotations=tuple(marks))


def read_eximia(path: Path) -> Recording:
    """Nexstim's eXimia, whose samples MNE gives in µV while it calls them volts."""
    raw = open_raw(path, "read_raw_eximia")
    recording = from_raw(raw, path, format_name="eXimia")
    if raw.info["chs"][-1]["cal"] < 1e-3:  # a step of 0.076 µV, in volts after all
        return recording
    return replace(recording, channels=tuple(replace(c, unit=c.unit and "uV") for c in recording.channels))


def read_nihon_kohden(path: Path) -> Recording:
    """Nihon Kohden's `.EEG`: blocks of samples, each with the time at which it began."""
    raw = open_raw(path, "read_raw_nihon")
    # MNE takes any name with a Z or an X for one that is not EEG, and so loses FZ, CZ and PZ.
    types = ["misc" if name.startswith(("DC", "$", "Mark")) else "eeg" for name in raw.ch_names]
    segments = believed_pauses(_block_times(path), raw.info["sfreq"])
    return from_raw(raw, path, format_name="Nihon Kohden", unit="uV", segments=segments, types=types)


def _block_times(path: Path) -> dict[int, float]:
    """By the first sample of each block. MNE has checked the addresses, and does not read the times."""
    stamps, sample = {}, 0
    with path.open("rb") as file:

        def read(address: int, layout: str) -> tuple[Any, ...]:
            file.seek(address)
            return struct.unpack(layout, file.read(struct.calcsize(layout)))

        (control,) = read(0x92, "<I")
        for block in range(read(control + 17, "B")[0]):
            (address,) = read(control + 18 + 20 * block, "<I")
            digits, rate, tenths = read(address + 0x14, "<6sHI")
            try:
                moment = datetime.strptime(digits.hex(), "%y%m%d%H%M%S")  # two decimal digits a byte
            except ValueError:
                return {}
            stamps[sample] = (moment - datetime(2000, 1, 1)).total_seconds()
            sample += tenths * (rate & 0x3FFF) // 10
    return stamps


def read_persyst(path: Path) -> Recording:
    """The section SampleTimes gives the clock time of some samples."""
    raw = open_raw(path, "read_raw_persyst")
    stamps: dict[int, float] = {}
    section, sfreq, last = "", raw.info["sfreq"], None
    for line in map(str.strip, read_lines(path)):
        section = line.lower() if line.startswith("[") else section
        if section == "[sampletimes]" and (found := re.fullmatch(r"(\d+)\s*=\s*(\d+(?:[.,]\d*)?)", line)):
            sample, at_s = int(found[1]), float(found[2].replace(",", "."))
            if last is not None:  # the clock may start again at midnight
                behind_s = stamps[last] + (sample - last) / sfreq - at_s
                at_s += _DAY_S * max((behind_s + _DAY_S - 3600) // _DAY_S, 0)
            stamps[sample], last = at_s, sample
    return from_raw(raw, path, format_name="Persyst", unit="uV", segments=believed_pauses(stamps, sfreq))
