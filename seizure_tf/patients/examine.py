"""The work on one recording or one run of them, in this process or in a worker's. It writes nothing."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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

Answer = dict[str, Any]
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


def examine(paths: Sequence[Path], kind: str, request: Request, detector: Detector) -> list[Answer]:
    """`paths` are one file, or a run's in order of time."""
    try:
        return _examine([request.read(path) for path in paths], kind, request, detector)
    except (SeizureTfError, OSError) as error:
        if len(paths) == 1:
            return [{"error": error}]
        log.warning(f"The {len(paths)} files from {paths[0]} on are examined one by one. {error}")
        return [answer for path in paths for answer in examine([path], kind, request, detector)]


def _examine(
    recordings: Sequence[Recording], kind: str, request: Request, detector: Detector
) -> list[Answer]:
    # Before the work, in case a file is still being written.
    keys = [detection_key(recording, detector) for recording in recordings]
    if request.join or request.report_of:
        headers = [FileHeader.of(recording, "") for recording in recordings]
        parts = scan_together(recordings, places_s(headers), detector)
    else:
        parts = [Part(scan(recordings[0], detector), (), ())]
    answers = []
    for at, (part, key, own_key) in enumerate(
        zip(parts, request.work_keys(keys), keys_in_run(keys), strict=True)
    ):
        detection, recording = part.detection, recordings[at]
        if kind == "edf":
            content = edf_annotations(detection.events, recording)
        else:
            content = format_events(detection.to_table()).encode("utf-8", "replace")
        result = {**detection.to_dict(), "event_kind": detector.event_kind}
        answer: Answer = {"result": result, "content": content.decode("latin-1"), "key": key}
        if len(parts) > 1 and result["in_training_data"]:
            log.warning(f"{recording.name}: It was among the model's training data.")
        if request.join:
            result |= {"seizures": list(_seizures_in(part)), "not_recorded": describe_spans(recording.gaps)}
            answer["for_review"] = own_key, results_of(part)
        if request.report_of:
            from seizure_tf.review.report import report_section

            answer["section"] = report_section(part, request.seizure_labels, request.report_of)
        answers.append(answer)
    return answers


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
    """`examine`'s `answers`, with the `warnings` for the asking process to show."""
    asked = Request(**request)
    detector = _detector(asked.model, asked.model_sha, asked.threshold, asked.hop_s)
    with _warnings() as records:
        answers = examine([*map(Path, paths)], kind, asked, detector)
        return {
            "answers": [
                {"error": str(answer["error"])} if "error" in answer else answer for answer in answers
            ],
            "warnings": [record.getMessage() for record in records],
        }


@lru_cache(maxsize=1)
def _detector(model: str | None, sha: str, threshold: float, hop_s: float | None) -> Detector:
    with _warnings():  # the asking process has given them
        detector = load_detector(model, threshold, hop_s)
    if detector.model.sha256 != sha:
        raise InputError(
            f"A worker finds another model in {detector.model.path} than this machine does. Give all of them "
            "the same file."
        )
    return detector


@contextmanager
def _warnings() -> Iterator[list[logging.LogRecord]]:
    logger, handler = logging.getLogger("seizure_tf"), BufferingHandler(_MOST_MESSAGES)
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
