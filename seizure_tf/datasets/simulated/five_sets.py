"""Simulated EEG in the shape of Bonn's five sets, for trying the tools with no data on disk.

The sets overlap on purpose: every trait is drawn afresh for each recording, from ranges that they share.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from seizure_tf.datasets.dataset import Dataset, Signal
from seizure_tf.datasets.public import bonn
from seizure_tf.datasets.spec import DataRequest, DatasetSpec
from seizure_tf.simulation import waves as eeg

RECORDINGS_IN_SET = 40
_DURATION_S = 23.6
_FEWEST_WINDOWS = 2

# Ranges of: the 1/f slope, alpha, slow waves, spikes a second.
_TRAITS = {
    "Z": ((1.1, 1.8), (0.0, 0.6), (0.0, 0.3), (0.0, 0.0)),
    "O": ((1.1, 1.8), (0.45, 1.8), (0.0, 0.3), (0.0, 0.0)),
    "N": ((1.7, 2.5), (0.0, 0.3), (0.1, 0.8), (0.0, 0.15)),
    "F": ((1.9, 2.7), (0.0, 0.3), (0.4, 1.4), (0.4, 2.0)),
    "S": ((1.4, 2.5), (0.0, 0.4), (0.1, 0.8), (0.0, 0.3)),
}


def _recording(rng: np.random.Generator, bonn_set: str, n: int, n_chans: int, sfreq: float) -> Signal:
    slope, alpha, slow, spike_rate = (rng.uniform(*limits) for limits in _TRAITS[bonn_set])
    source = alpha * eeg.rhythm(rng, n, sfreq, rng.uniform(8.5, 11.5))
    source += slow * eeg.rhythm(rng, n, sfreq, rng.uniform(1.5, 4))
    source += rng.uniform(3, 6) * eeg.spikes(rng, n, sfreq, spike_rate)
    if bonn_set == "S":
        source += rng.uniform(1.5, 6) * eeg.seizure(rng, n, sfreq)
    gain = 35 * rng.lognormal(0, 0.45)
    channels = []
    for _ in range(n_chans):
        samples = gain * (eeg.background(rng, n, sfreq, slope) + rng.uniform(0.7, 1) * source)
        for _ in range(rng.poisson(n / sfreq / 20)):
            samples += 0.5 * eeg.artifact(rng, n, sfreq)
        channels.append(samples + rng.normal(0, 20) + rng.normal(0, 1, n))
    return np.stack(channels, axis=1).astype(np.float32)


def simulate(request: DataRequest, seed: int = 0, recordings_in_set: int = RECORDINGS_IN_SET) -> Dataset:
    """The same seed gives the same recordings, whatever the task."""
    n = max(round(_DURATION_S * request.sfreq), _FEWEST_WINDOWS * request.n_times)
    pieces = []
    for bonn_set, number in product(bonn.LABELS[request.task], range(1, recordings_in_set + 1)):
        rng = np.random.default_rng([seed, ord(bonn_set), number])
        signal = _recording(rng, bonn_set, n, request.n_chans, request.sfreq)
        pieces.append((bonn_set, f"simulated-{bonn_set}{number:03}", signal, 0.0))
    dataset = bonn.of_sets("simulated", request.task, pieces)
    note = "The EEG is simulated, so these results say nothing about real recordings."
    return replace(dataset, sfreq=request.sfreq, simulated=True, channels=request.channels, notes=(note,))


SPEC = DatasetSpec(
    name="simulated",
    summary="Simulated EEG at any rate, with Bonn's five kinds of activity",
    credit="seizure-tf",
    terms="Apache-2.0",
    tasks=bonn.SPEC.tasks,
    load=lambda _, request: simulate(request, recordings_in_set=RECORDINGS_IN_SET),
    describe=lambda _: "generated on demand",
)
