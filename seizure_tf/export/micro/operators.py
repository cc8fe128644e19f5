"""A TFLite graph as a sequence of calls to the kernels of `c/eeg_ops.h`.

A tensor is a NumPy view of a buffer, whose offset and strides become the kernel's arguments. So NumPy works
out every slice, transposition, broadcast and sliding window, and most of them cost the C nothing.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from seizure_tf.export.graph import Array, Graph, Op, Shape, Tensor
from seizure_tf.export.serialize import write_graph
from seizure_tf.exported.interpreter import open_interpreter

_WALK_RANK = 4
_LARGEST = float(np.finfo(np.float32).max)
_ACTIVATIONS = {
    schema.ActivationFunctionType.NONE: (-math.inf, math.inf),
    schema.ActivationFunctionType.RELU: (0, math.inf),
    schema.ActivationFunctionType.RELU_N1_TO_1: (-1, 1),
    schema.ActivationFunctionType.RELU6: (0, 6),
}
_CLAMPS = {"RELU": (0, math.inf), "RELU6": (0, 6), "RELU_N1_TO_1": (-1, 1), "RELU_0_TO_1": (0, 1)}
_UNARY = {"ABS", "ELU", "EXP", "HARD_SWISH", "LOG", "LOGISTIC", "RSQRT", "SQRT", "TANH"}
_BINARY = {"ADD", "SUB", "MUL", "DIV", "POW", "MAXIMUM", "MINIMUM", "PRELU"}
_FUNCTIONS = {*_UNARY, *_CLAMPS, "GELU", "LEAKY_RELU", "NEG", "SQUARE"}
WEIGHTED = {"CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED"}


@dataclass(eq=False)
class Buffer:
    values: Array
    """Flat. Only a constant's mean anything."""
    place: str = "arena"
    """Or `constant`, `input` or `output`."""
    start: int = 0
    """Bytes before it in the input or the output."""


class View(NamedTuple):
    buffer: Buffer
    array: Array

    @property
    def shape(self) -> Shape:
        return self.array.shape

    @property
    def offset(self) -> int:
        """In elements."""
        return (self.array.ctypes.data - self.buffer.values.ctypes.data) // self.array.itemsize

    def map(self, function: Callable[..., Array], *arguments: Any) -> "View":
        return View(self.buffer, function(self.array, *arguments))

    def at(self, *index: Any) -> "View":
        return View(self.buffer, self.array[(*index, ...)])

    def first(self, n_axes: int) -> "View":
        """The first element along each of the last axes."""
        return self.at(*[slice(None)] * (len(self.shape) - n_axes), *[0] * n_axes)


class Struct(NamedTuple):
    """A constant of one of the kernels' types."""

    type: str
    fields: tuple[Any, ...]


@dataclass(frozen=True)
class Call:
    kernel: str
    arguments: tuple[View | Struct | None, ...]
    operator: str
    """The TFLite operator that it is part of."""
    in_place: tuple[Buffer, ...] = ()
    """Inputs whose memory the output, which is the first view, may take if nothing reads them later."""


@dataclass
class Program:
    n_inputs: int
    n_outputs: int
    """As `packed_starts` counts them, in floats."""
    calls: list[Call] = field(default_factory=list)


class UnsupportedError(Exception):
    """Its message names the operators that have no kernel."""


def translate(graph: Graph) -> Program:
    """Raises `UnsupportedError`."""
    faults = {fault for op in graph.ops if (fault := _fault(op))}
    ends = {np.dtype(tensor.dtype).name for tensor in graph.inputs + graph.outputs}
    faults |= {f"an input or output of {name}" for name in ends - {"float32", "int8"}}
    if faults:
        raise UnsupportedError("; ".join(sorted(faults)))
    return _Translator(graph).program


def packed_starts(tensors: Sequence[Tensor]) -> list[int]:
    """Where each begins, in bytes, when they lie one after the other at multiples of 4; then the total."""
    return np.cumsum([0, *(aligned(n_bytes(tensor)) for tensor in tensors)]).tolist()


def aligned(size: int, to: int = 4) -> int:
    return math.ceil(size / to) * to


