"""Several sources, and their preprocessing into one file."""

import logging
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from seizure_tf import InputError, condition, open_signal, read_recording, train
from seizure_tf.training.detector import trainer
from seizure_tf.training.detector.corpus import open_corpus
from tests.training.detector.ward import write_patient


@pytest.fixture
def sources(workdir):
    """Two hospitals that share one code, and a third without a seizure."""
    for seed, name in enumerate(["a/sub-1", "a/sub-2", "b/sub-2", "b/sub-3", "quiet/sub-4"]):
        write_patient(workdir / name / "night.edf", 200, [] if "quiet" in name else [(20, 40)], seed)
    return [workdir / name for name in ("a", "b", "quiet")]


def test_a_code_in_two_sources_is_one_patient(sources):
    corpus = open_corpus(sources, 64)
    references = [recording.reference for recording in corpus.recordings]
    assert [(r.source, r.patient, len(r.seizures)) for r in references] == [
        ("a", "sub-1", 1), ("a", "sub-2", 1), ("b", "sub-2", 1), ("b", "sub-3", 1), ("quiet", "sub-4", 0),
    ]  # fmt: skip
    assert "recurs in another source" in corpus.notes[-1]


def test_preprocessing_resumes_and_gives_the_signal_of_detect(sources, monkeypatch, caplog):
    preprocess, done, seen = trainer.preprocess, [], {}

    def interrupted_once(recording, *arguments):
        done.append(recording.reference.name)
        if len(done) == 3:
            raise KeyboardInterrupt
        preprocess(recording, *arguments)

    def stop(own, split, session):
        seen.update({r.reference.name: own.corpus.rows(r, 0, r.n_samples) for r in own.corpus.recordings})
        raise KeyboardInterrupt

    monkeypatch.setattr("seizure_tf.training.detector.corpus._LARGEST_RESIDENT_BYTES", 0)  # as if large
    monkeypatch.setattr(trainer, "preprocess", interrupted_once)
    monkeypatch.setattr(trainer.DetectorTrainer, "fit", stop)
    caplog.set_level(logging.INFO, "seizure_tf")
    for arguments in ({"data": "a,b,quiet"}, {"resume": True}):
        with pytest.raises(KeyboardInterrupt):
            train("scalp-cnn", **arguments)
    assert "0.3 h of EEG: the run needs" in caplog.text
    assert done == [*list(seen)[:3], *list(seen)[2:]]
    for name, rows in seen.items():
        signal = open_signal(read_recording(name), bipolar=True)
        expected = condition(np.concatenate([block.samples for block in signal.blocks()]), signal.sfreq, 64)
        np.testing.assert_allclose(rows.T, expected, rtol=1e-3, atol=1e-3)


def test_a_disk_that_is_too_small_is_refused_before_the_start(sources, workdir, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    with pytest.raises(InputError, match=r"needs 0\.04 GB .* 0\.00 GB is free"):
        train("scalp-cnn", data=sources)
    assert not list(workdir.glob("runs/*"))
