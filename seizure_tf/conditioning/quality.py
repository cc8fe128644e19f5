"""Signal quality: for each channel and second, whether it holds EEG, and if not, why.

The rules read preprocessed signal at 64 Hz, and look only backwards. None refuses a signal for being small or
rhythmic, since suppressed EEG is small and a seizure is rhythmic.
"""

from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.baseline import SECOND

GOOD, FLAT, NOISE, OVERLOAD, CALIBRATION, ECG = range(6)
REASONS = ("", "flat", "noise", "overload", "calibration", "ecg")
"""By code, as JSON gives them."""
DESCRIPTIONS = {
    "flat": "flat, saturated or missing samples",
    "noise": "only amplifier noise, as from an unplugged or shorted headbox",
    "overload": "an overloaded amplifier",
    "calibration": "a calibration wave",
    "ecg": "ECG in place of EEG",
    "gap": "a gap in the samples",
}

WINDOW_S = 6
PATIENCE_S = 15
"""Muscle can look like noise and spikes like ECG for a moment, so these two tests must pass for this long."""
# Below an amplifier's own noise. Catches a dead line that still flickers, and volts taken for microvolts.
SMALLEST_RANGE_UV = 1.0
SATURATING_RANGE_UV = 500.0
"""A channel that goes flat after a swing of this size is at its clipping limit."""

LIMITS = {
    "noise_least_roughness": (1.56, 1.31), "noise_most_roughness": (2.0, 2.25), "noise_drift": (1.55, 2.2),
    "noise_least_slowness": (0.55, 0.3), "noise_most_slowness": (1.45, 2.1),
    "noise_fullness": (0.55, 0.5), "noise_rms_uv": (35, 45),
    "peak_drift": (1.6, 2.0), "rise_samples": (2.6, 3.1),
    "ecg_step_fullness": (0.35, 0.45), "ecg_fullness": (0.45, 0.55), "ecg_range_uv": (250, 150),
    "overload_range_uv": (3000, 2000), "overload_fullness": (0.78, 0.68), "overload_rms_uv": (450, 450),
    "edge_step_fullness": (0.25, 0.35), "edge_roughness": (0.2, 0.3), "edge_fullness": (0.55, 0.5),
    "tone_fullness": (0.795, 0.775), "tone_drift": (1.016, 1.04), "square_fullness": (0.87, 0.83),
}  # fmt: skip
"""For each test, the limit at which a fault starts, and the limit within which it lasts."""
_LIMITS = SimpleNamespace(
    **{name: np.array(pair, np.float32)[:, None, None] for name, pair in LIMITS.items()}
)

Codes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Floats = NDArray[np.float32]


class SignalQuality:
    """Follows one signal, a whole number of seconds at a time.

    A fault starts when the last 6 s pass a strict test, and lasts until they fail a looser one.
    """

    def __init__(self, n_chans: int) -> None:
        self._recent = np.full((7, n_chans, WINDOW_S - 1), np.nan, np.float32)
        self._runs = np.zeros((2, n_chans, 1), np.int32)
        self._active = np.zeros((5, n_chans, 1), bool)
        self.rms_uv = np.empty((n_chans, 0), np.float32)
        """`[n_chans, n_seconds]`: the size of each second of the last push."""

    def push(self, seconds: Floats) -> Codes:
        """`[n_chans, n_seconds, 64]` in µV, NaN where missing, gives codes `[n_chans, n_seconds]`."""
        fresh, n_seconds = _features(seconds), seconds.shape[1]
        features = np.concatenate([self._recent, fresh], axis=2)
        self._recent, self.rms_uv = features[:, :, n_seconds:], np.sqrt(fresh[0])
        window = np.array([features[:, :, i : i + n_seconds] for i in range(WINDOW_S)])
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            starts, lasts = _tests(window)
        is_flat = np.isnan(fresh[0]) | (fresh[6] < SMALLEST_RANGE_UV)

        # Noise on most of three or more channels at once is the headbox, and needs no patience.
        n_noisy, moments = starts[0].sum(axis=0), np.arange(n_seconds + 1, dtype=np.int32)
        is_everywhere = (n_noisy >= 3) & (4 * n_noisy >= 3 * (~is_flat).sum(axis=0))
        failed = np.concatenate([-self._runs, np.where(starts[:2], -PATIENCE_S, moments[1:])], axis=2)
        runs = np.minimum(moments - np.maximum.accumulate(failed, axis=2), PATIENCE_S)
        self._runs, starts[:2] = runs[:, :, -1:], runs[:, :, 1:] == PATIENCE_S
        starts[0] |= is_everywhere & lasts[0]

        swung = is_flat & (np.fmax(window[-1, 6], window[-2, 6]) > SATURATING_RANGE_UV)
        noise, ecg, overload, calibration, saturated = self._latch([*starts, swung], [*lasts, is_flat])
        faults = [saturated, is_flat, overload, calibration, noise, ecg]
        return np.select(faults, [OVERLOAD, FLAT, OVERLOAD, CALIBRATION, NOISE, ECG], GOOD).astype(np.uint8)

    def _latch(self, starts: list[Flags], lasts: list[Flags]) -> Flags:
        moments = np.arange(1, starts[0].shape[1] + 2, dtype=np.int32)
        on, stays = (np.concatenate([self._active, tests], axis=2) for tests in (starts, lasts))
        active = np.maximum.accumulate(moments * on, axis=2) > np.maximum.accumulate(moments * ~stays, axis=2)
        self._active = active[:, :, -1:]
        return active[:, :, 1:]


