"""Metrics under a cluster bootstrap: whole patients or recordings are drawn, with replacement.

A draw is a row of weights, which says how often each group was drawn. Models that are scored under the same
draws have paired differences. Each function returns every metric as `[n_draws]`, NaN where it is undefined.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

Array = NDArray[Any]

N_RESAMPLES = 2000
_DRAWS_AT_ONCE = 100


def draws(n_groups: int) -> Iterator[Array]:
    """Blocks of `[n_draws, n_groups]`, the same on every call. The very first row is the data as it is."""
    rng = np.random.default_rng(0)
    yield np.ones((1, n_groups))
    for _ in range(N_RESAMPLES // _DRAWS_AT_ONCE):
        yield rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), _DRAWS_AT_ONCE).astype(np.float64)


def _ratio(part: Array, whole: Array) -> Array:
    return np.where(whole > 0, part / np.where(whole > 0, whole, 1), np.nan)


def defined_mean(values: Any) -> Array:
    """The mean along the first axis of what is not NaN."""
    return _ratio(np.nansum(values, axis=0), np.isfinite(values).sum(axis=0))


def window_metrics(
    weights: Array, groups: Array, labels: Array, probabilities: Array, counts_as: Array
) -> dict[str, Array]:
    """Those of `score_windows`. For each window, `groups` has its column in `weights`.

    `counts_as` says how many windows each stands for, where they are a sample.
    """

    def totals(keys: Array, n_keys: int, which: Any = True) -> Array:
        return coo_array((counts_as * which, (keys, groups)), (n_keys, weights.shape[1])).tocsr() @ weights.T

    n = probabilities.shape[1]
    confusion = totals(labels * n + probabilities.argmax(axis=1), n * n).reshape(n, n, -1)
    hits, true, said = confusion.diagonal().T, confusion.sum(axis=1), confusion.sum(axis=0)
    total, by_chance = true.sum(axis=0), (true * said).sum(axis=0)
    beyond_chance, auc = hits.sum(axis=0) * total - by_chance, np.empty_like(hits)
    averaged = range(n == 2, n)
    for c in averaged:
        levels, rank = np.unique(probabilities[:, c], return_inverse=True)
        positive, negative = (totals(rank, len(levels), which) for which in (labels == c, labels != c))
        in_order = (positive * (negative.cumsum(axis=0) - negative / 2)).sum(axis=0)
        auc[c] = _ratio(in_order, true[c] * (total - true[c]))
    by_class = {
        "sensitivity": _ratio(hits, true),
        "specificity": _ratio(total - true - said + hits, total - true),
        "precision": _ratio(hits, np.where(said > 0, said, true)),
        "f1": _ratio(2 * hits, true + said),
        "jaccard": _ratio(hits, true + said - hits),
        "auc": auc,
    }
    spread = (total**2 - (said**2).sum(axis=0)) * (total**2 - (true**2).sum(axis=0))
    return {
        "accuracy": _ratio(hits.sum(axis=0), total),
        **{name: defined_mean(values[averaged]) for name, values in by_class.items()},
        "kappa": _ratio(beyond_chance, total**2 - by_chance),
        "mcc": _ratio(beyond_chance, np.sqrt(np.maximum(spread, 0))),
    }


def event_metrics(
    weights: Array, groups: Array, events: Mapping[str, Any], rates: Sequence[float]
) -> dict[str, Array]:
    """A detector's sensitivity at each rate of false alarms a day, and both at its own threshold.

    `events` is `metrics_by_event`' result, and `groups` has each patient's column in `weights`. In each
    draw the threshold is the lowest from which on the false alarms keep to the rate.
    """
    patients, curve, weights = events["patients"], events["curve"], weights[:, groups]
    n_seizures, n_found, n_false, hours = (
        weights @ [row[key] for row in patients] for key in ("n_seizures", "n_found", "n_false", "hours")
    )
    if "steps" in patients[0]:
        thresholds = [point["threshold"] for point in curve]
        steps = [np.array(row["steps"]) for row in patients]
        counts = [own[np.searchsorted(own[:, 0], thresholds, "right") - 1, 1:] for own in steps]
        found, false = np.tensordot(weights, counts, 1).transpose(2, 0, 1)
    else:  # an older run has only the sum over its patients, which cannot be resampled
        only_as_it_is = np.ones((1, 1)) if len(weights) == 1 else np.full((len(weights), 1), np.nan)
        found, false = (only_as_it_is * [point[key] for point in curve] for key in ("n_found", "n_false"))
    false = np.maximum.accumulate(false[:, ::-1], axis=1)[:, ::-1]
    found = np.pad(found, ((0, 0), (0, 1)))  # where no threshold keeps to the rate, none is found
    metrics = {}
    for rate in rates:
        lowest = (24 * false > rate * hours[:, None] + 1e-9).sum(axis=1)
        metrics[f"sensitivity_at_{rate:g}"] = _ratio(
            found[range(len(found)), lowest], n_seizures * (hours > 0)
        )
    own = {"sensitivity": _ratio(n_found, n_seizures), "false_alarms_per_day": _ratio(24 * n_false, hours)}
    return metrics | own
