"""Low-rank factorization: a wide layer as a narrow one and a 1 × 1 expansion.

The factors are the principal components of the layer's outputs on training windows, before the activation,
weighted by their influence on the later layers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import ceil

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from scipy.fft import dct
from scipy.linalg import solve_triangular

from seizure_tf.export.costs import cost_at_rank, is_matrix_product, least_cost
from seizure_tf.export.graph import NO_ACTIVATION, RELUS, Array, Graph, Op, Tensor, constant
from seizure_tf.export.graph_runner import each_output

_ACTIVATIONS = {code: name for name, code in vars(schema.ActivationFunctionType).items() if name.isupper()}
# Neighbouring positions are much alike, so a sample of them gives the covariance.
_ROWS_WANTED = 12_000
_WINDOWS_AT_ONCE = 32

MOST_CHANNELS = 4096
"""Beyond this, a matrix of all pairs takes minutes."""

# What every direction counts at least, as a fraction of the mean: other inputs make other filters fire.
_FLOOR = 0.05
_KEEP_CHANNELS = {"RESHAPE", "PAD", "SLICE", "REVERSE_V2", "ADD", "MEAN", "MAX_POOL_2D", "AVERAGE_POOL_2D"}

RANKS = (16, 32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512)
# The estimate of time is rough, so a rank must promise a clear gain.
_LARGEST_COST_FRACTION = 0.75


@dataclass
class FilterStatistics:
    """Sums over a sample of one layer's outputs before the activation, and the highest of all outputs."""

    highest: Array
    sums: Array
    products: Array
    fired_together: Array
    n_rows: int = 0

    def add(self, rows: Array, sample: Array) -> None:
        self.highest = np.maximum(self.highest, rows.max(axis=0))
        rows = rows[sample].astype(np.float64)
        fired = (rows > 0).astype(np.float32)
        self.sums += rows.sum(axis=0)
        self.products += rows.T @ rows
        self.fired_together += fired.T @ fired
        self.n_rows += len(rows)

    @property
    def mean(self) -> Array:
        return self.sums / self.n_rows

    @property
    def covariance(self) -> Array:
        return self.products / self.n_rows - np.outer(self.mean, self.mean)

    def of(self, filters: Array) -> "FilterStatistics":
        products, fired = (pairs[np.ix_(filters, filters)] for pairs in (self.products, self.fired_together))
        return FilterStatistics(self.highest[filters], self.sums[filters], products, fired, self.n_rows)


def is_rectified(op: Op) -> bool:
    return op.activation in RELUS.values()


def measure_filters(graph: Graph, places: Sequence[int], windows: Array) -> dict[int, FilterStatistics]:
    """For the operators at these places in `graph.ops`."""
    seen, taps, unfused = {}, [], {}
    for place in places:
        op = graph.ops[place]
        n = op.output.shape[-1]
        seen[place] = FilterStatistics(np.full(n, -np.inf), np.zeros(n), np.zeros((n, n)), np.zeros((n, n)))
        taps.append(Tensor(op.output.shape) if op.activation else op.output)
        if op.activation:
            linear = replace(op, outputs=taps[-1:]).with_options(fusedActivationFunction=NO_ACTIVATION)
            unfused[op] = [linear, Op(_ACTIVATIONS[op.activation], taps[-1:], op.outputs)]
    n_rows, rng = ceil(_ROWS_WANTED / len(windows)), np.random.default_rng(0)
    outputs = each_output(graph.replacing(unfused).computing(taps), windows)
    while batch := list(islice(outputs, _WINDOWS_AT_ONCE)):
        for statistics, values in zip(seen.values(), zip(*batch, strict=True), strict=True):
            rows = np.concatenate(values).reshape(-1, values[0].shape[-1])
            statistics.add(rows, rng.permutation(len(rows))[: n_rows * len(batch)])
    return seen


def influences(graph: Graph, seen: dict[int, FilterStatistics]) -> dict[int, Array]:
    """For the outputs of the measured operators before their activation, by place in `graph.ops`.

    A change `d` in a tensor's channels costs `d @ influence @ d` in squared error. The matrix is carried back
    through weights and ReLUs. It only ranks directions, so any other operator counts all channels alike.
    """
    known: dict[Tensor, Array | None] = dict.fromkeys(graph.outputs)
    found = {}
    for place in reversed(range(min(seen), len(graph.ops))):
        op = graph.ops[place]
        after = known.pop(op.output, None)
        if place in seen:
            after = np.eye(op.output.shape[-1], dtype=np.float32) if after is None else after
            if is_rectified(op):
                after = (seen[place].fired_together / seen[place].n_rows).astype(np.float32) * after
            scaled = after.astype(np.float64) / max(np.trace(after) / len(after), 1e-30)
            found[place] = scaled + _FLOOR * np.eye(len(after))
        if place in seen or (op.role == "trunk" and is_matrix_product(op)):
            before = _through_weights(op.inputs[1].data, after)
        else:
            before = after if op.kind in _KEEP_CHANNELS else None
        for tensor in op.computed_inputs:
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


def ranks_worth_trying(op: Op) -> list[int]:
    return [rank for rank in RANKS if cost_at_rank(op, rank) <= _LARGEST_COST_FRACTION * least_cost(op)]


class Components:
    """The principal components of a layer's outputs, weighted by their `influence`, largest first."""

    def __init__(self, covariance: Array, influence: Array) -> None:
        self.weighing = np.linalg.cholesky(influence).T
        variances, axes = np.linalg.eigh(self.weighing @ covariance @ self.weighing.T)
        self.variances, self.axes = variances[::-1], axes[:, ::-1]

    def factors(self, rank: int) -> tuple[Array, Array]:
        """`[rank, filters]` and `[filters, rank]`.

        What lies between them has one int8 scale, and the first direction is far larger than the last. Each
        is divided by the root of its size, and a rotation then gives every channel a part of all. That
        spreads the rounding error evenly between the values and the weights that expand them.
        """
        sizes = np.maximum(self.variances[:rank], max(self.variances[0], 1e-30) * 1e-6) ** 0.25
        axes, rotation = self.axes[:, :rank], dct(np.eye(len(sizes)), type=4, norm="ortho")
        expansion = solve_triangular(self.weighing, (axes * sizes) @ rotation.T)
        return rotation @ (axes / sizes).T @ self.weighing, expansion


def factorized(op: Op, mean: Array, narrowing: Array, expansion: Array) -> list[Op]:
    """The two operators that take a layer's place. `mean` is that of its outputs."""
    (x, kernel, bias), options = op.inputs, op.options
    centred_bias = (0 if bias is None else bias.data) - mean
    between = Tensor((*op.output.shape[:-1], len(narrowing)))
    narrow = [x, constant(np.tensordot(narrowing, kernel.data, 1)), constant(narrowing @ centred_bias)]
    if op.kind == "CONV_2D":
        expansion = expansion[:, None, None]
        options = schema.Conv2DOptionsT(schema.Padding.VALID, 1, 1, fusedActivationFunction=op.activation)
    return [
        replace(op, inputs=narrow, outputs=[between]).with_options(fusedActivationFunction=NO_ACTIVATION),
        replace(op, inputs=[between, constant(expansion), constant(mean)], options=options),
    ]
