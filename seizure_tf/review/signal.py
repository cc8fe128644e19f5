"""The signal as the viewer gets it: the channels as recorded, how to form each montage, and the trends.

Long series go as text, with one character for each value from 0 to 62. The code 63 means no signal.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.baseline import SECOND
from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.conditioning.quality import SignalQuality
from seizure_tf.detection.onset import sides_of
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.channels.montage import Montage
from seizure_tf.recordings.channels.names import Derivation, could_be_eeg, parse_labels
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.recording import MIN_SFREQ, Recording, Samples
from seizure_tf.recordings.timeline import excerpt

NO_SIGNAL = 63

_FIRST_CHARACTER = ord("?")  # none of the 64 from here on means anything to HTML
_HIGHEST_RATE = 512
_ECG = re.compile(r"E[CK]G", re.IGNORECASE)
_ROWS = ("FP", "AF", "F", "FT", "FC", "T", "C", "TP", "CP", "P", "PO", "O")
_OTHER_CHAIN, _ECG_CHAIN = 5, 6
_N_BANDS = 40  # of 0.5 Hz, up to 20 Hz
_LOWEST_DB, _STEP_DB = -15, 0.75
_AEEG_CHANNELS = ("C3-P3", "C4-P4")


def as_text(values: NDArray[Any]) -> str:
    return codes_as_text(np.where(np.isnan(values), NO_SIGNAL, np.rint(np.clip(values, 0, NO_SIGNAL - 1))))


def codes_as_text(codes: NDArray[Any]) -> str:
    return (codes.astype(np.uint8) + _FIRST_CHARACTER).tobytes().decode("ascii")


@dataclass(frozen=True)
class Display:
    """The channels of one recording that a reader is shown: all that could be EEG, then the ECG."""

    recording: Recording
    eeg: tuple[int, ...]
    ecg: tuple[int, ...]
    bipolar: Montage

    @classmethod
    def of(cls, recording: Recording) -> Self:
        bipolar = open_signal(recording, quiet=True, bipolar=True).montage
        names = [channel.name for channel in recording.channels]
        fast = [index for index, channel in enumerate(recording.channels) if channel.sfreq >= MIN_SFREQ]
        could_be, used = could_be_eeg(names), bipolar.sources
        eeg = [i for i in fast if i in used or (could_be[i] and not recording.channels[i].unusable)]
        ecg = [index for index in fast if index not in eeg and _ECG.search(names[index])]
        return cls(recording, tuple(eeg), tuple(ecg), bipolar)

    @property
    def indices(self) -> tuple[int, ...]:
        return self.eeg + self.ecg

    @property
    def sfreq(self) -> float:
        return max(self.recording.channels[index].sfreq for index in self.indices)

    @property
    def rate(self) -> float:
        """That of `page`."""
        return self.sfreq / math.ceil(self.sfreq / _HIGHEST_RATE)

    def layout(self) -> dict[str, Any]:
        return {"montages": self.montages(), "rate": self.rate, "channels": len(self.indices)}

    def montages(self) -> dict[str, list[dict[str, Any]]]:
        """Each montage's rows from the top down. A row's `terms` are places in `indices`, with signs."""
        names = [self.recording.channels[index].name for index in self.indices]
        place, derived = {index: at for at, index in enumerate(self.indices)}, self.bipolar.names

        def row(name: str, terms: Sequence[tuple[int, float]], chain: int) -> dict[str, Any]:
            return {"name": name, "terms": terms, "chain": chain, "ecg": chain == _ECG_CHAIN}

        bipolar = [
            (_chain(lead), name, [(place[index], sign) for index, sign in terms])
            for name, lead, terms in zip(derived, parse_labels(derived), self.bipolar.terms, strict=True)
            if all(index in place for index, _ in terms)
        ]
        bipolar.sort(key=lambda channel: channel[0])
        electrodes = [
            (_chain(lead), lead.electrode, at)
            for at, lead in enumerate(parse_labels(names[: len(self.eeg)]))
            if lead and not lead.is_bipolar
        ]
        montages = {
            "bipolar": [row(name, terms, chain[0]) for chain, name, terms in bipolar],
            "average": [row(name, [(at, 1)], chain[0]) for chain, name, at in sorted(electrodes)],
            "recorded": [row(name, [(at, 1)], 0) for at, name in enumerate(names[: len(self.eeg)])],
        }
        if len(electrodes) < 2:
            del montages["average"]
        ecg = [row(names[place[index]], [(place[index], 1)], _ECG_CHAIN) for index in self.ecg]
        return {name: rows + ecg for name, rows in montages.items() if rows}

    def read(self, start: int, stop: int) -> Samples:
        """`[n_chans, stop - start]` in µV at `sfreq`. Flat and clipped signal is kept; a gap is NaN."""
        rows = np.full((len(self.indices), stop - start), np.nan, np.float32)
        channels, sfreq = [self.recording.channels[index] for index in self.indices], self.sfreq
        for onset_s, end_s in self.recording.intervals:
            first, last = max(start, round(onset_s * sfreq)), min(stop, round(end_s * sfreq))
            if first >= last or not (part := excerpt(self.recording, first / sfreq, last / sfreq)):
                continue
            for rate in {channel.sfreq for channel in channels}:
                own = [at for at, channel in enumerate(channels) if channel.sfreq == rate]
                n_stored = math.ceil((last - first) * rate / sfreq - 1e-6)
                values = part.source([self.indices[at] for at in own], 0, n_stored)
                if rate != sfreq:
                    places = np.arange(last - first) * rate / sfreq
                    values = np.array([np.interp(places, np.arange(n_stored), one) for one in values])
                rows[own, first - start : last - start] = values
        rows[np.isinf(rows)] = np.nan
        return rows * np.array([[microvolts_per(channel.unit) or 1] for channel in channels], np.float32)

    def page(self, start: int, stop: int) -> Samples:
        """As `read`, at `rate`."""
        step = round(self.sfreq / self.rate)
        rows = self.read(start * step, stop * step)
        if step == 1:
            return rows
        from scipy.signal import resample_poly

        return np.asarray(resample_poly(rows, 1, step, axis=1, padtype="edge"), np.float32)


def _chain(lead: Derivation | None) -> tuple[int, float]:
    """A channel's chain in the longitudinal montage, and its place from front to back.

    The chains are left temporal, left parasagittal, right parasagittal, right temporal and midline.
    """
    if lead is None:
        return _OTHER_CHAIN, 0
    electrodes = lead if lead.is_bipolar else lead[:1]
    rows = [re.sub(r"Z$|\d+$", "", name) for name in electrodes]
    numbers = [int(re.sub(r"\D", "", name) or 0) for name in electrodes]
    depth = sum(_ROWS.index(row) if row in _ROWS else len(_ROWS) for row in rows) / len(rows)
    sides = {number % 2 for number in numbers if number}
    if len(sides) != 1:
        return 4, depth
    temporal = max(numbers) >= 7 or "T" in rows
    return ((0 if temporal else 1) if sides == {1} else (3 if temporal else 2)), depth


def trends_of(display: Display) -> dict[str, Any]:
    """What the day view draws, in bins of 10 s, or of 2 s for a short file. It takes one pass.

    - `spectrum`: the mean power of a hemisphere's bipolar channels, from 0.5 to 20 Hz, in steps of 0.75 dB
      from -15 dB re 1 µV²/Hz.
    - `aeeg`: the least and the largest peak-to-peak amplitude of a second of C3-P3 or C4-P4, else of the
      side's median channel, from 2 to 15 Hz with 12 dB a decade of emphasis. The codes are linear up to
      10 µV, which is 25, and logarithmic above: 100 µV is 50.
    - `quality`: each electrode's commonest fault, where faults fill 30% of the bin.
    """
    recording, bipolar = display.recording, display.bipolar
    bin_s = 2 if recording.duration_s <= 1200 else 10
    names = [recording.channels[index].name for index in display.eeg]
    sides = np.array(sides_of(bipolar.names))
    groups = {side: np.flatnonzero(sides == side) for side in ("left", "right") if side in sides}
    groups = groups or {"all": np.arange(len(sides))}
    quality, faults = SignalQuality(len(names)), []
    series: dict[str, dict[str, str]] = {side: {"name": side, "spectrum": "", "aeeg": ""} for side in groups}
    for block in _whole_bins(display, bin_s * SECOND):
        codes = quality.push(block.reshape(len(names), -1, SECOND)).reshape(len(names), -1, bin_s)
        counts = (codes[..., None] == np.arange(1, codes.max() + 2)).sum(axis=2)
        faults.append(np.where(counts.sum(axis=2) >= 0.3 * bin_s, counts.argmax(axis=2) + 1, 0).T)
        derived = bipolar.combine(dict(zip(display.eeg, block, strict=True)))
        for side, own in groups.items():
            usual = [at for at in own if bipolar.names[at] in _AEEG_CHANNELS]
            series[side]["spectrum"] += as_text(_spectrum(derived[own], bin_s))
            series[side]["aeeg"] += as_text(_aeeg(derived[usual or own], bin_s))
    leads = parse_labels(names)
    order = sorted(range(len(names)), key=lambda at: _chain(leads[at]))
    short = [
        n if not lead else "-".join(lead) if lead.is_bipolar else lead.electrode
        for n, lead in zip(names, leads, strict=True)
    ]
    return {
        "bin": bin_s,
        "sides": list(series.values()),
        "electrodes": [short[at] for at in order],
        "quality": codes_as_text(np.concatenate(faults)[:, order]),
    }


def _whole_bins(display: Display, size: int) -> Iterator[Samples]:
    """The EEG as the detector would preprocess it, `[n_chans, n_bins * size]` at 64 Hz."""
    recording, n_chans = display.recording, len(display.eeg)
    montage = Montage(("",) * n_chans, tuple(((index, 1),) for index in display.eeg))
    signal = EegSignal(recording, montage, max(recording.channels[index].sfreq for index in display.eeg))
    conditioner = Conditioner(Conditioning(), signal.sfreq, SECOND, n_chans)
    rest = np.empty((0, n_chans), np.float32)
    for block in signal.blocks(120):
        rest = np.concatenate([rest, conditioner.push(block.samples)])
        if n_whole := len(rest) // size * size:
            yield np.ascontiguousarray(rest[:n_whole].T)
            rest = rest[n_whole:]
    if len(rest):
        yield np.pad(rest.T, [(0, 0), (0, size - len(rest))], "reflect")


def _spectrum(rows: Samples, bin_s: int) -> NDArray[Any]:
    """`[n_bins, n_bands]`, by Bartlett's method with Hann windows of 2 s."""
    window = np.hanning(2 * SECOND)
    frames = rows.reshape(len(rows), -1, bin_s // 2, len(window))
    power = abs(np.fft.rfft(frames * window)[..., 1 : _N_BANDS + 1]) ** 2 * 2 / (SECOND * window @ window)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(power, axis=(0, 2)) / (~np.isnan(power)).sum(axis=(0, 2))
        return (10 * np.log10(mean) - _LOWEST_DB) / _STEP_DB


def _aeeg(rows: Samples, bin_s: int) -> NDArray[Any]:
    """`[n_bins, 2]`: the lower and the upper margin."""
    hz = np.fft.rfftfreq(rows.shape[1], 1 / SECOND)
    gain = (hz / 10) ** 0.6 * np.interp(hz, [1, 2, 15, 17], [0, 1, 1, 0])
    filtered = np.where(np.isnan(rows), np.nan, np.fft.irfft(np.fft.rfft(np.nan_to_num(rows)) * gain))
    sizes = np.sort(np.ptp(filtered.reshape(len(rows), -1, bin_s, SECOND), axis=3), axis=0)  # NaN sorts last
    median = np.take_along_axis(sizes, (~np.isnan(sizes)).sum(axis=0, keepdims=True) // 2, axis=0)[0]
    microvolts = np.stack([np.fmin.reduce(median, axis=1), np.fmax.reduce(median, axis=1)], axis=1)
    return np.where(microvolts < 10, 2.5 * microvolts, 25 * np.log10(np.maximum(microvolts, 10)))
