"""Clips of CHB-MIT's patient chb01, and which of their channels show a seizure."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.datasets.dataset import Signal
from seizure_tf.datasets.locations import data_root
from seizure_tf.datasets.public.bonn_sets import N_TIMES, SFREQ

CLIP_SFREQ = 256.0
N_BIPOLAR = 18
"""The clips' first channels. The other five repeat these or use extra electrodes."""
_SPEEDS = (0.8, 1.0, 1.25)
"""Each clip is also played slower and faster, as another patient's rhythms would be."""
_ICTAL_PIECE, _ICTAL_CHANNELS, _LEAST_GROWTH = 2 * N_TIMES, 10, 2.0
"""In each piece of a seizure, the channels that grew most since before the onset are labelled ictal."""


@dataclass(frozen=True)
class Clip:
    file: Path
    recording: str
    is_seizure: bool
    signal: Signal
    """`[n_samples, 23]` in µV at 256 Hz."""


def read_clips() -> list[Clip]:
    """Every clip that `chbmit/clips/INDEX.tsv` lists."""
    import edfio

    folder = data_root() / "chbmit" / "clips"
    clips = []
    for row in csv.DictReader((folder / "INDEX.tsv").read_text().splitlines(), delimiter="\t"):
        path = folder / row["file"]
        channels = np.load(path) if path.suffix == ".npy" else [s.data for s in edfio.read_edf(path).signals]
        is_seizure = float(row["clip_end_s"]) > float(row["seizure_start_s"])
        clips.append(Clip(path, Path(row["recording"]).stem, is_seizure, np.array(channels, np.float32).T))
    return clips


def _derivations(signal: Signal) -> Signal:
    """The bipolar channels, and the sums of neighbours, which span two steps of a chain."""
    chains = [signal[:, start : start + 4] for start in range(0, 16, 4)]
    return np.hstack([signal[:, :N_BIPOLAR], *(chain[:, ::2] + chain[:, 1::2] for chain in chains)])


def _size(signal: Signal) -> Signal:
    """Of each channel, in the band of ictal rhythms: below it is sleep, above it muscle."""
    hertz = np.fft.rfftfreq(len(signal), 1 / SFREQ)
    power = np.abs(np.fft.rfft(signal, axis=0)[(hertz >= 2.5) & (hertz <= 14)]) ** 2
    return np.sqrt(power.sum(axis=0)) / len(signal)


@dataclass(frozen=True)
class Playback:
    """One recording's clips at one speed, conditioned."""

    quiet: list[Signal]
    ictal: Signal

    @property
    def before_onset(self) -> Signal:
        return min(self.quiet, key=len)

    def ictal_pieces(self) -> Iterator[tuple[int, Signal]]:
        """Channels and their pieces. A seizure is annotated for the whole head, but shows in some only."""
        usual = _size(self.before_onset)
        for piece in np.array_split(self.ictal, len(self.ictal) // _ICTAL_PIECE):
            growth = _size(piece) / usual
            for channel in np.argsort(-growth)[:_ICTAL_CHANNELS]:
                if growth[channel] >= _LEAST_GROWTH:
                    yield channel, piece[:, [channel]]


def recordings_of(clips: list[Clip]) -> list[str]:
    return sorted({clip.recording for clip in clips})


def playbacks(clips: list[Clip], recording: str) -> Iterator[Playback]:
    own = [clip for clip in clips if clip.recording == recording]
    longest = max((c for c in own if c.is_seizure and c.file.suffix == ".npy"), key=lambda c: len(c.signal))
    for speed in _SPEEDS:
        ictal, *quiet = (
            condition(_derivations(clip.signal), CLIP_SFREQ * speed, SFREQ)
            for clip in (longest, *(c for c in own if not c.is_seizure))
        )
        yield Playback(quiet, ictal)
