"""Measuring on training windows what range each activation has, and which layers int8 would harm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seizure_tf.export.graph import Array, Graph, Op, Tensor, multiply_adds
from seizure_tf.export.graph_runner import each_output, run_graph
from seizure_tf.export.quantize import Observations, Observed, to_int8, with_int8_weights

# Layers go back to float until a window's probabilities move by less than this, on average.
TOLERATED_ERROR = 0.006
# A harmed layer with this many multiply-adds is first tried with scales taken at run time. Smaller ones go
# straight to float, which microcontrollers can run.
_TOO_SLOW_IN_FLOAT = 2_000_000
_MAX_TRIAL_WINDOWS = 256
_MIN_INT8_CLASSIFIER_WEIGHTS = 4096
# XNNPACK copies an unrolled matrix for every step. From this size on, float copies overflow the cache.
_MIN_INT8_RECURRENT_WEIGHTS = 2048


@dataclass(frozen=True, eq=False)
class _Part:
    """Operators that share their weights, and become int8 together or not at all."""

    ops: list[Op]
    is_calibrated: bool
    """Otherwise only the weights are stored in int8, and each input gets its own scale at run time."""

    @property
    def work(self) -> int:
        return sum(map(multiply_adds, self.ops))


def calibrated_int8(graph: Graph, windows: Array) -> Graph:
    """The graph with as much of it in int8 as leaves its answers for `windows` alone."""
    parts = _candidates(graph)
    observed = observe(graph, windows)
    trial = windows[:: -(-len(windows) // _MAX_TRIAL_WINDOWS)]
    expected = run_graph(graph, trial)
    said = expected.argmax(axis=1)

    def quantized(parts: Sequence[_Part]) -> Graph:
        scaled_at_run_time = [op for part in parts if not part.is_calibrated for op in part.ops]
        calibrated = [part.ops[0] for part in parts if part.is_calibrated]
        return to_int8(with_int8_weights(graph, scaled_at_run_time, observed), calibrated, observed)

    def error(parts: Sequence[_Part]) -> float:
        errors = np.abs(run_graph(quantized(parts), trial) - expected).max(axis=1)
        return float(np.mean([errors[said == label].mean() for label in np.unique(said)]))  # rare classes too

    harm: dict[_Part, float] = {}
    while parts and error(parts) > TOLERATED_ERROR:
        harm |= {part: error([part]) ** 2 / part.work for part in parts if part not in harm}
        worst = max(parts, key=harm.__getitem__)
        if len(parts) == 1 and not worst.is_calibrated:
            break  # a model that cannot take int8 is for the parity check to judge, not to pass off as int8
        parts.remove(worst)
        was_last_of_trunk = all(part.ops[0].role != "trunk" for part in parts)
        if worst.is_calibrated and (worst.work >= _TOO_SLOW_IN_FLOAT or was_last_of_trunk):
            parts.append(_Part(worst.ops, is_calibrated=False))
    return quantized(parts)


def _candidates(graph: Graph) -> list[_Part]:
    trunk = [op for op in graph.ops if op.role == "trunk"]
    if len(trunk) > 1 and trunk[-1].inputs[1].data.size < _MIN_INT8_CLASSIFIER_WEIGHTS:
        trunk.pop()  # logits in 256 steps would make the probabilities coarse
    # An LSTM's gates and memory stay float, where rounding would add up from step to step.
    recurrent: dict[Tensor, list[Op]] = {}
    for op in graph.ops:
        if op.role == "recurrent" and op.inputs[1].data.size >= _MIN_INT8_RECURRENT_WEIGHTS:
            recurrent.setdefault(op.inputs[1], []).append(op)
    return [*(_Part([op], True) for op in trunk), *(_Part(ops, False) for ops in recurrent.values())]


def observe(graph: Graph, windows: Array) -> Observations:
    """The trunk's inputs and outputs. Their ranges are whole: the rare large values are the seizures."""
    ends = (tensor for op in graph.ops if op.role == "trunk" for tensor in (op.inputs[0], op.outputs[0]))
    seen: dict[Tensor, list[Any]] = {tensor: [] for tensor in ends}
    for outputs in each_output(graph.computing(list(seen)), windows) if seen else ():
        for rows, values in zip(seen.values(), outputs, strict=True):
            rows.append((values.min(), values.max(), values.reshape(-1, values.shape[-1]).mean(axis=0)))
    observed = {}
    for tensor, rows in seen.items():
        lows, highs, means = zip(*rows, strict=True)
        observed[tensor] = Observed(float(min(lows)), float(max(highs)), np.mean(means, axis=0))
    return observed
