"""A folder of the user's own labelled recordings."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import Dataset, Segment, Signal
from seizure_tf.datasets.folder.labelling import GENERIC_FOLDER, Labelling, group, label
from seizure_tf.datasets.folder.signal_cache import Piece, conditioned, fill_cache
from seizure_tf.datasets.simulated.patient_files import MARKER
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.errors import InputError
from seizure_tf.intervals import Interval
from seizure_tf.phrases import some_of
from seizure_tf.progress import format_duration, progress
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.collection import Entry, find_recordings

log = logging.getLogger(__name__)

MOST_WINDOWS_IN_A_CLASS = 500_000
"""About as many as a whole training draws. More would only lengthen the index that is held in memory."""

_WINDOWS_IN_A_PIECE = 64


def load_folder(path: Path, request: DataRequest, jobs: int = 1, scheduler: str | None = None) -> Dataset:
    """The recordings in `path`, conditioned as for `detect`, less the stretches without signal."""
    entries = find_recordings(path, request.seizure_labels)
    classes, labelling = label(path, entries, request.task, request.seizure_labels)
    groups, grouped_by, notes = group(entries, labelling)
    channels = _model_channels(entries[0], request)
    signals = open_signals(entries, channels)
    plans, thinning_notes = _plan(signals, classes, labelling, request)
    if jobs > 1 or scheduler:
        fill_cache([(signals[index], plans[index]) for index in signals], channels, request, jobs, scheduler)

    segments = []
    with progress("Reading recordings", sum(entries[index].duration_s for index in signals)) as advance:
        for index, signal in signals.items():
            entry = entries[index]
            try:
                found = conditioned(signal, plans[index], request)
            except KeyboardInterrupt as interrupt:
                interrupt.add_note("The recordings read so far are cached: run the same command again.")
                raise
            if not found:
                log.warning(f"{entry.path} has no signal as long as a window, and is left out.")
            segments += [
                Segment(
                    cast(Signal, samples), piece.label, entry.name, groups[index],
                    piece.start / request.sfreq, gains=cast(Signal | None, gains),
                )
                for piece, samples, gains in found
            ]  # fmt: skip
            advance(entry.duration_s, entry.name)
    for number, name in enumerate(classes):
        if not any(segment.label == number for segment in segments):
            raise InputError(
                f"{path} has no stretch of the class {name!r} with signal for a whole window "
                f"({request.n_times / request.sfreq:.3g} s). Check the labels, or add recordings."
            )
    log_summary(path, [entries[index] for index in signals])
    return Dataset(
        name=folder_name(path.resolve()),
        task=request.task,
        classes=classes,
        sfreq=request.sfreq,
        segments=segments,
        simulated=any(entry.path.with_name(MARKER).exists() for entry in entries),
        grouped_by=grouped_by,
        channels=channels,
        conditioning=Conditioning.from_dict(request.conditioning).to_dict(),
        notes=(*notes, *thinning_notes),
        recording_shas={entries[index].name: recording_sha(entries[index].recording) for index in signals},
    )


def folder_name(path: Path) -> str:
    """With the folder above, where its own name is one like `train` that tells nothing."""
    return "/".join(path.parts[-2:]) if GENERIC_FOLDER.fullmatch(path.name) else path.name


def _model_channels(first: Entry, request: DataRequest) -> tuple[str, ...] | None:
    """None for a model that takes any one channel."""
    if request.channels or request.n_chans == 1:
        return request.channels
    if request.n_chans == len(BIPOLAR_18):
        return BIPOLAR_18
    names = open_signal(first.recording, quiet=True).names
    if len(names) != request.n_chans:
        raise InputError(
            f"The model takes {request.n_chans} channels, and {first.path} has {len(names)}. "
            "Use a one-channel model such as edge-cnn, which takes any montage."
        )
    return names


def open_signals(
    entries: Sequence[Entry], channels: tuple[str, ...] | None, *, bipolar: bool = False
) -> dict[int, EegSignal]:
    """By the entry's index. A recording that lacks a channel is left out, as montages change over a stay."""
    signals: dict[int, EegSignal] = {}
    refusals, noted = [], dict[str, list[str]]()
    for index, entry in enumerate(entries):
        try:
            signals[index] = open_signal(entry.recording, channels, quiet=True, bipolar=bipolar)
        except InputError as error:
            if channels is None:
                raise
            refusals.append(error)
            continue
        for note in (*entry.recording.notes, *signals[index].notes):
            noted.setdefault(note, []).append(entry.name)
    if not signals:
        raise refusals[0]
    for refusal in refusals:
        log.warning(f"Left out: {refusal}")
    for note, names in noted.items():
        log.warning(f"{some_of(names, 1)}: {note}")
    return signals


def _pieces(spans: Sequence[Interval], number: int, request: DataRequest) -> list[Piece]:
    size, pieces = _WINDOWS_IN_A_PIECE * request.n_times, []
    for onset_s, end_s in spans:
        first, end = math.ceil(onset_s * request.sfreq), math.ceil(end_s * request.sfreq)
        pieces += [Piece(start, min(start + size, end), number) for start in range(first, end, size)]
    return pieces


def _plan(
    signals: Mapping[int, EegSignal], classes: Sequence[str], labelling: Labelling, request: DataRequest
) -> tuple[dict[int, list[Piece]], list[str]]:
    """The pieces to keep of each recording, in order. A class with too many windows is thinned evenly."""
    plans, notes = {index: list[Piece]() for index in signals}, []
    for number, name in enumerate(classes):
        n_windows = sum(
            int((end_s - onset_s) * request.sfreq / request.n_times) * len(signal.names) // request.n_chans
            for index, signal in signals.items()
            for onset_s, end_s in labelling[index].get(name, ())
        )
        # Powers of two, so that one more recording seldom changes what is cached of the others.
        stride = 2 ** math.ceil(math.log2(max(n_windows / MOST_WINDOWS_IN_A_CLASS, 1)))
        for index, plan in plans.items():
            plan += _pieces(labelling[index].get(name, ()), number, request)[::stride]
        if stride > 1:
            notes.append(
                f"Of the class {name}, one stretch in {stride} is used, so precision and accuracy by window "
                "are not those of whole recordings. Measure those with `detect` and `score`."
            )
    return {index: sorted(plan) for index, plan in plans.items()}, notes


def log_summary(path: Path, entries: Sequence[Entry]) -> None:
    n_patients = len({entry.patient for entry in entries} - {None})
    n_seizures = sum(len(entry.seizures) for entry in entries)
    log.info(
        f"{path}: {len(entries)} recordings, {format_duration(sum(entry.duration_s for entry in entries))}"
        + (f", {n_patients} patient(s)" if n_patients else "")
        + (f", {n_seizures} seizure(s)." if n_seizures else ".")
    )