def n_bytes(tensor: Tensor) -> int:
    return math.prod(tensor.shape) * np.dtype(tensor.dtype).itemsize


def is_float16_constant(op: Op) -> bool:
    source = op.inputs[0] if op.kind == "DEQUANTIZE" else None
    return source is not None and source.dtype == np.float16 and source.data is not None


def _fault(op: Op) -> str | None:
    if op.kind not in _RULES:
        return op.kind
    data, settings = _operands(op)
    if is_float16_constant(op):
        return None
    for tensor in (*data, *op.outputs):
        if not (_is_float(tensor) or (tensor.dtype == np.int8 and tensor.scale is not None)):
            return f"{op.kind} on {np.dtype(tensor.dtype).name}"
    if op.kind in WEIGHTED and _is_float(data[0]) != _is_float(data[1]):
        return f"{op.kind} with int8 weights and float32 activations"
    if any(tensor.data is None for tensor in settings):
        return f"{op.kind} with arguments that are not constant"
    if op.activation not in _ACTIVATIONS:
        return f"{op.kind} with a fused activation other than ReLU"
    options = op.options
    if op.kind == "STRIDED_SLICE" and (options.ellipsisMask or options.newAxisMask or options.offset):
        return "STRIDED_SLICE with an ellipsis, a new axis or an offset"
    if op.kind == "GATHER" and options.batchDims:
        return "GATHER with batch dimensions"
    return None


def _operands(op: Op) -> tuple[list[Tensor], list[Tensor]]:
    """The inputs that hold values, and those that must be constant, such as axes, sizes and int8 weights."""
    inputs = [tensor for tensor in op.inputs if tensor]
    if op.kind in WEIGHTED:
        return inputs[:2], [] if _is_float(inputs[0]) else inputs[1:]
    if op.kind == "SPLIT":
        return inputs[1:], inputs[:1]
    if op.kind in (*_BINARY, "SQUARED_DIFFERENCE", "BATCH_MATMUL", "CONCATENATION", "PACK"):
        return inputs, []
    return inputs[:1], [] if op.kind == "RESHAPE" else inputs[1:]


def _is_float(tensor: Tensor) -> bool:
    return tensor.dtype == np.float32


def _scale(tensor: Tensor) -> np.float32:
    return np.float32(1 if tensor.scale is None else tensor.scale[0])


def _new(shape: Sequence[int], dtype: Any, place: str = "arena", start: int = 0) -> View:
    values = np.empty(math.prod(shape), dtype)
    return View(Buffer(values, place, start), values.reshape(shape))


def _constant(values: ArrayLike, dtype: Any = np.float32) -> View:
    view = _new(np.shape(values), dtype, "constant")
    view.array[...] = np.clip(values, -_LARGEST, _LARGEST) if dtype == np.float32 else values
    return view


def _rescale(op: Op, a_scale: Any = 0, b_scale: Any = 0, zeros: tuple[int, int] = (0, 0)) -> Struct:
    """To the output of `op`, within its fused activation."""
    out = op.outputs[0]
    steps = np.array(_ACTIVATIONS[op.activation], np.float32) / _scale(out)
    limits = np.clip(np.trunc(steps + np.copysign(0.5, steps)), -128 - out.zero_point, 127 - out.zero_point)
    return Struct("rescale", (*zeros, out.zero_point, float(a_scale), float(b_scale), *map(float, limits)))


