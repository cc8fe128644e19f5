"""Running a recurrence without keeping state between calls.

`run_steps` takes any cell through a sequence: step by step, and a long sequence in a loop over blocks.

An LSTM has four forms of its own: unrolled, fused, in a loop, and in chunks. Each takes one sequence
`[1, n_steps, n_inputs]` for every direction, already in the order in which that direction reads it, and
returns every direction's outputs in that same order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from scipy.linalg import block_diag

from seizure_tf.export.graph import Array, Function, Graph, Op, Tensor, constant, unary

Take = Callable[[int, int], Tensor]
"""`(start, size)` to those values of this step's input."""
Step = Callable[[Graph, Take, Sequence[Tensor]], list[Tensor]]
"""From a state to the next, whose first tensor is the step's output."""

# The interpreter's start-up time and memory grow with every unrolled step.
LONGEST_UNROLLED = 400
_LONGEST_BLOCK = 128
# Chunks that run side by side: a whole number of vectors on every processor.
_CHUNK_COUNTS = (16, 32, 48, 64)
# A step's calls cost as much as the arithmetic of this many chunks. The interpreter's data on thousands of
# operators does not stay in the cache, and those misses make the slowest calls.
_STEP_COST = 100
# The last steps weigh most in the last output, so they never go in blocks.
_SINGLE_STEPS_FRACTION = 0.1
# With feedback of at most this size, a gate whose input is capped so is still fully open, and still right.
_MOST_FEEDBACK, _INPUT_CAP = 32, 50
_INPUT, _FORGET, _CANDIDATE, _OUTPUT = range(4)


def run_steps(
    graph: Graph, step: Step, x: Tensor, state: Sequence[Tensor], all_steps: bool
) -> tuple[Tensor, list[Tensor]]:
    """The outputs for `x`, `[n, n_steps, width]`, at all steps or at the last; and the last state."""
    n, n_steps, width = x.shape
    n_blocks = ceil(n_steps / _LONGEST_BLOCK) if n_steps > LONGEST_UNROLLED else 0
    n_looped = n_steps // n_blocks * n_blocks if n_blocks else 0
    rows, outputs = graph.reshape(x, (n, -1)), list[Tensor]()
    if n_blocks:
        blocks = graph.reshape(graph.slice(rows, 1, 0, n_looped * width), (n, n_blocks, -1))
        outputs, state = _in_a_loop(graph, step, blocks, width, state, all_steps)
    rest, state = _step_by_step(graph, step, rows, width, range(n_looped, n_steps), state)
    if not all_steps:
        return state[0], state
    return graph.reshape(graph.concatenate(outputs + rest, 1), (n, n_steps, -1)), state


