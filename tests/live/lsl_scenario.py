"""Run by test_lsl.py inside a network namespace: a real outlet that is killed, and started again."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tests.live.harness import PATIENCE_S, Monitor

SFREQ, CHUNK = 256, 16


def send(amplitude_uv, labels):
    """A headset's two streams of one name: its EEG, in mV, and its motion."""
    import pylsl

    motion = pylsl.StreamOutlet(pylsl.StreamInfo("Headset", "ACC", 3, 52, "float32", "motion"))
    info = pylsl.StreamInfo("Headset", "EEG", len(labels), SFREQ, "float32", "eeg")
    info.set_channel_labels(labels)
    info.set_channel_units("millivolts")
    outlet, rng, began = pylsl.StreamOutlet(info), np.random.default_rng(0), pylsl.local_clock()
    for first in range(0, SFREQ * PATIENCE_S, CHUNK):
        times_s = (first + np.arange(CHUNK)) / SFREQ
        time.sleep(max(0, began + times_s[-1] - pylsl.local_clock()))
        samples = (
            rng.normal(0, 15, (CHUNK, len(labels))) + amplitude_uv * np.sin(10 * np.pi * times_s)[:, None]
        )
        outlet.push_chunk((samples / 1000).tolist(), began + times_s[-1])
        motion.push_sample([0, 0, 1])


@contextmanager
def outlet(outside, amplitude_uv, *labels):
    with subprocess.Popen(
        [sys.executable, "-m", __spec__.name, outside, "send", amplitude_uv, *labels]
    ) as process:
        try:
            yield
        finally:
            process.kill()


def watch(outside, model, out):
    with Monitor("--lsl", "Headset", "--model", model, "--out", out) as monitor:
        monitor.wait_for(state="no signal")
        with outlet(outside, "0", "TP9", "AF7", "AF8", "TP10", "Right AUX"):
            monitor.wait_for(state="monitoring")
        killed_at = time.monotonic()
        monitor.wait_for(state="no signal")
        noticed_s = time.monotonic() - killed_at
        with outlet(outside, "200", "TP9", "TP10", "Right AUX"):
            monitor.wait_for(state="seizure")
            monitor.process.terminate()
            monitor.wait_for(type="stopped")
        code = monitor.process.wait(PATIENCE_S)
    print(json.dumps({"code": code, "messages": monitor.seen, "noticed_s": noticed_s}))


if __name__ == "__main__":
    outside, role, *rest = sys.argv[1:]
    if str(Path("/proc/self/ns/net").readlink()) == outside:
        sys.exit("LSL searches the whole network, so this runs only in a network namespace of its own.")
    send(float(rest[0]), rest[1:]) if role == "send" else watch(outside, *rest)
