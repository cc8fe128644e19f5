"""What every source gives, and what the live ones share."""

import logging
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.channels.names import could_be_eeg
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Channel, Recording, Samples, Span

log = logging.getLogger(__name__)

# Silence for this long is a stall, unless the sender's packets are longer. It then shows within two seconds.
STALL_S = 1.25
# The most signal that one read hands over, so that a monitor that is behind still shows and stops.
LONGEST_CHUNK_S = 20.0
# More signal than this without a pause is a steady stream or a backlog, and no packet.
LONGEST_PACKET_S = 5.5
_BETWEEN_PACKETS_S = 0.5


@dataclass(frozen=True, eq=False)
class Header:
    """The channels of a source, before any montage. A source makes a new one only when they change."""

    recording: Recording
    columns: tuple[int, ...]
    """Which of the recording's channels a chunk holds."""
    sfreq: float
    signal: EegSignal | None = None
    """The first model's montage, where the source had to choose it."""


@dataclass(frozen=True, eq=False)
class Chunk:
    header: Header
    raw: Samples
    """`[n_samples, len(header.columns)]` in µV, NaN where a sample is missing. May be empty in a gap."""
    arrived_at: float
    """When its last sample reached this machine, by `time.monotonic`."""
    waited_s: float
    """How long its first sample waited to be read."""
    resume_s: float | None = None
    """Where its first sample belongs, if a gap lies before it."""


class Source(ABC):
    name: str
    finished = False
    start: datetime | None = None
    """The clock time of the first sample."""
    max_pause_s = STALL_S
    """A longer silence is a stall."""

    @abstractmethod
    def read(self, n_wanted: int, timeout_s: float) -> Chunk | None:
        """Wait for `n_wanted` samples, but no longer than `timeout_s`. Gives whatever is there by then."""

    def close(self) -> None:
        self.finished = True


@dataclass(frozen=True)
class SignalOptions:
    """What the user says of the signal. The first three mean what they mean to `read_recording`."""

    sfreq: float | None = None
    unit: str | None = None
    channels: Sequence[str] | str | None = None
    max_pause_s: float | None = None


class LiveSource(Source):
    """Turns a live stream's samples into chunks, keeps its timeline across gaps, and learns its packet size.

    A packet that brings 2 s of signal at once is followed by a pause of 2 s, which is no stall.
    """

    def __init__(self, name: str, options: SignalOptions) -> None:
        self.name, self._options, self.max_pause_s = name, options, options.max_pause_s or STALL_S
        self._described: Sequence[Channel] = ()
        self._position_s = 0.0
        self._expected_pauses_s: deque[float] = deque([0.0], maxlen=3)  # after each of the latest packets
        self._packet_s, self._packet_began_at, self._arrived_at = 0.0, 0.0, -math.inf

    def describe(self, channels: Sequence[Channel]) -> None:
        """Apply the user's names and unit as to a file with these channels. It precedes the first sample."""
        if channels == self._described:
            return
        options, known_unit = self._options, self._options.unit or "uV"
        # The first samples of a live stream say little, so the amplitude is not asked to confirm the unit.
        assumed = tuple(replace(channel, unit=channel.unit or known_unit) for channel in channels)
        stream = stream_header(self.name, assumed)
        recording = read_recording(stream, options.sfreq, options.unit, options.channels)
        self.header = Header(recording, tuple(range(len(channels))), channels[0].sfreq)
        self._gains = np.array([microvolts_per(c.unit) or 1 for c in recording.channels], np.float32)
        self._described = channels
        is_eeg = could_be_eeg([channel.name for channel in channels])
        if not options.unit and any(eeg and not c.unit for c, eeg in zip(channels, is_eeg, strict=True)):
            log.info(f"{self.name} gives no unit, so µV is assumed. Set another with --unit.")

    def chunk(self, raw: NDArray[Any], arrived_at: float, waited_s: float, gap_s: float = 0.0) -> Chunk:
        """`raw` is `[n_samples, n_described]`; `gap_s` is the time that was lost before it."""
        duration_s, resume_s = len(raw) / self.header.sfreq, None
        if self.start is None:  # what gathered in a pipe during the start is as old as it is long
            self.start = datetime.now() - timedelta(seconds=max(waited_s, duration_s))
        elif gap_s > 0:
            resume_s = self._position_s = self._position_s + gap_s
        self._position_s += duration_s
        self._follow_packets(arrived_at, duration_s)
        with np.errstate(over="ignore", invalid="ignore"):
            in_uv = (raw * self._gains).astype(np.float32)
        return Chunk(self.header, in_uv, arrived_at, waited_s, resume_s)

    def _follow_packets(self, arrived_at: float, duration_s: float) -> None:
        if arrived_at - self._arrived_at > _BETWEEN_PACKETS_S:
            self._packet_s, self._packet_began_at = 0.0, arrived_at
            self._expected_pauses_s.append(0.0)
        self._arrived_at = arrived_at
        self._packet_s += duration_s
        took_s, is_packet = arrived_at - self._packet_began_at, self._packet_s <= LONGEST_PACKET_S
        if took_s > LONGEST_PACKET_S:  # the sender no longer pauses
            self._expected_pauses_s.extend([0.0] * 3)
        self._expected_pauses_s[-1] = is_packet * (self._packet_s - took_s)
        longest_s = max(self._expected_pauses_s)
        self.max_pause_s = self._options.max_pause_s or max(STALL_S, 1.25 * longest_s + 0.5)


def stream_header(name: str, channels: Sequence[Channel]) -> Recording:
    """A recording without samples, so that a stream's channels are chosen as a file's are."""
    return Recording(name, "stream", tuple(channels), (Span(0, 1),), _no_samples)


def _no_samples(indices: Sequence[int], start: int, stop: int) -> Samples:
    return np.empty((len(indices), 0), np.float32)
