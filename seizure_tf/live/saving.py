"""What the monitor keeps: the table of `--out`, the clips of `--clips` and the hourly files of `--record`.

Each has a method `save`, which takes a snapshot of the session, brings the files up to date, and raises
`InputError` or `OSError` if it cannot. A later call makes up for a failed one.
"""

import errno
import math
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from seizure_tf.detection.detector import Detector
from seizure_tf.detection.event_rule import Event
from seizure_tf.detection.findings import events_table
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, cannot_write, write_bytes
from seizure_tf.live.edf_writer import ANNOTATION_BYTES, EdfWriter, is_ours
from seizure_tf.live.pipeline import Piece, Snapshot, pieces_after, samples_of
from seizure_tf.live.sources.source import Header
from seizure_tf.recordings.channels.names import could_be_eeg
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.labels.annotations import label_files
from seizure_tf.recordings.labels.events_tsv import SHORTEST_ROW_S, format_events
from seizure_tf.scoring.pairing import DETECTIONS_SUFFIX

BEFORE_S, AFTER_S = 180, 60
LONGEST_FILE_S = 3600

_OPEN_EVENT_EVERY_S = 2
_QUIET_EVERY_S = 60
_LONGEST_GAP_S = 60
_RETRY_S = 30
_CLOCK_JUMP_S = 10
# Clips that a full disk refuses wait in memory, up to this size.
_MOST_UNSAVED_BYTES = 100_000_000
# The hourly files leave this much of the disk, or a fiftieth of a small one, to clips and to the system.
_RESERVE_BYTES = 200_000_000
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EROFS)
_BESIDE_EEG = re.compile(r"E[CKOM]G", re.IGNORECASE)


@contextmanager
def _unless_the_disk_fails() -> Iterator[None]:
    """A wrong path is refused at the start. A full disk is not, or a restarted monitor would stay down."""
    try:
        yield
    except InputError as error:
        if getattr(error.__cause__, "errno", None) not in _DISK_FAULTS:
            raise


class EventLog:
    """Earlier sessions' rows, then this session's.

    An open event's row has to grow, so each save swaps in a whole, synced file. A kill or a power cut
    therefore never leaves half a row.
    """

    def __init__(self, path: PathLike, detector: Detector) -> None:
        self.path = Path(path).resolve()  # so that a link keeps pointing at the log
        self._header = format_events(events_table(detector, [], [], 0, None)).splitlines()[0].encode()
        self._rows = b""
        self._saved_at = -math.inf
        with _unless_the_disk_fails():
            self._write(b"")
            self._saved_at = time.monotonic()

    def save(self, now: Snapshot) -> None:
        every_s = _OPEN_EVENT_EVERY_S / 2 if now.event_is_open else _QUIET_EVERY_S
        if not now.is_urgent and time.monotonic() - self._saved_at < every_s:
            return
        self._saved_at, rows = -math.inf, ""
        if now.has_classified:
            table = events_table(now.model.detector, now.events, [*now.no_signal], now.time_s, now.start)
            rows = format_events(table).partition("\n")[2]
        self._write(rows.encode(errors="replace"))
        self._saved_at = time.monotonic()

    def _write(self, rows: bytes) -> None:
        try:  # read anew each time, since the file may have been rotated or added to
            content = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise cannot_write(self.path, error) from error
        content = content if content.strip() else self._header
        if content.splitlines()[0].lstrip(b"\xef\xbb\xbf") != self._header:
            raise InputError(
                f"{self.path} has other columns than this model writes. Give --out another file."
            )
        before, _, after = (content + b"\n" * (not content.endswith(b"\n"))).rpartition(self._rows or b"\0")
        write_bytes(self.path, before + after + rows)
        self._rows = rows


