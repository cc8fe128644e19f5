"""What every source gives, and what the live ones share."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from seizure_tf.detection.engine import Layout
from seizure_tf.intervals import Period
from seizure_tf.recordings.blocks import Deriver, EegSignal, open_signal
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Channel, Recording, Samples

log = logging.getLogger(__name__)

# Silence for this long is a stall. Some senders write once a second, and a stall must show within two.
STALL_S = 1.25
# The most signal that one read hands over, so that a monitor that is behind still shows and stops.
LONGEST_CHUNK_S = 10.0


@dataclass(frozen=True, eq=False)
class Chunk:
    layout: Layout
    samples: Samples
    """`[n_samples, n_chans]` in µV after the montage, NaN where there is no signal. May be empty in a gap."""
    arrived_at: float
    """When its last sample reached this machine, by `time.monotonic`."""
    waited_s: float
    """How long its first sample waited to be read."""
    resume_s: float | None = None
    """Where its first sample belongs, if a gap lies before it."""


class Source(Protocol):
    name: str
    finished: bool

    @property
    def start(self) -> datetime | None:
        """The clock time of the first sample."""

    def read(self, n_wanted: int, timeout_s: float) -> Chunk | None:
        """Wait for `n_wanted` samples, but no longer than `timeout_s`. Gives whatever is there by then."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class SignalOptions:
    """What the user and the model say of the signal. They mean what they mean to `read_recording`."""

    sfreq: float | None = None
    unit: str | None = None
    channels: Sequence[str] | str | None = None
    choose_channels: Callable[[Recording], EegSignal] = open_signal


class LiveSignal:
    """Turns a live stream's raw samples into chunks, and keeps its timeline across gaps and reconnections."""

    def __init__(self, name: str, options: SignalOptions) -> None:
        self._name, self._options = name, options
        self._described: Sequence[Channel] = ()
        self._position_s = 0.0
        self.start: datetime | None = None

    def describe(self, channels: Sequence[Channel]) -> None:
        """Choose channels and units as for a file that had these. Call it before the first sample."""
        if channels == self._described:
            return
        options, known_unit = self._options, self._options.unit or "uV"
        # The first samples of a live stream say little, so the amplitude is not asked to confirm the unit.
        assumed = tuple(replace(channel, unit=channel.unit or known_unit) for channel in channels)
        header = stream_header(self._name, assumed)
        recording = read_recording(header, options.sfreq, options.unit, options.channels)
        signal = options.choose_channels(recording)
        self._montage, self.layout = signal.montage, Layout(signal.names, signal.sfreq)
        self._gains = np.array(signal.gains)
        self._deriver = Deriver(self._montage, signal.sfreq)
        self._described = channels
        if not options.unit and not all(channels[index].unit for index in self._montage.sources):
            log.info(f"{self._name} gives no unit, so µV is assumed. Set another with --unit.")

    def chunk(self, raw: NDArray[Any], arrived_at: float, waited_s: float, gap_s: float = 0.0) -> Chunk:
        """`raw` is `[n_samples, n_described]`; `gap_s` is the time that was lost before it."""
        duration_s, resume_s = len(raw) / self.layout.sfreq, None
        if self.start is None:
            self.start = datetime.now() - timedelta(seconds=waited_s)
        elif gap_s > 0:
            resume_s = self._position_s = self._position_s + gap_s
            self._deriver = Deriver(self._montage, self.layout.sfreq)
        self._position_s += duration_s
        with np.errstate(over="ignore", invalid="ignore"):
            samples = self._deriver.push(raw[:, self._montage.sources] * self._gains)
        return Chunk(self.layout, samples, arrived_at, waited_s, resume_s)


def stream_header(name: str, channels: Sequence[Channel]) -> Recording:
    """A recording without samples, so that a stream's channels are chosen as a file's are."""
    return Recording(name, "stream", tuple(channels), (Period(0, 1),), _no_samples)


def _no_samples(indices: Sequence[int], start: int, stop: int) -> Samples:
    return np.empty((len(indices), 0), np.float32)
