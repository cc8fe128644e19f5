"""How much of a converted graph is int8, and what stayed in float and why."""

from dataclasses import dataclass, field

import numpy as np

from seizure_tf.export.graph import Graph, Op, multiply_adds
from seizure_tf.export.quantization.quantize import MOVING

_NO_ARITHMETIC = {*MOVING, "QUANTIZE", "DEQUANTIZE", "CONCATENATION", "REVERSE_V2", "SPLIT"} - {"REDUCE_MAX"}


@dataclass(frozen=True)
class Coverage:
    int8_share: float = 0.0
    """Of the multiply-adds that the file executes."""
    float_parts: list[str] = field(default_factory=list)
    """The layers that compute in float where the precision's name would suggest otherwise."""
    float_reasons: dict[str, str] = field(default_factory=dict)
    """For each layer that has multiply-adds in float, why."""


def coverage_of(graph: Graph, precision: str) -> Coverage:
    if precision not in ("dynamic", "int8"):
        return Coverage()
    work, reasons, by_layer = {True: 0, False: 0}, dict[str, str](), dict[str, list[Op]]()
    for op, repeats in graph.every_op():
        if op.kind not in _NO_ARITHMETIC and not op.subgraphs:
            by_layer.setdefault(op.layer, []).append(op)
            if count := repeats * multiply_adds(op):
                work[_has_int8_weights(op)] += count
                if not _has_int8_weights(op):
                    reasons.setdefault(op.layer, op.why_float or _never_tried(op, precision))
    parts = [part for layer, ops in by_layer.items() if (part := _float_part(layer, ops, precision))]
    return Coverage(work[True] / (sum(work.values()) or 1), parts, reasons)


def _has_int8_weights(op: Op) -> bool:
    return multiply_adds(op) > 0 and op.inputs[1].dtype == np.int8


def _never_tried(op: Op, precision: str) -> str:
    if op.role and (op.role == "recurrent" or precision == "dynamic"):
        return "slower in int8, with so small a matrix"
    if op.fixed:
        return "needs float's range and precision"
    return f"{op.kind} has no fast int8 kernel"


def _float_part(layer: str, ops: list[Op], precision: str) -> str | None:
    in_float = [op for op in ops if op.outputs[0].dtype != np.int8]
    in_int8 = list(filter(_has_int8_weights, ops))
    if not in_int8:
        return layer if in_float else None
    if any(op.role == "recurrent" for op in ops):
        return f"{layer} (gates and memory)"
    if any(op.kind == "BATCH_MATMUL" for op in ops):
        return f"{layer} (scores)"
    is_scaled_at_run_time = precision == "int8" and any(op in in_float for op in in_int8)
    return f"{layer} (activations)" if is_scaled_at_run_time else None
