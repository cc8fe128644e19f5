"""Notifications, to receivers on loopback."""

import logging
import math
import os
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager
from getpass import getuser

import pytest

from seizure_tf.live import notify
from seizure_tf.live.messages import Faults
from seizure_tf.live.monitor import monitor
from tests.detection.signals import SFREQ, as_lines, eeg, write_detector, write_edf
from tests.live.harness import PATIENCE_S, Monitor, Receiver, eventually, script

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(notify, "_FIRST_RETRY_S", 0.01)
    monkeypatch.setattr(notify, "_GRACE_S", PATIENCE_S)


@pytest.fixture
def night(workdir):
    signal = eeg(80, [(10, 20)])
    signal[40 * SFREQ : 60 * SFREQ] = 0
    return write_edf(workdir / "night.edf", signal), write_detector(workdir / "loud.tflite", trained_on={})


def test_what_is_sent_and_that_the_url_stays_secret(cli, night, workdir, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    program = script(workdir / "alarm", "env > seen")
    with Receiver() as first, Receiver() as second:
        monkeypatch.setenv("SEIZURE_TF_NOTIFY", second.url)
        arguments = ["--replay", night[0], "--speed", "inf", "--model", night[1], "--on-alarm", program]
        outcome = cli("monitor", *arguments, "--notify", first.url, "--json")
    assert first.titles == second.titles == ["started", "ALARM", "signal lost", "signal back", "stopped"]
    assert "on C3, C4, O1, O2" in first.received[1]["message"]
    seen = eventually(lambda: (workdir / "seen").exists() and (workdir / "seen").read_text())
    assert "s3cret" not in outcome.out + outcome.err + caplog.text + seen


@pytest.mark.parametrize("url", ["nothing://user:s3cret@127.0.0.1", "s3cret", "json://"])
def test_a_wrong_url_is_refused_without_being_shown(cli, night, caplog, url):
    outcome = cli("monitor", "--replay", night[0], "--notify", url)
    assert (outcome.code, "URL number 1" in outcome.err) == (2, True)
    assert "s3cret" not in outcome.err + caplog.text


def test_a_start_that_fails_is_announced(cli, night):
    with Receiver() as receiver:
        assert (
            cli("monitor", "--replay", night[0], "--model", "gone.tflite", "--notify", receiver.url).code == 2
        )
    assert receiver.titles == ["could not start"]


def test_a_dead_and_a_slow_receiver_hold_up_nothing_and_get_it_all_in_order(night):
    with Receiver() as dead, Receiver() as slow:
        dead.is_dead = True
        slow.awake.clear()
        for message in monitor(replay=night[0], speed=math.inf, model=night[1], notify=[dead.url, slow.url]):
            if message["type"] == "signal_back":
                eventually(lambda: dead.n_refused > 1)
                assert dead.titles == slow.titles == []
                dead.is_dead = False
                slow.awake.set()
    sent = ["started", "ALARM", "signal lost", "signal back", "stopped"]
    assert dead.titles == [title for title in slow.titles if "output" not in title] == sent
    assert "an output failed" in slow.titles


def test_a_full_queue_drops_alarms_last_and_says_so(monkeypatch):
    monkeypatch.setattr(notify, "MOST_QUEUED", 4)
    with Receiver() as receiver:
        receiver.awake.clear()
        notifier = notify.Notifier([receiver.url], Faults(), {})
        for number in range(10):
            notifier.say(str(number), "", "failure" if number in (1, 2) else "info")
        receiver.awake.set()
        notifier.close()
    assert receiver.titles == ["0", "1", "2", "9"]
    assert sum("lost 6 messages" in note["message"] for note in receiver.received) == 1


@pytest.mark.skipif(not MOSQUITTO, reason="needs mosquitto")
@pytest.mark.filterwarnings("ignore:ssl.PROTOCOL_TLS is deprecated")  # in Apprise
def test_an_mqtt_broker_that_is_down_at_the_start_and_again_later_gets_every_alarm(workdir):
    certificate = "req -x509 -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout key.pem -out broker.pem"
    subprocess.run(["openssl", *certificate.split()], check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = (
        f"user {getuser()};allow_anonymous true;listener {port} 127.0.0.1;certfile broker.pem;keyfile key.pem"
    )
    (workdir / "broker.conf").write_text(settings.replace(";", "\n") + "\n")
    subscribe = f"mosquitto_sub -h 127.0.0.1 -p {port} --cafile broker.pem --insecure -t eeg -C 1"

    @contextmanager
    def broker():
        with subprocess.Popen([MOSQUITTO, "-c", "broker.conf"]) as process:
            try:
                yield
            finally:
                process.kill()

    faults = Faults()
    notifier = notify.Notifier([f"mqtts://127.0.0.1:{port}/eeg?verify=no&qos=1&retain=yes"], faults, {})
    for text in ("first", "second"):
        notifier.say("ALARM", text, "failure")
        eventually(lambda: faults.current)
        with broker():
            eventually(lambda: not notifier.undelivered)
            assert text in subprocess.check_output(subscribe.split(), text=True, timeout=PATIENCE_S)
            assert sum(thread.name.startswith("paho") for thread in threading.enumerate()) == 1
    notifier.close()


def test_the_next_start_announces_a_kill_and_sends_what_was_left(cli, night, workdir):
    state = workdir / "state.json"
    with Receiver() as receiver:
        receiver.is_dead = True
        shared = ["--model", night[1], "--notify", receiver.url, "--state", state]
        with Monitor("--stdin", "--sfreq", SFREQ, *shared) as killed:
            killed.send(as_lines(eeg(20, [(10, 20)])))
            eventually(lambda: state.exists() and "ALARM" in state.read_text())
        assert "s3cret" not in state.read_text()
        receiver.is_dead = False
        assert cli("monitor", "--replay", "gone.edf", *shared).code == 2
        assert receiver.titles[:2] + receiver.titles[-1:] == ["started", "ALARM", "could not start"]
        for expected in (["started", "restarted after a failure", "ALARM"], ["started", "ALARM"]):
            receiver.received.clear()
            assert cli("monitor", "--replay", night[0], "--speed", "inf", "--json", *shared).code == 0
            assert (receiver.titles[: len(expected)], state.exists()) == (expected, False)


def test_a_clean_stop_keeps_what_a_dead_receiver_has_missed(night, monkeypatch):
    with Receiver() as receiver:
        options = {"model": night[1], "notify": receiver.url, "state": "state.json"}
        for receiver.is_dead, grace_s in ((True, 0), (False, PATIENCE_S)):
            monkeypatch.setattr(notify, "_GRACE_S", grace_s)
            list(monitor(replay=night[0], speed=math.inf, **options))
            eventually(lambda: all(thread.name != "seizure-tf notify" for thread in threading.enumerate()))
    assert receiver.titles == 2 * ["started", "ALARM", "signal lost", "signal back", "stopped"]


@pytest.mark.parametrize("content", ["", "notes", "[]", '{"last_seen": null, "undelivered": {"a": [[]]}}'])
def test_a_file_that_is_no_state_file_is_left_alone_and_stops_nothing(night, workdir, content):
    (state := workdir / "mine.json").write_text(content)
    *_, stopped = monitor(replay=night[0], speed=math.inf, model=night[1], state=state)
    assert (stopped["n_events"], stopped["failed_outputs"], state.read_text()) == (1, ["--state"], content)
