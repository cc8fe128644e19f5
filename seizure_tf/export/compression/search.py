"""Compression without training: pruning dead filters, and choosing each layer's rank.

1. Filters that a ReLU never lets through are pruned, with the weights that read them.
2. The costliest layer comes first. Each gets the lowest rank that keeps the whole graph within that layer's
   fraction of the remaining error budget.
3. A rank must save a quarter of its layer's time, and all ranks a tenth of the model's.
"""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from seizure_tf.export.compression.budget import ERROR_BUDGET, FLOAT32_ERROR_BUDGET, Probe
from seizure_tf.export.compression.low_rank import (
    MOST_CHANNELS,
    Directions,
    FilterStatistics,
    influences,
    is_rectified,
    measure_filters,
    ranks_worth_trying,
)
from seizure_tf.export.costs import is_matrix_product, least_cost
from seizure_tf.export.graph import Array, Graph, Op, Tensor, constant, multiply_adds

CHANNEL_GROUP = 8
"""Kernels take channels in groups, so dropping a part of one gains nothing."""

_POOLS = {"MAX_POOL_2D", "AVERAGE_POOL_2D"}
_ALONG_AXES = {"MEAN", "SUM", "REDUCE_MAX", "REVERSE_V2"}

# A layer with less of the graph's time than this is not worth any error.
_LEAST_COST_FRACTION = 0.01
# Nor are ranks that together save less than this.
_LEAST_GAIN = 0.1
# A filter that never fired in this many windows is dead. With fewer, or in a float32 file, it must also have
# stayed this many of its standard deviations short of firing.
_ENOUGH_WINDOWS, _DEAD_MARGIN = 100, 3.0


def live_filters(seen: FilterStatistics, margin: float) -> Array:
    """The numbers of those to keep. A dead one stays `margin` of its standard deviations short of firing."""
    reach = seen.highest + margin * np.sqrt(np.maximum(np.diag(seen.covariance), 0))
    n_groups = max(ceil(np.count_nonzero(reach > 0) / CHANNEL_GROUP), 1)
    return np.sort(np.argsort(-reach)[: n_groups * CHANNEL_GROUP])


