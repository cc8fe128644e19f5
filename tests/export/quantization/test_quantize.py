import keras
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from keras import layers

from seizure_tf.export.convert import convert
from seizure_tf.export.serialize import read_graph, with_one_dense_scale
from tests.export.answers import answers, noise, opened


def classifier(n_chans):
    keras.utils.set_random_seed(0)
    x = window = keras.Input((32, n_chans))
    for name in ("first", "second", "third"):
        x = layers.Conv1D(32, 3, activation="relu", name=name)(x)
    x = layers.GlobalAveragePooling1D(name="mean")(x)
    return keras.Model(window, layers.Dense(3, activation="softmax", name="classes")(x))


def convolution_types(content):
    """For each convolution, the types of its input and of its weights."""
    interpreter = opened(content)
    types = {tensor["index"]: np.dtype(tensor["dtype"]).name for tensor in interpreter.get_tensor_details()}
    ops = [op for op in interpreter._get_ops_details() if op["op_name"] == "CONV_2D"]
    return [tuple(types[index] for index in op["inputs"][:2]) for op in ops]


def test_each_precision_is_what_it_says():
    float32, float16, dynamic, int8 = convert(
        classifier(32), ["float32", "float16", "dynamic", "int8"], noise(8, 32, 32)
    )
    assert convolution_types(dynamic.flatbuffer) == [("float32", "int8")] * 3
    assert convolution_types(int8.flatbuffer) == [("int8", "int8")] * 3
    assert int8.float_parts == ["mean", "classes"]
    shares = [len(c.flatbuffer) / len(float32.flatbuffer) for c in (float16, dynamic, int8)]
    np.testing.assert_allclose(shares, [0.5, 0.3, 0.35], atol=0.06)


def test_a_layer_with_quantization_error_stays_float_and_is_reported():
    model, x = classifier(2), noise(32, 32, 2) * np.float32([5, 5000])
    kernel = model.get_layer("first").kernel
    kernel.assign(kernel.numpy() * [[1], [0]] * 5)  # only the quiet channel counts, and int8 rounds it away
    (conversion,) = convert(model, ["int8"], x)
    assert conversion.float_parts[0] == "first"
    assert convolution_types(conversion.flatbuffer)[0] == ("float32", "float32")
    assert ("int8", "int8") in convolution_types(conversion.flatbuffer)
    assert np.abs(answers(conversion.flatbuffer, x) - model(x)).mean() < 0.01


def test_quantization_error_shows_even_in_an_overfitted_model():
    """Windows are told apart by a quiet channel that int8 rounds away, but in training a loud one decides."""
    window = keras.Input((4, 128))
    first, classes = layers.Conv1D(32, 1, activation="relu", name="first"), layers.Dense(2, "softmax")
    model = keras.Model(window, classes(layers.GlobalAveragePooling1D()(first(window))))
    kernel, weights = np.zeros(first.kernel.shape), np.zeros((32, 2))
    kernel[0, 0, :16], kernel[0, 1, 16:] = 1, 1
    weights[:16, 0], weights[16:, 1] = 0.02, 0.1
    first.set_weights([kernel, np.repeat([-400, 0], 16)])
    classes.set_weights([weights, np.zeros(2)])
    training = noise(32, 4, 128)
    training[..., 0] = [900, -300, -300, -300]
    unseen = -training

    (conversion,) = convert(model, ["int8"], training, exact=True)
    assert model.predict_on_batch(training)[:, 0].min() > 0.999
    assert np.abs(answers(conversion.flatbuffer, unseen) - model.predict_on_batch(unseen)).mean() < 0.01


def test_a_large_layer_that_needs_several_scales_is_scaled_at_run_time():
    keras.utils.set_random_seed(0)
    window = keras.Input((256, 32))
    x = layers.GlobalMaxPooling1D()(layers.Conv1D(128, 3, name="large")(window))
    model = keras.Model(window, layers.Dense(3, activation="softmax")(x))
    windows = noise(16, 256, 32)
    windows[0] *= 1000  # one seizure sets the range, in whose steps the quiet windows vanish
    (conversion,) = convert(model, ["int8"], windows)
    assert conversion.float_parts[0] == "large (activations)"
    assert convolution_types(conversion.flatbuffer) == [("float32", "int8")]
    assert np.abs(answers(conversion.flatbuffer, windows) - model(windows)).max() < 0.03
    assert convolution_types(convert(model, ["int8"], windows, for_micro=True)[0].flatbuffer) == [
        ("float32",) * 2
    ]


def test_a_file_for_micro_has_one_scale_in_each_dense_layer():
    keras.utils.set_random_seed(0)
    wide = layers.Dense(32, "relu", bias_initializer="random_normal")
    model = keras.Sequential([keras.Input((8, 64)), wide, layers.Flatten(), layers.Dense(3, "softmax")])
    wide.kernel.assign(wide.kernel * np.geomspace(0.2, 1, 32))
    x = noise(32, 8, 64)
    usual, micro = (
        convert(model, ["int8"], x, True, 1, for_micro)[0].flatbuffer for for_micro in (False, True)
    )
    stored = (schema.ModelT.InitFromPackedBuf(content, 0).subgraphs[0].tensors for content in (usual, micro))
    n_scales = [max(len(t.quantization.scale) for t in tensors if t.quantization) for tensors in stored]
    assert n_scales == [32, 1]
    assert with_one_dense_scale(micro) is micro
    np.testing.assert_allclose(answers(micro, x), model(x), atol=0.02)

    ops = read_graph(convert(model, ["float32"], x)[0].flatbuffer).ops
    assert [(op.options.keepNumDims, op.version) for op in ops if op.kind == "FULLY_CONNECTED"] == [
        (1, 5),
        (0, 1),
    ]


@pytest.mark.parametrize("n_groups", [1, 2, 32])
def test_rounding_the_weights_does_not_shift_the_mean_output(n_groups):
    window, layer = keras.Input((64, 32)), layers.Conv1D(32, 5, groups=n_groups)
    model = keras.Model(window, layers.GlobalAveragePooling1D()(layer(window)))
    kernel = np.full(layer.kernel.shape, 0.003)  # under half a step, so that all of these round to zero
    kernel[0, 0] = 1
    layer.kernel.assign(kernel)
    x = (noise(16, 64, 32) * 0.1 + np.linspace(0.5, 1, 32)).astype(np.float32)
    (conversion,) = convert(model, ["int8"], x)
    assert layer.name not in " ".join(conversion.float_parts)
    assert np.abs(np.mean(answers(conversion.flatbuffer, x) - model(x).numpy(), axis=0)).max() < 0.002


def test_a_switched_off_filter_keeps_its_bias():
    model, x = classifier(4), noise(8, 32, 4)
    last = model.get_layer("third")
    last.set_weights([last.kernel.numpy() * 1e-12, np.linspace(0, 2, 32)])
    (conversion,) = convert(model, ["int8"], x)
    assert "third" not in conversion.float_parts
    np.testing.assert_allclose(answers(conversion.flatbuffer, x), model(x), atol=0.01)


def test_weights_beyond_float16_stay_float32():
    model, x = classifier(4), noise(8, 32, 4) * np.float32(1e-6)  # a signal in volts
    kernel = model.get_layer("first").kernel
    kernel.assign(kernel * 1e6)
    (conversion,) = convert(model, ["float16"], x)
    np.testing.assert_allclose(answers(conversion.flatbuffer, x), model(x), atol=1e-3)
