"""Dropping the filters that a ReLU never lets through, with the weights that read them."""

from dataclasses import replace
from math import ceil

import numpy as np

from seizure_tf.export.compression.gain import is_matrix_product
from seizure_tf.export.compression.statistics import FilterStatistics
from seizure_tf.export.graph import Array, Graph, Op, Tensor, constant

CHANNEL_GROUP = 8
"""Kernels take channels in groups, so dropping a part of one gains nothing."""

_POOLS = {"MAX_POOL_2D", "AVERAGE_POOL_2D"}
_ALONG_AXES = {"MEAN", "SUM", "REDUCE_MAX", "REVERSE_V2"}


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
