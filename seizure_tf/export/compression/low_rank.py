"""Low-rank factorization: a wide layer as a narrow one and a 1 × 1 expansion.

The factors are the principal components of the layer's outputs on training windows, before the activation,
weighted by their influence on the later layers.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from scipy.fft import dct
from scipy.linalg import solve_triangular

from seizure_tf.export.costs import cost_at_rank, is_matrix_product, least_cost
from seizure_tf.export.graph import NO_ACTIVATION, Array, Graph, Op, Tensor, constant
from seizure_tf.export.graph_runner import each_output

_ACTIVATIONS = {code: name for name, code in vars(schema.ActivationFunctionType).items() if name.isupper()}
# Neighbouring positions are much alike, so a sample of them gives the covariance.
_ROWS_WANTED = 12_000
_WINDOWS_AT_ONCE = 32

MOST_CHANNELS = 4096
"""Beyond this, a matrix of all pairs takes minutes."""

# What every direction counts at least, as a fraction of the mean: other inputs make other filters fire.
_FLOOR = 0.05
_KEEP_CHANNELS = {
    "RESHAPE", "PAD", "SLICE", "REVERSE_V2", "ADD", "MEAN", "MAX_POOL_2D", "AVERAGE_POOL_2D",
}  # fmt: skip

RANKS = (16, 32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512)
# The estimate of time is rough, so a rank must promise a clear gain.
_LARGEST_COST_FRACTION = 0.75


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


def influences(graph: Graph, seen: dict[int, FilterStatistics]) -> dict[int, Array]:
    """For the outputs of the measured operators before their activation, by place in `graph.ops`.

    A change `d` in a tensor's channels costs `d @ influence @ d` in squared error. The matrix is carried back
    through weights and ReLUs. It only ranks directions, so any other operator counts all channels alike.
    """
    known: dict[Tensor, Array | None] = dict.fromkeys(graph.outputs)
    found = {}
    for place in reversed(range(min(seen), len(graph.ops))):
        op = graph.ops[place]
        after = known.pop(op.outputs[0], None)
        if place in seen:
            firing = seen[place].firing.astype(np.float32)
            after = firing * (np.eye(len(firing), dtype=np.float32) if after is None else after)
            found[place] = _floored(after)
        if place in seen or (op.role == "trunk" and is_matrix_product(op)):
            before = _through_weights(op.inputs[1].data, after)
        else:
            before = after if op.kind in _KEEP_CHANNELS else None
        for tensor in op.inputs:
            if tensor is not None and tensor.data is None:
                others = known.get(tensor, np.zeros((), np.float32))
                if before is None or others is None or (len(before),) != tensor.shape[-1:]:
                    known[tensor] = None
                else:
                    known[tensor] = others + before
    return found


def _through_weights(kernel: Array, after: Array | None) -> Array | None:
    """Each tap by itself, as if the changes at neighbouring places were independent."""
    if kernel.shape[-1] > MOST_CHANNELS:
        return None
    by_tap = kernel.reshape(-1, kernel.shape[-1])
    before = by_tap.T @ (by_tap if after is None else np.tensordot(after, kernel, 1).reshape(by_tap.shape))
    return before / max(np.trace(before), 1e-30)


def _floored(influence: Array) -> Array:
    scaled = influence.astype(np.float64) / max(np.trace(influence) / len(influence), 1e-30)
    return scaled + _FLOOR * np.eye(len(scaled))


def ranks_worth_trying(op: Op) -> list[int]:
    return [rank for rank in RANKS if cost_at_rank(op, rank) <= _LARGEST_COST_FRACTION * least_cost(op)]


class Directions:
    """The principal components of one layer's outputs, each change weighed by its `influence`."""

    def __init__(self, op: Op, seen: FilterStatistics, influence: Array) -> None:
        self._op, self._mean = op, seen.mean
        self._weighing = np.linalg.cholesky(influence).T
        variances, axes = np.linalg.eigh(self._weighing @ seen.covariance @ self._weighing.T)
        self._variances, self._axes = variances[::-1], axes[:, ::-1]

    def operators(self, rank: int) -> list[Op]:
        """The two that take the layer's place."""
        op = self._op
        narrowing, expansion = low_rank_factors(self._variances[:rank], self._axes[:, :rank], self._weighing)
        x, kernel, bias = op.inputs
        centred_bias = (0 if bias is None else bias.data) - self._mean
        between = Tensor((*op.outputs[0].shape[:-1], rank))
        narrow = [constant(np.tensordot(narrowing, kernel.data, 1)), constant(narrowing @ centred_bias)]
        options = op.options
        if op.kind == "CONV_2D":
            expansion = expansion[:, None, None]
            options = schema.Conv2DOptionsT(
                padding=schema.Padding.VALID, strideW=1, strideH=1,
                fusedActivationFunction=options.fusedActivationFunction,
            )  # fmt: skip
        return [
            replace(op, inputs=[x, *narrow], outputs=[between], options=without_activation(op.options)),
            replace(op, inputs=[between, constant(expansion), constant(self._mean)], options=options),
        ]


def low_rank_factors(variances: Array, axes: Array, weighing: Array) -> tuple[Array, Array]:
    """`[rank, filters]` and `[filters, rank]`, from the leading components of the weighted outputs.

    What lies between them has one int8 scale, and the first direction is far larger than the last. Each is
    divided by the root of its size, and a rotation then gives every channel a part of all. That spreads the
    rounding error evenly between the values and the weights that expand them.
    """
    sizes = np.maximum(variances, max(variances[0], 1e-30) * 1e-6) ** 0.25
    rotation = dct(np.eye(len(variances)), type=4, norm="ortho")
    return rotation @ (axes / sizes).T @ weighing, solve_triangular(weighing, (axes * sizes) @ rotation.T)
