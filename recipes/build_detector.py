"""Train, test and export the default detector. It goes on from where it stopped.

    python recipes/build_detector.py

Needs `bonn/` and `chbmit/clips/` under SEIZURE_TF_DATA.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from chb01_clips import CLIP_SFREQ, Clip, playbacks, recordings_of
from detector_folds import EVENT_RULE, GAINS, Design, Traces, build
from simulated_scalp import scalp_piece, simulated_segments

from seizure_tf import Run, condition, detect
from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import Segment, Signal
from seizure_tf.datasets.public.bonn_sets import N_TIMES, SFREQ
from seizure_tf.detection.event_rule import EventTracker
from seizure_tf.training.fit import predictor

_QUIET_REPEATS = 2
"""Scalp EEG without a seizure is scarce here, and is nearly all that a detector meets."""


def segments(bonn: list[Segment], clips: list[Clip]) -> Iterator[Segment]:
    yield from (replace(segment, signal=condition(segment.signal, SFREQ, SFREQ)) for segment in bonn)
    for name in recordings_of(clips):
        for playback in playbacks(clips, name):
            for signal in playback.quiet * _QUIET_REPEATS:
                yield from (Segment(channel[:, None], 0, name, name) for channel in signal.T)
            yield from (Segment(piece, 1, name, name) for _, piece in playback.ictal_pieces())
    yield from simulated_segments(scalp_piece)


def _smoothed(forward: Callable[[Signal], Any], signal: Signal) -> Any:
    """The probability over time, as `detect` forms it."""
    conditioned = condition(signal, CLIP_SFREQ, SFREQ)
    starts = np.arange(0, len(conditioned) - N_TIMES, SFREQ).round().astype(int)
    windows = np.stack([conditioned[start : start + N_TIMES].T for start in starts])
    by_channel = forward(windows.reshape(-1, N_TIMES, 1))[:, 1].reshape(len(starts), -1)
    tracker = EventTracker(EVENT_RULE, 0.5, N_TIMES / SFREQ, [""] * by_channel.shape[1])
    return tracker.push((starts + N_TIMES) / SFREQ, by_channel)[0]


def traces(run: Run, clips: list[Clip]) -> Traces:
    """At every gain, so that the threshold suits the worst."""
    forward = predictor(run.load_model())
    return [(clip.is_seizure, _smoothed(forward, clip.signal * gain)) for clip in clips for gain in GAINS]


def judge(own: list[Clip], model: Path) -> list[str]:
    cells, shifts_s = [], [0.0]
    events = {gain: [detect(c.signal * gain, model, sfreq=CLIP_SFREQ).events for c in own] for gain in GAINS}
    for gain in GAINS:
        found = [bool(e) for e, clip in zip(events[gain], own, strict=True) if clip.is_seizure]
        false = sum(len(e) for e, clip in zip(events[gain], own, strict=True) if not clip.is_seizure)
        cells.append(f"{sum(found)} of {len(found)}; {false} false")
        for usual, changed in zip(events[1.0], events[gain], strict=True):
            if len(usual) != len(changed):
                shifts_s.append(np.inf)
            for a, b in zip(usual, changed, strict=False):
                shifts_s += [abs(a.onset_s - b.onset_s), abs(a.end_s - b.end_s)]
    return [*cells, "other events" if np.isinf(max(shifts_s)) else f"{max(shifts_s):.0f} s"]


COLUMNS = ("Seizure clips found", "At half the gain", "At double", "Edges move by")
DESIGN = Design("detector", Conditioning(), 24, segments, traces, COLUMNS, judge)

if __name__ == "__main__":
    build(DESIGN, __doc__)
