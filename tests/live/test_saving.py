"""Clips and hourly files, read back by two other libraries and by our own reader."""

import errno
import hashlib
import math
import os
import threading
from datetime import timedelta

import edfio
import numpy as np
import pyedflib
import pytest

from seizure_tf.live import edf_writer, outputs, saving
from seizure_tf.live.edf_writer import EdfWriter
from seizure_tf.live.monitor import monitor
from seizure_tf.recordings.collection import find_recordings
from seizure_tf.recordings.labels.events_tsv import read_events
from seizure_tf.recordings.read import read_recording
from tests.detection.signals import SFREQ, eeg, spans, write_detector, write_edf
from tests.live.harness import PATIENCE_S, START, ClockStep, Packet, follow, of_type, scripted


@pytest.fixture
def model(workdir):
    return write_detector(workdir / "my seizure model.tflite")


def samples_of(path):
    with pyedflib.EdfReader(str(path)) as file:
        found = np.stack([file.readSignal(index) for index in range(file.signals_in_file)], axis=1)
    np.testing.assert_allclose(found[:, 0], edfio.read_edf(path).signals[0].data, atol=1e-6)
    return found


def table_of(path):
    return read_events(path.with_name(f"{path.stem}_detections.tsv"))


def seconds(signal):
    return np.array_split(signal, len(signal) // SFREQ)


def replay(source, model, **options):
    return list(monitor(replay=source, speed=math.inf, model=model, **options))


def test_a_clip_holds_the_raw_channels_around_its_event_and_is_no_label(workdir):
    signal = eeg(400, [(200, 230)], n_chans=6) * [1, 1, -1, -1, 0, 1]
    night = write_edf(workdir / "night.edf", signal, ["C3", "C4", "O1", "O2", "ECG", "Counter"])
    model = write_detector(workdir / "my seizure model.tflite", montage="bipolar")
    (alarm,) = of_type("event_start", replay(night, model, clips="clips"))
    (entry,) = find_recordings("clips")
    assert alarm["clip"] == str(workdir / "clips/2024-05-01_22-03-20_clip.edf")
    assert [channel.name for channel in entry.recording.channels] == ["C3", "C4", "O1", "O2", "ECG"]
    first = round((entry.start - START).total_seconds() * SFREQ)
    assert (first / SFREQ, entry.duration_s) == pytest.approx((20, 270), abs=1)
    found = samples_of(entry.path)
    np.testing.assert_allclose(found, signal[first : first + len(found), :5], atol=0.1)
    assert (entry.labelled_by, entry.seizures, entry.labels.notes) == (None, (), ())

    sha256, table = hashlib.sha256(model.read_bytes()).hexdigest(), table_of(entry.path)
    assert (spans(table.events), table.recording_duration_s) == ([(180, 210)], entry.duration_s)
    assert table.extra == {"model": model.name, "modelSha256": sha256}
    marks = [(round(mark.onset), mark.text) for mark in edfio.read_edf(entry.path).annotations]
    assert marks == [(0, f"model sha256 {sha256}"), (184, "alarm")]
    assert b"my_seizure_model.tflite" in entry.path.read_bytes()[:256]


def test_the_minutes_before_an_alarm_are_on_disk_when_it_rises(monkeypatch, model):
    running = scripted(monkeypatch, seconds(eeg(260, [(240, 260)])), model, clips="clips")
    loop = running.run(lambda: False)
    alarm = next(m for tick in loop for m in tick if m["type"] == "event_start")
    assert len(samples_of(alarm["clip"])) / SFREQ >= 180 + alarm["alarm_s"] - alarm["onset_s"]
    loop.close()


def test_close_events_each_have_a_clip_that_lists_both_and_a_gap_keeps_its_length(
    monkeypatch, model, workdir
):
    steps = [*seconds(eeg(30, [(10, 20)])), 20, *seconds(eeg(100, [(10, 20)]))]
    follow(scripted(monkeypatch, steps, model, clips="clips"))
    first, second = sorted(workdir.glob("clips/*.edf"))
    assert spans(table_of(first).events) == spans(table_of(second).events) == [(10, 20), (60, 70)]
    assert not np.ptp(samples_of(second)[30 * SFREQ : 50 * SFREQ], axis=0).any()
    np.testing.assert_allclose(samples_of(second)[50 * SFREQ :][:99], steps[31][:99], atol=0.06)


@pytest.mark.parametrize("sfreq", [256, 173.61])
def test_the_hourly_files_join_to_the_sample(model, workdir, monkeypatch, sfreq):
    monkeypatch.setattr(saving, "LONGEST_FILE_S", 45)
    signal = eeg(120, [(40, 55)], sfreq)
    replay(signal, model, sfreq=sfreq, unit="uV", record="all")
    paths = sorted(workdir.glob("all/*.edf"))
    joined = np.concatenate([samples_of(path) for path in paths])
    np.testing.assert_allclose(joined[: len(signal)], signal, atol=0.06)
    first, second, _ = map(read_recording, paths)
    assert first.channels[0].sfreq == pytest.approx(sfreq, rel=1e-6)
    assert (second.start - first.start).total_seconds() == pytest.approx(first.duration_s, abs=1e-3)
    assert [spans(table_of(path).events) for path in paths] == [[(40, 45)], [(0, 10)], []]


def test_samples_that_gathered_during_the_start_are_dated_before_it(monkeypatch, model, workdir):
    signal = eeg(40, [(18, 30)])
    steps = [Packet(signal[: 15 * SFREQ]), *seconds(signal[15 * SFREQ :])]
    follow(scripted(monkeypatch, steps, model, clips="clips", out="log.tsv"))
    (clip,) = workdir.glob("clips/*.edf")
    assert clip.name == "2024-05-01_22-00-03_clip.edf"
    assert read_recording(clip).start == read_events("log.tsv").start == START - timedelta(seconds=15)


def test_the_files_follow_a_clock_that_is_set_after_the_start(monkeypatch, model, workdir):
    steps = seconds(eeg(90, [(60, 70)]))
    steps.insert(15, ClockStep(3600))
    follow(scripted(monkeypatch, steps, model, clips="clips", record="all", out="log.tsv"))
    true_start = START + timedelta(hours=1)
    early, late = map(read_recording, sorted(workdir.glob("all/*.edf")))
    assert (early.duration_s <= 30, early.duration_s + late.duration_s) == (True, 90)
    assert late.start == true_start + timedelta(seconds=early.duration_s)
    assert [path.name for path in workdir.glob("clips/*.edf")] == ["2024-05-01_23-01-00_clip.edf"]
    assert read_events("log.tsv").start == true_start


def test_the_range_follows_an_offset_and_a_drift_but_no_glitch(tmp_path):
    signal = eeg(40)
    signal[:, 0] += 60_000
    signal[:, 1] += np.linspace(0, 20_000, len(signal))
    signal[: 10 * SFREQ, 2] = 187_500  # at the amplifier's limit
    signal[[5000, 6000], 3] = 900_000, np.nan
    file = EdfWriter(tmp_path / "a.edf", ["µ", "b", "c", "EDF Annotations"], SFREQ, START, "")
    for piece in np.array_split(signal, 33):
        file.append(piece, sync=False)
    error = np.abs(samples_of(file.path) - signal)
    error[[5000, 6000], 3] = error[: 10 * SFREQ, 2] = 0
    assert (error.max(axis=0) < [0.06, 0.8, 0.06, 0.06]).all(), error.max(axis=0)


def test_the_limit_removes_the_oldest_unreviewed_files_and_nothing_else(model, workdir):
    def night(day):
        path = write_edf(workdir / "night.edf", eeg(60, [(20, 30)]), start=START + timedelta(day))
        return replay(path, model, clips="clips", clips_limit="620kB")

    own = write_edf(workdir / "clips/2020-01-01_00-00-00_clip.edf", eeg(60))
    night(0)
    (workdir / "clips/2024-05-01_22-00-20_clip_review.tsv").touch()
    for day in range(1, 5):
        assert not of_type("output_failed", night(day))
    assert sorted(path.name[:10] for path in workdir.glob("clips/*_detections.tsv")) == [
        "2024-05-01",
        "2024-05-03",
        "2024-05-04",
        "2024-05-05",
    ]
    assert (own.exists(), len(list(workdir.glob("clips/*.edf")))) == (True, 5)


def test_a_small_limit_holds_for_the_recording(model, workdir):
    replay(eeg(600), model, sfreq=SFREQ, unit="uV", record="all", record_limit=0.5)
    assert 250_000 < sum(path.stat().st_size for path in workdir.glob("all/*")) <= 500_000


def test_a_full_disk_is_announced_and_the_clip_follows_when_there_is_room(monkeypatch, model, workdir):
    def append(self, samples, sync):
        if 100 < running.source.now < 700:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(self, samples, sync)

    real, signal = EdfWriter.append, eeg(800, [(200, 220)])
    monkeypatch.setattr(edf_writer.EdfWriter, "append", append)
    running = scripted(monkeypatch, np.split(signal, 80), model, clips="clips", record="all")
    messages = follow(running)
    assert of_type("event_start", messages)[0]["clip"] is None
    for output in ("--clips", "--record"):
        assert [m["type"] for m in messages if m.get("output") == output] == ["output_failed", "output_back"]
    (clip,) = workdir.glob("clips/*.edf")
    assert (spans(table_of(clip).events), len(samples_of(clip)) // SFREQ) == (
        [(180, 200)],
        pytest.approx(260, abs=1),
    )
    np.testing.assert_allclose(
        samples_of(max(workdir.glob("all/*.edf"), key=os.path.getmtime))[-99:], signal[-99:], atol=0.06
    )


def test_a_hung_disk_holds_up_no_alarm(monkeypatch, model, workdir):
    def steps():
        yield from seconds(eeg(100, [(10, 20), (60, 70)]))
        answered.set()

    answered, real = threading.Event(), saving.Clips.save
    monkeypatch.setattr(saving.Clips, "save", lambda *given: answered.wait() and real(*given))
    running = scripted(monkeypatch, steps(), model, clips="clips")
    for name in ("_ALARM_WAIT_S", "_PRINT_WAIT_S", "_HUNG_S"):
        monkeypatch.setattr(outputs, name, 0.05)
    messages = follow(running)
    assert [message["clip"] for message in of_type("event_start", messages)] == [None, None]
    assert "has not answered" in of_type("output_failed", messages)[0]["error"]
    assert running.outputs.writers["--clips"].outbox.wait(PATIENCE_S)
    assert len(list(workdir.glob("clips/*.edf"))) == 2