def _step_by_step(
    graph: Graph, step: Step, rows: Tensor, width: int, steps: range, state: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    def take(at: int, start: int, size: int) -> Tensor:
        return graph.slice(rows, 1, at * width + start, size)

    outputs = []
    for at in steps:
        state = step(graph, partial(take, at), state)
        outputs.append(state[0])
    return outputs, list(state)


def _in_a_loop(
    graph: Graph, step: Step, blocks: Tensor, width: int, state: Sequence[Tensor], all_steps: bool
) -> tuple[list[Tensor], list[Tensor]]:
    """One turn for each of `blocks`, `[n, n_blocks, steps * width]`."""
    graph.takes_batches = False
    n, n_blocks, size = blocks.shape
    n_values = size // width * state[0].shape[1]
    queue = [graph.pad(state[0], {1: (0, n_blocks * n_values - state[0].shape[1])})] if all_steps else []
    variables = [constant(0, np.int32), blocks, *state, *queue]

    def fresh() -> list[Tensor]:
        return [Tensor(variable.shape, variable.dtype) for variable in variables]

    condition = Graph(fresh(), [Tensor((), np.bool_)])
    limit = constant(n_blocks, np.int32)
    condition.ops.append(Op("LESS", [condition.inputs[0], limit], condition.outputs, layer=graph.layer))

    body = Graph(fresh(), layer=graph.layer)
    turn, inner_blocks, *carried = body.inputs
    with body.marking(fixed=True):
        rows = body.emit("GATHER", [inner_blocks, turn], (n, size), schema.GatherOptionsT(axis=1))
        outputs, after = _step_by_step(body, step, rows, width, range(size // width), carried[: len(state)])
        if all_steps:  # each turn pushes its outputs in at the end
            earlier = body.slice(carried[-1], 1, n_values, (n_blocks - 1) * n_values)
            after.append(body.concatenate([earlier, body.concatenate(outputs, 1)], 1))
        next_turn = body.add(turn, constant(1, np.int32))
        next_turn.dtype = np.int32

    loop = Op("WHILE", variables, fresh(), schema.WhileOptionsT(), layer=graph.layer, repeats=n_blocks)
    loop.subgraphs["condSubgraphIndex"] = condition
    loop.subgraphs["bodySubgraphIndex"] = body.computing([next_turn, inner_blocks, *after])
    graph.ops.append(loop)
    return loop.outputs[2 + len(state) :], loop.outputs[2 : 2 + len(state)]


@dataclass(frozen=True)
class Cell:
    """Weights as `[gate, unit, input]`, with the gates in Keras's order: input, forget, candidate, output."""

    kernel: Array
    recurrent: Array
    bias: Array

    @property
    def n_units(self) -> int:
        return self.bias.shape[1]


def _advance(
    graph: Graph, gates: Tensor, memory: Tensor | None, axis: int, *functions: Function
) -> list[Tensor]:
    """One step's output and memory, from the four gates along `axis` before their activations."""
    gate, squash = functions or (unary("LOGISTIC"), unary("TANH"))
    # Calls cost more than arithmetic here, so one sigmoid covers all four, and a quarter of it goes unused.
    admit, keep, _, show = graph.split(gate(graph, gates), axis, 4)
    update = graph.multiply(admit, squash(graph, _gate(graph, gates, _CANDIDATE, axis)))
    if memory is not None:
        update = graph.add(graph.multiply(keep, memory), update)
    return [graph.multiply(show, squash(graph, update)), update]


def lstm_step(cell: Cell, *functions: Function) -> Step:
    """`functions` take the places of the gates' sigmoid and of tanh."""
    recurrent = constant(cell.recurrent.reshape(4 * cell.n_units, -1))

    def step(graph: Graph, take: Take, state: Sequence[Tensor]) -> list[Tensor]:
        gates = graph.add(take(0, 4 * cell.n_units), graph.dense(state[0], recurrent, None, "recurrent"))
        return _advance(graph, gates, state[1], 1, *functions)

    return step


def _gate(graph: Graph, gates: Tensor, gate: int, axis: int) -> Tensor:
    n_units = gates.shape[axis] // 4
    return graph.slice(gates, axis, gate * n_units, n_units)


def _advance_block(graph: Graph, gates: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
    """The output and memory after several steps, from `[1, steps, gates]`. Only the memory goes singly."""
    n_steps, n_units = gates.shape[1], gates.shape[2] // 4
    opened = graph.unary("LOGISTIC", gates)

    def gate_at(gate: int, step: int) -> Tensor:
        corner, size = constant((0, step, gate * n_units), np.int32), constant((-1, 1, n_units), np.int32)
        return graph.emit("SLICE", [opened, corner, size], (1, 1, n_units))

    candidates = graph.unary("TANH", _gate(graph, gates, _CANDIDATE, 2))
    updates = graph.multiply(_gate(graph, opened, _INPUT, 2), candidates)
    for step in range(n_steps):
        memory = graph.add(graph.multiply(gate_at(_FORGET, step), memory), graph.slice(updates, 1, step, 1))
    return graph.multiply(gate_at(_OUTPUT, n_steps - 1), graph.unary("TANH", memory)), memory


def unrolled(graph: Graph, x: Tensor, cell: Cell, all_steps: bool, block: int = 1) -> Tensor:
    """The input is projected for all steps at once, which leaves one small product in each step.

    It is exact with a `block` of 1. The steps of a longer one have their gates computed together: each from
    its own input, but all from one estimate of the output before them. That is near only where the outputs
    change slowly, and it does not give `all_steps`.
    """
    projected = _projected(graph, x, cell)
    # One cap for all steps saves a call in each. A block's estimate of the output can reach `2 - 1 / block`.
    is_bounded = bool(np.abs(cell.recurrent).sum(axis=2).max() * (2 - 1 / block) <= _MOST_FEEDBACK)
    if is_bounded:
        projected = graph.binary("MINIMUM", projected, constant([_INPUT_CAP]))
    with graph.marking(is_bounded=is_bounded):
        return _each_step(graph, projected, cell, all_steps, block)


def _projected(graph: Graph, x: Tensor, cell: Cell) -> Tensor:
    kernel = constant(cell.kernel.reshape(4 * cell.n_units, -1))
    return graph.dense(x, kernel, constant(cell.bias.ravel()), "recurrent")


def _each_step(graph: Graph, projected: Tensor, cell: Cell, all_steps: bool, block: int) -> Tensor:
    n_steps, n_units = projected.shape[1], cell.n_units
    recurrent = constant(cell.recurrent.reshape(4 * n_units, -1))
    output, memory = _advance(graph, graph.slice(projected, 1, 0, 1), None, 2)
    outputs = [output]

    n_blocks = int((n_steps - 1) * (1 - _SINGLE_STEPS_FRACTION)) // block if block > 1 else 0
    # The estimate carries the change over the last block on to the middle of this one.
    lead = (block - 1) / (2 * block)
    leading = constant(cell.recurrent.reshape(4 * n_units, -1) * (1 + lead))
    for start in range(1, n_blocks * block, block):
        earlier = graph.multiply(outputs[-2:][0], constant([-lead / (1 + lead)]))
        feedback = graph.dense(graph.add(output, earlier), leading, None, "recurrent")
        gates = graph.add(graph.slice(projected, 1, start, block), feedback)
        output, memory = _advance_block(graph, gates, memory)
        outputs.append(output)
    for step in range(1 + n_blocks * block, n_steps):
        from_input = graph.slice(projected, 1, step, 1)
        gates = graph.add(from_input, graph.dense(output, recurrent, None, "recurrent"))
        output, memory = _advance(graph, gates, memory, 2)
        outputs.append(output)
    return graph.concatenate(outputs, 1) if all_steps else graph.reshape(output, (1, n_units))


def fused(graph: Graph, sequences: Sequence[Tensor], cells: Sequence[Cell]) -> list[Tensor]:
    """Exact at any length. All directions share one operator, with their matrices along the diagonal."""
    graph.takes_batches = False
    x = graph.concatenate(sequences, 2)
    n_units = sum(cell.n_units for cell in cells)
    kernels = [constant(block_diag(*(cell.kernel[gate] for cell in cells))) for gate in range(4)]
    recurrents = [constant(block_diag(*(cell.recurrent[gate] for cell in cells))) for gate in range(4)]
    biases = [constant(np.concatenate([cell.bias[gate] for cell in cells])) for gate in range(4)]
    # The operator leaves its last state in these two variables, so every call begins by clearing them.
    states = [Tensor((1, n_units), is_variable=True) for _ in range(2)]
    for state in states:
        graph.ops.append(Op("ZEROS_LIKE", [constant(np.zeros(state.shape))], [state], layer=graph.layer))
    options = schema.UnidirectionalSequenceLSTMOptionsT(schema.ActivationFunctionType.TANH)
    peepholes, projection, layer_norms = [None] * 3, [None] * 2, [None] * 4
    inputs = [x, *kernels, *recurrents, *peepholes, *biases, *projection, *states, *layer_norms]
    y = graph.emit("UNIDIRECTIONAL_SEQUENCE_LSTM", inputs, (1, x.shape[1], n_units), options)
    return graph.split(y, 2, len(cells))


def highest_gate(op: Op, x: Array) -> float:
    """The most that a sigmoid of a `fused` operator can be given for its input `x`, whatever the state."""
    kernels, recurrents, biases = ([t.data for t in op.inputs[start : start + 4]] for start in (1, 5, 12))
    return max(
        float(np.max(x @ kernels[gate].T + np.abs(recurrents[gate]).sum(axis=1) + biases[gate]))
        for gate in (_INPUT, _FORGET, _OUTPUT)
    )


def looped(graph: Graph, x: Tensor, cell: Cell) -> Tensor:
    """Exact at any length, and slower than `fused`. But its sigmoids are operators, which can be capped."""
    at_rest = [constant(np.zeros((1, cell.n_units)))] * 2
    return run_steps(graph, lstm_step(cell), _projected(graph, x, cell), at_rest, all_steps=True)[0]


def chunked(graph: Graph, sequences: Sequence[Tensor], cells: Sequence[Cell], warm_up: int) -> list[Tensor]:
    """Approximate: right only if the cell forgets what it saw more than `warm_up` steps ago.

    The sequence is cut into chunks that run side by side, one in each vector lane. Every lane first runs
    through the steps before a chunk's end, then hands its state to the next lane.
    """
    graph.takes_batches = False
    n_directions, n_units = len(cells), cells[0].n_units
    _, n_steps, n_inputs = sequences[0].shape
    # Every chunk repeats the warm-up, so a long one is cheaper with fewer of them.
    n_chunks = min(_CHUNK_COUNTS, key=lambda n: (n_steps / n + warm_up) * (_STEP_COST + n))
    length = ceil(n_steps / n_chunks)

    x = graph.pad(graph.concatenate(sequences, 0), {1: (0, length * n_chunks - n_steps)})
    x = graph.transpose(graph.reshape(x, (n_directions, n_chunks, length * n_inputs)), (0, 2, 1))
    x = graph.pad(graph.reshape(x, (n_directions, length, n_inputs, n_chunks)), {2: (0, 1)})
    x = graph.add(x, constant(np.eye(n_inputs + 1)[:, -1:]))  # a last input of 1 meets the bias
    x = graph.reshape(x, (n_directions, length * (n_inputs + 1), n_chunks))
    samples = [graph.slice(x, 1, step * (n_inputs + 1), n_inputs + 1) for step in range(length)]
    matrix = np.stack([np.concatenate([c.recurrent, c.kernel, c.bias[..., None]], axis=2) for c in cells])
    weights = constant(matrix.reshape(n_directions, 4 * n_units, -1))

    def handed_on(state: Tensor) -> Tensor:
        return graph.pad(graph.slice(state, 2, 0, n_chunks - 1), {2: (1, 0)})

    output, memory = constant(np.zeros((n_directions, n_units, n_chunks))), None
    outputs = []
    for step in range(-warm_up, length):
        if memory is not None and step % length == 0:
            output, memory = handed_on(output), handed_on(memory)
        columns = graph.concatenate([output, samples[step % length]], 1)
        output, memory = _advance(graph, graph.matmul(weights, columns), memory, 1)
        outputs.append(output)

    y = graph.transpose(graph.concatenate(outputs[warm_up:], 1), (0, 2, 1))
    y = graph.slice(graph.reshape(y, (n_directions, n_chunks * length, n_units)), 1, 0, n_steps)
    return graph.split(y, 0, n_directions)