class _Folder:
    """A folder of one kind of file, held under a size limit. It never touches a file of any other kind."""

    def __init__(self, path: PathLike, kind: str, limit_bytes: float) -> None:
        self.path, self._kind, self._limit_bytes = Path(path).absolute(), kind, limit_bytes
        self._name = rf"\d{{4}}-\d\d-\d\d_\d\d-\d\d-\d\d(-\d+)?_{kind}"
        self._is_over_limit = False
        with _unless_the_disk_fails():
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                for left in self.path.glob(".*.part.*"):  # by a kill
                    if re.match(rf"\.{self._name}", left.name):
                        left.unlink(missing_ok=True)
                write_bytes(probe := self.path / f".{kind}", b"")
                probe.unlink(missing_ok=True)
            except OSError as error:
                raise cannot_write(self.path, error) from error

    def _new_path(self, now: Snapshot, time_s: float, taken: list[Path]) -> Path:
        stamp = f"{now.clock(time_s + 0.5):%Y-%m-%d_%H-%M-%S}"
        paths = (self.path / f"{stamp}{f'-{n}' * (n > 1)}_{self._kind}.edf" for n in count(1))
        return next(path for path in paths if path not in taken and not path.exists())

    def _make_room(self, n_bytes: float, kept: list[Path]) -> None:
        """Remove the oldest unreviewed files until `n_bytes` more fit. Reviewed ones always stay."""
        files = []
        for path in self.path.glob(f"*_{self._kind}.edf"):
            with suppress(FileNotFoundError):
                if re.fullmatch(self._name, path.stem) and is_ours(path):
                    size = sum(part.stat().st_size for part in (path, _table_path(path)) if part.exists())
                    files.append((path.stat().st_mtime_ns, path, size))
        excess, n_reviewed = n_bytes + sum(size for *_, size in files) - self._limit_bytes, 0
        for _, path, size in sorted(files):
            if excess <= 0 or path in kept:
                continue
            if label_files(path):  # reviews among them
                n_reviewed += 1
                continue
            path.unlink(missing_ok=True)
            _table_path(path).unlink(missing_ok=True)
            excess -= size
        self._is_over_limit = excess > 0 and n_reviewed > 0

    def _check_limit(self) -> None:
        if self._is_over_limit:
            raise InputError(
                f"Reviewed files fill the size limit of {self.path}, so each new file replaces the last. "
                "Move them elsewhere, or raise the limit."
            )


def _table_path(path: Path) -> Path:
    """Not NAME_events.tsv, which would pass for reference labels."""
    return path.with_name(path.stem + DETECTIONS_SUFFIX)


def _saved_columns(header: Header, now: Snapshot) -> list[int]:
    """The EEG, with ECG, EOG and EMG. Counters, clock times and what `--channels` leaves out stay out."""
    channels = [header.recording.channels[index] for index in header.columns]
    is_eeg, columns = could_be_eeg([channel.name for channel in channels]), []
    for column, channel in enumerate(channels):
        is_left_out = header.recording.selected or channel.unusable
        is_wanted = not is_left_out if is_eeg[column] else _BESIDE_EEG.search(channel.name)
        is_used = header.columns[column] in now.channels_in_use
        if is_used or (is_wanted and microvolts_per(channel.unit or "uV")):
            columns.append(column)
    return columns


def _bytes_per_s(header: Header, now: Snapshot) -> float:
    return 2 * header.sfreq * len(_saved_columns(header, now)) + ANNOTATION_BYTES


