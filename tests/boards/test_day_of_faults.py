"""A seeded day with real seizures, through standard input, while everything around the monitor fails.

The EEG is patient chb01's of CHB-MIT: four seizures, and two minutes of background in a shuffled order.
A limit of 0 on the size of the monitor's files stands in for a full disk.
"""

import json
import os
import resource
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import edfio
import numpy as np
import pytest
from scipy.signal import resample_poly

from seizure_tf.recordings.labels.events_tsv import read_events
from tests.boards.requirements import CHECKOUT
from tests.detection.signals import as_lines
from tests.live.harness import PATIENCE_S, Receiver, eventually, script

SFREQ, ROWS = 64, [9, 13, 14]
SIGNAL = f"--sfreq {SFREQ} --unit uV --channels F4-C4,F8-T8,T8-P8 --json"
FAULTS = ("full disk", "dead receiver", "slow receiver", "closed stdout", "garbage", "kill")
LOGGER = 'ulimit -S -f unlimited; echo "$SEIZURE_TF_EVENT $SEIZURE_TF_ONSET_S" >> "$1"'


def pieces(folder, kind):
    """Each file's whole seconds as samples, and as text."""
    found = (resample_poly(np.load(path)[ROWS].T, 1, 4) for path in sorted(folder.glob(f"{kind}/*.npy")))
    whole = (samples[: len(samples) // SFREQ * SFREQ].round(2) for samples in found)
    return [(samples, as_lines(samples).encode()) for samples in whole]


@dataclass
class Life:
    """One process of the monitor, and what it was given."""

    process: subprocess.Popen
    log: Path
    delivered: list = field(default_factory=list)
    fed_s: float = 0
    outages_s: list = field(default_factory=list)
    shifts: list = field(default_factory=list)
    """Up to each time of the delivered signal, how much the monitor has added for stalls."""

    def send(self, samples, text):
        self.process.stdin.write(text)
        self.delivered.append(samples)
        self.fed_s += len(samples) / SFREQ

    def heard(self, kind):
        lines = (line.split() for line in self.log.read_text().split("\n")[:-1])
        return [float(onset_s) for said, onset_s in lines if said == kind]

    def stall(self):
        """Until the monitor announces it, which shows that it has taken all that was sent."""
        self.process.stdin.flush()
        least_s = self.fed_s + (self.shifts[-1][1] if self.shifts else 0) - 0.1
        onset_s, *_ = eventually(lambda: [s for s in self.heard("signal_lost") if s >= least_s])
        self.shifts.append((self.fed_s, onset_s - self.fed_s))

    def own_time(self, time_s):
        return time_s + next(shift_s for until_s, shift_s in self.shifts if time_s <= until_s)


def board(name, hours, *marks):
    python = {"second": ".venv-board/bin/python"}.get(name, f".venv-{name}/python")
    return pytest.param(CHECKOUT / python, hours, id=f"{name}-{hours}h", marks=marks)


@pytest.mark.timeout(3600)  # a busy machine spreads its minute widely
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.parametrize(
    ("python", "hours"),
    [board("second", 24), *(board(name, 1, pytest.mark.boards) for name in ("arm64", "armhf"))],
)
def test_every_seizure_has_its_alarm_and_clip_and_every_outage_its_message(python, hours, real_data, workdir):
    if not python.exists():
        pytest.skip("needs the environment of `make board-venv`")
    rng, clips = np.random.default_rng(24), real_data / "chbmit/clips"
    backgrounds, seizures = pieces(clips, "preictal"), pieces(clips, "whole")
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    logger, lives = script(workdir / "logger", LOGGER), []

    def start():
        (log := workdir / f"calls-{len(lives)}").touch()
        command = (
            f"-m seizure_tf monitor --stdin {SIGNAL} --heartbeat 1 --serve 0 --out events.tsv "
            f"--clips clips --record hours --signal-loss 1.5 --notify {receiver.url} --state state.json"
        ).split()
        programs = [f"{flag}={logger} {log}" for flag in ("--on-alarm", "--on-signal-loss")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = subprocess.Popen([python, *command, *programs], env=environment, **pipes)
        lives.append(Life(process, log))
        assert json.loads(process.stdout.readline())["state"] == "starting"
        return lives[-1]

    def send_background(seconds):
        for index in rng.integers(len(backgrounds), size=round(seconds / 10)):
            life.send(*backgrounds[index])

    def set_disk(n_bytes):
        resource.prlimit(life.process.pid, resource.RLIMIT_FSIZE, (n_bytes, resource.RLIM_INFINITY))

    def wait_for_receiver():
        for title, kind in (("ALARM", "seizure"), ("signal lost", "signal_lost")):
            eventually(
                lambda t=title, k=kind: receiver.titles.count(t) == sum(len(x.heard(k)) for x in lives)
            )

    with Receiver() as receiver:
        try:
            life = start()
            for fault in rng.permutation(FAULTS):
                if fault == "full disk":
                    set_disk(0)
                elif fault in ("dead receiver", "kill"):
                    receiver.is_dead = True
                elif fault == "slow receiver":
                    receiver.awake.clear()
                elif fault == "closed stdout":
                    life.process.stdout.close()
                elif fault == "garbage":
                    send_background(30)
                    life.outages_s.append(life.fed_s)
                    life.send(np.full((1, 3), np.nan), b"\xfe" * 140_000 + b"\n")
                    life.send(np.full((30 * SFREQ - 1, 3), np.nan), b"ERR \xff\x00\n" * (30 * SFREQ - 1))
                for seizure in seizures:
                    send_background(hours * 3600 / len(FAULTS) / len(seizures) - len(seizure[0]) / SFREQ)
                    life.send(*seizure)
                send_background(0 if fault == "kill" else 90)
                life.stall()
                set_disk(resource.RLIM_INFINITY)
                if fault == "kill":  # in the midst of an event, with its alarms undelivered
                    eventually(lambda: ": signal lost" in (workdir / "state.json").read_text())
                    life.process.kill()
                    life = start()
                receiver.is_dead = False
                receiver.awake.set()
                wait_for_receiver()
            send_background(60)
            life.stall()
            wait_for_receiver()
            life.process.stdin.close()
            assert life.process.wait(PATIENCE_S) == 0
        finally:
            for each in lives:
                with each.process:
                    each.process.kill()

    signals = [np.concatenate(life.delivered) for life in lives]
    for number, signal in enumerate(signals):
        np.save(f"{number}.npy", signal.astype(np.float32))
    command = [python, "-m", "seizure_tf", "detect", "0.npy", "1.npy", *SIGNAL.split()]
    results = json.loads(subprocess.check_output(command, env=environment))
    saved = {
        path: np.stack([signal.data for signal in edfio.read_edf(path).signals], axis=1)
        for path in workdir.glob("clips/*.edf")
    }
    for life, signal, result in zip(lives, signals, results, strict=True):
        for onset_s in (event["onset_s"] for event in result["events"]):
            assert pytest.approx(life.own_time(onset_s), abs=3) in life.heard("seizure")
            assert any(holds(path, samples, signal, onset_s) for path, samples in saved.items()), onset_s
        ends_s = [0, *(end_s for end_s, _ in life.shifts[: -1 if life is lives[-1] else None])]
        onsets_s = [event["onset_s"] for event in result["events"]]
        assert np.histogram(onsets_s, ends_s)[0].all(), "each fault must meet a seizure"
        for onset_s in life.outages_s:
            assert pytest.approx(life.own_time(onset_s), abs=3) in life.heard("signal_lost")

    n_found, titles = sum(len(result["events"]) for result in results), receiver.titles
    recorded_s = sum(edfio.read_edf(path).duration for path in workdir.glob("hours/*.edf"))
    print(f"{n_found} events, {titles.count('signal lost')} outages, {recorded_s / 3600:.1f} h recorded")
    assert titles.count("ALARM") == len(saved) == (workdir / "events.tsv").read_text().count("\tsz\t")
    assert (titles.count("started"), titles[-1], "an output failed" in titles) == (2, "stopped", True)
    assert titles.count("restarted after a failure") == 1
    assert titles.count("signal back") == titles.count("signal lost") - 2  # each life ends in a stall
    assert recorded_s > 0.8 * hours * 3600  # all but the time of the full disk


def holds(path, samples, signal, onset_s):
    """Whether the clip lists an event, and has the minute before that onset and the seconds after it."""
    before_s = min(60, round(onset_s))
    wanted = signal[round(onset_s - before_s) * SFREQ : round(onset_s + 4) * SFREQ]
    for event in read_events(path.with_name(f"{path.stem}_detections.tsv")).events:
        near = round((event.onset_s - before_s) * SFREQ)
        for first in range(max(0, near - 3 * SFREQ), near + 3 * SFREQ):
            found = samples[first : first + len(wanted)]
            if found.shape == wanted.shape and all(
                np.allclose(found[n], wanted[n], atol=0.06) for n in (0, ...)
            ):
                return True
    return False
