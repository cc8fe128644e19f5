"""A recording, played at the pace at which it was recorded, or faster."""

import math
import time
from typing import Any

from seizure_tf.detection.engine import Layout
from seizure_tf.errors import InputError
from seizure_tf.live.sources.source import LONGEST_CHUNK_S, Chunk, SignalOptions
from seizure_tf.recordings.blocks import Block
from seizure_tf.recordings.read import read_recording


class ReplaySource:
    def __init__(self, recording: Any, options: SignalOptions, speed: float = 1.0) -> None:
        if not speed > 0:
            raise InputError(f"--speed is {speed:g}. Give a factor above 0, or inf for as fast as possible.")
        self.recording = read_recording(recording, options.sfreq, options.unit, options.channels)
        signal = options.choose_channels(self.recording)
        self.name, self.start, self.finished = self.recording.name, self.recording.start, False
        self._layout = Layout(signal.names, signal.sfreq)
        self._seconds_per_sample = 1 / (signal.sfreq * speed)
        self._blocks = signal.blocks(LONGEST_CHUNK_S)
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
            return Chunk(self._layout, block.samples[:0], arrived_at, waited_s, stop / self._layout.sfreq)
        return Chunk(
            self._layout, block.samples[first - block.start : stop - block.start], arrived_at, waited_s
        )

    def close(self) -> None:
        self.finished = True
