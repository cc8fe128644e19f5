"""How many multiply-adds a graph executes for one window. Unlike a time, it is the same on every machine."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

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


class Node(NamedTuple):
    """An operator of a loaded file. Its tensors are indices, with -1 for one that is left out."""

    kind: str
    inputs: list[int]
    outputs: list[int]


def nodes_of(interpreter: Any) -> list[Node]:
    """The file's operators in order, and then a DELEGATE for each part that XNNPACK took over."""
    details = interpreter._get_ops_details()  # the interpreters have only this private method
    return [Node(node["op_name"], node["inputs"].tolist(), node["outputs"].tolist()) for node in details]


def count_work(interpreter: Any) -> tuple[int | None, int]:
    """A loaded file's multiply-adds and its number of operators. A loop makes the first unknown."""
    shapes = defaultdict(list, {t["index"]: t["shape"].tolist() for t in interpreter.get_tensor_details()})
    nodes = [node for node in nodes_of(interpreter) if node.kind != "DELEGATE"]
    counts = (
        operator_multiply_adds(kind, [shapes[index] for index in inputs], shapes[outputs[0]])
        for kind, inputs, outputs in nodes
        if outputs
    )
    return None if any(node.kind in _LOOPS for node in nodes) else sum(counts), len(nodes)
