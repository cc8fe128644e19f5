import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate

from seizure_tf.export.graph import Graph, Tensor
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.passes.lanes import fit_to_lanes
from seizure_tf.export.serialize import write_graph
from tests.export.answers import answers, noise
from tests.properties import examples


def lowered(step, shape, *arguments):
    graph = Graph([Tensor((1, *shape))])
    return fit_to_lanes(graph.computing([step(graph, graph.inputs[0], *arguments)]))


def scipy_convolution(image, kernel, strides, padding, n_groups):
    if padding == "same":
        sizes = zip(image.shape, kernel.shape, strides, strict=False)
        totals = [max((-(-n // stride) - 1) * stride + taps - n, 0) for n, taps, stride in sizes]
        image = np.pad(image, [*((total // 2, total - total // 2) for total in totals), (0, 0)])
    groups = np.split(image, n_groups, axis=2)
    each = kernel.shape[-1] // n_groups
    maps = [correlate(groups[f // each], kernel[..., f], "valid", "direct") for f in range(kernel.shape[-1])]
    return np.concatenate(maps, axis=-1)[:: strides[0], :: strides[1]]


@examples(150)
@given(
    kernel_shape=st.tuples(st.integers(1, 4), st.integers(1, 12), st.integers(1, 5), st.integers(1, 12)),
    spare=st.tuples(st.integers(0, 9), st.integers(0, 150)),
    strides=st.tuples(st.integers(1, 3), st.integers(1, 4)),
    padding=st.sampled_from(["valid", "same"]),
    n_groups=st.sampled_from([1, 1, 2, 6]),
)
def test_a_convolution_of_any_shape_matches_scipy(kernel_shape, spare, strides, padding, n_groups):
    height, width, n_chans, n_filters = kernel_shape
    kernel, bias = noise(height, width, n_chans, n_filters * n_groups), noise(n_filters * n_groups, seed=1)
    image = noise(height + spare[0], width + spare[1], n_chans * n_groups, seed=2)
    geometry = trunk.Geometry(strides).padded(padding, (1, *image.shape), kernel.shape)
    graph = lowered(trunk.convolution, image.shape, trunk.Weights(kernel, bias), geometry)
    expected = scipy_convolution(image, kernel, strides, padding, n_groups) + bias
    np.testing.assert_allclose(answers(write_graph(graph), [image])[0], expected, atol=1e-4)


@pytest.mark.parametrize(("n_chans", "n_filters"), [(1, 4), (4, 8)])
def test_a_narrow_convolution_fills_the_lanes(n_chans, n_filters):
    weights = trunk.Weights(noise(8, 8, n_chans, n_filters), noise(n_filters))
    graph = lowered(trunk.convolution, (40, 100, n_chans), weights, trunk.Geometry())
    (convolution,) = (op for op in graph.ops if op.kind == "CONV_2D")
    assert convolution.outputs[0].shape[-1] % 16 == 0


@pytest.mark.parametrize(("n_inputs", "n_outputs"), [(20_480, 2), (16_385, 5)])
def test_a_long_dense_layer_in_strips_is_the_same_product(n_inputs, n_outputs):
    weights, x = trunk.Weights(noise(n_inputs, n_outputs), noise(n_outputs)), noise(2, n_inputs, seed=1)
    graph = lowered(trunk.dense, (n_inputs,), weights)
    assert sum(op.kind == "FULLY_CONNECTED" for op in graph.ops) == 2
    np.testing.assert_allclose(answers(write_graph(graph), x), x @ weights.kernel + weights.bias, atol=5e-3)
