"""A recording's EEG as a model takes it: the chosen channels, in µV, at one rate, block after block."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.channels.montage import Montage, pick_channels
from seizure_tf.recordings.channels.names import could_be_eeg, parse_labels
from seizure_tf.recordings.channels.no_signal import ClippingLimits, NoSignalMarker
from seizure_tf.recordings.channels.units import is_other_quantity, microvolts_per, unit_notes
from seizure_tf.recordings.recording import MIN_SFREQ, Channel, Recording, Samples

log = logging.getLogger(__name__)

_MOST_VALUES_IN_A_BLOCK = 1 << 21
_SINC_LOBES = 8
_NOT_EEG = "not EEG, by its name"


@dataclass(frozen=True, eq=False)
class Block:
    start: int
    """The place of its first sample on the recording's timeline."""
    onset_s: float
    samples: Samples
    """`[n_samples, n_chans]` in µV; NaN where a channel has no signal."""
    is_gap: bool = False
    """Nothing was recorded, and every sample is NaN."""


class Deriver:
    """Marks what is flat or saturated and applies a montage, in the same way for a file and a live stream."""

    def __init__(
        self, montage: Montage, sfreq: float, limits_uv: Sequence[ClippingLimits] | None = None
    ) -> None:
        self._montage = montage
        self._sources = montage.sources
        self._source_marker = NoSignalMarker(sfreq, limits_uv or [None] * len(self._sources))
        # Two live electrodes that are bridged give a flat difference.
        self._difference_marker = NoSignalMarker(sfreq, [None] * len(montage.names))

    def push(self, block: NDArray[Any]) -> Samples:
        """`[n_samples, len(montage.sources)]` in µV gives `[n_samples, len(montage.names)]`."""
        with np.errstate(over="ignore"):
            rows = np.array(block.T, np.float32, order="C")
            self._source_marker.mark(rows)
            derived = self._montage.combine(dict(zip(self._sources, rows, strict=True)))
        if self._montage.derived:
            self._difference_marker.mark(derived)
        return derived.T


