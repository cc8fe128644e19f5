"""What the C self-test must find: its simulated signal, put through the Python engine."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.detection.engine import Engine, Layout, Step
from seizure_tf.detection.event_rule import Change
from seizure_tf.export.micro.c_text import array, defines, number
from seizure_tf.export.micro.pipeline import Pipeline, Setting
from seizure_tf.exported.model import ExportedModel
from seizure_tf.recordings.blocks import Deriver

TOLERANCE_UV = 0.1
TOLERANCE_PROBABILITY = 1e-3

_N_PROBES = 200
# The C counts in exact fractions. This keeps a float that should be whole from falling just short.
_UP = 1 + 1e-12
_SLOWEST_RHYTHM_HZ = 4


class _Loudness(ExportedModel):
    """The self-test's stand-in for a model."""

    def __init__(self, model: ExportedModel) -> None:
        self.path, self.metadata = model.path, model.metadata

    def predict(self, windows: ArrayLike) -> NDArray[np.float32]:
        n = self.metadata.n_times * self.metadata.n_chans
        size = np.abs(np.reshape(windows, (-1, n))) @ np.arange(n, 2 * n) / n**2
        return np.repeat((size / (size + 150))[:, None], len(self.metadata.classes), 1).astype(np.float32)


def expected_results(pipeline: Pipeline) -> str:
    """The C that takes the place of the self-test's mark. Its constants have the prefix `EEG_`."""
    detector, signal, sfreq = pipeline.detector, pipeline.signal, pipeline.detector.model.metadata.sfreq
    parts, rhythm_step = _parts(pipeline), round(2**32 * _SLOWEST_RHYTHM_HZ / 16 / signal.sfreq)
    sources = signal.montage.sources
    samples = _simulated(parts, len(pipeline.inputs), sources[0], rhythm_step)
    leads = Deriver(signal.montage, signal.sfreq).push(samples[:, sources])
    conditioned = condition(leads, signal.sfreq * _UP, sfreq, detector.conditioning)
    rows = np.arange(0, len(conditioned) - 1, max(2, len(conditioned) // _N_PROBES))
    threshold = _clear_threshold(pipeline, leads)
    steps = _run(pipeline, leads, threshold=threshold)
    windows = [pair for step in steps for pair in zip(step.ends_s, step.probabilities, strict=True)]
    constants = [
        Setting("RHYTHM_STEP", rhythm_step),
        Setting("FLAT_INPUT", sources[0]),
        Setting("LOUDNESS_THRESHOLD", threshold),
        Setting("PROBE_EVERY", int(rows[1]), "conditioned samples, of each lead in turn"),
        Setting("TOLERANCE_UV", TOLERANCE_UV),
        Setting("TOLERANCE_PROBABILITY", TOLERANCE_PROBABILITY),
        Setting("TOLERANCE_MS", round(1000 / sfreq) + 1, "one sample at the model's rate"),
        Setting("CHECKSUM", _checksum(pipeline)),
    ]
    tables = {
        "part parts": [f"{{{until}, {kind}}}" for until, kind in parts],
        "float settings": [f"(float)EEG_{name}" for name in pipeline.values],
        "uint32_t n_lost": np.isnan(leads).sum(axis=0).tolist(),
        "float probes": conditioned[rows, np.arange(len(rows)) % leads.shape[1]].tolist(),
        "window_result windows": [f"{{{_ms(end_s)}, {number(float(p))}}}" for end_s, p in windows],
        "call_result calls": [_call(change) for step in steps for change in step.changes],
    }
    arrays = (array(f"static const {name}[]", values) for name, values in tables.items())
    return "\n\n".join([defines(constants), *arrays])


def _parts(pipeline: Pipeline) -> list[tuple[int, str]]:
    """A seizure, a flat electrode, then a short loud stretch between two dropouts: each with its end."""
    detector, rule = pipeline.detector, pipeline.rule
    settled_s = detector.window_s + rule.smooth_s + 2 * detector.hop_s
    parts = [
        ("QUIET", settled_s),
        ("LOUD", settled_s + rule.min_duration_s),
        ("QUIET", settled_s + rule.merge_s),
        ("ONE_FLAT", 2),
        ("QUIET", settled_s),
        ("ALL_LOST", rule.smooth_s + 0.5),
        ("LOUD", 0.7 * detector.window_s),
        ("ALL_LOST", 0.5),
        ("QUIET", settled_s),
    ]
    ends = np.cumsum([round(seconds * pipeline.signal.sfreq) for _, seconds in parts]).tolist()
    return [(end, kind) for end, (kind, _) in zip(ends, parts, strict=True)]


def _simulated(parts: list[tuple[int, str]], n_inputs: int, flat: int, step: int) -> NDArray[np.float32]:
    """The function `simulated` of eeg_selftest.c."""
    ends, kinds = zip(*parts, strict=True)
    kind = np.repeat(kinds, np.diff([0, *ends]))[:, None]
    n, inputs = np.arange(ends[-1], dtype=np.uint32)[:, None], np.arange(n_inputs, dtype=np.uint32)
    golden = np.uint32(0x9E3779B9)
    ramp = ((n * (np.uint32(step) * (16 + inputs % 7)) + inputs * golden) >> 19).astype(np.int32)
    rhythm = np.where(ramp < 4096, ramp, 8191 - ramp) - 2048
    noise = (n * np.uint32(n_inputs) + inputs) * golden
    noise = (noise ^ noise >> 15) * np.uint32(0x85EBCA6B)
    noise = (noise ^ noise >> 13) * np.uint32(0xC2B2AE35)
    values = (np.where(inputs % 2, -160_000, 480_000) + (noise >> 23) + (kind == "LOUD") * 2 * rhythm) / 8
    values = np.where((kind == "ONE_FLAT") & (inputs == flat), 60_000, values)
    return np.where(kind == "ALL_LOST", np.nan, values).astype(np.float32)


def _run(pipeline: Pipeline, leads: NDArray[np.float32], **settings: Any) -> list[Step]:
    detector, signal = pipeline.detector, pipeline.signal
    detector = replace(
        detector, model=_Loudness(detector.model), hop_samples=detector.hop_samples * _UP, **settings
    )
    engine = Engine(detector, Layout(signal.names, signal.sfreq * _UP), "The self-test")
    return [engine.push(leads), engine.finish()]


def _clear_threshold(pipeline: Pipeline, leads: NDArray[np.float32]) -> float:
    """Between quiet and loud, and far from every window's value, so that rounding decides nothing."""
    rules = pipeline.rule, replace(pipeline.rule, smooth_s=0)
    values = np.concatenate([_run(pipeline, leads, rule=rule)[0].probabilities for rule in rules])
    low, high = np.nanmin(values), np.nanmax(values)
    choices = np.linspace(0.6 * low + 0.4 * high, 0.4 * low + 0.6 * high, 50)
    return float(choices[np.nanmin(np.abs(choices[:, None] - values), axis=1).argmax()])


def _checksum(pipeline: Pipeline) -> int:
    settings = np.array([*pipeline.values.values()], np.float32)
    total = 0
    for bits in np.concatenate([settings, *pipeline.kernels, *pipeline.sections]).view(np.uint32).tolist():
        total = (total * 31 + bits) % 2**32
    return total


def _call(change: Change) -> str:
    event = change.event
    from_s, until_s = (event.onset_s, event.end_s) if event else (change.time_s, change.time_s)
    confidence = number(event.confidence if event else 0.0)
    return f"{{{change.kind.upper()}, {_ms(from_s)}, {_ms(until_s)}, {confidence}}}"


def _ms(seconds: float) -> int:
    return round(1000 * seconds)
