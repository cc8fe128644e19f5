"""Keeping sigmoids from the inputs that tflite-runtime gets wrong on 32-bit ARM.

From 87.3 to 88.7, where `exp(x)` is finite but its reciprocal is subnormal, it gives 0 instead of 1.
The gates of a fully trained LSTM do go that high.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from seizure_tf.export.graph import Graph, constant

FIRST_WRONG_INPUT = 87.3
# The sigmoid of this is 1 in float32, so the cap changes no output.
_CAP = 30


@contextmanager
def bounded_sigmoids(graph: Graph, are_bounded: bool) -> Iterator[None]:
    """Says of the sigmoids that the block appends whether they can do without a cap."""
    start = len(graph.ops)
    yield
    for op in graph.ops[start:]:
        op.is_bounded = are_bounded


def with_capped_sigmoids(graph: Graph) -> Graph:
    """The graph with a cap on the input of each float sigmoid, in loops too. An int8 one is a table."""
    capped, cap = replace(graph, ops=[]), constant([_CAP])
    for op in graph.ops:
        if op.subgraphs:
            op = replace(op, subgraphs={name: with_capped_sigmoids(g) for name, g in op.subgraphs.items()})
        elif op.kind == "LOGISTIC" and op.inputs[0].dtype == np.float32 and not op.is_bounded:
            (x,), capped.layer = op.inputs, op.layer
            op = replace(op, inputs=[capped.binary("MINIMUM", x, cap if x.shape else constant(_CAP))])
            op.inputs[0].open_shape = x.open_shape
        capped.ops.append(op)
    return capped
