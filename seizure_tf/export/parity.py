"""Whether an exported file matches the Keras model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.baseline import SECOND, Baseline, Floats, Step
from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.exported.model import ExportedModel

Probabilities = NDArray[np.floating]

MAX_LOSS_POINTS = 1.0
# Errors in both directions cancel in the accuracy, so the windows that change class are bounded too.
MAX_CHANGED_PERCENT = 2.0
# With fewer windows a single one is more than a point, so the probabilities are compared instead.
MIN_WINDOWS = 100
MAX_ERROR_OF_FEW = 0.15
# However many windows there are: a model near chance has no accuracy to lose.
MAX_MEAN_ERROR = 0.05
# A window this near the threshold may fall on either side by rounding alone.
_ROUNDING_ERROR = 0.05
# Likewise, a class that changes when no probability moves by more than this was a tie.
_TIE = 0.02


@dataclass(frozen=True)
class Parity:
    """The file against Keras on the same windows. A window's error is its largest over the classes."""

    n_windows: int
    agreement: float
    max_probability_error: float
    mean_probability_error: float
    keras_accuracy: float
    tflite_accuracy: float
    keras_sensitivity: float | None
    """For a detector or predictor, the fraction of positive windows at or above its threshold."""
    tflite_sensitivity: float | None
    failures: tuple[str, ...]
    """Why the file must not be used; empty if it passed."""


def compare(
    expected: Probabilities,
    found: Probabilities,
    labels: NDArray[np.integer],
    positive: int | None = None,
    threshold: float = 0.5,
) -> Parity:
    """Compare the file's `[n_windows, n_classes]` with Keras's.

    The windows of the class `positive` are also compared on their own, since a file that misses every seizure
    loses less than a point where seizures are rare.
    """
    errors = np.abs(found - expected).max(axis=1)
    keras_right, tflite_right = (p.argmax(axis=1) == labels for p in (expected, found))
    failures = _failures("accuracy", "windows", int(keras_right.sum() - tflite_right.sum()), errors)
    if not failures and errors.mean() > MAX_MEAN_ERROR:
        failures = [f"its probabilities are off by {errors.mean():.3f} on average (limit {MAX_MEAN_ERROR})"]
    changed = (expected.argmax(axis=1) != found.argmax(axis=1)) & (errors > _TIE)
    if not failures and len(labels) >= MIN_WINDOWS and 100 * changed.mean() > MAX_CHANGED_PERCENT:
        limit = f"(limit {MAX_CHANGED_PERCENT:g}%)"
        failures = [f"it gives another class for {changed.mean():.1%} of windows {limit}"]

    keras_sensitivity = tflite_sensitivity = None
    if positive is not None and (rows := labels == positive).any():
        keras_hits, tflite_hits = (p[rows, positive] >= threshold for p in (expected, found))
        keras_sensitivity, tflite_sensitivity = float(keras_hits.mean()), float(tflite_hits.mean())
        moved = errors[rows] > _ROUNDING_ERROR
        n_lost = int(keras_hits[moved].sum() - tflite_hits[moved].sum())
        failures += _failures("sensitivity", "positive windows", n_lost, errors[rows])
    return Parity(
        n_windows=len(labels),
        agreement=float(np.mean(expected.argmax(axis=1) == found.argmax(axis=1))),
        max_probability_error=float(errors.max()),
        mean_probability_error=float(errors.mean()),
        keras_accuracy=float(keras_right.mean()),
        tflite_accuracy=float(tflite_right.mean()),
        keras_sensitivity=keras_sensitivity,
        tflite_sensitivity=tflite_sensitivity,
        failures=tuple(failures),
    )


def _failures(metric: str, kind: str, n_lost: int, errors: Probabilities) -> list[str]:
    n_windows = len(errors)
    if n_broken := np.count_nonzero(~np.isfinite(errors)):
        return [f"its probabilities or Keras's are not finite for {n_broken} of {n_windows} {kind}"]
    if n_windows >= MIN_WINDOWS and 100 * n_lost > MAX_LOSS_POINTS * n_windows:
        return [f"it loses {100 * n_lost / n_windows:.2f} points of {metric} (limit {MAX_LOSS_POINTS:g})"]
    if n_windows < MIN_WINDOWS and errors.max() > MAX_ERROR_OF_FEW:
        return [
            f"a probability is off by {errors.max():.3f} (limit {MAX_ERROR_OF_FEW}, since {n_windows} {kind} "
            f"are too few to show a point of {metric})"
        ]
    return []


def as_sequences(windows: Floats) -> Floats:
    """A run's windows end to end, as up to eight sequences `[n, seconds, 64]` for a streaming model."""
    n = min(8, len(windows))
    return np.nan_to_num(windows[: len(windows) // n * n]).reshape(n, -1, SECOND)


def follow(step: Step, sequences: Floats) -> tuple[Floats, Floats]:
    """Each second's probability, and the baseline that the model's own outputs led to."""
    is_good = np.ones(sequences.shape[:2], bool)
    probabilities, _, baselines = Baseline(len(sequences)).classify(step, sequences, is_good)
    return probabilities, baselines


def by_second(model: ExportedModel, windows: WindowArrays) -> tuple[Probabilities, NDArray[np.integer]]:
    """A streaming file's probabilities `[n_seconds, 2]` for the windows as sequences, and the labels."""
    sequences = as_sequences(windows.x)
    seizure = follow(model.stream(len(sequences)), sequences)[0].reshape(-1, 1)
    labels = windows.labels.repeat(windows.x.shape[1] // SECOND)[: len(seizure)]
    return np.hstack([1 - seizure, seizure]), labels


def broken_signals(window: NDArray[np.float32]) -> dict[str, NDArray[np.float32]]:
    """What failed electrodes and amplifiers make of a window `[n_times, n_chans]`, in µV."""
    centred = window - window.mean(axis=0)
    signals = {
        "a flat line": np.zeros_like(window),
        "a flat line on a huge offset": np.full_like(window, 1e7),
        "a huge offset": window - 1e7,
        "a saturated signal": np.where(centred > 0, 2.0**23, -(2.0**23)),
    }
    return {name: signal.astype(np.float32) for name, signal in signals.items()}


def failures_on_broken_signals(model: ExportedModel, window: NDArray[np.float32]) -> Sequence[str]:
    signals = broken_signals(window)
    outputs = zip(signals, model.predict(np.stack(list(signals.values()))), strict=True)
    return [f"its probabilities are not finite on {name}" for name, p in outputs if not np.isfinite(p).all()]
