"""Running a graph on the interpreter while it is still being built."""

from collections.abc import Callable, Iterator

import numpy as np
from ai_edge_litert.interpreter import Interpreter

from seizure_tf.export.graph import Array, Graph
from seizure_tf.export.serialize import write_graph


def each_output(graph: Graph, windows: Array) -> Iterator[list[Array]]:
    """The graph's outputs for one window after another."""
    interpreter = Interpreter(model_content=write_graph(graph), num_threads=1)
    interpreter.allocate_tensors()
    source = interpreter.get_input_details()[0]["index"]
    results = [details["index"] for details in interpreter.get_output_details()]
    for window in windows:
        interpreter.set_tensor(source, window[None])
        interpreter.invoke()
        yield [interpreter.get_tensor(index) for index in results]


def ready_call(content: bytes, window: Array) -> Callable[[], object]:
    """A call that runs a file on one window, for timing."""
    interpreter = Interpreter(model_content=content, num_threads=1)
    interpreter.allocate_tensors()
    interpreter.set_tensor(interpreter.get_input_details()[0]["index"], window[None])
    return interpreter.invoke


def run_graph(graph: Graph, windows: Array) -> Array:
    """The first output for all windows, which run one at a time."""
    return np.concatenate([outputs[0] for outputs in each_output(graph, windows)])


def survives_resizing(graph: Graph, windows: Array) -> bool:
    """Whether the windows, given as one batch, get the outputs that they get one at a time."""
    interpreter = Interpreter(model_content=write_graph(graph), num_threads=1)
    source = interpreter.get_input_details()[0]["index"]
    try:
        interpreter.resize_tensor_input(source, windows.shape)
        interpreter.allocate_tensors()
        interpreter.set_tensor(source, windows)
        interpreter.invoke()
    except (RuntimeError, ValueError):
        return False
    together, singly = (
        interpreter.get_tensor(interpreter.get_output_details()[0]["index"]),
        run_graph(graph, windows),
    )
    return together.shape == singly.shape and np.allclose(together, singly, rtol=1e-4, atol=1e-6)
