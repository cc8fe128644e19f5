"""A Keras model to flatbuffers, in this process. `export_run` does it in a child."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import keras

from seizure_tf.export.compression.budget import ERROR_BUDGET, FLOAT32_ERROR_BUDGET, Probe
from seizure_tf.export.compression.lstms import Lowered, exact_forms, fastest_forms
from seizure_tf.export.compression.search import compress_layers
from seizure_tf.export.conversion import Conversion, conversion_of
from seizure_tf.export.costs import INT8_HANDICAP, stored_cost, total_cost
from seizure_tf.export.graph import Array, Graph
from seizure_tf.export.graph_runner import survives_resizing
from seizure_tf.export.lowering.passes.lanes import fit_to_lanes
from seizure_tf.export.lowering.sigmoids import with_capped_sigmoids
from seizure_tf.export.quantization.calibration import TOLERATED_ERROR, calibrated_int8, observe
from seizure_tf.export.quantization.quantize import to_dynamic, to_float16
from seizure_tf.export.serialize import with_one_dense_scale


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
    as_it_is = exact_forms(model, calibration)
    probe = Probe(as_it_is.graph, calibration)
    tolerance = TOLERATED_ERROR if int8_tolerance is None else int8_tolerance

    @cache
    def approximated(budget: float) -> tuple[Lowered, Lowered]:
        """With the LSTMs in their fastest forms, and then with the other layers compressed as well."""
        whole = fastest_forms(model, as_it_is, probe, budget)
        return whole, compress_layers(whole, probe, budget)

    def store(graph: Graph, precision: str) -> Graph:
        graph = fit_to_lanes(graph, INT8_HANDICAP if precision in ("int8", "dynamic") else 0)
        graph.takes_batches = graph.takes_batches and survives_resizing(graph, calibration[[0, -1, 0]])
        if precision == "int8":
            graph = calibrated_int8(graph, calibration, tolerance, for_micro)
        elif precision == "dynamic":
            graph = to_dynamic(graph, observe(graph, calibration))
        elif precision == "float16":
            graph = to_float16(graph)
        return with_capped_sigmoids(graph)

    def converted(precision: str) -> Conversion:
        budget = FLOAT32_ERROR_BUDGET if precision == "float32" else ERROR_BUDGET
        whole, chosen = (as_it_is, as_it_is) if exact else approximated(budget)
        stored = store(chosen.graph, precision)
        # A factorized layer may not bear int8, and then the whole one can be the faster.
        if chosen.compressed and stored_cost(stored) >= total_cost(fit_to_lanes(whole.graph)):
            unchanged = store(whole.graph, precision)
            if stored_cost(unchanged) <= stored_cost(stored):
                chosen, stored = whole, unchanged
        conversion = conversion_of(stored, precision)
        if for_micro:
            conversion = replace(conversion, flatbuffer=with_one_dense_scale(conversion.flatbuffer))
        if chosen.compressed or chosen.error:
            conversion = replace(conversion, approximation={"error": chosen.error, "budget": budget})
        return replace(conversion, lstms=chosen.forms.report, compressed=list(chosen.compressed))

    return list(map(converted, precisions))
