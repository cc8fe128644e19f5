"""Classification metrics, by window and by whole recording."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.scoring.rates import ratio

METRIC_TITLES = {
    title.lower(): title
    for title in (
        "Accuracy",
        "Sensitivity",
        "Specificity",
        "Precision",
        "F1",
        "Kappa",
        "MCC",
        "Jaccard",
        "AUC",
    )
}
METRICS = tuple(METRIC_TITLES)
N_RESAMPLES = 2000

Array = NDArray[Any]
Scores = dict[str, Any]


def format_metric(name: str, value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:.3f}" if name in ("kappa", "mcc", "auc") else f"{value:.2%}"


def ratios(part: Array, whole: Array) -> Array:
    """NaN where the whole is nothing."""
    return np.where(whole > 0, part / np.where(whole > 0, whole, 1), np.nan)


def defined_mean(values: Any) -> Array:
    """The mean along the first axis of what is not NaN."""
    return ratios(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0))


def defined(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _agreement(confusion: Array) -> dict[str, Array]:
    """For counts `[true class, predicted class, ...]`."""
    right, true, said = confusion.trace(), confusion.sum(axis=1), confusion.sum(axis=0)
    n, by_chance = true.sum(axis=0), (true * said).sum(axis=0)
    spread = (n**2 - (said**2).sum(axis=0)) * (n**2 - (true**2).sum(axis=0))
    return {
        "accuracy": ratios(right, n),
        "kappa": ratios(right * n - by_chance, n**2 - by_chance),
        "mcc": ratios(right * n - by_chance, np.sqrt(np.maximum(spread, 0))),
    }


def weighted_metrics(
    labels: Array, probabilities: Array, totals: Callable[[Array, int, Array | bool], Array]
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """The metrics overall `[...]` and by class `[n_classes, ...]`, NaN where undefined, and the confusion.

    `totals(keys, n_keys, which)` counts the windows `which` by their keys, as `[n_keys, ...]`. A bootstrap
    has a further axis for its draws.

    With two classes the overall metrics are the second class's. With more they are the mean over classes,
    except accuracy, kappa and MCC, which take all classes at once.
    """
    n = probabilities.shape[1]
    counts = totals(labels * n + probabilities.argmax(axis=1), n * n, True)
    confusion = counts.reshape(n, n, *counts.shape[1:])
    tp, true, said = confusion.diagonal().T, confusion.sum(axis=1), confusion.sum(axis=0)
    fn, fp, tn = true - tp, said - tp, true.sum(axis=0) - true - said + tp
    in_order = np.empty_like(tp)  # pairs of a positive and a negative window, with a tie as half
    for c in range(n):
        levels, rank = np.unique(probabilities[:, c], return_inverse=True)
        positive, negative = (totals(rank, len(levels), which) for which in (labels == c, labels != c))
        in_order[c] = (positive * (negative.cumsum(axis=0) - negative / 2)).sum(axis=0)
    by_class = _agreement(np.array([[tn, fp], [fn, tp]])) | {
        "sensitivity": ratios(tp, true),
        "specificity": ratios(tn, tn + fp),
        "precision": ratios(tp, np.where(said > 0, said, true)),
        "f1": ratios(2 * tp, true + said),
        "jaccard": ratios(tp, true + fp),
        "auc": ratios(in_order, true * (tn + fp)),
    }
    overall = {name: defined_mean(by_class[name][n == 2 :]) for name in METRICS}
    return overall | _agreement(confusion), by_class, confusion


def score_decisions(labels: Array, probabilities: Array, classes: Sequence[str]) -> Scores:
    """`weighted_metrics` with each window counted once, and None where a metric is undefined."""

    def totals(keys: Array, n_keys: int, which: Array | bool) -> Array:
        return np.bincount(keys, np.ones(len(keys)) * which, n_keys).astype(np.float64)

    overall, by_class, confusion = weighted_metrics(np.asarray(labels, np.intp), probabilities, totals)
    per_class = {
        name: {"n": int(confusion[c].sum())} | {metric: defined(by_class[metric][c]) for metric in METRICS}
        for c, name in enumerate(classes)
    }
    counts = {"n": len(labels), "per_class": per_class, "confusion": confusion.astype(int).tolist()}
    return {metric: defined(value) for metric, value in overall.items()} | counts


def _by_recording(labels: Array, probabilities: Array, recordings: Array) -> tuple[Array, Array]:
    """A label and the mean probabilities for each recording; for each of its classes, if it holds several."""
    _, recording_index = np.unique(recordings, return_inverse=True)
    n_classes = probabilities.shape[1]
    keys, key_index, counts = np.unique(
        recording_index * n_classes + labels, return_inverse=True, return_counts=True
    )
    sums = np.stack([np.bincount(key_index, column) for column in probabilities.T], axis=1)
    return keys % n_classes, sums / counts[:, None]


def score_windows(
    labels: Array, probabilities: Array, classes: Sequence[str], recordings: Array | None = None
) -> dict[str, Scores]:
    """Score a classifier's predictions, by window and by recording.

    Parameters
    ----------
    labels : ndarray
        `[n]` indices into `classes`.
    probabilities : ndarray
        `[n, n_classes]`. The likeliest class is the decision.
    classes : sequence of str
        Their names. With two, the overall metrics are the second's.
    recordings : ndarray, optional
        `[n]`, the name of each window's recording.

    Returns
    -------
    dict
        The nine metrics with `n`, `per_class` and `confusion`, under "window" and "recording".

    Examples
    --------
    >>> probabilities = np.array([[0.9, 0.1], [0.2, 0.8], [0.6, 0.4]])
    >>> score_windows(np.array([0, 1, 1]), probabilities, ["rest", "seizure"])["window"]["sensitivity"]
    0.5
    """
    scores = {"window": score_decisions(labels, probabilities, classes)}
    if recordings is not None:
        scores["recording"] = score_decisions(*_by_recording(labels, probabilities, recordings), classes)
    return scores


def counts_by_group(is_right: Array, groups: Array) -> dict[str, list[int]]:
    """For each group, `[windows classed rightly, windows]`."""
    names, index = np.unique(groups, return_inverse=True)
    counts = np.stack([np.bincount(index, is_right), np.bincount(index)], axis=1).astype(int)
    return dict(zip(names.tolist(), counts.tolist(), strict=True))


def accuracy_interval(is_right: Array, groups: Array) -> list[float] | None:
    """`interval_of_counts` for windows and their groups."""
    return interval_of_counts(list(counts_by_group(is_right, groups).values()))


def interval_of_counts(groups: Sequence[Sequence[int]]) -> list[float] | None:
    """A 95% interval for window accuracy, from each group's `(windows right, windows)`; None for one group.

    It resamples whole groups, because the windows of one are not independent.
    """
    if len(groups) < 2:
        return None
    rng, counts = np.random.default_rng(0), np.array(groups)
    # One at a time, since without groups each window is a group.
    sums = [counts[rng.integers(len(counts), size=len(counts))].sum(axis=0) for _ in range(N_RESAMPLES)]
    right, total = np.transpose(sums)
    return np.percentile(right / total, [2.5, 97.5]).tolist()


def best_threshold(is_positive: Array, scores: Array) -> float:
    """The threshold from 0.05 to 0.95 with the highest F1; of equals, the nearest to 0.5."""
    candidates = sorted(np.arange(5, 96) / 100, key=lambda threshold: abs(threshold - 0.5))

    def f1(threshold: float) -> float:
        said = scores >= threshold
        return ratio(2 * (said & is_positive).sum(), said.sum() + is_positive.sum()) or 0.0

    return float(max(candidates, key=f1))
