"""A recording, whatever its format: channels, timeline and annotations. Samples are read on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.intervals import Interval

Samples = NDArray[np.float32]
Source = Callable[[Sequence[int], int, int], Samples]
"""From the indices of channels of one rate, a start and a stop, to `[n_chans, n_samples]` in their units."""

MAX_CHANNELS = 1024
MIN_SFREQ = 32
MAX_SFREQ = 50_000
MAX_DAYS = 31

# What programs write where they have no date, or hide it. EDF+ has 1985, and reads 70 as 2070.
_PLACEHOLDER_DATES = ("1985-01-01", "1970-01-01", "2070-01-01", "1900-01-01", "1899-12-30")


@dataclass(frozen=True)
class Channel:
    name: str
    sfreq: float
    unit: str | None
    """As the file gives it; None where it gives none."""
    rails: tuple[float, float] | None = None
    """The clipping limits, in `unit`."""
    unusable: str = ""
    """Why the file itself rules the channel out, such as "marked bad"."""
    implanted: bool = False
    """The file says that it lies under the skull, whatever its name."""


class Annotation(NamedTuple):
    onset_s: float
    duration_s: float
    text: str


class Span(NamedTuple):
    """A stretch that was recorded without a break. Unlike an `Interval`, it unpacks to a duration."""

    onset_s: float
    duration_s: float

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording's channels, timeline and annotations, as `read_recording` returns it.

    Parameters
    ----------
    name : str
        What messages call it: the path, or a word for data in memory.
    format : str
        Such as "EDF+C".
    channels : tuple of Channel
        Each has a `name`, an `sfreq` in Hz and a `unit`.
    spans : tuple of (onset_s, duration_s)
        What was recorded without a break, in order. `intervals` has their onsets and ends.
    source : callable
        `source(indices, start, stop)` gives `[n_chans, n_samples]` as stored, with the spans end to end.
    path : Path, optional
        The file that opens it.
    start : datetime, optional
        None where the date is unknown or hidden.
    annotations : tuple of (onset_s, duration_s, text)
        Those in the file itself.
    selected : tuple of str, optional
        The channels that the user asked for.
    patient_key : str, optional
        A hash of the header's patient code: it tells two patients apart, and is not their name or ID.
    notes : tuple of str
        What was wrong with the file, and what was done about it.
    time_of_day : time, optional
        When it began by the clock, which a header may give although it hides the date.
    counts_stored_time : bool
        Its format's own markers count stored samples and leave out pauses, so tables made from them may.
    companions : tuple of Path
        The other files that hold its samples, or say how to read them.

    Examples
    --------
    >>> import numpy as np
    >>> from seizure_tf import read_recording
    >>> recording = read_recording(np.zeros((2, 2560)), sfreq=256)
    >>> recording.duration_s, recording.gaps, recording.channels[0].name
    (10.0, (), 'ch1')
    """

    name: str
    format: str
    channels: tuple[Channel, ...]
    spans: tuple[Span, ...]
    source: Source
    path: Path | None = None
    start: datetime | None = None
    annotations: tuple[Annotation, ...] = ()
    selected: tuple[str, ...] | None = None
    patient_key: str | None = None
    notes: tuple[str, ...] = ()
    time_of_day: time | None = None
    counts_stored_time: bool = False
    companions: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "spans", tuple(Span(*span) for span in self.spans))
        if not self.channels or not any(span.duration_s for span in self.spans):
            raise InputError(f"{self.name} holds no signal. Give a recording with at least one EEG channel.")
        check_limits(self.name, len(self.channels), max(c.sfreq for c in self.channels), self.duration_s)

    def __repr__(self) -> str:
        return (
            f"<Recording {self.name!r}: {self.format}, {len(self.channels)} channels, {self.duration_s:g} s>"
        )

    @property
    def duration_s(self) -> float:
        """From the first sample to the end of the last, gaps included."""
        return self.spans[-1].end_s

    @property
    def intervals(self) -> tuple[Interval, ...]:
        """The onset and end, in seconds, of each stretch that was recorded."""
        return tuple((span.onset_s, span.end_s) for span in self.spans)

    @property
    def gaps(self) -> tuple[Interval, ...]:
        """The onset and end, in seconds, of each stretch that was not recorded."""
        return tuple((a.end_s, b.onset_s) for a, b in pairwise(self.spans) if b.onset_s > a.end_s)

    def true_time(self, stored_s: float, is_end: bool = False) -> float:
        """The time of the sample that lies `stored_s` into the source. An end stays before a gap."""
        for span in self.spans[:-1]:
            if stored_s < span.duration_s + (1e-9 if is_end else -1e-9):
                return span.onset_s + stored_s
            stored_s -= span.duration_s
        return self.spans[-1].onset_s + stored_s

    def at_true_time(self, mark: Annotation) -> Annotation:
        """An annotation whose times count stored samples, moved past the gaps before it."""
        onset_s = self.true_time(mark.onset_s)
        end_s = self.true_time(mark.onset_s + mark.duration_s, is_end=True)
        return Annotation(round(onset_s, 9), round(max(end_s - onset_s, 0.0), 9), mark.text)

    def noted(self, *notes: str) -> "Recording":
        return replace(self, notes=(*self.notes, *notes))


def unless_hidden(start: datetime | None) -> datetime | None:
    """None for a date that only stands in for one, and would join recordings of different days."""
    return None if start is None or start.date().isoformat() in _PLACEHOLDER_DATES else start


def check_limits(name: str, n_chans: int, sfreq: float, duration_s: float) -> None:
    """Refuse sizes that no EEG has, before anything is allocated for them."""
    for value, limit, what in (
        (n_chans, MAX_CHANNELS, "channels"),
        (sfreq, MAX_SFREQ, "samples a second"),
        (duration_s / 86_400, MAX_DAYS, "days"),
    ):
        if not value <= limit:
            raise InputError(
                f"{name} claims {value:.6g} {what}, and the limit is {limit}. If the file is damaged, "
                "export it again; otherwise export a part of it."
            )


def missing_rate(name: str, cause: str = "does not give its sampling rate") -> InputError:
    return InputError(
        f"{name} {cause}. Give it with --sfreq HZ, or put an eeg.json beside it "
        'that holds {"SamplingFrequency": HZ}.'
    )


def numbered_names(n_chans: int) -> list[str]:
    """What the channels of a file without names are called."""
    return [f"ch{number}" for number in range(1, n_chans + 1)]
