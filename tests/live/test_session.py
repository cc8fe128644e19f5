"""The monitor's loop, on a scripted source and a clock that only the script moves."""

import gc
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from seizure_tf.detection.detect import detect
from seizure_tf.detection.detector import load_detector
from seizure_tf.detection.findings import describe_event, events_table
from seizure_tf.errors import InputError
from seizure_tf.live import event_log, session
from seizure_tf.live.sources.source import LiveSignal, SignalOptions
from seizure_tf.recordings.labels.events_tsv import read_events
from seizure_tf.recordings.recording import Channel
from tests.detection.signals import NAMES, SFREQ, eeg, spans, write_detector, write_predictor


class Scripted:
    """Each step is a block of samples, which takes its own duration to arrive, or seconds of silence."""

    name, start, finished = "script", None, False

    def __init__(self, steps, detector):
        self.now, self.waited_s = 0.0, 0.0
        self._steps, self._silence_s, self._gap_s = iter(steps), 0.0, 0.0
        self._signal = LiveSignal(self.name, SignalOptions(choose_channels=detector.choose_channels))
        self._signal.describe([Channel(name, SFREQ, "uV") for name in NAMES])

    def read(self, n_wanted, timeout_s):
        if self._silence_s > 0:
            self.now, self._silence_s = self.now + timeout_s, self._silence_s - timeout_s
            return None
        step = next(self._steps, None)
        self.finished = step is None
        if not isinstance(step, np.ndarray):
            self._silence_s = self._gap_s = step or 0
            return None
        self.now += len(step) / SFREQ
        gap_s, self._gap_s = self._gap_s, 0
        return self._signal.chunk(step, self.now, self.waited_s, gap_s)

    def close(self):
        pass


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    return {
        "detector": write_detector(folder / "d.tflite"),
        "predictor": write_predictor(folder / "p.tflite"),
    }


@pytest.fixture
def start(models, monkeypatch):
    def make(steps, kind="detector", out=None, **settings):
        detector = load_detector(models[kind], **settings)
        source = Scripted(steps, detector)
        for module in (session, event_log):
            monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: source.now))
        log = out and event_log.EventLog(out, events_table(detector, [], [], 0, None))
        return session.Session(source, detector, log, None)

    return make


def follow(running):
    """Each message, with the time on the script's clock at which it was given."""
    return [{**message, "at": running.source.now} for tick in running.run(lambda: False) for message in tick]


def ticks(signal):
    return np.array_split(signal, len(signal) // 64)


def states(messages):
    return [message["state"] for message in messages if message["type"] == "state"]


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
    assert (on_disk[0], on_disk[-1]) == (4, 20)


def test_a_full_disk_stops_nothing_and_the_events_follow_later(start, tmp_path, monkeypatch, caplog):
    def write(path, content):
        if 5 < running.source.now < 35:
            raise InputError("Cannot write: no space.")
        path.write_bytes(content)

    running = start(ticks(eeg(40, [(10, 20)])), out=tmp_path / "events.tsv")
    monkeypatch.setattr(event_log, "write_bytes", write)
    assert "seizure" in states(follow(running))
    assert spans(read_events(tmp_path / "events.tsv").events) == [(10, 20)]
    assert caplog.text.count("no space") == 1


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
