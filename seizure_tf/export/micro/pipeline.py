"""The sizes and coefficients of the C detector, taken from the Python engine's own design."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning import background, baseline, quality
from seizure_tf.conditioning.conditioner import LARGEST_UV, drift_pole, sections
from seizure_tf.conditioning.resampler import is_same_rate, kernels
from seizure_tf.detection import cautions, event_rule
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.engine import LOWEST_SFREQ, Layout, check_layout
from seizure_tf.detection.event_rule import TIME_TOLERANCE_S, EventRule
from seizure_tf.errors import InputError
from seizure_tf.export.graph import Graph, Tensor
from seizure_tf.export.micro.c_text import Setting, literal, value_of
from seizure_tf.export.micro.operators import aligned, packed_starts
from seizure_tf.exported.streaming import INPUTS, OUTPUTS
from seizure_tf.live.sources.source import stream_header
from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.channels.no_signal import SMALLEST_STEP_UV, NoSignalMarker
from seizure_tf.recordings.recording import MAX_CHANNELS, MAX_SFREQ, Channel, Recording, numbered_names

# Kernels are stored this densely in time, and interpolated between: to about 1e-4 of a 40 Hz wave.
_KERNELS_A_SECOND = 8000
_LARGEST_WHOLE_TABLE = 2048  # floats
_LARGEST_DENOMINATOR = 1 << 20
# Beyond this a float no longer registers one block's part of the level.
_LONGEST_BACKGROUND_S = 3600


Settings = dict[str, Setting]


class Table(NamedTuple):
    declaration: str
    meaning: str
    values: list | NDArray[Any]
    """The self-test's checksum covers arrays, whose items have 4 bytes."""

    @property
    def name(self) -> str:
        return self.declaration.split("[")[0].split()[-1]


