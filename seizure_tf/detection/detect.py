"""Finding the seizures in a recording."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from seizure_tf.detection.detector import Detector, load_detector
from seizure_tf.detection.engine import Engine, Layout
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.findings import Findings
from seizure_tf.detection.result import Detection, limits_of
from seizure_tf.errors import InputError
from seizure_tf.exported.model import ExportedModel
from seizure_tf.files import PathLike
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Recording

log = logging.getLogger(__name__)


class _NoSignalError(InputError):
    """There were windows, and none had signal."""


def detect(
    recording: Any,
    model: PathLike | ExportedModel | None = None,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    hop_s: float | None = None,
    threshold: float | None = None,
    false_alarms_per_day: float | None = None,
    rule: EventRule | None = None,
) -> Detection:
    """Find the seizures in a file, an `mne.io.Raw` or a NumPy array; with a predictor, the warnings.

    `model` is an exported file or a shipped model's name, by default the shipped detector. In an array, time
    is the longer axis; it needs `sfreq`, in Hz, and is in µV unless `unit` says otherwise.
    `false_alarms_per_day` takes the threshold from the model's curve, and `rule` replaces its event rule.
    """
    detector = load_detector(model, threshold, hop_s, false_alarms_per_day, rule)
    return scan(read_recording(recording, sfreq, unit, channels), detector)


def scan(recording: Recording, detector: Detector, block_s: float = 60) -> Detection:
    """`detect` on an open recording, `block_s` at a time. The result does not depend on `block_s`."""
    signal = detector.choose_channels(recording)
    try:
        detection = _run_engine(signal, detector, block_s)
    except _NoSignalError:
        as_recorded = open_signal(recording, detector.model.metadata.channels, quiet=True)
        if as_recorded.montage == signal.montage:
            raise
        detection = _run_engine(as_recorded, detector, block_s)
        log.warning(f"{recording.name}: No pair of electrodes has signal, so they are judged as recorded.")
    for limit in limits_of(detection):
        log.warning(f"{recording.name}: {limit}")
    return detection


def _run_engine(signal: EegSignal, detector: Detector, block_s: float) -> Detection:
    """The engine conditions each block, judges its windows and forms events; this keeps what it says."""
    recording = signal.recording
    engine = Engine(detector, Layout(signal.names, signal.sfreq), recording.name)
    steps, gaps, n_windows = [], {}, 0
    with progress(recording.path.name if recording.path else "Detecting", signal.n_samples) as advance:
        for block in signal.blocks(block_s):
            end_s = (block.start + len(block.samples)) / signal.sfreq
            steps.append(engine.skip_to(end_s) if block.is_gap else engine.push(block.samples))
            n_windows += len(steps[-1].ends_s)
            if block.is_gap:
                gaps[n_windows] = engine.time_s
            advance(len(block.samples))
    steps.append(engine.finish())

    findings = Findings()
    findings.add(change for step in steps for change in step.changes)
    probabilities = np.concatenate([step.probabilities for step in steps])
    silent, judged = np.concatenate([step.silent for step in steps]), ~np.isnan(probabilities)
    if not judged.any():
        dead = [name for name, column in zip(signal.names, silent.T, strict=True) if column.all()]
        raise _nothing_to_judge(signal, detector, dead)
    return Detection(
        events=tuple(findings.events),
        no_signal=tuple(findings.no_signal(engine.time_s)),
        duration_s=engine.time_s,
        channels=signal.names,
        times_s=np.concatenate([step.ends_s for step in steps]),
        probabilities=probabilities,
        silent_shares=tuple(silent[judged].mean(axis=0).tolist()),
        signal=signal,
        detector=detector,
        channel_probabilities=np.concatenate([step.channel_probabilities for step in steps]),
        starts_s=np.concatenate([step.starts_s for step in steps]),
        gaps=tuple(gaps.items()),
    )


def _nothing_to_judge(signal: EegSignal, detector: Detector, dead: list[str]) -> InputError:
    name, longest_s = signal.recording.name, max(span.duration_s for span in signal.recording.spans)
    needed_s = detector.shortest_signal_s
    if longest_s < needed_s:
        return InputError(
            f"{name} is too short: it has {longest_s:.3g} s without a break, and the model needs "
            f"{needed_s:.3g} s. Give a longer recording, or check --sfreq."
        )
    where = f" on {', '.join(dead)}, which the model needs" if 0 < len(dead) < len(signal.names) else ""
    return _NoSignalError(
        f"{name} has no signal{where}: every window is flat, saturated or has missing samples. "
        "Check the electrodes and --channels; if the values are not in µV, give --unit."
    )
