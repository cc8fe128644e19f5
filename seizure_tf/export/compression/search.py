"""Compression without training: pruning dead filters, and choosing each layer's rank.

1. Filters that a ReLU never lets through are pruned, with the weights that read them.
2. The costliest layer comes first. Each gets the lowest rank that keeps the whole graph within that layer's
   fraction of the remaining error budget.
3. A rank must save a quarter of its layer's time, and all ranks a tenth of the model's.
"""

from collections import Counter
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from seizure_tf.export.compression.budget import ERROR_BUDGET, FLOAT32_ERROR_BUDGET, Probe
from seizure_tf.export.compression.low_rank import (
    MOST_CHANNELS,
    Components,
    FilterStatistics,
    factorized,
    influences,
    is_rectified,
    measure_filters,
    ranks_worth_trying,
)
from seizure_tf.export.compression.lstms import Lowered
from seizure_tf.export.costs import CHANNEL_GROUP, is_matrix_product, least_cost, total_cost
from seizure_tf.export.graph import Array, Graph, Op, Tensor, constant

_POOLS = {"MAX_POOL_2D", "AVERAGE_POOL_2D"}
_ALONG_AXES = {"MEAN", "SUM", "REDUCE_MAX", "REVERSE_V2"}

# A layer with less of the graph's time than this is not worth any error.
_LEAST_COST_FRACTION = 0.01
# Nor are ranks that together save less than this.
_LEAST_GAIN = 0.1
# A filter that never fired in this many windows is dead. With fewer, or in a float32 file, it must also have
# stayed this many of its standard deviations short of firing.
_ENOUGH_WINDOWS, _DEAD_MARGIN = 100, 3.0

Seen = dict[int, FilterStatistics]
"""By the operator's place in the graph."""
Split = dict[Op, list[Op]]


def _with_filters(graph: Graph, place: int, kept: Array) -> Graph | None:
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
    ops[place] = replace(source, inputs=inputs, outputs=[narrow(source.output)])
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
            ops[later] = replace(op, inputs=[narrowed[op.inputs[0]], *settings], outputs=[narrow(op.output)])
        else:
            return None
    return None if narrowed.keys() & graph.outputs else replace(graph, ops=ops)


def _narrowed_settings(op: Op, n_filters: int, n_kept: int) -> list[Tensor] | None:
    """The further inputs of an operator that keeps filters apart, last in memory, and zero if they were."""
    rank, settings = len(op.inputs[0].shape), op.inputs[1:]
    if op.kind in _POOLS or (op.kind in _ALONG_AXES and rank - 1 not in np.ravel(settings[0].data) % rank):
        return settings
    if op.kind not in ("RESHAPE", "PAD", "SLICE") or op.output.shape[-1] % n_filters or not settings:
        return None
    values = [np.array(tensor.data) for tensor in settings]
    for array in values:
        if np.all(array[-1] >= 0):  # -1 stands for all that is left
            if np.any(array[-1] % n_filters):
                return None
            array[-1] = array[-1] // n_filters * n_kept
    return [constant(array, array.dtype.type) for array in values]


def compress_layers(whole: Lowered, probe: Probe, budget: float) -> Lowered:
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
    saves_little = total_cost(pruned.replacing(split)) > (1 - _LEAST_GAIN) * total_cost(pruned)
    if error > FLOAT32_ERROR_BUDGET and saves_little:
        split, error = {}, spent

    layers = [_described(graph.ops[at], split.get(pruned.ops[at], [pruned.ops[at]])) for at in seen]
    layers = [layer for layer in layers if layer["rank"] or layer["dead_filters"]]
    return Lowered(pruned.replacing(split), whole.forms, error, layers)


def _described(before: Op, after: list[Op]) -> dict[str, Any]:
    return {
        "layer": before.layer,
        "filters": before.output.shape[-1],
        "dead_filters": before.output.shape[-1] - after[-1].output.shape[-1],
        "rank": after[0].output.shape[-1] if len(after) > 1 else None,
        "multiply_adds_before": before.multiply_adds,
        "multiply_adds": sum(op.multiply_adds for op in after),
    }


def _candidates(graph: Graph) -> list[int]:
    products = {place: op for place, op in enumerate(graph.ops) if op.role and is_matrix_product(op)}
    readers = Counter(op.inputs[1] for op in products.values())  # the steps of a recurrence share a matrix
    worthwhile = _LEAST_COST_FRACTION * total_cost(graph)

    def may_gain(op: Op) -> bool:
        n_filters = op.output.shape[-1]
        if readers[op.inputs[1]] > 1 or n_filters > MOST_CHANNELS or least_cost(op) < worthwhile:
            return False
        return bool(ranks_worth_trying(op)) or (is_rectified(op) and n_filters > CHANNEL_GROUP)

    return [place for place, op in products.items() if may_gain(op)]


def _without_dead_filters(graph: Graph, seen: Seen, margin: float) -> tuple[Graph, Seen]:
    """A dead filter stays `margin` of its standard deviations short of firing."""
    left = dict(seen)
    for place, statistics in seen.items():
        reach = statistics.highest + margin * np.sqrt(np.maximum(np.diag(statistics.covariance), 0))
        # Kernels take channels in groups, so dropping a part of one gains nothing.
        n_groups = max(ceil(np.count_nonzero(reach > 0) / CHANNEL_GROUP), 1)
        kept = np.sort(np.argsort(-reach)[: n_groups * CHANNEL_GROUP])
        has_dead = is_rectified(graph.ops[place]) and len(kept) < len(reach)
        if has_dead and (narrower := _with_filters(graph, place, kept)):
            graph, left[place] = narrower, statistics.of(kept)
    return graph, left


def _lowest_ranks(graph: Graph, seen: Seen, probe: Probe, budget: float, spent: float) -> tuple[Split, float]:
    """The costliest layer first. Each gets its fraction of the cost in what is left of the squared budget."""
    costs = {place: least_cost(graph.ops[place]) for place in seen if ranks_worth_trying(graph.ops[place])}
    influence = influences(graph, seen) if costs else {}
    split: Split = {}
    for place in sorted(costs, key=costs.__getitem__, reverse=True):
        fraction = costs[place] / sum(costs.values())
        limit = float(np.sqrt(spent**2 + fraction * (budget**2 - spent**2)))
        del costs[place]
        op, components = graph.ops[place], Components(seen[place].covariance, influence[place])
        ranks = ranks_worth_trying(op)
        while ranks:  # by bisection
            middle = len(ranks) // 2
            tried = split | {op: factorized(op, seen[place].mean, *components.factors(ranks[middle]))}
            if (error := probe.error(graph.replacing(tried), limit)) <= limit:
                split, spent, ranks = tried, error, ranks[:middle]
            else:
                ranks = ranks[middle + 1 :]
    return split, spent
