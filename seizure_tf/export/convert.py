"""A Keras model to flatbuffers, in this process. `export_run` does it in a child."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np

from seizure_tf.export.calibration import calibrated_int8, observe
from seizure_tf.export.conversion import Conversion
from seizure_tf.export.coverage import coverage_of
from seizure_tf.export.graph import Array, Graph, Tensor
from seizure_tf.export.graph_runner import each_output, run_graph, survives_resizing
from seizure_tf.export.lowering import recurrence
from seizure_tf.export.lowering.lower import lower
from seizure_tf.export.quantize import to_dynamic, to_float16
from seizure_tf.export.serialize import write_graph

LONGEST_UNROLLED = 400
WARM_UPS = (64, 128, 192, 256, 384, 512, 768)
# With a warm-up beyond this share of the sequence, the exact operator is as fast.
_LONGEST_WARM_UP_SHARE = 0.2
# How far a chunked LSTM may be from the exact one in any output at any step, and from Keras in a probability.
CHUNK_TOLERANCE = 1e-3
_MAX_PROOF_WINDOWS = 32


def convert(model: keras.Model, precisions: Sequence[str], calibration: Array) -> list[Conversion]:
    """One conversion for each precision. `calibration` is `[n, n_times, n_chans]` of training windows."""
    graph, lstms = _lower_checked(model, calibration)
    graph.takes_batches = graph.takes_batches and survives_resizing(graph, calibration[[0, -1, 0]])
    rewrites: dict[str, Any] = {
        "float32": lambda graph: graph,
        "float16": to_float16,
        "dynamic": lambda graph: to_dynamic(graph, observe(graph, calibration)),
        "int8": lambda graph: calibrated_int8(graph, calibration),
    }
    conversions = []
    for precision in precisions:
        stored = rewrites[precision](graph)
        coverage = vars(coverage_of(stored, precision))
        conversions.append(Conversion(precision, write_graph(stored), lstms=lstms, **coverage))
    return conversions


@dataclass
class _Lstms:
    """Picks each LSTM's lowering, and remembers what it picked. Long ones are exact without a `warm_up`."""

    warm_up: int | None = None
    report: list[dict[str, Any]] = field(default_factory=list)
    long_outputs: list[Tensor] = field(default_factory=list)

    def __call__(
        self, graph: Graph, sequences: Sequence[Tensor], cells: Sequence[recurrence.Cell], all_steps: bool
    ) -> list[Tensor]:
        _, n_steps, _ = sequences[0].shape
        entry: dict[str, Any] = {"layer": graph.layer, "n_steps": n_steps}
        self.report.append(entry)
        if n_steps <= LONGEST_UNROLLED:
            entry["lowering"] = "unrolled"
            return [
                recurrence.unrolled(graph, x, cell, all_steps)
                for x, cell in zip(sequences, cells, strict=True)
            ]
        if self.warm_up is None:
            entry["lowering"] = "fused"
            outputs = recurrence.fused(graph, sequences, cells)
        else:
            entry |= {"lowering": "chunked", "warm_up_steps": self.warm_up}
            outputs = recurrence.chunked(graph, sequences, cells, self.warm_up)
        self.long_outputs += outputs
        if all_steps:
            return outputs
        return [graph.reshape(graph.slice(y, 1, n_steps - 1, 1), (1, y.shape[2])) for y in outputs]


def _lower_checked(model: keras.Model, calibration: Array) -> tuple[Graph, list[dict[str, Any]]]:
    """The graph with the shortest warm-up that these weights allow, or else the exact one."""
    exact_lstms = _Lstms()
    exact = lower(model, exact_lstms)
    if not exact_lstms.long_outputs:
        return exact, exact_lstms.report

    windows = calibration[:: -(-len(calibration) // _MAX_PROOF_WINDOWS)]
    expected_outputs = list(each_output(exact.computing(exact_lstms.long_outputs), windows))
    longest = _LONGEST_WARM_UP_SHARE * min(output.shape[1] for output in exact_lstms.long_outputs)
    for warm_up in (steps for steps in WARM_UPS if steps <= longest):
        lstms = _Lstms(warm_up)
        graph = lower(model, lstms)
        outputs = each_output(graph.computing(lstms.long_outputs), windows)
        if not all(all(map(_close, *both)) for both in zip(outputs, expected_outputs, strict=True)):
            continue
        if _close(run_graph(graph, windows), model.predict_on_batch(windows)):
            return graph, lstms.report
    return exact, exact_lstms.report


def _close(found: Array, expected: Array) -> bool:
    return bool(np.abs(found - expected).max() <= CHUNK_TOLERANCE)
