"""Rewriting a float graph in a smaller precision. Input and output stay float32."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import RELUS, Array, Graph, Op, Tensor, constant

Range = tuple[float, float]

# The numbers are the operators' versions for int8. Those that XNNPACK or a table does not serve are left
# out: their plain kernels take ten times as long as going through float.
MOVING = {"RESHAPE": 1, "MAX_POOL_2D": 2, "REDUCE_MAX": 2, "PAD": 2, "SLICE": 2, "TRANSPOSE": 2}
"""These only move or pick values, so they take int8 as it comes."""
ROUNDING = {
    "ADD": 2, "SUB": 2, "MUL": 2, "CONCATENATION": 2, "MEAN": 2, "AVERAGE_POOL_2D": 2, "RELU": 2, "RELU6": 2,
    "LEAKY_RELU": 2, "ELU": 1, "GELU": 2, "LOGISTIC": 2, "TANH": 2,
}  # fmt: skip
"""These round their result again."""

# Beyond these an activation no longer tells its inputs apart, so no steps are spent there.
_SATURATED = {
    "RELU": (0, inf),
    "RELU6": (0, 6),
    "ELU": (-6, inf),
    "GELU": (-4, inf),
    "TANH": (-4, 4),
    "LOGISTIC": (-8, 8),
}
_MOST_AVERAGED = 25

_WEIGHTED = {"CONV_2D": 3, "DEPTHWISE_CONV_2D": 3, "FULLY_CONNECTED": 5}
_INT8_VERSIONS = MOVING | ROUNDING | _WEIGHTED | {"BATCH_MATMUL": 2}
DYNAMIC_VERSIONS = {"CONV_2D": 5, "FULLY_CONNECTED": 9}
# The ranges that TFLite prescribes for these results.
_SET_RANGES = {"LOGISTIC": (0, 255 / 256), "TANH": (-1, 127 / 128)}
# Kernels refuse to rescale a result by much more than this, as they would have to for a dead layer.
_LARGEST_RESCALING = 100
# Smaller matrices save no space worth having, and run faster in float.
_MIN_DYNAMIC_WEIGHTS = 1024


@dataclass(frozen=True)
class Observed:
    """The values that an activation took on the calibration windows."""

    low: float
    high: float
    channel_means: Array


Observations = Mapping[Tensor, Observed]


def can_follow(op: Op) -> bool:
    """Whether an operator without weights has a fast int8 form."""
    if op.fixed or max(len(tensor.shape) for tensor in (*op.outputs, *op.computed_inputs)) > 4:
        return False
    if op.kind == "AVERAGE_POOL_2D":  # it runs as a depthwise convolution
        size = op.options.filterHeight * op.options.filterWidth
        return op.options.padding == schema.Padding.VALID and size <= _MOST_AVERAGED
    if op.kind in ("MEAN", "SUB", "MUL"):  # a step's own statistics are few, and all its values hang on them
        widths = {tensor.shape[-1:] for tensor in (*op.outputs, *op.computed_inputs)}
        return len(widths) == 1
    return op.kind in MOVING or op.kind in ROUNDING


def spread(graph: Graph, chosen: Collection[Op], known: Collection[Tensor], may_round: bool) -> set[Op]:
    """The `chosen` operators, and those that carry int8 between them. The `known` tensors have a range."""

    def follows(op: Op) -> bool:
        has_ranges = all(tensor in known for tensor in (*op.outputs, *op.computed_inputs))
        return can_follow(op) and (op.kind in MOVING or (may_round and has_ranges))

    wanted: set[Tensor] = set()
    for op in reversed(graph.ops):
        if op in chosen or (op.output in wanted and follows(op)):
            wanted.update(op.inputs)

    in_int8, ops = set[Tensor](), set[Op]()
    for op in graph.ops:
        inputs, result = op.computed_inputs, op.output
        given = [tensor for tensor in inputs if tensor in in_int8]
        if op not in chosen:
            if not given or not follows(op):
                continue
            if op.kind in ("ADD", "SUB", "MUL") and all(tensor.shape != result.shape for tensor in given):
                continue  # a gate in int8 is no reason to round what it gates
            saves_a_conversion = len(set(given)) == len(inputs) > 1
            if not (op.kind in MOVING or result in wanted or saves_a_conversion):
                continue
        ops.add(op)
        in_int8.add(result)
    return ops


def ranges_of(graph: Graph, int8_ops: Collection[Op], observed: Observations) -> dict[Tensor, Range]:
    """What was seen, or for a tensor with one reader the range that suits that reader."""
    n_readers = graph.count_readers()
    ranges = {tensor: (seen.low, seen.high) for tensor, seen in observed.items()}
    for op in reversed(graph.ops):
        own = [tensor for tensor in op.inputs if tensor in ranges and n_readers[tensor] == 1]
        for tensor in own:
            low, high = ranges[tensor]
            if op.kind in _SATURATED:
                ranges[tensor] = max(low, _SATURATED[op.kind][0]), min(high, _SATURATED[op.kind][1])
            elif op in int8_ops and (op.kind in MOVING or op.kind == "CONCATENATION"):
                ranges[tensor] = ranges.get(op.output, (low, high))
        if op in int8_ops and op.kind == "BATCH_MATMUL":  # its right side stands where weights do
            largest = max(map(abs, ranges[op.inputs[1]]))
            ranges[op.inputs[1]] = -largest * 128 / 127, largest
    return ranges


def to_float16(graph: Graph) -> Graph:
    """The trunk's weights stored in 16 bits. All arithmetic stays float32."""
    ops: list[Op] = []
    restored: dict[Tensor, Tensor] = {}
    for op in graph.ops:
        if op.role and np.abs(op.inputs[1].data).max() <= np.finfo(np.float16).max:
            x, weights, bias = op.inputs
            if weights not in restored:
                restored[weights] = Tensor(weights.shape)
                halved = Tensor(weights.shape, np.float16, weights.data.astype(np.float16))
                ops.append(Op("DEQUANTIZE", [halved], [restored[weights]], version=3, layer=op.layer))
            op = replace(op, inputs=[x, restored[weights], bias])
        ops.append(op)
    return replace(graph, ops=ops)


