"""Finding the seizures in a recording."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from seizure_tf.conditioning.quality import Codes
from seizure_tf.detection.detector import Detector, RuleLike, load_detector
from seizure_tf.detection.engine import Engine, Layout
from seizure_tf.detection.findings import Findings
from seizure_tf.detection.result import Detection, limits_of
from seizure_tf.errors import InputError
from seizure_tf.exported.in_memory import ModelLike, open_model
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.recording import Recording

log = logging.getLogger(__name__)


class _NoSignalError(InputError):
    """There were windows, and none had signal."""


def detect(
    recording: Any,
    model: ModelLike | None = None,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    hop_s: float | None = None,
    threshold: float | None = None,
    false_alarms_per_day: float | None = None,
    rule: RuleLike | None = None,
) -> Detection:
    """Find the seizures in a recording; with a predictor, the warnings.

    Parameters
    ----------
    recording : path, Recording, mne.io.Raw or ndarray
        In an array, time is the longer axis.
    model : path, str, ExportedModel, Run or keras.Model, optional
        By default the shipped detector. A bare Keras model must take µV at the recording's rate.
    sfreq : float, optional
        In Hz, for an array or a file that does not state it.
    unit : str, optional
        Such as "V" or "mV". By default what the file states, or else µV.
    channels : list of str, optional
        The channels to use, or the names of an array's. By default all the EEG.
    hop_s : float, optional
        Seconds between windows. The default detector always steps by 1 s.
    threshold : float, optional
        A probability. By default the model's own.
    false_alarms_per_day : float, optional
        Take the threshold from the model's operating curve.
    rule : EventRule or dict, optional
        A whole event rule, or the settings of the model's own to change. The curve then no longer holds.

    Returns
    -------
    Detection
        The events, the stretches without signal, and each window's probability.

    Examples
    --------
    >>> eeg_uv = np.random.default_rng(0).normal(0, 4, (60 * 256, 2)).cumsum(axis=0)
    >>> detect(eeg_uv, sfreq=256).events
    ()
    """
    if hasattr(model, "predict_on_batch"):
        recording = read_recording(recording, sfreq, unit, channels)
        model = open_model(model, open_signal(recording, None, quiet=True).sfreq)
        return scan(recording, load_detector(model, threshold, hop_s, false_alarms_per_day, rule))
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
        log.warning(
            f"{recording.name}: No pair of electrodes has signal, so they are classified as recorded."
        )
    for limit in limits_of(detection):
        log.warning(f"{recording.name}: {limit}")
    return detection


def _run_engine(signal: EegSignal, detector: Detector, block_s: float) -> Detection:
    """The engine preprocesses each block, classifies it and forms events. This keeps its results."""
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
    quality, classified = np.concatenate([step.quality for step in steps]), ~np.isnan(probabilities)
    if not classified.any():
        raise _nothing_to_classify(signal, detector, quality)
    return Detection(
        events=tuple(findings.events),
        no_signal=tuple(findings.no_signal(engine.time_s)),
        duration_s=engine.time_s,
        channels=signal.names,
        times_s=np.concatenate([step.ends_s for step in steps]),
        probabilities=probabilities,
        silent_shares=tuple((quality[classified] > 0).mean(axis=0).tolist()),
        signal=signal,
        detector=detector,
        channel_probabilities=np.concatenate([step.channel_probabilities for step in steps]),
        starts_s=np.concatenate([step.starts_s for step in steps]),
        gaps=tuple(gaps.items()),
        quality=quality,
        has_baseline=np.concatenate([step.has_baseline for step in steps]),
        warnings=tuple(dict.fromkeys(warning for step in steps for warning in step.warnings)),
    )


def _nothing_to_classify(signal: EegSignal, detector: Detector, quality: Codes) -> InputError:
    name, longest_s = signal.recording.name, max(span.duration_s for span in signal.recording.spans)
    needed_s = detector.shortest_signal_s
    if longest_s < needed_s:
        return InputError(
            f"{name} is too short: it has {longest_s:.3g} s without a break, and the model needs "
            f"{needed_s:.3g} s. Give a longer recording, or check --sfreq."
        )
    dead = [channel for channel, column in zip(signal.names, quality.T, strict=True) if column.all()]
    where = f" on {', '.join(dead)}, which the model needs" if 0 < len(dead) < len(signal.names) else ""
    return _NoSignalError(
        f"{name} has no signal{where}: every window is flat, saturated or has missing samples. "
        "Check the electrodes and --channels; if the values are not in µV, give --unit."
    )
