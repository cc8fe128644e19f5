"""The cost model: the expected time of operators and graphs, in units of one float multiply-add.

The numbers are those of XNNPACK's AVX2 kernels, where int8 gains least. They were measured once, on single
operators, so no export reads a clock.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from seizure_tf.export.graph import Graph, Op, Shape

# A matrix kernel computes this many outputs at once, whether or not the layer has them.
LANES = 16
# In int8 it reads a pixel's channels in groups of this many.
CHANNEL_GROUP = 8
# A depthwise kernel has one of these numbers of taps, at this cost. A longer one runs as a grouped one.
_DEPTHWISE_COSTS = {4: 12, 9: 28, 25: 95}
# One value copied, or converted to or from int8.
COPY = 5
# Other processors run int8 two to four times as fast, so it is given up only where it loses by this much.
INT8_HANDICAP = 1.5

COST_OF_A_CALL = 2_000
# Between a processor on which float is as fast as int8, and one on which it takes four times as long.
_FLOAT_FACTOR = 2
_KERNELS = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "BATCH_MATMUL")


@dataclass(frozen=True)
class Cost:
    in_float: float
    """With the conversions that it takes between int8 neighbours."""
    in_int8: float

    def suits_int8(self, handicap: float = INT8_HANDICAP) -> bool:
        return self.in_int8 <= handicap * self.in_float

    @property
    def least(self) -> float:
        return min(self.in_int8, INT8_HANDICAP * self.in_float)


def convolution_cost(kernel: Shape, n_groups: int, n_places: int) -> Cost:
    """The kernel is `[height, width, channels in a group, filters]`."""
    height, width, n_chans, n_filters = kernel
    taps, converted = height * width, COPY * n_places * n_filters
    if n_chans == 1 and n_filters == n_groups and taps <= max(_DEPTHWISE_COSTS):
        each = min(cost for most, cost in _DEPTHWISE_COSTS.items() if taps <= most)
        total = n_places * _whole(n_filters, CHANNEL_GROUP) * each
        return Cost(total + converted, total)
    n_lanes = n_places * n_groups * _whole(n_filters // n_groups, LANES)
    # A tap costs a little by itself, and so does storing a result: in int8, which rescales it, much more.
    return Cost(
        n_lanes * (taps * (n_chans + 0.7) + 2) + converted,
        n_lanes * (taps * (_whole(n_chans, CHANNEL_GROUP) + 3.3) + 18),
    )


def cost_of(op: Op) -> Cost:
    """For an operator that has multiply-adds."""
    x, weights, (*places, n_outputs) = op.inputs[0], op.inputs[1], op.output.shape
    if op.kind == "DEPTHWISE_CONV_2D":
        return convolution_cost((*weights.shape[1:3], 1, n_outputs), x.shape[3], prod(places))
    if op.kind == "CONV_2D":
        return convolution_cost((*weights.shape[1:], n_outputs), x.shape[3] // weights.shape[3], prod(places))
    depth = x.shape[-2 if getattr(op.options, "adjX", False) else -1]
    cost = convolution_cost((1, 1, depth, n_outputs), 1, prod(places))
    if op.kind == "FULLY_CONNECTED":
        return Cost(cost.in_float + COPY * prod(x.shape), cost.in_int8)
    # Attention's softmax is float, so here it is int8 that pays for converting the scores.
    n_results = prod(op.output.shape)
    return Cost(cost.in_float - COPY * n_results, cost.in_int8 + COPY * max(n_results, prod(x.shape)))


def _whole(count: int, group: int) -> int:
    return ceil(count / group) * group


def is_matrix_product(op: Op) -> bool:
    """Whether every output is a weighted sum of all channels, by weights that the file holds."""
    if op.kind not in ("CONV_2D", "FULLY_CONNECTED") or op.inputs[1].data is None:
        return False
    return op.inputs[1].shape[-1] == op.inputs[0].shape[-1]


def cost_at_rank(op: Op, rank: int) -> float:
    """Of the two operators that would take this one's place."""
    n_filters, *taps, n_chans = op.inputs[1].shape
    kernels = (1, prod(taps), n_chans, rank), (1, 1, rank, n_filters)
    n_places = prod(op.output.shape[:-1])
    return sum(convolution_cost(kernel, 1, n_places).least + COST_OF_A_CALL for kernel in kernels)


def least_cost(op: Op) -> float:
    """In the precision that suits it."""
    if op.subgraphs:
        return op.repeats * sum(map(total_cost, op.subgraphs.values()))
    if op.kind in _KERNELS:
        return cost_of(op).least + COST_OF_A_CALL
    moved = sum(COPY * prod(output.shape) + COST_OF_A_CALL for output in op.outputs)
    return op.multiply_adds + moved * (op.kind != "RESHAPE")


def total_cost(graph: Graph) -> float:
    return sum(map(least_cost, graph.ops))


def stored_cost(graph: Graph) -> float:
    """In the precisions that the graph's weights have."""

    def cost(op: Op) -> float:
        if op.kind not in _KERNELS:
            return least_cost(op) * (op.kind not in ("QUANTIZE", "DEQUANTIZE"))  # `cost_of` has those
        is_int8 = op.inputs[1].dtype == np.int8
        return (cost_of(op).in_int8 if is_int8 else _FLOAT_FACTOR * cost_of(op).in_float) + COST_OF_A_CALL

    return sum(map(cost, graph.ops))
