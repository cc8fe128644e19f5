"""The sizes and coefficients of the C detector, taken from the Python engine's own design."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning import background
from seizure_tf.conditioning.conditioner import LARGEST_UV, drift_pole, sections
from seizure_tf.conditioning.quality import SMALLEST_RANGE_UV
from seizure_tf.conditioning.resampler import is_same_rate, kernels
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.engine import LOWEST_SFREQ, Layout, check_layout
from seizure_tf.detection.event_rule import TIME_TOLERANCE_S, EventRule
from seizure_tf.errors import InputError
from seizure_tf.live.sources.source import stream_header
from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.channels.no_signal import SMALLEST_STEP_UV, NoSignalMarker
from seizure_tf.recordings.recording import MAX_CHANNELS, MAX_SFREQ, Channel, Recording, numbered_names

# Kernels are stored this densely in time, and interpolated between: to about 1e-4 of a 40 Hz wave.
_KERNELS_A_SECOND = 8000
_LARGEST_DENOMINATOR = 1 << 20
# Beyond this a float no longer registers one block's share of the level.
_LONGEST_BACKGROUND_S = 3600


class Setting(NamedTuple):
    name: str
    value: int | float
    meaning: str = ""


@dataclass(frozen=True, eq=False)
class Pipeline:
    """One model behind one amplifier. Made by `plan_pipeline`."""

    detector: Detector
    rule: EventRule
    signal: EegSignal
    """The amplifier's channels, and the leads that `detect` would take from them. It has no samples."""

    @property
    def inputs(self) -> list[str]:
        return [channel.name for channel in self.signal.recording.channels]

    @property
    def terms(self) -> list[list[int]]:
        """The inputs that add up to each lead: counted from 1, negative to subtract, and 0 for none."""
        return [[*(sign * (i + 1) for i, sign in terms), 0][:2] for terms in self.signal.montage.terms]

    @cached_property
    def kernels(self) -> NDArray[np.float32]:
        """`[n_phases + 1, n_taps]`: how far the output lags behind each step of the input, newest first."""
        sfreq_in, sfreq_out = self.signal.sfreq, self.detector.model.metadata.sfreq
        if is_same_rate(sfreq_in, sfreq_out):
            return np.zeros((2, 1), np.float32)
        n_phases = min(self._ratio.denominator, math.ceil(_KERNELS_A_SECOND / sfreq_in))
        weights = kernels(sfreq_in, sfreq_out, self.detector.conditioning.lowpass_hz)
        # The Python's kernel for a fraction, carried on in a straight line to the whole sample.
        weights = np.vstack([weights, 2 * weights[-1] - weights[-2]])
        rows = weights[np.arange(n_phases + 1) * (len(weights) - 1) // n_phases]
        return np.cumsum(rows, axis=1)[:, -2::-1].astype(np.float32)

    @cached_property
    def sections(self) -> NDArray[np.float32]:
        """`[n_sections, 5]`: b0, b1, b2, a1, a2."""
        design = sections(self.detector.conditioning, self.detector.model.metadata.sfreq)
        return np.delete(design, 3, axis=1).astype(np.float32)

    @cached_property
    def settings(self) -> dict[str, list[Setting]]:
        """The header's constants, under their headings."""
        return {
            "The amplifier and the model": self._shapes(),
            "No signal": self._no_signal(),
            "Resampling and filters": self._conditioning(),
            "Windows and events, in samples at the model's rate": self._events(),
        }

    @property
    def values(self) -> dict[str, int | float]:
        return {setting.name: setting.value for group in self.settings.values() for setting in group}

    @property
    def state_bytes(self) -> int:
        """The size of the state struct, with room for any compiler's padding and 64-bit pointers."""
        n = self.values
        flat_check = 16 + n["LOOK_BACK"] // 8
        lead = flat_check + 44 + 4 * (2 * n["N_TAPS"] + 2 * n["N_SECTIONS"] + n["WINDOW"])
        tracker = 80 + 8 * n["N_LEADS"] + n["N_RECENT"] * (8 + 4 * n["N_LEADS"])
        total = 128 + n["N_INPUTS"] * flat_check + n["N_LEADS"] * lead + tracker + 4 * n["WINDOW_VALUES"]
        return math.ceil(total / 8) * 8

    @property
    def _ratio(self) -> Fraction:
        rates = self.signal.sfreq, self.detector.model.metadata.sfreq
        return Fraction(1) if is_same_rate(*rates) else _fraction(rates[0] / rates[1])

    def _shapes(self) -> list[Setting]:
        metadata = self.detector.model.metadata
        return [
            Setting("INPUT_HZ", float(self.signal.sfreq)),
            Setting("N_INPUTS", len(self.inputs), "values in a row of samples"),
            Setting("N_LEADS", len(self.signal.names), "the channels or pairs that are judged"),
            Setting("MODEL_LEADS", metadata.n_chans, "how many of them the model takes at once"),
            Setting("WINDOW", metadata.n_times),
            Setting("WINDOW_VALUES", metadata.n_times * metadata.n_chans),
            Setting("SEIZURE_CLASS", self.detector.positive_index, "among the model's outputs"),
            Setting("DEFAULT_THRESHOLD", float(self.detector.threshold)),
        ]

    def _no_signal(self) -> list[Setting]:
        marker = NoSignalMarker(self.signal.sfreq, [])
        return [
            Setting("SMALLEST_STEP_UV", SMALLEST_STEP_UV),
            Setting("PLATEAU", marker.plateau, "smaller steps in a row that mean stuck"),
            Setting("LOOK_BACK", marker.look_back, "inputs of which at most half may be stuck"),
            Setting("DERIVES", int(self.signal.montage.derived), "whether any lead is a difference"),
            Setting("LARGEST_UV", LARGEST_UV),
            Setting("SMALLEST_RANGE_UV", SMALLEST_RANGE_UV, "of a window"),
        ]

    def _conditioning(self) -> list[Setting]:
        conditioning, sfreq = self.detector.conditioning, self.detector.model.metadata.sfreq
        settings = [
            Setting("RATE_IN", self._ratio.numerator, "the ratio of the two rates"),
            Setting("RATE_OUT", self._ratio.denominator),
            Setting("N_PHASES", len(self.kernels) - 1),
            Setting("N_TAPS", self.kernels.shape[1]),
            Setting("N_SECTIONS", len(self.sections)),
            Setting("DRIFT_POLE", drift_pole(conditioning.highpass_hz or 0, sfreq)),
        ]
        if level := conditioning.background(sfreq, 1):
            settings += [
                Setting("BACKGROUND_BLOCK", level.block_size),
                Setting("FADING", 1 - level.pole, "a block's share of the background level"),
                Setting("DEAD_UV", background.DEAD_UV),
                Setting("SETTLED_UV", background.SETTLED_UV),
                Setting("LOG_COLD_START", math.log(background.COLD_START_FACTOR)),
            ]
        return settings

    def _events(self) -> list[Setting]:
        detector, rule, sfreq = self.detector, self.rule, self.detector.model.metadata.sfreq
        hop, ms = _fraction(detector.hop_samples, 1000), _fraction(1000 / sfreq)

        def at_least(seconds: float) -> int:
            return max(0, math.ceil((seconds - TIME_TOLERANCE_S) * sfreq))

        within = max(1, math.floor((rule.smooth_s - TIME_TOLERANCE_S) * sfreq) + 1)
        n_filled = math.ceil(within / detector.shortest_samples) if detector.classifies_clips else 0
        return [
            Setting("HOP_PARTS", hop.numerator, "the hop, as a fraction"),
            Setting("HOP_UNIT", hop.denominator),
            Setting("MS_PARTS", ms.numerator, "the milliseconds in a sample, as a fraction"),
            Setting("MS_UNIT", ms.denominator),
            Setting("JUDGES_CLIPS", int(detector.classifies_clips), "whether a short stretch fills a window"),
            Setting("SHORTEST", detector.shortest_samples, "the least signal that is judged"),
            Setting("TOP_LEADS", min(rule.top_channels, len(self.signal.names))),
            Setting("SMOOTH", max(1, round(rule.smooth_s * sfreq))),
            Setting("SMOOTH_WITHIN", within, "a window that ended less long ago is averaged in"),
            Setting("N_RECENT", math.ceil(within / math.floor(hop)) + n_filled, "the most that can be"),
            Setting("MIN_DURATION", at_least(rule.min_duration_s)),
            Setting("MIN_CLIP", at_least(rule.min_clip_s(detector.window_s))),
            Setting("MERGE", math.floor((rule.merge_s + TIME_TOLERANCE_S) * sfreq)),
        ]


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


def plan_pipeline(detector: Detector, header: Recording) -> Pipeline:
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
    return Pipeline(detector, detector.rule, signal)


def _fraction(value: float, largest_denominator: int = _LARGEST_DENOMINATOR) -> Fraction:
    return Fraction(value).limit_denominator(largest_denominator)
