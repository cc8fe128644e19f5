import keras
import numpy as np
import pytest
from keras import layers, ops

from seizure_tf.export.convert import convert
from tests.export.answers import answers, noise, opened
from tests.export.lowering.random_models import with_random_weights

WINDOWS = noise(6, 21, 4)


def model_of(body):
    window = keras.Input(WINDOWS.shape[1:])
    return with_random_weights(keras.Model(window, layers.Flatten()(body(window))))


def chain(*steps):
    def body(x):
        for step in steps:
            x = step(x)
        return x

    return body


def residual(x):
    shared = layers.Conv1D(4, 3, padding="same")(x)  # read twice, so nothing may be folded into it
    return layers.Add()([shared, layers.ReLU()(layers.BatchNormalization()(shared)), x])


def branches(x):
    twice = layers.Conv1D(4, 5, padding="causal", activation="relu")
    return layers.Concatenate()([twice(x), layers.Multiply()([twice(twice(x)), x])])


BODIES = {
    "strides and padding": lambda: chain(
        layers.Conv1D(24, 4, 2, "same"), layers.Conv1D(3, 3, 3, activation="tanh")
    ),
    "dilation": lambda: layers.Conv1D(5, 3, padding="causal", dilation_rate=2, use_bias=False),
    "norm after activation": lambda: chain(
        layers.Conv1D(5, 3, activation="relu"), layers.BatchNormalization()
    ),
    "bare norm": lambda: chain(
        layers.Dense(5), layers.BatchNormalization(center=False, scale=False), layers.ReLU(6)
    ),
    "depthwise": lambda: chain(layers.DepthwiseConv1D(3, 2, depth_multiplier=2), layers.BatchNormalization()),
    "separable": lambda: chain(
        layers.SeparableConv1D(6, 3, padding="same", depth_multiplier=2), layers.LeakyReLU(0.2)
    ),
    "pooling": lambda: chain(
        layers.MaxPooling1D(3, 2, "same"), layers.AveragePooling1D(2), layers.GlobalMaxPooling1D()
    ),
    "image": lambda: chain(
        layers.Permute((2, 1)),
        layers.Reshape((4, 21, 1)),
        layers.Conv2D(6, (2, 3), (1, 2), "same"),
        layers.AveragePooling2D(3, 2, "same"),
        layers.GlobalAveragePooling2D(keepdims=True),
    ),
    "each step": lambda: chain(layers.TimeDistributed(layers.Dense(3, "sigmoid")), layers.Softmax()),
    "residual": lambda: residual,
    "shared layer": lambda: branches,
    "nested model": lambda: keras.Sequential(
        [keras.Input((21, 4)), layers.Conv1D(8, 3), layers.Dropout(0.5)]
    ),
    "stacked LSTMs": lambda: chain(layers.LSTM(5, return_sequences=True), layers.LSTM(3, use_bias=False)),
    "backward LSTM": lambda: layers.LSTM(3, return_sequences=True, go_backwards=True),
    "both ways, joined": lambda: layers.Bidirectional(layers.LSTM(3)),
    "both ways, averaged": lambda: layers.Bidirectional(layers.LSTM(3, return_sequences=True), "ave"),
}


@pytest.mark.parametrize("name", BODIES)
def test_each_kind_of_layer_matches_keras(name):
    model = model_of(BODIES[name]())
    expected = np.asarray(model(WINDOWS))
    exact, *rounded = convert(model, ["float32", "float16", "dynamic", "int8"], WINDOWS)
    np.testing.assert_allclose(answers(exact.flatbuffer, WINDOWS), expected, atol=2e-5)
    for conversion in rounded:
        assert np.abs(answers(conversion.flatbuffer, WINDOWS) - expected).max() < 0.05 * np.ptp(expected)


def test_stacked_lstms_run_in_one_xnnpack_partition():
    (conversion,) = convert(model_of(BODIES["stacked LSTMs"]()), ["int8"], WINDOWS)
    interpreter = opened(conversion.flatbuffer)
    (delegate,) = (op for op in interpreter._get_ops_details() if op["op_name"] == "DELEGATE")
    assert list(delegate["outputs"]) == [interpreter.get_output_details()[0]["index"]]


@pytest.mark.parametrize(
    ("function", "declared"),
    [(lambda x: ops.reshape(x[:, 1:] * x[:, :-1], (-1, 8, 10)), -1), (lambda x: x - ops.mean(x), 1)],
    ids=["window by window", "mixes the windows of a batch"],
)
def test_a_file_offers_batches_only_if_they_give_the_same_answers(function, declared):
    (conversion,) = convert(model_of(layers.Lambda(function)), ["float32"], WINDOWS)
    assert opened(conversion.flatbuffer).get_input_details()[0]["shape_signature"][0] == declared
