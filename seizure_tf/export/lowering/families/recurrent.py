"""LSTM, GRU and SimpleRNN, one way or both. A plain LSTM goes to the faster forms of `recurrence`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from keras import activations, layers, tree

from seizure_tf.errors import InputError
from seizure_tf.export.graph import Array, Graph, Tensor, array, constant, operand
from seizure_tf.export.lowering import recurrence, trunk
from seizure_tf.export.lowering.families import Lowering
from seizure_tf.export.lowering.families.activations import FUNCTIONS
from seizure_tf.export.lowering.recurrence import Step, Take, run_steps

LstmLowering = Callable[[Graph, Sequence[Tensor], Sequence[recurrence.Cell], bool], list[Tensor]]
"""`(graph, a sequence for each direction, their cells, all_steps)` to each direction's result."""


def _biases(cell: Any) -> Array:
    """The input's bias, and in a second row the state's, which only some GRUs have."""
    biases = np.zeros((2, cell.kernel.shape[1]))
    if cell.use_bias:
        rows = np.atleast_2d(array(cell.bias))
        biases[: len(rows)] = rows
    return biases


def _simple_step(cell: Any) -> Step:
    matrix, squash = constant(array(cell.recurrent_kernel).T), FUNCTIONS[cell.activation]

    def step(graph: Graph, take: Take, state: Sequence[Tensor]) -> list[Tensor]:
        total = graph.add(take(0, cell.units), graph.dense(state[0], matrix, None, "recurrent"))
        return [squash(graph, total)]

    return step


def _gru_step(cell: Any) -> Step:
    n, whole = cell.units, array(cell.recurrent_kernel).T
    matrix, bias = constant(whole), constant(_biases(cell)[1])
    for_gates, for_candidate = constant(whole[: 2 * n]), constant(whole[2 * n :])
    gate, squash = FUNCTIONS[cell.recurrent_activation], FUNCTIONS[cell.activation]

    def step(graph: Graph, take: Take, state: Sequence[Tensor]) -> list[Tensor]:
        def gates(from_state: Tensor) -> list[Tensor]:
            return graph.split(gate(graph, graph.add(take(0, 2 * n), from_state)), 1, 2)

        (last,) = state
        if cell.reset_after:
            product = graph.dense(last, matrix, bias, "recurrent")
            keep, reset = gates(graph.slice(product, 1, 0, 2 * n))
            recalled = graph.multiply(reset, graph.slice(product, 1, 2 * n, n))
        else:
            keep, reset = gates(graph.dense(last, for_gates, None, "recurrent"))
            recalled = graph.dense(graph.multiply(reset, last), for_candidate, None, "recurrent")
        candidate = squash(graph, graph.add(take(2 * n, n), recalled))
        return [graph.add(candidate, graph.multiply(keep, graph.binary("SUB", last, candidate)))]

    return step


def _lstm_step(cell: Any) -> Step:
    functions = FUNCTIONS[cell.recurrent_activation], FUNCTIONS[cell.activation]
    return recurrence.lstm_step(_cell_of(cell), *functions)


_ONE_WAY = (layers.LSTM, layers.GRU, layers.SimpleRNN, layers.RNN)
_STEPS = {layers.SimpleRNNCell: _simple_step, layers.GRUCell: _gru_step, layers.LSTMCell: _lstm_step}


def _is_known(layer: Any) -> bool:
    if layer.stateful:
        raise InputError(
            f"The layer {layer.name!r} is stateful, but an exported file classifies each window by itself. "
            "Build it with stateful=False, and copy the weights over."
        )
    if type(layer) not in _ONE_WAY or type(layer.cell) not in _STEPS:
        return False
    functions = {layer.cell.activation, getattr(layer.cell, "recurrent_activation", activations.sigmoid)}
    return functions <= FUNCTIONS.keys() - {activations.softmax}


def _is_plain_lstm(cell: Any) -> bool:
    usual = (activations.tanh, activations.sigmoid)
    return type(cell) is layers.LSTMCell and (cell.activation, cell.recurrent_activation) == usual


def _cell_of(cell: Any) -> recurrence.Cell:
    kernel, recurrent = (array(w).T.reshape(4, cell.units, -1) for w in (cell.kernel, cell.recurrent_kernel))
    return recurrence.Cell(kernel, recurrent, _biases(cell)[0].reshape(4, -1))


def _stepped(graph: Graph, layer: Any, x: Tensor, state: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    cell = layer.cell
    projected = trunk.dense(graph, x, trunk.Weights(array(cell.kernel), _biases(cell)[0]))
    with graph.marking(fixed=True):
        if layer.go_backwards:
            projected = graph.reverse(projected, 1)
        if not state:  # a constant would not grow with the batch
            some = graph.slice(graph.reshape(projected, (x.shape[0], -1)), 1, 0, cell.units)
            state = [graph.multiply(some, constant([0]))] * len(layer.state_size)
        return run_steps(graph, _STEPS[type(cell)](cell), projected, state, layer.return_sequences)


def _recurrent(
    lstm: LstmLowering | None, graph: Graph, layer: Any, x: Tensor, initial_state: Any = None
) -> Any:
    ways = [layer] if type(layer) in _ONE_WAY else [layer.forward_layer, layer.backward_layer]
    if not all(map(_is_known, ways)):
        return None
    cells, first = [way.cell for way in ways], ways[0]
    is_plain = x.shape[0] == 1 and initial_state is None and not first.return_state
    if lstm and is_plain and all(_is_plain_lstm(cell) and cell.units == first.cell.units for cell in cells):
        with graph.marking(fixed=True):
            sequences = [graph.reverse(x, 1) if way.go_backwards else x for way in ways]
            outputs, states = lstm(graph, sequences, list(map(_cell_of, cells)), first.return_sequences), []
    else:
        given = [] if initial_state is None else list(map(operand, tree.flatten(initial_state)))
        each = len(given) // len(ways)
        runs = [_stepped(graph, way, x, given[i * each : (i + 1) * each]) for i, way in enumerate(ways)]
        outputs = [y for y, _ in runs]
        states = [tensor for _, state in runs for tensor in state if first.return_state]
    results = (*(outputs if len(ways) == 1 else _merged(graph, layer, *outputs)), *states)
    return results if len(results) > 1 else results[0]


def _merged(graph: Graph, layer: Any, forward: Tensor, backward: Tensor) -> list[Tensor]:
    """From each direction's result in the order in which it reads."""
    if layer.return_sequences:
        backward = graph.reverse(backward, 1)
    if layer.merge_mode is None:
        return [forward, backward]
    if layer.merge_mode == "concat":
        return [graph.concatenate([forward, backward], len(forward.shape) - 1)]
    y = graph.binary("MUL" if layer.merge_mode == "mul" else "ADD", forward, backward)
    return [graph.multiply(y, constant([0.5])) if layer.merge_mode == "ave" else y]


def lowerings(lstm: LstmLowering | None) -> dict[type, Lowering]:
    return dict.fromkeys((*_ONE_WAY, layers.Bidirectional), partial(_recurrent, lstm))
