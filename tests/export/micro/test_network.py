"""The generated network against LiteRT, under the sanitizers."""

import subprocess

import numpy as np
import pytest

from seizure_tf.export.graph import Graph, Op, Tensor
from seizure_tf.export.micro import operators
from seizure_tf.export.micro.network import Lifetime, generate_network, plan_memory
from seizure_tf.export.serialize import read_graph, write_graph
from seizure_tf.exported.model import load_model
from tests.boards.converted import eeg_like
from tests.export.micro.firmware import PROGRAMS, SANITIZED, STRICT, build
from tests.export.micro.random_graphs import KINDS, Draw, float_graph, in_c, int8_graph, on_litert


def sanitized(folder):
    flags = ["-std=c99", *STRICT, *SANITIZED, "-O0"]
    subprocess.run(
        [build(folder, [PROGRAMS / "network.c", folder / "eeg_network.c"], *flags)], cwd=folder, check=True
    )


def both(content, runs, folder):
    """For each output, what the C and LiteRT give over all runs."""
    sides = in_c(content, runs, folder, sanitized), on_litert(content, runs)
    return list(zip(*(map(np.array, zip(*side, strict=True)) for side in sides), strict=True))


def seeds(n_quick, n_all):
    return [
        *range(n_quick),
        *(pytest.param(seed, marks=pytest.mark.boards) for seed in range(n_quick, n_all)),
    ]


def test_the_random_graphs_have_every_operator():
    assert {*KINDS, "QUANTIZE", "DEQUANTIZE"} == set(operators._RULES)


@pytest.mark.parametrize("seed", seeds(5, 40))
def test_random_float_graphs_give_litert_s_outputs(tmp_path, seed):
    graph, runs = float_graph(seed)
    for found, expected in both(write_graph(graph), runs, tmp_path):
        np.testing.assert_allclose(found, expected, atol=1e-4 * max(1, np.abs(expected).max()))


@pytest.mark.parametrize("seed", seeds(5, 40))
def test_random_int8_operators_are_within_one_level_of_litert(tmp_path, seed):
    graph, runs = int8_graph(seed)
    errors = []
    for number, (found, expected) in enumerate(both(write_graph(graph), runs, tmp_path)):
        op = [op for op in graph.computing([graph.outputs[number]]).ops if op.outputs[0].dtype == np.int8][-1]
        levels = np.abs(found - expected) / op.outputs[0].scale
        assert levels.max() < 1.01, op.kind
        errors += levels.ravel().tolist()
    assert np.mean(errors) < 0.02


def test_int8_state_goes_in_and_out_in_the_same_memory(tmp_path):
    draw, sample = Draw(0), Tensor((1, 1, 1, 3))
    state = draw.quantized(Tensor((1, 3, 1, 3)), (0.1, 5))
    graph, fresh = Graph([sample, state], takes_batches=False), draw.quantized(sample, (0.1, 5))
    graph.ops.append(Op("QUANTIZE", [sample], [fresh]))
    graph.outputs = [graph.slice(graph.concatenate([state, fresh], 1), 1, 1, 3), graph.slice(state, 1, 0, 1)]
    for op in graph.ops[1:]:
        op.outputs[0].dtype, op.outputs[0].scale, op.outputs[0].zero_point = np.int8, state.scale, 5
    runs = [[np.float32([[[[0.1, -20, 0.3]]]]), np.arange(9, dtype=np.int8).reshape(state.shape)]]
    (shifted, _), (oldest, _) = both(write_graph(graph), runs, tmp_path)
    assert (shifted.ravel().tolist(), oldest.ravel().tolist()) == ([3, 4, 5, 6, 7, 8, 6, -128, 8], [0, 1, 2])


@pytest.mark.parametrize("name", ["scalp-cnn", "edge-cnn-binary"])
def test_a_shipped_model_gives_litert_s_probabilities(tmp_path, name):
    model = load_model(name)
    windows = eeg_like(30, model.metadata.n_times, 1)
    windows[::2, :, 0] += 150 * np.sin(np.arange(model.metadata.n_times) / 3)
    ((found, expected),) = both(model.path.read_bytes(), windows[:, None, None], tmp_path)
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert np.median(np.abs(found - expected)) < 1e-5
    assert np.ptp(expected[..., 1]) > 0.3


@pytest.mark.boards
@pytest.mark.parametrize("name", ["EEGNet", "ShallowConvNet", "ResNet", "TCN", "Transformer"])
def test_the_benchmark_architectures_give_litert_s_probabilities(tmp_path, name):
    import keras

    from benchmarks.architectures import ARCHITECTURES
    from seizure_tf.export.convert import convert

    keras.utils.set_random_seed(0)
    windows = eeg_like(16, 256, 4)
    for conversion in convert(ARCHITECTURES[name](256, 4, 3), ["float32", "int8"], windows, for_micro=True):
        ((found, expected),) = both(conversion.flatbuffer, windows[:, None, None], tmp_path)
        np.testing.assert_allclose(found, expected, atol=1e-4 if conversion.precision == "float32" else 0.02)
        assert np.ptp(expected[..., 1]) > 0.02


def test_operators_without_a_kernel_are_named():
    graph = Graph([Tensor((1, 4))])
    graph.outputs = [graph.unary("SIN", graph.unary("ABS", graph.unary("FLOOR", graph.inputs[0])))]
    assert generate_network(graph).unsupported == "FLOOR; SIN"
    hybrid = generate_network(read_graph(load_model("c-lstm-five-class").path.read_bytes()))
    assert hybrid.unsupported == "FULLY_CONNECTED with int8 weights and float32 activations"


def test_buffers_share_memory_only_at_different_times():
    rng = np.random.default_rng(0)
    lifetimes = {i: Lifetime(int(rng.integers(1, 99)), i, i + int(rng.integers(6))) for i in range(200)}
    offsets, total = plan_memory(lifetimes)
    users = np.zeros((206, total), int)
    for key, (size, first, last) in lifetimes.items():
        users[first : last + 1, offsets[key] : offsets[key] + size] += 1
    assert users.max() == 1
    assert total < 1.25 * users.sum(axis=1).max()
