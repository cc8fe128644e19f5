"""What every collection gives: labelled stretches of signal, and the windows cut from them."""

import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seizure_tf.datasets.terms import BINARY_CLASSES as BINARY_CLASSES
from seizure_tf.datasets.terms import SEIZURE as SEIZURE
from seizure_tf.datasets.terms import UNGROUPED, Indices, Signal
from seizure_tf.errors import InputError
from seizure_tf.phrases import clock

if TYPE_CHECKING:
    from seizure_tf.conditioning.conditioner import Conditioning

_FINGERPRINT_SAMPLES = 128
_WINDOW_FINGERPRINTS = 512
_WINDOW_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Segment:
    """An unbroken stretch of one recording with one label."""

    signal: Signal
    """`[n_samples, n_chans]` in µV. May be a memory map."""
    label: int
    recording: str
    group: str
    """The patient, or the recording where patients are unknown. A grouped split never divides one."""
    start_s: float = 0.0
    stratum: str = ""
    """A kind finer than the label, such as the Bonn set, that splits keep in proportion."""
    gains: Signal | None = None
    """With a background level, `[n_samples, n_chans]`: the gain of a window that ends on each sample."""

    @cached_property
    def digest(self) -> str:
        """Names the samples, whatever their file was called."""
        digest = hashlib.sha256()
        for start in range(0, len(self.signal), 1 << 16):
            digest.update(np.ascontiguousarray(self.signal[start : start + (1 << 16)], "<f4").data)
        return digest.hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Labelled segments of EEG. Make one with `load_dataset`, `Dataset.from_arrays` or `Dataset.from_epochs`.

    Parameters
    ----------
    name, task : str
        As runs and reports call them.
    classes : tuple of str
        A segment's label is an index into these.
    sfreq : float
        The sampling rate in Hz.
    segments : sequence of Segment
        Each has a `signal` of `[n_samples, n_chans]` in µV, a `label`, a `recording` and a `group`.
    simulated : bool, default False
        Whether the EEG is simulated.
    grouped_by : str, default "recording"
        What the groups are, such as "patient". It is "window" where there are none.
    channels : tuple of str, optional
        Names in input order. None where the model takes any one channel.
    conditioning : dict, optional
        The preprocessing that the signals went through.
    notes : tuple of str, optional
        Limits that a reader of any result on this data should know.
    n_times : int, optional
        The window's length, where each segment is one window.
    recording_shas : mapping, optional
        Each recording's checksum by its name, where it came from a file that `detect` can read.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(0, 20, (4, 256, 2))
    >>> seizure_tf.Dataset.from_arrays(x, [0, 1, 0, 1], sfreq=256, groups=["a", "a", "b", "b"])
    <Dataset 'arrays', binary: 4 segments in 2 groups
     2 channel(s) at 256 Hz, 0:00:04 in all
     non-seizure (2), seizure (2)>
    """

    name: str
    task: str
    classes: tuple[str, ...]
    sfreq: float
    segments: Sequence[Segment]
    simulated: bool = False
    grouped_by: str = "recording"
    channels: tuple[str, ...] | None = None
    conditioning: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    n_times: int | None = None
    recording_shas: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        counts = np.bincount([segment.label for segment in self.segments], minlength=len(self.classes))
        classes = ", ".join(f"{name} ({count:,})" for name, count in zip(self.classes, counts, strict=False))
        n_groups = len({segment.group for segment in self.segments})
        seconds = sum(len(segment.signal) for segment in self.segments) / self.sfreq
        return (
            f"<Dataset {self.name!r}, {self.task}{', simulated' * self.simulated}: {len(self.segments):,} "
            f"segments in {n_groups:,} groups\n {self.n_chans} channel(s) "
            f"at {self.sfreq:g} Hz, {clock(seconds)} in all\n {classes}>"
        )

    @staticmethod
    def from_arrays(
        x: ArrayLike,
        y: ArrayLike,
        sfreq: float | None = None,
        groups: ArrayLike | None = None,
        channels: Sequence[str] | None = None,
        *,
        classes: Sequence[str] | None = None,
        conditioning: "Conditioning | None" = None,
        name: str = "arrays",
    ) -> "Dataset":
        """Make a data set of windows that are cut already.

        Parameters
        ----------
        x : array
            `[n, n_times, n_chans]` in µV, or `[n, n_times]` for one channel.
        y : array
            `[n]` numbers or names. The classes are their sorted values; 0 and 1 are non-seizure and seizure.
        sfreq : float
            The sampling rate in Hz.
        groups : array, optional
            `[n]`, each window's patient or recording. Without them a split may leak.
        channels : sequence of str, optional
            The names by which `detect` finds the channels.
        classes : sequence of str, optional
            The classes in the model's order, where `y` holds these or their numbers from 0.
        conditioning : Conditioning, optional
            The filters that `x` went through, which `detect` then applies in place of its own.
        name : str, default "arrays"
            What runs call the data.

        Returns
        -------
        Dataset
            With one segment a window.
        """
        from seizure_tf.datasets.windowed.intake import from_arrays

        return dataset_of(from_arrays(x, y, sfreq, groups, channels, classes, conditioning, name))

    @staticmethod
    def from_epochs(
        epochs: Any,
        groups: ArrayLike | None = None,
        *,
        classes: Sequence[str] | None = None,
        conditioning: "Conditioning | None" = None,
    ) -> "Dataset":
        """The good EEG channels of `mne.Epochs` in µV, with the events' names as classes.

        `groups` may name a column of `epochs.metadata`. The rest is as for `from_arrays`.
        """
        from seizure_tf.datasets.windowed.intake import from_epochs

        return dataset_of(from_epochs(epochs, groups, classes, conditioning))

    def check_rate(self, sfreq: float | None) -> None:
        if sfreq and abs(sfreq / self.sfreq - 1) > 1e-3:
            raise InputError(
                f"{self.name} is sampled at {self.sfreq:g} Hz, not {sfreq:g}, and only whole recordings are "
                "resampled. Leave out --sfreq."
            )

    @property
    def n_chans(self) -> int:
        return self.segments[0].signal.shape[1]

    @cached_property
    def checksum(self) -> str:
        lines = (f"{s.digest} {s.label} {s.group}\n" for s in self.segments)
        return hashlib.sha256("".join(lines).encode("utf-8", "replace")).hexdigest()

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """A short hash of each recording's first samples: it is known again when renamed or cut short."""
        found: dict[str, str] = {}
        for segment in self.segments:
            if segment.recording not in found:
                start = np.ascontiguousarray(segment.signal[:_FINGERPRINT_SAMPLES], "<f4")
                found[segment.recording] = hashlib.sha256(start.data).hexdigest()[:8]
        return found

    def fingerprints_of(self, recordings: Iterable[str]) -> list[str]:
        """What a model records so as to know these recordings again."""
        names = set(recordings)
        if self.n_times is None:
            return sorted({self.fingerprints[name] for name in names})
        # Windows may come back shuffled or thinned, so each group leaves several: those with the lowest hash.
        marks: dict[str, set[str]] = {}
        for segment in self.segments:
            if segment.recording in names and np.ptp(segment.signal):
                marks.setdefault(segment.recording, set()).add(segment.digest[:_WINDOW_DIGITS])
        each = max(_WINDOW_FINGERPRINTS // max(len(marks), 1), 1)
        lowest = sorted({mark for of_group in marks.values() for mark in sorted(of_group)[:each]})
        return lowest[:_WINDOW_FINGERPRINTS] if self.grouped_by == UNGROUPED else lowest

    def known_recordings(self, fingerprints: Collection[str]) -> list[str]:
        """Those among a model's `training_checksums`. Without groups, one known window taints the rest."""
        seen = set(fingerprints)
        marks = (*self.fingerprints.items(), *self.recording_shas.items())
        known = {name for name, mark in marks if mark in seen}
        if self.n_times:
            known |= {s.recording for s in self.segments if s.digest[:_WINDOW_DIGITS] in seen}
        is_all = known and self.grouped_by == UNGROUPED
        return [name for name in self.fingerprints if is_all or name in known]

    def windows(self, n_times: int, hop: int | None = None) -> "Windows":
        """Every whole window of `n_times` samples; without overlap unless `hop` is given."""
        offsets = [np.arange(0, len(s.signal) - n_times + 1, hop or n_times) for s in self.segments]
        counts = [len(starts) for starts in offsets]
        if not sum(counts):
            longest = max((len(s.signal) for s in self.segments), default=0)
            raise InputError(
                f"{self.name}: the model needs windows of {n_times} samples, and the longest stretch has "
                f"{longest}. Use longer recordings or another model."
            )
        return Windows(self, n_times, np.repeat(np.arange(len(counts)), counts), np.concatenate(offsets))


def dataset_of(fields: dict[str, Any]) -> Dataset:
    """From what `windowed.intake` returns."""
    return replace(Dataset(**fields), segments=[Segment(*row) for row in fields["segments"]])


@dataclass(frozen=True, eq=False)
class Windows:
    """Places in a data set. No sample is copied before `read`, so the data may be larger than memory."""

    dataset: Dataset
    n_times: int
    segment_index: Indices
    offsets: Indices

    def __repr__(self) -> str:
        return f"<Windows: {len(self):,} of {self.n_times} samples, in {self.dataset.name!r}>"

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, which: Any) -> "Windows":
        return replace(self, segment_index=self.segment_index[which], offsets=self.offsets[which])

    def _of_segments(self, attribute: str) -> NDArray[Any]:
        return np.array([getattr(s, attribute) for s in self.dataset.segments])[self.segment_index]

    @cached_property
    def labels(self) -> Indices:
        return self._of_segments("label")

    @cached_property
    def groups(self) -> NDArray[np.str_]:
        return self._of_segments("group")

    @cached_property
    def recordings(self) -> NDArray[np.str_]:
        return self._of_segments("recording")

    @property
    def named_recordings(self) -> NDArray[np.str_] | None:
        """For metrics by recording. None where the data does not tell its recordings."""
        return None if self.dataset.grouped_by == UNGROUPED else self.recordings

    @cached_property
    def strata(self) -> NDArray[np.str_]:
        return np.array([s.stratum or str(s.label) for s in self.dataset.segments])[self.segment_index]

    @cached_property
    def onsets_s(self) -> NDArray[np.float64]:
        return self._of_segments("start_s") + self.offsets / self.dataset.sfreq

    def read(self) -> Signal:
        """The samples, `[n_windows, n_times, n_chans]` in µV."""
        samples = np.empty((len(self), self.n_times, self.dataset.n_chans), np.float32)
        segments, indices = self.dataset.segments, self.segment_index.tolist()
        for row, index, start in zip(samples, indices, self.offsets.tolist(), strict=True):
            segment, stop = segments[index], start + self.n_times
            row[:] = segment.signal[start:stop]
            if segment.gains is not None:
                row *= segment.gains[stop - 1 : stop]
        return samples

    def shifted(self, rng: np.random.Generator) -> "Windows":
        """Each window moved at random within its segment. Sound only if no split divides a segment."""
        last_start = np.array([len(s.signal) - self.n_times for s in self.dataset.segments])
        return replace(self, offsets=rng.integers(0, last_start[self.segment_index] + 1))


@dataclass(frozen=True, eq=False)
class WindowArrays:
    """Windows held in memory. Training takes them wherever it takes `Windows`."""

    x: Signal
    """`[n_windows, n_times, n_chans]` in µV."""
    labels: Indices
    recordings: NDArray[np.str_] | None = None
    onsets_s: NDArray[np.float64] | None = None
    groups: NDArray[np.str_] | None = None
    """Each window's patient, or its recording where patients are unknown."""

    @classmethod
    def of(cls, windows: Windows) -> "WindowArrays":
        onsets_s = None if windows.dataset.n_times else windows.onsets_s
        return cls(windows.read(), windows.labels, windows.named_recordings, onsets_s, windows.groups)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: Any) -> "WindowArrays":
        optional = (self.recordings, self.onsets_s, self.groups)
        chosen: list[Any] = [None if values is None else values[which] for values in optional]
        return WindowArrays(self.x[which], self.labels[which], *chosen)

    def read(self) -> Signal:
        return self.x
