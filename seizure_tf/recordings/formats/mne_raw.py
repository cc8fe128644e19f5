"""`mne.io.Raw` objects, and opening a file as one."""

import logging
import re
import sys
import threading
import warnings
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError, MissingPackageError, require
from seizure_tf.files import check_gzip
from seizure_tf.phrases import some_of
from seizure_tf.recordings.channels.units import microvolts_per
from seizure_tf.recordings.recording import Annotation, Channel, Recording, Samples, Span, unless_hidden

_IMPLANTED_TYPES = ("seeg", "ecog", "dbs")
EEG_TYPES = ("eeg", *_IMPLANTED_TYPES)
_TYPES_IN_VOLTS = (*EEG_TYPES, "eog", "ecg", "emg")
# MNE fills a pause with zeros under the first name. The others mark a join whose pause it does not know.
_PAUSE, _JOINS = "BAD_ACQ_SKIP", ("EDGE boundary", "boundary", "New Segment/", "32766")  # the last is GDF's
# Clocks are noted to the second in some formats, so only a longer jump is believed.
_SHORTEST_PAUSE_S = 1.0
# MNE's reader of NEDF fails unless it starts on one of that format's blocks.
_ALIGNMENT = 5
_MISSING_PACKAGE = re.compile(r"No module named '(\w+)|module ([\w-]+).* is needed|pip install ([\w-]+)")


class _Muted:
    """Stands in for stdout, and drops what this thread prints: a monitor's other threads must be heard."""

    def __init__(self) -> None:
        self._stdout, self._thread = sys.stdout, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stdout.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stdout, name)


@dataclass(frozen=True, eq=False)
class _RawSource:
    raw: Any
    name: str
    parts: tuple[range, ...]
    """The stretches of the Raw's samples that were recorded."""
    gains: tuple[float, ...]
    """From what MNE gives to each channel's unit."""

    def __call__(self, indices: Sequence[int], start: int, stop: int) -> Samples:
        rows, done = np.empty((len(indices), stop - start), np.float32), 0
        gains = np.array([self.gains[index] for index in indices])[:, None]
        for part in self.parts:
            if wanted := part[max(start - done, 0) : max(stop - done, 0)]:
                at, first = max(done - start, 0), max(wanted.start - wanted.start % _ALIGNMENT, part.start)
                try:
                    with redirect_stdout(_Muted()):
                        data = self.raw.get_data(list(indices), first, wanted.stop, verbose="error")
                except Exception as error:
                    raise _failure(self.name, error) from error
                rows[:, at : at + len(wanted)] = data[:, wanted.start - first :] * gains
            done += len(part)
        return rows


def read_quietly(path: Path, reader: str, **options: Any) -> Any:
    """Call a reader of MNE's without what it prints, which would mix with a result and may name a patient."""
    mne = require("mne", extra="mne", purpose=f"Reading {path}")
    handlers = logging.root.handlers[:]
    try:
        with redirect_stdout(_Muted()), warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            return getattr(mne.io if hasattr(mne.io, reader) else mne, reader)(path, **options)
    except Exception as error:  # each of MNE's readers fails in its own way
        raise _failure(str(path), error) from error
    finally:
        logging.root.handlers[:] = handlers  # the reader of Curry adds one, which would repeat our warnings


def open_raw(path: Path, reader: str, **options: Any) -> Any:
    if path.suffix.lower() == ".gz":
        check_gzip(path)
    raw = read_quietly(path, reader, **options)
    if not hasattr(raw, "n_times"):
        raise InputError(f"{path} holds epochs. Give the continuous recording.")
    return raw


def read_by_mne(format_name: str, reader: str, path: Path, unit: str = "uV", **options: Any) -> Recording:
    """For a format that MNE's reader gets right."""
    return from_raw(open_raw(path, reader, **options), path, format_name=format_name, unit=unit)