def to_dynamic(graph: Graph, observed: Observations) -> Graph:
    """Int8 weights. Each operator scales its own input to int8 as it runs."""
    chosen = [op for op, _ in graph.every_op() if op.role and op.inputs[1].data.size >= _MIN_DYNAMIC_WEIGHTS]
    return with_int8_weights(graph, chosen, observed)


def with_int8_weights(graph: Graph, chosen: Collection[Op], observed: Observations) -> Graph:
    """The `chosen` operators as in a dynamic file. All others stay the same objects."""
    stored: dict[Tensor, Tensor] = {}
    rewritten = {}
    for op in chosen:
        if op.kind not in DYNAMIC_VERSIONS:
            continue
        x, weights, bias = op.inputs
        if weights not in stored:
            # tflite-runtime 2.14 knows only one scale for a whole dense layer in this mode.
            steps = _weight_steps(op) if op.kind == "CONV_2D" else _weight_steps(op).max(keepdims=True)
            if len(steps) > 1 and np.ptp(steps) == 0:
                steps[0] *= 1.001  # and it takes equal scales for a single one, which it then reads as 0
            stored[weights] = _rounded(weights, steps, axis=0)
        if op.role == "trunk" and x in observed:
            bias = constant(_corrected_bias(op, stored[weights], observed[x]))
        version = max(op.version, DYNAMIC_VERSIONS[op.kind])
        new = replace(op, inputs=[x, stored[weights], bias], version=version)
        rewritten[op] = [new if op.kind == "CONV_2D" else new.with_options(asymmetricQuantizeInputs=True)]
    return graph.replacing(rewritten)


