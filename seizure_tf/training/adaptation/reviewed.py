"""The reviewed time of a folder, as stretches whose windows have been through the detector."""

import heapq
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.baseline import SECOND
from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import Indices, Signal
from seizure_tf.datasets.folder.signal_cache import Piece, cut
from seizure_tf.detection.windowing import cut_windows, filled
from seizure_tf.errors import InputError
from seizure_tf.intervals import Interval, merged, without
from seizure_tf.live.edf_writer import is_ours
from seizure_tf.phrases import some_of
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.collection import Entry
from seizure_tf.recordings.labels.events_labels import events_name
from seizure_tf.scoring.matching import with_tolerance
from seizure_tf.scoring.reference import reference_of
from seizure_tf.training.adaptation.parent import Head, Parent

log = logging.getLogger(__name__)

BACKGROUND, SEIZURE, REJECTED = range(3)
MOST_BACKGROUND_S = 3600

_PIECE_S = 120
_LONGEST_SEIZURE_S = 300
# A rejected alarm takes this much of the background on each side, which the event rule smooths over.
_AROUND_ALARM_S = 15
_SHORTEST_S = 1
_GLANCE_HOP_S = 8
_LEAD_S = 120
_UNREVIEWED_PIECE_S, _MOST_UNREVIEWED_S = 600, 86_400

_Cutting = tuple[str, Piece, Signal]


@dataclass(frozen=True, eq=False)
class Stretch:
    """A seizure, a rejected alarm or up to two minutes of background. No two share a sample."""

    recording: str
    onset_s: float
    duration_s: float
    kind: int
    tracks: Signal
    """`[1 or 2, n_samples, n_chans]`: the conditioned signal, then its gains where the model takes any."""
    starts: Indices
    """Each window's first sample."""
    features: Signal
    """`[n_windows, n_chans, n_features]`. NaN where a channel has no signal."""
    has_baseline: NDArray[np.bool_] | bool = True


def labelled_entries(entries: Sequence[Entry], folder: str) -> list[Entry]:
    """Beside reviews, a recording without labels is one that nobody has looked at yet."""
    labelled = [entry for entry in entries if entry.labelled_by or reference_of(entry).seizures]
    if not labelled:
        raise InputError(
            f"No recording in {folder} has labels. Give some verdicts in `seizure-tf review`, or put a table "
            f"of seizures beside a recording, such as {events_name(entries[0].path)}."
        )
    if others := [entry.name for entry in entries if entry not in labelled]:
        if not any(entry.labels.reviewed for entry in labelled):
            log.warning(f"Without labels, and taken for free of seizures: {some_of(others)}.")
            return list(entries)
        log.warning(f"Not reviewed, and left out: {some_of(others)}.")
    return labelled


def pieces_of(entry: Entry, parent: Parent) -> list[Piece]:
    """In order of time. The time close to a seizure is no background, unless an alarm there was rejected."""
    reference, sfreq = reference_of(entry), parent.info.sfreq
    whole = [(0.0, entry.duration_s)]
    not_background = without(whole, [*reference.background, *entry.labels.rejected])
    around = ((on_s - _AROUND_ALARM_S, end_s + _AROUND_ALARM_S) for on_s, end_s in entry.labels.rejected)
    alarms = without(merged(around), [*not_background, (entry.duration_s, math.inf)])
    spans = [(on_s, min(end_s, on_s + _LONGEST_SEIZURE_S), SEIZURE) for on_s, end_s in reference.seizures]
    for on_s, end_s in alarms:
        is_alarm = any(on_s < b and a < end_s for a, b in entry.labels.rejected)
        spans.append((on_s, end_s, REJECTED if is_alarm else BACKGROUND))
    background = _divided(without(reference.background, alarms), _PIECE_S)
    spans += [(a, b, BACKGROUND) for a, b in background if b - a >= parent.window_s]
    return [Piece(round(on_s * sfreq), round(end_s * sfreq), kind) for on_s, end_s, kind in sorted(spans)]


