"""The levelled detector's training data: each piece at a size that a background level would give it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from chb01_clips import Clip, Playback, playbacks, recordings_of
from simulated_scalp import scalp_piece, simulated_segments

from seizure_tf.conditioning.background import COLD_START_FACTOR, BackgroundLevel
from seizure_tf.conditioning.conditioner import condition
from seizure_tf.datasets.dataset import Segment, Signal
from seizure_tf.datasets.public.bonn_sets import N_TIMES, SFREQ
from seizure_tf.datasets.simulated import waves as eeg

BACKGROUND_S = 180.0
_PIECE = 5 * N_TIMES
_QUIET_SIZES = {1: 0.4, COLD_START_FACTOR: 0.45, 2 * COLD_START_FACTOR: 0.1, 4 * COLD_START_FACTOR: 0.05}
"""How often EEG without a seizure is shown at so many times its background: settled, in a cold start, and
after a much quieter time. The large ones keep size alone from raising an alarm."""


def _settled_gain(signal: Signal) -> Signal:
    """Of each channel, had it always been as in these few seconds."""
    hardly_begun = BackgroundLevel(100 * BACKGROUND_S, SFREQ, signal.shape[1])
    return hardly_begun.push(signal)[-1] / COLD_START_FACTOR


def _at_random_size(
    rng: np.random.Generator, piece: Signal, is_seizure: bool, largest: float = np.inf
) -> Signal:
    """One channel as the model might meet it, where what came before it is unknown."""
    if is_seizure:
        size = COLD_START_FACTOR * (2 ** rng.uniform(-0.5, 1.7) if rng.random() < 0.5 else 1)
    else:
        size = rng.choice(list(_QUIET_SIZES), p=list(_QUIET_SIZES.values()))
    return piece * _settled_gain(piece) * np.float32(min(size, largest))


def _pieces(signal: Signal) -> list[Signal]:
    return np.array_split(signal, max(len(signal) // _PIECE, 1))


def _bonn_segments(rng: np.random.Generator, segment: Segment) -> Iterator[Segment]:
    """As `detect` would show it, half of the time under other activity, as on the scalp."""
    # Runs of intracranial spikes, made many times larger still, could not be told from a seizure.
    largest = COLD_START_FACTOR if segment.stratum in ("N", "F") else np.inf
    for piece in _pieces(segment.signal - segment.signal.mean()):
        if rng.random() < 0.5:
            other = eeg.background(rng, len(piece), SFREQ, rng.uniform(0.8, 2.2))[:, None]
            piece = piece + rng.uniform(0.1, 0.6) * piece.std() * other
        shown = _at_random_size(rng, condition(piece, SFREQ, SFREQ), bool(segment.label), largest)
        yield replace(segment, signal=shown)


def _cold_starts(segment: Segment) -> Iterator[Segment]:
    """As if each piece began a recording, where shape alone must tell a seizure from spikes."""
    for piece in _pieces(segment.signal):
        shown = condition(piece, SFREQ, SFREQ)
        yield replace(segment, signal=shown * _settled_gain(shown) * np.float32(COLD_START_FACTOR))


def _clip_segments(rng: np.random.Generator, playback: Playback, name: str) -> Iterator[Segment]:
    for signal in (playback.before_onset, *playback.quiet):
        for piece in _pieces(signal):
            for channel in piece.T:
                yield Segment(_at_random_size(rng, channel[:, None], False), 0, name, name)
    settled = _settled_gain(playback.before_onset)
    for number, piece in playback.ictal_pieces():
        gain = _settled_gain(piece) * COLD_START_FACTOR if rng.random() < 0.5 else settled[number]
        yield Segment(piece * gain, 1, name, name)


def _simulated(rng: np.random.Generator, is_seizure: bool) -> Signal:
    return _at_random_size(rng, scalp_piece(rng, is_seizure, spike_share=0.2), is_seizure)


def segments(bonn: list[Segment], clips: list[Clip]) -> Iterator[Segment]:
    rng = np.random.default_rng(0)
    yield from bonn  # a second time as recorded, or the levelled pieces would outweigh it
    for segment in bonn:
        yield from _bonn_segments(rng, segment)
        if segment.stratum in ("F", "S"):
            yield from 2 * list(_cold_starts(segment))
    for name in recordings_of(clips):
        for playback in playbacks(clips, name):
            yield from _clip_segments(rng, playback, name)
    yield from simulated_segments(_simulated)
