"""Running a graph on the interpreter while it is still being built."""

from collections.abc import Callable, Iterator

import numpy as np
from ai_edge_litert.interpreter import Interpreter

from seizure_tf.export.graph import Array, Graph, Shape
from seizure_tf.export.serialize import write_graph
from seizure_tf.exported.interpreter import as_function


def _opened(graph: Graph, shape: Shape = ()) -> Callable[[Array], list[Array]]:
    interpreter = Interpreter(model_content=write_graph(graph), num_threads=1)
    if shape:
        interpreter.resize_tensor_input(interpreter.get_input_details()[0]["index"], shape)
    interpreter.allocate_tensors()
    return as_function(interpreter)


def each_output(graph: Graph, windows: Array) -> Iterator[list[Array]]:
    """The graph's outputs for one window after another."""
    return map(_opened(graph), windows[:, None])


def run_graph(graph: Graph, windows: Array) -> Array:
    """The first output for all windows, which run one at a time."""
    return np.concatenate([outputs[0] for outputs in each_output(graph, windows)])


def survives_resizing(graph: Graph, windows: Array) -> bool:
    """Whether the windows, given as one batch, get the outputs that they get one at a time."""
    try:
        together = _opened(graph, windows.shape)(windows)[0]
    except (RuntimeError, ValueError):
        return False
    singly = run_graph(graph, windows)
    return together.shape == singly.shape and np.allclose(together, singly, rtol=1e-4, atol=1e-6)
