"""Notifications, to receivers on loopback."""

import logging
import math

import pytest

from seizure_tf.live import notify
from seizure_tf.live.messages import Faults
from seizure_tf.live.monitor import monitor
from tests.detection.signals import SFREQ, eeg, write_detector, write_edf
from tests.live.harness import PATIENCE_S, Receiver, eventually, script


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
        notifier = notify.Notifier([receiver.url], Faults())
        for number in range(10):
            notifier.say(str(number), "", "failure" if number in (1, 2) else "info")
        receiver.awake.set()
        notifier.close()
    assert receiver.titles == ["0", "1", "2", "9"]
    assert sum("lost 6 messages" in note["message"] for note in receiver.received) == 1
