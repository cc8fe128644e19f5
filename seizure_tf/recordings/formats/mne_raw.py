"""`mne.io.Raw` objects, and through them the other formats that MNE reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError, require
from seizure_tf.recordings.recording import Annotation, Channel, Recording, Samples, Span

SUFFIXES = (
    ".fif",
    ".fif.gz",
    ".vhdr",
    ".set",
    ".gdf",
    ".cnt",
    ".mff",
    ".eeg",
    ".nxe",
    ".lay",
    ".cdt",
    ".nedf",
)

_EEG_TYPES = ("eeg", "seeg", "ecog", "dbs")


@dataclass(frozen=True, eq=False)
class _RawSource:
    raw: Any
    name: str

    def __call__(self, indices: Sequence[int], start: int, stop: int) -> Samples:
        try:
            return self.raw.get_data(list(indices), start, stop, verbose="error").astype(np.float32)
        except Exception as error:
            raise _unreadable(self.name, error) from error


def read_with_mne(path: Path) -> Recording:
    mne = require("mne", extra="mne", purpose=f"Reading {path}")
    try:
        raw = mne.io.read_raw(path, verbose="error")
    except Exception as error:  # each of MNE's readers fails in its own way
        raise _unreadable(str(path), error) from error
    return from_raw(raw, path)


def from_raw(raw: Any, path: Path | None = None) -> Recording:
    name, sfreq, date = str(path or "The Raw object"), float(raw.info["sfreq"]), raw.info["meas_date"]
    channels = []
    for label, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
        unusable = (
            "marked bad" if label in raw.info["bads"] else "" if kind in _EEG_TYPES else f"of type {kind}"
        )
        in_volts = kind in (*_EEG_TYPES, "eog", "ecg", "emg")
        channels.append(Channel(label, sfreq, "V" if in_volts else None, unusable=unusable))
    return Recording(
        name=name,
        format=f"MNE {type(raw).__name__}",
        channels=tuple(channels),
        spans=(Span(0.0, int(raw.n_times) / sfreq),),
        source=_RawSource(raw, name),
        path=path,
        start=date and date.replace(tzinfo=None) + timedelta(seconds=raw.first_time),
        annotations=tuple(
            Annotation(float(a["onset"] - raw.first_time), float(a["duration"]), str(a["description"]))
            for a in raw.annotations
        ),
    )


def _unreadable(name: str, error: Exception) -> InputError:
    return InputError(
        f"MNE cannot read {name} ({error or type(error).__name__}). Export it again, or as EDF."
    )
