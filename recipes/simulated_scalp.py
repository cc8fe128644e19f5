"""Simulated scalp EEG for the detectors: normal and sleep rhythms, repeated artifacts, and seizures."""

from collections.abc import Callable, Iterator

import numpy as np

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.datasets.dataset import Segment, Signal
from seizure_tf.datasets.public.bonn_sets import SFREQ
from seizure_tf.datasets.simulated import waves as eeg

RECORDINGS = [f"simulated-{number}" for number in range(40)]
_N_PIECES, _PIECE_S, _RECORDED_SFREQ = 48, 5.2, 256.0


def _repeated_artifact(rng: np.random.Generator, n: int, sfreq: float) -> eeg.Trace:
    """Rapid blinking, chewing or a loose electrode: rhythmic, large, and no seizure."""
    kind = (eeg.blink, eeg.blink, eeg.muscle, eeg.electrode_pop)[rng.integers(4)]
    one = kind(rng, n, sfreq)
    times = np.cumsum(rng.uniform(0.3, 1.5) * rng.uniform(0.7, 1.3, 20) * sfreq).astype(int)
    return sum((rng.uniform(0.6, 1) * np.roll(one, at) for at in times[times < n]), np.zeros(n))


def scalp_piece(rng: np.random.Generator, is_seizure: bool, spike_share: float = 0) -> Signal:
    n, sfreq = round(_PIECE_S * _RECORDED_SFREQ), _RECORDED_SFREQ
    trace = eeg.background(rng, n, sfreq, rng.uniform(0.4, 2.6))
    # Alpha, sleep spindles, beta, drowsy theta and slow-wave sleep, each with its largest normal size.
    for low_hz, high_hz, largest in ((8, 12, 2.5), (12, 15, 1.5), (16, 26, 1.2), (4, 7, 0.8), (0.6, 2, 2)):
        if rng.random() < 0.3:
            trace += rng.uniform(0, largest) * eeg.rhythm(rng, n, sfreq, rng.uniform(low_hz, high_hz))
    trace /= trace.std()
    if spike_share and rng.random() < spike_share:
        trace += rng.choice([-1, 1]) * rng.uniform(3, 8) * eeg.spikes(rng, n, sfreq, rng.uniform(0.2, 1))
    if is_seizure:
        start = rng.integers(3 * n)
        trace += rng.uniform(2.2, 6) * eeg.seizure(rng, 4 * n, sfreq)[start : start + n]
    trace *= 18 * rng.lognormal(0, 0.5)
    if not is_seizure and rng.random() < 0.5:
        trace += _repeated_artifact(rng, n, sfreq)
    return condition(trace[:, None], sfreq, SFREQ)


def simulated_segments(draw: Callable[[np.random.Generator, bool], Signal]) -> Iterator[Segment]:
    for seed, name in enumerate(RECORDINGS):
        rng = np.random.default_rng(seed)
        for piece in range(_N_PIECES):
            is_seizure = piece % 6 == 0
            yield Segment(draw(rng, is_seizure), int(is_seizure), name, name)
