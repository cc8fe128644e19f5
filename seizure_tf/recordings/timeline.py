"""A patient's recordings on one clock: whose each file is, their order, and joining them into one."""

import hashlib
import os
import posixpath
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cache
from itertools import accumulate, pairwise
from pathlib import Path, PurePosixPath
from typing import Self

import numpy as np

from seizure_tf.intervals import joined
from seizure_tf.recordings.collection import case_in
from seizure_tf.recordings.recording import Channel, Recording, Samples, Span

CONTIGUOUS_S = 1.5
"""Headers give whole seconds, so files that join may seem this far apart, or to overlap by as much."""
LONGEST_PAUSE_S = 60
"""A run goes on through a gap of up to this long, as through a pause within one recording."""

_LONGEST_RUN_S = 10 * 86_400  # bounds the memory that the model's outputs take


@dataclass(frozen=True)
class FileHeader:
    """What places a recording in time."""

    name: str
    """Its path, from a folder that holds all the others too."""
    start: datetime | None
    duration_s: float
    patient_key: str | None = None
    layout: str = ""
    """A checksum of its channels. Files are joined only where it is the same."""
    first_samples: str = ""
    """A checksum of them, which tells a copy from another recording with the same start."""

    @classmethod
    def of(cls, recording: Recording, name: str) -> Self:
        layout = sorted((c.name, c.sfreq, c.unit or "", c.unusable) for c in recording.channels)
        n_samples = min(256, round(recording.spans[0].duration_s * recording.channels[0].sfreq))
        checksums = (ascii(layout).encode(), recording.source([0], 0, n_samples).tobytes())
        start = recording.start and recording.start.replace(tzinfo=None)
        digests = (hashlib.sha256(content).hexdigest()[:16] for content in checksums)
        return cls(name, start, recording.duration_s, recording.patient_key, *digests)


@dataclass(frozen=True)
class Timeline:
    """Files of one patient that follow each other. A file without a date is a timeline of its own."""

    patient: str
    start: datetime | None
    indices: tuple[int, ...]
    """Its files' places in the list that was given, in order of time."""
    files: tuple[FileHeader, ...]

    @property
    def offsets_s(self) -> list[float]:
        """When each file starts, by its own clock, from the first one's start."""
        return [(f.start - self.start).total_seconds() if f.start and self.start else 0.0 for f in self.files]

    def runs(self, same_channels: bool = True) -> list["Timeline"]:
        """Its parts that are each taken as one recording."""
        offsets_s, cuts = self.offsets_s, [0]
        for at, (before, file) in enumerate(pairwise(self.files), 1):
            if (
                pause_s(before, file) > LONGEST_PAUSE_S
                or (same_channels and before.layout != file.layout)
                or offsets_s[at] + file.duration_s - offsets_s[cuts[-1]] > _LONGEST_RUN_S
            ):
                cuts.append(at)
        return [self.part(first, stop) for first, stop in pairwise([*cuts, len(self.files)])]

    def part(self, first: int, stop: int) -> "Timeline":
        files = self.files[first:stop]
        return Timeline(self.patient, self.start and files[0].start, self.indices[first:stop], files)


def pause_s(before: FileHeader, after: FileHeader) -> float:
    """From the end of one dated file to the start of the next: 0 if they join, negative if they overlap."""
    assert before.start is not None
    assert after.start is not None
    between_s = (after.start - before.start).total_seconds() - before.duration_s
    return between_s if abs(between_s) > CONTIGUOUS_S else 0.0


def places_s(run: Sequence[FileHeader]) -> list[float]:
    """Where each file starts within the one recording that a run is joined into."""
    return list(accumulate((a.duration_s + pause_s(a, b) for a, b in pairwise(run)), initial=0.0))


def relative_names(paths: Sequence[Path], folders: Iterable[Path] = ()) -> tuple[str, list[str]]:
    """The name of the folder that holds all of `paths` and `folders`, and each path from there."""
    whole = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 (links keep their names)
    try:
        root = Path(os.path.commonpath([*(path.parent for path in whole), *map(os.path.abspath, folders)]))
    except ValueError:  # on two drives
        return "", [path.as_posix() for path in whole]
    return root.name, [path.relative_to(root).as_posix() for path in whole]


def patients_of(files: Sequence[FileHeader], root: str) -> list[str]:
    """Each file's patient: the one that its path names, else the one in its header, else its folder.

    `root` is the name of the folder that the paths start from. No name from a header is given out.
    """
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    spelled = {}
    for index, file in enumerate(files):
        parts = PurePosixPath(file.name).parts
        if code := case_in(file.name):
            depth = next(n for n, part in enumerate(parts) if code in part.lower())
            key = ("path", *parts[:depth], code)  # two hospitals may each have a sub-01
            spelled[key] = parts[depth][parts[depth].lower().index(code) :][: len(code)]
        elif file.patient_key:
            key = ("header", file.patient_key)
        else:
            key = ("folder", *(() if case_in(f"{root}/") else parts[:-1]))
        groups[key].append(index)

    def folder_of(indices: Iterable[int]) -> str:
        return posixpath.commonpath([posixpath.dirname(files[i].name) for i in indices]) or root

    short = {key: spelled.get(key) or folder_of(own) for key, own in groups.items()}
    counts, numbers, names = Counter(short.values()), Counter[str](), [""] * len(files)
    for key, own in groups.items():
        name = short[key]
        if counts[name] > 1 and key in spelled:
            name = "/".join([*key[1:-1], name])
        elif counts[name] > 1:
            numbers[name] += 1
            name = f"{name}/unnamed-{numbers[name]}"
        for index in own:
            names[index] = name
    return names