class _File:
    """One EDF+ file in the making, with its table. It holds its samples until they are on disk."""

    def __init__(self, path: Path, first: Piece, start_s: float, longest_s: float, now: Snapshot) -> None:
        self.path, self._header, self.model = path, first.header, now.model
        sfreq = first.header.sfreq
        self.start_s = first.start_s + max(0, round((start_s - first.start_s) * sfreq)) / sfreq
        self.fed_until_s, self.stop_s = self.start_s, math.inf
        self.end_by(self.start_s + max(1, math.floor(longest_s)))
        self._columns = _saved_columns(first.header, now)
        self.bytes_per_s = _bytes_per_s(first.header, now)
        names = [first.header.recording.channels[first.header.columns[c]].name for c in self._columns]
        self._start = now.clock(self.start_s)
        self._edf = EdfWriter(path, names, sfreq, self._start, self.model.name.replace(" ", "_"))
        # The name is in the header, since "seizure" in an annotation would be read as a label.
        self._edf.annotate(0, f"model sha256 {self.model.sha256}")
        self._unsaved: list[Piece] = []
        self._annotated_until_s = self._synced_at = -math.inf
        self.is_complete = False

    @property
    def exists(self) -> bool:
        return self._edf.n_samples > 0

    @property
    def unsaved_bytes(self) -> int:
        return sum(piece.raw.nbytes for piece in self._unsaved)

    def is_outdated(self, now: Snapshot) -> bool:
        """Its table names one model, and its header has one start time, which a clock that is set belies."""
        jump_s = (now.clock(self.start_s) - self._start).total_seconds()
        return self.model is not now.model or abs(jump_s) > _CLOCK_JUMP_S

    def end_by(self, time_s: float) -> None:
        """With a whole record, so that the file needs no padding."""
        record_s = round(self._header.sfreq) / self._header.sfreq
        n_records = math.ceil((max(time_s, self.fed_until_s) - self.start_s) / record_s - 1e-6)
        self.stop_s = min(self.stop_s, self.start_s + n_records * record_s)

    def feed(self, now: Snapshot, longest_gap_s: float) -> None:
        if self.is_complete:
            return
        for piece in pieces_after(now.pieces, self.fed_until_s):
            is_apart = piece.header is not self._header or piece.start_s - self.fed_until_s > longest_gap_s
            if is_apart or piece.start_s >= self.stop_s:
                self.is_complete = True
                return
            self._unsaved.append(piece)
            self.fed_until_s = min(piece.end_s, self.stop_s)
        end_s = min(self.stop_s, self.fed_until_s + longest_gap_s)
        self.is_complete = now.is_last or now.time_s >= end_s - 1e-6

    def write(self, now: Snapshot, every_s: float) -> None:
        """The samples at once. The sync and the table follow each `every_s`, and whenever it matters."""
        is_due = now.is_urgent or self.is_complete or time.monotonic() - self._synced_at >= every_s
        for event in now.events[-100:]:
            if max(self.start_s, self._annotated_until_s) < event.alarm_s <= self.fed_until_s + 0.1:
                self._edf.annotate(event.alarm_s - self.start_s, "alarm")
                self._annotated_until_s = event.alarm_s
        sfreq = self._header.sfreq
        saved_until_s = self.start_s + self._edf.n_samples / sfreq
        if (n_samples := round((self.fed_until_s - saved_until_s) * sfreq)) > 0:
            samples = samples_of(self._unsaved, self._header, saved_until_s, n_samples)
            self._edf.append(samples[:, self._columns], sync=is_due)
        self._unsaved = []
        if is_due and self.exists:
            self._synced_at = -math.inf
            write_bytes(_table_path(self.path), self._table(now))
            self._synced_at = time.monotonic()

    def _table(self, now: Snapshot) -> bytes:
        start_s, duration_s = self.start_s, self._edf.duration_s

        def within(onset_s: float, end_s: float) -> tuple[float, float]:
            return max(onset_s - start_s, 0), min(end_s - start_s, duration_s)

        events = [
            replace(event, onset_s=span[0], duration_s=span[1] - span[0])
            for event in now.events
            if (span := within(event.onset_s, event.end_s))[1] - span[0] >= SHORTEST_ROW_S
        ]
        no_signal = [span for lost in now.no_signal if (span := within(*lost))[1] > span[0]]
        table = events_table(self.model.detector, events, no_signal, duration_s, self._start)
        extra = {**table.extra, "model": self.model.name, "modelSha256": self.model.sha256}
        return format_events(replace(table, extra=extra)).encode(errors="replace")


