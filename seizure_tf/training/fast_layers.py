"""Cheaper ways for a processor to compute Keras's own layers during training."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import keras
import tensorflow as tf

_Replacement = tuple[keras.Layer, str, Any]

# Below this many input times output channels, a convolution's multiplications are too few to be worth saving.
_WIDE = 256 * 512


def fast_training(model: keras.Model) -> AbstractContextManager[None]:
    """Inside the block, the model's LSTMs and wide convolutions compute the same function, faster.

    The layers and their weights stay Keras's own, so the model is saved as a standard one.
    """
    return _replaced([] if tf.config.list_logical_devices("GPU") else list(_replacements(model)))


def log_odds(model: keras.Model, windows: Any, training: bool) -> Any:
    """A seizure's log odds for `[n, n_times]`, with the layers in forms that XLA runs fast on a processor.

    A layer takes another form only where that computes the same function. `n` must be fixed.
    """
    forms: list[_Replacement] = []
    for layer in () if tf.config.list_logical_devices("GPU") else model.layers:
        if type(layer) is keras.layers.Conv1D and _is_plain(layer):
            forms.append((layer, "call", _convolve))
        elif type(layer) is keras.layers.BatchNormalization and _is_plain_normalization(layer):
            forms.append((layer, "call", _normalise))
    last = model.layers[-1]
    ends_in_softmax = type(last) is keras.layers.Dense and last.activation is keras.activations.softmax
    with _replaced(forms + [(last, "call", _logits)] * ends_in_softmax):
        outputs = tf.cast(model(windows[:, :, None], training=training), tf.float32)
    logits = outputs if ends_in_softmax else tf.math.log(outputs + 1e-20)
    return logits[:, 1] - logits[:, 0]


@contextmanager
def _replaced(replacements: Sequence[_Replacement]) -> Iterator[None]:
    for layer, method, function in replacements:
        setattr(layer, method, functools.partial(function, layer))
    try:
        yield
    finally:
        for layer, method, _ in replacements:
            delattr(layer, method)


def _is_plain(layer: keras.layers.Conv1D) -> bool:
    form = (
        layer.padding,
        layer.use_bias,
        layer.activation,
        layer.dilation_rate,
        layer.groups,
        layer.data_format,
    )
    return form == ("same", False, keras.activations.linear, (1,), 1, "channels_last")


def _is_plain_normalization(layer: keras.layers.BatchNormalization) -> bool:
    return layer.axis == -1 and layer.center and layer.scale and layer.trainable


def _convolve(layer: keras.layers.Conv1D, x: Any) -> Any:
    """As one matrix product, where the stride divides both the width and the length."""
    (n, length, _), (width, n_in, n_out), (stride,) = x.shape, layer.kernel.shape, layer.strides
    if width % stride or length % stride:
        return keras.layers.Conv1D.call(layer, x)
    before = (width - stride) // 2
    steps = tf.reshape(tf.pad(x, [(0, 0), (before, width - stride - before), (0, 0)]), (n, -1, stride * n_in))
    patches = tf.concat([steps[:, i : i + length // stride] for i in range(width // stride)], axis=2)
    product = tf.reshape(patches, (-1, width * n_in)) @ tf.reshape(layer.kernel, (-1, n_out))
    return tf.reshape(product, (n, -1, n_out))


def _normalise(
    layer: keras.layers.BatchNormalization, x: Any, training: bool = False, mask: Any = None
) -> Any:
    if mask is not None:
        return keras.layers.BatchNormalization.call(layer, x, training, mask)
    rows = tf.reshape(x, (-1, x.shape[-1]))
    mean, variance = layer.moving_mean, layer.moving_variance
    if training:
        average = tf.fill((1, rows.shape[0]), 1 / rows.shape[0])
        mean = (average @ rows)[0]
        variance = tf.nn.relu((average @ (rows * rows))[0] - mean * mean)
        for moving, seen in ((layer.moving_mean, mean), (layer.moving_variance, variance)):
            moving.assign(moving * layer.momentum + seen * (1 - layer.momentum))
    scale = layer.gamma * tf.math.rsqrt(variance + layer.epsilon)
    return tf.reshape(rows * scale + (layer.beta - mean * scale), x.shape)


def _logits(layer: keras.layers.Dense, features: Any, training: bool = False) -> Any:
    return features @ layer.kernel + (layer.bias if layer.use_bias else 0)


def _replacements(model: keras.Model) -> Iterator[_Replacement]:
    for layer in model.layers:
        both_ways = isinstance(layer, keras.layers.Bidirectional)
        for part in (layer.forward_layer, layer.backward_layer) if both_ways else (layer,):
            if type(part) is keras.layers.LSTM and _is_standard(part):
                yield part, "inner_loop", _fused_lstm
            elif type(part) is keras.layers.Conv1D and _is_wide_with_three_taps(part):
                yield part, "call", _winograd


def _is_wide_with_three_taps(layer: keras.layers.Conv1D) -> bool:
    n_taps, n_in, n_out = layer.kernel.shape
    form = (n_taps, layer.strides, layer.dilation_rate, layer.groups, layer.padding, layer.data_format)
    return form == (3, (1,), (1,), 1, "valid", "channels_last") and layer.use_bias and n_in * n_out >= _WIDE


def _winograd(layer: keras.layers.Conv1D, inputs: Any) -> Any:
    """Winograd's F(2, 3): two outputs from four matrix products, where the plain way takes six."""
    _, n_times, n_in = inputs.shape
    if n_times is None or n_times % 2:
        return keras.layers.Conv1D.call(layer, inputs)
    even, odd = tf.split(tf.reshape(inputs, (-1, n_times // 2, 2 * n_in)), 2, axis=2)
    # Split, not sliced: a slice's gradient is slow in bfloat16.
    d0, d1 = (tf.split(rows, (-1, 1), axis=1)[0] for rows in (even, odd))
    d2, d3 = (tf.split(rows, (1, -1), axis=1)[1] for rows in (even, odd))
    g0, g1, g2 = tf.unstack(tf.cast(layer.kernel, inputs.dtype))
    factors = ((d0 - d2, g0), (d1 + d2, (g0 + g2 + g1) * 0.5), (d2 - d1, (g0 + g2 - g1) * 0.5), (d3 - d1, g2))
    m0, m1, m2, m3 = (tf.reshape(rows, (-1, n_in)) @ weights for rows, weights in factors)
    m1 = tf.nn.bias_add(m1, tf.cast(layer.bias, inputs.dtype))  # both outputs take m1 once
    pairs = tf.concat([m0 + m1 + m2, m1 - m2 + m3], axis=1)
    return layer.activation(tf.reshape(pairs, (-1, n_times - 2, layer.filters)))


def _is_standard(layer: keras.layers.LSTM) -> bool:
    activations = (layer.activation, layer.recurrent_activation)
    return (
        activations == (keras.activations.tanh, keras.activations.sigmoid)
        and layer.use_bias
        and not (layer.dropout or layer.recurrent_dropout or layer.stateful or layer.return_state)
    )


def _fused_lstm(
    layer: keras.layers.LSTM, sequences: Any, initial_state: Any, mask: Any, training: bool = False
) -> tuple[Any, Any, list[Any]]:
    """The whole sequence in TensorFlow's one LSTM operator, which spares the loop's cost at every step."""
    if mask is not None:
        return keras.layers.LSTM.inner_loop(layer, sequences, initial_state, mask, training)
    cell = layer.cell
    steps = tf.cast(tf.transpose(sequences, (1, 0, 2)), tf.float32)
    if layer.go_backwards:
        steps = tf.reverse(steps, [0])
    hidden, carry = (tf.cast(state, tf.float32) for state in initial_state)
    kernel, recurrent, bias = (
        tf.cast(w, tf.float32) for w in (cell.kernel, cell.recurrent_kernel, cell.bias)
    )
    no_peephole = tf.zeros(cell.units)
    # BlockLSTMV2 has Keras's order of gates, but TensorFlow gives it the gradient of the older order.
    fused = tf.raw_ops.BlockLSTM(
        seq_len_max=tf.shape(steps, out_type=tf.int64)[0],
        x=steps,
        cs_prev=carry,
        h_prev=hidden,
        w=_cell_before_forget(tf.concat([kernel, recurrent], axis=0)),
        wci=no_peephole,
        wcf=no_peephole,
        wco=no_peephole,
        b=_cell_before_forget(bias),
        forget_bias=0.0,
        cell_clip=-1.0,
    )
    return fused.h[-1], tf.transpose(fused.h, (1, 0, 2)), [fused.h[-1], fused.cs[-1]]


def _cell_before_forget(weights: Any) -> Any:
    input_gate, forget_gate, cell, output_gate = tf.split(weights, 4, axis=-1)
    return tf.concat([input_gate, cell, forget_gate, output_gate], axis=-1)
