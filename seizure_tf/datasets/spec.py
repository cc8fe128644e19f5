"""How a collection describes itself. A file in this package that defines `SPEC` is in the registry."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from seizure_tf.datasets.dataset import Dataset


@dataclass(frozen=True)
class DataRequest:
    """What a model needs of `load_dataset`. A data set with its own rate, such as Bonn, reads only the task.

    Parameters
    ----------
    task : str
        Such as "binary" or "five-class".
    sfreq : float
        The rate in Hz to which recordings are resampled.
    n_times, n_chans : int
        The samples and the channels in a window.
    channels : tuple of str, optional
        The channels' names, in input order. By default, a one-channel model takes every channel in turn.
    conditioning : dict, optional
        The preprocessing, from `Conditioning.to_dict`.
    seizure_labels : tuple of str, optional
        Further texts that mark a seizure.
    classes : tuple of str, optional
        A trained model's classes, to which the labels of arrays are matched.

    Examples
    --------
    >>> seizure_tf.DataRequest("binary", sfreq=256, n_times=512).n_chans
    1
    """

    task: str
    sfreq: float
    n_times: int
    n_chans: int = 1
    channels: tuple[str, ...] | None = None
    conditioning: dict[str, Any] | None = None
    seizure_labels: tuple[str, ...] = ()
    classes: tuple[str, ...] | None = None

    @classmethod
    def for_model(cls, facts: Mapping[str, Any], task: str) -> "DataRequest":
        """Data that a trained model can take, from its run's record or its export's metadata."""
        channels = tuple(facts["channels"]) if facts["channels"] else None
        window = facts["sfreq"], facts["n_times"], facts["n_chans"]
        return cls(task, *window, channels, facts["conditioning"], classes=tuple(facts["classes"]))


@dataclass(frozen=True)
class DatasetSpec:
    name: str
    summary: str
    credit: str
    terms: str
    tasks: tuple[str, ...]
    """The first is the default."""
    load: Callable[[Path, DataRequest], Dataset] | None
    """None for whole recordings with their labels, which are read like a user's folder."""
    describe: Callable[[Path], str | None]
    """What of this collection is at the path, such as "500 recordings"; None if the path holds none."""
    fetch: Callable[[Path, tuple[str, ...]], None] | None = None
    """Download into the folder. The second argument is `--patients`, empty if not given."""
    built_from: str | None = None
    """Another collection from which this one is built where it is not on disk itself."""

    @property
    def whole_recordings(self) -> bool:
        """Whether a detector can be trained and scored on it, by events."""
        return self.load is None
