"""Timing a user's int8 file against the stock conversion, to choose how much of it is int8.

How fast int8 is depends on the processor. With AVX2 alone a narrow layer is slower in it than in float.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import keras
import numpy as np

from seizure_tf.export.calibration import SLOWER
from seizure_tf.export.costs import INT8_HANDICAP
from seizure_tf.export.coverage import coverage_of
from seizure_tf.export.graph import Array, Graph
from seizure_tf.export.graph_runner import ready_call
from seizure_tf.export.lowering.traced import stock_conversion
from seizure_tf.export.serialize import write_graph
from seizure_tf.latency.timing import time_interleaved

log = logging.getLogger(__name__)

SLOWER_HERE = "slower in int8 on this processor; --keep-int8 is for a file that runs elsewhere"

# A file that is this many times as fast as the stock one can afford int8 in layers that suit it less.
_WELL_AHEAD, _GENEROUS_HANDICAP = 1.5, 3.0
_ENOUGH_SHARE = 0.9
_STRICTER_HANDICAPS = (1.3, 1.15, 1.0, 0.0)
# Smaller differences are the timing's noise.
_AHEAD = 1.03
_SECONDS = 0.2


def ahead_of_stock(quantized: Callable[[float], Graph], model: keras.Model, window: Array) -> Graph:
    """Of the graphs `quantized(handicap)`, that with the most int8 which outruns the stock float32 file."""
    usual = quantized(INT8_HANDICAP)
    try:
        stock = ready_call(stock_conversion(model, [(1, *window.shape)]).convert(), window)
        stock()
    except Exception as error:  # the converter's exception types are private
        log.debug(f"There is no stock file to time: {error}")
        return usual

    def lead(graph: Graph) -> float:
        calls = {"ours": ready_call(write_graph(graph), window), "stock": stock}
        # The fastest calls are those that nothing else on the machine got in the way of.
        ours, theirs = (np.percentile(times, 5) for times in time_interleaved(calls, _SECONDS).values())
        return float(theirs / ours)

    best, best_lead = usual, lead(usual)
    if best_lead >= _WELL_AHEAD and _share(usual) < _ENOUGH_SHARE:
        generous = quantized(_GENEROUS_HANDICAP)
        return generous if _share(generous) > _share(usual) and lead(generous) >= _WELL_AHEAD else usual
    slower_anywhere = {op.layer for op in usual.ops if op.why_float == SLOWER}
    for handicap in _STRICTER_HANDICAPS:
        if best_lead >= _AHEAD:
            break
        stricter = quantized(handicap)
        if (its_lead := lead(stricter)) >= _AHEAD * best_lead:
            best, best_lead = stricter, its_lead
    return best.with_each_op(
        lambda op: (
            replace(op, why_float=SLOWER_HERE)
            if op.why_float == SLOWER and op.layer not in slower_anywhere
            else op
        )
    )


def _share(graph: Graph) -> float:
    return coverage_of(graph, "int8").int8_share
