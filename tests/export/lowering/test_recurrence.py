import keras
import numpy as np
import pytest
from keras import layers

from seizure_tf.export.convert import CHUNK_TOLERANCE, convert
from seizure_tf.export.graph import Graph, Tensor
from seizure_tf.export.lowering.recurrence import Cell, chunked, fused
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


def lowering_with(forget_bias, n_steps):
    keras.utils.set_random_seed(0)
    window = keras.Input((n_steps, 2))
    model, x = (
        with_forget_bias(keras.Model(window, layers.LSTM(4)(window)), forget_bias),
        noise(3, n_steps, 2),
    )
    (conversion,) = convert(model, ["float32"], x)
    assert np.abs(answers(conversion.flatbuffer, x) - model.predict_on_batch(x)).max() <= CHUNK_TOLERANCE
    return conversion.lstms[0]


def test_a_longer_memory_gets_a_longer_warm_up():
    assert lowering_with(0.0, 3000)["warm_up_steps"] < lowering_with(3.0, 3000)["warm_up_steps"]


def test_no_approximation_where_the_warm_up_would_eat_the_gain():
    assert lowering_with(3.0, 500)["lowering"] == "fused"


def test_bilstm_with_a_long_memory_falls_back_to_an_exact_file_without_state(tmp_path):
    keras.utils.set_random_seed(0)
    model = with_forget_bias(get_model("bilstm").build(10_240, 1, 2, 512.0), 7.0)
    first, second = noise(2, 10_240, 1).cumsum(axis=1)
    windows = np.stack([first, second, first, np.full_like(first, np.nan), first])
    (conversion,) = convert(model, ["float32"], windows[:2])
    assert conversion.lstms == [{"layer": "bilstm", "n_steps": 10_240, "lowering": "fused"}]

    found = answers(conversion.flatbuffer, windows)
    np.testing.assert_allclose(found[:2], model.predict_on_batch(windows[:2]), atol=1e-4)
    assert np.abs(found[0] - found[1]).max() > 0.01
    file = tmp_path / "fused.tflite"
    file.write_bytes(conversion.flatbuffer)
    for again in (found, *answers_on_second_runtime([(file, windows)])):
        np.testing.assert_allclose(again[:2], found[:2], atol=1e-4)
        assert again[0].tolist() == again[2].tolist() == again[4].tolist()
