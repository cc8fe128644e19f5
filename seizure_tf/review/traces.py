"""The signal that a page carries: which seconds of which channels, and their packing as text.

One second of one channel is `3 + rate` characters of six bits each: the size of a step, the first sample in
steps (two characters), and each sample's difference from the one before. So a page's size is known
beforehand, and `traces.js` can unpack any second alone. Rounding errs by about a sixtieth of that second's
steepest change.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.channels.names import Lead, parse_labels
from seizure_tf.recordings.recording import Samples
from seizure_tf.review.cases import CONTEXT_S, Case

MOST_CHANNELS = 32
HIGHPASS_HZ = 0.5

_RECORDING_BYTES = 13_500_000
_PAGE_BYTES = 10 * _RECORDING_BYTES
_RATES_HZ = (200, 128, 100)
# Of a long event, this much inside each edge comes before anyone's middle.
_INSIDE_S = 20
_FIRST_CHARACTER = ord("?")  # none of the 64 from here on means anything to HTML
_NO_SIGNAL = 63
_ROWS = ("FP", "AF", "F", "FT", "FC", "T", "C", "TP", "CP", "P", "PO", "O")

Seconds = NDArray[np.bool_]


@dataclass(frozen=True)
class Excerpts:
    """What of a recording goes into the page."""

    rate: int
    lowpass_hz: float
    channels: tuple[int, ...]
    """Their places in the signal, from the top of the page down."""
    held: Seconds

    @property
    def clips(self) -> list[list[int]]:
        """The first second of each unbroken stretch, and the one after its last."""
        return np.flatnonzero(np.diff(self.held, prepend=False, append=False)).reshape(-1, 2).tolist()

    def holds(self, case: Case) -> bool:
        return all(self.held[edge].all() for edge in _edges(case))

    def holds_whole(self, case: Case) -> bool:
        return bool(self.held[_around(*case.extent)].all())


def chains_of(names: Sequence[str]) -> list[tuple[int, float]]:
    """Where each channel stands in a longitudinal montage: its chain, and its place from front to back."""
    return [_place(lead) if lead else (5, 0) for lead in parse_labels(names)]


def _place(lead: Lead) -> tuple[int, float]:
    """The chains are left temporal, left parasagittal, right parasagittal, right temporal and midline."""
    electrodes = lead if lead.is_bipolar else lead[:1]
    rows = [re.sub(r"Z$|\d+$", "", name) for name in electrodes]
    numbers = [int(re.sub(r"\D", "", name) or 0) for name in electrodes]
    depth = sum(_ROWS.index(row) if row in _ROWS else len(_ROWS) for row in rows) / len(rows)
    sides = {number % 2 for number in numbers if number}
    if len(sides) != 1:
        return 4, depth
    temporal = max(numbers) >= 7 or "T" in rows
    return ((0 if temporal else 1) if sides == {1} else (3 if temporal else 2)), depth


def choose_excerpts(
    signal: EegSignal, duration_s: float, cases: Sequence[Case], n_recordings: int = 1
) -> Excerpts:
    """The whole recording if it fits, else the cases; at the highest rate that leaves nothing out."""
    fired = Counter(name for case in cases for name in case.channels)
    kept = sorted(range(len(signal.names)), key=lambda index: -fired[signal.names[index]])[:MOST_CHANNELS]
    places = chains_of(signal.names)
    channels = tuple(sorted(kept, key=lambda index: (places[index], index)))
    rates = [rate for rate in _RATES_HZ if rate <= signal.sfreq] or _RATES_HZ[-1:]
    everything = np.ones(math.ceil(duration_s), bool)

    def at(rate: int, held: Seconds) -> Excerpts:
        return Excerpts(rate, min(70, round(0.4 * min(rate, signal.sfreq))), channels, held)

    def room_s(rate: int, n_bytes: float) -> int:
        return int(n_bytes / (len(channels) * (rate + 3) + 1))

    for rate in rates:
        if len(everything) <= room_s(rate, _RECORDING_BYTES / n_recordings):
            return at(rate, everything)
    n_bytes = min(_RECORDING_BYTES, _PAGE_BYTES / n_recordings)
    wanted = _fill(len(everything), cases, len(everything))
    rate = next((rate for rate in rates if wanted.sum() <= room_s(rate, n_bytes)), rates[-1])
    return at(rate, _fill(len(everything), cases, room_s(rate, n_bytes)))


def _around(onset_s: float, end_s: float) -> slice:
    return slice(max(0, math.floor(onset_s - CONTEXT_S)), math.ceil(end_s + CONTEXT_S))


def _edges(case: Case) -> tuple[slice, slice]:
    onset_s, end_s = case.extent
    whole = _around(onset_s, end_s)
    return (
        slice(whole.start, min(whole.stop, math.ceil(onset_s + _INSIDE_S))),
        slice(max(whole.start, math.floor(end_s - _INSIDE_S)), whole.stop),
    )


def _fill(n_seconds: int, cases: Sequence[Case], room_s: int) -> Seconds:
    """Each kind of case takes its turn, strongest first, so that no kind crowds out another."""
    strongest = sorted(cases, key=lambda case: (case.outcome != "missed", -case.strength))
    kinds = ([case for case in strongest if case.kind == kind] for kind in sorted({c.kind for c in cases}))
    held, taken = np.zeros(n_seconds, bool), []
    for case in filter(None, chain.from_iterable(zip_longest(*kinds))):
        seconds = np.unique(np.r_[_edges(case)])
        seconds = seconds[seconds < n_seconds]
        if (n_new := int((~held[seconds]).sum())) <= room_s:
            held[seconds], room_s = True, room_s - n_new
            taken.append(_around(*case.extent))
    for whole in sorted(taken, key=lambda whole: whole.stop - whole.start):
        middle = whole.start + np.flatnonzero(~held[whole])[:room_s]
        held[middle], room_s = True, room_s - len(middle)
    return held


def read_clips(signal: EegSignal, excerpts: Excerpts) -> list[Samples]:
    """Each clip, filtered, as `[n_seconds, n_chans, rate]` in µV. It takes one pass over the recording."""
    rate, channels = excerpts.rate, list(excerpts.channels)
    filters = Conditioning(HIGHPASS_HZ, excerpts.lowpass_hz)
    blocks, clips = signal.blocks(), []
    block = next(blocks, None)
    for first_s, stop_s in excerpts.clips:
        start, stop = math.floor(first_s * signal.sfreq), math.ceil(stop_s * signal.sfreq)
        conditioner, pieces = Conditioner(filters, signal.sfreq, rate, len(channels)), []
        while block:
            pieces.append(
                conditioner.push(block.samples[max(0, start - block.start) : stop - block.start, channels])
            )
            if block.start + len(block.samples) >= stop:
                break
            block = next(blocks, None)
        pieces.append(np.full((2 * rate, len(channels)), np.nan, np.float32))  # fills the last second
        samples = np.concatenate(pieces)[: (stop_s - first_s) * rate]
        clips.append(samples.reshape(-1, rate, len(channels)).transpose(0, 2, 1))
    return clips


def pack_samples(clip: Samples) -> str:
    """A missing sample counts as 0 in the differences, here and in the page."""
    values = np.nan_to_num(clip).clip(-4e5, 4e5)
    needed = np.maximum(abs(np.diff(values)).max(axis=-1) / 30, abs(values[..., 0]) / 2000)
    size = np.ceil(3 * np.log2(np.maximum(needed, 1 / 32)) + 15)[..., None]
    steps = np.rint(values / np.exp2((size - 15) / 3)).astype(np.int32)
    changes = np.where(np.isnan(clip), _NO_SIGNAL, 31 + np.diff(steps, prepend=steps[..., :1]))
    return _as_text(np.concatenate([size, *np.divmod(steps[..., :1] + 2048, 64), changes], axis=-1))


def pack_probabilities(probabilities: NDArray[Any]) -> str:
    return _as_text(np.where(np.isnan(probabilities), _NO_SIGNAL, np.rint(62 * probabilities)))


def _as_text(codes: NDArray[Any]) -> str:
    return (codes.astype(np.uint8) + _FIRST_CHARACTER).tobytes().decode("ascii")
