"""The monitor's memory over a replayed day, on Linux: python -m benchmarks.monitor_memory [--hours 24]

Two minutes of simulated EEG, 23 channels at 256 Hz, go round as fast as the monitor takes them.
"""

import argparse
import math
from collections.abc import Sequence

import numpy as np

from benchmarks.detect import NAMES, SFREQ, background_eeg
from benchmarks.monitor import status_mb
from seizure_tf.detection.detector import load_detector
from seizure_tf.intervals import Period
from seizure_tf.live.monitor import open_session
from seizure_tf.live.sources.source import SignalOptions
from seizure_tf.recordings.recording import Channel, Recording, Samples


def looped(hours: float) -> Recording:
    piece = background_eeg()

    def source(indices: Sequence[int], start: int, stop: int) -> Samples:
        return piece.take(np.arange(start, stop) % piece.shape[1], axis=1)[list(indices)]

    channels = tuple(Channel(name, SFREQ, "uV") for name in NAMES)
    return Recording("The loop", "loop", channels, (Period(0, hours * 3600),), source, selected=tuple(NAMES))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--model", help="default: the shipped detector")
    arguments = parser.parse_args()
    session = open_session(
        load_detector(arguments.model), SignalOptions(), replay=looped(arguments.hours), speed=math.inf
    )
    marks_h = [arguments.hours * share for share in (1 / 24, 1 / 4, 1 / 2, 3 / 4, 1)]
    resident_mb: list[float] = []
    for _ in session.run(lambda: False):
        while len(resident_mb) < len(marks_h) and session.time_s >= marks_h[len(resident_mb)] * 3600 - 1:
            resident_mb.append(status_mb("self", "VmRSS"))
    print("| Replayed |", " | ".join(f"{hours:.3g} h" for hours in marks_h), "|\n" + "|---" * 6 + "|")
    print("| Resident memory |", " | ".join(f"{size:.1f} MB" for size in resident_mb), "|")


if __name__ == "__main__":
    main()
