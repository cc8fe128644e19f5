"""How many multiply-adds a graph executes for one window. Unlike a time, it is the same on every machine."""

import math
from collections.abc import Sequence
from typing import Any

_LOOPS = {"WHILE", "IF", "STABLEHLO_WHILE"}


def operator_multiply_adds(kind: str, inputs: Sequence[Sequence[int]], output: Sequence[int]) -> int:
    """For an operator that multiplies by a matrix, from the shapes of its tensors; 0 for any other."""
    n_outputs = math.prod(output)
    if kind in ("CONV_2D", "FULLY_CONNECTED"):
        return n_outputs * math.prod(inputs[1][1:])
    if kind == "DEPTHWISE_CONV_2D":
        return n_outputs * math.prod(inputs[1][1:3])
    if kind == "TRANSPOSE_CONV":
        return math.prod(inputs[2]) * math.prod(inputs[1][:3])
    if kind == "BATCH_MATMUL":  # whichever way round the left matrix is stored
        return n_outputs * math.prod(inputs[0][-2:]) // output[-2]
    if kind == "UNIDIRECTIONAL_SEQUENCE_LSTM":
        return n_outputs * 4 * (inputs[0][-1] + output[-1])
    return 0


def operator_details(interpreter: Any) -> list[dict[str, Any]]:
    """A loaded file's operators. The interpreters have only a private method for it."""
    return interpreter._get_ops_details()


def count_work(interpreter: Any) -> tuple[int | None, int]:
    """A loaded file's multiply-adds and its number of operators. A loop makes the first unknown."""
    shapes = {tensor["index"]: tensor["shape"].tolist() for tensor in interpreter.get_tensor_details()}
    nodes = [node for node in operator_details(interpreter) if node["op_name"] != "DELEGATE"]
    if any(node["op_name"] in _LOOPS for node in nodes):
        return None, len(nodes)
    counts = (
        operator_multiply_adds(
            node["op_name"], [shapes.get(i, ()) for i in node["inputs"]], shapes.get(node["outputs"][0], ())
        )
        for node in nodes
        if len(node["outputs"])
    )
    return sum(counts), len(nodes)
