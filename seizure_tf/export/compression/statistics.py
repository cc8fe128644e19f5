"""What a layer's filters give on training windows, before their activation."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import NO_ACTIVATION, Array, Graph, Op, Tensor
from seizure_tf.export.graph_runner import each_output

_ACTIVATIONS = {code: name for name, code in vars(schema.ActivationFunctionType).items() if name.isupper()}
# Neighbouring positions are much alike, so a sample of them gives the covariance.
_ROWS_WANTED = 12_000
_WINDOWS_AT_ONCE = 32


@dataclass(frozen=True)
class FilterStatistics:
    mean: Array
    covariance: Array
    highest: Array
    firing: Array
    """How often a ReLU lets both of two filters through. All ones for other activations."""

    def of(self, filters: Array) -> "FilterStatistics":
        pairs = np.ix_(filters, filters)
        return FilterStatistics(
            self.mean[filters], self.covariance[pairs], self.highest[filters], self.firing[pairs]
        )


def is_rectified(op: Op) -> bool:
    return _ACTIVATIONS[op.options.fusedActivationFunction] in ("RELU", "RELU6")


def without_activation(options: Any) -> Any:
    return type(options)(**vars(options) | {"fusedActivationFunction": NO_ACTIVATION})


def measure_filters(graph: Graph, places: Collection[int], windows: Array) -> dict[int, FilterStatistics]:
    """For the operators at these places in `graph.ops`."""
    sums = {place: _Sums(graph.ops[place].outputs[0].shape[-1]) for place in sorted(places)}
    n_rows, rng = -(-_ROWS_WANTED // len(windows)), np.random.default_rng(0)
    outputs = each_output(_tapped(graph, places), windows)
    while batch := list(islice(outputs, _WINDOWS_AT_ONCE)):
        for total, values in zip(sums.values(), zip(*batch, strict=True), strict=True):
            rows = np.concatenate(values).reshape(-1, values[0].shape[-1])
            total.add(rows, rng.permutation(len(rows))[: n_rows * len(batch)])
    return {place: total.result(is_rectified(graph.ops[place])) for place, total in sums.items()}


def _tapped(graph: Graph, places: Collection[int]) -> Graph:
    ops, taps = [], []
    for place, op in enumerate(graph.ops):
        if place in places and (activation := op.options.fusedActivationFunction):
            taps.append(Tensor(op.outputs[0].shape))
            ops.append(replace(op, outputs=taps[-1:], options=without_activation(op.options)))
            ops.append(Op(_ACTIVATIONS[activation], taps[-1:], op.outputs))
            continue
        if place in places:
            taps.append(op.outputs[0])
        ops.append(op)
    return replace(graph, ops=ops).computing(taps)


class _Sums:
    def __init__(self, n_filters: int) -> None:
        self.n_rows = 0
        self.values, self.highest = np.zeros(n_filters), np.full(n_filters, -np.inf)
        self.products, self.firing = np.zeros((2, n_filters, n_filters))

    def add(self, rows: Array, sample: Array) -> None:
        self.highest = np.maximum(self.highest, rows.max(axis=0))
        rows = rows[sample].astype(np.float64)
        self.n_rows += len(rows)
        self.values += rows.sum(axis=0)
        fired = (rows > 0).astype(np.float32)
        self.firing += fired.T @ fired
        self.products += rows.T @ rows

    def result(self, rectified: bool) -> FilterStatistics:
        mean = self.values / self.n_rows
        firing = self.firing / self.n_rows if rectified else np.ones_like(self.firing)
        return FilterStatistics(
            mean, self.products / self.n_rows - np.outer(mean, mean), self.highest, firing
        )
