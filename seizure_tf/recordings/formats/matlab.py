"""MATLAB files: a matrix of samples, alone or in a struct, with whatever gives its rate, names and unit."""

import atexit
import re
import struct
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError, require, unreadable
from seizure_tf.files import check_hdf5, check_unpacked
from seizure_tf.phrases import some_of
from seizure_tf.processes.child import Child, ChildFailedError
from seizure_tf.recordings.channels.names import is_not_eeg, parse_label
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.formats.arrays import read_array
from seizure_tf.recordings.formats.table.contents import in_range
from seizure_tf.recordings.formats.table.time_stamps import find_timing
from seizure_tf.recordings.recording import MAX_SFREQ, Recording

Variables = dict[str, Any]
"""Arrays, and lists of strings, by a name such as `EEG.chanlocs.labels`."""

_SIGNAL = re.compile(r"(raw|i?eeg)?(data|signals?|sig|i?eeg|raw|record|x|val|values|samples|trial)")
_RATE = re.compile(r"(i?eeg)?(fs|sf|sr|sfreq|srate|fsample|hz|(sampl(e|ing))?(rate|freq(uency)?))(hz)?")
_NAMES = re.compile(r"(ch|chan|channel|elec|electrode)s?(names?|labels?|list)?|labels?|names?|montage|clab")
_TIME = re.compile(r"t|times?|time(stamps?|vec(tor)?|axis|s|ms|sec)|timestamps?")
_NO_SIGNAL = re.compile(rf"{_TIME.pattern}|y|annot\w*")
_LABELS = re.compile(r"y|(class)?labels?|events?|mark(er)?s|annot\w*|targets?|(seiz|sz)\w*|onsets?")
_FEWEST_SAMPLES = 64
_HEADER_BYTES, _COMPRESSED = 128, 15

_lock = threading.Lock()


def read_matlab(path: Path, sfreq: float | None, variable: str | None = None) -> Recording:
    """`sfreq` serves where the file gives no rate. `variable` chooses among several matrices."""
    variables = _load(path)
    chosen = _choose(path, variables, variable)
    data = np.stack([variables[name] for name in chosen]) if len(chosen) > 1 else variables[chosen[0]]
    if data.ndim > 2:
        raise InputError(
            f"{path} holds windows or epochs: {chosen[0]} has the shape {data.shape}. Give a continuous "
            "recording, or to train on them, save them with "
            "np.savez(FILE, x=x, y=y, sfreq=HZ, groups=groups)."
        )
    n_samples = max(data.shape)

    def nearest(pattern: re.Pattern[str]) -> Iterator[tuple[str, Any]]:
        """Those in the signal's own struct first."""
        names = [name for name in variables if name not in chosen and pattern.fullmatch(_key(name))]
        names.sort(key=lambda name: name.rpartition(".")[0] != chosen[0].rpartition(".")[0])
        return ((name, variables[name]) for name in names)

    rates = (value.item() for _, value in nearest(_RATE) if _is_numbers(value) and value.size == 1)
    sfreq = next((float(rate) for rate in rates if 0 < rate <= MAX_SFREQ), sfreq)
    clocks = ((name, v) for name, v in nearest(_TIME) if _is_numbers(v) and v.shape == (n_samples,))
    label, stamps = next(clocks, ("", None))
    stamps = None if stamps is None else in_range(stamps)
    timing = find_timing(f"The MATLAB file {path}", stamps, label.rpartition(".")[2], sfreq, n_samples)
    recording = read_array(data, timing.sfreq, str(path))

    n_chans = len(recording.channels)
    names = next((v for _, v in nearest(_NAMES) if isinstance(v, list) and len(v) == n_chans), [])
    if len(chosen) == n_chans and _is_channel(chosen[0]):
        names = [name.rpartition(".")[2] for name in chosen]
    units = next((value for _, value in nearest(re.compile("(chan)?units?")) if isinstance(value, list)), [])
    units = units if len(units) == n_chans else [u for u in units[:1] if microvolts_per(u)] * n_chans
    described = zip_longest(recording.channels, names, units)
    channels = tuple(replace(c, name=name or c.name, unit=unit or None) for c, name, unit in described)
    notes = list(timing.notes)
    others = (name for name, v in variables.items() if name not in chosen and _is_numbers(v) and v.size)
    if labels := [name for name in others if any(_LABELS.fullmatch(_key(part)) for part in name.split("."))]:
        notes.append(
            f"{some_of(labels, 3)} in it may be labels, which are not read from a MATLAB file. List any "
            f"seizures in {path.stem}_events.tsv."
        )
    return replace(recording, format="MATLAB", path=path, channels=channels, spans=timing.spans).noted(*notes)


def _key(name: str) -> str:
    return re.sub(r"[_\s]", "", name.rpartition(".")[2].lower())


def _is_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiu"


def _is_channel(name: str) -> bool:
    field = name.rpartition(".")[2]
    return bool(parse_label(field) or re.fullmatch(r"(?i)ch(an(nel)?)?_?\d+", field))


