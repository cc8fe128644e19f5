"""`.cnt` is two formats: ANT's, and Neuroscan's, whose header may leave a sample's width open."""

import struct
from pathlib import Path

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.recordings.formats.through_mne.raw import from_raw, open_raw
from seizure_tf.recordings.recording import Recording

_HEADER_BYTES, _CHANNEL_BYTES = 900, 75
_BYTES_TO_JUDGE = 1 << 21


def read_cnt(path: Path) -> Recording:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if header.startswith((b"RIFF", b"RF64")):
        return from_raw(open_raw(path, "read_raw_ant"), path, format_name="ANT", unit="uV")
    if len(header) < _HEADER_BYTES:
        raise InputError(f"{path} is not a CNT file: it ends within the header. Copy it again.")
    n_chans, n_samples, end = (
        struct.unpack_from(*field)[0]
        for field in (("<H", header, 370), ("<i", header, 864), ("<i", header, 886))
    )
    first = _HEADER_BYTES + _CHANNEL_BYTES * n_chans
    if (
        not n_chans
        or not first < end <= path.stat().st_size
        or end - first in (2 * n_chans * n_samples, 4 * n_chans * n_samples)
    ):
        return from_raw(open_raw(path, "read_raw_cnt"), path, format_name="Neuroscan", unit="uV")
    bits = _width(path, first, end, n_chans)
    recount = {"recompute_n_samples": True} if n_samples > 0 else {}
    raw = open_raw(path, "read_raw_cnt", data_format=f"int{bits}", **recount)
    note = f"The header lacks the true number of samples. By their values they have {bits} bits."
    return from_raw(raw, path, format_name="Neuroscan", unit="uV").noted(note)


def _width(path: Path, first: int, end: int, n_chans: int) -> int:
    """In samples of 32 bits the upper half hardly moves. In those of 16, that half is another channel."""
    n_rows = min(end - first, _BYTES_TO_JUDGE) // (4 * n_chans)
    words = np.fromfile(path, "<i2", 2 * n_chans * n_rows, offset=first).reshape(n_rows, n_chans, 2)
    is_still = np.abs(np.diff(words.astype(np.int32), axis=0)) <= 1
    lower, upper = is_still.mean(axis=(0, 1)) if n_rows > 16 else (1, 1)
    if upper > 0.95 and lower < 0.7:
        return 32
    if upper < 0.7:
        return 16
    raise InputError(
        f"{path} does not give its number of samples, so their width, 16 or 32 bits, cannot be told. "
        "Export it again, or as EDF."
    )
