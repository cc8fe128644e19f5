"""Nexstim's eXimia, whose samples MNE gives in µV while it calls them volts."""

from dataclasses import replace
from pathlib import Path

from seizure_tf.recordings.formats.through_mne.raw import from_raw, open_raw
from seizure_tf.recordings.recording import Recording


def read_eximia(path: Path) -> Recording:
    raw = open_raw(path, "read_raw_eximia")
    recording = from_raw(raw, path, format_name="eXimia")
    if raw.info["chs"][-1]["cal"] < 1e-3:  # a step of 0.076 µV, in volts after all
        return recording
    return replace(recording, channels=tuple(replace(c, unit=c.unit and "uV") for c in recording.channels))