def to_int8(graph: Graph, chosen: Collection[Op], observed: Observations, between: bool = True) -> Graph:
    """Int8 weights and activations in the `chosen` operators, and if `between`, in the arithmetic between."""
    int8_ops = spread(graph, set(chosen), observed, between)
    writer = _Int8Writer(ranges_of(graph, int8_ops, observed), observed)
    for op in graph.ops:
        if op in int8_ops:
            writer.write(op)
        else:
            writer.restore(op.inputs)
            writer.ops.append(op)
    writer.restore(graph.outputs)
    return replace(graph, ops=writer.ops)


class _Int8Writer:
    """Writes operators in int8, and converts a tensor when it is first read in the other precision."""

    def __init__(self, ranges: Mapping[Tensor, Range], observed: Observations) -> None:
        self.ranges, self.observed = ranges, observed
        self.ops: list[Op] = []
        self.as_int8: dict[Tensor, Tensor] = {}
        self.only_int8: dict[Tensor, str] = {}

    def restore(self, tensors: list[Tensor]) -> None:
        for tensor in tensors:
            if tensor in self.only_int8:
                layer = self.only_int8.pop(tensor)
                self.ops.append(Op("DEQUANTIZE", [self.as_int8[tensor]], [tensor], version=2, layer=layer))

    def write(self, op: Op) -> None:
        result, op = op.output, _with_fast_kernel(op)
        if op.kind == "CONCATENATION":
            output = activation(result.shape, self.ranges[result])
            inputs = [self._in_steps_of(output, tensor, op.layer) for tensor in op.inputs]
        elif op.kind in MOVING:
            inputs = [self.as_int8[op.inputs[0]], *op.inputs[1:]]
            output = replace(inputs[0], shape=result.shape)
        else:
            inputs = self._operands(op)
            limits = _SET_RANGES.get(op.kind) or self.ranges[result]
            finest = 0 if op.kind in _SET_RANGES else _raw_step(op, inputs) / _LARGEST_RESCALING
            output = activation(result.shape, limits, finest)
        version = max(op.version, _INT8_VERSIONS[op.kind])
        self.ops.append(replace(op, inputs=inputs, outputs=[output], version=version))
        self.as_int8[result], self.only_int8[result] = output, op.layer

    def _operands(self, op: Op) -> list[Tensor]:
        x = self._quantized(op.inputs[0], op.layer)
        if op.kind in _WEIGHTED:
            return [x, *int8_weights(op, x, self.observed[op.inputs[0]])]
        others = [self._quantized(t, op.layer) if t.dtype == np.float32 else t for t in op.inputs[1:]]
        if op.kind == "ADD" and op.inputs[1].data is not None and not op.inputs[1].data.any():
            others = [self._in_steps_of(x, op.inputs[1], op.layer)]  # zero has no range of its own
        if op.kind == "BATCH_MATMUL" and others[0].zero_point:
            centred = activation(others[0].shape, self.ranges[op.inputs[1]])
            others = [self._in_steps_of(centred, op.inputs[1], op.layer)]
        return [x, *others]

    def _quantized(self, tensor: Tensor, layer: str) -> Tensor:
        if tensor not in self.as_int8:
            limits = self.ranges[tensor] if tensor.data is None else (tensor.data.min(), tensor.data.max())
            self.as_int8[tensor] = self._in_steps_of(activation(tensor.shape, limits), tensor, layer)
        return self.as_int8[tensor]

    def _in_steps_of(self, model: Tensor, tensor: Tensor, layer: str) -> Tensor:
        given, wanted = self.as_int8.get(tensor, tensor), replace(model, shape=tensor.shape)
        if (given.scale, given.zero_point) == (wanted.scale, wanted.zero_point):
            return given
        if tensor.data is not None:
            levels = np.rint(tensor.data / wanted.scale + wanted.zero_point)
            return replace(wanted, data=levels.clip(-128, 127).astype(np.int8))
        source = given if tensor in self.only_int8 else tensor
        self.ops.append(Op("QUANTIZE", [source], [wanted], layer=layer))
        return wanted


