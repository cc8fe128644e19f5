"""The work on one recording or one run of them, in this process or in a worker's. It writes nothing."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from seizure_tf.detection.detect import scan
from seizure_tf.detection.detector import Detector, load_detector
from seizure_tf.detection.edf_annotations import edf_annotations
from seizure_tf.detection.findings import describe_spans
from seizure_tf.detection.parts import Part, scan_together
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.recordings.labels.events_tsv import format_events
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.timeline import FileHeader, places_s
from seizure_tf.review.results import checksum, detection_key, keys_in_run, results_of

log = logging.getLogger(__name__)

_MOST_MESSAGES = 10_000

Outcome = dict[str, Any]
"""For one file: its `result`, its output's `content` with a character for each byte, the `key` of the work,
and what the report and `review` need. Or an `error` alone."""


@dataclass(frozen=True)
class Request:
    """What is asked of every recording, as plain JSON."""

    model: str | None
    model_sha: str
    threshold: float
    hop_s: float | None
    sfreq: float | None
    unit: str | None
    channels: Sequence[str] | str | None
    report_of: int = 0
    """How many recordings share the report. 0 where there is none."""
    seizure_labels: Sequence[str] = ()
    join: bool = False

    def read(self, path: Path) -> Recording:
        return read_recording(path, self.sfreq, self.unit, self.channels)

    def work_keys(self, keys: Sequence[str]) -> list[str]:
        """From each file's `detection_key`. A change to any file of a run may change every result."""
        whole = checksum(self.join, *keys)
        return [checksum(whole, key) for key in keys]


def examine(paths: Sequence[Path], kind: str, request: Request, detector: Detector) -> list[Outcome]:
    """`paths` are one file, or a run's in order of time."""
    try:
        return _examine([request.read(path) for path in paths], kind, request, detector)
    except (SeizureTfError, OSError) as error:
        if len(paths) == 1:
            return [{"error": error}]
        log.warning(f"The {len(paths)} files from {paths[0]} on are examined one by one. {error}")
        return [outcome for path in paths for outcome in examine([path], kind, request, detector)]


def _examine(
    recordings: Sequence[Recording], kind: str, request: Request, detector: Detector
) -> list[Outcome]:
    # Before the work, in case a file is still being written.
    keys = [detection_key(recording, detector) for recording in recordings]
    if request.join or request.report_of:
        headers = [FileHeader.of(recording, "") for recording in recordings]
        parts = scan_together(recordings, places_s(headers), detector)
    else:
        parts = [Part(scan(recordings[0], detector), (), ())]
    outcomes, work_keys = [], request.work_keys(keys)
    for recording, part, key, own_key in zip(recordings, parts, work_keys, keys_in_run(keys), strict=True):
        detection = part.detection
        if kind == "edf":
            content = edf_annotations(detection.events, recording)
        else:
            content = format_events(detection.to_table()).encode("utf-8", "replace")
        result = {**detection.to_dict(), "event_kind": detector.event_kind}
        outcome: Outcome = {"result": result, "content": content.decode("latin-1"), "key": key}
        if len(parts) > 1 and result["in_training_data"]:
            log.warning(f"{recording.name}: It was among the model's training data.")
        if request.join:
            result |= {"seizures": list(_seizures_in(part)), "not_recorded": describe_spans(recording.gaps)}
            outcome["for_review"] = own_key, results_of(part)
        if request.report_of:
            from seizure_tf.review.report import report_section

            outcome["section"] = report_section(part, request.seizure_labels, request.report_of)
        outcomes.append(outcome)
    return outcomes


def _seizures_in(part: Part) -> Iterator[dict[str, Any]]:
    """Whole, so one that began in the file before has a negative onset."""
    for event, onset in zip(part.events, part.onsets, strict=True):
        if event.kind == "seizure":
            yield {
                "onset_s": round(event.onset_s, 3),
                "duration_s": round(event.duration_s, 3),
                "confidence": round(event.confidence, 4),
                "onset_channels": list(onset.channels),
                "side": onset.side,
            }


def examine_in_worker(paths: list[str], kind: str, request: dict[str, Any]) -> dict[str, Any]:
    """`examine`'s `outcomes`, with the `warnings` for the asking process to show."""
    logger, handler = logging.getLogger("seizure_tf"), BufferingHandler(_MOST_MESSAGES)
    logger.addHandler(handler)
    try:
        asked = Request(**request)
        detector = _detector(asked.model, asked.model_sha, asked.threshold, asked.hop_s)
        handler.flush()  # the asking process has given the model's warnings
        outcomes = examine([*map(Path, paths)], kind, asked, detector)
    finally:
        logger.removeHandler(handler)
    outcomes = [{"error": str(own["error"])} if "error" in own else own for own in outcomes]
    return {"outcomes": outcomes, "warnings": [record.getMessage() for record in handler.buffer]}


@lru_cache(maxsize=1)
def _detector(model: str | None, sha: str, threshold: float, hop_s: float | None) -> Detector:
    detector = load_detector(model, threshold, hop_s)
    if detector.model.sha256 != sha:
        raise InputError(
            f"A worker finds another model in {detector.model.path} than this machine does. Give all of them "
            "the same file."
        )
    return detector
