"""The monitor's loop, on a scripted source and a clock that only the script moves."""

import gc
import hashlib
import os
import socket
import sys
import time
import tracemalloc
from contextlib import suppress
from datetime import datetime
from functools import partial

import numpy as np
import pytest

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.detection.detect import detect
from seizure_tf.detection.findings import describe_event
from seizure_tf.errors import InputError
from seizure_tf.live import saving, session
from seizure_tf.live.messages import describe_message
from seizure_tf.recordings.labels.events_tsv import read_events
from tests.detection.signals import NAMES, SFREQ, eeg, spans, write_detector, write_predictor
from tests.live.harness import Packet, Pause, follow, of_type, scripted, states, ticks

LOSS = ("signal_lost", "signal_back")


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    return {
        "detector": write_detector(folder / "d.tflite"),
        "predictor": write_predictor(folder / "p.tflite"),
    }


@pytest.fixture
def start(models, monkeypatch):
    return lambda steps, kind="detector", **options: scripted(monkeypatch, steps, models[kind], **options)


@pytest.mark.parametrize("kind", ["detector", "predictor"])
@pytest.mark.parametrize("n_chunks", [1, 17, 600])
def test_any_chunking_gives_the_events_of_detect(start, models, kind, n_chunks):
    signal = eeg(90, [(5, 30), (60, 90)]) + 40_000
    signal[35 * SFREQ : 40 * SFREQ] = 0
    signal[50 * SFREQ] = np.nan
    expected = detect(signal, models[kind], sfreq=SFREQ, channels=NAMES)
    cuts = np.sort(np.random.default_rng(n_chunks).choice(np.arange(1, len(signal)), n_chunks - 1, False))
    running = start(np.split(signal, cuts), kind)
    ended = [message for message in follow(running) if message["type"] == "event_end"]
    assert tuple(running.findings.events) == expected.events != ()
    assert tuple(running.findings.no_signal(90)) == expected.no_signal != ()
    assert describe_event(expected.events[-1]).items() <= ended[-1].items()


def test_the_states_of_a_quiet_signal_with_one_seizure(start):
    messages = follow(start(ticks(eeg(40, [(10, 20)]))))
    assert states(messages) == ["starting", "monitoring", "seizure", "monitoring"]
    (alarm,) = [message for message in messages if message["type"] == "event_start"]
    assert alarm["at"] == pytest.approx(14.1, abs=0.25)


@pytest.mark.parametrize("settings", [{}, {"hop_s": 10}, {"kind": "predictor"}])
@pytest.mark.parametrize("fault", ["stall", "flat", "nan"])
def test_silence_shows_within_two_seconds_whatever_the_window(start, fault, settings):
    silence = [5] if fault == "stall" else ticks(np.full((5 * SFREQ, 4), np.nan if fault == "nan" else 3.0))
    messages = follow(start([*ticks(eeg(12)), *silence, *ticks(eeg(12))], **settings))
    assert states(messages) == ["starting", "monitoring", "no signal", "monitoring"]
    assert 12 < next(message["at"] for message in messages if message.get("state") == "no signal") < 14


def test_a_source_that_never_speaks_is_no_signal_and_leaves_no_all_clear(start, tmp_path):
    running = start([3], out=tmp_path / "events.tsv")
    with pytest.raises(InputError, match="ended without"):
        follow(running)
    assert running.state == "no signal"
    assert len((tmp_path / "events.tsv").read_text().splitlines()) == 1


def test_a_long_stall_closes_the_open_event_and_later_times_stay_true(start):
    running = start([*ticks(eeg(20, [(10, 20)])), 60, *ticks(eeg(20, [(5, 15)]))])
    messages = follow(running)
    assert spans(running.findings.events) == [(10, 19), (85, 95)]
    assert next(message["at"] for message in messages if message["type"] == "event_end") < 32
    assert states(messages)[2:5] == ["seizure", "no signal", "monitoring"]


def test_it_says_when_it_falls_behind_and_when_it_has_caught_up(start):
    def steps():
        for waited_s in (0, 1, 3, 4, 1, 0.1, 0):
            running.source.waited_s = waited_s
            yield eeg(1)

    running = start(steps())
    said = [(m["type"], m["time_s"]) for m in follow(running) if m["type"] in ("behind", "caught_up")]
    assert said == [("behind", 3), ("caught_up", 6)]


