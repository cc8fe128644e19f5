"""A folder under review: its files on their timelines, the detector's work on them, and saving verdicts.

Memory holds a few kilobytes for each file. Signal is read when a page asks for it, and trends and
probabilities lie in the user's cache.
"""

import logging
import os
import threading
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from seizure_tf.detection.detector import Detector
from seizure_tf.detection.parts import scan_together
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.files import atomic_path
from seizure_tf.intervals import overlaps
from seizure_tf.progress import progress
from seizure_tf.recordings.checksum import files_of, signal_key
from seizure_tf.recordings.labels import reviews
from seizure_tf.recordings.labels.events_tsv import read_events
from seizure_tf.recordings.labels.wording import SeizureLabels, is_seizure
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.references import recording_stem
from seizure_tf.recordings.text import names_in
from seizure_tf.recordings.timeline import FileHeader, Timeline, excerpt, places_s, timelines_of
from seizure_tf.review import results
from seizure_tf.review.page import Data, file_data, settings_data, timeline_data
from seizure_tf.review.signal import Display, trends_of
from seizure_tf.scoring.pairing import DETECTIONS_SUFFIX

log = logging.getLogger(__name__)

# The detector takes this much at a time, so that the first events show early and a restart loses little.
_BATCH_S = 6 * 3600
# It runs in from the file before, for its baseline, and out into the next, for an event across the join.
_LEAD_IN_S, _LEAD_OUT_S = 1800, 300


class StaleError(InputError):
    """A page wants to replace a review that has changed since the page read it."""


@dataclass
class _File:
    path: Path
    header: FileHeader
    labels: Data = field(default_factory=dict)
    results: Data = field(default_factory=dict)
    """Empty until the detector has been there."""
    results_key: str = ""
    trends_key: str = ""
    has_trends: bool = False
    version: int = 0

    @property
    def is_done(self) -> bool:
        return bool(self.results) and self.has_trends


