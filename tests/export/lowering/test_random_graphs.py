"""Any graph of the supported layers equals Keras in float32, stays near it in int8, and runs on boards."""

from unittest import mock

import numpy as np
import pytest

from seizure_tf.export.graph_runner import run_graph
from seizure_tf.export.lowering.lower import lower
from seizure_tf.export.lowering.passes.lanes import fit_to_lanes
from seizure_tf.export.quantization.calibration import observe
from seizure_tf.export.quantization.quantize import to_dynamic, to_int8
from seizure_tf.export.serialize import write_graph
from tests.boards.second_runtime import answers_on_second_runtime
from tests.export.answers import noise
from tests.export.lowering.random_models import random_model
from tests.properties import SEARCH

SEEDS = range(50 * (SEARCH or 1))


def relative_error(found, expected):
    return np.sqrt(np.mean((found - expected) ** 2)) / max(np.abs(expected).max(), 0.1)


@pytest.fixture(scope="module")
def cases():
    """By seed: windows, Keras's answers, and the graph in each precision. Int8 is forced on every layer."""
    made = {}

    def case(seed):
        if seed not in made:
            model = random_model(seed)
            with mock.patch("seizure_tf.export.lowering.lower.trace", side_effect=AssertionError("traced")):
                graph = fit_to_lanes(lower(model), handicap=[1.5, 3, 0][seed % 3])
            windows = noise(3, *model.input_shape[1:], seed=seed)
            observed = observe(graph, windows)
            products = [op for op in graph.ops if op.multiply_adds and not op.fixed]
            rounded = {"int8": to_int8(graph, products, observed), "dynamic": to_dynamic(graph, observed)}
            made[seed] = windows, np.asarray(model(windows)), {"float32": graph, **rounded}
        return made[seed]

    return case


LIMITS = {"float32": 1e-5, "int8": 0.06, "dynamic": 0.03}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_graph_answers_as_keras_does(cases, seed):
    windows, expected, graphs = cases(seed)
    for precision, graph in graphs.items():
        found = run_graph(graph, windows)
        assert found.shape == expected.shape
        assert relative_error(found, expected) < LIMITS[precision], precision


def test_random_graphs_run_on_tflite_runtime(cases, tmp_path):
    jobs, wanted = [], []
    for seed in SEEDS:
        windows, expected, graphs = cases(seed)
        for precision, graph in graphs.items():
            file = tmp_path / f"{seed}-{precision}.tflite"
            file.write_bytes(write_graph(graph))
            jobs.append((file, windows))
            wanted.append((expected, LIMITS[precision]))
    for (file, _), found, (expected, limit) in zip(
        jobs, answers_on_second_runtime(jobs), wanted, strict=True
    ):
        assert relative_error(found, expected) < limit, file.name
