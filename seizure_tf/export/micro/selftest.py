"""What the C self-test must find: its simulated signals, put through the Python engine."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seizure_tf.conditioning import baseline
from seizure_tf.conditioning.conditioner import condition
from seizure_tf.conditioning.quality import PATIENCE_S, REASONS, WINDOW_S
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.engine import Engine, Layout, Step
from seizure_tf.detection.event_rule import Change
from seizure_tf.export.micro.c_text import Setting, array, checksum, defines, number
from seizure_tf.export.micro.pipeline import Pipeline
from seizure_tf.exported.model import ExportedModel
from seizure_tf.recordings.blocks import Deriver

TOLERANCE_UV = 0.1
TOLERANCE_PROBABILITY = 1e-3
TOLERANCE_NETWORK = 0.03
"""A sample that differs in its last digits can round to another int8 level."""

_N_PROBES = 200
# The C counts in exact fractions. This keeps a float that should be whole from falling just short.
_UP = 1 + 1e-12
_SLOWEST_RHYTHM_HZ = 4
_WAVE_HZ, _WAVE_SAMPLES = 64, 1024

Parts = list[tuple[int, str]]


class _Loudness(ExportedModel):
    """The self-test's stand-in for a model."""

    def __init__(self, model: ExportedModel) -> None:
        self.path, self.metadata = model.path, model.metadata

    def predict(self, windows: ArrayLike) -> NDArray[np.float32]:
        size = _loudness(np.reshape(windows, (-1, self.metadata.n_times * self.metadata.n_chans)))
        return np.repeat((size / (size + 150))[:, None], len(self.metadata.classes), 1)

    def stream(self, n_chans: int) -> baseline.Step:
        def step(samples: baseline.Floats, usual: baseline.Floats) -> tuple[baseline.Floats, baseline.Floats]:
            size = _loudness(samples)
            raised = size + 4 * usual[:, -2:-1]
            return raised / (raised + 150), np.repeat(size[..., None] / 8, baseline.N_LEVELS, 2)

        return step


def _loudness(windows: NDArray[Any]) -> NDArray[np.float32]:
    n = windows.shape[-1]
    return (np.abs(windows) @ np.arange(n, 2 * n) / n**2).astype(np.float32)


