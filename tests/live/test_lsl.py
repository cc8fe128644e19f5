import importlib.util
import json
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from seizure_tf.live.sources import lsl
from seizure_tf.live.sources.source import SignalOptions
from seizure_tf.recordings.labels.events_tsv import read_events
from seizure_tf.recordings.recording import Channel
from tests.detection.signals import eeg, write_detector
from tests.live.harness import PATIENCE_S

ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child", "sh", "-c"]
ONLY_LOOPBACK = 'PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && exec "$@"'


def test_a_real_outlet_is_waited_for_lost_and_found_again(tmp_path):
    can_isolate = (
        shutil.which("unshare") and not subprocess.run([*ISOLATED, ONLY_LOOPBACK, "sh", "true"]).returncode
    )
    if not can_isolate or not importlib.util.find_spec("pylsl"):
        pytest.skip("needs pylsl, iproute2, and leave to make a network namespace with unshare")
    outside = str(Path("/proc/self/ns/net").readlink())
    model, out = write_detector(tmp_path / "loud.tflite"), tmp_path / "events.tsv"
    scenario = [sys.executable, "-m", "tests.live.lsl_scenario", outside, "watch", model, out]
    result = subprocess.run(
        [*ISOLATED, ONLY_LOOPBACK, "sh", *scenario],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=4 * PATIENCE_S,
    )
    assert result.returncode == 0, result.stderr
    outcome = json.loads(result.stdout)
    (ended,) = [message for message in outcome["messages"] if message["type"] == "event_end"]
    assert (outcome["code"], ended["channels"]) == (0, ["TP9", "TP10"])
    assert outcome["messages"][-1]["no_signal_s"] > 1
    assert ended["onset_s"] > 2, "the time without a stream counts"
    assert [event.onset_s for event in read_events(out).events] == [pytest.approx(ended["onset_s"], abs=0.01)]
    assert "Lost LSL stream Headset" in result.stderr
    code, refusal = outcome["second"]
    assert (code, "--lsl Headset@ours" in refusal, "--lsl Headset@theirs" in refusal) == (2, True, True)


def test_a_jump_in_the_time_stamps_is_a_gap_of_that_length(monkeypatch):
    errors = SimpleNamespace(LostError=ConnectionError, TimeoutError=TimeoutError)
    monkeypatch.setattr(lsl, "_import_pylsl", lambda: SimpleNamespace(util=errors))
    source = lsl.LslSource("mock", SignalOptions())
    source.describe([Channel("C3", 256, "uV")])
    source._inlet = SimpleNamespace(samples_available=lambda: 0)
    monkeypatch.setattr(source, "_look_around", lambda: None)
    stamps = 1000 + np.arange(768) / 256 + 7 * (np.arange(768) >= 512)
    monkeypatch.setattr(source, "_pull", lambda *_: (eeg(3, n_chans=1), stamps))
    chunks = [source.read(1, 0), source.read(1, 0)]
    assert [(len(chunk.raw), chunk.resume_s) for chunk in chunks] == [
        (512, None),
        (256, pytest.approx(9)),
    ]


def test_a_missing_pylsl_gives_the_install_line(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    outcome = cli("monitor", "--lsl", "Headset", "--model", write_detector(tmp_path / "loud.tflite"))
    assert (outcome.code, '".[lsl]"' in outcome.err) == (2, True)
