"""What a signal goes through before a model sees it: resampling, and the drift, mains and low-pass filters.

One causal implementation serves training, files and live streams. Its output is the same, bit for bit,
however the signal is cut into blocks.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seizure_tf.conditioning.background import BackgroundLevel
from seizure_tf.conditioning.recursive import decay, run_sections
from seizure_tf.conditioning.resampler import Resampler
from seizure_tf.errors import InputError
from seizure_tf.schema import known_settings

_NOTCH_WIDTH_HZ = 4.0
_LOWPASS_ORDER = 4
# Two first-order stages at this fraction of the corner are together 3 dB down at the corner.
_STAGE_CORNER = math.sqrt(math.sqrt(2) - 1)
# Keeps a silent channel's filter states out of the subnormal numbers, which are slow on many processors.
_TINY = 1e-30
# No EEG is a kilovolt. Such a value is a marker for a lost sample, and would ring for minutes.
LARGEST_UV = 1e9
# Samples filtered at a time, over all channels: few enough to stay in the processor's cache.
_PIECE_VALUES = 1 << 17
_LONGEST_PIECE = 8192  # the resampler may hold a row of weights for each output

Samples = NDArray[np.float64]


@dataclass(frozen=True)
class Conditioning:
    """The filters. The defaults suit scalp EEG; `Conditioning(None, None, ())` only resamples.

    Parameters
    ----------
    highpass_hz, lowpass_hz : float or None
        The edges of the pass band, by default 0.5 and 40 Hz.
    mains_hz : tuple of float, default (50, 60)
        The frequencies to notch out.
    background_s : float, optional
        After the filters, scale each window by its channel's background level over about this many seconds.

    Examples
    --------
    >>> Conditioning(mains_hz=(50,)).lowpass_hz
    40.0
    """

    highpass_hz: float | None = 0.5
    lowpass_hz: float | None = 40.0
    mains_hz: tuple[float, ...] = (50.0, 60.0)
    background_s: float | None = None

    def __post_init__(self) -> None:
        corners = [hz for hz in (self.highpass_hz, self.lowpass_hz) if hz is not None]
        if not all(isinstance(hz, int | float) and 0 < hz < math.inf for hz in (*corners, *self.mains_hz)):
            raise InputError(f"{self} has a frequency that is not a positive number of Hz.")
        if len(corners) == 2 and corners[0] >= corners[1]:
            raise InputError(f"{self} passes nothing. Put highpass_hz below lowpass_hz.")
        seconds = self.background_s
        if seconds is not None and not (isinstance(seconds, int | float) and 1 <= seconds <= 86_400):
            raise InputError(f"The background's time is {seconds!r}. Give 1 to 86400 seconds, such as 180.")

    def background(self, sfreq: float, n_chans: int) -> BackgroundLevel | None:
        """The level of a signal that starts now, if there is to be one."""
        return BackgroundLevel(self.background_s, sfreq, n_chans) if self.background_s else None

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "mains_hz": list(self.mains_hz)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> "Conditioning":
        """What a model's metadata records. A model that records none gets the defaults."""
        settings = known_settings(cls, "conditioning", stored)
        if "mains_hz" in settings:
            mains = settings["mains_hz"] or ()
            settings["mains_hz"] = tuple(mains) if isinstance(mains, list | tuple) else (mains,)
        return cls(**settings)


