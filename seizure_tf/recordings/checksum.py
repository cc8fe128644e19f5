"""Knowing a recording again: by its files for a cache, and by its samples for a model's training data."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from seizure_tf import __version__
from seizure_tf.recordings.recording import Recording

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
    if recording in _known:
        return _known[recording]
    sfreq = max(channel.sfreq for channel in recording.channels)
    indices = [index for index, channel in enumerate(recording.channels) if channel.sfreq == sfreq]
    n_samples = sum(round(span.duration_s * sfreq) for span in recording.spans)
    size = min(n_samples, _SAMPLES_A_PLACE)
    starts = [place * (n_samples - size) // (_N_PLACES - 1) for place in range(_N_PLACES)]
    rows = np.concatenate([recording.source(indices, start, start + size) for start in starts], axis=1)
    # NaN and zero each have several bit patterns.
    rows = np.where(np.isnan(rows), np.inf, rows + 0.0).astype("<f4")
    content = b"".join(sorted(row.tobytes() for row in rows))
    _known[recording] = hashlib.sha256(b"%d %b" % (n_samples, content)).hexdigest()[:_DIGITS]
    return _known[recording]


def training_checksums(trained_on: Mapping[str, Any]) -> frozenset[str]:
    """Every checksum by which a model knows its training data: of whole recordings, and of windows."""
    lists = (trained_on.get(key) for key in ("recordings_sha", "fingerprints"))
    return frozenset(str(mark) for listed in lists if isinstance(listed, list | tuple) for mark in listed)


def was_trained_on(recording: Recording, trained_on: Mapping[str, Any]) -> bool:
    """Whether a model's `trained_on` lists the recording. For a data set, see `Dataset.known_recordings`."""
    known = training_checksums(trained_on)
    return bool(known) and recording_sha(recording) in known


def files_of(recording: Recording) -> list[Path]:
    """Every file that the recording is read from, its own first."""
    assert recording.path is not None
    inside = sorted(recording.path.iterdir()) if recording.path.is_dir() else ()
    files = (file.absolute() for file in (recording.path, *inside, *recording.companions))
    return [file for file in dict.fromkeys(files) if file.is_file()]


def signal_key(recording: Recording, *settings: object) -> str:
    """The key of whatever is computed from a recording with these settings, which count by their `repr`.

    It changes when one of the recording's files is written, or when they are read in another way.
    """
    states = [(f.name, (s := f.stat()).st_size, s.st_mtime_ns, s.st_ctime_ns) for f in files_of(recording)]
    reading = (recording_sha(recording), recording.channels, recording.spans, recording.start)
    return hashlib.sha256(ascii((__version__, states, reading, settings)).encode()).hexdigest()[:32]
