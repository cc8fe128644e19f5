"""Which changes in a layer's outputs the layers after it pass on.

A change `d` in the channels of a tensor is taken to cost `d @ influence @ d` in squared error. The matrix is
carried back from the output through weights and ReLUs. It only ranks directions, so it may be rough: every
operator that it does not know counts all channels alike.
"""

import numpy as np

from seizure_tf.export.compression.gain import is_matrix_product
from seizure_tf.export.compression.statistics import FilterStatistics
from seizure_tf.export.graph import Array, Graph, Tensor

MOST_CHANNELS = 4096
"""Beyond this, a matrix of all pairs takes minutes."""

# What every direction counts at least, as a share of the mean: other inputs make other filters fire.
_FLOOR = 0.05
_KEEP_CHANNELS = {
    "RESHAPE", "PAD", "SLICE", "REVERSE_V2", "ADD", "MEAN", "MAX_POOL_2D", "AVERAGE_POOL_2D",
}  # fmt: skip


def influences(graph: Graph, seen: dict[int, FilterStatistics]) -> dict[int, Array]:
    """For the outputs of the measured operators before their activation, by place in `graph.ops`."""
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
