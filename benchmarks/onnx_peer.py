"""The benchmarks' models as ONNX graphs with the same weights, to time on ONNX Runtime.

A converter would turn a Keras 3 LSTM into a loop. Written layer by layer, ONNX Runtime gets its own LSTM
operator and its own layout, which is its best case. `prepare` checks every graph against Keras.
"""

from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper
from scipy.signal import savgol_coeffs, savgol_filter

from seizure_tf.keras_compat import nodes_of
from seizure_tf.layers import rhythm_views
from seizure_tf.layers.bandpass import n_taps_needed
from seizure_tf.layers.csp import ENERGY_FLOOR, FRACTION_FLOOR
from seizure_tf.layers.csp_features import BLOCK, MAX_DEVIATIONS, packet_kernel

_ONNX_GATE_ORDER = [0, 3, 1, 2]  # input, output, forget, candidate
_TO_END = 2**31


class _Builder:
    """Holds the first input of the layer at hand, and moves its channels only when that layer needs it."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.x, self.rank, self.channels_first = "window", 3, False
        self.others: list[str] = []

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        self.nodes.append(helper.make_node(kind, names, [f"t{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
        self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def first(self) -> str:
        if not self.channels_first:
            self.x = self.op("Transpose", self.x, perm=[0, self.rank - 1, *range(1, self.rank - 1)])
        self.channels_first = True
        return self.x

    def last(self) -> str:
        if self.channels_first:
            self.x = self.op("Transpose", self.x, perm=[0, *range(2, self.rank), 1])
        self.channels_first = False
        return self.x

    def times(self, x: str, start: int, stop: int = _TO_END) -> str:
        return self.op("Slice", x, [start], [stop], [2])

    def activated(self, x: str, layer: Any) -> str:
        name = layer.activation.__name__
        return x if name == "linear" else self.op(name.capitalize(), x)

    def sum(self, x: str, axis: int, keepdims: bool) -> str:
        return self.op("ReduceSum", x, [axis], keepdims=int(keepdims))


def _convolution(b: _Builder, layer: Any) -> str:
    kernel, *bias = layer.get_weights()
    kernel = kernel.transpose(-1, -2, *range(kernel.ndim - 2))
    padding = "SAME_UPPER" if layer.padding == "same" else "VALID"
    return b.activated(b.op("Conv", b.first(), kernel, *bias, strides=layer.strides, auto_pad=padding), layer)


def _dense(b: _Builder, layer: Any) -> str:
    kernel, bias = layer.get_weights()
    return b.activated(b.op("Add", b.op("MatMul", b.last(), kernel), bias), layer)


def _global_average(b: _Builder, layer: Any) -> str:
    mean = b.op("Flatten", b.op("GlobalAveragePool", b.first()))
    b.channels_first = False
    return mean


def _lstm(b: _Builder, layer: Any) -> str:
    lstms = [layer.forward_layer, layer.backward_layer] if hasattr(layer, "forward_layer") else [layer]
    units = lstms[0].units
    kernel, recurrent, bias = (
        np.stack([w.T.reshape(4, units, -1)[_ONNX_GATE_ORDER].reshape(4 * units, -1) for w in weights])
        for weights in zip(*(lstm.get_weights() for lstm in lstms), strict=True)
    )
    bias = np.pad(bias[..., 0], ((0, 0), (0, 4 * units)))
    steps = b.op("Reshape", b.last(), [-1, 1, kernel.shape[-1]])
    direction = "bidirectional" if len(lstms) == 2 else "forward"
    y = b.op("LSTM", steps, kernel, recurrent, bias, hidden_size=units, direction=direction)
    if len(lstms) == 2:
        y = b.op("Mul", b.op("Slice", y, [0], [1], [1]), b.op("Slice", y, [1], [2], [1]))
    if not layer.return_sequences:
        y = b.op("Slice", y, [-1], [_TO_END], [0])
    return b.op("Reshape", y, [1, *layer.output.shape[1:]])


def _zscore(b: _Builder, layer: Any) -> str:
    n_chans = layer.output.shape[-1]
    return b.op("InstanceNormalization", b.first(), np.ones(n_chans), np.zeros(n_chans), epsilon=1e-12)


def _soft_scale(b: _Builder, layer: Any) -> str:
    x = b.op("Sub", b.first(), b.op("ReduceMean", b.first(), axes=[2]))
    variance = b.op("Add", b.op("ReduceMean", b.op("Mul", x, x), axes=[2]), 100.0**2)
    return b.op("Mul", x, b.op("Div", 2.0, b.op("Sqrt", variance)))


def _savitzky_golay(b: _Builder, layer: Any) -> str:
    x, length, half = b.first(), layer.window_length, layer.window_length // 2
    edge_fit = savgol_filter(np.eye(length), length, layer.polyorder)
    head = b.op("MatMul", b.times(x, 0, length), edge_fit[:, :half])
    body = b.op("Conv", x, savgol_coeffs(length, layer.polyorder, use="dot")[None, None])
    tail = b.op("MatMul", b.times(x, -length), edge_fit[:, -half:])
    return b.op("Concat", head, body, tail, axis=2)


def _window_features(b: _Builder, layer: Any) -> str:
    x = b.op("Sub", b.first(), b.op("ReduceMean", b.first(), axes=[2]))
    first = b.op("Sub", b.times(x, 1), b.times(x, 0, -1))
    second = b.op("Sub", b.times(first, 1), b.times(first, 0, -1))
    views = b.op("Concat", b.times(x, 1, -1), b.times(first, 1), second, axis=1)
    variance = b.op("Add", b.op("ReduceMean", b.op("Mul", views, views), axes=[2]), 1e-2)
    level = b.op("Mul", b.op("Sub", b.op("Log", variance), 6.0), 0.5)
    levels = b.op("Expand", level, [1, 1, layer.output.shape[1]])
    return b.op("Concat", b.op("Div", views, b.op("Sqrt", variance)), levels, axis=1)


def _waveform(b: _Builder, layer: Any) -> tuple[str, str]:
    x = b.first()
    views = b.op(
        "Concat", x, b.op("Sub", x, b.op("Concat", b.times(x, 0, 1), b.times(x, 0, -1), axis=2)), axis=1
    )
    sizes = b.op("Abs", views)
    usual = b.op("Add", b.op("ReduceMean", sizes, axes=[2]), np.array(rhythm_views._FLOORS_UV)[:, None])
    loud = np.array(rhythm_views._LOUD_UV)
    excess = b.op("Relu", b.op("Sub", b.op("Flatten", usual), loud))
    loudness = b.op("Div", b.op("Mul", excess, 3.0), b.op("Add", excess, loud / 2))
    return b.op("Div", views, b.op("Add", sizes, b.op("Mul", usual, rhythm_views._KNEE))), loudness


def _spectrogram(b: _Builder, layer: Any) -> str:
    """Its frames are the channels, and come first."""
    hops = b.op("Reshape", b.op("Slice", b.first(), [0], [1], [1]), [1, -1, layer.hop])
    rise, fall = np.hanning(2 * layer.hop).reshape(2, -1)
    first = b.op("Mul", b.op("Slice", hops, [0], [-1], [1]), rise)
    second = b.op("Mul", b.op("Slice", hops, [1], [_TO_END], [1]), fall)
    odd = b.op("MatMul", b.op("Sub", first, second), layer._fourier(1))
    parts = b.op("Concat", odd, b.op("MatMul", b.op("Add", first, second), layer._fourier(2)), axis=1)
    squares = b.op("Mul", parts, parts)
    power = b.op("Add", b.times(squares, 0, layer.n_bands), b.times(squares, layer.n_bands))
    level = b.op("Log", b.op("Add", power, rhythm_views._POWER_FLOOR))
    return b.op("Sub", level, b.op("ReduceMean", level, axes=[1, 2]))


def _band_pass(b: _Builder, layer: Any) -> str:
    """As the layer computes it: a convolution that gives a block of samples at once."""
    _, n_times, n_chans = layer.output.shape
    response = layer.impulse_response(n_times)
    taps = response[: n_taps_needed(response)][::-1]
    kernel = np.stack([np.pad(taps, (lag, BLOCK - 1 - lag)) for lag in range(BLOCK)])[:, None]
    rows = b.op("Reshape", b.first(), [n_chans, 1, n_times])
    blocks = b.op("Conv", rows, kernel, strides=[BLOCK], pads=[len(taps) - 1, 0])
    return b.op("Reshape", b.op("Transpose", blocks, perm=[0, 2, 1]), [1, n_chans, n_times])


def _halves(b: _Builder, layer: Any) -> str:
    return b.op("Reshape", b.first(), [1, layer.output.shape[-1], 2, -1])


def _packets(b: _Builder, layer: Any) -> str:
    _, n_parts, n_bands, _, n_chans = layer.output.shape
    rows = b.op("Reshape", b.first(), [n_chans * n_parts, 1, -1])
    blocks = b.op("Conv", rows, packet_kernel().reshape(-1, BLOCK).T[:, None], strides=[BLOCK])
    by_band = b.op("Reshape", blocks, [n_chans, n_parts, BLOCK // n_bands, n_bands, -1])
    b.channels_first = False
    return b.op("Reshape", b.op("Transpose", by_band, perm=[1, 3, 4, 2, 0]), [1, *layer.output.shape[1:]])


def _csp(b: _Builder, layer: Any) -> str:
    projected = b.op("MatMul", b.last(), *layer.get_weights())
    energy = b.sum(b.op("Mul", projected, projected), -2, keepdims=False)
    total = b.op("Max", b.sum(energy, -1, keepdims=True), ENERGY_FLOOR)
    return b.op("Log", b.op("Add", b.op("Div", energy, total), FRACTION_FLOOR))


def _feature_matrix(b: _Builder, layer: Any) -> str:
    mean, deviation = layer.get_weights()
    rows = b.op("Concat", b.op("Unsqueeze", b.x, [2]), *b.others, axis=2)
    scaled = b.op("Div", b.op("Sub", b.op("Reshape", rows, [1, 1, *mean.shape]), mean), deviation)
    b.channels_first = True
    return b.op("Clip", scaled, -MAX_DEVIATIONS, MAX_DEVIATIONS)


def _max_pooling(b: _Builder, layer: Any) -> str:
    padding = "SAME_UPPER" if layer.padding == "same" else "VALID"
    return b.op("MaxPool", b.first(), kernel_shape=layer.pool_size, strides=layer.strides, auto_pad=padding)


def _attention(b: _Builder, layer: Any) -> str:
    """Self-attention."""

    def projected(x: str, dense: Any, gain: float = 1) -> str:
        kernel, bias = dense.get_weights()
        return b.op("Add", b.op("MatMul", x, gain * kernel.reshape(-1, bias.size)), gain * bias.ravel())

    def by_head(dense: Any, order: list[int], gain: float = 1) -> str:
        heads = b.op("Reshape", projected(b.last(), dense, gain), [1, -1, layer.num_heads, layer.key_dim])
        return b.op("Transpose", heads, perm=order)

    queries = by_head(layer.query_dense, [0, 2, 1, 3], layer.key_dim**-0.5)
    weights = b.op("Softmax", b.op("MatMul", queries, by_head(layer.key_dense, [0, 2, 3, 1])))
    mixed = b.op(
        "Transpose", b.op("MatMul", weights, by_head(layer.value_dense, [0, 2, 1, 3])), perm=[0, 2, 1, 3]
    )
    return projected(b.op("Reshape", mixed, [1, -1, layer.num_heads * layer.key_dim]), layer.output_dense)


def _reshape(b: _Builder, layer: Any) -> str:
    return b.op("Reshape", b.last(), [1, *layer.output.shape[1:]])


_LAYERS: dict[str, Any] = {
    "Add": lambda b, layer: b.op("Add", b.x, *b.others),  # its inputs come in one layout
    "LayerNormalization": lambda b, layer: b.op(
        "LayerNormalization", b.last(), *layer.get_weights(), epsilon=layer.epsilon
    ),
    "MultiHeadAttention": _attention,
    "Positions": lambda b, layer: b.op("Add", b.last(), *layer.get_weights()),
    "Rescaling": lambda b, layer: b.op("Mul", b.x, layer.scale),
    "BatchNormalization": lambda b, layer: b.op(
        "BatchNormalization", b.first(), *layer.get_weights(), epsilon=layer.epsilon
    ),
    "BandPass": _band_pass,
    "Bidirectional": _lstm,
    "CSP": _csp,
    "Concatenate": lambda b, layer: b.op("Concat", b.x, *b.others, axis=-1),
    "FeatureMatrix": _feature_matrix,
    "Halves": _halves,
    "LeakyReLU": lambda b, layer: b.op("LeakyRelu", b.x, alpha=layer.negative_slope),
    "PacketCoefficients": _packets,
    "RemoveOffset": lambda b, layer: b.op("Sub", b.first(), b.times(b.first(), 0, 1)),
    "Spectrogram": _spectrogram,
    "Waveform": _waveform,
    "Conv1D": _convolution,
    "Conv2D": _convolution,
    "Dense": _dense,
    "Dropout": lambda b, layer: b.x,
    "Flatten": _reshape,
    "GlobalAveragePooling1D": _global_average,
    "LSTM": _lstm,
    "MaxPooling1D": _max_pooling,
    "MaxPooling2D": _max_pooling,
    "ReLU": lambda b, layer: b.op("Relu", b.x),
    "Reshape": _reshape,
    "SavitzkyGolay": _savitzky_golay,
    "SoftScale": _soft_scale,
    "WindowFeatures": _window_features,
    "ZScore": _zscore,
}


def to_onnx(model: Any) -> bytes:
    """A Keras model that is made of the layers above."""
    b = _Builder()
    made = {id(model.inputs[0]): (b.x, b.channels_first)}
    for node in nodes_of(model):
        layer, (first, *others) = node.operation, node.input_tensors
        (b.x, b.channels_first), b.rank = made[id(first)], len(first.shape)
        b.others = [made[id(tensor)][0] for tensor in others]
        results = _LAYERS[type(layer).__name__](b, layer)
        for tensor, b.x in zip(node.outputs, [results] if isinstance(results, str) else results, strict=True):
            made[id(tensor)] = b.x, b.channels_first
    source, result = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, *shape[1:]])
        for name, shape in (("window", model.input_shape), (b.x, model.output_shape))
    )
    graph = helper.make_graph(b.nodes, model.name, [source], [result], b.constants)
    return helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9
    ).SerializeToString()