def from_raw(
    raw: Any,
    path: Path | None = None,
    *,
    format_name: str | None = None,
    unit: str = "V",
    segments: Mapping[int, float] | None = None,
    types: Sequence[str] | None = None,
) -> Recording:
    """`unit` is that in which the file keeps its EEG. `types` replace MNE's guess at each channel's.

    `segments` give, by the sample at which the recording went on, that sample's time from the start.
    """
    name, sfreq, date = str(path or "The Raw object"), float(raw.info["sfreq"]), raw.info["meas_date"]
    channels = []
    for label, kind in zip(raw.ch_names, types or raw.get_channel_types(), strict=True):
        is_bad, is_eeg = label in raw.info["bads"], kind in EEG_TYPES
        unusable = "marked bad" if is_bad else "" if is_eeg else f"of type {kind}"
        own_unit = unit if kind in _TYPES_IN_VOLTS else None
        channels.append(Channel(label, sfreq, own_unit, None, unusable, kind in _IMPLANTED_TYPES))
    own = raw.annotations
    onsets_s, durations_s = (own.onset - raw.first_time).tolist(), np.nan_to_num(own.duration).tolist()
    marks = list(map(Annotation, onsets_s, durations_s, map(str, own.description)))
    parts, spans = _recorded(int(raw.n_times), sfreq, marks, segments or {})
    gains = tuple(1e6 / (microvolts_per(channel.unit) or 1e6) for channel in channels)
    recording = Recording(
        name=name,
        format=f"MNE {format_name or type(raw).__name__}",
        channels=tuple(channels),
        spans=spans,
        source=_RawSource(raw, name, parts, gains),
        path=path,
        start=unless_hidden(date and date.replace(tzinfo=None) + timedelta(seconds=raw.first_time)),
        counts_stored_time=bool(segments),
        companions=tuple(Path(file) for file in getattr(raw, "filenames", ()) if file),
    )
    known = [sample / sfreq for sample in segments or ()]
    joins = [m.onset_s for m in marks if m.text in _JOINS and m.onset_s > 0]
    joins = [at_s for at_s in joins if all(abs(at_s - other_s) > 2 / sfreq for other_s in known)]
    if segments:
        marks, joins = list(map(recording.at_true_time, marks)), list(map(recording.true_time, joins))
    if joins:
        recording = recording.noted(
            f"It was joined at {some_of([f'{at_s:g} s' for at_s in joins])}, and does not say how long the "
            "pause was. Later times leave it out."
        )
    return replace(recording, annotations=tuple(marks))


def _recorded(
    n_samples: int, sfreq: float, marks: Sequence[Annotation], segments: Mapping[int, float]
) -> tuple[tuple[range, ...], tuple[Span, ...]]:
    """The runs of samples that were recorded, and the stretches of time that they fill."""
    skips = [(m.onset_s * sfreq, m.duration_s * sfreq) for m in marks if m.text.upper() == _PAUSE]
    # MNE cannot read across a join of Nihon Kohden's blocks.
    skips += [(m.onset_s * sfreq, 0) for m in marks if m.text == _JOINS[0]]
    # MNE puts some edges half a sample early.
    cuts = [(int(at + 0.75), int(at + 0.75) + round(length), 0.0) for at, length in skips]
    stamps = sorted({0: 0.0, **segments}.items())
    for (before, before_s), (sample, at_s) in pairwise(stamps):
        pause_s = at_s - before_s - (sample - before) / sfreq
        cuts.append((sample, sample, pause_s if pause_s > 2 / sfreq else 0.0))
    parts, spans, first, shift_s = [], list[Span](), 0, 0.0
    for stop, resume, pause_s in sorted([*cuts, (n_samples, n_samples, 0.0)]):
        if part := range(first, min(stop, n_samples)):
            parts.append(part)
            onset_s, length_s = round(first / sfreq + shift_s, 9), len(part) / sfreq
            if spans and onset_s - spans[-1].end_s < 0.5 / sfreq:
                onset_s, length_s = spans[-1].onset_s, spans.pop().duration_s + length_s
            spans.append(Span(onset_s, length_s))
        first, shift_s = max(first, resume), shift_s + pause_s
    return tuple(parts), tuple(spans)


def believed_pauses(stamps: Mapping[int, float], sfreq: float) -> dict[int, float]:
    """`segments` from a clock that is read now and then, and so drifts from the samples by a little."""
    segments, shift_s, ordered = {}, 0.0, sorted(stamps.items())
    for (before, before_s), (sample, at_s) in pairwise(ordered):
        if (pause_s := at_s - before_s - (sample - before) / sfreq) >= _SHORTEST_PAUSE_S:
            shift_s += pause_s
        segments[sample] = sample / sfreq + shift_s
    return segments


def _failure(name: str, error: BaseException) -> Exception:
    missing = _MISSING_PACKAGE.search(str(error))
    if missing or isinstance(error, ImportError):
        package = next(filter(None, missing.groups())) if missing else str(error)
        return MissingPackageError(
            f"MNE needs the package {package} to read {name}. Install it from the seizure-tf checkout with: "
            'pip install ".[mne]"' + (f", or alone with: pip install {package}" if missing else "")
        )
    if "v7.3" in str(error):
        return _failure(name, ImportError("No module named 'pymatreader'"))
    cause = " ".join(str(error).split()) or type(error).__name__
    if isinstance(error, FileNotFoundError):
        return InputError(f"{name} lacks one of its files ({cause}). Keep all of them in one folder.")
    return InputError(f"MNE cannot read {name} ({cause}). Export it again, or as EDF.")
