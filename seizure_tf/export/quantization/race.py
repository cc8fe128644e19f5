"""Timing a user's int8 file against the stock conversion, to choose how much of it is int8.

How fast int8 is depends on the processor. With AVX2 alone a narrow layer is slower in it than in float.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import keras
import numpy as np

from seizure_tf.export.graph import Array, Graph, Op
from seizure_tf.export.graph_runner import ready_call
from seizure_tf.export.lowering.traced import stock_conversion
from seizure_tf.export.quantization.calibration import SLOWER
from seizure_tf.export.quantization.costs import cost_of
from seizure_tf.export.quantization.coverage import coverage_of
from seizure_tf.export.serialize import write_graph

log = logging.getLogger(__name__)

SLOWER_HERE = "slower in int8 on this processor; --keep-int8 is for a file that runs elsewhere"

# Under this share, layers that suit int8 less are tried too. The file must keep most of its lead.
_ENOUGH_SHARE, _AFFORDABLE_SHARE, _WELL_AHEAD = 0.9, 0.9, 1.5
_GENEROUS_HANDICAPS = (3.0, 2.0)
_STRICTER_HANDICAPS = (1.3, 1.15, 1.0)
# Smaller differences are the timing's noise.
_NOISE = 1.02
_SECONDS, _FEWEST_TURNS = 0.8, 5


def ahead_of_stock(
    usual: Graph, quantized: Callable[[float], Graph], model: keras.Model, window: Array
) -> Graph:
    """Of `usual` and each `quantized(handicap)`, the one with most int8 that outruns the stock file."""
    try:
        stock = ready_call(stock_conversion(model, [(1, *window.shape)]).convert(), window)
        stock()
    except Exception as error:  # the converter's exception types are private
        log.debug(f"There is no stock file to time: {error}")
        return usual

    def lead(graph: Graph) -> float:
        return _times_as_fast(ready_call(write_graph(graph), window), stock)

    usual_lead = lead(usual)
    affordable = min(_WELL_AHEAD, _AFFORDABLE_SHARE * usual_lead)
    if affordable >= _NOISE and _share(usual) < _ENOUGH_SHARE:
        fuller = (graph for graph in map(quantized, _GENEROUS_HANDICAPS) if _share(graph) > _share(usual))
        return next((graph for graph in fuller if lead(graph) >= affordable), usual)
    if usual_lead >= _NOISE:
        return usual
    in_float = quantized(0)
    wanted = min(_NOISE, lead(in_float) / _NOISE)
    if usual_lead >= wanted:
        return usual
    best = next((graph for graph in map(quantized, _STRICTER_HANDICAPS) if lead(graph) >= wanted), in_float)
    in_int8_elsewhere = {op.layer for op in usual.ops} - {
        op.layer for op in usual.ops if op.why_float == SLOWER
    }

    def explained(op: Op) -> Op:
        is_due_to_timing = op.why_float == SLOWER and (
            op.layer in in_int8_elsewhere or cost_of(op).suits_int8()
        )
        return replace(op, why_float=SLOWER_HERE) if is_due_to_timing else op

    return best.with_each_op(explained)


def _times_as_fast(ours: Callable[[], object], theirs: Callable[[], object]) -> float:
    """By the fastest calls, in turns so short that both get the machine's quiet moments."""
    fastest, deadline, n_turns = {ours: np.inf, theirs: np.inf}, time.perf_counter() + _SECONDS, 0
    while n_turns < _FEWEST_TURNS or time.perf_counter() < deadline:
        n_turns += 1
        for call in (ours, ours, ours, theirs, theirs, theirs):  # the first finds the cache cold
            start = time.perf_counter()
            call()
            fastest[call] = min(fastest[call], time.perf_counter() - start)
    return fastest[theirs] / fastest[ours]


def _share(graph: Graph) -> float:
    return coverage_of(graph, "int8").int8_share
