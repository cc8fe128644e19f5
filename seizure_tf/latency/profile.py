"""Time by operator, on any interpreter.

The interpreters' Python APIs have no profiler. So each operator is cut out as a model of its own and timed on
the values that reach it in the whole graph. Operators of one kind and shape are timed once.
"""

import timeit
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.exported.arithmetic import operator_details
from seizure_tf.exported.entries import read_tflite
from seizure_tf.exported.first_run import (
    Shapes,
    example_inputs,
    on_model_in_child,
    window_call,
    with_input_shapes,
)
from seizure_tf.exported.interpreter import explained, open_interpreter
from seizure_tf.files import PathLike
from seizure_tf.latency.rewriting import rewired

_ROUND_S = 0.002
_N_ROUNDS = 7


@dataclass(frozen=True)
class OperatorTime:
    """All the operators of one kind and type, on one side of XNNPACK."""

    operator: str
    dtype: str
    in_xnnpack: bool
    count: int
    total_ms: float


@dataclass(frozen=True)
class _Operator:
    index: int
    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


def profile(path: PathLike, threads: int, runtime: str, shapes: Shapes = ()) -> list[OperatorTime]:
    """The main graph's operators, slowest first. A loop counts as one operator, with its body."""
    try:
        return [
            OperatorTime(**row) for row in on_model_in_child(_profile_here, path, threads, runtime, shapes)
        ]
    except InputError as error:
        raise InputError(
            f"{path} has an operator that does not run apart from its graph, so it cannot be profiled. "
            "Leave out --profile."
        ) from error


def _profile_here(path: str, threads: int, runtime: str, shapes: Shapes) -> list[dict[str, Any]]:
    content = with_input_shapes(read_tflite(path), shapes)
    with explained(path, runtime):
        rows = _profile(content, lambda model: open_interpreter(model, path, threads, runtime))
    return [asdict(row) for row in sorted(rows, key=lambda row: -row.total_ms)]


def _profile(content: bytes, load: Callable[[bytes], Any]) -> list[OperatorTime]:
    whole = load(content)
    operators, delegated = _operators(whole)
    inputs = example_inputs(whole)
    graph_inputs = [index for index, _ in inputs]
    details = {tensor["index"]: tensor for tensor in whole.get_tensor_details()}

    # Weights stored as float16 pass through a DEQUANTIZE that runs once, as the model loads.
    computed = {*graph_inputs, *(tensor for op in operators for tensor in op.outputs)}
    unpacking = {
        op.outputs[0]: op for op in operators if op.name == "DEQUANTIZE" and op.inputs[0] not in computed
    }
    computed -= unpacking.keys()

    alike: dict[tuple[Any, ...], list[_Operator]] = defaultdict(list)
    for op in operators:
        if op.outputs and not unpacking.keys() & op.outputs:
            shapes = [(t in computed, _dtype(details, t), _shape(details, t)) for t in op.inputs + op.outputs]
            alike[op.name, _dtype(details, op.outputs[0]), op.index in delegated, *shapes].append(op)

    wanted = sorted({t for ops in alike.values() for t in ops[0].inputs if t in computed} - {*graph_inputs})
    tapped = load(rewired(content, graph_inputs, wanted, [op.index for op in operators]))
    window_call(tapped, inputs)()
    values = dict(inputs) | {tensor: tapped.get_tensor(tensor) for tensor in wanted}
    empty_call_ms = _invoke_ms(load(rewired(content, [], [], [])))

    totals: dict[tuple[Any, ...], list[float]] = defaultdict(list)
    for key, ops in alike.items():
        op = ops[0]
        fed = sorted(computed.intersection(op.inputs))
        before = sorted(unpacking[tensor].index for tensor in unpacking.keys() & op.inputs)
        alone = load(rewired(content, fed, op.outputs, [*before, op.index]))
        _feed(alone, {tensor: values[tensor] for tensor in fed})
        totals[key[:3]] += [max(_invoke_ms(alone) - empty_call_ms, 0.0)] * len(ops)
    return [OperatorTime(key[0], key[1], key[2], len(times), sum(times)) for key, times in totals.items()]


def _operators(interpreter: Any) -> tuple[list[_Operator], set[int]]:
    """The file's operators, and the indices of those that a delegate took over."""
    nodes = [
        _Operator(node["index"], node["op_name"], _present(node["inputs"]), _present(node["outputs"]))
        for node in operator_details(interpreter)
    ]
    operators = [node for node in nodes if node.name != "DELEGATE"]
    producers = {tensor: op for op in operators for tensor in op.outputs}
    delegated: set[int] = set()
    for partition in nodes[len(operators) :]:
        pending, border = list(partition.outputs), set(partition.inputs)
        while pending:
            tensor = pending.pop()
            if tensor not in border and tensor in producers and producers[tensor].index not in delegated:
                delegated.add(producers[tensor].index)
                pending += producers[tensor].inputs
    return operators, delegated


def _present(tensors: np.ndarray) -> tuple[int, ...]:
    """Without the -1 that stands for an optional input, or for a loop's unused output."""
    return tuple(tensors[tensors >= 0].tolist())


def _dtype(details: dict[int, Any], tensor: int) -> str:
    return np.dtype(details[tensor]["dtype"]).name if tensor in details else ""


def _shape(details: dict[int, Any], tensor: int) -> tuple[int, ...]:
    return tuple(details[tensor]["shape"]) if tensor in details else ()


def _feed(interpreter: Any, values: dict[int, np.ndarray]) -> None:
    for details in interpreter.get_input_details():
        shape = values[details["index"]].shape
        if shape != tuple(details["shape"]):  # known only once the graph runs
            interpreter.resize_tensor_input(details["index"], shape)
    interpreter.allocate_tensors()
    window_call(interpreter, list(values.items()))()


def _invoke_ms(interpreter: Any) -> float:
    timer = timeit.Timer(interpreter.invoke)
    once_s = min(timer.repeat(2, 1))
    n_calls = max(int(_ROUND_S / max(once_s, 1e-7)), 1)
    # The quickest round is the one that other programs disturbed least.
    return 1e3 * min(timer.repeat(_N_ROUNDS if n_calls > 1 else 2, n_calls)) / n_calls
