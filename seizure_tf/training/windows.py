"""Learning from labelled windows: class-balanced batches, augmentation and the cross-entropy loss."""

import math
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from seizure_tf.datasets.dataset import Indices, Signal, WindowArrays, Windows
from seizure_tf.errors import unknown_choice
from seizure_tf.models.spec import Augmentation, Recipe
from seizure_tf.simulation import waves
from seizure_tf.training.fit import AnyWindows, Objective, log_probabilities, predictor, validation_scores

_LARGEST_IMBALANCE = 4
"""An epoch repeats a rare class until the commonest has at most this many windows for each of its own."""
_MOST_WINDOWS_IN_MEMORY = 20_000
_MOST_BYTES_IN_MEMORY = 128 << 20
_ARTIFACT_BANK = 2048


def window_objective(
    train: AnyWindows, validation: AnyWindows | None, recipe: Recipe, weights: Signal | None = None
) -> Objective:
    """Cross-entropy on the training windows. `weights`, `[n_classes]`, scale each class's part of it."""

    def loss(model: Any, x: Any, labels: Any) -> tuple[Any, Any]:
        import tensorflow as tf

        n_classes, smoothing = model.output_shape[-1], recipe.label_smoothing
        targets = tf.one_hot(labels, n_classes) * (1 - smoothing) + smoothing / n_classes
        probabilities = tf.cast(model(x, training=True), tf.float32)
        likelihoods = tf.reduce_sum(targets * log_probabilities(probabilities), axis=-1)
        if weights is not None:
            likelihoods *= tf.gather(weights, labels)
        is_right = tf.argmax(probabilities, axis=-1) == tf.cast(labels, tf.int64)
        return -tf.reduce_mean(likelihoods), tf.reduce_mean(tf.cast(is_right, tf.float32))

    held, forward = in_memory(validation) if validation else None, cache(predictor)
    return Objective(
        steps_in_epoch(train, recipe),
        lambda model, epoch, rng: epoch_batches(train, recipe, rng),
        loss,
        (lambda model: validation_scores(forward(model)(held), held.labels)) if held else None,
    )


def class_weights(
    given: Mapping[str, float] | str | None, classes: tuple[str, ...], train: AnyWindows, recipe: Recipe
) -> Signal | None:
    """Keys are the classes' names, or else their numbers. "balanced" evens out what an epoch draws."""
    if given is None:
        return None
    if isinstance(given, str):
        drawn = _class_quotas(train.labels, recipe.max_epoch_windows)
        return (drawn.mean() / np.maximum(drawn, 1)).astype(np.float32)
    for keys in (classes, tuple(map(str, range(len(classes))))):
        if set(given) <= set(keys):
            return np.array([given.get(key, 1) for key in keys], np.float32)
    raise unknown_choice("class in class_weight", min(set(given) - set(classes)), classes)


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


def add_noise(x: Signal, snr_db: ArrayLike, rng: Generator) -> Signal:
    """White noise at `snr_db` below the variance of each window and channel of `[n, n_times, n_chans]`."""
    scale = x.std(axis=1, keepdims=True) * 10 ** (-np.reshape(snr_db, (-1, 1, 1)) / 20)
    return x + scale.astype(np.float32) * rng.standard_normal(x.shape, np.float32)


@lru_cache(maxsize=2)
def _artifact_bank(n_times: int, sfreq: float) -> Signal:
    rng = np.random.default_rng(0)
    return np.array([waves.artifact(rng, n_times, sfreq) for _ in range(_ARTIFACT_BANK)], np.float32)


def _narrow_band(x: Signal, sfreq: float, rng: Generator) -> Signal:
    """As through an amplifier with other corner frequencies. Mirroring keeps the ends from wrapping round."""
    mirrored = np.concatenate([x, x[:, ::-1]], axis=1)
    hertz = np.fft.rfftfreq(mirrored.shape[1], 1 / sfreq)[:, None]
    high_hz, low_hz = rng.uniform(25, 70, (len(x), 1, 1)), rng.uniform(0.05, 1.6, (len(x), 1, 1))
    gain = hertz / np.sqrt((hertz**2 + low_hz**2) * (1 + (hertz / high_hz) ** 8))
    return np.fft.irfft(np.fft.rfft(mirrored, axis=1) * gain, axis=1)[:, : x.shape[1]].astype(np.float32)


def augment(x: Signal, augmentation: Augmentation, sfreq: float | None, rng: Generator) -> Signal:
    """A changed copy of `[n, n_times, n_chans]` in µV. Artifacts need `sfreq`."""
    n, n_times, n_chans = x.shape[0], x.shape[1], x.shape[-1]
    x = x.copy()
    if augmentation.artifact_share and sfreq:
        hit = np.flatnonzero(rng.random(n) < augmentation.artifact_share)
        drawn = _artifact_bank(n_times, sfreq)[rng.integers(_ARTIFACT_BANK, size=len(hit))]
        x[hit] += drawn[:, :, None] * rng.uniform(0.3, 1, (len(hit), 1, n_chans)).astype(np.float32)
        hit = np.flatnonzero(rng.random(n) < augmentation.artifact_share)
        x[hit] = _narrow_band(x[hit], sfreq, rng)
    if augmentation.noise_share:
        hit = np.flatnonzero(rng.random(n) < augmentation.noise_share)
        x[hit] = add_noise(x[hit], rng.uniform(*augmentation.noise_snr_db, len(hit)), rng)
    if augmentation.gain_octaves:
        x *= np.exp2(rng.uniform(-augmentation.gain_octaves, augmentation.gain_octaves, (n, 1, 1)))
    if augmentation.flip_sign:
        x *= rng.choice(np.array([-1, 1], np.float32), (n, 1, 1))
    return x