def _with_fast_kernel(op: Op) -> Op:
    """XNNPACK has neither a ReLU nor average pooling in int8, but it has operators that compute the same."""
    x, old = op.inputs[0], op.options
    if op.kind in RELUS:
        options = schema.AddOptionsT(fusedActivationFunction=RELUS[op.kind])
        return replace(op, kind="ADD", inputs=[x, constant([0])], options=options)
    if op.kind != "AVERAGE_POOL_2D":
        return op
    options = schema.DepthwiseConv2DOptionsT(old.padding, old.strideW, old.strideH, 1, op.activation)
    height, width = old.filterHeight, old.filterWidth
    kernel = np.full((1, height, width, x.shape[3]), 1 / (height * width))
    return replace(op, kind="DEPTHWISE_CONV_2D", inputs=[x, constant(kernel), None], options=options)


def _raw_step(op: Op, inputs: list[Tensor]) -> float:
    """One step of an operator's result before it is rescaled."""
    steps = [float(tensor.scale.max()) for tensor in inputs[:2] if tensor.scale is not None]
    return max(steps) if op.kind in ("ADD", "SUB") else float(np.prod(steps))


def activation(shape: tuple[int, ...], limits: Range, finest: float = 0) -> Tensor:
    low, high = min(float(limits[0]), 0.0), max(float(limits[1]), 0.0)  # padding needs an exact zero
    step = max(max(high - low, 1e-6) / 255, finest)
    return Tensor(shape, np.int8, scale=np.array([step], np.float32), zero_point=round(-128 - low / step))


def _output_axis(op: Op) -> int:
    return 3 if op.kind == "DEPTHWISE_CONV_2D" else 0


def _weight_steps(op: Op) -> Array:
    weights = np.moveaxis(op.inputs[1].data, _output_axis(op), 0)
    return np.maximum(np.abs(weights).reshape(len(weights), -1).max(axis=1) / 127, 1e-12).astype(np.float32)


def _rounded(weights: Tensor, steps: Array, axis: int) -> Tensor:
    assert weights.data is not None
    levels = np.rint(np.moveaxis(weights.data, axis, -1) / steps).clip(-127, 127)
    stored = np.moveaxis(levels, -1, axis).astype(np.int8)
    return Tensor(weights.shape, np.int8, stored, steps, scale_axis=axis)


def int8_weights(op: Op, x: Tensor, seen: Observed) -> list[Tensor]:
    assert x.scale is not None
    # A filter that training has all but switched off has tiny steps, in which its bias would overflow.
    steps = np.maximum(_weight_steps(op), np.abs(_bias(op)) / x.scale / 2**30).astype(np.float32)
    weights = _rounded(op.inputs[1], steps, _output_axis(op))
    levels = np.rint(_corrected_bias(op, weights, seen) / (steps * x.scale)).astype(np.int32)
    return [weights, Tensor(levels.shape, np.int32, levels, steps * x.scale)]


def _bias(op: Op) -> Array:
    return np.zeros(op.output.shape[-1]) if op.inputs[2] is None else op.inputs[2].data.astype(np.float64)


def _corrected_bias(op: Op, rounded: Tensor, seen: Observed) -> Array:
    """The bias less what rounding the weights adds to the mean output.

    Pooling over time averages the noise of rounding away, but not this shift.
    """
    assert rounded.data is not None
    exact, levels = (np.moveaxis(w, _output_axis(op), 0) for w in (op.inputs[1].data, rounded.data))
    errors = (levels.T * rounded.scale).T - exact
    by_group = seen.channel_means.reshape(-1, errors.shape[-1] if op.kind != "DEPTHWISE_CONV_2D" else 1)
    means = by_group.repeat(len(errors) // len(by_group), axis=0)[:, None]
    return _bias(op) - (errors.reshape(len(errors), -1, means.shape[-1]) * means).sum(axis=(1, 2))