@dataclass(frozen=True, eq=False)
class Pipeline:
    """One model behind one amplifier. Made by `plan_pipeline`."""

    detector: Detector
    rule: EventRule
    signal: EegSignal
    """The amplifier's channels, and the channels that `detect` would take from them. It has no samples."""
    graph: Graph

    @property
    def is_streaming(self) -> bool:
        return bool(self.detector.model.metadata.streaming)

    @property
    def seizure_output(self) -> int:
        """Its place in the model's first output."""
        return 0 if self.is_streaming else self.detector.positive_index

    @property
    def inputs(self) -> list[str]:
        return [channel.name for channel in self.signal.recording.channels]

    @property
    def terms(self) -> list[list[int]]:
        """The inputs that add up to each lead: counted from 1, negative to subtract, and 0 for none."""
        return [[*(sign * (i + 1) for i, sign in terms), 0][:2] for terms in self.signal.montage.terms]

    @cached_property
    def kernels(self) -> NDArray[np.float32]:
        """`[n_kernels, n_taps]`: how far the output lags behind each step of the input, newest first.

        There is one for each phase and one more. Of a large table, only the first half is kept.
        """
        sfreq_in, sfreq_out = self.signal.sfreq, self.detector.model.metadata.sfreq
        if is_same_rate(sfreq_in, sfreq_out):
            return np.zeros((2, 1), np.float32)
        weights = kernels(sfreq_in, sfreq_out, self.detector.conditioning.lowpass_hz)
        # The Python's kernel for a fraction, carried on in a straight line to the whole sample.
        weights = np.vstack([weights, 2 * weights[-1] - weights[-2]])
        rows = weights[np.arange(self._n_phases + 1) * (len(weights) - 1) // self._n_phases]
        if rows.size > _LARGEST_WHOLE_TABLE:
            rows = rows[: self._n_phases // 2 + 2]
        return np.cumsum(rows, axis=1)[:, -2::-1].astype(np.float32)

    @cached_property
    def sections(self) -> NDArray[np.float32]:
        """`[n_sections, 5]`: b0, b1, b2, a1, a2."""
        design = sections(self.detector.conditioning, self.detector.model.metadata.sfreq)
        return np.delete(design, 3, axis=1).astype(np.float32)

    @cached_property
    def settings(self) -> dict[str, Settings]:
        """The header's constants, under their headings."""
        return {
            "The amplifier and the model": self._shapes(),
            "No signal": self._no_signal(),
            "Resampling and filters": self._conditioning(),
            "Windows and events, in samples at the model's rate": self._events(),
            **(self._streaming() if self.is_streaming else {}),
        }

    @cached_property
    def tables(self) -> list[Table]:
        tables = []

        def add(declaration: str, values: list | NDArray[Any], meaning: str) -> None:
            tables.append(Table(f"const {declaration}", meaning, values))

        inputs, leads = list(map(literal, self.inputs)), list(map(literal, self.signal.names))
        add("char *const eeg_input_names[EEG_N_INPUTS]", inputs, "In the order of a row of samples.")
        add("char *const eeg_lead_names[EEG_N_LEADS]", leads, "In the order of an event's `leads`.")
        meaning = "The inputs that add up to each lead: counted from 1, negative to subtract, and 0 for none."
        add("int16_t eeg_lead_terms[EEG_N_LEADS][2]", self.terms, meaning)
        meaning = "The mains, low-pass and drift filters: b0, b1, b2, a1, a2."
        add("float eeg_sections[EEG_N_SECTIONS][5]", self.sections, meaning)
        meaning = "The resampler, for each fraction of a sample: how much of each step is yet to show."
        add("float eeg_kernels[EEG_N_KERNELS][EEG_N_TAPS]", self.kernels, meaning)
        meaning = "Smoothing takes in the windows that ended fewer samples ago than one of these."
        add("uint32_t eeg_spans[EEG_N_SPANS]", np.array(self._spans, np.uint32), meaning)
        if self._accumulates:
            lines = np.array(self.rule.calibration or [(1, 0)] * 8, np.float32)
            meaning = "Slope and offset for each class of montage: without a baseline, then with one."
            add("float eeg_calibration[8][2]", lines, meaning)
        if self.is_streaming:
            limits = np.array([*quality.LIMITS.values()], np.float32).T.copy()
            add("float eeg_limits[2][EEG_N_LIMITS]", limits, "For a fault to start, and to last.")
            parts = np.array([(packed_starts([t])[1], t.zero_point % 256) for t in self._states], np.uint32)
            add("uint32_t eeg_state_parts[EEG_N_STATES][2]", parts, "Bytes, and each one's first value.")
        return tables

    @property
    def table_bytes(self) -> int:
        """What the tables take of a 32-bit processor's flash."""
        texts = sum(8 + len(name.encode(errors="replace")) for name in (*self.inputs, *self.signal.names))
        return texts + 4 * len(self.terms) + sum(getattr(table.values, "nbytes", 0) for table in self.tables)

    @property
    def values(self) -> dict[str, Any]:
        return {name: value_of(own[name]) for own in self.settings.values() for name in own}

    @property
    def state_bytes(self) -> int:
        """The size of the state struct, with room for any compiler's padding and 64-bit pointers."""
        n = self.values
        flat_check = 16 + n["LOOK_BACK"] // 8
        lead = flat_check + 44 + 4 * (2 * n["N_TAPS"] + 2 * n["N_SECTIONS"] + n["WINDOW"])
        if self.is_streaming:
            lead += 36 + 4 * (7 * n["QUALITY_S"] + 3 * n["N_LEVELS"] + n["STATE_VALUES"])
        tracker = 80 + 8 * n["N_LEADS"] + n["N_RECENT"] * (8 + 4 * n["N_LEADS"])
        total = 160 + n["N_INPUTS"] * flat_check + n["N_LEADS"] * lead + tracker + 4 * n["MODEL_VALUES"]
        return aligned(total, 8)

    @property
    def _ratio(self) -> Fraction:
        rates = self.signal.sfreq, self.detector.model.metadata.sfreq
        return Fraction(1) if is_same_rate(*rates) else _fraction(rates[0] / rates[1])

    @property
    def _n_phases(self) -> int:
        return min(self._ratio.denominator, math.ceil(_KERNELS_A_SECOND / self.signal.sfreq))

    @property
    def _states(self) -> list[Tensor]:
        return self.graph.inputs[len(INPUTS) :]

    @property
    def _accumulates(self) -> bool:
        return self.rule.evidence is not None

    @property
    def _spans(self) -> list[int]:
        shorter_s = [s for s in event_rule.EVIDENCE_SPANS_S if self._accumulates and s < self.rule.smooth_s]
        sfreq = self.detector.model.metadata.sfreq
        return [
            max(1, math.floor((s - TIME_TOLERANCE_S) * sfreq) + 1) for s in (*shorter_s, self.rule.smooth_s)
        ]

    def _shapes(self) -> Settings:
        metadata = self.detector.model.metadata
        window = baseline.SECOND if self.is_streaming else metadata.n_times
        n_values = max(packed_starts(side)[-1] // 4 for side in (self.graph.inputs, self.graph.outputs))
        return {
            "INPUT_HZ": float(self.signal.sfreq),
            "N_INPUTS": (len(self.inputs), "values in a row of samples"),
            "N_LEADS": (len(self.signal.names), "a lead is a channel that is classified, usually bipolar"),
            "MODEL_LEADS": (metadata.n_chans, "how many of them the model takes at once"),
            "STREAMING": (int(self.is_streaming), "whether the model has state, and a second for a window"),
            "WINDOW": window,
            "WINDOW_VALUES": window * metadata.n_chans,
            "MODEL_VALUES": (n_values, "floats that hold all the model's inputs, or all its outputs"),
            "SEIZURE_CLASS": (self.seizure_output, "among the model's outputs"),
            "DEFAULT_THRESHOLD": float(self.detector.threshold),
        }

    def _no_signal(self) -> Settings:
        marker = NoSignalMarker(self.signal.sfreq, [])
        return {
            "SMALLEST_STEP_UV": SMALLEST_STEP_UV,
            "PLATEAU": (marker.plateau, "smaller steps in a row that mean stuck"),
            "LOOK_BACK": (marker.look_back, "inputs of which at most half may be stuck"),
            "DERIVES": (int(self.signal.montage.derived), "whether any lead is a difference"),
            "LARGEST_UV": LARGEST_UV,
            "SMALLEST_RANGE_UV": (quality.SMALLEST_RANGE_UV, "of a window"),
        }

    def _conditioning(self) -> Settings:
        conditioning, sfreq = self.detector.conditioning, self.detector.model.metadata.sfreq
        # Python's kernels lie half of one of its finer phases late, and their mirror images as much early.
        n_fine = len(kernels(self.signal.sfreq, sfreq, conditioning.lowpass_hz))
        settings: Settings = {
            "RATE_IN": (self._ratio.numerator, "the ratio of the two rates"),
            "RATE_OUT": self._ratio.denominator,
            "N_PHASES": self._n_phases,
            "N_KERNELS": (len(self.kernels), "the later phases' are mirror images of these"),
            "MIRROR_SHIFT": (self._n_phases / n_fine, "phases by which a mirror image is off"),
            "N_TAPS": self.kernels.shape[1],
            "N_SECTIONS": len(self.sections),
            "DRIFT_POLE": drift_pole(conditioning.highpass_hz or 0, sfreq),
        }
        if level := conditioning.background(sfreq, 1):
            settings |= {
                "BACKGROUND_BLOCK": level.block_size,
                "FADING": (1 - level.pole, "a block's weight in the background level"),
                "DEAD_UV": background.DEAD_UV,
                "SETTLED_UV": background.SETTLED_UV,
                "LOG_COLD_START": math.log(background.COLD_START_FACTOR),
            }
        return settings

    def _events(self) -> Settings:
        detector, rule, sfreq = self.detector, self.rule, self.detector.model.metadata.sfreq
        hop, ms = _fraction(detector.hop_samples, 1000), _fraction(1000 / sfreq)

        def at_least(seconds: float) -> int:
            return max(0, math.ceil((seconds - TIME_TOLERANCE_S) * sfreq))

        within = self._spans[-1]
        n_filled = math.ceil(within / detector.shortest_samples) if detector.classifies_clips else 0
        return {
            "HOP_PARTS": (hop.numerator, "the hop, as a fraction"),
            "HOP_UNIT": hop.denominator,
            "MS_PARTS": (ms.numerator, "the milliseconds in a sample, as a fraction"),
            "MS_UNIT": ms.denominator,
            "JUDGES_CLIPS": (int(detector.classifies_clips), "whether a short stretch fills a window"),
            "SHORTEST": (detector.shortest_samples, "the least signal that is classified"),
            "TOP_LEADS": min(rule.top_channels, len(self.signal.names)),
            "SMOOTH": max(1, round(rule.smooth_s * sfreq)),
            "SMOOTH_WITHIN": (within, "a window that ended less long ago is averaged in"),
            "N_RECENT": (math.ceil(within / math.floor(hop)) + n_filled, "the most that can be"),
            "N_SPANS": len(self._spans),
            "ACCUMULATES": (int(self._accumulates), "whether log odds take the place of probabilities"),
            "EVIDENCE": (float(rule.evidence or 0), "the sum of log odds above the threshold's that counts"),
            "LARGEST_LOG_ODDS": float(event_rule.LARGEST_LOG_ODDS),
            "EDGE_ODDS": math.exp(event_rule.EDGE_LOG_ODDS),
            "SOME_LEADS": event_rule.FEWEST_CHANNELS[1],
            "MANY_LEADS": event_rule.FEWEST_CHANNELS[2],
            "FULL_LEADS": event_rule.FEWEST_CHANNELS[3],
            "MIN_DURATION": at_least(rule.min_duration_s),
            "MIN_CLIP": at_least(rule.min_clip_s(detector.window_s)),
            "MERGE": math.floor((rule.merge_s + TIME_TOLERANCE_S) * sfreq),
        }

    def _streaming(self) -> dict[str, Settings]:
        def copied(module: object, kind: type, names: str) -> Settings:
            return {name: kind(getattr(module, name)) for name in names.split()}

        inputs, outputs = packed_starts(self.graph.inputs), packed_starts(self.graph.outputs)
        return {
            "The model's state, in floats": {
                "N_STATES": len(self._states),
                "STATE_VALUES": packed_starts(self._states)[-1] // 4,
                "STATE_IN": (inputs[len(INPUTS)] // 4, "its place among the inputs"),
                "STATE_OUT": (outputs[len(OUTPUTS)] // 4, "and among the outputs"),
            },
            "The baseline: see conditioning/baseline.py": {
                **copied(baseline, int, "N_LEVELS BLOCK_S FEWEST_SECONDS FEWEST_BLOCKS MEMORY_BLOCKS"),
                **copied(baseline, int, "LONGEST_HOLD_BLOCKS"),
                **copied(baseline, float, "LARGEST_STEP HOLD_PROBABILITY"),
            },
            "Signal quality: see conditioning/quality.py": {
                "QUALITY_S": quality.WINDOW_S,
                **copied(quality, int, "PATIENCE_S"),
                **copied(quality, float, "SATURATING_RANGE_UV"),
                **copied(cautions, int, "SECONDS_TO_CALL_SMALL SECONDS_TO_CALL_LARGE"),
                **copied(cautions, float, "SMALL_UV LARGE_UV MOSTLY"),
            },
            "The columns of eeg_limits": {
                name.upper(): column for column, name in enumerate([*quality.LIMITS, "n_limits"])
            },
        }


def amplifier(
    sfreq: float | None, n_chans: int | None, channels: Sequence[str] | str | None
) -> Recording | None:
    """The header of a recording from such an amplifier. None where nothing is said of one."""
    if sfreq is None and n_chans is None and channels is None:
        return None
    names = channels.split(",") if isinstance(channels, str) else list(channels or ())
    n_chans = len(names) if n_chans is None and names else n_chans
    if sfreq is None or n_chans is None:
        raise InputError("The C detector is made for one amplifier. Give both --sfreq HZ and --n-chans N.")
    if not 1 <= n_chans <= MAX_CHANNELS:
        raise InputError(f"--n-chans is {n_chans}. Give the amplifier's channels, from 1 to {MAX_CHANNELS}.")
    names = [name.strip() for name in names] or numbered_names(n_chans)
    if len(names) != n_chans or not all(names):
        raise InputError(
            f"--n-chans is {n_chans}, and --channels gives {sum(map(bool, names))} names. Name each of the "
            "amplifier's channels, in the order of its samples."
        )
    if not LOWEST_SFREQ <= sfreq <= MAX_SFREQ:
        raise InputError(
            f"--sfreq is {sfreq:g}. Give the amplifier's rate, from {LOWEST_SFREQ:g} to {MAX_SFREQ} Hz."
        )
    return stream_header("The amplifier", [Channel(name, sfreq, "uV") for name in names])


def plan_pipeline(detector: Detector, header: Recording, graph: Graph) -> Pipeline:
    """Raises an InputError that names whatever the C cannot do."""
    conditioning, instead = detector.conditioning, "Leave out --sfreq and --n-chans to get the model alone."
    if not isinstance(detector.rule, EventRule):
        raise InputError(
            f"{detector.model.metadata.model} is a predictor, and the C detector has no alarm rule. {instead}"
        )
    if not conditioning.highpass_hz:
        raise InputError(
            f"The conditioning of {detector.model.path} has no highpass_hz, and the C detector needs one to "
            f"hold an electrode's offset in single precision. {instead}"
        )
    if (conditioning.background_s or 0) > _LONGEST_BACKGROUND_S:
        raise InputError(
            f"{detector.model.path} has a background_s of {conditioning.background_s:g}, and the C detector "
            f"can follow at most {_LONGEST_BACKGROUND_S}. {instead}"
        )
    signal = detector.choose_channels(header)
    check_layout(detector, Layout(signal.names, signal.sfreq), header.name)
    return Pipeline(detector, detector.rule, signal, graph)


def _fraction(value: float, largest_denominator: int = _LARGEST_DENOMINATOR) -> Fraction:
    return Fraction(value).limit_denominator(largest_denominator)
