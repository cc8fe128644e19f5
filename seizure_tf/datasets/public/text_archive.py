"""A collection that is published as zips of text files, one a recording, and may have been unpacked."""

import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from seizure_tf.datasets.dataset import Signal
from seizure_tf.errors import InputError
from seizure_tf.files import Archive
from seizure_tf.recordings.text import bad_line, decode_lines, parse_numbers

_DEEPEST_FOLDER = 3
UNREADABLE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Copy(NamedTuple):
    """One file, loose or in a zip."""

    where: str
    container: str
    """The name of its folder, or of its zip without the suffix."""
    read_bytes: Callable[[], bytes]


def _files(root: Path) -> Iterator[Path]:
    if root.is_file():
        yield root
    for folder, subfolders, names in os.walk(root, followlinks=True):
        too_deep = len(Path(folder).relative_to(root).parts) >= _DEEPEST_FOLDER
        subfolders[:] = [] if too_deep else sorted(n for n in subfolders if not n.startswith("."))
        yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))


@contextmanager
def find_copies(
    root: Path, recording_of: Callable[[str], str | None], zip_stem: re.Pattern[str], fix: str | None = None
) -> Iterator[tuple[dict[str, list[Copy]], str]]:
    """Every copy of each recording under `root`, and a remark on the data set's zips that do not open.

    `recording_of` names the recording that a file's name stands for. With `fix`, a broken zip is an error.
    """
    copies: dict[str, list[Copy]] = {}
    n_broken = 0
    with ExitStack() as open_zips:
        for path in _files(root):
            found = [(path.name, Copy(str(path), path.parent.name, path.read_bytes))]
            if path.suffix.lower() == ".zip":
                try:
                    archive = open_zips.enter_context(Archive(path))
                except UNREADABLE as error:
                    n_broken += bool(zip_stem.fullmatch(path.stem))
                    if n_broken and fix:
                        raise InputError(f"{path} is cut off or is no zip file. {fix}") from error
                    continue
                found = [
                    (PurePosixPath(name).name, Copy(f"{path}:{name}", path.stem, partial(archive.read, name)))
                    for name in archive.namelist()
                ]
            for name, copy in found:
                if recording := recording_of(name):
                    copies.setdefault(recording, []).append(copy)
        yield copies, f", {n_broken} broken zips" * bool(n_broken)


def read_copies(copies: list[Copy], shape: tuple[int, int], fix: str) -> Signal:
    """The recording's samples, of `shape` `[n_samples, n_chans]`. All copies must agree."""
    signal = _read(copies[0], shape, fix)
    for other in copies[1:]:
        if not np.array_equal(signal, _read(other, shape, fix)):
            raise InputError(
                f"{copies[0].where} and {other.where} name one recording but differ. Remove the wrong one."
            )
    return signal


def _read(copy: Copy, shape: tuple[int, int], fix: str) -> Signal:
    try:
        lines = decode_lines(copy.read_bytes(), copy.where)
    except UNREADABLE as error:
        raise InputError(f"Cannot read {copy.where}: {error}. {fix}") from error
    signal = parse_numbers(lines, copy.where, shape[1])
    if len(signal) != shape[0]:
        fault = "is cut off" if len(signal) < shape[0] else "is too long"
        cause = f"the file {fault}, with {len(signal)} rows where a recording has {shape[0]}"
        raise bad_line(copy.where, len(lines), cause, fix)
    return signal
