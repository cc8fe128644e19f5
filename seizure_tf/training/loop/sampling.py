"""Choosing windows where classes are rare or the data is large."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from seizure_tf.datasets.dataset import Indices, Signal, WindowArrays, Windows
from seizure_tf.models.spec import Recipe
from seizure_tf.training.loop.augment import augment

AnyWindows = Windows | WindowArrays

_LARGEST_IMBALANCE = 4
"""An epoch repeats a rare class until the commonest has at most this many windows for each of its own."""
_MOST_WINDOWS_IN_MEMORY = 20_000
_MOST_BYTES_IN_MEMORY = 128 << 20


def _class_quotas(labels: Indices, most: int) -> Indices:
    counts = np.bincount(labels)
    quotas = np.where(counts > 0, np.maximum(counts, counts.max() // _LARGEST_IMBALANCE), 0)
    return np.ceil(quotas * min(1, most / quotas.sum())).astype(np.intp)


def steps_in_epoch(windows: AnyWindows, recipe: Recipe) -> int:
    return math.ceil(_class_quotas(windows.labels, recipe.max_epoch_windows).sum() / recipe.batch_size)


def epoch_batches(windows: AnyWindows, recipe: Recipe, rng: Generator) -> Iterator[tuple[Signal, Indices]]:
    """One epoch of shuffled, augmented batches, read one at a time."""
    quotas = _class_quotas(windows.labels, recipe.max_epoch_windows)
    drawn = [np.resize(rng.permutation(np.flatnonzero(windows.labels == c)), n) for c, n in enumerate(quotas)]
    order = rng.permutation(np.concatenate(drawn))
    labels, sfreq = windows.labels, None
    if isinstance(windows, Windows):
        sfreq = windows.dataset.sfreq
        if recipe.augmentation.shift:
            windows, labels, order = windows[order].shifted(rng), labels[order], np.arange(len(order))
    # Even batches: a last one of a few windows would upset batch normalisation.
    for batch in np.array_split(order, math.ceil(len(order) / recipe.batch_size)):
        yield augment(windows[batch].read(), recipe.augmentation, sfreq, rng), labels[batch]


def thinned(labels: Indices, most: int) -> Indices:
    """The places of at most `most` windows, evenly spread. Common classes give way first."""
    counts = np.bincount(labels)
    kept = []
    for rank, label in enumerate(np.argsort(counts, kind="stable")):
        places = np.flatnonzero(labels == label)
        n = min(len(places), most // (len(counts) - rank))
        kept.append(places[np.linspace(0, len(places) - 1, n).round().astype(np.intp)])
        most -= n
    return np.sort(np.concatenate(kept))


def in_memory(windows: AnyWindows, most: int = _MOST_WINDOWS_IN_MEMORY) -> WindowArrays:
    """All the windows, or an even sample of them where they are too many to hold."""
    most = min(most, _MOST_BYTES_IN_MEMORY // windows[:1].read().nbytes)
    sample = windows if len(windows) <= most else windows[thinned(windows.labels, most)]
    return sample if isinstance(sample, WindowArrays) else WindowArrays.of(sample)
