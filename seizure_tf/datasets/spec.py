"""How a collection describes itself. A file in this package that defines `SPEC` is in the registry."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from seizure_tf.datasets.dataset import Dataset


@dataclass(frozen=True)
class DataRequest:
    """What the model wants. A collection with a rate of its own, such as Bonn, reads only the task."""

    task: str
    sfreq: float
    n_times: int
    n_chans: int = 1
    channels: tuple[str, ...] | None = None
    conditioning: dict[str, Any] | None = None
    seizure_labels: tuple[str, ...] = ()
    classes: tuple[str, ...] | None = None
    """A trained model's, to which the labels of arrays are matched."""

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