def test_an_event_is_on_disk_before_it_is_announced_and_its_row_grows(start, tmp_path):
    out, on_disk = tmp_path / "events.tsv", []
    running = start(ticks(eeg(40, [(10, 30)])), out=out)
    for _ in running.run(lambda: False):
        if running.open_event:
            (row,) = read_events(out).events
            on_disk.append(round(row.duration_s))
            running.outputs.finish_files()
    assert (on_disk[0], on_disk[-1]) == (4, 20)


def test_a_full_disk_stops_nothing_and_the_events_follow_later(start, tmp_path, monkeypatch, caplog):
    def write(path, content):
        if 5 < running.source.now < 35:
            raise InputError("Cannot write: no space.")
        path.write_bytes(content)

    running = start(ticks(eeg(40, [(10, 20)])), out=tmp_path / "events.tsv")
    monkeypatch.setattr(saving, "write_bytes", write)
    messages = follow(running)
    assert "seizure" in states(messages)
    assert [m["type"] for m in messages if m.get("output") == "--out"] == ["output_failed", "output_back"]
    assert spans(read_events(tmp_path / "events.tsv").events) == [(10, 20)]
    assert caplog.text.count("no space") == 1


@pytest.mark.parametrize(("packet_s", "max_pause_s"), [(2, None), (5, None), (8, 9)])
def test_steady_packets_are_no_stall_but_a_missing_one_is(start, packet_s, max_pause_s):
    packets = np.split(eeg(80, [(20, 40)]), 80 // packet_s)
    steps = [step for packet in packets for step in (Packet(packet), Pause(packet_s))]
    running = start([*steps, 2 * packet_s, Packet(packets[0])], max_pause_s=max_pause_s)
    messages = follow(running)
    assert states(messages)[:5] == ["starting", "monitoring", "seizure", "monitoring", "no signal"]
    stall = next(message for message in messages if message.get("state") == "no signal")
    assert 80 < stall["at"] < 83
    assert stall["reason"] == "stall"


@pytest.mark.parametrize("fault", ["stall", "flat"])
def test_only_a_lasting_loss_is_announced_and_so_is_its_end(start, fault):
    def outage(seconds):
        return [seconds] if fault == "stall" else ticks(np.zeros((seconds * SFREQ, 4)))

    good = ticks(eeg(20))
    messages = follow(start([*good, *outage(6), *good, *outage(30), *good], "predictor"))
    (lost,), (back,) = of_type("signal_lost", messages), of_type("signal_back", messages)
    assert (lost["onset_s"], lost["at"]) == (pytest.approx(46, abs=5), pytest.approx(54, abs=4))
    assert back["duration_s"] == pytest.approx(34, abs=6)


def test_a_loss_within_one_chunk_and_a_source_that_never_speaks_are_announced(start):
    signal = eeg(60)
    signal[20 * SFREQ : 40 * SFREQ] = np.nan
    messages = follow(start([15, signal]))
    said = [(m["type"], round(m["duration_s"] / 5) * 5) for m in messages if m["type"] in LOSS]
    assert said == [("signal_lost", 10), ("signal_back", 15), ("signal_lost", 20), ("signal_back", 20)]


def test_the_engines_reasons_and_warnings_are_passed_on(tmp_path, monkeypatch):
    signal = eeg(40)
    signal[10 * SFREQ : 30 * SFREQ] = 0
    model = write_detector(tmp_path / "bonn.tflite", trained_on={"data": "bonn"})
    messages = follow(scripted(monkeypatch, ticks(signal), model))
    (warning,), (lost,) = of_type("signal_warning", messages), of_type("signal_lost", messages)
    assert "intracranial EEG" in describe_message(warning)
    assert describe_message(lost) == "SIGNAL LOST: flat, saturated or missing samples"
    assert of_type("channels", messages)[0]["reasons"] == dict.fromkeys(NAMES, "flat")


def test_heartbeats_go_on_through_a_stall_and_every_message_has_the_time(start, models):
    messages = follow(start([*ticks(eeg(10)), 10], heartbeat_s=4))
    beats = [(m["at"], m["state"]) for m in of_type("heartbeat", messages)]
    assert beats[:5] == [
        (0, "starting"),
        (4, "monitoring"),
        (8, "monitoring"),
        (12, "no signal"),
        (16, "no signal"),
    ]
    assert all(datetime.fromisoformat(message["time"]).tzinfo for message in messages)
    sha256 = hashlib.sha256(models["detector"].read_bytes()).hexdigest()
    assert (messages[0]["model"], messages[0]["model_sha256"]) == ("d.tflite", sha256)


@pytest.mark.skipif(os.name != "posix", reason="needs Unix sockets")
def test_only_the_loop_feeds_the_watchdog(start, workdir, monkeypatch):
    def received():
        with suppress(BlockingIOError):
            while True:
                yield manager.recv(100)

    monkeypatch.setenv("NOTIFY_SOCKET", "manager")
    monkeypatch.setenv("WATCHDOG_USEC", "4")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("manager")
        manager.setblocking(False)
        loop = start(ticks(eeg(5))).run(lambda: False)
        next(loop)
        time.sleep(0.1)  # the loop hangs for many times the limit
        assert list(received()) == [b"READY=1", b"WATCHDOG=1"]
        next(loop)
        loop.close()
        assert list(received()) == [b"WATCHDOG=1", b"STOPPING=1"]


def reloading(monkeypatch, folder, signal, at_s, replace_model, **settings):
    """A session whose model's file is replaced at `at_s`, and loaded again 2 s of signal later."""
    path, asked = write_detector(folder / "model.tflite", **settings), []

    def steps():
        for piece in ticks(signal):
            if running.time_s == at_s:
                replace_model(path)
                asked.append(True)
            if running.time_s == at_s + 2 and running._reload:
                running._reload.join()
            yield piece

    running = scripted(monkeypatch, steps(), path)
    return running, follow(running, lambda: bool(asked) and asked.pop())


@pytest.mark.parametrize("at_s", [8, 22, 27], ids=["quiet", "before the alarm", "in the event"])
def test_a_reload_loses_no_sample_and_raises_no_second_alarm(monkeypatch, tmp_path, at_s):
    signal = eeg(60, [(20, 40)])
    new = partial(write_detector, threshold=0.6, montage="bipolar")
    signal[:, 2:] *= -1
    running, messages = reloading(monkeypatch, tmp_path, signal, at_s, new)
    assert states(messages) == ["starting", "monitoring", "seizure", "monitoring"]
    assert spans(running.findings.events) == [(20, 40)]
    (loaded,) = of_type("model_loaded", messages)
    assert (loaded["changed"], running.detector.threshold, running.time_s) == (True, 0.6, 60)
    assert "-" in running.engine.layout.channels[0]
    assert of_type("event_end", messages)[0]["alarm_s"] == of_type("event_start", messages)[0]["alarm_s"]


def test_a_reloaded_model_starts_with_the_baseline_that_it_would_have_had(monkeypatch, tmp_path):
    signal = eeg(100) * np.repeat([1, 2], [80 * SFREQ, 20 * SFREQ])[:, None]
    new = partial(write_detector, conditioning=Conditioning(background_s=60).to_dict())
    running, _ = reloading(monkeypatch, tmp_path, signal, 80, new)
    expected = detect(signal, tmp_path / "model.tflite", sfreq=SFREQ, channels=NAMES).probabilities
    np.testing.assert_allclose([p for _, p in running.probabilities][-15:], expected[-15:], atol=1e-6)


@pytest.mark.parametrize(("old", "new", "expected"), [(0.001, 0.5, (0, 30)), (1.0, 0.001, (0, 60))])
def test_a_reload_ends_an_event_or_opens_one_as_the_new_model_sees_it(
    monkeypatch, tmp_path, old, new, expected
):
    running, messages = reloading(
        monkeypatch, tmp_path, eeg(60), 29, partial(write_detector, threshold=new), threshold=old
    )
    assert spans(running.findings.events) == [pytest.approx(expected, abs=2)]
    assert len(of_type("event_start", messages)) == 1


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[:500]),
        flip_a_bit,
        write_predictor,
        partial(write_detector, n_chans=2, channels=("F7", "F8")),
    ],
    ids=["missing", "cut off", "damaged", "a predictor", "other channels"],
)
def test_a_bad_file_leaves_the_old_model_running(monkeypatch, tmp_path, spoil):
    running, messages = reloading(monkeypatch, tmp_path, eeg(40, [(20, 30)]), 10, spoil)
    (refusal,) = of_type("model_refused", messages)
    assert refusal["model_sha256"] == messages[0]["model_sha256"]
    assert spans(running.findings.events) == [(20, 30)]


def test_memory_does_not_grow(start, monkeypatch):
    monkeypatch.setattr(session, "_LATENCIES_KEPT", 10)
    sizes = []

    def steps():
        for minute in range(40):
            if minute in (10, 39):
                gc.collect()
                (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
                sizes.append(tracemalloc.get_traced_memory()[0])
            yield block

    block, running = eeg(60), start(steps())
    follow(start([block]))  # imports are not growth
    tracemalloc.start()
    try:
        follow(running)
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 10_000  # one number kept for each window would be 14,000
