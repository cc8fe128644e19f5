"""PhysioNet's WFDB records: a `.hea` header and its samples, read by wfdb a block at a time."""

import re
import warnings
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError, require, unreadable
from seizure_tf.recordings.recording import Channel, Recording, Samples, Span, numbered_names, unless_hidden
from seizure_tf.recordings.text import head_of, read_lines


def _call(path: Path, reader: str, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        wfdb = require("wfdb", extra="wfdb", purpose=f"Reading the WFDB record {path}")
        try:
            return getattr(wfdb, reader)(str(path.absolute().with_suffix("")), **options)
        except Exception as error:
            raise unreadable(path, "WFDB", error) from error


def _samples(path: Path, header: Any, indices: Sequence[int], start: int, stop: int) -> Samples:
    size, wanted = header.samps_per_frame[indices[0]] or 1, sorted(set(indices))
    # Without the header's length, wfdb reads only to the end.
    frames = {"sampfrom": start // size, "sampto": -(-stop // size) if header.sig_len else None}
    rows = _call(path, "rdrecord", channels=wanted, smooth_frames=False, **frames).e_p_signal
    with np.errstate(over="ignore"):
        return np.array([rows[wanted.index(i)][start % size :][: stop - start] for i in indices], np.float32)


def is_multi_segment(header: Path) -> bool:
    """Such a header only lists other records."""
    return bool(re.match(r"(\s*#.*\n)*\s*[-\w]+/\d", head_of(header)))


def read_wfdb(path: Path) -> Recording:
    if is_multi_segment(path):
        raise InputError(
            f"{path} is a WFDB record in segments. Give the segments' own .hea files, or their folder."
        )
    header = _call(path, "rdheader")
    if not header.n_sig or len(header.file_name or ()) != header.n_sig or not header.fs > 0:
        raise InputError(f"{path} is a WFDB header that does not describe its signals. Copy it again.")
    per_frame = tuple(count or 1 for count in header.samps_per_frame)
    n_frames = header.sig_len or _call(path, "rdrecord", channels=[0]).sig_len
    # wfdb drops what is not ASCII, and so would take µV for V.
    lines = [line for line in read_lines(path) if line.strip() and not line.lstrip().startswith("#")][1:]
    units = [found and found[1] for found in (re.match(r"\s*\S+\s+\S+\s+[^\s/]+/(\S+)", x) for x in lines)]
    names = numbered_names(header.n_sig)
    described = zip(header.sig_name, names, per_frame, units, header.units, strict=False)
    date, clock = header.base_date, header.base_time
    recording = Recording(
        name=str(path),
        format="WFDB",
        channels=tuple(
            Channel(name or number, float(header.fs * count), unit or default)
            for name, number, count, unit, default in described
        ),
        spans=(Span(0.0, n_frames / header.fs),),
        source=partial(_samples, path.absolute(), header),
        path=path,
        start=unless_hidden(datetime.combine(date, clock)) if date and clock else None,
        time_of_day=clock,
        companions=tuple(path.parent / name for name in dict.fromkeys(header.file_name)),
    )
    recording.source([0], n_frames * per_frame[0] - 1, n_frames * per_frame[0])  # a cut-off file fails now
    return recording