class Conditioner:
    """Conditions one signal, block after block.

    Output `k` is due at `k / sfreq_out`, and is NaN where the input at that time is not finite. The filters
    run at the output rate, so a model meets the same response whatever the rate of the recording. Each
    channel starts, and resumes after NaN, without a step from its offset.
    """

    def __init__(self, conditioning: Conditioning, sfreq_in: float, sfreq_out: float, n_chans: int) -> None:
        if not (0 < sfreq_in < math.inf and 0 < sfreq_out < math.inf):
            raise InputError(f"Cannot resample from {sfreq_in} Hz to {sfreq_out} Hz. Give positive rates.")
        self._n_chans = n_chans
        self._splicer = _Splicer(n_chans)
        self._resampler = Resampler(sfreq_in, sfreq_out, n_chans, conditioning.lowpass_hz)
        highpass_hz = conditioning.highpass_hz
        self._mean = _RunningMean(drift_pole(highpass_hz, sfreq_out), n_chans) if highpass_hz else None
        self._sections = sections(conditioning, sfreq_out)
        self._state = np.zeros((n_chans, len(self._sections), 2))
        self._lost_since_output = np.zeros(n_chans, np.intp)

    def push(self, block: ArrayLike) -> NDArray[np.float32]:
        """`[n_samples, n_chans]` in µV at the input rate gives the same at the output rate."""
        block = np.asarray(block)
        if block.ndim != 2 or block.shape[1] != self._n_chans:
            raise InputError(f"Expected samples of shape [n_samples, {self._n_chans}], got {block.shape}.")
        size = min(max(1024, _PIECE_VALUES // self._n_chans), _LONGEST_PIECE)
        pieces = [self._piece(block[start : start + size]) for start in range(0, len(block), size)]
        return np.concatenate([np.empty((0, self._n_chans), np.float32), *pieces])

    def _piece(self, block: NDArray[Any]) -> NDArray[np.float32]:
        valid = np.abs(block) < LARGEST_UV
        spliced, offsets = self._splicer.push(block, valid)
        signal, latest = self._resampler.push(spliced)
        present = self._present(valid, latest)
        if not len(signal):
            return signal.astype(np.float32)
        # From here on a channel is a row, the order that the filters run in.
        signal = np.ascontiguousarray(signal.T)
        if self._mean:
            signal -= self._mean.push(signal, present)
            if present is not None:
                signal *= present  # the later filters rest, as before a cold start
        if len(self._sections):
            signal += _TINY
            run_sections(self._sections, signal, self._state)
        if not self._mean:
            signal += np.broadcast_to(offsets, block.shape)[latest].T
        if present is not None:
            signal[~present] = np.nan
        return signal.T.astype(np.float32, order="C")

    def _present(self, valid: NDArray[np.bool_], latest: NDArray[np.intp]) -> NDArray[np.bool_] | None:
        """`[n_chans, n_out]`, or None for all. A lost sample between two outputs marks the next."""
        if valid.all() and not self._lost_since_output.any():
            return None
        lost = self._lost_since_output + np.cumsum(~valid, axis=0)
        self._lost_since_output = lost[-1] - (lost[latest[-1]] if len(latest) else 0)
        return (valid[latest] & (np.diff(lost[latest], axis=0, prepend=0) == 0)).T


def condition(
    signal: ArrayLike, sfreq_in: float, sfreq_out: float, conditioning: Conditioning | None = None
) -> NDArray[np.float32]:
    """Resample and filter a whole signal causally, as `detect` does.

    Parameters
    ----------
    signal : array
        `[n_samples, n_chans]` in µV.
    sfreq_in, sfreq_out : float
        Its rate and the result's, in Hz.
    conditioning : Conditioning, optional
        By default, the filters for scalp EEG.

    Returns
    -------
    ndarray
        `[n_resampled, n_chans]` in µV.

    Examples
    --------
    >>> condition(np.zeros((2560, 2)), sfreq_in=256, sfreq_out=64).shape
    (640, 2)
    """
    signal = np.asarray(signal)
    return Conditioner(conditioning or Conditioning(), sfreq_in, sfreq_out, signal.shape[-1]).push(signal)


class _Splicer:
    """Holds each channel through missing samples, and shifts what follows so that it joins without a step."""

    def __init__(self, n_chans: int) -> None:
        self._last = np.zeros((1, n_chans))
        self._offset = np.zeros((1, n_chans))
        self._was_valid = np.zeros((1, n_chans), bool)

    def push(self, block: NDArray[Any], valid: NDArray[np.bool_]) -> tuple[Samples, Samples]:
        """The joined signal, and the offsets taken from it."""
        if self._was_valid.all() and valid.all():
            self._last = block[-1:].astype(np.float64)
            return block - self._offset, self._offset
        source = np.maximum.accumulate(valid * np.arange(1, len(block) + 1)[:, None], axis=0)
        held = np.take_along_axis(np.concatenate([self._last, block]), source, axis=0)
        resumes = ~np.concatenate([self._was_valid, valid[:-1]])
        steps = np.diff(held, axis=0, prepend=self._last) * resumes
        offsets = np.cumsum(np.concatenate([self._offset, steps]), axis=0)[1:]
        self._last, self._offset, self._was_valid = held[-1:], offsets[-1:], valid[-1:]
        return held - offsets, offsets


class _RunningMean:
    """An exponential mean over its weight so far: the plain mean at first, so it needs no time to settle."""

    def __init__(self, pole: float, n_chans: int) -> None:
        self._filter = decay(pole)
        self._sum = np.zeros((n_chans, 1, 2))
        self._weight = np.zeros((n_chans, 1, 2))

    def push(self, signal: Samples, present: NDArray[np.bool_] | None) -> Samples:
        if present is not None:
            weights = np.ascontiguousarray(np.where(present, 1.0, _TINY))
        elif (self._weight == self._weight[0]).all():  # the usual case: one row of weights serves all
            weights = np.ones((1, signal.shape[1]))
        else:
            weights = np.ones_like(signal)
        total = signal * weights
        run_sections(self._filter, total, self._sum)
        run_sections(self._filter, weights, self._weight[: len(weights)])
        self._weight[len(weights) :] = self._weight[0]
        total /= weights
        return total


def drift_pole(highpass_hz: float, sfreq: float) -> float:
    return math.exp(-2 * math.pi * _STAGE_CORNER * highpass_hz / sfreq)


def sections(conditioning: Conditioning, sfreq: float) -> Samples:
    """Second-order sections, `[n, 6]`. A filter at or above half the rate has nothing to remove."""
    stages = [np.empty((0, 6))]
    for mains_hz in conditioning.mains_hz:
        if mains_hz + _NOTCH_WIDTH_HZ / 2 < sfreq / 2:
            from scipy.signal import iirnotch

            stages.append(np.concatenate(iirnotch(mains_hz, mains_hz / _NOTCH_WIDTH_HZ, fs=sfreq))[None])
    if conditioning.lowpass_hz and conditioning.lowpass_hz < sfreq / 2:
        from scipy.signal import butter

        stages.append(butter(_LOWPASS_ORDER, conditioning.lowpass_hz, fs=sfreq, output="sos"))
    if conditioning.highpass_hz:
        # The second drift stage, after the running mean. Its gain makes the pair's 1 in the passband.
        pole = drift_pole(conditioning.highpass_hz, sfreq)
        gain = (1 + pole) ** 2 / (4 * pole)
        stages.append(np.array([[gain, -gain, 0, 1, -pole, 0]]))
    return np.concatenate(stages)