def with_filters(graph: Graph, place: int, kept: Array) -> Graph | None:
    """The graph with only these filters of the operator at `place`; None if some reader needs them all."""
    source = graph.ops[place]
    x, kernel, bias = source.inputs
    is_kept = np.isin(np.arange(kernel.shape[0]), kept)
    narrowed: dict[Tensor, Tensor] = {}

    def narrow(tensor: Tensor) -> Tensor:
        narrowed[tensor] = Tensor((*tensor.shape[:-1], tensor.shape[-1] // len(is_kept) * len(kept)))
        return narrowed[tensor]

    ops = list(graph.ops)
    inputs = [x, constant(kernel.data[kept]), None if bias is None else constant(bias.data[kept])]
    ops[place] = replace(source, inputs=inputs, outputs=[narrow(source.outputs[0])])
    for later, op in enumerate(ops[place + 1 :], place + 1):
        if not any(tensor in narrowed for tensor in op.inputs):
            continue
        if any(tensor is not None and tensor.data is None for tensor in op.inputs[1:]):
            return None
        if is_matrix_product(op):
            read = np.tile(is_kept, op.inputs[0].shape[-1] // len(is_kept))  # a flattened map repeats them
            weights = constant(op.inputs[1].data[..., read])
            ops[later] = replace(op, inputs=[narrowed[op.inputs[0]], weights, *op.inputs[2:]])
        elif (settings := _narrowed_settings(op, len(is_kept), len(kept))) is not None:
            ops[later] = replace(
                op, inputs=[narrowed[op.inputs[0]], *settings], outputs=[narrow(op.outputs[0])]
            )
        else:
            return None
    return None if narrowed.keys() & graph.outputs else replace(graph, ops=ops)


def _narrowed_settings(op: Op, n_filters: int, n_kept: int) -> list[Tensor] | None:
    """The further inputs of an operator that keeps filters apart, last in memory, and zero if they were."""
    rank, settings = len(op.inputs[0].shape), op.inputs[1:]
    if op.kind in _POOLS or (op.kind in _ALONG_AXES and rank - 1 not in np.ravel(settings[0].data) % rank):
        return settings
    if op.kind not in ("RESHAPE", "PAD", "SLICE") or op.outputs[0].shape[-1] % n_filters or not settings:
        return None
    values = [np.array(tensor.data) for tensor in settings]
    for array in values:
        if np.all(array[-1] >= 0):  # -1 stands for all that is left
            if np.any(array[-1] % n_filters):
                return None
            array[-1] = array[-1] // n_filters * n_kept
    return [constant(array, array.dtype.type) for array in values]


@dataclass(frozen=True)
class Compressed:
    graph: Graph
    layers: list[dict[str, Any]]
    """For each one, `layer`, `filters`, `dead_filters`, `rank` (None if full) and its multiply-adds."""
    error: float


def compress_layers(whole: Compressed, probe: Probe, budget: float) -> Compressed:
    """The graph pruned and factorized, within what `whole` has left of the budget."""
    graph, spent, places = whole.graph, whole.error, _candidates(whole.graph)
    if not places or not probe.can_evaluate:
        return whole
    seen = measure_filters(graph, places, probe.fitting_windows)
    seen = {place: one for place, one in seen.items() if np.isfinite(one.covariance).all()}
    is_sure = budget >= ERROR_BUDGET and len(probe.fitting_windows) >= _ENOUGH_WINDOWS
    pruned, kept = _without_dead_filters(graph, seen, 0 if is_sure else _DEAD_MARGIN)
    if pruned is not graph:
        if (error := probe.error(pruned, budget)) <= budget:
            spent, seen = error, kept
        else:
            pruned = graph
    split, error = _lowest_ranks(pruned, seen, probe, budget, spent)
    cost_before, cost_after = (sum(map(least_cost, g.ops)) for g in (pruned, _replacing(pruned, split)))
    if error > FLOAT32_ERROR_BUDGET and cost_after > (1 - _LEAST_GAIN) * cost_before:
        split, error = {}, spent

    layers = []
    for place in seen:
        before, after = graph.ops[place], split.get(place, [pruned.ops[place]])
        n_filters, n_left = before.outputs[0].shape[-1], after[-1].outputs[0].shape[-1]
        if place in split or n_left < n_filters:
            layers.append(
                {
                    "layer": before.layer,
                    "filters": n_filters,
                    "dead_filters": n_filters - n_left,
                    "rank": after[0].outputs[0].shape[-1] if place in split else None,
                    "multiply_adds_before": multiply_adds(before),
                    "multiply_adds": sum(map(multiply_adds, after)),
                }
            )
    return Compressed(_replacing(pruned, split), layers, error)


def _candidates(graph: Graph) -> list[int]:
    products = {place: op for place, op in enumerate(graph.ops) if op.role and is_matrix_product(op)}
    readers = Counter(op.inputs[1] for op in products.values())  # the steps of a recurrence share a matrix
    worthwhile = _LEAST_COST_FRACTION * sum(map(least_cost, graph.ops))

    def may_gain(op: Op) -> bool:
        n_filters = op.outputs[0].shape[-1]
        if readers[op.inputs[1]] > 1 or n_filters > MOST_CHANNELS or least_cost(op) < worthwhile:
            return False
        return bool(ranks_worth_trying(op)) or (is_rectified(op) and n_filters > CHANNEL_GROUP)

    return [place for place, op in products.items() if may_gain(op)]


def _without_dead_filters(
    graph: Graph, seen: dict[int, FilterStatistics], margin: float
) -> tuple[Graph, dict[int, FilterStatistics]]:
    left = dict(seen)
    for place, statistics in seen.items():
        kept = live_filters(statistics, margin)
        has_dead = is_rectified(graph.ops[place]) and len(kept) < len(statistics.mean)
        if has_dead and (narrower := with_filters(graph, place, kept)):
            graph, left[place] = narrower, statistics.of(kept)
    return graph, left


def _lowest_ranks(
    graph: Graph, seen: dict[int, FilterStatistics], probe: Probe, budget: float, spent: float
) -> tuple[dict[int, list[Op]], float]:
    """The costliest layer first. Each gets its fraction of the cost in what is left of the squared budget."""
    costs = {place: least_cost(graph.ops[place]) for place in seen if ranks_worth_trying(graph.ops[place])}
    influence = influences(graph, seen) if costs else {}
    split: dict[int, list[Op]] = {}
    for place in sorted(costs, key=costs.__getitem__, reverse=True):
        fraction = costs[place] / sum(costs.values())
        limit = float(np.sqrt(spent**2 + fraction * (budget**2 - spent**2)))
        del costs[place]
        directions = Directions(graph.ops[place], seen[place], influence[place])
        if found := _lowest_rank(graph, split, place, directions, probe, limit):
            split[place], spent = found
    return split, spent


def _lowest_rank(
    graph: Graph, split: dict[int, list[Op]], place: int, directions: Directions, probe: Probe, limit: float
) -> tuple[list[Op], float] | None:
    passed: dict[int, tuple[list[Op], float]] = {}

    def is_enough(rank: int) -> bool:
        operators = directions.operators(rank)
        if (error := probe.error(_replacing(graph, split | {place: operators}), limit)) <= limit:
            passed[rank] = operators, error
        return rank in passed

    bisect_left(ranks_worth_trying(graph.ops[place]), True, key=is_enough)
    return passed[min(passed)] if passed else None


def _replacing(graph: Graph, split: dict[int, list[Op]]) -> Graph:
    return replace(graph, ops=[new for place, op in enumerate(graph.ops) for new in split.get(place, [op])])
