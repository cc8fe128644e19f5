"""Keeping sigmoids from the inputs that tflite-runtime gets wrong on 32-bit ARM.

From 87.3 to 88.7, where `exp(x)` is finite but its reciprocal is subnormal, it gives 0 instead of 1.
The gates of a fully trained LSTM do go that high.
"""

from dataclasses import replace

import numpy as np

from seizure_tf.export.graph import Graph, constant

FIRST_WRONG_INPUT = 87.3
# The sigmoid of this is 1 in float32, so the cap changes no output.
_CAP = 30


def with_capped_sigmoids(graph: Graph) -> Graph:
    """The graph with a cap on the input of each float sigmoid, in loops too. An int8 one is a table."""
    capped = {}
    for op, _ in graph.every_op():
        if op.kind == "LOGISTIC" and (x := op.inputs[0]).dtype == np.float32 and not op.is_bounded:
            part = Graph([x], layer=op.layer)
            y = part.binary("MINIMUM", x, constant([_CAP] if x.shape else _CAP))
            y.open_shape = x.open_shape
            capped[op] = [*part.ops, replace(op, inputs=[y])]
    return graph.replacing(capped)
