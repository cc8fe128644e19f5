"""Finding the seizures in a recording."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seizure_tf.detection.detector import Detector, load_detector
from seizure_tf.detection.engine import Engine, Layout
from seizure_tf.detection.event_rule import Event, Floats
from seizure_tf.detection.findings import Findings, describe_event, describe_spans, events_table
from seizure_tf.detection.outputs import check_output, inputs_of
from seizure_tf.errors import InputError
from seizure_tf.exported.model import ExportedModel
from seizure_tf.files import PathLike
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.seizures.events_tsv import write_events
from seizure_tf.scoring.prediction import Span

log = logging.getLogger(__name__)

_SILENT_SHARE_WORTH_A_WARNING = 0.1


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. Times count from the start of the recording, gaps included."""

    events: tuple[Event, ...]
    no_signal: tuple[Span, ...]
    """The onset and end of each stretch that could not be judged. It is not known to be free of seizures."""
    duration_s: float
    channels: tuple[str, ...]
    times_s: Floats = field(repr=False)
    """`[n_windows]`: when each window ended."""
    probabilities: Floats = field(repr=False)
    """`[n_windows]`, smoothed and combined over the channels. NaN means no signal."""
    silent_shares: tuple[float, ...] = field(repr=False)
    """For each channel, the share of the judged windows in which it had no signal."""
    signal: EegSignal = field(repr=False)
    detector: Detector = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {
            "recording": self.signal.recording.name,
            "model": str(self.detector.model.path),
            "simulated_model": self.detector.model.metadata.simulated,
            "threshold": self.detector.threshold,
            "hop_s": round(self.detector.hop_s, 6),
            "duration_s": self.duration_s,
            "channels": list(self.channels),
            "events": [describe_event(event) for event in self.events],
            "no_signal": describe_spans(self.no_signal),
        }

    def write_tsv(self, path: PathLike) -> None:
        """Write the events in SzCORE's format. It refuses to replace the recording or its annotations."""
        recording = self.signal.recording
        check_output(path, "tsv", [self.detector.model.path, *inputs_of(recording.path)])
        table = events_table(
            self.detector, self.events, list(self.no_signal), self.duration_s, recording.start
        )
        write_events(path, table)


def detect(
    recording: Any,
    model: PathLike | ExportedModel | None = None,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    hop_s: float | None = None,
    threshold: float | None = None,
) -> Detection:
    """Find the seizures in a file, an `mne.io.Raw` or a NumPy array; with a predictor, the warnings.

    `model` is an exported file, by default the shipped detector. In an array, time is the longer axis;
    it needs `sfreq`, in Hz, and is in µV unless `unit` says otherwise.
    """
    detector = load_detector(model, threshold, hop_s)
    return scan(read_recording(recording, sfreq, unit, channels), detector)


def scan(recording: Recording, detector: Detector, block_s: float = 60) -> Detection:
    """Run the engine over a recording, `block_s` at a time. The result does not depend on `block_s`."""
    signal = open_signal(recording, detector.model.metadata.channels)
    engine = Engine(detector, Layout(signal.names, signal.sfreq), recording.name)
    findings, times_s, probabilities = Findings(), [np.empty(0)], [np.empty(0)]
    n_silent, n_silent_judged = np.zeros((2, len(signal.names)), int)
    with progress(recording.path.name if recording.path else "Detecting", signal.n_samples) as advance:
        for block in signal.blocks(block_s):
            if block.is_gap:
                findings.add(engine.skip_to((block.start + len(block.samples)) / signal.sfreq))
            else:
                step = engine.push(block.samples)
                findings.add(step.changes)
                times_s.append(step.ends_s)
                probabilities.append(step.probabilities)
                n_silent += step.silent.sum(axis=0)
                n_silent_judged += step.silent[~np.isnan(step.probabilities)].sum(axis=0)
            advance(len(block.samples))
    findings.add(engine.finish())

    trace = np.concatenate(probabilities)
    n_judged = int(np.count_nonzero(~np.isnan(trace)))
    if not n_judged:
        dead = [name for name, count in zip(signal.names, n_silent, strict=True) if count == len(trace)]
        raise _nothing_to_judge(signal, detector, len(trace), dead)
    detection = Detection(
        events=tuple(findings.events),
        no_signal=tuple(findings.no_signal(engine.time_s)),
        duration_s=engine.time_s,
        channels=signal.names,
        times_s=np.concatenate(times_s),
        probabilities=trace,
        silent_shares=tuple((n_silent_judged / n_judged).tolist()),
        signal=signal,
        detector=detector,
    )
    for limit in limits_of(detection):
        log.warning(f"{recording.name}: {limit}")
    return detection


def limits_of(detection: Detection) -> list[str]:
    """What a reader must know before taking "no event" for "no seizure"."""
    limits = []
    shares = zip(detection.channels, detection.silent_shares, strict=True)
    if silent := [
        f"{name} ({share:.0%})" for name, share in shares if share >= _SILENT_SHARE_WORTH_A_WARNING
    ]:
        limits.append(
            f"Some channels had no signal for part of the time, and the rest decided: {', '.join(silent)}."
        )
    judged_s = detection.times_s[~np.isnan(detection.probabilities)]
    span_s, needed_s = (
        judged_s[-1] - judged_s[0] + detection.detector.window_s,
        detection.detector.shortest_event_s,
    )
    if span_s < needed_s and not detection.events:
        limits.append(f"Its windows span {span_s:.1f} s, too little to tell: an event needs {needed_s:g} s.")
    return limits


def _nothing_to_judge(signal: EegSignal, detector: Detector, n_windows: int, dead: list[str]) -> InputError:
    name = signal.recording.name
    if not n_windows:
        longest_s = max(span.duration_s for span in signal.recording.spans)
        return InputError(
            f"{name} is too short: it has {longest_s:.3g} s without a break, and the model's window is "
            f"{detector.window_s:.3g} s. Give a longer recording, or check --sfreq."
        )
    some = 0 < len(dead) < len(signal.names)
    where = f" on {', '.join(dead)}, which the model needs" if some else ""
    return InputError(
        f"{name} has no signal{where}: every window is flat, saturated or has missing samples. "
        "Check the electrodes and --channels; if the values are not in µV, give --unit."
    )
