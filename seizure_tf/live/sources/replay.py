"""A recording, played at the pace at which it was recorded, or faster."""

import math
import time

from seizure_tf.errors import InputError
from seizure_tf.live.sources.source import LONGEST_CHUNK_S, STALL_S, Chunk, Header, Source
from seizure_tf.recordings.blocks import Block, EegSignal
from seizure_tf.recordings.channels.montage import Montage
from seizure_tf.recordings.recording import MIN_SFREQ


class ReplaySource(Source):
    def __init__(self, signal: EegSignal, speed: float = 1.0, max_pause_s: float | None = None) -> None:
        if not speed > 0:
            raise InputError(f"--speed is {speed:g}. Give a factor above 0, or inf for as fast as possible.")
        recording, sfreq = signal.recording, signal.sfreq
        self.name, self.start, self.max_pause_s = recording.name, recording.start, max_pause_s or STALL_S
        # The channels outside the montage go into clips, and a reloaded model may need them.
        columns = tuple(i for i, c in enumerate(recording.channels) if MIN_SFREQ <= c.sfreq <= sfreq)
        names = tuple(recording.channels[index].name for index in columns)
        as_recorded = Montage(names, tuple(((index, 1),) for index in columns))
        self._header = Header(recording, columns, sfreq, signal)
        self._seconds_per_sample = 1 / (sfreq * speed)
        self._blocks = EegSignal(recording, as_recorded, sfreq).blocks(LONGEST_CHUNK_S, raw=True)
        self._block: Block = next(self._blocks)
        self._position = 0
        self._started_at: float | None = None

    def read(self, n_wanted: int, timeout_s: float) -> Chunk | None:
        block, first = self._block, self._position
        block_stop = block.start + len(block.samples)
        if self._started_at is None or not self._seconds_per_sample:
            self._started_at = time.monotonic()
        started_at = self._started_at
        wait_s = started_at + min(first + n_wanted, block_stop) * self._seconds_per_sample - time.monotonic()
        if wait_s > 0:
            time.sleep(min(wait_s, timeout_s))
        now = time.monotonic()
        n_due = (now - started_at) / self._seconds_per_sample if self._seconds_per_sample else math.inf
        stop = int(min(n_due, block_stop))
        if stop <= first:
            return None

        self._position = stop
        if stop == block_stop:
            self._block = next(self._blocks, block)
            self.finished = self._block is block
        arrived_at = started_at + stop * self._seconds_per_sample
        waited_s = now - started_at - (first + 1) * self._seconds_per_sample
        if block.is_gap:
            return Chunk(self._header, block.samples[:0], arrived_at, waited_s, stop / self._header.sfreq)
        samples = block.samples[first - block.start : stop - block.start]
        return Chunk(self._header, samples, arrived_at, waited_s)
