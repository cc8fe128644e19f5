"""Estimating where on the scalp an event began, from the EEG of its first seconds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from seizure_tf.conditioning.conditioner import Conditioning, condition
from seizure_tf.detection.event_rule import Event, Floats
from seizure_tf.detection.result import Detection
from seizure_tf.recordings.channels.names import parse_labels
from seizure_tf.recordings.timeline import excerpt

Side = Literal["left", "right", "unclear"]

_RATE = 64
_BAND = Conditioning(highpass_hz=3.0, lowpass_hz=12.0)  # leaves out most of a blink, and of muscle
# The detector's onset is only as exact as its window, so the first change is looked for around it.
_EARLIER_S, _LATER_S = 6, 12
_BASELINE_S = 60
_SHORTEST_BASELINE_S = 5
_FIRST_S = 3
# Natural logarithms of ratios of amplitude.
_CLEAR_RISE = np.log(2.5)
_LEAST_RISE = np.log(1.5)
_NEAR_THE_TOP = np.log(1.4)
_ASYMMETRY = np.log(1.35)
_MOST_CHANNELS = 4


@dataclass(frozen=True)
class Onset:
    """An estimate. It is no localization for clinical use."""

    channels: tuple[str, ...] = ()
    """Those whose amplitude rose most, the strongest first."""
    side: Side = "unclear"


def sides_of(names: Sequence[str]) -> list[Side]:
    """Each channel's hemisphere. The midline, pairs that cross it and unknown names are "unclear"."""
    sides: list[Side] = []
    for lead in parse_labels(names):
        electrodes = "" if lead is None else "-".join(lead) if lead.is_bipolar else lead.electrode
        odd = {int(number) % 2 for number in re.findall(r"\d+", electrodes)}
        sides.append("left" if odd == {1} else "right" if odd == {0} else "unclear")
    return sides


def estimate_onset(detection: Detection, event: Event) -> Onset:
    """Compare each channel's 3 to 12 Hz amplitude with that of the minute before the event.

    The first 3 s in which two channels stay clearly above it give the onset channels. The side is named if
    one hemisphere's two strongest channels rose 35% more than the other's. Without EEG before the event,
    the median channel stands in for the baseline.
    """
    first_s = max(0.0, event.onset_s - _EARLIER_S - _BASELINE_S)
    signal = detection.signal
    recording = excerpt(signal.recording, first_s, min(event.onset_s + _LATER_S, event.end_s))
    if recording is None:
        return Onset()
    samples = condition(replace(signal, recording=recording).read(), signal.sfreq, _RATE, _BAND)
    seconds = samples[: len(samples) // _RATE * _RATE].reshape(-1, _RATE, len(signal.names))
    levels = np.log(np.maximum(seconds.std(axis=1, dtype=np.float64), 0.1))
    n_before = max(0, round(event.onset_s - _EARLIER_S - first_s))
    if len(levels) < n_before + _FIRST_S:
        return Onset()
    # The least of three seconds in a row, so that a single pop or blink does not count.
    sustained = np.lib.stride_tricks.sliding_window_view(levels[n_before:], _FIRST_S, axis=0).min(axis=2)
    baseline = _median(levels[:n_before])
    if np.isnan(baseline).all():
        baseline = _median(sustained.T, fewest=1)[:, None]
    rises = np.nan_to_num(sustained - baseline)
    strengths = np.sort(rises, axis=1)[:, -2:].mean(axis=1)
    if strengths.max() < _LEAST_RISE:
        return Onset()
    # One second on, the window lies wholly within the change.
    at = int(np.argmax(strengths >= min(_CLEAR_RISE, 0.8 * strengths.max())))
    rise = rises[at : at + 2].mean(axis=0)

    order = np.argsort(-rise)[:_MOST_CHANNELS]
    channels = tuple(signal.names[i] for i in order if rise[i] >= rise.max() - _NEAR_THE_TOP)
    sides = np.where(np.isnan(sustained[at]), "unclear", sides_of(signal.names))
    left, right = (np.sort(rise[sides == side])[-2:] for side in ("left", "right"))
    if not len(left) or not len(right) or abs(left.mean() - right.mean()) < _ASYMMETRY:
        return Onset(channels)
    return Onset(channels, "left" if left.mean() > right.mean() else "right")


def _median(rows: Floats, fewest: int = _SHORTEST_BASELINE_S) -> Floats:
    """Of each column's known values. NaN where it has too few."""
    known = (column[~np.isnan(column)] for column in rows.T)
    return np.array([np.median(values) if len(values) >= fewest else np.nan for values in known])
