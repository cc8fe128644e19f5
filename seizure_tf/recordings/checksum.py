"""Telling a recording by its samples, so that a model's file can list its training data and name nobody."""

import hashlib
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from seizure_tf.recordings.recording import Recording

RECORDINGS_KEY = "recordings_sha"
TRAINING_COLUMN = "inTrainingData"
"""A further column in the table of a recording that the model was trained on, by which `score` knows."""

_N_PLACES = 8
_SAMPLES_A_PLACE = 256
_DIGITS = 12

_known: WeakKeyDictionary[Recording, str] = WeakKeyDictionary()


def recording_sha(recording: Recording) -> str:
    """A checksum of a few stretches of the samples, spread from the first to the last.

    It reads as little of ten hours as of a minute. It does not depend on the file's name, on the patient, the
    date or the annotations in it, or on the names and the order of its channels.
    """
    if recording not in _known:
        _known[recording] = _sha(recording)
    return _known[recording]


def _sha(recording: Recording) -> str:
    sfreq = max(channel.sfreq for channel in recording.channels)
    indices = [index for index, channel in enumerate(recording.channels) if channel.sfreq == sfreq]
    n_samples = sum(round(span.duration_s * sfreq) for span in recording.spans)
    size = min(n_samples, _SAMPLES_A_PLACE)
    starts = [place * (n_samples - size) // (_N_PLACES - 1) for place in range(_N_PLACES)]
    rows = np.concatenate([recording.source(indices, start, start + size) for start in starts], axis=1)
    # NaN and zero each have several bit patterns.
    rows = np.where(np.isnan(rows), np.inf, rows + 0.0).astype("<f4")
    content = b"".join(sorted(row.tobytes() for row in rows))
    return hashlib.sha256(b"%d %b" % (n_samples, content)).hexdigest()[:_DIGITS]


def was_trained_on(recording: Recording, trained_on: Mapping[str, Any]) -> bool:
    """Whether a model's `trained_on` lists the recording. False where it lists none."""
    listed = trained_on.get(RECORDINGS_KEY)
    return bool(listed) and isinstance(listed, list | tuple) and recording_sha(recording) in listed
