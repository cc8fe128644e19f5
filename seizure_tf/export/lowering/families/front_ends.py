"""Our own preprocessing layers, where the export knows a faster form than their `call` shows.

All work with time as the last axis, which fills the vector lanes, and hand it on to each other that way.
"""

from math import ceil
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.costs import LANES
from seizure_tf.export.graph import Array, Graph, Tensor, array, constant
from seizure_tf.layers.bandpass import BandPass, n_taps_needed
from seizure_tf.layers.csp import CSP, ENERGY_FLOOR, FRACTION_FLOOR
from seizure_tf.layers.csp_features import BLOCK, N_BANDS, Halves, PacketCoefficients, packet_kernel

_BLOCKS = (32, 64, 128, 256)


def _band_pass(graph: Graph, layer: BandPass, x: Tensor) -> Tensor | None:
    """Block by block. All that earlier blocks add to one passes through the filter's few states.

    So where the convolution takes hundreds of multiply-adds a sample, this takes one small matrix within
    the block, and a short convolution over the blocks' states.
    """
    n_windows, n_times, n_chans = x.shape
    n_taps, n_states = n_taps_needed(layer.impulse_response(n_times)), 2 * layer.order
    n_lanes = ceil(n_states / LANES) * LANES

    def cost(block: int) -> float:
        return block + n_lanes + n_states + ceil(n_taps / block) * n_states * n_lanes / block

    block = min((block for block in _BLOCKS if block > n_states), key=cost)
    if cost(block) > 0.7 * n_taps:
        return None
    n_blocks, n_past = ceil(n_times / block), ceil(n_taps / block)
    response = layer.impulse_response((n_past + 1) * block)
    within, to_states, carried, from_states = _in_blocks(response, block, n_states)

    rows = graph.pad(_turned(graph, x), {2: (0, n_blocks * block - n_times)})
    blocks = graph.reshape(rows, (n_windows, n_chans, n_blocks, block))
    left_behind = graph.slice(_convolved(graph, blocks, to_states[None]), 2, 0, n_blocks - 1)
    states = _convolved(graph, graph.pad(left_behind, {2: (n_past, 0)}), carried[::-1])
    y = graph.add(_convolved(graph, blocks, within[None]), _convolved(graph, states, from_states[None]))
    return _turned(graph, graph.slice(graph.reshape(y, rows.shape), 2, 0, n_times))


def _in_blocks(response: Array, block: int, n_states: int) -> tuple[Array, Array, Array, Array]:
    """Matrices `[outputs, inputs]`. The block `k + 1` back adds `from_states @ carried[k] @ to_states`."""
    lags = np.arange(len(response)).reshape(-1, block, 1) - np.arange(block)
    within, *earlier = np.where(lags >= 0, response[lags], 0)
    # Orthonormal bases keep float32's precision, which the filter's own states would not.
    from_states = np.linalg.svd(np.hstack(earlier), full_matrices=False)[0][:, :n_states]
    to_states = np.linalg.svd(np.vstack(earlier), full_matrices=False)[2][:n_states]
    return within, to_states, from_states.T @ np.array(earlier) @ to_states.T, from_states


def _halves(graph: Graph, layer: Halves, x: Tensor) -> Tensor:
    rows = graph.reshape(_turned(graph, x), (x.shape[0], x.shape[2], 2, -1))
    return _turned(graph, graph.transpose(rows, (0, 2, 1, 3)))


def _packets(graph: Graph, layer: PacketCoefficients, x: Tensor) -> Tensor:
    n_windows, n_parts, n_times, n_chans = x.shape
    blocks = graph.reshape(_turned(graph, x), (n_windows, -1, n_times // BLOCK, BLOCK))
    coefficients = _convolved(graph, blocks, packet_kernel()[0].swapaxes(1, 2))
    bands = _turned(graph, graph.reshape(coefficients, (n_windows, n_parts, -1, N_BANDS)))
    return _turned(graph, graph.reshape(bands, (n_windows, n_parts, N_BANDS, n_chans, -1)))


def _csp(graph: Graph, layer: CSP, x: Tensor) -> Tensor:
    projected = graph.matmul(constant(array(layer.filters).swapaxes(-1, -2)), _turned(graph, x))
    energy = graph.reduce("SUM", graph.multiply(projected, projected), [-1], keepdims=False)
    total = graph.binary("MAXIMUM", graph.reduce("SUM", energy, [-1]), constant([ENERGY_FLOOR]))
    return graph.unary("LOG", graph.add(graph.binary("DIV", energy, total), constant([FRACTION_FLOOR])))


def _turned(graph: Graph, x: Tensor) -> Tensor:
    """The last two axes swapped. If that undoes the step before, neither is left in the file."""
    axes = [*range(len(x.shape) - 2), len(x.shape) - 1, len(x.shape) - 2]
    made = next((op for op in reversed(graph.ops) if x in op.outputs), None)
    if made and made.kind == "TRANSPOSE" and np.array_equal(made.inputs[1].data, axes):
        return made.inputs[0]
    return graph.transpose(x, axes)


def _convolved(graph: Graph, x: Tensor, taps: Array) -> Tensor:
    """Along the third axis, with `[taps, outputs, inputs]`. It has no role, so it stays float."""
    n_taps, n_outputs, _ = taps.shape
    inputs = [x, constant(taps.swapaxes(0, 1)[:, None]), constant(np.zeros(n_outputs))]
    options = schema.Conv2DOptionsT(padding=schema.Padding.VALID, strideW=1, strideH=1)
    return graph.emit("CONV_2D", inputs, (*x.shape[:2], x.shape[2] - n_taps + 1, n_outputs), options)


LOWERINGS: dict[type, Any] = {BandPass: _band_pass, Halves: _halves, PacketCoefficients: _packets, CSP: _csp}
