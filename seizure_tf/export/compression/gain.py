"""Whether a cut pays: the expected time of operators and graphs, in the units of `costs`."""

from math import prod

import numpy as np

from seizure_tf.export.graph import Graph, Op, multiply_adds
from seizure_tf.export.quantization.costs import COPY, convolution_cost, cost_of

_COST_OF_A_CALL = 2_000
# Between a processor on which float is as fast as int8, and one on which it takes four times as long.
_FLOAT_FACTOR = 2


def is_matrix_product(op: Op) -> bool:
    """Whether every output is a weighted sum of all channels, by weights that the file holds."""
    if op.kind not in ("CONV_2D", "FULLY_CONNECTED") or op.inputs[1].data is None:
        return False
    return op.inputs[1].shape[-1] == op.inputs[0].shape[-1]


def cost_at_rank(op: Op, rank: int) -> float:
    """Of the two operators that would take this one's place."""
    n_filters, *taps, n_chans = op.inputs[1].shape
    kernels = (1, prod(taps), n_chans, rank), (1, 1, rank, n_filters)
    n_places = prod(op.outputs[0].shape[:-1])
    return sum(convolution_cost(kernel, 1, n_places).least + _COST_OF_A_CALL for kernel in kernels)


def least_cost(op: Op) -> float:
    """In the precision that suits it."""
    if op.subgraphs:
        return op.repeats * sum(least_cost(inner) for body in op.subgraphs.values() for inner in body.ops)
    if _has_kernel(op):
        return cost_of(op).least + _COST_OF_A_CALL
    moved = sum(COPY * prod(output.shape) + _COST_OF_A_CALL for output in op.outputs)
    return multiply_adds(op) + moved * (op.kind != "RESHAPE")


def stored_cost(graph: Graph) -> float:
    """In the precisions that the graph's weights have."""

    def cost(op: Op) -> float:
        if not _has_kernel(op):
            return least_cost(op) * (op.kind not in ("QUANTIZE", "DEQUANTIZE"))  # `cost_of` has those
        is_int8 = op.inputs[1].dtype == np.int8
        return (cost_of(op).in_int8 if is_int8 else _FLOAT_FACTOR * cost_of(op).in_float) + _COST_OF_A_CALL

    return sum(map(cost, graph.ops))


def _has_kernel(op: Op) -> bool:
    return op.kind in ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "BATCH_MATMUL")