def expected_results(pipeline: Pipeline, has_network: bool) -> str:
    """The C that takes the place of the self-test's mark. Its constants have the prefix `EEG_`."""
    detector, signal, sfreq = pipeline.detector, pipeline.signal, pipeline.detector.model.metadata.sfreq
    parts, sample_ms = _loudness_parts(pipeline), round(1000 / sfreq) + 1
    samples = _simulated(pipeline, parts)
    conditioned = condition(samples, signal.sfreq * _UP, sfreq, detector.conditioning)
    rows = np.arange(0, len(conditioned) - 1, max(2, len(conditioned) // _N_PROBES))
    loud = replace(detector, model=_Loudness(detector.model))
    loud, steps = _clear_run(pipeline, loud, samples, TOLERANCE_PROBABILITY / 3, 0)
    qualities = np.concatenate([step.quality.ravel() for step in steps])
    checked = {"settings": np.array([*pipeline.values.values()], np.float32)} | {
        table.name: table.values for table in pipeline.tables if isinstance(table.values, np.ndarray)
    }
    constants: dict[str, Setting] = {
        "RHYTHM_STEP": _rhythm_step(pipeline),
        "WAVE_STEP": _wave_step(pipeline),
        "WAVE_SAMPLES": _WAVE_SAMPLES,
        "FLAT_INPUT": signal.montage.sources[0],
        "PROBE_EVERY": (int(rows[1]), "conditioned samples, of each channel in turn"),
        "TOLERANCE_UV": TOLERANCE_UV,
        "CHECKSUM": checksum(checked.values()),
    }
    tables = {
        "float settings": [f"(float)EEG_{name}" for name in pipeline.values],
        "table tables": [f"{{{name}, sizeof {name}}}" for name in checked],
        "uint32_t n_by_quality": np.bincount(qualities, minlength=len(REASONS)) * pipeline.is_streaming,
        "uint32_t n_lost": np.isnan(samples).sum(axis=0).tolist(),
        "float probes": list(map(_expected, conditioned[rows, np.arange(len(rows)) % samples.shape[1]])),
        **{f"int16_t {name}_wave": wave.tolist() for name, wave in _waves().items()},
    }
    blocks = [defines(constants), *_arrays(tables)]
    blocks += _scenario("loudness", parts, loud, steps, TOLERANCE_PROBABILITY, sample_ms)
    if has_network:
        parts, hop_ms = _network_parts(pipeline), _ms(detector.hop_s) + sample_ms
        samples = _simulated(pipeline, parts)
        real, steps = _clear_run(pipeline, detector, samples, TOLERANCE_NETWORK / 3, detector.hop_s)
        scenario = _scenario("network", parts, real, steps, TOLERANCE_NETWORK, hop_ms)
        blocks += ["#ifndef EEG_NO_NETWORK", *scenario, "#endif"]
    return "\n\n".join(blocks)


def _scenario(
    name: str, parts: Parts, detector: Detector, steps: list[Step], tolerance: float, tolerance_ms: int
) -> list[str]:
    windows = [pair for step in steps for pair in zip(step.ends_s, step.probabilities, strict=True)]
    tables = {
        f"part {name}_parts": [f"{{{until}, {kind}}}" for until, kind in parts],
        f"window_result {name}_windows": [f"{{{_ms(end_s)}, {_expected(p)}}}" for end_s, p in windows],
        f"call_result {name}_calls": [_call(change) for step in steps for change in step.changes],
    }
    names, sizes = [table.split()[1] for table in tables], map(len, tables.values())
    fields = [*names, *sizes, float(detector.threshold), tolerance, tolerance_ms]
    return [*_arrays(tables), array(f"static const scenario with_{name}", fields)]


def _arrays(tables: dict[str, Any]) -> list[str]:
    return [array(f"static const {name}[]", values) for name, values in tables.items()]


def _loudness_parts(pipeline: Pipeline) -> Parts:
    """A loud rhythm, a flat electrode, then a short loud stretch between two dropouts; then faults."""
    rule, settled_s = pipeline.rule, _settled_s(pipeline)
    faults = [("NOISE", 2 * WINDOW_S + PATIENCE_S), ("SQUARE_WAVE", 2 * WINDOW_S), ("BACKGROUND", WINDOW_S)]
    return _with_ends(
        pipeline,
        ("BACKGROUND", settled_s),
        ("LOUD", settled_s + rule.min_duration_s),
        ("BACKGROUND", settled_s + rule.merge_s),
        ("ONE_FLAT", 2),
        ("BACKGROUND", settled_s),
        ("ALL_LOST", min(rule.smooth_s, 16) + 0.5),
        ("LOUD", 0.7 * pipeline.detector.window_s),
        ("ALL_LOST", 0.5),
        ("BACKGROUND", settled_s),
        *(faults if pipeline.is_streaming else []),
    )


def _network_parts(pipeline: Pipeline) -> Parts:
    """The background is long enough for a baseline."""
    rule, settled_s = pipeline.rule, _settled_s(pipeline)
    seizure = ("SEIZURE", max(24, settled_s + rule.min_duration_s))
    return _with_ends(pipeline, ("BACKGROUND", 48), seizure, ("BACKGROUND", settled_s + rule.merge_s))


def _settled_s(pipeline: Pipeline) -> float:
    return pipeline.detector.window_s + min(pipeline.rule.smooth_s, 16) + 2 * pipeline.detector.hop_s


def _with_ends(pipeline: Pipeline, *parts: tuple[str, float]) -> Parts:
    ends = np.cumsum([round(seconds * pipeline.signal.sfreq) for _, seconds in parts]).tolist()
    return [(end, kind) for end, (kind, _) in zip(ends, parts, strict=True)]


def _rhythm_step(pipeline: Pipeline) -> int:
    return round(2**32 * _SLOWEST_RHYTHM_HZ / 16 / pipeline.signal.sfreq)


def _wave_step(pipeline: Pipeline) -> int:
    return round(2**16 * _WAVE_HZ / pipeline.signal.sfreq)


def _waves() -> dict[str, NDArray[np.int32]]:
    """In eighths of a microvolt: 15 µV of noise that falls with frequency, and spike-waves near 3 Hz."""
    turn = 2 * np.pi * np.arange(_WAVE_SAMPLES) / _WAVE_SAMPLES
    hz = np.fft.rfftfreq(_WAVE_SAMPLES, 1 / _WAVE_HZ)
    noise = np.fft.irfft(np.fft.rfft(np.random.RandomState(0).randn(_WAVE_SAMPLES)) / (1.5 + hz))
    phase = 50 * turn + 7 * np.sin(turn) + 0.6 * np.sin(11 * turn)
    spikes = np.exp(6 * (np.cos(phase) - 1)) - 0.55 * np.sin(phase + 0.3)
    waves = {"background": 15 * noise / noise.std(), "seizure": 220 * spikes * (1 + 0.2 * np.sin(5 * turn))}
    return {name: np.rint(8 * (wave - wave.mean())).astype(np.int32) for name, wave in waves.items()}


def _looped(wave: NDArray[np.int32], at: NDArray[np.uint32]) -> NDArray[np.float64]:
    first, second = (wave[((at >> 16) + ahead) % _WAVE_SAMPLES] for ahead in (0, 1))
    return first + np.trunc((second - first) * (at >> 8 & 255) / 256)


def _simulated(pipeline: Pipeline, parts: Parts) -> NDArray[np.float32]:
    """The detector's channels, derived from the function `simulated` of eeg_selftest.c."""
    ends, kinds = zip(*parts, strict=True)
    kind, montage = np.repeat(kinds, np.diff([0, *ends]))[:, None], pipeline.signal.montage
    n, inputs = np.arange(ends[-1], dtype=np.uint32)[:, None], np.array(montage.sources, np.uint32)
    golden = np.uint32(0x9E3779B9)
    noise = (n * np.uint32(len(pipeline.inputs)) + inputs) * golden
    noise = (noise ^ noise >> 15) * np.uint32(0x85EBCA6B)
    noise = (noise ^ noise >> 13) * np.uint32(0xC2B2AE35)
    ramp = (n * (np.uint32(_rhythm_step(pipeline)) * (16 + inputs % 7)) + inputs * golden >> 19).astype(int)
    waves, at = _waves(), n * np.uint32(_wave_step(pipeline))
    values = (noise >> 27) + (kind == "SQUARE_WAVE") * (at >> 21 & 1) * (inputs % 7 + 1) * 800.0
    values += ~np.isin(kind, ["SQUARE_WAVE", "NOISE"]) * _looped(waves["background"], at + inputs * golden)
    values += (kind == "SEIZURE") * _looped(waves["seizure"], at + inputs % 5 * np.uint32(0x38000))
    values += (kind == "LOUD") * (np.where(ramp < 4096, ramp, 8191 - ramp) - 2048)
    values = (np.where(inputs % 2, -160_000, 480_000) + values) / 8
    values = np.where((kind == "ONE_FLAT") & (inputs == inputs[0]), 60_000, values)
    samples = np.where(kind == "ALL_LOST", np.nan, values).astype(np.float32)
    return Deriver(montage, pipeline.signal.sfreq).push(samples)


def _run(pipeline: Pipeline, detector: Detector, samples: NDArray[np.float32]) -> list[Step]:
    detector = replace(detector, hop_samples=detector.hop_samples * _UP)
    engine = Engine(detector, Layout(pipeline.signal.names, pipeline.signal.sfreq * _UP), "The self-test")
    return [engine.push(samples), engine.finish()]


def _clear_run(
    pipeline: Pipeline, detector: Detector, samples: NDArray[np.float32], margin: float, slack_s: float
) -> tuple[Detector, list[Step]]:
    """A threshold whose events rounding cannot change, and their steps. The detector's own is tried first.

    At `margin` above and below it, the events must agree to `slack_s`.
    """

    def at(threshold: float) -> tuple[Detector, list[Step]]:
        changed = replace(detector, threshold=threshold)
        return changed, _run(pipeline, changed, samples)

    def events(threshold: float) -> NDArray[np.float64]:
        changes = (change for step in at(threshold)[1] for change in step.changes)
        found = (change.event for change in changes if change.event)
        return np.array([(event.onset_s, event.alarm_s, event.end_s, event.confidence) for event in found])

    probabilities = _run(pipeline, detector, samples)[0].probabilities
    low, high = np.fmin.reduce(probabilities), np.fmax.reduce(probabilities)
    between = low + (high - low) * np.array([0.5, 0.6, 0.4, 0.55, 0.45, 0.7, 0.3])
    for threshold in (detector.threshold, *between.tolist()):
        if low + margin < threshold < high - margin:
            below, above = events(threshold - margin), events(threshold + margin)
            limits = [slack_s + 1e-6] * 3 + [2 * margin]
            if len(below) == len(above) > 0 and (np.abs(below - above) <= limits).all():
                return at(threshold)
    return at(0.0)  # this model cannot tell the seizure from the background


def _expected(value: float) -> str:
    return "NONE" if np.isnan(value) else number(float(value))


def _call(change: Change) -> str:
    event = change.event
    from_s, until_s = (event.onset_s, event.end_s) if event else (change.time_s, change.time_s)
    confidence = number(event.confidence if event else 0.0)
    return f"{{{change.kind.upper()}, {_ms(from_s)}, {_ms(until_s)}, {confidence}}}"


def _ms(seconds: float) -> int:
    return round(1000 * seconds)
