"""Labelled recordings as a detector sees them: bipolar, preprocessed, and in one flat file."""

import hashlib
import logging
import math
import mmap
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.datasets.dataset import BINARY_CLASSES, SEIZURE
from seizure_tf.datasets.folder.labelling import BINARY, around_seizures, group, label
from seizure_tf.datasets.folder.loader import folder_name, log_summary, open_signals
from seizure_tf.datasets.simulated.patient_files import MARKER
from seizure_tf.errors import InputError
from seizure_tf.files import cannot_write
from seizure_tf.intervals import Interval, merged, total_s, without
from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.collection import Entry, find_recordings
from seizure_tf.scoring.reference import NO_SOURCE, Reference, reference_of

log = logging.getLogger(__name__)

# Half precision keeps three digits of each sample, and halves the file.
_SAMPLE = np.dtype(np.float16)
_LARGEST_UV = 60_000
# No two recordings share a page of the file, so workers on a network disk can write them side by side.
_PAGE = 2048
_TAIL = 1 << 16  # room for a window that starts in the last recording
_LARGEST_RESIDENT_BYTES = 512 << 20
_MAPPED_AT_ONCE = 2 << 20
_READ_AT_ONCE = 256
# A labelled onset or end is often off by a few seconds.
_UNCERTAIN_EDGE_S = 5.0
# With fewer patients the folder may be named after one, and its name stays out of the model's file.
_PATIENTS_IN_A_NAMED_FOLDER = 3