def main_reason(codes: Codes) -> str:
    """The commonest fault. Flat counts least, since a fault that all electrodes share cancels in a pair."""
    counts = np.bincount(codes.ravel(), minlength=len(REASONS))[FLAT:]
    counts[1:] *= 4
    return REASONS[FLAT + int(counts.argmax())]


def _features(x: Floats) -> Floats:
    """Mean square and mean size of the signal and of its steps; slow power; the largest step; the range."""
    steps, slow = np.abs(x[..., 1:] - x[..., :-1]), x
    for _ in range(3):  # sums of eight samples
        slow = slow[..., ::2] + slow[..., 1::2]
    power, step_power, slow_power = (np.einsum("...i,...i", v, v) for v in (x, steps, slow))
    size, step_size = np.einsum("...i->...", np.abs(x)), np.einsum("...i->...", steps)
    sums = np.array([power, size, step_power, step_size, slow_power])
    means = sums / np.array([SECOND, SECOND, SECOND - 1, SECOND - 1, SECOND], np.float32)[:, None, None]
    ranges = np.fmax.reduce(x, axis=-1) - np.fmin.reduce(x, axis=-1)
    return np.concatenate([means, [steps.max(axis=-1), ranges]])


def _tests(window: Floats) -> tuple[Flags, Flags]:
    """Where noise, ECG, overload and calibration start, and where they may last. `window` is time first."""
    power, size, step_power, step_size, slow_power = window[:, :5].sum(axis=0) / WINDOW_S
    # White noise has a roughness near 1.8 and a slowness near 1. EEG's power falls with frequency.
    roughness, slowness = step_power / power, slow_power / power
    # Both are 0.64 for Gaussian noise, 0.81 for a sine and 1 for two levels. Sharp peaks lower them.
    fullness, step_fullness = size**2 / power, step_size**2 / step_power
    # Among three frames of 2 s, the ratio of the largest to the smallest.
    powers, step_powers = (window[::2, i] + window[1::2, i] for i in (0, 2))
    peaks, ranges = (np.maximum(window[::2, i], window[1::2, i]) for i in (5, 6))
    drift, step_drift, peak_drift = (v.max(axis=0) / v.min(axis=0) for v in (powers, step_powers, peaks))
    least_range = np.where(np.isnan(power), 0, ranges.min(axis=0))
    # An edge or an R wave takes one or two samples. A blink or a sharp wave takes more.
    rise_samples = ranges.max(axis=0) / peaks.max(axis=0)

    limit = _LIMITS
    noise = (roughness > limit.noise_least_roughness) & (roughness < limit.noise_most_roughness)
    noise &= (slowness > limit.noise_least_slowness) & (slowness < limit.noise_most_slowness)
    # Spikes and a tonic seizure's muscle have a flat spectrum too, but are peaked or large.
    noise &= (drift < limit.noise_drift) & (fullness > limit.noise_fullness) & (power < limit.noise_rms_uv**2)
    is_stereotyped = peak_drift < limit.peak_drift
    ecg = is_stereotyped & (step_fullness < limit.ecg_step_fullness) & (fullness < limit.ecg_fullness)
    ecg &= (least_range > limit.ecg_range_uv) & (rise_samples < limit.rise_samples)
    is_clipped = (fullness > limit.overload_fullness) & (power > limit.overload_rms_uv**2)
    overload = is_clipped | (least_range > limit.overload_range_uv)
    has_edges = (
        is_stereotyped & (step_fullness < limit.edge_step_fullness) & (roughness < limit.edge_roughness)
    )
    has_edges &= (rise_samples < limit.rise_samples) | (fullness > limit.edge_fullness)
    is_tone = (fullness > limit.tone_fullness) & (np.maximum(drift, step_drift) < limit.tone_drift)
    calibration = has_edges | is_tone | (fullness > limit.square_fullness)
    starts, lasts = np.stack([noise, ecg, overload, calibration], axis=1)
    return starts, lasts
