"""XDF, as LabRecorder saves LSL streams: one stream of EEG, and the markers of the others. Read by pyxdf."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError, require, unreadable
from seizure_tf.files import check_gzip
from seizure_tf.phrases import some_of
from seizure_tf.recordings.formats.arrays import ArraySource
from seizure_tf.recordings.formats.table.contents import Values
from seizure_tf.recordings.formats.table.time_stamps import Timing, find_timing
from seizure_tf.recordings.recording import MIN_SFREQ, Annotation, Channel, Recording, numbered_names

Stream = Mapping[str, Any]

_EEG_TYPES = ("eeg", "exg", "ieeg", "seeg", "ecog")
_SLACK_S = 1.0


def read_xdf(path: Path, asked: Sequence[str] = ()) -> tuple[Recording, tuple[str, ...]]:
    """`asked` are the names of --channels, where one may name the stream. Also gives the rest of them."""
    pyxdf = require("pyxdf", extra="xdf", purpose=f"Reading {path}")
    check_gzip(path)
    try:
        with _faults_logged() as faults:
            streams, _ = pyxdf.load_xdf(str(path), dejitter_timestamps=False)
    except Exception as error:
        raise unreadable(path, "XDF", error) from error
    streams = [stream for stream in streams if len(stream["time_stamps"])]
    stream, others, asked = _choose(path, streams, asked)
    stamps, described = np.asarray(stream["time_stamps"], np.float64), _described(stream)
    timing = find_timing(str(path), stamps, "s", _rate(stream) or None, len(stamps))
    gains = np.array([_number(_text(facts, "scaling_factor")) or 1 for facts in described], np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        samples = np.asarray(stream["time_series"], np.float32) * gains
    names = numbered_names(len(described))
    notes = [*timing.notes, *["A part of the file is damaged, and is left out."] * bool(faults)]
    if others:
        notes.append(f"The stream {_name(stream)} is read, and not {some_of(others)}. See --channels STREAM.")
    markers = [s for s in streams if _holds_markers(s)]
    notes += _clock_notes(stream, markers)
    channels = tuple(_channel(*pair, timing.sfreq) for pair in zip(described, names, strict=True))
    marks = tuple(sorted(_annotations(markers, stamps, timing)))
    source = ArraySource(samples, time_first=True)
    recording = Recording(str(path), "XDF", channels, timing.spans, source, path, timing.start, marks)
    return recording.noted(*notes), tuple(asked)


@contextmanager
def _faults_logged() -> Iterator[list[logging.LogRecord]]:
    """pyxdf logs damage, with a traceback, and reads on."""
    faults: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        faults.extend([record] * (record.levelno >= logging.ERROR))
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(keep)
    try:
        yield faults
    finally:
        logger.removeFilter(keep)


def _choose(
    path: Path, streams: Sequence[Stream], asked: Sequence[str]
) -> tuple[Stream, list[str], Sequence[str]]:
    """The stream, the names of others that could be EEG, and the names that are left of `asked`."""
    numeric = [s for s in streams if _text(s["info"], "channel_format") != "string"]
    for name in asked:
        named = [s for s in numeric if name.casefold() in (_name(s).casefold(), _numbered(s))]
        if len(named) == 1:
            return named[0], [], [other for other in asked if other != name]
    fast = [s for s in numeric if _rate(s) >= MIN_SFREQ]
    untyped = [s for s in fast if _type(s).lower() in ("", "signal", "data", "raw")]
    found = [s for s in numeric if _type(s).lower() in _EEG_TYPES] or untyped
    if len(found) == 1:
        return found[0], [_name(s) for s in untyped if s is not found[0]], asked
    listed = some_of([f"{_numbered(s)} ({_name(s)}, {_type(s) or 'no type'})" for s in found or numeric], 12)
    if not numeric:
        raise InputError(f"{path} holds no signal: none of its streams has samples. Record it again.")
    raise InputError(
        f"{path} holds {len(found) or 'no'} streams of type EEG. Choose among {listed} with --channels, "
        f"as in --channels {_numbered((found or numeric)[0])}."
    )


def _text(node: Any, *keys: str) -> str:
    """pyxdf gives each XML element as a list, with None for an empty one."""
    found = _child(node, *keys)
    return found.strip() if isinstance(found, str) else ""


def _child(node: Any, *keys: str) -> Any:
    for key in keys:
        node = (node.get(key) or [None])[0] if isinstance(node, Mapping) else None
    return node


def _number(text: str) -> float:
    try:
        return float(np.nan_to_num(float(text), posinf=0, neginf=0))
    except ValueError:
        return 0.0


def _name(stream: Stream) -> str:
    return _text(stream["info"], "name")


def _type(stream: Stream) -> str:
    return _text(stream["info"], "type")


def _numbered(stream: Stream) -> str:
    return f"stream-{stream['info']['stream_id']}"


def _rate(stream: Stream) -> float:
    return max(_number(_text(stream["info"], "nominal_srate")), 0.0)


def _described(stream: Stream) -> list[Any]:
    """What the header says of each channel; nothing if it describes another number of them."""
    channels, n_chans = _child(stream["info"], "desc", "channels"), stream["time_series"].shape[1]
    listed = channels.get("channel", []) if isinstance(channels, Mapping) else []
    return listed if len(listed) == n_chans else [None] * n_chans


def _channel(facts: Any, number: str, sfreq: float) -> Channel:
    name, kind = _text(facts, "label") or _text(facts, "name") or number, _text(facts, "type")
    unusable = f"of type {kind}" if kind.lower() not in ("", *_EEG_TYPES) else ""
    return Channel(name, sfreq, _text(facts, "unit") or None, None, unusable, kind.lower() in _EEG_TYPES[2:])


def _holds_markers(stream: Stream) -> bool:
    return _text(stream["info"], "channel_format") == "string" or _type(stream).lower().startswith("marker")


def _annotations(markers: Sequence[Stream], stamps: Values, timing: Timing) -> Iterator[Annotation]:
    """The amplifier's clock drifts from the computer's, so a marker goes to the sample stamped then."""
    sfreq, rising = timing.sfreq, np.maximum.accumulate(stamps)
    times = np.concatenate([s.onset_s + np.arange(round(s.duration_s * sfreq)) / sfreq for s in timing.spans])
    for stream in markers:
        for at, values in zip(stream["time_stamps"], stream["time_series"], strict=True):
            if text := " ".join(v if isinstance(v, str) else f"{v:g}" for v in values if v):
                at_s = np.interp(at, rising, times) + at - np.clip(at, rising[0], rising[-1])
                yield Annotation(round(float(at_s), 6), 0.0, text)


def _clock_notes(eeg: Stream, markers: Sequence[Stream]) -> Iterator[str]:
    """Each computer has its own clock. The recorded offsets put a stream on the recorder's."""
    first, last = np.min(eeg["time_stamps"]), np.max(eeg["time_stamps"])
    for stream in markers:
        stamps, both = np.asarray(stream["time_stamps"]), (eeg, stream)
        n_outside = np.count_nonzero(~((stamps >= first - _SLACK_S) & (stamps <= last + _SLACK_S)))
        lacking = [_name(s) for s in both if not len(s.get("clock_times", [0]))]
        hosts = {_text(s["info"], "hostname") for s in both}
        causes = [f"{n_outside} of its {len(stamps)} lie outside the recording"] * bool(n_outside)
        if lacking and (n_outside or len(hosts) > 1 or len(lacking) == 1):
            causes.append(f"the file has no clock offsets for {' and '.join(lacking)}")
        if any((np.diff(s["time_stamps"]) < -_SLACK_S).any() for s in both):
            causes.append("a clock was reset, and the offsets do not make up for it")
        if causes:
            yield f"The markers of {_name(stream)} may be misplaced: {'; '.join(causes)}. Check them."
