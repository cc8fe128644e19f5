"""The unit and the scripts of docs/raspberry-pi.md work as printed, with a terminal for the serial port."""

import configparser
import json
import os
import pty
import re
import shlex
import shutil
import signal
import socket
import subprocess
from contextlib import suppress

import pytest

from tests.boards.requirements import CHECKOUT
from tests.detection.signals import as_lines, eeg, write_detector
from tests.live.harness import PATIENCE_S, PROGRAM, eventually, script

PAGE = (CHECKOUT / "docs/raspberry-pi.md").read_text()


def block(start):
    return re.search(rf"```\w+\n({re.escape(start)}\n.*?)```", PAGE, re.DOTALL)[1]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize(("watchdog", "is_faulty"), [("30", False), ("soon", True)])
def test_systemd_accepts_the_unit(workdir, watchdog, is_faulty):
    unit = workdir / "seizure-tf.service"
    unit.write_text(block("[Unit]").replace("WatchdogSec=30", f"WatchdogSec={watchdog}"))
    said = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True).stderr
    assert (unit.name in said) == is_faulty, said  # it exits with 0 after a setting that it ignores


def test_the_unit_rings_reloads_and_leaves_the_buzzer_off_at_a_stop(workdir):
    device, port = pty.openpty()
    script(workdir / "serial", block("#!/bin/sh\n# serial").replace("/dev/ttyUSB0", os.ttyname(port)))
    script(workdir / "alarm", block("#!/bin/sh\n# alarm").replace("sleep 10", f"sleep {PATIENCE_S}"))
    script(workdir / "pinctrl", 'echo "$$ $PPID $*" >> calls')
    (calls := workdir / "calls").touch()
    (link := workdir / "model.tflite").symlink_to(write_detector(workdir / "first.tflite"))

    unit = configparser.ConfigParser()
    unit.read_string(block("[Unit]").replace("\\\n", ""))
    assert "KillMode" not in unit["Service"], "the default sends SIGTERM to the alarm program too"
    command = re.sub(r"/home/pi/\S+", shlex.join(PROGRAM), unit["Service"]["ExecStart"])
    arguments = shlex.split(command.replace("0.0.0.0:8080", "0"))
    environment = os.environ | {"PATH": f"{workdir}:{os.environ['PATH']}", "NOTIFY_SOCKET": "manager"}
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        os.fdopen(device, "w") as cable,
        os.fdopen(port),
    ):
        manager.bind("manager")
        manager.settimeout(PATIENCE_S)
        with subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE, process_group=0) as service:
            try:
                messages = map(json.loads, service.stdout)
                assert manager.recv(99) == b"READY=1"
                print(as_lines(eeg(12, [(3, 12)])), end="", file=cable, flush=True)
                alarm_pid = int(eventually(calls.read_text).split()[1])

                link.unlink()
                link.symlink_to(write_detector(workdir / "second.tflite", threshold=0.6))
                service.send_signal(signal.SIGHUP)
                assert next(m for m in messages if m["type"] == "model_loaded")["model"] == "second.tflite"

                for group in (service.pid, alarm_pid):
                    os.killpg(group, signal.SIGTERM)
                assert ([*messages][-1]["n_events"], service.wait()) == (1, 0)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(service.pid, signal.SIGKILL)
    eventually(lambda: re.search(rf" {alarm_pid} set 17 op dl\n", calls.read_text()))
    assert "\tsz\t" in (workdir / "events.tsv").read_text()
    assert [len(list(workdir.glob(f"{folder}/*.edf"))) for folder in ("clips", "hours")] == [1, 1]
