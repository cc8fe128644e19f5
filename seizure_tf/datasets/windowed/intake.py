"""From arrays or epochs to a `Dataset` in which each window is a segment."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import UNGROUPED, Dataset, Segment
from seizure_tf.datasets.windowed.classes import classes_and_labels, one_for_each_window, task_of
from seizure_tf.datasets.windowed.samples import checked_samples
from seizure_tf.errors import InputError

_LONE_NOTE = "Each group holds one window. Unless each is from another recording, the split may leak."


def from_arrays(
    x: Any,
    y: Any,
    sfreq: Any,
    groups: Any = None,
    channels: Any = None,
    classes: Any = None,
    conditioning: Conditioning | None = None,
    name: str = "arrays",
    source: str = "Dataset.from_arrays",
) -> Dataset:
    """See `Dataset.from_arrays`. `source` begins an error."""
    channels, rate = _names(channels, "channels", source), _rate(sfreq, source)
    samples = checked_samples(x, None if channels is None else len(channels), source)
    n_windows, n_times, n_chans = samples.shape
    if channels and len(set(channels)) < n_chans:
        twice = Counter(channels).most_common(1)[0][0]
        raise InputError(f"{source}: channels has {twice!r} more than once. Give each its own name.")
    y = one_for_each_window(y, "y", n_windows, source)
    classes, labels = classes_and_labels(y, _names(classes, "classes", source), source)
    if groups is None:
        owners = [f"window {index}" for index in range(n_windows)]
    else:
        owners = one_for_each_window(groups, "groups", n_windows, source).astype(str).tolist()

    segments, earlier = [], Counter[str]()
    for window, label, owner in zip(samples, labels.tolist(), owners, strict=True):
        segments.append(Segment(window, label, owner, owner, start_s=earlier[owner] * n_times / rate))
        earlier[owner] += 1
    # A group for each window, such as np.arange(n), holds nothing together.
    is_grouped = len(earlier) < n_windows
    return Dataset(
        name=name,
        task=task_of(classes),
        classes=classes,
        sfreq=rate,
        segments=segments,
        grouped_by=UNGROUPED if groups is None else "group",
        channels=channels if n_chans > 1 else None,
        conditioning=conditioning.to_dict() if conditioning else None,
        notes=() if groups is None or is_grouped else (_LONE_NOTE,),
        n_times=n_times,
    )


def _rate(sfreq: Any, source: str) -> float:
    if sfreq is None:
        raise InputError(f"{source}: the sampling rate is missing. Give it in Hz, as in sfreq=256.")
    try:
        rate = float(np.asarray(sfreq).item())
    except (TypeError, ValueError):
        rate = math.nan
    if not 1 <= rate < math.inf:
        shown = f"an array of {np.size(sfreq):,} values" if np.size(sfreq) != 1 else sfreq
        raise InputError(f"{source}: sfreq is {shown}. Give one number, the samples in a second.")
    return rate


def _names(names: Any, key: str, source: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    array = np.atleast_1d(np.asarray(names, object))
    if array.ndim != 1 or not all(isinstance(name, str | bytes | int) for name in array):
        raise InputError(f"{source}: {key} is not a list of names. Give one such as ['a', 'b'].")
    return tuple(name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in array)


def is_epochs(data: Any) -> bool:
    return all(hasattr(type(data), method) for method in ("get_data", "drop_bad"))


def from_epochs(
    epochs: Any,
    groups: Any = None,
    classes: Sequence[str] | None = None,
    conditioning: Conditioning | None = None,
) -> Dataset:
    """See `Dataset.from_epochs`."""
    source = "Dataset.from_epochs"
    if not is_epochs(epochs):
        raise InputError(
            f"{source} takes mne.Epochs, not {type(epochs).__name__}. Cut a Raw with mne.Epochs, or give "
            "arrays to Dataset.from_arrays."
        )
    kinds = zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
    names = [
        n for n, kind in kinds if kind in ("eeg", "seeg", "ecog", "dbs") and n not in epochs.info["bads"]
    ]
    if not names:
        raise InputError(f"{source}: no channel is good EEG. Check the channel types and info['bads'].")
    if not epochs.preload:  # loading drops epochs, and with them rows of the events and the metadata
        epochs = epochs.copy().drop_bad(verbose="error")
    if not len(epochs):
        raise InputError(f"{source}: every epoch was dropped. See epochs.drop_log.")
    volts = epochs.get_data(picks=names, verbose="error")
    if np.median(np.ptp(volts, axis=2)) > 0.1:
        raise InputError(
            f"{source}: the epochs hold values as large as {np.abs(volts).max():.3g}, which look like µV, "
            "and MNE keeps volts. Multiply the data by 1e-6 before you make the epochs."
        )
    if isinstance(groups, str):
        columns = [] if epochs.metadata is None else [str(column) for column in epochs.metadata.columns]
        if groups not in columns:
            raise InputError(
                f"{source}: epochs.metadata has no column {groups!r}. "
                f"Give a group for each epoch{', or one of: ' * bool(columns)}{', '.join(columns)}."
            )
        groups = epochs.metadata[groups]
    elif np.shape(groups) == (len(epochs.drop_log),) != (len(epochs),):  # one for each event, dropped or not
        groups = np.asarray(groups)[epochs.selection]
    name_of = {code: name for name, code in epochs.event_id.items()}
    y = [name_of[code] for code in epochs.events[:, 2]]
    is_numbered = all(name.isdecimal() for name in y)  # as MNE names events that were given no names
    if classes is None and not is_numbered and len(set(y)) > 1:
        classes = [name_of[code] for code in np.unique(epochs.events[:, 2])]
    x = (volts * 1e6).astype(np.float32).transpose(0, 2, 1)
    labels = [int(name) for name in y] if is_numbered else y
    return from_arrays(
        x, labels, epochs.info["sfreq"], groups, names, classes, conditioning, "epochs", source
    )
