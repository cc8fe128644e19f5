"""`ContextNetwork` as a step with explicit state, and its check against Keras over long sequences.

Every tensor is `[channels, seconds, width, features]`, and no operator depends on the first two sizes. So a
program may resize them, or call the file as it is for one second of one channel.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from scipy.special import expit

from seizure_tf.conditioning import baseline as front
from seizure_tf.conditioning.baseline import N_BANDS, N_LEVELS
from seizure_tf.errors import InputError
from seizure_tf.export.conversion import Converted, conversion_of
from seizure_tf.export.graph import Array, Graph, Op, Tensor, constant
from seizure_tf.export.parity import as_sequences, follow
from seizure_tf.export.quantization.quantize import Observed, activation, int8_weights, to_float16
from seizure_tf.exported.streaming import INPUTS, OUTPUTS
from seizure_tf.layers import context
from seizure_tf.layers.context import CausalBlock, ContextNetwork, Stream

_RELU, _CLIP = schema.ActivationFunctionType.RELU, schema.ActivationFunctionType.RELU_N1_TO_1
_INT8_VERSIONS = {"CONV_2D": 3, "ADD": 2, "CONCATENATION": 2, "STRIDED_SLICE": 2, "TRANSPOSE": 2}


def convert_streaming(
    network: ContextNetwork, precision: str, calibration: Array, validation: Array
) -> Converted:
    """The file, and Keras's probabilities for each second of the validation windows as long sequences.

    Keras reads each sequence whole, without any state, so the check also covers how the state is carried.
    """
    if precision == "dynamic":
        raise InputError("A streaming model has no --dynamic form. Give --int8 or --float16, or neither.")
    graph, names = streaming_graph(network, as_sequences(calibration) if precision == "int8" else None)
    graph = to_float16(graph) if precision == "float16" else graph
    sequences = as_sequences(validation)
    baselines = follow(network.stream(len(sequences)), sequences)[1]
    seizure = expit(np.asarray(network.log_odds(sequences, baselines))).reshape(-1, 1)
    return conversion_of(graph, precision, names), np.hstack([1 - seizure, seizure])


class _Observer(Stream):
    """Records what each block reads and writes."""

    def __init__(self, network: ContextNetwork, sequences: Array) -> None:
        super().__init__(network, len(sequences))
        self.means: dict[int, list[Array]] = {}
        self.outputs: dict[tuple[int, bool], list[Array]] = {}
        follow(self, sequences)

    def apply(self, block: CausalBlock, x: Array) -> Array:
        y = super().apply(block, x)
        self.means.setdefault(id(block), []).append(x.mean(axis=(0, 1, 2)))
        for is_sum in {False, x.shape == y.shape}:
            self.outputs.setdefault((id(block), is_sum), []).append((x + y if is_sum else y).ravel())
        return y

    def highest(self, block: CausalBlock, is_sum: bool = False) -> float:
        """Clipping the rarest values costs less than a coarser step for all."""
        return float(np.quantile(np.concatenate(self.outputs[id(block), is_sum]), 0.99999))


def streaming_graph(network: ContextNetwork, calibration: Array | None) -> tuple[Graph, list[str]]:
    """The graph and the names of its inputs and outputs. With calibration sequences, its blocks are int8."""
    writer = _Writer(None if calibration is None else _Observer(network, calibration))
    graph = writer.graph
    waveform, spectrum, plain, levels = writer.front_end()
    # The three parts are joined in one scale, which has room for the negative values of `plain`.
    ends = (network.waveform[-1], network.spectrum[-1])
    joined = (-1, max(1, *map(writer.seen.highest, ends))) if writer.seen else (0, 0)
    parts = []
    for x, blocks in ((waveform, network.waveform), (spectrum, network.spectrum)):
        x = writer.quantized(x, (-1, 1))
        x = writer.like(x, graph.transpose, x, (0, 1, 3, 2))
        for block in blocks:
            x = writer.block(block, x, joined if block is blocks[-1] else None)
        parts.append(x)
    parts.append(writer.quantized(plain, joined))
    x = writer.block(network.temporal[0], writer.like(parts[0], graph.concatenate, parts, 3))
    for block in network.temporal[1:]:
        total = writer.empty(x.shape, (0, writer.seen.highest(block, True) if writer.seen else 0))
        x = writer.like(total, graph.add, x, writer.block(block, x))
    graph.layer = "probability"
    if writer.seen:
        x = graph.unary("DEQUANTIZE", x)
        graph.ops[-1].version = 2
    odds = writer.convolve(
        x, constant(network.kernel.numpy().T[:, None, None]), constant(network.bias.numpy())
    )
    graph.ops[-1].fixed = True
    # On 32-bit ARM, tflite-runtime 2.14 gets the sigmoid of large values wrong.
    graph.outputs[:0] = [graph.unary("LOGISTIC", graph.binary("MINIMUM", odds, constant([30]))), levels]
    states = [f"state_{number}" for number in range(len(graph.inputs) - len(INPUTS))]
    return graph, [*INPUTS, *states, *OUTPUTS, *(f"next_{name}" for name in states)]


class _Writer:
    def __init__(self, seen: _Observer | None) -> None:
        self.graph, self.seen = Graph([Tensor(tuple(shape)) for shape in INPUTS.values()]), seen

    def front_end(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`measure` and the start of `ContextNetwork.features`. It stays float, for its range of sizes."""
        g, (samples, baseline, known) = self.graph, self.graph.inputs
        g.layer = "front_end"
        frames = g.concatenate([self.cut(self.with_state(samples, 1), 1, 0, -1), samples], 3)
        views = [frames, g.binary("SUB", self.cut(frames, 3, 1, None), self.cut(frames, 3, 0, -1))]
        sizes = [g.add(self.mean(g.unary("ABS", view)), constant([front.SIZE_FLOOR_UV])) for view in views]
        fourier = g.emit(
            "DEQUANTIZE", [constant(front.FOURIER.T[:, None, None], np.float16)], (64, 1, 1, 128)
        )
        g.ops[-1].version = 3
        parts = self.convolve(frames, fourier, constant(np.zeros(2 * N_BANDS)))
        g.ops[-1].fixed = True
        squares, *powers = (g.multiply(x, x) for x in (parts, *sizes))
        bands = g.add(self.cut(squares, 3, 0, N_BANDS), self.cut(squares, 3, N_BANDS, None))
        bands = g.add(bands, g.multiply(powers[1], constant([front.TROUGH_FLOOR])))
        levels = g.unary("LOG", g.concatenate([bands, *powers], 3))

        softened = []
        for view, size in zip(views, sizes, strict=True):
            view = self.cut(view, 3, -context.WAVEFORM_SAMPLES, None)
            knee = g.multiply(size, constant([context.KNEE]))
            softened.append(g.binary("DIV", view, g.add(g.unary("ABS", view), knee)))
        bands, loud = self.cut(levels, 3, 0, N_BANDS), self.cut(levels, 3, N_BANDS, None)
        log_ratios = (
            g.multiply(g.binary("SUB", levels, baseline), known),
            g.binary("SUB", bands, self.mean(bands)),
            g.unary("RELU", g.binary("SUB", loud, constant(context.ORDINARY_LEVELS))),
        )
        clip, scale = schema.MulOptionsT(_CLIP), constant([1 / context.LOG_RANGE])
        rise, shape, loudness = (g.emit("MUL", [x, scale], x.shape, clip) for x in log_ratios)
        each_second = g.add(g.multiply(sizes[0], constant([0])), known)
        plain = g.concatenate([self.cut(rise, 3, N_BANDS, N_LEVELS), loudness, each_second], 3)
        spectrum = g.concatenate([shape, self.cut(rise, 3, 0, N_BANDS)], 2)
        return g.concatenate(softened, 2), spectrum, plain, levels

    def block(self, block: CausalBlock, x: Tensor, limits: tuple[float, float] | None = None) -> Tensor:
        self.graph.layer = block.name
        x = self.with_state(x, block.history) if block.history else x
        kernel, bias = map(constant, block.folded())
        y = self.convolve(x, kernel, bias, block.stride, block.dilation, _RELU)
        op = self.graph.ops[-1]
        op.role = "trunk"
        if self.seen:
            op.inputs[1:] = int8_weights(op, x, Observed(0, 0, np.mean(self.seen.means[id(block)], axis=0)))
            y = self.like(activation(y.shape, limits or (0, self.seen.highest(block))), lambda: y)
        return y

    def convolve(
        self, x: Tensor, kernel: Tensor, bias: Tensor, stride: int = 1, dilation: int = 1, fused: int = 0
    ) -> Tensor:
        options = schema.Conv2DOptionsT(schema.Padding.VALID, stride, 1, fused, 1, dilation)
        shape = (1, 1, (x.shape[2] - kernel.shape[2]) // stride + 1, kernel.shape[0])
        return self.graph.emit("CONV_2D", [x, kernel, bias], shape, options)

    def with_state(self, x: Tensor, n_seconds: int) -> Tensor:
        """`x` after its earlier seconds, which come in as a state. The latest go out as the next."""
        state = replace(x, shape=(1, n_seconds, *x.shape[2:]))
        joined = self.like(x, self.graph.concatenate, [state, x], 1)
        self.graph.inputs.append(state)
        self.graph.outputs.append(self.cut(joined, 1, -n_seconds, None))
        return joined

    def cut(self, x: Tensor, axis: int, start: int, stop: int | None) -> Tensor:
        """`x[start:stop]` along one axis, whatever the other sizes are."""
        bounds, shape = np.array([[0] * 4, [0] * 4, [1] * 4]), list(x.shape)
        bounds[:2, axis], shape[axis] = (start, stop or 0), len(range(x.shape[axis])[start:stop])
        options = schema.StridedSliceOptionsT(endMask=15 - (1 << axis) * (stop is not None))
        inputs = [x, *(constant(row, np.int32) for row in bounds)]
        return self.like(x, self.graph.emit, "STRIDED_SLICE", inputs, shape, options)

    def mean(self, x: Tensor) -> Tensor:
        return self.graph.reduce("MEAN", x, [3])

    def empty(self, shape: tuple[int, ...], limits: tuple[float, float]) -> Tensor:
        return activation(shape, limits) if self.seen else Tensor(shape)

    def quantized(self, x: Tensor, limits: tuple[float, float]) -> Tensor:
        if self.seen:
            self.graph.ops.append(Op("QUANTIZE", [x], [x := activation(x.shape, limits)], layer="front_end"))
        return x

    def like(self, model: Tensor, emit: Any, *arguments: Any) -> Tensor:
        """The result of `emit`, in the type and the scale of `model`."""
        y, op = emit(*arguments), self.graph.ops[-1]
        y.dtype, y.scale, y.zero_point = model.dtype, model.scale, model.zero_point
        op.version = op.version if y.scale is None else _INT8_VERSIONS[op.kind]
        return y