def timelines_of(files: Sequence[FileHeader], root: str) -> list[Timeline]:
    """Each patient's files in order of time. A file that overlaps an earlier one goes on a further timeline.

    Different recordings of one patient with the very same start have a date that only stands in for one.
    They count as having none.
    """
    by_patient: dict[str, list[int]] = defaultdict(list)
    for index, patient in enumerate(patients_of(files, root)):
        by_patient[patient].append(index)
    timelines = []
    for patient, own in by_patient.items():
        contents = defaultdict(set)
        for index in own:
            contents[files[index].start].add(files[index].first_samples)
        starts = {i: start for i in own if (start := files[i].start) and len(contents[start]) == 1}
        lanes: list[list[int]] = []
        for index in sorted(starts, key=lambda i: (starts[i], -files[i].duration_s)):
            earlier = (lane for lane in lanes if starts[lane[-1]] < starts[index])
            if lane := next((lane for lane in earlier if pause_s(files[lane[-1]], files[index]) >= 0), None):
                lane.append(index)
            else:
                lanes.append([index])
        for lane in [*lanes, *([index] for index in own if index not in starts)]:
            headers = tuple(files[index] for index in lane)
            timelines.append(Timeline(patient, starts.get(lane[0]), tuple(lane), headers))
    return timelines


@dataclass(frozen=True)
class Break:
    """A gap before a file, or the time for which it overlaps an earlier one."""

    kind: str
    start: datetime
    duration_s: float
    files: tuple[str, str]


def breaks_in(timelines: Iterable[Timeline]) -> list[Break]:
    """The gaps and overlaps among the dated files of one patient's timelines."""
    dated = [(file.start, file) for line in timelines if line.start for file in line.files if file.start]
    breaks, last, last_end = [], None, datetime.min
    for start, file in sorted(dated, key=lambda pair: (pair[0], -pair[1].duration_s)):
        if last and (between_s := pause_s(last, file)):
            names = last.name, file.name
            if between_s > 0:
                breaks.append(Break("gap", last_end, between_s, names))
            else:
                breaks.append(Break("overlap", start, min(-between_s, file.duration_s), names))
        if (end := start + timedelta(seconds=file.duration_s)) > last_end:
            last, last_end = file, end
    return breaks


def concatenated(recordings: Sequence[Recording], offsets_s: Sequence[float]) -> Recording:
    """One recording of several with the same channels, in any order. Samples are still read on demand."""
    first = recordings[0]
    if len(recordings) == 1:
        return first
    # The nth channel of a name in the first file is the nth of that name in every file.
    by_name = [np.argsort([c.name for c in r.channels], kind="stable").tolist() for r in recordings]
    places = [dict(zip(by_name[0], own, strict=True)) for own in by_name]

    @cache
    def edges(sfreq: float) -> list[int]:
        lengths = (sum(round(span.duration_s * sfreq) for span in r.spans) for r in recordings)
        return list(accumulate(lengths, initial=0))

    def source(indices: Sequence[int], start: int, stop: int) -> Samples:
        own = edges(first.channels[indices[0]].sfreq)
        rows = np.full((len(indices), stop - start), np.nan, np.float32)
        for at in range(bisect_right(own, start) - 1, min(bisect_right(own, stop - 1), len(recordings))):
            low, high = max(start, own[at]), min(stop, own[at + 1])
            wanted = [places[at][index] for index in indices]
            rows[:, low - start : high - start] = recordings[at].source(wanted, low - own[at], high - own[at])
        return rows

    def channel(index: int) -> Channel:
        limits = [r.channels[place[index]].rails for r, place in zip(recordings, places, strict=True)]
        known = [value for pair in limits if pair for value in pair]
        return replace(first.channels[index], rails=(min(known), max(known)) if all(limits) else None)

    spans = [(at + a, at + b) for r, at in zip(recordings, offsets_s, strict=True) for a, b in r.intervals]
    return replace(
        first,
        name=f"{first.name} to {PurePosixPath(recordings[-1].name).name}",
        channels=tuple(map(channel, range(len(first.channels)))),
        spans=tuple(Span(a, b - a) for a, b in joined(spans, 1e-6)),
        source=source,
        path=None,
        annotations=(),
        notes=tuple(dict.fromkeys(note for r in recordings for note in r.notes)),
    )


def excerpt(recording: Recording, onset_s: float, end_s: float) -> Recording | None:
    """A part of a recording, whose times count from `onset_s`. None if nothing was recorded in it."""
    spans = [(max(a, onset_s), min(b, end_s)) for a, b in recording.intervals if a < end_s and b > onset_s]
    if not spans:
        return None
    before = [min(b, onset_s) - a for a, b in recording.intervals if a < onset_s]

    def source(indices: Sequence[int], start: int, stop: int) -> Samples:
        sfreq = recording.channels[indices[0]].sfreq
        skipped = sum(round(length_s * sfreq) for length_s in before)
        n_stored = sum(round(span.duration_s * sfreq) for span in recording.spans)
        rows = np.full((len(indices), stop - start), np.nan, np.float32)
        if (last := min(skipped + stop, n_stored)) > skipped + start:  # rounding may ask for one too many
            rows[:, : last - skipped - start] = recording.source(indices, skipped + start, last)
        return rows

    shifted = tuple(Span(a - onset_s, b - a) for a, b in spans)
    return replace(recording, spans=shifted, source=source, annotations=())
