"""The work on one recording, in this process or in a worker's. It reads, and writes nothing."""

import hashlib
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
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.files import to_json
from seizure_tf.recordings.checksum import signal_key
from seizure_tf.recordings.labels.events_tsv import format_events
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Recording

_MOST_MESSAGES = 10_000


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

    def read(self, path: Path) -> Recording:
        return read_recording(path, self.sfreq, self.unit, self.channels)

    def key(self, recording: Recording) -> str:
        """A checksum of all that decides the recording's output."""
        settings = [self.model_sha, self.threshold, self.hop_s, self.sfreq, self.unit, self.channels]
        return signal_key(recording, to_json(settings))


def model_sha(detector: Detector) -> str:
    return hashlib.sha256(detector.model.path.read_bytes()).hexdigest()


def examine(path: Path, kind: str, request: Request, detector: Detector) -> dict[str, Any]:
    """The `result`, the output's `content` with a character for each byte, and the report's `section`."""
    recording = request.read(path)
    key = request.key(recording)  # before the work, in case the file is still being written
    detection = scan(recording, detector)
    if kind == "edf":
        content = edf_annotations(detection.events, recording)
    else:
        content = format_events(detection.to_table()).encode("utf-8", "replace")
    section = ""
    if request.report_of:
        from seizure_tf.review.report import detection_section

        section = detection_section(detection, request.seizure_labels, request.report_of)
    result = {**detection.to_dict(), "event_kind": detector.event_kind}
    return {"result": result, "content": content.decode("latin-1"), "section": section, "key": key}


def examine_in_worker(path: str, kind: str, request: dict[str, Any]) -> dict[str, Any]:
    """`examine`'s answer or an `error`, with the `warnings` for the asking process to show."""
    asked = Request(**request)
    detector = _detector(asked.model, asked.model_sha, asked.threshold, asked.hop_s)
    with _warnings() as records:
        try:
            answer = examine(Path(path), kind, asked, detector)
        except (SeizureTfError, OSError) as error:
            answer = {"error": str(error)}
        return {**answer, "warnings": [record.getMessage() for record in records]}


@lru_cache(maxsize=1)
def _detector(model: str | None, sha: str, threshold: float, hop_s: float | None) -> Detector:
    with _warnings():  # the asking process has given them
        detector = load_detector(model, threshold, hop_s)
    if model_sha(detector) != sha:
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
