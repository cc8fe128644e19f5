"""BrainVision: a header, markers and samples. A marker New Segment gives the time at which a pause ended."""

import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.formats.through_mne.raw import from_raw, open_raw
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import read_lines

# MNE converts these, and takes a channel in any other spelling for one that is not EEG.
_CONVERTED = ("V", "mV", "µV", "uV", "nV")


def read_brainvision(path: Path) -> Recording:
    _refuse_old_line_endings(path)
    raw = open_raw(path, "read_raw_brainvision", eog=())
    header = dict(line.strip().split("=", 1) for line in reversed(_settings(path)) if "=" in line)
    units = [_unit(header.get(f"Ch{number}", "")) for number in range(1, len(raw.ch_names) + 1)]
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


def _unit(channel: str) -> str:
    """A channel is `name,reference,resolution,unit`, and the unit µV if it is left out."""
    return [*channel.split(","), "", "", ""][3].strip().replace("Â", "") or "µV"


def _segments(markers: Path, sfreq: float) -> dict[int, float]:
    stamps = {}
    for line in read_lines(markers):
        if found := re.match(r"Mk\d+=New Segment,[^,]*,(\d+),[^,]*,[^,]*,\s*(\d{20})", line):
            try:
                stamps[int(found[1]) - 1] = datetime.strptime(found[2], "%Y%m%d%H%M%S%f")
            except ValueError:  # all zeros, where the date is hidden
                continue
    first = min(stamps, default=0)
    segments: dict[int, float] = {}
    for sample in sorted(stamps)[1:]:
        at_s = (stamps[sample] - stamps[first]).total_seconds() + first / sfreq
        if at_s > sample / sfreq - 1:  # a clock that went back tells nothing of the pause
            segments[sample] = at_s
    return segments
