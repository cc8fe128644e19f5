"""Conditioned signal kept on disk, so that a recording is filtered once and the data may exceed memory."""

from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.datasets.dataset import Signal
from seizure_tf.datasets.locations import cache_root
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.errors import InputError
from seizure_tf.files import atomic_path, read_json, write_json
from seizure_tf.processes.jobs import Job, worker_pool
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import EegSignal, open_signal
from seizure_tf.recordings.checksum import signal_key
from seizure_tf.recordings.read import read_recording

FORMAT_VERSION = 1

_SAMPLE = np.dtype("<f4")


class Piece(NamedTuple):
    """Samples `start:stop` of a recording's timeline, at the model's rate."""

    start: int
    stop: int
    label: int


@dataclass(frozen=True)
class StoredSignal:
    """`[n_samples, n_chans]` in a file, sliced by time like an array.

    A memory map would do, but each holds a file open, and its pages stay resident once they have been read.
    """

    path: Path
    offset: int
    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, which: Any) -> Signal:
        if not isinstance(which, slice) or which.step:
            return self[:][which]
        start, stop, _ = which.indices(len(self))
        samples = np.empty((max(stop - start, 0), self.shape[1]), _SAMPLE)
        with self.path.open("rb") as file:
            file.seek(self.offset + start * self.shape[1] * _SAMPLE.itemsize)
            if file.readinto(samples.data) < samples.nbytes:
                raise InputError(f"The cache file {self.path} was cut short. Run the command again.")
        return samples

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Signal:
        return np.asarray(self[:], dtype)


def conditioned(
    signal: EegSignal, pieces: Sequence[Piece], request: DataRequest
) -> list[tuple[Piece, StoredSignal, StoredSignal | None]]:
    """Each stretch of the pieces that has signal for a whole window: by channel for a one-channel model.

    It comes with its samples and, where the conditioning has a background level, its gains.
    """
    path, n_tracks = _path(signal, pieces, request), _n_tracks(request)
    if (stretches := _stored(path, request)) is None:
        stretches = _store(path, signal, pieces, request)
    found, offset = [], 0
    for stretch in stretches:
        shape = (stretch.stop - stretch.start, request.n_chans)
        n_bytes = shape[0] * shape[1] * _SAMPLE.itemsize
        gains = StoredSignal(path, offset + n_bytes, shape) if n_tracks > 1 else None
        found.append((stretch, StoredSignal(path, offset, shape), gains))
        offset += n_tracks * n_bytes
    return found


def fill_cache(
    plans: Sequence[tuple[EegSignal, Sequence[Piece]]],
    channels: Sequence[str] | None,
    request: DataRequest,
    n_jobs: int,
    scheduler: str | None,
) -> None:
    """Let workers store what `conditioned` will ask for. The signals were opened with `channels`."""
    jobs = []
    for signal, pieces in plans:
        if _stored(path := _path(signal, pieces, request), request) is None:
            file = Path(str(signal.recording.path)).absolute()
            task = {"path": path.absolute(), "file": file, "channels": channels, "pieces": pieces}
            jobs.append(Job(file.name, store_job, task | {"request": asdict(request)}))
    with worker_pool(n_jobs, scheduler) as submit, progress("Preprocessing", len(jobs)) as advance:
        for future in as_completed([submit(job.name, job.request()) for job in jobs]):
            future.result()
            advance()


def store_job(path: str, file: str, channels: list[str] | None, pieces: list[Any], request: Any) -> None:
    signal = open_signal(read_recording(file), channels, quiet=True)
    _store(Path(path), signal, [Piece(*piece) for piece in pieces], DataRequest(**request))


def _n_tracks(request: DataRequest) -> int:
    return 2 if Conditioning.from_dict(request.conditioning).background_s else 1


def _path(signal: EegSignal, pieces: Sequence[Piece], request: DataRequest) -> Path:
    conditioning = Conditioning.from_dict(request.conditioning)
    settings = (signal.montage, request.sfreq, request.n_times, request.n_chans, conditioning, list(pieces))
    return cache_root() / "conditioned" / f"{signal_key(signal.recording, FORMAT_VERSION, *settings)}.f32"


def _store(path: Path, signal: EegSignal, pieces: Sequence[Piece], request: DataRequest) -> list[Piece]:
    stretches, conditioning = [], Conditioning.from_dict(request.conditioning)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        for piece, tracks in cut(signal, pieces, request.sfreq, conditioning):
            for part in np.split(tracks, tracks.shape[2] // request.n_chans, axis=2):
                for start, stop in _runs(part[0], request.n_times):
                    stretches.append(Piece(piece.start + start, piece.start + stop, piece.label))
                    file.write(np.ascontiguousarray(part[:, start:stop], _SAMPLE).data)
    write_json(path.with_suffix(".json"), {"format_version": FORMAT_VERSION, "stretches": stretches})
    return stretches


def _stored(path: Path, request: DataRequest) -> list[Piece] | None:
    """What the cache file holds; None if it is absent or damaged."""
    try:
        stretches = [Piece(*stretch) for stretch in read_json(path.with_suffix(".json"))["stretches"]]
        n_values = sum(stop - start for start, stop, _ in stretches) * _n_tracks(request) * request.n_chans
        return stretches if path.stat().st_size == n_values * _SAMPLE.itemsize else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def cut(
    signal: EegSignal, pieces: Sequence[Piece], sfreq: float, conditioning: Conditioning
) -> Iterator[tuple[Piece, Signal]]:
    """Each piece's tracks, holding little more than one piece."""
    outputs = _tracks(signal, sfreq, conditioning)
    held, held_from = next(outputs), 0
    for piece in pieces:
        while held_from + held.shape[1] < piece.stop and (more := next(outputs, None)) is not None:
            passed = min(piece.start - held_from, held.shape[1])
            held, held_from = np.concatenate([held[:, passed:], more], axis=1), held_from + passed
        yield piece, held[:, piece.start - held_from : piece.stop - held_from]


def _tracks(signal: EegSignal, sfreq: float, conditioning: Conditioning) -> Iterator[Signal]:
    """`[n_tracks, n_samples, n_chans]`: the recording conditioned as `detect` does, then any gains."""
    conditioner = Conditioner(conditioning, signal.sfreq, sfreq, len(signal.names))
    background = conditioning.background(sfreq, len(signal.names))
    for block in signal.blocks():
        samples = conditioner.push(block.samples)
        yield np.stack([samples, background.push(samples)]) if background else samples[None]


def _runs(samples: Signal, shortest: int) -> list[tuple[int, int]]:
    """The start and stop of each run in which every channel has signal."""
    present = np.isfinite(samples).all(axis=1)
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False)).tolist()
    return [
        (start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if stop - start >= shortest
    ]