@dataclass(frozen=True, eq=False)
class Labelled:
    """A recording, or a part of one: its reference, and where its channels lie in `Corpus.samples`."""

    reference: Reference
    negatives: Sequence[Interval]
    """The time known to hold no seizure. Unlike `reference.background`, it includes post-ictal EEG."""
    sha: str
    sfreq: float
    offset: int
    stride: int
    """From one channel to the next."""
    n_chans: int
    n_samples: int
    signal: EegSignal | None = None

    @property
    def channels(self) -> tuple[str, ...]:
        return self.signal.names if self.signal else tuple(map(str, range(self.n_chans)))

    @property
    def channel_hours(self) -> float:
        return self.n_chans * self.reference.duration_s / 3600

    @property
    def background_s(self) -> float:
        return total_s(self.reference.background)

    def part(self, onset_s: float, end_s: float) -> "Labelled":
        def within(spans: Sequence[Interval]) -> tuple[Interval, ...]:
            return merged((a - onset_s, min(b, end_s) - onset_s) for a, b in spans)

        reference = replace(
            self.reference,
            name=f"{self.reference.name} from {onset_s:.0f} s",
            duration_s=end_s - onset_s,
            seizures=within(self.reference.seizures),
            unscored=within(self.reference.unscored),
        )
        start, stop = (min(round(time_s * self.sfreq), self.n_samples) for time_s in (onset_s, end_s))
        return replace(
            self, reference=reference, negatives=within(self.negatives), offset=self.offset + start,
            n_samples=stop - start,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Corpus:
    name: str
    samples: NDArray[np.float16]
    """Every channel of every recording, end to end, in µV. NaN means no signal. Empty until `mapped`."""
    recordings: Sequence[Labelled]
    grouped_by: str
    """What stands for a patient: "patient", "folder" or "recording"."""
    simulated: bool
    notes: tuple[str, ...]
    pages: mmap.mmap | None = None
    """The file behind `samples`, if it is too large to stay in memory."""

    @property
    def checksum(self) -> str:
        facts = [
            (r.sha, r.n_chans, r.reference.patient, r.reference.seizures, r.negatives)
            for r in self.recordings
        ]
        # Stored runs have checksums in which an interval was spelt so.
        return hashlib.sha256(ascii(facts).replace("Period(", "Seizure(").encode()).hexdigest()

    @property
    def n_bytes(self) -> int:
        last = self.recordings[-1]
        return (last.offset + last.n_chans * last.stride + _TAIL) * _SAMPLE.itemsize

    def rows(self, recording: Labelled, start: int, stop: int) -> NDArray[np.float32]:
        """`[n_chans, n_samples]`: the recording's samples `start:stop`."""
        firsts = recording.offset + recording.stride * np.arange(recording.n_chans)
        stop = min(stop, recording.n_samples)
        rows = np.array([self.samples[first + start : first + stop] for first in firsts], np.float32)
        self.release(recording)
        return rows

    def windows(self, starts: NDArray[np.intp], n_times: int) -> NDArray[np.float32]:
        """`[n, n_times]` from places in `samples`, a few at a time so that few pages are held."""
        parts = []
        for some in np.split(starts, range(_READ_AT_ONCE, len(starts), _READ_AT_ONCE)):
            parts.append(sliding_window_view(self.samples, n_times)[some])
            self.release()
        return np.concatenate(parts, dtype=np.float32)

    def release(self, recording: Labelled | None = None) -> None:
        """Call it after reading `samples`, or a large file's pages stay in this process's memory.

        Its time grows with the file, unless it is given the one recording that was read.
        """
        if self.pages and recording:
            # The system also maps the pages around those that are read.
            start = max(recording.offset * _SAMPLE.itemsize // _MAPPED_AT_ONCE - 1, 0) * _MAPPED_AT_ONCE
            length = recording.n_chans * recording.stride * _SAMPLE.itemsize + 3 * _MAPPED_AT_ONCE
            self.pages.madvise(mmap.MADV_DONTNEED, start, length)
        elif self.pages:
            self.pages.madvise(mmap.MADV_DONTNEED)

    def reserve(self, path: Path) -> None:
        """Make the file that `preprocess` fills, or keep the one that is there."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.truncate(self.n_bytes)
        except OSError as error:
            raise cannot_write(path, error) from error

    def mapped(self, path: Path) -> "Corpus":
        """The corpus with the samples of this file, which may be larger than memory."""
        with path.open("rb") as file:
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        is_large = len(pages) > _LARGEST_RESIDENT_BYTES and hasattr(mmap, "MADV_DONTNEED")
        return replace(self, samples=np.frombuffer(pages, _SAMPLE), pages=pages if is_large else None)


def open_corpus(folders: Sequence[Path], sfreq: float, seizure_labels: Sequence[str] = ()) -> Corpus:
    """The recordings' labels and places, from their headers. Several folders each become a source."""
    found: dict[str, Labelled] = {}
    names, groupings, notes, offset, simulated = [], list[str](), list[str](), 0, False
    titles = [folder_name(folder.resolve()) for folder in folders]
    for number, (folder, title) in enumerate(zip(folders, titles, strict=True), 1):
        entries = find_recordings(folder, seizure_labels)
        is_named = len({entry.patient for entry in entries} - {None}) >= _PATIENTS_IN_A_NAMED_FOLDER
        names.append(title if is_named else "own recordings")
        simulated |= any(entry.path.with_name(MARKER).exists() for entry in entries)
        prefix = (
            "" if len(folders) == 1 else f"{title}/" if titles.count(title) == 1 else f"{title}-{number}/"
        )
        recordings, grouped_by, more = _labelled(folder, entries, sfreq, seizure_labels, prefix)
        groupings, notes = [*groupings, grouped_by], [*notes, *more]
        log_summary(folder, entries)
        for recording in recordings:
            # Under two patients' names it could be trained and tested on.
            if kept := found.get(recording.sha):
                own, other = recording.reference.name, kept.reference.name
                log.warning(f"{own} holds the same samples as {other}, and is left out.")
                continue
            found[recording.sha] = replace(recording, offset=offset)
            offset += math.ceil(recording.n_chans * recording.n_samples / _PAGE) * _PAGE
    homes = {(r.reference.patient, r.reference.name.partition("/")[0]) for r in found.values()}
    if len(folders) > 1 and (n_shared := len(homes) - len({patient for patient, _ in homes})):
        notes.append(
            f"A patient's code recurs in another source {n_shared} time(s). Each code is one patient."
        )
    grouped_by = max(groupings, key=("patient", "folder", "recording").index)
    name = " + ".join(dict.fromkeys(names))
    return Corpus(
        name, np.empty(0, _SAMPLE), [*found.values()], grouped_by, simulated, (*dict.fromkeys(notes),)
    )


def _labelled(
    folder: Path, entries: Sequence[Entry], sfreq: float, seizure_labels: Sequence[str], prefix: str
) -> tuple[list[Labelled], str, tuple[str, ...]]:
    """One source's recordings, what they are grouped by, and notes. `prefix` tells sources apart."""
    classes: Sequence[str]
    if prefix and not any(reference_of(entry).seizures for entry in entries):  # a source of background alone
        if not all(entry.labelled_by for entry in entries):
            log.warning(f"{folder} has no labelled seizure, so it is all taken for background.")
        classes, labelling = BINARY_CLASSES, [around_seizures(entry) for entry in entries]
    else:
        classes, labelling = label(folder, entries, BINARY, seizure_labels)
    if SEIZURE not in classes:
        raise InputError(
            f"{folder} has the classes {' and '.join(classes)}, and a detector needs seizures. "
            "Call one folder seizure, or name its word with --seizure-label."
        )
    recordings, (patients, grouped_by, notes) = [], group(entries, labelling)
    for index, signal in open_signals(entries, None, bipolar=True).items():
        times, own, patient = labelling[index], reference_of(entries[index]), patients[index]
        seizures = merged(times.get(SEIZURE, ()))
        edges = [(a - _UNCERTAIN_EDGE_S, b + _UNCERTAIN_EDGE_S) for a, b in seizures]
        negatives = without([span for name in times if name != SEIZURE for span in times[name]], edges)
        # One code in two sources may be one person, who must not be on both sides of a split.
        is_code = patient == entries[index].patient and not patient.startswith("unnamed-")
        source = (prefix + own.source).removesuffix(f"/{NO_SOURCE}")
        reference = replace(
            own,
            name=prefix + own.name,
            patient=prefix * (not is_code) + patient,
            source=source,
            seizures=seizures,
        )
        n_samples, sha = math.ceil(signal.n_samples * sfreq / signal.sfreq), recording_sha(signal.recording)
        recordings.append(
            Labelled(reference, negatives, sha, sfreq, 0, n_samples, len(signal.names), n_samples, signal)
        )
    return recordings, grouped_by, notes


def preprocessed_blocks(recording: Labelled, conditioning: Conditioning) -> Iterator[NDArray[np.float16]]:
    """`[n_chans, n]` in turn, through the filters of `detect`, up to exactly `recording.n_samples`."""
    assert recording.signal
    conditioner = Conditioner(conditioning, recording.signal.sfreq, recording.sfreq, recording.n_chans)
    n_left = recording.n_samples
    for block in recording.signal.blocks():
        fresh = conditioner.push(block.samples)[:n_left]
        n_left -= len(fresh)
        yield fresh.T.clip(-_LARGEST_UV, _LARGEST_UV).astype(_SAMPLE)
    yield np.full((recording.n_chans, n_left), np.nan, _SAMPLE)


def preprocess(recording: Labelled, conditioning: Conditioning, path: Path) -> None:
    """Write the recording into its place in the corpus's file."""
    at = recording.offset
    try:
        with path.open("rb+") as file:
            for block in preprocessed_blocks(recording, conditioning):
                for channel, row in enumerate(block):
                    file.seek((at + channel * recording.stride) * _SAMPLE.itemsize)
                    file.write(row.tobytes())
                at += block.shape[1]
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise cannot_write(path, error) from error
