"""Running any recurrent cell over a sequence: step by step, and a long sequence in a loop over blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from math import ceil

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import Graph, Op, Tensor, constant

Take = Callable[[int, int], Tensor]
"""`(start, size)` to those values of this step's input."""
Step = Callable[[Graph, Take, Sequence[Tensor]], list[Tensor]]
"""From a state to the next, whose first tensor is the step's output."""

# The interpreter's start-up time and memory grow with every unrolled step.
LONGEST_UNROLLED = 400
_LONGEST_BLOCK = 128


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
        outputs, state = _looped(graph, step, blocks, width, state, all_steps)
    rest, state = _unrolled(graph, step, rows, width, range(n_looped, n_steps), state)
    if not all_steps:
        return state[0], state
    return graph.reshape(graph.concatenate(outputs + rest, 1), (n, n_steps, -1)), state


def _unrolled(
    graph: Graph, step: Step, rows: Tensor, width: int, steps: range, state: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    def take(at: int, start: int, size: int) -> Tensor:
        return graph.slice(rows, 1, at * width + start, size)

    outputs = []
    for at in steps:
        state = step(graph, partial(take, at), state)
        outputs.append(state[0])
    return outputs, list(state)


def _looped(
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
        outputs, after = _unrolled(body, step, rows, width, range(size // width), carried[: len(state)])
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