def _divided(intervals: Iterable[Interval], longest_s: float) -> Iterator[Interval]:
    for on_s, end_s in intervals:
        yield from pairwise(np.linspace(on_s, end_s, math.ceil((end_s - on_s) / longest_s) + 1).tolist())


@dataclass(frozen=True)
class _Placed:
    """A piece of a dated recording. Its times are seconds by the clock."""

    entry: Entry
    piece: Piece
    file_start_s: float
    onset_s: float
    end_s: float

    def is_copy_of(self, other: "_Placed") -> bool:
        """Replayed recordings may share a date, so the samples must agree too."""
        onset_s, end_s = max(self.onset_s, other.onset_s), min(self.end_s, other.end_s)
        if end_s - onset_s < _SHORTEST_S or self.piece.label != other.piece.label:
            return False
        ours, theirs = self._half_second(onset_s), other._half_second(onset_s)
        return ours.shape == theirs.shape and np.allclose(ours, theirs, atol=1)

    def _half_second(self, onset_s: float) -> Signal:
        channels = self.entry.recording.channels
        first = round((onset_s - self.file_start_s) * channels[0].sfreq)
        return self.entry.recording.source(range(len(channels)), first, first + round(channels[0].sfreq / 2))


def _without_copies(pieces: Mapping[Entry, list[Piece]], sfreq: float) -> dict[Entry, list[Piece]]:
    """The monitor's files overlap, and one fold must not be tested on what another is fitted to.

    Of the copies the longest stays.
    """
    placed = []
    for entry, own in pieces.items():
        if entry.start and entry.path.suffix == ".edf" and is_ours(entry.path):
            at_s = (entry.start - datetime(2000, 1, 1)).total_seconds()
            placed += [_Placed(entry, p, at_s, at_s + p.start / sfreq, at_s + p.stop / sfreq) for p in own]
    kept, originals = {entry: [*own] for entry, own in pieces.items()}, list[_Placed]()
    for one in sorted(placed, key=lambda one: one.piece.stop - one.piece.start, reverse=True):
        if any(map(one.is_copy_of, originals)):
            kept[one.entry].remove(one.piece)
        else:
            originals.append(one)
    return kept


def read_stretches(
    entries: Sequence[Entry], parent: Parent, most_background_s: float = MOST_BACKGROUND_S
) -> list[Stretch]:
    """Of too much background it keeps some evenly, and as much again of what comes nearest to an alarm."""
    pieces = _without_copies({entry: pieces_of(entry, parent) for entry in entries}, parent.info.sfreq)
    n_samples = sum(p.stop - p.start for own in pieces.values() for p in own if p.label == BACKGROUND)
    excess = n_samples / parent.info.sfreq / most_background_s
    every, n_background = math.ceil(2 * excess) if excess > 1 else 1, 0
    kept: dict[int, Stretch | None] = {}
    loudest: list[tuple[float, int, _Cutting]] = []
    for place, cutting in enumerate(_conditioned(pieces, parent, "Reading")):
        is_background = cutting[1].label == BACKGROUND
        n_background += is_background
        if not is_background or n_background % every == 0:
            kept[place] = _stretch(*cutting, parent, parent.hop_s)
        elif glance := _stretch(*cutting, parent, _GLANCE_HOP_S):
            heapq.heappush(loudest, (np.nanmax(glance.features @ parent.head), place, cutting))
            if len(loudest) > most_background_s / 2 / _PIECE_S:
                heapq.heappop(loudest)
    kept |= {place: _stretch(*cutting, parent, parent.hop_s) for _, place, cutting in loudest}
    return [stretch for place in sorted(kept) if (stretch := kept[place])]


def _conditioned(pieces: Mapping[Entry, Sequence[Piece]], parent: Parent, title: str) -> Iterator[_Cutting]:
    info, lead = parent.info, _LEAD_S * SECOND if parent.info.streaming else 0
    with progress(title, sum(map(len, pieces.values()))) as advance:
        for entry, own in pieces.items():
            signal = open_signal(entry.recording, bipolar=info.montage == "bipolar")
            longer = [Piece(max(p.start - lead, p.start % SECOND * bool(lead)), p.stop, p.label) for p in own]
            found = cut(signal, longer, info.sfreq, Conditioning.from_dict(info.conditioning))
            for piece, (_, tracks) in zip(own, found, strict=True):
                yield entry.name, piece, tracks.copy()
                advance()


