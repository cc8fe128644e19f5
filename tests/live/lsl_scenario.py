"""Run by test_lsl.py inside a network namespace: a real outlet that is killed, and started again."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from tests.live.harness import PATIENCE_S, Monitor

SFREQ, CHUNK = 256, 16


def send(source_id, amplitude_uv, labels):
    """A headset's two streams of one name: its EEG, in integer steps of 0.0001 mV, and its motion."""
    import pylsl

    motion = pylsl.StreamOutlet(pylsl.StreamInfo("Headset", "ACC", 3, 52, "float32", source_id))
    info = pylsl.StreamInfo("Headset", "EEG", len(labels), SFREQ, "int16", source_id)
    channels = info.desc().append_child("channels")
    for label in labels:
        channel = channels.append_child("channel")
        for key, value in {"label": label, "unit": "millivolts", "scaling_factor": "0.0001"}.items():
            channel.append_child_value(key, value)
    outlet, rng, began = pylsl.StreamOutlet(info), np.random.default_rng(0), pylsl.local_clock()
    for first in range(0, 3 * SFREQ * PATIENCE_S, CHUNK):
        times_s = (first + np.arange(CHUNK)) / SFREQ
        time.sleep(max(0, began + times_s[-1] - pylsl.local_clock()))
        samples = (
            rng.normal(0, 15, (CHUNK, len(labels))) + amplitude_uv * np.sin(10 * np.pi * times_s)[:, None]
        )
        outlet.push_chunk((samples * 10).astype(int).tolist(), began + times_s[-1])
        motion.push_sample([0, 0, 1])


@contextmanager
def outlet(outside, *arguments):
    with subprocess.Popen([sys.executable, "-m", __spec__.name, outside, "send", *arguments]) as process:
        try:
            yield process
        finally:
            process.kill()


def watch(outside, model, out):
    """Another person's headset, which shows a seizure throughout, is on from before the loss."""
    arguments = ["--lsl", "Headset", "--model", model]
    with Monitor(*arguments, "--out", out) as monitor, ExitStack() as outlets:
        monitor.wait_for(state="no signal")
        ours = outlets.enter_context(outlet(outside, "ours", "0", "TP9", "AF7", "AF8", "TP10", "Right AUX"))
        monitor.wait_for(state="monitoring")
        outlets.enter_context(outlet(outside, "theirs", "200", "O1", "O2"))
        command = [sys.executable, "-m", "seizure_tf", "monitor", *arguments]
        second = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
        ours.kill()
        monitor.wait_for(state="no signal")
        time.sleep(2)
        outlets.enter_context(outlet(outside, "ours", "200", "TP9", "TP10", "Right AUX"))
        monitor.wait_for(state="seizure")
        monitor.process.terminate()
        monitor.wait_for(type="stopped")
        code = monitor.process.wait(PATIENCE_S)
    print(json.dumps({"code": code, "messages": monitor.seen, "second": [second.returncode, second.stderr]}))


if __name__ == "__main__":
    outside, role, *rest = sys.argv[1:]
    if str(Path("/proc/self/ns/net").readlink()) == outside:
        sys.exit("LSL searches the whole network, so this runs only in a network namespace of its own.")
    send(rest[0], float(rest[1]), rest[2:]) if role == "send" else watch(outside, *rest)
