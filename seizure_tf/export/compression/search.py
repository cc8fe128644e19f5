"""Choosing what to cut from each convolution and dense layer. Every choice is tried on the whole graph."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seizure_tf.export.compression.budget import ERROR_BUDGET, FLOAT32_ERROR_BUDGET, Probe
from seizure_tf.export.compression.dead_filters import CHANNEL_GROUP, live_filters, with_filters
from seizure_tf.export.compression.gain import is_matrix_product, least_cost
from seizure_tf.export.compression.influence import MOST_CHANNELS, influences
from seizure_tf.export.compression.ranks import Directions, ranks_worth_trying
from seizure_tf.export.compression.statistics import FilterStatistics, is_rectified, measure_filters
from seizure_tf.export.graph import Graph, Op, multiply_adds

# A layer with less of the graph's time than this is not worth any error.
_LEAST_COST_SHARE = 0.01
# Nor are ranks that together save less than this.
_LEAST_GAIN = 0.1
# A filter that never fired in this many windows is dead. With fewer, or in a float32 file, it must also have
# stayed this many of its standard deviations short of firing.
_ENOUGH_WINDOWS, _DEAD_MARGIN = 100, 3.0


@dataclass(frozen=True)
class Cut:
    graph: Graph
    layers: list[dict[str, Any]]
    """Each cut layer's `layer`, `filters`, `dead_filters`, `rank` (None if full) and its multiply-adds."""
    error: float


def cut_layers(whole: Cut, probe: Probe, budget: float) -> Cut:
    """The graph without dead filters and idle directions, with what it has left of the budget."""
    graph, spent, places = whole.graph, whole.error, _candidates(whole.graph)
    if not places or not probe.can_judge:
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
    return Cut(_replacing(pruned, split), layers, error)


def _candidates(graph: Graph) -> list[int]:
    products = {place: op for place, op in enumerate(graph.ops) if op.role and is_matrix_product(op)}
    readers = Counter(op.inputs[1] for op in products.values())  # the steps of a recurrence share a matrix
    worthwhile = _LEAST_COST_SHARE * sum(map(least_cost, graph.ops))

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
    """The costliest layer first. Each may use its share of the cost in what is left of the squared budget."""
    costs = {place: least_cost(graph.ops[place]) for place in seen if ranks_worth_trying(graph.ops[place])}
    influence = influences(graph, seen) if costs else {}
    split: dict[int, list[Op]] = {}
    for place in sorted(costs, key=costs.__getitem__, reverse=True):
        share = costs[place] / sum(costs.values())
        limit = float(np.sqrt(spent**2 + share * (budget**2 - spent**2)))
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
