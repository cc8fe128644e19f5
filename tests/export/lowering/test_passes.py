"""The work that the exact passes take out. That they keep the answers is for the random graphs to show."""

from collections import Counter

import keras
import numpy as np
import pytest
from keras import layers

from benchmarks import architectures
from seizure_tf.export.conversion import conversion_of
from seizure_tf.export.graph_runner import run_graph
from seizure_tf.export.lowering.lower import lower
from seizure_tf.export.quantization.calibration import calibrated_int8
from tests.export.answers import noise
from tests.export.lowering.random_models import lowered, with_random_weights


def kinds(graph):
    return Counter(op.kind for op in graph.ops if op.kind != "RESHAPE")


def sequence(shape, *steps):
    return with_random_weights(keras.Sequential([keras.Input(shape), *steps]))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (architectures.eegnet, 256 * 16 * (8 + 64) + 64 * 16 * (16 + 16) + 128 * 2),
        (architectures.shallow_convnet, 232 * 25 * 8 * 40 + 11 * 40 * 2),
    ],
)
def test_electrodes_are_not_each_filtered_before_they_are_mixed(build, expected):
    model, windows = with_random_weights(build(256, 8, 2)), noise(2, 256, 8) * 50
    assert lower(model).multiply_adds == expected
    np.testing.assert_allclose(run_graph(lowered(model), windows), model(windows), atol=1e-5)


def test_a_tcn_computes_only_the_steps_that_its_last_one_needs():
    model, windows = with_random_weights(architectures.tcn(512, 4, 2)), noise(2, 512, 4) * 50
    at_every_step = 512 * sum(np.prod(w.shape) for w in model.weights if w.ndim == 3)
    assert lower(model).multiply_adds < at_every_step / 7
    np.testing.assert_allclose(run_graph(lowered(model), windows), model(windows), atol=1e-5)


def test_norms_and_relus_vanish_on_either_side_of_pooling():
    first = [layers.Conv1D(8, 3), layers.MaxPooling1D(), layers.Dropout(0.5), layers.ReLU()]
    second = [layers.BatchNormalization(), layers.Conv1D(8, 3), layers.BatchNormalization(), layers.ReLU()]
    graph = lower(sequence((32, 2), *first, *second))
    assert kinds(graph) == {"CONV_2D": 2, "MAX_POOL_2D": 1}


def test_channels_first_costs_one_transpose():
    first = {"data_format": "channels_first"}

    def block():
        convolution = layers.Conv1D(8, 3, **first)
        return [convolution, layers.BatchNormalization(1), layers.ELU(), layers.AveragePooling1D(2, **first)]

    graph = lower(sequence((4, 32), *block(), *block(), layers.GlobalMaxPooling1D(**first)))
    assert kinds(graph)["TRANSPOSE"] == 1


def test_a_long_depthwise_filter_runs_as_a_matrix():
    (convolution,) = (op for op in lowered(sequence((256, 16), layers.DepthwiseConv1D(64))).ops if op.role)
    assert (convolution.kind, convolution.outputs[0].shape[-1]) == ("CONV_2D", 16 * 16)


def test_wide_attention_heads_read_the_sequence_itself():
    window = keras.Input((10, 8))
    model = keras.Model(window, layers.MultiHeadAttention(4, 64)(window, window))
    assert lower(model).multiply_adds == 2 * 10 * 4 * 8 * (8 + 10)


def test_int8_runs_through_branches_with_one_conversion_each_way():
    def convolution(x, activation=None):
        return layers.Conv1D(32, 3, padding="same", activation=activation)(x)

    window = keras.Input((32, 32))
    x = convolution(window, "elu")
    x = layers.ReLU()(layers.Add()([x, convolution(convolution(x, "swish"))]))
    x = layers.Multiply()([x, layers.Dense(32, "sigmoid")(layers.GlobalAveragePooling1D()(x))])
    x = layers.AveragePooling1D(2)(layers.Concatenate()([convolution(x, "relu"), convolution(x, "gelu")]))
    model = with_random_weights(keras.Model(window, layers.GlobalMaxPooling1D()(convolution(x))))
    windows = noise(8, 32, 32)
    graph = calibrated_int8(lowered(model), windows, tolerance=np.inf)
    assert (kinds(graph)["QUANTIZE"], kinds(graph)["DEQUANTIZE"]) == (1, 1)
    assert conversion_of(graph, "int8").int8_share == 1
    expected = np.asarray(model(windows))
    assert np.abs(run_graph(graph, windows) - expected).max() < 0.04 * np.ptp(expected)


@pytest.mark.parametrize("all_steps", [True, False])
def test_a_long_recurrence_runs_in_a_loop(all_steps, monkeypatch):
    monkeypatch.setattr("seizure_tf.export.lowering.recurrence.LONGEST_UNROLLED", 8)
    monkeypatch.setattr("seizure_tf.export.lowering.recurrence._LONGEST_BLOCK", 6)
    model, windows = sequence((23, 2), layers.GRU(30, return_sequences=all_steps)), noise(3, 23, 2)
    graph = lowered(model)
    assert kinds(graph)["WHILE"] == 1
    assert graph.multiply_adds == 23 * (2 + 30) * 90
    np.testing.assert_allclose(run_graph(graph, windows), model(windows), atol=1e-5)
    rounded = calibrated_int8(graph, windows, tolerance=np.inf)
    assert conversion_of(rounded, "int8").int8_share > 0.9
    np.testing.assert_allclose(run_graph(rounded, windows), model(windows), atol=0.03)


@pytest.mark.parametrize("kind", [layers.GRU, layers.LSTM])
def test_states_pass_from_one_recurrence_to_the_next(kind):
    window = keras.Input((5, 2))
    steps, *state = layers.Bidirectional(kind(3, return_sequences=True, return_state=True))(window)
    model = with_random_weights(
        keras.Model(window, layers.Bidirectional(kind(3))(steps, initial_state=state))
    )
    np.testing.assert_allclose(run_graph(lowered(model), noise(2, 5, 2)), model(noise(2, 5, 2)), atol=1e-5)
