"""Classification metrics, by window and by whole recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.scoring.rates import ratio

METRICS = ("accuracy", "sensitivity", "specificity", "precision", "f1", "kappa", "mcc", "jaccard", "auc")
METRIC_TITLES = dict(
    zip(
        METRICS,
        ("Accuracy", "Sensitivity", "Specificity", "Precision", "F1", "Kappa", "MCC", "Jaccard", "AUC"),
        strict=True,
    )
)

Array = NDArray[Any]
Scores = dict[str, Any]


def format_metric(name: str, value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:.3f}" if name in ("kappa", "mcc", "auc") else f"{value:.2%}"


def confusion_matrix(labels: Array, predicted: Array, n_classes: int) -> Array:
    """Counts `[true class, predicted class]`."""
    return np.bincount(labels * n_classes + predicted, minlength=n_classes**2).reshape(n_classes, n_classes)


def counts_by_threshold(is_positive: Array, scores: Array) -> tuple[Array, Array, Array]:
    """True positives, false positives and the threshold, at each distinct score from the highest down."""
    order = np.argsort(-scores, kind="stable")
    last_of_tie = np.append(np.flatnonzero(np.diff(scores[order])), len(order) - 1)
    hits = np.cumsum(is_positive[order])[last_of_tie]
    return hits, last_of_tie + 1 - hits, scores[order][last_of_tie]


def _auc(is_positive: Array, scores: Array) -> float | None:
    hits, false_alarms, _ = (np.append(0.0, c) for c in counts_by_threshold(is_positive, scores))
    return ratio(np.sum(np.diff(false_alarms) * (hits[1:] + hits[:-1]) / 2), hits[-1] * false_alarms[-1])


def _agreement(confusion: Array) -> Scores:
    confusion = confusion.astype(np.float64)
    n, right, true, said = confusion.sum(), confusion.trace(), confusion.sum(axis=1), confusion.sum(axis=0)
    beyond_chance = right * n - true @ said
    return {
        "accuracy": ratio(right, n),
        "kappa": ratio(beyond_chance, n**2 - true @ said),
        "mcc": ratio(beyond_chance, np.sqrt((n**2 - said @ said) * (n**2 - true @ true))),
    }


def _one_against_rest(is_positive: Array, said_positive: Array, scores: Array) -> Scores:
    confusion = confusion_matrix(is_positive.astype(np.intp), said_positive.astype(np.intp), 2)
    (tn, fp), (fn, tp) = confusion.tolist()
    return _agreement(confusion) | {
        "n": tp + fn,
        "sensitivity": ratio(tp, tp + fn),
        "specificity": ratio(tn, tn + fp),
        "precision": ratio(tp, tp + fp) if tp + fp or not fn else 0.0,
        "f1": ratio(2 * tp, 2 * tp + fp + fn),
        "jaccard": ratio(tp, tp + fp + fn),
        "auc": _auc(is_positive, scores),
    }


def score_decisions(labels: Array, probabilities: Array, classes: Sequence[str]) -> Scores:
    """The nine metrics overall and under `per_class`, with `n` and `confusion`; None where one is undefined.

    The decision is the likeliest class. With two classes the overall metrics are the second class's. With
    more they are the mean over classes, except accuracy, kappa and MCC, which take all classes at once.
    """
    labels, predicted = np.asarray(labels, np.intp), probabilities.argmax(axis=1)
    per_class = {
        name: _one_against_rest(labels == c, predicted == c, probabilities[:, c])
        for c, name in enumerate(classes)
    }
    averaged = list(per_class.values())[1:] if len(classes) == 2 else list(per_class.values())
    overall: Scores = {}
    for metric in METRICS:
        defined = [scores[metric] for scores in averaged if scores[metric] is not None]
        overall[metric] = ratio(sum(defined), len(defined))
    confusion = confusion_matrix(labels, predicted, len(classes))
    return (
        overall
        | _agreement(confusion)
        | {"n": len(labels), "per_class": per_class, "confusion": confusion.tolist()}
    )


def by_recording(labels: Array, probabilities: Array, recordings: Array) -> tuple[Array, Array]:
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
        scores["recording"] = score_decisions(*by_recording(labels, probabilities, recordings), classes)
    return scores


def counts_by_group(is_right: Array, groups: Array) -> dict[str, list[int]]:
    """For each group, `[windows classed rightly, windows]`."""
    names, index = np.unique(groups, return_inverse=True)
    counts = np.stack([np.bincount(index, is_right), np.bincount(index)], axis=1).astype(int)
    return dict(zip(names.tolist(), counts.tolist(), strict=True))


def accuracy_interval(is_right: Array, groups: Array) -> list[float] | None:
    """`interval_of_counts` for windows and their groups."""
    return interval_of_counts(list(counts_by_group(is_right, groups).values()))


def interval_of_counts(groups: Sequence[Sequence[int]], n_resamples: int = 2000) -> list[float] | None:
    """A 95% interval for window accuracy, from each group's `(windows right, windows)`; None for one group.

    It resamples whole groups, because the windows of one are not independent.
    """
    if len(groups) < 2:
        return None
    rng, counts = np.random.default_rng(0), np.array(groups)
    # One at a time, since without groups each window is a group.
    sums = [counts[rng.integers(len(counts), size=len(counts))].sum(axis=0) for _ in range(n_resamples)]
    right, total = np.transpose(sums)
    return np.percentile(right / total, [2.5, 97.5]).tolist()


def best_threshold(is_positive: Array, scores: Array) -> float:
    """The threshold from 0.05 to 0.95 with the highest F1; of equals, the nearest to 0.5."""
    candidates = sorted(np.arange(5, 96) / 100, key=lambda threshold: abs(threshold - 0.5))

    def f1(threshold: float) -> float:
        said = scores >= threshold
        return ratio(2 * (said & is_positive).sum(), said.sum() + is_positive.sum()) or 0.0

    return float(max(candidates, key=f1))
