"""A detector's metrics on labelled recordings, through the very engine that `detect` runs."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import BINARY_CLASSES
from seizure_tf.detection.detect import scan
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.result import Detection
from seizure_tf.detection.sweep import ProbabilitySeries, metrics_by_event
from seizure_tf.errors import InputError
from seizure_tf.intervals import within
from seizure_tf.progress import progress
from seizure_tf.recordings.collection import Entry
from seizure_tf.scoring.reference import Reference, reference_of
from seizure_tf.scoring.windows import score_windows

log = logging.getLogger(__name__)


def score_recordings(entries: Sequence[Entry], detector: Detector) -> dict[str, Any]:
    """The metrics under "events", "window" and "recording".

    A recording that cannot be classified adds no hours, and its seizures count as missed.
    """
    rule, windows, failures = detector.rule, [], []
    assert isinstance(rule, EventRule)

    def all_series() -> Iterator[ProbabilitySeries]:
        with progress("Detecting", sum(entry.duration_s for entry in entries)) as advance:
            for entry in entries:
                reference = reference_of(entry)
                try:
                    detection = scan(entry.recording, detector)
                except InputError as error:
                    failures.append(error)
                    nothing = np.empty(0), np.empty((0, 1))
                    yield ProbabilitySeries(reference, *nothing, detector.window_s, rule, detector.threshold)
                else:
                    windows.append((*_labelled_windows(detection, reference), entry.name))
                    yield ProbabilitySeries.of(detection, reference)
                advance(entry.duration_s)

    events = metrics_by_event(all_series())
    if not windows:
        raise failures[0]
    for failure in failures:
        log.warning(f"Not classified, so its seizures count as missed: {failure}")
    is_seizure, probabilities, names = zip(*windows, strict=True)
    labels, p = np.concatenate(is_seizure).astype(np.intp), np.concatenate(probabilities)
    if not len(labels):
        return {"events": events}
    recordings = np.repeat(np.arange(len(names)), [len(own) for own in probabilities])
    metrics = score_windows(labels, np.stack([1 - p, p], axis=1), BINARY_CLASSES, recordings)
    return {**metrics, "events": events}


def _labelled_windows(
    detection: Detection, reference: Reference
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Whether each window's middle lies in a seizure, and its probability over all channels."""
    middles_s = (detection.starts_s + detection.times_s) / 2
    is_seizure = within(middles_s, reference.seizures)
    known = ~np.isnan(detection.probabilities) & (is_seizure | ~within(middles_s, reference.unscored))
    return is_seizure[known], detection.probabilities[known]
