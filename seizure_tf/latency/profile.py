"""Time by operator, on any interpreter.

The interpreters' Python APIs have no profiler. So each operator is cut out as a model of its own and timed on
the values that reach it in the whole graph. Operators of one kind and shape are timed once.
"""

import timeit
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.exported.arithmetic import Node, nodes_of
from seizure_tf.exported.first_run import Shapes, example_inputs, on_model_in_child
from seizure_tf.exported.interpreter import as_function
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


def profile(path: PathLike, threads: int, runtime: str, shapes: Shapes = ()) -> list[OperatorTime]:
    """The main graph's operators, slowest first. A loop counts as one operator, with its body."""
    try:
        return on_model_in_child(_profile, path, threads, runtime, shapes)
    except InputError as error:
        raise InputError(
            f"{path} has an operator that does not run apart from its graph, so it cannot be profiled. "
            "Leave out --profile."
        ) from error


def _profile(content: bytes, load: Callable[..., Any]) -> list[OperatorTime]:
    whole = load(content)
    nodes = nodes_of(whole)
    operators, delegated = [node for node in nodes if node.kind != "DELEGATE"], _delegated(nodes)
    sources = [tensor["index"] for tensor in whole.get_input_details()]
    forms = {t["index"]: (np.dtype(t["dtype"]).name, *t["shape"]) for t in whole.get_tensor_details()}

    # Weights stored as float16 pass through a DEQUANTIZE that runs once, as the model loads.
    computed = {*sources, *(tensor for op in operators for tensor in op.outputs)} - {-1}
    unpacking = {
        op.outputs[0]: place
        for place, op in enumerate(operators)
        if op.kind == "DEQUANTIZE" and op.inputs[0] not in computed
    }
    computed -= unpacking.keys()

    alike: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for place, op in enumerate(operators):
        if results := [tensor for tensor in op.outputs if tensor in computed]:
            tensors = [(tensor in computed, forms.get(tensor)) for tensor in op.inputs + op.outputs]
            alike[op.kind, forms.get(results[0], ("",))[0], place in delegated, *tensors].append(place)

    read = {tensor for places in alike.values() for tensor in operators[places[0]].inputs}
    wanted = sorted((read & computed) - {*sources})
    tapped = as_function(load(rewired(content, sources, wanted, range(len(operators)))))
    inputs = example_inputs(whole)
    values = dict(zip([*sources, *wanted], [*inputs, *tapped(*inputs)], strict=True))
    empty_call_ms = _invoke_ms(load(rewired(content, [], [], [])))

    totals: dict[tuple[Any, ...], list[float]] = defaultdict(list)
    for key, places in alike.items():
        op = operators[places[0]]
        fed, results = sorted(computed.intersection(op.inputs)), [t for t in op.outputs if t in computed]
        before = sorted(unpacking[tensor] for tensor in unpacking.keys() & op.inputs)
        shapes = {place: values[tensor].shape for place, tensor in enumerate(fed)}  # some change as it runs
        alone = load(rewired(content, fed, results, [*before, places[0]]), shapes=shapes)
        as_function(alone)(*(values[tensor] for tensor in fed))
        totals[key[:3]] += [max(_invoke_ms(alone) - empty_call_ms, 0.0)] * len(places)
    rows = [OperatorTime(key[0], key[1], key[2], len(times), sum(times)) for key, times in totals.items()]
    return sorted(rows, key=lambda row: -row.total_ms)


def _delegated(nodes: list[Node]) -> set[int]:
    """The places of the operators that a delegate took over."""
    made_at = {t: place for place, node in enumerate(nodes) if node.kind != "DELEGATE" for t in node.outputs}
    delegated: set[int] = set()
    for partition in (node for node in nodes if node.kind == "DELEGATE"):
        pending, border = list(partition.outputs), {*partition.inputs, -1}
        while pending:
            tensor = pending.pop()
            if tensor not in border and tensor in made_at and made_at[tensor] not in delegated:
                delegated.add(made_at[tensor])
                pending += nodes[made_at[tensor]].inputs
    return delegated


def _invoke_ms(interpreter: Any) -> float:
    timer = timeit.Timer(interpreter.invoke)
    once_s = min(timer.repeat(2, 1))
    n_calls = max(int(_ROUND_S / max(once_s, 1e-7)), 1)
    # The quickest round is the one that other programs disturbed least.
    return 1e3 * min(timer.repeat(_N_ROUNDS if n_calls > 1 else 2, n_calls)) / n_calls
