"""A Keras model to flatbuffers, in this process. `export_run` does it in a child."""

from collections.abc import Sequence
from functools import cache, partial

import keras

from seizure_tf.export.compression.budget import ERROR_BUDGET, FLOAT32_ERROR_BUDGET, Probe
from seizure_tf.export.compression.lstms import LstmForms, exact_forms, fastest_forms
from seizure_tf.export.compression.search import Compressed, compress_layers
from seizure_tf.export.conversion import Conversion
from seizure_tf.export.costs import INT8_HANDICAP, least_cost, stored_cost
from seizure_tf.export.graph import Array, Graph, multiply_adds
from seizure_tf.export.graph_runner import survives_resizing
from seizure_tf.export.lowering.lower import lower_plain
from seizure_tf.export.lowering.passes.lanes import fit_to_lanes
from seizure_tf.export.lowering.sigmoids import with_capped_sigmoids
from seizure_tf.export.quantization.calibration import TOLERATED_ERROR, calibrated_int8, observe
from seizure_tf.export.quantization.coverage import coverage_of
from seizure_tf.export.quantization.quantize import to_dynamic, to_float16
from seizure_tf.export.serialize import with_one_dense_scale, write_graph


def convert(
    model: keras.Model,
    precisions: Sequence[str],
    calibration: Array,
    exact: bool = False,
    int8_tolerance: float | None = None,
    for_micro: bool = False,
) -> list[Conversion]:
    """One conversion for each precision. `calibration` is `[n, n_times, n_chans]` of training windows.

    An `exact` one differs from the model by rounding alone. A smaller `int8_tolerance` leaves more in float.
    One `for_micro` has only the int8 forms that every release of TFLite Micro computes correctly.
    """
    lower = partial(lower_plain, model)
    as_it_is = exact_forms(lower, calibration)
    probe = Probe(as_it_is.graph, calibration)
    tolerance = TOLERATED_ERROR if int8_tolerance is None else int8_tolerance

    @cache
    def approximated(budget: float) -> tuple[LstmForms, Compressed, Compressed]:
        """The LSTMs' fastest forms, the graph with them, and that graph with its other layers compressed."""
        graph, forms, error = fastest_forms(lower, as_it_is, probe, budget) if budget else as_it_is
        whole = Compressed(graph, [], error)
        return forms, whole, compress_layers(whole, probe, budget) if budget else whole

    conversions = []
    for precision in precisions:
        budget = 0.0 if exact else FLOAT32_ERROR_BUDGET if precision == "float32" else ERROR_BUDGET
        forms, whole, compressed = approximated(budget)
        store = partial(_stored, precision, calibration, tolerance, for_micro)
        stored = store(compressed.graph)
        # A factorized layer may not bear int8, and then the whole one can be the faster.
        if compressed.layers and stored_cost(stored) >= sum(map(least_cost, fit_to_lanes(whole.graph).ops)):
            unchanged = store(whole.graph)
            if stored_cost(unchanged) <= stored_cost(stored):
                compressed, stored = whole, unchanged
        content = write_graph(stored)
        conversions.append(
            Conversion(
                precision,
                with_one_dense_scale(content) if for_micro else content,
                lstms=forms.report,
                **vars(coverage_of(stored, precision)),
                multiply_adds=sum(map(multiply_adds, stored.ops)),
                cuts=compressed.layers,
                approximation={"error": compressed.error, "budget": budget}
                if compressed.layers or compressed.error
                else None,
            )
        )
    return conversions


def _stored(
    precision: str, calibration: Array, int8_tolerance: float, for_micro: bool, graph: Graph
) -> Graph:
    graph = fit_to_lanes(graph, INT8_HANDICAP if precision in ("int8", "dynamic") else 0)
    graph.takes_batches = graph.takes_batches and survives_resizing(graph, calibration[[0, -1, 0]])
    if precision == "int8":
        graph = calibrated_int8(graph, calibration, int8_tolerance, for_micro)
    elif precision == "dynamic":
        graph = to_dynamic(graph, observe(graph, calibration))
    elif precision == "float16":
        graph = to_float16(graph)
    return with_capped_sigmoids(graph)
