"""Writing files whole or not at all, and reading JSON and archives within stated limits."""

import gzip
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError

PathLike = str | os.PathLike[str]

MAX_JSON_BYTES = 64 << 20
MAX_JSON_DEPTH = 100
MAX_ARCHIVE_ENTRIES = 100_000
MAX_MODEL_BYTES = 2 << 30
"""A .tflite file cannot hold more."""
MAX_UNPACKED_BYTES = 64 << 30
# EEG and weights compress by less than 10 to 1. Small files may do better, and cost little.
MAX_COMPRESSION_RATIO = 50
ANY_RATIO_BYTES = 256 << 20


class LimitError(InputError):
    """A file is past one of the limits above. Callers that report damage let this message through."""


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name with the same suffix; rename it to `path` if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Give the name of a file.")
    temporary = target.with_name(f".{target.stem}.{os.getpid()}.part{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise cannot_write(target, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _sync_folder(folder: Path) -> None:
    """So that a rename outlasts a power cut. Windows and some network drives cannot do this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_parts(folder: PathLike) -> None:
    """Delete the temporary files that killed processes left under `folder`. A running one's stay."""
    for path in Path(folder).rglob(".*.part*"):
        found = re.fullmatch(r"\..*\.(\d{1,9})\.part(\.[^.]*)?", path.name)
        if found and not _is_running(int(found[1])):
            with suppress(OSError):
                path.unlink()


def _is_running(pid: int) -> bool:
    if os.name == "nt":  # `kill` would end it there, where an open file cannot be deleted anyway
        return False
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def cannot_write(path: PathLike, error: OSError) -> InputError:
    """The error for an unwritable or full folder."""
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. Free some space or choose a writable folder."
    )


def write_bytes(path: PathLike, content: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "replace"))


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON: NumPy values and paths become plain ones, and NaN or infinity becomes null."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def write_json(path: PathLike, value: Any) -> None:
    write_text(path, to_json(value) + "\n")


def read_json(path: PathLike) -> Any:
    try:
        with Path(path).open("rb") as file:
            _check_json_size(os.fstat(file.fileno()).st_size, path)
            return parse_json(file.read(), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def parse_json(content: bytes | str, name: object) -> Any:
    """`json.loads` within the limits. `name` is the source, for messages."""
    _check_json_size(len(content), name)
    too_deep = _past_limit(name, f"nests its JSON more than {MAX_JSON_DEPTH} deep")
    try:
        value = json.loads(content)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON ({error}). Restore it or make it again.") from error
    level = [value]
    for _ in range(MAX_JSON_DEPTH + 1):
        nested = [item for item in level if isinstance(item, dict | list)]
        if not nested:
            return value
        level = [item for one in nested for item in (one.values() if isinstance(one, dict) else one)]
    raise too_deep


def _check_json_size(n_bytes: int, name: object) -> None:
    if n_bytes > MAX_JSON_BYTES:
        raise _past_limit(name, f"holds more than {MAX_JSON_BYTES >> 20} MB of JSON")


def _past_limit(name: object, cause: str) -> LimitError:
    return LimitError(f"{name} {cause}, which is past the limit. Get a fresh copy, or save it again.")


def check_unpacked(path: PathLike, n_bytes: float, limit: int = MAX_UNPACKED_BYTES) -> None:
    """Refuse a file that would unpack to `n_bytes`, before anything is allocated for them."""
    size = Path(path).stat().st_size
    allowed = min(limit, max(ANY_RATIO_BYTES, MAX_COMPRESSION_RATIO * size))
    if n_bytes > allowed:
        raise LimitError(
            f"{path} unpacks to {n_bytes / 2**20:,.0f} MB, and the limit for its {size / 2**20:,.1f} MB "
            f"is {allowed >> 20:,} MB. If it is sound, save it again without compression, or in parts."
        )


def check_gzip(path: PathLike) -> None:
    """Hold a gzip file to the limits. It states no size to trust, so it is unpacked once and counted."""
    # Damage is for its reader to report.
    with suppress(gzip.BadGzipFile, EOFError, zlib.error), gzip.open(path) as file:
        while file.read(1 << 24):
            check_unpacked(path, file.tell())


class Archive(zipfile.ZipFile):
    """A zip file, opened for reading within the limits. Damage raises what it does in `ZipFile`."""

    def __init__(self, path: PathLike, limit: int = MAX_UNPACKED_BYTES) -> None:
        super().__init__(path)
        try:
            if len(self.filelist) > MAX_ARCHIVE_ENTRIES:
                raise _past_limit(path, f"holds more than {MAX_ARCHIVE_ENTRIES:,} files")
            # Python unpacks the other methods without a bound.
            if {entry.compress_type for entry in self.filelist} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise LimitError(f"{path} is not compressed by Deflate. Unpack it, and zip it again.")
            check_unpacked(path, sum(entry.file_size for entry in self.filelist), limit)
        except InputError:
            self.close()
            raise

    def read(self, name: str | zipfile.ZipInfo, pwd: bytes | None = None) -> bytes:
        """No more than the entry declares: `ZipFile.read` unpacks first, and compares afterwards."""
        entry = self.getinfo(name) if isinstance(name, str) else name
        with self.open(entry, pwd=pwd) as file:
            return file.read(entry.file_size + 1)

    def json(self, name: str) -> Any:
        _check_json_size(self.getinfo(name).file_size, self.filename)
        return parse_json(self.read(name), self.filename)


@contextmanager
def open_npz(path: PathLike) -> Iterator[Any]:
    """`np.load` of an .npz file within the limits. NumPy allocates whatever an array's header claims."""
    import numpy as np  # only here, so that `--help` starts at once

    npy, total = np.lib.format, 0
    with Archive(path) as archive:
        for entry in archive.filelist:
            with archive.open(entry) as member:
                if entry.filename.endswith(".npy"):
                    is_short = npy.read_magic(member) == (1, 0)
                    read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
                    shape, _, dtype = read_header(member)
                    total += abs(math.prod(shape)) * max(dtype.itemsize, 1)
    check_unpacked(path, total)
    with Path(path).open("rb") as file, np.load(file) as stored:
        yield stored


def check_hdf5(file: Any, path: PathLike, limit: int = MAX_UNPACKED_BYTES) -> None:
    """Refuse an open `h5py.File` that is past the limits, or that draws on other files.

    `path` is the file on disk: the HDF5 file, or the archive that holds it.
    """
    groups, n_entries, n_bytes = [file], 0, 0
    while groups:
        group = groups.pop()
        for key in group:
            if (n_entries := n_entries + 1) > MAX_ARCHIVE_ENTRIES:  # also ends a loop of links
                raise _past_limit(path, f"holds more than {MAX_ARCHIVE_ENTRIES:,} arrays and groups")
            item = group[key] if type(group.get(key, getlink=True)).__name__ == "HardLink" else None
            if item is None or getattr(item, "external", None) or getattr(item, "is_virtual", False):
                raise LimitError(f"{path} links to data elsewhere ({key}). Save it with all its data inside.")
            if hasattr(item, "keys"):
                groups.append(item)
            elif shape := getattr(item, "shape", None):
                n_bytes += max(math.prod(shape), math.prod(item.chunks or ())) * item.dtype.itemsize
    check_unpacked(path, n_bytes, limit)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
