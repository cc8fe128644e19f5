"""Small simulated wards: as folders of EDF files, or as a corpus without any file."""

import numpy as np

from seizure_tf.intervals import without
from seizure_tf.scoring.reference import Reference
from seizure_tf.training.detector.corpus import Corpus, Labelled
from tests.detection.signals import SFREQ, write_edf

ELECTRODES = ("F7", "T3", "T5", "Cz")
N_CHANS, RATE = 3, 64


def write_patient(path, seconds, seizures, seed):
    """Noise, with a slowing, sharp rhythm under T3 in each seizure."""
    times_s = np.arange(round(seconds * SFREQ)) / SFREQ
    signal = np.random.default_rng(seed).normal(0, 15, (len(times_s), len(ELECTRODES)))
    for onset_s, end_s in seizures:
        during = (times_s >= onset_s) & (times_s < end_s)
        cycles = np.cumsum(np.linspace(6, 3, during.sum())) / SFREQ
        signal[during] += np.outer(120 * np.exp(2 * np.cos(2 * np.pi * cycles) - 2), [0.3, 1, 0.2, 0.5])
    return write_edf(path, signal, ELECTRODES, [(a, b - a, "seizure") for a, b in seizures])


def corpus_of(*recordings):
    """From `(source, patient, seconds, seizures)`. A sample is its file's number, negated in a seizure."""
    labelled, rows = [], []
    for number, (source, patient, seconds, seizures) in enumerate(recordings, 1):
        row = np.full(seconds * RATE, number, np.float16)
        for onset_s, end_s in seizures:
            row[onset_s * RATE : end_s * RATE] *= -1
        truth = Reference(f"{source}/{patient}/{number}", patient, source, seconds, seizures)
        place = (sum(map(len, rows)), len(row), N_CHANS, len(row))
        labelled.append(Labelled(truth, without([(0, seconds)], seizures), str(number), RATE, *place))
        rows += [row] * N_CHANS
    return Corpus("ward", np.concatenate([*rows, np.zeros(1024, np.float16)]), labelled, "patient", False, ())
