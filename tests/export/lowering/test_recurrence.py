import keras
import numpy as np
import pytest
from keras import layers

from seizure_tf.export.compression.lstms import CHUNK_TOLERANCE
from seizure_tf.export.convert import convert
from seizure_tf.export.graph import Graph, Tensor
from seizure_tf.export.lowering.recurrence import Cell, chunked, fused, unrolled
from seizure_tf.export.serialize import write_graph
from seizure_tf.models.registry import get_model
from tests.boards.second_runtime import answers_on_second_runtime
from tests.export.answers import answers, noise


def with_forget_bias(model, value):
    """A cell keeps `sigmoid(value)` of its memory at each step."""
    for weight in model.weights:
        if "lstm_cell" in weight.path and weight.name == "bias":
            bias = np.zeros((4, weight.shape[0] // 4))
            bias[0], bias[1] = -value / 2, value
            weight.assign(bias.ravel())
    return model


def graph_of(lowering, n_steps, cells, *arguments):
    graph = Graph([Tensor((1, n_steps, 2))])
    return write_graph(
        graph.computing([graph.concatenate(lowering(graph, graph.inputs * 2, cells, *arguments), 2)])
    )


@pytest.mark.parametrize(("n_steps", "warm_up"), [(128, 126), (150, 189)])
def test_chunks_are_exact_when_the_warm_up_reaches_the_start(n_steps, warm_up):
    cells = [
        Cell(noise(4, 3, 2, seed=s), noise(4, 3, 3, seed=s) / 4, noise(4, 3, seed=s) + 3) for s in (1, 2)
    ]
    x = noise(2, n_steps, 2)
    exact = answers(graph_of(fused, n_steps, cells), x)
    np.testing.assert_allclose(answers(graph_of(chunked, n_steps, cells, warm_up), x), exact, atol=1e-5)
    assert np.abs(answers(graph_of(chunked, n_steps, cells, 4), x) - exact).max() > 0.01


def lowering_with(forget_bias, n_steps, **options):
    keras.utils.set_random_seed(0)
    window = keras.Input((n_steps, 2))
    model, x = (
        with_forget_bias(keras.Model(window, layers.LSTM(4)(window)), forget_bias),
        noise(3, n_steps, 2),
    )
    (conversion,) = convert(model, ["float32"], x, **options)
    assert np.abs(answers(conversion.flatbuffer, x) - model.predict_on_batch(x)).max() <= CHUNK_TOLERANCE
    return conversion.lstms[0]


def test_a_longer_memory_gets_a_longer_warm_up():
    assert lowering_with(0.0, 3000)["warm_up_steps"] < lowering_with(3.0, 3000)["warm_up_steps"]


def test_no_approximation_where_the_warm_up_would_eat_the_gain():
    assert lowering_with(3.0, 500)["lowering"] == "fused"


def test_an_exact_file_has_no_chunks():
    assert lowering_with(0.0, 3000, exact=True)["lowering"] == "fused"


@pytest.mark.parametrize("block", [2, 3, 4])
def test_blocks_are_exact_without_feedback_and_near_with_a_slow_one(block):
    def last_output(cell, block):
        graph = Graph([Tensor((1, 41, 2))])
        return answers(write_graph(graph.computing([unrolled(graph, *graph.inputs, cell, False, block)])), x)

    x, slow = noise(4, 41, 2) + 1, np.array([-3, 5, 0, 3])[:, None] + np.zeros(3)
    without, with_it = (Cell(noise(4, 3, 2) / 2, noise(4, 3, 3, seed=1) * gain, slow) for gain in (0, 1))
    np.testing.assert_allclose(last_output(without, block), last_output(without, 1), atol=1e-6)
    error = np.abs(last_output(with_it, block) - last_output(with_it, 1)).max()
    assert 0 < error < 0.1 * np.abs(last_output(with_it, 1) - last_output(without, 1)).max()


@pytest.mark.parametrize(("feedback", "expected"), [(0.02, "blocks"), (6, "unrolled")])
def test_blocks_are_taken_only_where_the_weights_allow_them(feedback, expected):
    keras.utils.set_random_seed(0)
    window, lstm = keras.Input((40, 2)), layers.LSTM(8)
    model = keras.Model(window, lstm(window))
    lstm.cell.recurrent_kernel.assign(lstm.cell.recurrent_kernel * feedback)
    reference, fast = convert(model, ["float32", "float16"], noise(40, 40, 2))
    assert (reference.lstms[0]["lowering"], fast.lstms[0]["lowering"]) == ("unrolled", expected)
    assert fast.is_exact == (expected == "unrolled")


def test_bilstm_with_a_long_memory_falls_back_to_an_exact_file_without_state(tmp_path):
    keras.utils.set_random_seed(0)
    model = with_forget_bias(get_model("bilstm").build(1280, 1, 2, 512.0), 7.0)
    first, second = noise(2, 1280, 1).cumsum(axis=1)
    windows = np.stack([first, second, first, np.full_like(first, np.nan), first])
    (conversion,) = convert(model, ["float32"], windows[:2])
    assert conversion.lstms == [{"layer": "bilstm", "n_steps": 1280, "lowering": "fused"}]

    found = answers(conversion.flatbuffer, windows)
    np.testing.assert_allclose(found[:2], model.predict_on_batch(windows[:2]), atol=1e-4)
    assert np.abs(found[0] - found[1]).max() > 0.01
    file = tmp_path / "fused.tflite"
    file.write_bytes(conversion.flatbuffer)
    for again in (found, *answers_on_second_runtime([(file, windows)])):
        np.testing.assert_allclose(again[:2], found[:2], atol=1e-4)
        assert again[0].tolist() == again[2].tolist() == again[4].tolist()
