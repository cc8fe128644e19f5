import datetime
from dataclasses import replace

import edfio

from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.read import read_recording
from tests.detection.signals import NAMES, eeg, write_edf


def test_it_follows_the_samples_and_not_the_name_or_the_header(tmp_path):
    def sha(name, signal, **header):
        return recording_sha(read_recording(write_edf(tmp_path / name, signal, **header)))

    first = sha("smith.edf", eeg(30), patient=edfio.Patient(name="Smith"))
    anonymised = {"start": datetime.datetime(2000, 1, 1), "annotations": [(1, 2, "seizure")]}
    assert sha("p1.edf", eeg(30)[:, ::-1], names=NAMES[::-1], **anonymised) == first
    assert first not in (sha("other.edf", eeg(30, seed=1)), sha("late.edf", eeg(30, [(29, 30)])))


def test_it_reads_as_little_of_a_long_recording_as_of_a_short_one():
    def n_read(seconds):
        recording, sizes = read_recording(eeg(seconds), 256), []
        counting = replace(recording, source=lambda i, a, b: sizes.append(b - a) or recording.source(i, a, b))
        recording_sha(counting)
        return sum(sizes)

    assert n_read(600) == n_read(20) == 2048
