"""The service and the alarm program of docs/raspberry-pi.md work as printed."""

import configparser
import os
import re
import shlex

from tests.boards.requirements import CHECKOUT
from tests.detection.signals import eeg, write_detector, write_edf

PAGE = (CHECKOUT / "docs/raspberry-pi.md").read_text()


def block(first_line):
    return re.search(rf"```\w+\n({re.escape(first_line)}\n.*?)```", PAGE, re.DOTALL)[1]


def write_program(path, text):
    path.write_text(text)
    path.chmod(0o755)


def test_the_services_command_runs_the_alarm_program(cli, workdir, monkeypatch):
    write_program(workdir / "alarm", block("#!/bin/sh"))
    for stand_in in ("pinctrl", "sleep"):
        write_program(workdir / stand_in, f'#!/bin/sh\necho {stand_in} "$@" >> "$HOME/calls"\n')
    monkeypatch.setenv("HOME", str(workdir))
    monkeypatch.setenv("PATH", f"{workdir}{os.pathsep}{os.environ['PATH']}")
    write_edf(workdir / "night.edf", eeg(90, loud=[(40, 60)]))
    write_detector(workdir / "m.tflite")

    unit = configparser.ConfigParser()
    unit.read_string(block("[Unit]"))
    command = unit["Service"]["ExecStart"].replace("/home/pi", shlex.quote(str(workdir)))
    replayed = re.sub(r"--lsl \S+", "--replay night.edf --speed 1000 --model m.tflite", command)
    assert cli(*shlex.split(replayed)[1:]).code == 0

    assert re.fullmatch(
        r"\d{4}-\S+ seizure on \S+, confidence [01]\.\d+\n", (workdir / "alarms.log").read_text()
    )
    assert (workdir / "calls").read_text() == "pinctrl set 17 op dh\nsleep 10\npinctrl set 17 op dl\n"
    assert "\tsz\t" in (workdir / "events.tsv").read_text()