def _choose(path: Path, variables: Variables, asked: str | None) -> list[str]:
    """The matrix of samples, or a vector for each channel."""
    long = [n for n, v in variables.items() if _is_numbers(v) and max(v.shape, default=0) >= _FEWEST_SAMPLES]
    if asked in long:
        return [str(asked)]
    sizes = {n: variables[n].size for n in long if not (_NO_SIGNAL.fullmatch(_key(n)) or is_not_eeg(_key(n)))}
    if not sizes:
        raise InputError(
            f"{path} holds no signal: it has no matrix of samples. Save one, with its rate as fs."
        )
    large = [name for name, size in sizes.items() if 2 * size >= max(sizes.values())]
    vectors = [name for name in large if _is_channel(name) and variables[name].ndim == 1]
    if len({sizes[name] for name in vectors}) == 1:
        return vectors
    likely = [name for name in large if _SIGNAL.fullmatch(_key(name))] or large
    if len(likely) > 1:
        raise InputError(
            f"{path} holds several matrices that could be the signal: {some_of(likely)}. Choose one with "
            f"--channels {likely[0]}, or save each in a file of its own."
        )
    return likely


def variable_among(path: Path, asked: Sequence[str]) -> str | None:
    """The name in --channels that chooses a matrix, and not a channel."""
    names = [name for name in asked if not _is_channel(name)]
    return next(filter(_load(path).__contains__, names), None) if names else None


def _load(path: Path) -> Variables:
    """In a child process, which is kept for the next file: SciPy's reader crashes on some damage."""
    is_hdf5 = check_matlab(path)
    with _lock:
        try:
            return _reader().call(_load_here, path.absolute(), is_hdf5)
        except (ChildFailedError, KeyboardInterrupt) as error:
            _reader().close()
            _reader.cache_clear()
            if isinstance(error, KeyboardInterrupt):
                raise
            raise unreadable(path, "a MATLAB file", error) from error


@cache
def _reader() -> Child:
    child = Child(quiet=True)
    atexit.register(child.close)
    return child


def _load_here(path: Path, is_hdf5: bool) -> Variables:
    from scipy.io import loadmat

    try:
        if not is_hdf5:
            return dict(_leaves("", loadmat(path, simplify_cells=True)))
        with _h5py(path).File(path) as file:
            return dict(_leaves("", _from_hdf5(file, set())))
    except Exception as error:
        raise unreadable(path, "a MATLAB file", error) from None


def _h5py(path: Path) -> Any:
    return require("h5py", extra="matlab", purpose=f"Reading {path}, a file of MATLAB 7.3,")


def check_matlab(path: Path) -> bool:
    """Hold a file to the limits on what it unpacks to. True for version 7.3, which is HDF5."""
    with path.open("rb") as file:
        header, n_bytes = file.read(_HEADER_BYTES), 0
        if header.startswith((b"MATLAB 7.3", b"\x89HDF")):
            # Its reader reports damage.
            with suppress(OSError, KeyError, RuntimeError), _h5py(path).File(path) as hdf5:
                check_hdf5(hdf5, path)
            return True
        order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
        with suppress(struct.error, zlib.error):
            while order:
                kind, size = struct.unpack(f"{order}II", file.read(8))
                end = file.tell() + size
                if kind == _COMPRESSED:  # it begins with the tag of the variable inside
                    tag = zlib.decompressobj().decompress(file.read(1024), 8)
                    n_bytes += struct.unpack(f"{order}II", tag)[1]
                file.seek(end)
    check_unpacked(path, n_bytes)
    return False


def _from_hdf5(item: Any, seen: set[Any]) -> Any:
    """As `loadmat` would give it. MATLAB stores text as numbers, and cells as references."""
    if hasattr(item, "keys"):
        return {key: _from_hdf5(item[key], seen) for key in item if not key.startswith("#")}
    if item.attrs.get("MATLAB_empty") or (item.dtype.kind == "O" and item.id in seen):
        return None
    seen.add(item.id)
    values = np.asarray(item[()]).T
    if item.dtype.kind == "O":
        return [_from_hdf5(item.file[reference], seen) for reference in values.ravel()]
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        return ["".join(map(chr, row)) for row in np.atleast_2d(values)]
    return values


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = value.ravel().tolist()
    if isinstance(value, list) and len(value) == 1:
        yield from _leaves(name, value[0])
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(f"{name}.{key}".lstrip("."), item) if not key.startswith("__") else ()
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        yield from _leaves(name, {key: [item.get(key) for item in value] for key in value[0]})
    elif isinstance(value, list):
        cells: list[Any] = [next((leaf for _, leaf in _leaves(name, item)), None) for item in value]
        are_vectors = all(_is_numbers(cell) and np.ndim(cell) < 2 for cell in cells)
        if all(isinstance(cell, list) and len(cell) == 1 for cell in cells):
            yield name, [text for cell in cells for text in cell or ()]
        elif are_vectors and len(set(map(np.shape, cells))) == 1:
            yield name, np.array(cells)
        else:
            yield from ((f"{name}{{{number}}}", cell) for number, cell in enumerate(cells, 1))
    elif isinstance(value, str):
        yield name, [value.strip("\0 ")]
    elif isinstance(value, np.ndarray | np.number | int | float):
        yield name, np.squeeze(value)