@dataclass(frozen=True, eq=False)
class EegSignal:
    recording: Recording
    montage: Montage
    sfreq: float
    """The highest rate among the channels in use. Slower ones are interpolated to it."""
    notes: tuple[str, ...] = ()
    """What had to be assumed."""
    left_out: Mapping[int, str] = field(default_factory=dict)
    """Why each channel of the recording is not in use, by its index."""

    @property
    def names(self) -> tuple[str, ...]:
        return self.montage.names

    @property
    def gains(self) -> NDArray[np.float32]:
        """The µV in one unit of each of `montage.sources`."""
        units = (self.recording.channels[index].unit for index in self.montage.sources)
        return np.array([microvolts_per(unit) or 1 for unit in units], np.float32)

    @property
    def n_samples(self) -> int:
        """The length of the timeline, gaps included."""
        *_, (start, _, length) = self._spans()
        return start + length

    def blocks(self, block_s: float = 60, *, raw: bool = False) -> Iterator[Block]:
        """The whole timeline, in order. A block lasts at most `block_s`, and lies in one span or gap.

        `raw` gives `montage.sources` in µV as recorded, flat and clipped samples included.
        """
        channels = [self.recording.channels[index] for index in self.montage.sources]
        size = max(1, min(round(block_s * self.sfreq), _MOST_VALUES_IN_A_BLOCK // len(channels)))
        gains = self.gains
        limits = [
            c.rails and (float(np.float32(c.rails[0]) * gain), float(np.float32(c.rails[1]) * gain))
            for c, gain in zip(channels, gains, strict=True)
        ]
        position = 0
        for first, stored, length in self._spans():
            for start in range(position, first, size):
                shape = (min(size, first - start), len(channels if raw else self.names))
                yield Block(start, start / self.sfreq, np.full(shape, np.nan, np.float32), is_gap=True)
            deriver = Deriver(self.montage, self.sfreq, limits)
            for done in range(0, length, size):
                rows = self._read(range(stored, stored + length)[done : done + size], stored, stored + length)
                with np.errstate(over="ignore"):
                    rows = rows if (gains == 1).all() else rows * gains[:, None]
                samples = rows.T if raw else deriver.push(rows.T)
                yield Block(first + done, (first + done) / self.sfreq, samples)
            position = first + length

    def read(self) -> Samples:
        """All of it at once, `[n_samples, n_chans]` in µV."""
        return np.concatenate([block.samples for block in self.blocks()])

    def _spans(self) -> Iterator[tuple[int, int, int]]:
        """In samples: where each span begins on the timeline, where in the source, and its length."""
        stored = end = 0
        for span in self.recording.spans:
            start, length = max(end, round(span.onset_s * self.sfreq)), round(span.duration_s * self.sfreq)
            yield start, stored, length
            stored, end = stored + length, start + length

    def _read(self, wanted: range, span_start: int, span_stop: int) -> Samples:
        sources, source = self.montage.sources, self.recording.source
        rates = np.array([self.recording.channels[index].sfreq for index in sources])
        if (rates == self.sfreq).all():
            return source(sources, wanted.start, wanted.stop)
        rows = np.empty((len(sources), len(wanted)), np.float32)
        for rate in set(rates.tolist()):
            indices, ratio = np.array(sources)[rates == rate].tolist(), rate / self.sfreq
            if ratio == 1:
                rows[rates == rate] = source(indices, wanted.start, wanted.stop)
                continue
            taps, weights = _lanczos(np.arange(wanted.start, wanted.stop) * ratio)
            taps = taps.clip(round(span_start * ratio), round(span_stop * ratio) - 1)
            slow = source(indices, int(taps[0, 0]), int(taps[-1, -1]) + 1)
            rows[rates == rate] = [(row[taps - taps[0, 0]] * weights).sum(axis=1) for row in slow]
        return rows


def _lanczos(positions: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The samples around each fractional position, and their weights: both `[n_positions, n_taps]`."""
    taps = positions.astype(np.intp)[:, None] + np.arange(1 - _SINC_LOBES, 1 + _SINC_LOBES)
    distance = taps - positions[:, None]
    weights = np.sinc(distance) * np.sinc(distance / _SINC_LOBES)
    return taps, weights / weights.sum(axis=1, keepdims=True)


def open_signal(
    recording: Recording, wanted: Sequence[str] | None = None, *, quiet: bool = False, bipolar: bool = False
) -> EegSignal:
    """Choose a recording's channels, and give their samples in µV at one rate.

    Parameters
    ----------
    recording : Recording
        From `read_recording`.
    wanted : list of str, optional
        A multichannel model's channels. By default those that the user selected, or else all EEG.
    quiet : bool, default False
        Do not warn of what was mended, assumed or left out.
    bipolar : bool, default False
        Subtract a neighbour from each scalp electrode, as the shipped detector takes them.

    Returns
    -------
    EegSignal
        With `names` and `sfreq`. Its `read()` gives `[n_samples, n_chans]` in µV, NaN where there is no
        signal; `blocks(seconds)` gives the same piece by piece.

    Examples
    --------
    >>> import numpy as np
    >>> from seizure_tf import read_recording
    >>> microvolts = np.random.default_rng(0).normal(0, 30, (3, 2560))
    >>> signal = open_signal(read_recording(microvolts, 256, "uV", ["Fp1", "F7", "T3"]))
    >>> signal.names, signal.read().shape
    (('FP1-F7', 'F7-T7'), (2560, 2))
    """
    channels, asked = recording.channels, wanted or recording.selected
    if (fastest := max(channel.sfreq for channel in channels)) < MIN_SFREQ:
        raise InputError(
            f"{recording.name} is sampled at {fastest:g} Hz, where EEG needs {MIN_SFREQ}. Record or "
            "export the raw EEG at the device's full rate, and not band powers or averages."
        )
    names = [channel.name for channel in channels]
    ruled_out = {i: why for i, channel in enumerate(channels) if (why := _why_not_eeg(channel, bool(asked)))}
    implanted = {index for index, channel in enumerate(channels) if channel.implanted}
    montage = pick_channels(names, asked, ruled_out, recording.name, implanted, bipolar and not wanted)
    notes = []
    if wanted and recording.selected and tuple(wanted) != recording.selected:
        notes.append("The model names its own channels, so --channels is not used.")
    if doubted := [f"{names[i]} ({channels[i].unusable})" for i in montage.sources if channels[i].unusable]:
        notes.append(f"Used only because they are asked for by name: {some_of(doubted)}.")
    if not montage.recognised:
        notes.append(
            f"The channels are not named as scalp electrodes. These are taken for "
            f"EEG: {some_of(montage.names, 16)}. Choose others with --channels A,B."
        )
    if asked:
        left_out = dict.fromkeys(set(range(len(names))) - set(montage.sources), "not asked for")
    else:
        left_out = _left_out(names, set(montage.sources), ruled_out)
        notes += _left_out_notes(channels, left_out)
    notes += unit_notes(recording, montage.sources)
    for note in () if quiet else (*recording.notes, *notes):
        log.warning(f"{recording.name}: {note}")
    sfreq = max(channels[index].sfreq for index in montage.sources)
    return EegSignal(recording, montage, sfreq, tuple(notes), left_out)


def _why_not_eeg(channel: Channel, by_name: bool) -> str:
    if channel.sfreq < MIN_SFREQ:
        return f"{channel.sfreq:g} Hz, where EEG needs {MIN_SFREQ}"
    if channel.unit is not None and microvolts_per(channel.unit) is None:
        return f"in {channel.unit}; if that is wrong, give --unit"
    return "" if by_name else channel.unusable


def _left_out(names: Sequence[str], used: set[int], ruled_out: Mapping[int, str]) -> dict[int, str]:
    derivations = parse_labels(names)
    in_use = {frozenset(derivation) for index in used if (derivation := derivations[index])}
    reasons = {}
    for index, (derivation, could_be) in enumerate(zip(derivations, could_be_eeg(names), strict=True)):
        if index in used:
            continue
        if not could_be:
            reasons[index] = _NOT_EEG
        elif index in ruled_out:
            reasons[index] = ruled_out[index]
        elif derivation is None:
            reasons[index] = "not named as the EEG is"
        else:
            is_copy = frozenset(derivation) in in_use
            reasons[index] = "a copy" if is_copy else "not in the longitudinal montage"
    return reasons


def _left_out_notes(channels: Sequence[Channel], left_out: Mapping[int, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for index, reason in left_out.items():
        channel = channels[index]
        is_other = channel.sfreq < MIN_SFREQ or is_other_quantity(channel.unit)
        if reason != _NOT_EEG and not (is_other and not parse_labels([channel.name])[0]):
            by_reason.setdefault(reason, []).append(channel.name)
    if not by_reason:
        return []
    listed = "; ".join(f"{some_of(names)} ({reason})" for reason, names in by_reason.items())
    count = sum(map(len, by_reason.values()))
    return [
        f"{count} signal{'s' * (count > 1)} that could be EEG {'are' if count > 1 else 'is'} left out: "
        f"{listed}. Choose channels with --channels A,B."
    ]