class Clips(_Folder):
    """A file for each event, from `BEFORE_S` before its onset to `AFTER_S` after its end."""

    def __init__(self, folder: PathLike, limit_bytes: float) -> None:
        super().__init__(folder, "clip", limit_bytes)
        self._open: dict[float, _File] = {}  # by the time of the event's alarm
        self._latest_alarm_s = -math.inf
        self.paths: dict[float, str] = {}
        """The latest clips that are on disk, by the `alarm_s` of their messages."""

    def save(self, now: Snapshot) -> None:
        for event in now.events[-100:]:
            if event.alarm_s > self._latest_alarm_s:
                self._latest_alarm_s = event.alarm_s
                self._begin(event, now)
            is_open = now.event_is_open and event is now.events[-1]
            if not is_open and (clip := self._open.get(event.alarm_s)):
                clip.end_by(event.end_s + AFTER_S)
        for clip in self._open.values():
            clip.feed(now, LONGEST_FILE_S)
        while len(self._open) > 1 and sum(c.unsaved_bytes for c in self._open.values()) > _MOST_UNSAVED_BYTES:
            del self._open[next(iter(self._open))]
        for alarm_s, clip in list(self._open.items()):
            kept = [other.path for other in self._open.values()]
            if not clip.exists:
                self._make_room((clip.fed_until_s - clip.start_s + AFTER_S) * clip.bytes_per_s, kept)
            with suppress(FileNotFoundError):  # its owner has moved it away
                clip.write(now, _OPEN_EVENT_EVERY_S)
            self.paths = dict([*self.paths.items()][-9:]) | {round(alarm_s, 3): str(clip.path)}
            if clip.is_complete:
                del self._open[alarm_s]
                self._make_room(0, kept)
        self._check_limit()

    def _begin(self, event: Event, now: Snapshot) -> None:
        at_onset = pieces_after(now.pieces, event.onset_s) or now.pieces[-1:]
        pieces = pieces_after(now.pieces, event.onset_s - BEFORE_S)
        if first := next((piece for piece in pieces if piece.header is at_onset[0].header), None):
            path = self._new_path(now, event.onset_s, [clip.path for clip in self._open.values()])
            self._open[event.alarm_s] = _File(path, first, event.onset_s - BEFORE_S, LONGEST_FILE_S, now)


class HourlyFiles(_Folder):
    """Everything, in files that follow each other to the sample. A long gap or a failure ends one early."""

    def __init__(self, folder: PathLike, limit_bytes: float) -> None:
        super().__init__(folder, "record", limit_bytes)
        self._file: _File | None = None
        self._saved_until_s = self._retry_s = 0.0
        self._failure: Exception | None = None

    def save(self, now: Snapshot) -> None:
        if self._failure and now.time_s < self._retry_s and not now.is_last:
            raise self._failure.with_traceback(None)
        try:
            while self._file or (pieces := pieces_after(now.pieces, self._saved_until_s)):
                self._check_free_space()
                file = self._file = self._file or self._begin(pieces[0], now)
                if file.is_outdated(now):
                    file.end_by(file.fed_until_s)
                file.feed(now, _LONGEST_GAP_S)
                try:
                    file.write(now, _QUIET_EVERY_S)
                finally:
                    self._saved_until_s = file.fed_until_s if not file.unsaved_bytes else self._saved_until_s
                if not file.is_complete:
                    break
                self._file = None
        except (InputError, OSError) as error:
            self._file, self._failure, self._retry_s = None, error, now.time_s + _RETRY_S
            raise
        self._failure = None
        self._check_limit()

    def _begin(self, first: Piece, now: Snapshot) -> _File:
        start_s = max(self._saved_until_s, first.start_s)
        bytes_per_s = _bytes_per_s(first.header, now)
        # Under a small limit the files are shorter, so that removing one does not remove everything.
        longest_s = min(LONGEST_FILE_S, self._limit_bytes / 2.1 / bytes_per_s)
        self._make_room(longest_s * bytes_per_s + 512 * len(first.header.columns), [])
        return _File(self._new_path(now, start_s, []), first, start_s, longest_s, now)

    def _check_free_space(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        total, _, free = shutil.disk_usage(self.path)
        if free < min(_RESERVE_BYTES, total / 50) * (1.5 if self._failure else 1):
            raise InputError(
                f"The disk of {self.path} is nearly full, so recording has stopped. Free some space."
            )