def _stretch(name: str, piece: Piece, tracks: Signal, parent: Parent, hop_s: float) -> Stretch | None:
    """None where there is no signal to classify."""
    sfreq, n_times, n_samples = parent.info.sfreq, parent.info.n_times, tracks.shape[1]
    if parent.info.streaming:
        return _streamed(name, piece, tracks, parent)
    if n_samples < min(n_times, _SHORTEST_S * sfreq):
        return None
    if n_samples < n_times:
        tracks = np.apply_along_axis(filled, 1, tracks, n_times)
    starts = np.arange(0, tracks.shape[1] - n_times + 0.5, hop_s * sfreq).round().astype(np.intp)
    windows = windows_of(tracks, starts, n_times)
    alive = ~np.isnan(windows[..., 0])
    if not alive.any():
        return None
    features = np.full((*alive.shape, len(parent.head)), np.nan, np.float32)
    features[alive] = parent.features(windows[alive])
    return Stretch(name, piece.start / sfreq, n_samples / sfreq, piece.label, tracks, starts, features)


def _streamed(name: str, piece: Piece, tracks: Signal, parent: Parent) -> Stretch | None:
    """`tracks` start up to two minutes early, for the baseline. The stretch keeps one window of that."""
    lead_s, n_seconds = min(_LEAD_S, piece.start // SECOND), tracks.shape[1] // SECOND
    if n_seconds <= lead_s:
        return None
    features, has_baseline = parent.follow(tracks[0, : n_seconds * SECOND].T.reshape(-1, n_seconds, SECOND))
    if np.isnan(features[lead_s:]).all():
        return None
    padded = np.pad(np.nan_to_num(tracks), ((0, 0), (parent.info.n_times - SECOND, 0), (0, 0)))
    starts = np.arange(n_seconds - lead_s) * SECOND
    kept = padded[:, lead_s * SECOND :], starts, features[lead_s:], has_baseline[lead_s:]
    return Stretch(name, piece.start / SECOND, len(starts), piece.label, *kept)


def windows_of(tracks: Signal, starts: Indices, n_times: int) -> Signal:
    """`[n_windows, n_chans, n_times]` as `detect` gives them to the model, and all NaN where it would not."""
    windows, alive = cut_windows(tracks[0].T, starts, n_times)
    windows[~alive] = np.nan
    return windows * tracks[1, starts + n_times - 1, :, None] if len(tracks) > 1 else windows


def unreviewed_stretches(
    found: Sequence[Entry], labelled: Sequence[Entry], parent: Parent, head: Head
) -> list[Stretch]:
    """Up to a day of unreviewed time, evenly spread. The features are the logits before and after, and 1."""
    sfreq, spans = parent.info.sfreq, []
    for entry in found:
        unknown = entry.labels.unknown if entry in labelled else [(0.0, entry.duration_s)]
        unknown = without(unknown, [*entry.labels.unsure, *map(with_tolerance, entry.seizures)])
        for a, b in _divided(unknown, _UNREVIEWED_PIECE_S):
            spans.append((entry, Piece(round(a * sfreq), round(b * sfreq), BACKGROUND)))
    total_s = sum(piece.stop - piece.start for _, piece in spans) / sfreq
    pieces: dict[Entry, list[Piece]] = {}
    for entry, piece in spans[:: math.ceil(total_s / _MOST_UNREVIEWED_S) or 1]:
        pieces.setdefault(entry, []).append(piece)
    heads = np.column_stack([parent.head, head, np.eye(len(head))[-1]])
    cuttings = _conditioned(pieces, parent, "Checking unreviewed time")
    stretches = filter(None, (_stretch(*cutting, parent, parent.hop_s) for cutting in cuttings))
    return [replace(s, tracks=s.tracks[:, :0].copy(), features=s.features @ heads) for s in stretches]
