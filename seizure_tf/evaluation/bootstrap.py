"""Metrics under a cluster bootstrap: whole patients or recordings are drawn, with replacement.

A draw is a row of weights, which says how often each group was drawn. Models that are scored under the same
draws have paired differences. Each function returns every metric as `[n_draws]`, NaN where it is undefined.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from seizure_tf.scoring.windows import N_RESAMPLES, Array, ratios, weighted_metrics

_DRAWS_AT_ONCE = 100


def draws(n_groups: int) -> Iterator[Array]:
    """Blocks of `[n_draws, n_groups]`, the same on every call. The very first row is the data as it is."""
    rng = np.random.default_rng(0)
    yield np.ones((1, n_groups))
    for _ in range(N_RESAMPLES // _DRAWS_AT_ONCE):
        yield rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), _DRAWS_AT_ONCE).astype(np.float64)


def window_metrics(
    weights: Array, groups: Array, labels: Array, probabilities: Array, counts_as: Array
) -> dict[str, Array]:
    """Those of `score_windows`. For each window, `groups` has its column in `weights`.

    `counts_as` says how many windows each stands for, where they are a sample.
    """

    def totals(keys: Array, n_keys: int, which: Array | bool) -> Array:
        return coo_array((counts_as * which, (keys, groups)), (n_keys, weights.shape[1])).tocsr() @ weights.T

    return weighted_metrics(labels, probabilities, totals)[0]


def event_metrics(
    weights: Array, groups: Array, events: Mapping[str, Any], rates: Sequence[float]
) -> dict[str, Array]:
    """A detector's sensitivity at each rate of false alarms a day, and both at its own threshold.

    `events` is the result of `metrics_by_event`, and `groups` has each patient's column in `weights`. In each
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
        n_at_rate = found[range(len(found)), lowest]
        metrics[f"sensitivity_at_{rate:g}"] = ratios(n_at_rate, n_seizures * (hours > 0))
    own = {"sensitivity": ratios(n_found, n_seizures), "false_alarms_per_day": ratios(24 * n_false, hours)}
    return metrics | own