class Folder:
    """Its methods may be called from several threads."""

    def __init__(
        self,
        root: Path,
        paths: Sequence[Path],
        read: Callable[[Path], Recording],
        detector: Detector,
        seizure_labels: SeizureLabels = (),
        reader: str = "",
    ) -> None:
        self.detector, self.reader = detector, reader
        self._root, self._read, self._seizure_labels = root, read, seizure_labels
        self._lock, self._version, self._wanted = threading.RLock(), 1, 0
        self._recent = lru_cache(4)(self._recording)  # opening a text file parses all of it
        self._display = lru_cache(4)(lambda index: Display.of(self._recent(index)))
        self._unkept: dict[str, Data] = {}
        self._listings = {path.parent: self._listing(path.parent) for path in paths}
        self.files: list[_File] = []
        with progress("Opening", len(paths)) as advance:
            for path in paths:
                self.files.append(self._open(path))
                advance()
        self.timelines = timelines_of([file.header for file in self.files], root.absolute().resolve().name)
        self._timeline_of = {index: n for n, line in enumerate(self.timelines) for index in line.indices}
        self._changed_at = [1] * len(self.timelines)
        self._stems = Counter((path.parent, reviews.review_stem(path)) for path in paths)
        for run in (run for line in self.timelines for run in line.runs()):
            own = [self.files[index] for index in run.indices]
            for file, key in zip(own, results.keys_in_run([file.results_key for file in own]), strict=True):
                file.results_key = key
                if not file.results and "events" in (found := results.kept(key) or {}):
                    self._take(file, found)

    def _open(self, path: Path) -> _File:
        name = path.relative_to(self._root).as_posix()
        try:
            recording = self._read(path)
            roots = self._root.resolve(), path.resolve().parent
            samples = (file.resolve() for file in files_of(recording) if file.suffix not in (".json", ".tsv"))
            if not all(any(map(file.is_relative_to, roots)) for file in samples):
                raise InputError(f"{path} takes its samples from outside the folder. Copy them into it.")
            file = _File(path, FileHeader.of(recording, name), self._labels(recording))
            file.results_key = results.detection_key(recording, self.detector)
            file.trends_key = signal_key(recording, "trends", recording.selected)
            file.has_trends = results.is_kept(file.trends_key)
        except (SeizureTfError, OSError) as error:
            log.warning(error)
            file = _File(path, FileHeader(name, None, 0), {"duration": 0}, {"error": str(error)})
            file.has_trends = True
        return file

    def _labels(self, recording: Recording) -> Data:
        data = file_data(recording, self._seizure_labels, self.reader)
        return data | ({"date": recording.start.isoformat(" ", "seconds")[:19]} if recording.start else {})

    def _recording(self, index: int) -> Recording:
        """As long as it was at the start: the monitor may still be writing it."""
        file = self.files[index]
        recording = self._read(file.path)
        if recording.duration_s > file.header.duration_s:
            return excerpt(recording, 0, file.header.duration_s) or recording
        return recording

    def _take(self, file: _File, found: Data) -> None:
        """Also the alarms of a table beside the file: the monitor may have had another baseline or model."""
        events, own = list(found["events"]), [(event["onset"], event["end"]) for event in found["events"]]
        table = file.path.with_name(recording_stem(file.path) + DETECTIONS_SUFFIX)
        has_alarms = self.detector.event_kind == "seizure" and table.is_file()
        try:
            for row in read_events(table, quiet=True).events if has_alarms else ():
                if is_seizure(row.event_type) and not overlaps((row.onset_s, row.end_s), own):
                    facts = {"confidence": row.confidence, "channels": row.channels, "rang": True}
                    events.append({"onset": row.onset_s, "end": max(row.end_s, row.onset_s + 1), **facts})
        except InputError as error:
            log.warning(f"Its alarms are not queued. {error}")
        file.results = found | {"events": events, "probability": None}  # `details` reads it from the cache

    def _touch(self, index: int) -> None:
        self._version += 1
        self._changed_at[self._timeline_of[index]] = self._version

    def state(self, since: int = 0, wanted: int | None = None) -> Data:
        """The timelines that have changed since a `version`. The `wanted` one is examined first."""
        with self._lock:
            self._wanted = self._wanted if wanted is None else wanted
            self._follow_the_disk()
            changed = [self._timeline(n) for n, version in enumerate(self._changed_at) if version > since]
            n_pending = sum(not file.is_done for file in self.files)
            state = {"version": self._version, "pending": n_pending, "timelines": changed}
        return state if since else state | {"settings": settings_data(self.detector, self.reader)}

    def _timeline(self, number: int) -> Data:
        line = self.timelines[number]
        parts = [
            file.labels
            | file.results
            | {"name": file.header.name, "pending": not file.results, "version": file.version}
            for file in (self.files[index] for index in line.indices)
        ]
        date = line.start and line.start.date().isoformat()
        return timeline_data(line, parts, self.detector, join=True) | {"id": number, "date": date}

    def details(self, index: int) -> Data | None:
        """What is too long to send for every file: the probability, the trends and the montages."""
        file = self.files[index]
        if not file.header.duration_s:
            return None
        found, trends = (
            self._unkept.get(key) or results.kept(key) for key in (file.results_key, file.trends_key)
        )
        layout = trends and trends.get("layout")  # spares opening each file of a day
        with suppress(SeizureTfError):  # then it has no EEG to draw, and the detector's error says why
            layout = layout or self._display(index).layout()
        return {"probability": (found or {}).get("probability", ""), "trends": trends, **(layout or {})}

    def samples(self, index: int, start: int, stop: int) -> bytes:
        """`[n_chans, stop - start]` in µV, as little-endian float32."""
        with self._lock:  # not every format's reader may be shared between threads
            return self._display(index).page(start, stop).astype("<f4").tobytes()

    @staticmethod
    def _listing(folder: Path) -> set[tuple[str, int, int, int]]:
        found = set()
        for name in names_in(folder, reviews.REVIEW_NAME):
            with suppress(OSError):
                status = (folder / name).stat()
                found.add((name, status.st_ino, status.st_size, status.st_mtime_ns))
        return found

    def _follow_the_disk(self) -> None:
        """Another reader's server, or the user, may have written a review."""
        for folder, before in self._listings.items():
            now = self._listings[folder] = self._listing(folder)
            names = {name for name, *_ in now ^ before}
            for index, file in enumerate(self.files) if names else ():
                stems = (f"{reviews.review_stem(file.path)}_review", f"{file.path.name}_review")
                if file.path.parent == folder and any(stem in name for stem in stems for name in names):
                    self._read_labels(index)

    def _read_labels(self, index: int) -> None:
        file = self.files[index]
        with suppress(SeizureTfError, OSError):  # a file that is gone says so when its EEG is asked for
            if file.header.duration_s and (labels := self._labels(self._recent(index))) != file.labels:
                file.labels = labels
                self._touch(index)

    def save(self, changes: Sequence[tuple[int, str, str]]) -> None:
        """Replace reviews, each given as its file, the revision that it builds on, and its table.

        They are on the disk when this returns.
        """
        with self._lock, _alone_in(self._root):
            for index, revision, _ in changes:
                self._read_labels(index)
                file = self.files[index]
                if "review" not in file.labels or file.labels["locked"]:
                    raise InputError(file.labels.get("locked") or f"{file.header.name} could not be read.")
                if file.labels["review"]["revision"] != revision:
                    raise StaleError(f"The review of {file.header.name} has changed meanwhile.")
            for index, _, table in changes:
                path = self._review_path(self.files[index].path)
                with atomic_path(path) as temporary:
                    temporary.write_bytes(table.encode("utf-8", "replace"))
                    reviews.read_review(temporary, self._recent(index))
                self._read_labels(index)

    def _review_path(self, recording: Path) -> Path:
        stem = reviews.review_stem(recording)
        name = reviews.review_name(
            stem if self._stems[recording.parent, stem] == 1 else recording.name, self.reader
        )
        return reviews.reviews_by_reader(recording).get(self.reader) or recording.with_name(name)

    def examine(self) -> None:
        """Run the detector and compute the trends wherever they are missing."""
        waiting = [file for file in self.files if not file.is_done]
        if not waiting:
            return
        with progress("Detecting", sum(file.header.duration_s for file in waiting)) as advance:
            while run := self._next_run():
                files, offsets_s = [self.files[index] for index in run.indices], run.offsets_s
                first = next(at for at, file in enumerate(files) if not file.is_done)
                stop = first + 1
                if not files[first].results:
                    last = bisect_left(offsets_s, offsets_s[first] + _BATCH_S - 1)
                    stop = next((at for at in range(stop, last) if files[at].results), last)
                    self._detect(run, first, stop)
                for index in run.indices[first:stop]:
                    self._compute_trends(index)
                    advance(self.files[index].header.duration_s)
        log.info("The detector has been through every file.")

    def _next_run(self) -> Timeline | None:
        """The first with work left, from the wanted timeline on."""

        def has_work(line: Timeline) -> bool:
            return not all(self.files[index].is_done for index in line.indices)

        lines = filter(has_work, [*self.timelines[self._wanted :], *self.timelines[: self._wanted]])
        return next((run for line in lines for run in line.runs() if has_work(run)), None)

    def _detect(self, run: Timeline, first: int, stop: int, with_neighbours: bool = True) -> None:
        places, low, high = places_s(run.files), first, stop
        while with_neighbours and low > 0 and places[first] - places[low] < _LEAD_IN_S:
            low -= 1
        high += with_neighbours and high < len(places)
        try:
            recordings = [self._recording(index) for index in run.indices[low:high]]
            offsets_s = places[low:high]
            surplus_s = int(places[first] - places[low] - _LEAD_IN_S)
            if surplus_s > 0 and (lead_in := excerpt(recordings[0], surplus_s, recordings[0].duration_s)):
                recordings[0], offsets_s[0] = lead_in, offsets_s[0] + surplus_s
            if high > stop:
                recordings[-1] = excerpt(recordings[-1], 0, _LEAD_OUT_S) or recordings[-1]
            parts = scan_together(recordings, [at_s - offsets_s[0] for at_s in offsets_s], self.detector)
            found = [results.results_of(part) for part in parts[first - low : stop - low]]
        except (SeizureTfError, OSError) as error:
            if high - low > 1:  # one bad file must not take the others with it
                for at in range(first, stop):
                    self._detect(run, at, at + 1, with_neighbours=False)
                return
            log.warning(error)
            found = [{"error": str(error)}]
        for index, own in zip(run.indices[first:stop], found, strict=True):
            file = self.files[index]
            if "error" not in own:
                self._keep(file.results_key, own)
            with self._lock:
                # The monitor's alarms are queued even where the detector could not run.
                self._take(file, {"events": [], **own})
                file.version += 1
                self._touch(index)

    def _compute_trends(self, index: int) -> None:
        file = self.files[index]
        with suppress(SeizureTfError, OSError):  # the detector has met the same error, and told of it
            if not file.has_trends:
                display = Display.of(self._recording(index))
                self._keep(file.trends_key, trends_of(display) | {"layout": display.layout()})
        with self._lock:
            file.has_trends, file.version = True, file.version + 1
            self._touch(index)

    def _keep(self, key: str, value: Data) -> None:
        try:
            results.keep(key, value)
        except InputError as error:
            if not self._unkept:
                log.warning(f"The detector's results are not kept for the next time. {error}")
            self._unkept[key] = value


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Keep a second server from saving between this one's reading and writing."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):  # Windows and some network drives have no such locks
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
