"""Choosing each LSTM's form: the fastest that these weights allow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from math import ceil
from typing import Any, NamedTuple

import keras
import numpy as np

from seizure_tf.export.compression.budget import ERROR_BUDGET, Probe
from seizure_tf.export.costs import least_cost, total_cost
from seizure_tf.export.graph import Array, Graph, Tensor
from seizure_tf.export.graph_runner import each_output
from seizure_tf.export.lowering import recurrence
from seizure_tf.export.lowering.lower import lower
from seizure_tf.export.lowering.sigmoids import FIRST_WRONG_INPUT

WARM_UPS = (32, 64, 96, 128, 160, 192, 224, 256, 320, 384, 512, 768)
BLOCKS = (4, 3, 2)
# With a warm-up beyond this fraction of the sequence, the exact operator is as fast.
_LONGEST_WARM_UP_FRACTION = 0.2
# A float32 file's chunks may be this far from the exact LSTM in any output at any step, and in a probability.
CHUNK_TOLERANCE = 1e-3
_MAX_PROOF_WINDOWS = 32
# LSTMs that take over this fraction of the time may use blocks, and the whole budget. Others leave half of it
# to the other layers: the error of chunks falls steeply with the warm-up, so that costs little.
_LEAST_COST_FRACTION = _BUDGET_FRACTION_OF_CHUNKS = 0.5
_FEWEST_STEPS_IN_BLOCKS = 32
# A long LSTM needs no cap if its gates would bear an input this many times as strong as any in training.
_HEADROOM = 4


@dataclass
class LstmForms:
    """Lowers each LSTM of one graph, and remembers how. With the defaults, all are exact."""

    warm_up: int | None = None
    block: int = 1
    has_high_gates: bool = False
    """Whether the long LSTMs need caps on their sigmoids, which take a tenth of their time."""
    report: list[dict[str, Any]] = field(default_factory=list)
    long_outputs: list[Tensor] = field(default_factory=list)
    blockable: set[str] = field(default_factory=set)
    """The unrolled layers that pass on their last step alone."""

    def __call__(
        self, graph: Graph, sequences: Sequence[Tensor], cells: Sequence[recurrence.Cell], all_steps: bool
    ) -> list[Tensor]:
        _, n_steps, _ = sequences[0].shape
        entry: dict[str, Any] = {"layer": graph.layer, "n_steps": n_steps, "lowering": "unrolled"}
        self.report.append(entry)
        if n_steps <= recurrence.LONGEST_UNROLLED:
            block = 1
            if not all_steps and n_steps >= _FEWEST_STEPS_IN_BLOCKS:
                self.blockable.add(graph.layer)
                block = self.block
            if block > 1:
                entry |= {"lowering": "blocks", "block_steps": block}
            pairs = zip(sequences, cells, strict=True)
            return [recurrence.unrolled(graph, x, cell, all_steps, block) for x, cell in pairs]
        if self.warm_up is not None:
            entry |= {"lowering": "chunked", "warm_up_steps": self.warm_up}
            with graph.marking(is_bounded=not self.has_high_gates):
                outputs = recurrence.chunked(graph, sequences, cells, self.warm_up)
        elif not self.has_high_gates:
            entry["lowering"] = "fused"
            outputs = recurrence.fused(graph, sequences, cells)
        else:
            entry["lowering"] = "looped"
            outputs = [recurrence.looped(graph, x, cell) for x, cell in zip(sequences, cells, strict=True)]
        self.long_outputs += outputs
        if all_steps:
            return outputs
        return [graph.reshape(graph.slice(y, 1, n_steps - 1, 1), (1, y.shape[2])) for y in outputs]


class Lowered(NamedTuple):
    """A float graph, and how it approximates the model."""

    graph: Graph
    forms: LstmForms
    error: float = 0.0
    """What it uses of the error budget."""
    compressed: Sequence[dict[str, Any]] = ()
    """As in a `Conversion`."""


def exact_forms(model: keras.Model, windows: Array) -> Lowered:
    """Long LSTMs are fused, unless their sigmoids need a cap, which that operator cannot be given."""
    graph = lower(model, forms := LstmForms())
    fused = [op for op in graph.ops if op.kind == "UNIDIRECTIONAL_SEQUENCE_LSTM"]
    if fused and any(
        recurrence.highest_gate(op, _HEADROOM * x) >= FIRST_WRONG_INPUT
        for inputs in each_output(graph.computing([op.inputs[0] for op in fused]), windows)
        for op, x in zip(fused, inputs, strict=True)
    ):
        graph = lower(model, forms := LstmForms(has_high_gates=True))
    return Lowered(graph, forms)


def fastest_forms(model: keras.Model, exact: Lowered, probe: Probe, budget: float) -> Lowered:
    """The fastest whose outputs keep to the budget, or else the exact ones.

    A float32 file's warm-up must keep every cell's output at every step within `CHUNK_TOLERANCE` instead.
    """
    graph, forms = exact.graph, exact.forms
    stepped = {entry["layer"] for entry in forms.report} if forms.long_outputs else forms.blockable
    in_steps = sum(least_cost(op) for op in graph.ops if op.layer in stepped)
    takes_most = in_steps > _LEAST_COST_FRACTION * total_cost(graph)
    if forms.long_outputs:
        longest = _LONGEST_WARM_UP_FRACTION * min(output.shape[1] for output in forms.long_outputs)
        choices = [LstmForms(n, has_high_gates=forms.has_high_gates) for n in WARM_UPS if n <= longest]
    elif takes_most:
        choices = [LstmForms(block=block) for block in BLOCKS]
    else:
        return exact
    tries = (Lowered(lower(model, choice), choice) for choice in choices)
    if budget < ERROR_BUDGET or not probe.can_evaluate:
        return _first_equal_at_every_step(tries, exact, probe.windows) if forms.long_outputs else exact
    limit = budget * (1 if takes_most else _BUDGET_FRACTION_OF_CHUNKS)
    for lowered in tries:
        if (error := probe.error(lowered.graph, limit)) <= limit:
            return lowered._replace(error=error)
    return exact


def _first_equal_at_every_step(tries: Iterator[Lowered], exact: Lowered, windows: Array) -> Lowered:
    def outputs(of: Lowered) -> Iterator[Array]:
        graph = of.graph.computing([*of.graph.outputs, *of.forms.long_outputs])
        return chain.from_iterable(each_output(graph, windows[:: ceil(len(windows) / _MAX_PROOF_WINDOWS)]))

    expected = list(outputs(exact))
    for lowered in tries:
        if all(
            np.abs(a - b).max() <= CHUNK_TOLERANCE for a, b in zip(outputs(lowered), expected, strict=True)
        ):
            return lowered
    return exact
