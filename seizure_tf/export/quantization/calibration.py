"""Measuring on training windows what range each activation has, and which layers add quantization error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Any

import numpy as np

from seizure_tf.export.costs import COPY, cost_of
from seizure_tf.export.graph import Array, Graph, Op, Tensor
from seizure_tf.export.graph_runner import each_output, run_graph
from seizure_tf.export.quantization.quantize import (
    DYNAMIC_VERSIONS,
    ROUNDING,
    Observations,
    Observed,
    can_follow,
    to_int8,
    with_int8_weights,
)

# Layers go back to float until a window's probabilities move by less than this, on average.
TOLERATED_ERROR = 0.006
# A layer with too much quantization error is first tried with scales taken at run time, which TFLite Micro
# cannot run. So it must do this fraction of the work, or the model have this many multiply-adds.
_LARGE_FRACTION = 1 / 3
_LARGE_MODEL = 4_000_000
_MAX_TRIAL_WINDOWS = 256
# A model that is this sure of this fraction of its training windows has saturated outputs.
_SURE, _SATURATED_FRACTION = 0.99, 0.98
_MIN_INT8_CLASSIFIER_WEIGHTS = 4096
# XNNPACK copies an unrolled matrix for every step. From this size on, float copies overflow the cache.
_MIN_INT8_RECURRENT_WEIGHTS = 2048

INACCURATE = "too much quantization error"
SLOWER = "slower in int8, with so few inputs to each output"
_CLASSIFIER = "logits in 256 steps would make the probabilities coarse"


@dataclass(frozen=True, eq=False)
class _Part:
    """Operators that share their weights, and become int8 together or not at all."""

    ops: list[Op]
    work: int
    is_calibrated: bool
    """Otherwise only the weights are stored in int8, and each input gets its own scale at run time."""


def _trials(graph: Graph, windows: Array) -> list[tuple[Array, Array]]:
    """Sets of windows, with the float graph's outputs for them.

    An overfitted model's outputs saturate and hide quantization error, so it also gets inverted windows.
    """
    windows = windows[:: ceil(len(windows) / _MAX_TRIAL_WINDOWS)]
    expected = run_graph(graph, windows).reshape(len(windows), -1)
    if np.mean(expected.max(axis=1) > _SURE) < _SATURATED_FRACTION:
        return [(windows, expected)]
    inverted = 2 * windows.mean(axis=1, keepdims=True) - windows
    return [(windows, expected), (inverted, run_graph(graph, inverted).reshape(expected.shape))]


def _mean_error(graph: Graph, windows: Array, expected: Array) -> float:
    """By predicted class first, so that rare classes count as much."""
    errors = np.abs(run_graph(graph, windows).reshape(expected.shape) - expected)
    errors, classes = np.nan_to_num(errors.max(axis=1), nan=1.0), expected.argmax(axis=1)
    return float(np.mean([errors[classes == label].mean() for label in np.unique(classes)]))


def calibrated_int8(
    graph: Graph, windows: Array, tolerance: float = TOLERATED_ERROR, for_micro: bool = False
) -> Graph:
    """The graph with as much of it in int8 as moves its outputs for `windows` by less than `tolerance`.

    An operator that the cost model expects to be slower in int8 is not tried. Each one whose multiply-adds
    stay float says why.
    """
    observed = observe(graph, windows)
    parts, reasons = _candidates(graph, observed)
    trials = _trials(graph, windows)
    total = graph.multiply_adds
    # The arithmetic between the layers is one more part. In float it costs two conversions a value.
    n_between = sum(prod(op.output.shape) for op in graph.ops if op.kind in ROUNDING and can_follow(op))
    between = _Part([], 2 * COPY * n_between, True)

    def quantized(parts: Sequence[_Part]) -> Graph:
        scaled_at_run_time = [op for part in parts if not part.is_calibrated for op in part.ops]
        calibrated = [op for part in parts if part.is_calibrated for op in part.ops]
        stored = with_int8_weights(graph, scaled_at_run_time, observed)
        return to_int8(stored, calibrated, observed, between in parts)

    def error(parts: Sequence[_Part]) -> float:
        candidate = quantized(parts)
        return max(_mean_error(candidate, *trial) for trial in trials)

    parts += [between] * (n_between > 0)
    alone: dict[_Part, float] = {}
    while any(part.ops for part in parts) and (together := error(parts)) > tolerance:
        alone |= {part: error([part]) for part in parts if part.ops and part not in alone}
        squared = {part: alone[part] ** 2 for part in parts if part.ops}
        if between in parts:
            squared[between] = together**2 - error([part for part in parts if part.ops]) ** 2
        # A part with too much error even alone, or else the one with the most for the work that it does.
        worst = max(squared, key=squared.__getitem__)
        if squared[worst] <= tolerance**2:
            worst = max(squared, key=lambda part: squared[part] / part.work)
        parts.remove(worst)
        reasons |= {op.output: INACCURATE for op in worst.ops}
        is_large = not for_micro and (total >= _LARGE_MODEL or worst.work >= _LARGE_FRACTION * total)
        if worst.is_calibrated and is_large and worst.ops and worst.ops[0].kind in DYNAMIC_VERSIONS:
            parts.append(replace(worst, is_calibrated=False))
    result = quantized(parts)
    in_float = (op for op, _ in result.every_op() if op.output in reasons)
    return result.replacing({op: [replace(op, why_float=reasons[op.output])] for op in in_float})


def _is_product(op: Op) -> bool:
    return op.role == "trunk" or (op.kind == "BATCH_MATMUL" and not op.fixed and len(op.computed_inputs) == 2)


def _candidates(graph: Graph, observed: Observations) -> tuple[list[_Part], dict[Tensor, str]]:
    """The parts to try in int8, and by their results why other operators are not among them."""
    products = list(filter(_is_product, graph.ops))
    reasons = {op.output: SLOWER for op in products if not cost_of(op).suits_int8()}
    for op in products:
        if not all(tensor in observed for tensor in (op.output, *op.computed_inputs)):
            reasons[op.output] = "values that are not finite"
    if len(products) > 1 and _is_small_classifier(products[-1], graph):
        reasons[products[-1].output] = _CLASSIFIER
    parts = [_Part([op], op.multiply_adds, True) for op in products if op.output not in reasons]
    # A recurrence's gates and memory stay float, where rounding would add up from step to step.
    steps: dict[Tensor, list[tuple[Op, int]]] = {}
    for op, repeats in graph.every_op():
        if op.role == "recurrent" and op.inputs[1].data.size >= _MIN_INT8_RECURRENT_WEIGHTS:
            steps.setdefault(op.inputs[1], []).append((op, repeats * op.multiply_adds))
    parts += [_Part([op for op, _ in uses], sum(work for _, work in uses), False) for uses in steps.values()]
    return parts, reasons


def _is_small_classifier(op: Op, graph: Graph) -> bool:
    gives_few_values = prod(op.output.shape) <= prod(graph.outputs[0].shape)
    return gives_few_values and prod(op.inputs[1].shape) < _MIN_INT8_CLASSIFIER_WEIGHTS


def observe(graph: Graph, windows: Array) -> Observations:
    """What int8 may have to hold. The ranges are whole: the rare large values are the seizures."""
    ops = [op for op in graph.ops if _is_product(op) or can_follow(op)]
    ends = (tensor for op in ops for tensor in (*op.computed_inputs, op.output))
    seen: dict[Tensor, list[Any]] = {tensor: [] for tensor in ends if tensor.dtype == np.float32}
    weighed = {op.inputs[0] for op in ops if op.role or op.kind == "AVERAGE_POOL_2D"}
    for outputs in each_output(graph.computing(list(seen)), windows) if seen else ():
        for (tensor, rows), values in zip(seen.items(), outputs, strict=True):
            means = values.reshape(-1, values.shape[-1]).mean(axis=0) if tensor in weighed else 0
            rows.append((values.min(), values.max(), means))
    observed = {}
    for tensor, rows in seen.items():
        lows, highs, means = zip(*rows, strict=True)
        if np.isfinite([lows, highs]).all():
            observed[tensor] = Observed(float(min(lows)), float(max(highs)), np.mean(means, axis=0))
    return observed
