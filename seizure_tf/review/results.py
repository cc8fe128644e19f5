"""What the viewer needs of the detector's results for one file, and keeping it in the user's cache."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.locations import cache_root
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.parts import Part
from seizure_tf.detection.result import Detection, limits_of
from seizure_tf.errors import InputError
from seizure_tf.files import read_json, to_json, write_text
from seizure_tf.intervals import within
from seizure_tf.recordings.checksum import signal_key
from seizure_tf.recordings.recording import Recording
from seizure_tf.review.signal import as_text

CONTEXT_S = 30
MOST_NEAR_MISSES = 10
"""In an hour, or in a shorter file."""

# Below this fraction of the way from the median to the threshold, a peak is only the highest of the noise.
_WEAKEST_NEAR_MISS = 0.2
_NEAR_MISS_EDGE = 0.8  # of its peak


def results_of(part: Part) -> dict[str, Any]:
    """Plain JSON, with times in seconds from the file's start. `probability` has a character a second."""
    detection = part.detection
    has_signal = not np.isnan(detection.probabilities).all()
    events = [
        {
            "onset": round(event.onset_s, 2),
            "end": round(round(event.onset_s, 2) + round(event.duration_s, 2), 2),  # as its table gives it
            "alarm": round(event.alarm_s, 2),
            "confidence": round(event.confidence, 3),
            "channels": event.channels,
            "onsetChannels": onset.channels,
            "side": onset.side,
        }
        for event, onset in zip(part.events, part.onsets, strict=True)
    ]
    is_detector = detection.detector.event_kind == "seizure"
    return {
        "events": events,
        "near": list(_near_misses(detection)) if has_signal and is_detector else [],
        "noSignal": detection.no_signal,
        "limits": limits_of(detection) if has_signal else [],
        "probability": as_text(62 * _highest_each_second(detection)) if has_signal else "",
    }


def _highest_each_second(detection: Detection) -> NDArray[np.float64]:
    """At the middle of each window, and so that no peak is lost. NaN without signal."""
    detector, seconds = detection.detector, np.arange(np.ceil(detection.duration_s))
    centres_s = detection.times_s - detector.window_s / 2
    nearest = np.searchsorted((centres_s[:-1] + centres_s[1:]) / 2, seconds + 0.5)
    covered = abs(centres_s[nearest] - seconds - 0.5) <= detector.window_s / 2 + detector.hop_s
    highest = np.where(covered, detection.probabilities[nearest], np.nan)
    np.fmax.at(highest, centres_s.astype(int).clip(0, len(highest) - 1), detection.probabilities)
    return highest


def _near_misses(detection: Detection) -> Iterator[dict[str, Any]]:
    """The highest peaks that gave no event and lie clear of the events and of each other, strongest first."""
    detector = detection.detector
    centres_s = detection.times_s - detector.window_s / 2
    shown = within(centres_s, [(e.onset_s - CONTEXT_S, e.end_s + CONTEXT_S) for e in detection.events])
    left = np.where(shown, 0, np.nan_to_num(detection.probabilities))
    usual = min(float(np.nanmedian(detection.probabilities)), detector.threshold / 2)
    weakest = usual + _WEAKEST_NEAR_MISS * (detector.threshold - usual)
    for _ in range(MOST_NEAR_MISSES * max(1, round(detection.duration_s / 3600))):
        peak = int(left.argmax())
        height = float(left[peak])
        if height <= weakest:
            return
        is_far = abs(centres_s - centres_s[peak]) > CONTEXT_S
        outside = np.flatnonzero(is_far | (left < _NEAR_MISS_EDGE * height))
        first = outside[outside < peak].max(initial=-1) + 1
        last = outside[outside > peak].min(initial=len(left)) - 1
        onset_s = max(0.0, float(detection.times_s[first]) - detector.window_s)
        end_s = min(float(detection.times_s[last]), detection.duration_s)
        facts = {"confidence": round(height, 3), "channels": _strongest(detection, slice(first, last + 1))}
        yield {"onset": round(onset_s, 2), "end": round(end_s, 2), **facts}
        left[(centres_s > onset_s - CONTEXT_S) & (centres_s < end_s + CONTEXT_S)] = 0


def _strongest(detection: Detection, windows: slice) -> tuple[str, ...]:
    sums = np.nansum(detection.channel_probabilities[windows], axis=0)
    if len(sums) != len(detection.channels):  # a multichannel model gives one output for all
        return ()
    top = np.argsort(-sums)[: getattr(detection.detector.rule, "top_channels", 0)]
    return tuple(detection.channels[index] for index in sorted(top) if sums[index] >= sums.max() / 2)


def detection_key(recording: Recording, detector: Detector) -> str:
    """A checksum of all that decides what the detector finds in this file alone."""
    settings = detector.model.sha256, detector.threshold, detector.hop_samples, recording.selected
    return signal_key(recording, *settings)


def keys_in_run(keys: Sequence[str]) -> list[str]:
    """Within a run, a file's results also depend on its neighbours."""
    padded = ["", *keys, ""]
    return [checksum(*padded[at : at + 3]) for at in range(len(keys))]


def checksum(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def _path(key: str) -> Path:
    """Not in an output folder, which holds results alone. Nothing here names a file."""
    return cache_root() / "detected" / f"{key}.json"


def keep(key: str, value: dict[str, Any]) -> None:
    write_text(_path(key), to_json(value, indent=None))


def kept(key: str) -> dict[str, Any] | None:
    with suppress(InputError):
        value = read_json(_path(key))
        return value if isinstance(value, dict) else None
    return None


def is_kept(key: str) -> bool:
    return _path(key).is_file()
