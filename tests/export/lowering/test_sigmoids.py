"""Sigmoids that are given what 32-bit ARM gets wrong. `tests/boards` runs the same files there."""

import numpy as np
import pytest

from seizure_tf.export.convert import convert
from seizure_tf.export.graph_runner import each_output
from seizure_tf.export.lowering.sigmoids import FIRST_WRONG_INPUT
from seizure_tf.export.serialize import read_graph
from tests.boards.second_runtime import answers_on_second_runtime
from tests.export.answers import answers, operators
from tests.export.lowering.high_gates import MODELS, with_high_gates


@pytest.mark.parametrize("name", MODELS)
def test_every_sigmoid_is_capped_and_the_answers_stay(name):
    model, windows = with_high_gates(name)
    (conversion,) = convert(model, ["float32"], windows, exact=True)
    expected = model.predict_on_batch(windows)
    np.testing.assert_allclose(answers(conversion.flatbuffer, windows), expected, rtol=1e-5, atol=1e-5)

    graph = read_graph(conversion.flatbuffer)
    outside, every = ({op.kind for op in ops} for ops in (graph.ops, [op for op, _ in graph.every_op()]))
    assert "LOGISTIC" in every
    assert "UNIDIRECTIONAL_SEQUENCE_LSTM" not in every
    if "LOGISTIC" in outside:
        given = graph.computing([op.inputs[0] for op in graph.ops if op.kind == "LOGISTIC"])
        assert max(x.max() for xs in each_output(given, windows) for x in xs) < FIRST_WRONG_INPUT
    for body in (body for op in graph.ops for body in op.subgraphs.values()):
        capped = {op.outputs[0] for op in body.ops if op.kind == "MINIMUM"}
        assert all(op.inputs[0] in capped for op in body.ops if op.kind == "LOGISTIC")


@pytest.mark.parametrize(("name", "n_caps"), [("lstm", 1), ("lstm with strong feedback", 8)])
def test_one_cap_serves_all_steps_unless_the_feedback_is_strong(name, n_caps):
    model, windows = with_high_gates(name)
    (conversion,) = convert(model, ["float32"], windows, exact=True)
    assert operators(conversion.flatbuffer).count("MINIMUM") == n_caps


@pytest.mark.parametrize(
    ("gain", "exact", "lowering", "is_capped"),
    [
        (1, True, "looped", True),
        (0.3, True, "looped", True),
        (0.2, True, "fused", False),
        (1, False, "chunked", True),
        (0.2, False, "chunked", False),
    ],
)
def test_a_long_lstm_is_capped_only_if_its_gates_come_near(gain, exact, lowering, is_capped):
    model, windows = with_high_gates("long lstm")
    (conversion,) = convert(model, ["float32"], windows * np.float32(gain), exact=exact)
    assert (conversion.lstms[0]["lowering"], conversion.is_exact) == (lowering, exact)
    kinds = {op.kind for op, _ in read_graph(conversion.flatbuffer).every_op()}
    assert ("MINIMUM" in kinds) == is_capped


def test_a_looped_lstm_works_in_every_precision_on_both_runtimes(tmp_path):
    model, windows = with_high_gates("long lstm")
    windows[:, -2:], windows[:, :2] = windows[:, :2].copy(), 88  # so that the answers are not saturated
    expected, jobs = model.predict_on_batch(windows), []
    for conversion in convert(model, ["float16", "dynamic", "int8"], windows, exact=True):
        assert conversion.lstms[0]["lowering"] == "looped"
        np.testing.assert_allclose(answers(conversion.flatbuffer, windows), expected, atol=0.01)
        jobs.append((tmp_path / f"{conversion.precision}.tflite", windows))
        jobs[-1][0].write_bytes(conversion.flatbuffer)
    for found in answers_on_second_runtime(jobs):
        np.testing.assert_allclose(found, expected, atol=0.01)
