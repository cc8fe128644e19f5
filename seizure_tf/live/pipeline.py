"""A model at work on a source's raw samples, and the replacement of that model while it runs."""

import threading
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from seizure_tf.detection.detector import Detector
from seizure_tf.detection.engine import Engine, Layout, Step
from seizure_tf.detection.event_rule import Event
from seizure_tf.errors import InputError
from seizure_tf.exported.entries import is_unchanged, read_tflite
from seizure_tf.exported.in_memory import InMemoryModel, ModelLike
from seizure_tf.exported.model import load_model
from seizure_tf.intervals import Interval
from seizure_tf.live.sources.source import Header
from seizure_tf.recordings.blocks import Deriver, EegSignal
from seizure_tf.recordings.recording import Samples

Loader = Callable[[ModelLike], Detector]
"""`load_detector` with the user's threshold, hop and rule."""


@dataclass(frozen=True, eq=False)
class Piece:
    """Raw samples, placed on the session's timeline."""

    start_s: float
    header: Header
    raw: Samples

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.raw) / self.header.sfreq


def pieces_after(pieces: Sequence[Piece], time_s: float) -> Sequence[Piece]:
    """Those with a sample from `time_s` on."""
    return pieces[bisect_right(pieces, time_s + 1e-6, key=lambda piece: piece.end_s) :]


def samples_of(pieces: Iterable[Piece], header: Header, start_s: float, n_samples: int) -> Samples:
    """`[n_samples, n_columns]` from `start_s` on. It is NaN where no piece of this header has a sample."""
    samples = np.full((n_samples, len(header.columns)), np.nan, np.float32)
    for piece in pieces:
        at = round((piece.start_s - start_s) * header.sfreq)
        if piece.header is header and at < n_samples:
            part = piece.raw[max(0, -at) : n_samples - at]
            samples[max(0, at) : max(0, at) + len(part)] = part
    return samples


class Model:
    """A detector with what identifies it. The name is that of the file behind any link."""

    def __init__(self, detector: Detector) -> None:
        self.detector, self.name = detector, detector.model.path.resolve().name
        self.sha256 = "" if isinstance(detector.model, InMemoryModel) else detector.model.sha256
        self.identity = {"model": self.name, "model_sha256": self.sha256}


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A session at one moment, for the threads that write files."""

    model: Model
    pieces: Sequence[Piece]
    """The last minutes."""
    channels_in_use: Sequence[int]
    """Those of the latest header's recording that the montage needs."""
    events: Sequence[Event]
    event_is_open: bool
    no_signal: Sequence[Interval]
    time_s: float
    start: datetime | None
    """The time of the first sample, unless a replayed recording has none."""
    clock: Callable[[float], datetime]
    has_classified: bool
    is_urgent: bool
    """An event has just opened or closed, or the session ends."""
    is_last: bool


class Pipeline:
    """The montage and the engine of one model, for the channels of one header."""

    def __init__(self, model: Model, header: Header, start_s: float, signal: EegSignal | None = None) -> None:
        recording = header.recording
        signal = signal or model.detector.choose_channels(recording)
        if signal.sfreq != header.sfreq or not set(signal.montage.sources) <= set(header.columns):
            raise InputError(f"{model.name} takes channels of {recording.name} at another sampling rate.")
        self.model, self.header, self.montage = model, header, signal.montage
        self._columns = [header.columns.index(index) for index in signal.montage.sources]
        limits = [recording.channels[index].rails for index in signal.montage.sources]
        self._limits_uv = [
            pair and (float(np.float32(pair[0]) * gain), float(np.float32(pair[1]) * gain))
            for pair, gain in zip(limits, signal.gains, strict=True)
        ]
        self._deriver: Deriver | None = None
        self.engine = Engine(model.detector, Layout(signal.names, signal.sfreq), recording.name, start_s)
        self.has_signal = False
        """Whether the latest sample is usable on any channel."""

    def push(self, raw: Samples) -> Step:
        self._deriver = self._deriver or Deriver(self.montage, self.header.sfreq, self._limits_uv)
        samples = self._deriver.push(raw[:, self._columns])
        self.has_signal = not np.isnan(samples[-1]).all()
        return self.engine.push(samples)

    def skip_to(self, time_s: float) -> Step:
        self._deriver, self.has_signal = None, False
        return self.engine.skip_to(time_s)

    def apply_montage(self, raw: Samples) -> Samples:
        """For display. It leaves the pipeline as it is."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self.montage.combine(dict(zip(self.header.columns, raw.T, strict=True))).T

    def catch_up(self, pieces: Sequence[Piece], time_s: float) -> list[Step]:
        """Run through what another pipeline has seen, up to `time_s`."""
        steps, half_sample_s = [], 0.5 / self.header.sfreq
        for piece in pieces_after(pieces, self.engine.time_s + half_sample_s):
            if piece.start_s > self.engine.time_s + half_sample_s:
                steps.append(self.skip_to(piece.start_s))
            steps.append(self.push(piece.raw))
        if time_s > self.engine.time_s + half_sample_s:
            steps.append(self.skip_to(time_s))
        return steps


class Reload(threading.Thread):
    """Loads the model's file again beside the running one.

    The new model first runs through the last minutes of signal. It so takes over with its filters settled,
    its window full and its baseline known, and a model that cannot run never takes over.
    """

    def __init__(self, running: Model, load: Loader, pieces: Sequence[Piece]) -> None:
        super().__init__(daemon=True)
        self._load, self._pieces = load, pieces
        self.model, self.error = running, ""
        self.header = pieces[-1].header if pieces else None
        self.pipeline: Pipeline | None = None
        self.steps: list[Step] = []

    def run(self) -> None:
        try:
            model = self._loaded(self.model.detector.model.path)
            if model.sha256 == self.model.sha256:
                return
            if self.header:
                pieces = [piece for piece in self._pieces if piece.header is self.header]
                self.pipeline = Pipeline(model, self.header, pieces[0].start_s)
                self.steps = self.pipeline.catch_up(pieces, pieces[-1].end_s)
            self.model = model
        except Exception as error:  # whatever is wrong with the file, monitoring goes on
            self.error = str(error) or repr(error)

    def _loaded(self, path: Path) -> Model:
        if not is_unchanged(read_tflite(path), path):
            raise InputError(f"{path} does not match its checksum. Copy or export it again.")
        running = self.model.detector
        detector = self._load(load_model(path, running.model.threads, running.model.runtime))
        if detector.event_kind != running.event_kind:
            raise InputError(f"{path} gives {detector.event_kind}s. Restart the monitor to change to those.")
        return Model(detector)