def _walks(views: Sequence[View]) -> Iterator[tuple[Struct, list[View]]]:
    """The loops over views of one shape, and where each starts. Beyond four loops there are several walks."""
    axes: list[tuple[int, list[int]]] = []
    for axis, size in enumerate(views[0].shape):
        steps = [view.array.strides[axis] // view.array.itemsize for view in views] + [0] * (3 - len(views))
        if size > 1 and axes and axes[-1][1] == [step * size for step in steps]:
            axes[-1] = (axes[-1][0] * size, steps)
        elif size > 1:
            axes.append((size, steps))
    if len(axes) > _WALK_RANK:
        size, axis = min((size, axis) for axis, size in enumerate(views[0].shape) if size > 1)
        for index in range(size):
            yield from _walks([view.at(*[slice(None)] * axis, index) for view in views])
    elif views[0].array.size:
        axes.sort(key=lambda axis: axis[0])  # starting a row costs more than a step along it
        sizes, all_steps = zip(*[(1, [0, 0, 0])] * (_WALK_RANK - len(axes)), *axes, strict=True)
        yield Struct("walk", (sizes, tuple(zip(*all_steps, strict=True)))), list(views)


class _Translator:
    def __init__(self, graph: Graph) -> None:
        (*inputs, n_inputs), (*outputs, n_outputs) = map(packed_starts, (graph.inputs, graph.outputs))
        self.program = Program(n_inputs // 4, n_outputs // 4)
        self.halves = {op.outputs[0] for op in graph.ops if is_float16_constant(op)}
        self.views = {
            tensor: _new(tensor.shape, tensor.dtype, "input", start)
            for tensor, start in zip(graph.inputs, inputs, strict=True)
        }
        for op in graph.computing(graph.outputs).ops:
            self.operator = op.kind
            self.run(op)
        # The caller's output may overlap its input, so nothing is written there until all is read.
        self.operator = "The outputs"
        results = [self.view(tensor) for tensor in graph.outputs]
        results = [self.copied(view) if view.buffer.place == "input" else view for view in results]
        for view, start in zip(results, outputs, strict=True):
            self.copy(_new(view.shape, view.array.dtype, "output", start), view)

    def run(self, op: Op) -> None:
        data = _operands(op)[0]
        if all(map(_is_float, data)) or op.kind == "DEQUANTIZE":
            rule = _RULES[op.kind]
        elif op.kind in _INT8_RULES:
            rule = _INT8_RULES[op.kind]
        else:
            same = len({(_scale(t), t.zero_point) for t in (*data, *op.outputs)}) == 1
            rule = _RULES[op.kind] if op.kind in _MOVES and same and not op.activation else _through_float
        results = rule(self, op, *map(self.view, data))
        for tensor, view in zip(op.outputs, results if isinstance(results, list) else [results], strict=True):
            if _is_float(tensor) and op.activation:
                view = self.clamped(view, *_ACTIVATIONS[op.activation])
            self.views[tensor] = self.reshaped(view, tensor.shape)

    def view(self, tensor: Tensor) -> View:
        return self.views[tensor] if tensor.data is None else _constant(tensor.data, tensor.dtype)

    def call(self, kernel: str, views: Sequence[View], *extra: View | Struct, new: bool = False) -> None:
        """Call a kernel for each element. The first view is the output; a `new` one is unwritten so far."""
        shape = np.broadcast_shapes(*(view.shape for view in views))
        views = [view.map(np.broadcast_to, shape) for view in views]

        def is_aligned(view: View) -> bool:
            out, own = views[0].array, view.array
            steps = [(a, b) for a, b, size in zip(own.strides, out.strides, shape, strict=True) if size > 1]
            return own.dtype == out.dtype and not view.offset and all(a == b for a, b in steps)

        others = [view.buffer for view in views[1:] if not is_aligned(view)]
        in_place = tuple(view.buffer for view in views[1:] if new and view.buffer not in others)
        for walk, starts in _walks(views):
            self.program.calls.append(Call(kernel, (walk, *starts, *extra), self.operator, in_place))

    def apply(self, kernel: str, *inputs: View, extra: Sequence[Any] = (), dtype: Any = None) -> View:
        out = _new(np.broadcast_shapes(*(view.shape for view in inputs)), dtype or inputs[0].array.dtype)
        self.call(kernel, [out, *inputs], *extra, new=True)
        return out

    def copy(self, out: View, x: View) -> None:
        self.call(_typed("copy", x), [out, x])

    def copied(self, x: View) -> View:
        return self.apply(_typed("copy", x), x)

    def filled(self, shape: Sequence[int], value: float, dtype: Any = np.float32) -> View:
        return self.copied(_constant(value, dtype).map(np.broadcast_to, shape))

    def contiguous(self, x: View) -> View:
        if x.array.flags.c_contiguous:
            return x
        return _constant(x.array, x.array.dtype) if x.buffer.place == "constant" else self.copied(x)

    def reshaped(self, x: View, shape: Sequence[int]) -> View:
        view = x.map(np.reshape, shape)
        is_view = np.may_share_memory(view.array, x.buffer.values)
        return view if is_view else self.contiguous(x).map(np.reshape, shape)

    def clamped(self, x: View, low: float, high: float) -> View:
        x = self.apply("maximum", x, _constant(low))
        return self.apply("minimum", x, _constant(high)) if high < math.inf else x

    def padded(self, x: View, widths: ArrayLike, value: float) -> View:
        before, after = np.transpose(widths).tolist()
        if not any(before + after):
            return x
        out = self.filled(np.sum([x.shape, before, after], axis=0).tolist(), value, x.array.dtype)
        self.copy(out.at(*(slice(at, at + size) for at, size in zip(before, x.shape, strict=True))), x)
        return out

    def reduced(self, kernel: str, x: View, axes: Sequence[int], first: float, dtype: Any = None) -> View:
        shape = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
        out = self.filled(shape, first, dtype or x.array.dtype)
        self.call(kernel, [out, x] if kernel == "sum_int8" else [out, out, x])
        return out

    def maximum(self, x: View, axes: Sequence[int]) -> View:
        return self.reduced(_typed("maximum", x), x, axes, _lowest(x))

    def windows(self, op: Op, x: View, taps: Sequence[int], padding_value: float) -> View:
        """`[batch, height, width, taps down, taps across, channels]` of a convolution or a pooling."""
        options, widths = op.options, [(0, 0)] * 4
        strides = options.strideH, options.strideW
        dilations = [getattr(options, f"dilation{axis}Factor", 1) for axis in "HW"]
        spans = [(n - 1) * dilation + 1 for n, dilation in zip(taps, dilations, strict=True)]
        for axis in (1, 2):
            needed = (op.outputs[0].shape[axis] - 1) * strides[axis - 1] + spans[axis - 1]
            missing = max(0, needed - x.shape[axis])
            widths[axis] = (missing // 2, missing - missing // 2)
        windows = self.padded(x, widths, padding_value).map(sliding_window_view, spans, (1, 2))
        every = (slice(None, None, step) for step in (1, *strides, 1, *dilations))
        return windows.at(*every).map(np.moveaxis, 3, 5)

    def filtered(self, op: Op, patches: View, patch_rank: int, weights: View) -> View:
        """`[..., *patch]` times `[..., n_filters, depth]` gives `[..., n_filters]`."""
        dtype, (*groups, n_filters, depth) = patches.array.dtype, weights.shape
        shape = np.broadcast_shapes(patches.shape[:-patch_rank], tuple(groups))
        out, weights = _new([*shape, n_filters], dtype), self.contiguous(weights)
        first_filters = _new([*groups, n_filters], np.int8)
        parts = (out, 1), (patches, patch_rank), (first_filters, 1)
        starts = [view.first(rank).map(np.broadcast_to, shape) for view, rank in parts]
        (positions, _), *further = _walks(starts)
        if further:
            raise UnsupportedError(f"{op.kind} with more than {_WALK_RANK} batch dimensions")
        patch, gather, scratch = patches.at(*[0] * (len(patches.shape) - patch_rank)), None, None
        if not patch.array.flags.c_contiguous:
            scratch = _new(patch.shape, dtype)
            ((gather, _),) = _walks([scratch, patch])
        bias = op.inputs[2] if len(op.inputs) > 2 else None
        if dtype == np.float32:
            terms = [bias and self.contiguous(self.view(bias))]
        else:
            terms = _int8_terms(op, weights.array.reshape(-1, depth), bias)
        layer = Struct("layer", (positions, gather, n_filters, depth))
        kernel = _typed("filter", out)
        if op.inputs[1] in self.halves:
            kernel, weights = "filter_half", _constant(weights.array, np.float16)
        arguments = layer, out, patches, weights, *terms, scratch
        self.program.calls.append(Call(kernel, arguments, self.operator))
        return out


def _typed(kernel: str, x: View) -> str:
    return kernel if x.array.dtype == np.float32 else f"{kernel}_int8"


def _lowest(x: View) -> float:
    return -_LARGEST if x.array.dtype == np.float32 else -128


def _int8_terms(op: Op, filters: Array, bias: Tensor | None) -> list[Any]:
    """The bias with the input's zero point folded in, each filter's scale, and the output's limits."""
    x, weights, out = *op.inputs[:2], op.outputs[0]
    folded = (0 if bias is None else bias.data) - x.zero_point * filters.sum(axis=1, dtype=np.int64)
    scales = np.broadcast_to(_scale(x) * weights.scale.astype(np.float32) / _scale(out), len(filters))
    return [_constant(folded, np.int32), _constant(scales), _rescale(op)]


def _convolution(t: _Translator, op: Op, x: View, weights: View) -> View:
    if op.kind == "DEPTHWISE_CONV_2D":  # a group for each channel
        weights = weights.map(np.swapaxes, 0, 3)
    n_filters, *taps, depth = weights.shape
    groups = x.shape[3] // depth
    windows = t.windows(op, x, taps, op.inputs[0].zero_point)
    patches = t.reshaped(windows, (*windows.shape[:5], groups, depth)).map(np.moveaxis, 5, 3)
    return t.filtered(op, patches, 3, t.reshaped(weights, (groups, n_filters // groups, -1)))


def _dense(t: _Translator, op: Op, x: View, weights: View) -> View:
    return t.filtered(op, t.reshaped(x, (-1, weights.shape[1])), 1, weights)


def _matrix_product(t: _Translator, op: Op, a: View, b: View) -> View:
    a = a.map(np.swapaxes, -1, -2) if op.options.adjX else a
    b = b if op.options.adjY else b.map(np.swapaxes, -1, -2)
    return t.filtered(op, a, 1, b.map(np.expand_dims, -3))


def _pooling(t: _Translator, op: Op, x: View) -> View:
    taps = op.options.filterHeight, op.options.filterWidth
    if op.kind == "MAX_POOL_2D":
        return t.maximum(t.windows(op, x, taps, _lowest(x)), (3, 4))
    sums = t.reduced("add", t.windows(op, x, taps, 0), (3, 4), 0)
    counts = []  # padding is left out of the mean
    for axis, n, stride in zip((1, 2), taps, (op.options.strideH, op.options.strideW), strict=True):
        starts = np.arange(sums.shape[axis]) * stride
        starts -= max(0, starts[-1] + n - x.shape[axis]) // 2
        inside = np.minimum(starts + n, x.shape[axis]) - np.maximum(starts, 0)
        counts.append(inside if np.ptp(inside) else inside[:1])
    return t.apply("div", sums, _constant(np.outer(*counts)[:, :, None, None, None]))


def _reduction(t: _Translator, op: Op, x: View) -> View:
    axes = sorted({axis % len(x.shape) for axis in np.ravel(op.inputs[1].data).tolist()})
    if op.kind == "REDUCE_MAX":
        return t.maximum(x, axes)
    if op.kind == "REDUCE_MIN":
        return t.reduced("minimum", x, axes, _LARGEST)
    count, source = math.prod(x.shape[axis] for axis in axes), op.inputs[0]
    divisor = count if op.kind == "MEAN" else 1
    if not _is_float(source):
        sums = t.reduced("sum_int8", x, axes, -source.zero_point * count, np.float32)
        rescale = _rescale(op, _scale(source) / _scale(op.outputs[0]) / divisor)
        return t.apply("quantize", sums, extra=[rescale], dtype=np.int8)
    sums = t.reduced("add", x, axes, 0)
    return t.apply("div", sums, _constant(divisor)) if divisor > 1 else sums


def _softmax(t: _Translator, op: Op, x: View) -> View:
    last = [len(x.shape) - 1]
    x = x if op.options.beta == 1 else t.apply("mul", x, _constant(op.options.beta))
    powers = t.apply("exp", t.apply("sub", x, t.maximum(x, last)))
    return t.apply("div", powers, t.reduced("add", powers, last, 0))


def _squared_difference(t: _Translator, op: Op, a: View, b: View) -> View:
    difference = t.apply("sub", a, b)
    return t.apply("mul", difference, difference)


def _joined(t: _Translator, parts: Sequence[View], axis: int) -> View:
    axis, ends = axis % len(parts[0].shape), np.cumsum([part.shape[axis] for part in parts]).tolist()
    out = _new([*parts[0].shape[:axis], ends[-1], *parts[0].shape[axis + 1 :]], parts[0].array.dtype)
    for part, end in zip(parts, ends, strict=True):
        t.copy(out.at(*[slice(None)] * axis, slice(end - part.shape[axis], end)), part)
    return out


def _gather(t: _Translator, op: Op, x: View) -> View:
    axis, indices = op.options.axis % len(x.shape), np.ravel(op.inputs[1].data).tolist()
    return _joined(t, [x.at(*[slice(None)] * axis, slice(i, i + 1)) for i in indices], axis)


def _split(t: _Translator, op: Op, x: View) -> list[View]:
    if op.kind == "UNPACK":
        return [x.map(np.moveaxis, op.options.axis, 0).at(i) for i in range(len(op.outputs))]
    axis = op.inputs[0 if op.kind == "SPLIT" else 2].data.item()
    ends = np.cumsum([part.shape[axis] for part in op.outputs])
    return [View(x.buffer, part) for part in np.split(x.array, ends[:-1], axis)]


def _slice(t: _Translator, op: Op, x: View) -> View:
    starts = op.inputs[1].data.tolist()
    return x.at(*(slice(at, at + size) for at, size in zip(starts, op.outputs[0].shape, strict=True)))


def _strided_slice(t: _Translator, op: Op, x: View) -> View:
    options, index = op.options, []
    for axis, (start, stop, step) in enumerate(zip(*(k.data.tolist() for k in op.inputs[1:]), strict=True)):
        start = None if options.beginMask >> axis & 1 else start
        stop = None if options.endMask >> axis & 1 else stop
        index.append((start or 0) if options.shrinkAxisMask >> axis & 1 else slice(start, stop, step))
    return x.at(*index)


def _pad(t: _Translator, op: Op, x: View) -> View:
    value = op.inputs[2].data.item() if op.kind == "PADV2" else op.inputs[0].zero_point
    return t.padded(x, op.inputs[1].data, value)


def _quantize(t: _Translator, op: Op, x: View) -> View:
    return t.apply("quantize", x, extra=[_rescale(op, 1 / _scale(op.outputs[0]))], dtype=np.int8)


def _dequantize(t: _Translator, op: Op, x: View) -> View:
    source = op.inputs[0]
    if is_float16_constant(op):
        return _constant(source.data.astype(np.float32))
    if source.data is not None:  # its scales may be one for each filter
        steps = np.moveaxis(source.data.astype(np.int32) - source.zero_point, source.scale_axis, -1)
        return _constant(np.moveaxis(steps * source.scale, -1, source.scale_axis))
    rescale = _rescale(op, _scale(source), zeros=(source.zero_point, 0))
    return t.apply("dequantize", x, extra=[rescale], dtype=np.float32)


def _int8_arithmetic(t: _Translator, op: Op, a: View, b: View) -> View:
    (left, right), out = map(_scale, op.inputs), _scale(op.outputs[0])
    zeros = op.inputs[0].zero_point, op.inputs[1].zero_point
    if op.kind == "MUL":
        return t.apply("mul_int8", a, b, extra=[_rescale(op, left * right / out, 0, zeros)])
    sign = -1 if op.kind == "SUB" else 1
    return t.apply("add_int8", a, b, extra=[_rescale(op, left / out, sign * right / out, zeros)])


def _look_up(t: _Translator, op: Op, x: View) -> View:
    """The interpreter fills the table, so the C rounds exactly as it does."""
    levels = np.arange(-128, 128, dtype=np.int8)[None]
    source, result = (
        replace(tensor, shape=levels.shape, data=None, open_shape=None)
        for tensor in (op.inputs[0], *op.outputs)
    )
    graph = Graph([source], [result], [replace(op, inputs=[source], outputs=[result])], takes_batches=False)
    interpreter = open_interpreter(write_graph(graph), op.kind)
    interpreter.set_tensor(interpreter.get_input_details()[0]["index"], levels)
    interpreter.invoke()
    table = interpreter.get_tensor(interpreter.get_output_details()[0]["index"])
    return t.apply("look_up", x, extra=[_constant(table, np.int8)])


def _through_float(t: _Translator, op: Op, *_: View) -> list[View]:
    """An int8 operator without a kernel of its own."""
    floats = {tensor: Tensor(tensor.shape) for tensor in (*_operands(op)[0], *op.outputs)}
    for tensor in _operands(op)[0]:
        t.run(Op("DEQUANTIZE", [tensor], [floats[tensor]]))
    t.run(replace(op, inputs=[floats.get(k, k) for k in op.inputs], outputs=[floats[k] for k in op.outputs]))
    return [_quantize(t, Op("QUANTIZE", [], [tensor]), t.view(floats[tensor])) for tensor in op.outputs]


_Rule = Callable[..., View | list[View]]

# These only move or pick values, and so serve both types.
_MOVES: dict[str, _Rule] = {
    **dict.fromkeys(("RESHAPE", "SQUEEZE", "EXPAND_DIMS"), lambda t, op, x: x),
    **dict.fromkeys(("SPLIT", "SPLIT_V", "UNPACK"), _split),
    **dict.fromkeys(("PAD", "PADV2"), _pad),
    "SLICE": _slice,
    "STRIDED_SLICE": _strided_slice,
    "GATHER": _gather,
    "TRANSPOSE": lambda t, op, x: x.map(np.transpose, op.inputs[1].data.tolist()),
    "REVERSE_V2": lambda t, op, x: x.map(np.flip, tuple(np.ravel(op.inputs[1].data).tolist())),
    "BROADCAST_TO": lambda t, op, x: x.map(np.broadcast_to, op.outputs[0].shape),
    "CONCATENATION": lambda t, op, *parts: _joined(t, parts, op.options.axis),
    "PACK": lambda t, op, *parts: _joined(
        t, [part.map(np.expand_dims, op.options.axis) for part in parts], op.options.axis
    ),
    "MAX_POOL_2D": _pooling,
    "REDUCE_MAX": _reduction,
}
_RULES: dict[str, _Rule] = {
    **_MOVES,
    **dict.fromkeys(_UNARY | _BINARY, lambda t, op, *inputs: t.apply(op.kind.lower(), *inputs)),
    **dict.fromkeys(_CLAMPS, lambda t, op, x: t.clamped(x, *_CLAMPS[op.kind])),
    **dict.fromkeys(("MEAN", "SUM", "REDUCE_MIN"), _reduction),
    "NEG": lambda t, op, x: t.apply("mul", x, _constant(-1)),
    "SQUARE": lambda t, op, x: t.apply("mul", x, x),
    "LEAKY_RELU": lambda t, op, x: t.apply("prelu", x, _constant(op.options.alpha)),
    "GELU": lambda t, op, x: t.apply("gelu_tanh" if op.options and op.options.approximate else "gelu", x),
    "SQUARED_DIFFERENCE": _squared_difference,
    "SOFTMAX": _softmax,
    "AVERAGE_POOL_2D": _pooling,
    "CONV_2D": _convolution,
    "DEPTHWISE_CONV_2D": _convolution,
    "FULLY_CONNECTED": _dense,
    "BATCH_MATMUL": _matrix_product,
    "QUANTIZE": _quantize,
    "DEQUANTIZE": _dequantize,
}
_INT8_RULES: dict[str, _Rule] = {
    **{kind: _RULES[kind] for kind in (*WEIGHTED, "MEAN", "SUM")},
    **dict.fromkeys(("ADD", "SUB", "MUL"), _int8_arithmetic),
    **dict.fromkeys((*_FUNCTIONS, "QUANTIZE"), _look_up),
}
