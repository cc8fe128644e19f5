"""A TFLite graph as plain objects: what lowering builds, quantization rewrites and `serialize` stores.

Shapes are those of one window, so a first axis is 1 unless a layer has moved steps or channels into it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.typing import ArrayLike, NDArray

from seizure_tf.exported.arithmetic import operator_multiply_adds

Shape = tuple[int, ...]
Array = NDArray[Any]

NO_ACTIVATION = schema.ActivationFunctionType.NONE
RELUS = {"RELU": schema.ActivationFunctionType.RELU, "RELU6": schema.ActivationFunctionType.RELU6}
"""The operators that another can take in as its activation, with their codes there."""

# XNNPACK and TFLite Micro join only a few tensors at once. Beyond this size the extra copies cost more than
# leaving XNNPACK does.
_MOST_JOINED = 4
_MOST_VALUES_JOINED_IN_STAGES = 65_536

BINARY_OPTIONS = {
    "ADD": schema.AddOptionsT,
    "SUB": schema.SubOptionsT,
    "MUL": schema.MulOptionsT,
    "DIV": schema.DivOptionsT,
    "MAXIMUM": schema.MaximumMinimumOptionsT,
    "MINIMUM": schema.MaximumMinimumOptionsT,
    "SQUARED_DIFFERENCE": schema.SquaredDifferenceOptionsT,
}


@dataclass(eq=False)
class Tensor:
    shape: Shape
    dtype: Any = np.float32
    data: Array | None = None
    """The values of a constant."""
    scale: Array | None = None
    """One step of a quantized tensor: a single value, or one for each index of `scale_axis`."""
    zero_point: int = 0
    scale_axis: int = 0
    is_variable: bool = False
    open_shape: Shape | None = None
    """With -1 for each size that the converter could not tell, and that `shape` gives as 1."""


@dataclass(eq=False)
class Op:
    kind: str
    """The built-in operator's name, such as `CONV_2D`."""
    inputs: list[Any]
    """Tensors, with None for an optional input that is left out."""
    outputs: list[Tensor]
    options: Any = None
    version: int = 1
    layer: str = ""
    """The Keras layer that this operator comes from."""
    role: str = ""
    """`trunk` or `recurrent` where quantization may take the weights; empty where they must stay float."""
    subgraphs: dict[str, "Graph"] = field(default_factory=dict)
    """The bodies of a control-flow operator, by the name of the option that points to each."""
    repeats: int = 1
    """How often those bodies run."""
    fixed: bool = False
    """Written with care for its speed or its rounding, so the passes leave it as it is."""
    is_bounded: bool = False
    """A sigmoid whose input is known to stay low, so that it needs no cap."""
    why_float: str = ""
    """Why an int8 file runs this operator's multiply-adds in float."""

    @property
    def output(self) -> Tensor:
        """The first. Few operators have more."""
        return self.outputs[0]

    @property
    def computed_inputs(self) -> list[Tensor]:
        return [tensor for tensor in self.inputs if tensor and tensor.data is None]

    @property
    def activation(self) -> int:
        return getattr(self.options, "fusedActivationFunction", NO_ACTIVATION)

    @property
    def multiply_adds(self) -> int:
        """What one window costs in an operator that multiplies by a matrix, or in a loop of them; else 0."""
        if self.subgraphs:
            return self.repeats * sum(body.multiply_adds for body in self.subgraphs.values())
        shapes = [tensor.shape if tensor else () for tensor in self.inputs]
        return operator_multiply_adds(self.kind, shapes, self.output.shape)

    def with_options(self, **changes: Any) -> "Op":
        return replace(self, options=type(self.options)(**vars(self.options) | changes))


def constant(values: ArrayLike, dtype: Any = np.float32) -> Tensor:
    data = np.array(values, dtype, order="C")
    return Tensor(data.shape, dtype, data)


def array(variable: Any) -> Array:
    return np.asarray(variable, np.float64)


def operand(value: Any) -> Tensor:
    """A tensor as it is; a number, an array or a Keras variable as a constant."""
    return value if isinstance(value, Tensor) else constant(np.atleast_1d(array(value)))


@dataclass(eq=False)
class Graph:
    """Operators in running order. Each method appends some, and returns their result."""

    inputs: list[Tensor]
    outputs: list[Tensor] = field(default_factory=list)
    ops: list[Op] = field(default_factory=list)
    takes_batches: bool = True
    """Whether the input may be resized to several windows."""
    layer: str = ""
    """The Keras layer being lowered, which new operators are labelled with."""

    def emit(
        self, kind: str, inputs: Sequence[Any], shape: Iterable[int], options: Any = None, **fields: Any
    ) -> Tensor:
        """`fields` are further ones of the `Op`."""
        output = Tensor(tuple(map(int, shape)))
        self.ops.append(Op(kind, list(inputs), [output], options, layer=self.layer, **fields))
        return output

    def unary(self, kind: str, x: Tensor, options: Any = None) -> Tensor:
        return self.emit(kind, [x], x.shape, options)

    def binary(self, kind: str, a: Tensor, b: Tensor) -> Tensor:
        return self.emit(kind, [a, b], np.broadcast_shapes(a.shape, b.shape), BINARY_OPTIONS[kind]())

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        return self.binary("ADD", a, b)

    def multiply(self, a: Tensor, b: Tensor) -> Tensor:
        return self.binary("MUL", a, b)

    def reduce(self, kind: str, x: Tensor, axes: Iterable[int], keepdims: bool = True) -> Tensor:
        """`MEAN`, `SUM` or `REDUCE_MAX` over these axes."""
        axes = sorted(axis % len(x.shape) for axis in axes)
        kept = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
        result = kept if keepdims else [size for axis, size in enumerate(x.shape) if axis not in axes]
        before, after = x.shape[: axes[0]], x.shape[axes[-1] + 1 :]
        if before and after and len(before) + len(axes) + len(after) == len(x.shape):
            # Older interpreters are fast only over an image's height and width.
            x = self.reshape(x, (math.prod(before), 1, -1, math.prod(after)))
            axes, kept = [1, 2], [x.shape[0], 1, 1, x.shape[3]]
        y = self.emit(kind, [x, constant(axes, np.int32)], kept, schema.ReducerOptionsT(keepDims=True))
        return self.reshape(y, result)

    def reshape(self, x: Tensor, shape: Iterable[int]) -> Tensor:
        """One size may be -1."""
        shape = np.broadcast_to(False, x.shape).reshape(tuple(shape)).shape
        if shape == x.shape:
            return x
        if x.data is not None:
            return constant(x.data.reshape(shape), x.dtype)
        last = self.ops[-1] if self.ops else None
        if last and last.kind == "RESHAPE" and last.outputs[0] is x and not last.fixed:
            return self.reshape(last.inputs[0], shape)
        return self.emit("RESHAPE", [x, constant((-1, *shape[1:]), np.int32)], shape)

    def transpose(self, x: Tensor, axes: Sequence[int]) -> Tensor:
        shape = [x.shape[axis] for axis in axes]
        moved = [axis for axis in axes if x.shape[axis] > 1]
        if moved == sorted(moved) and axes[0] == 0:
            return self.reshape(x, shape)
        return self.emit("TRANSPOSE", [x, constant(axes, np.int32)], shape)

    def slice(self, x: Tensor, axis: int, start: int, size: int) -> Tensor:
        if size == x.shape[axis]:
            return x
        begin, shape = [0] * len(x.shape), list(x.shape)
        begin[axis], shape[axis] = start, size
        sizes = [-1, *shape[1:]] if axis else shape
        return self.emit("SLICE", [x, constant(begin, np.int32), constant(sizes, np.int32)], shape)

    def split(self, x: Tensor, axis: int, n_parts: int) -> list[Tensor]:
        if n_parts == 1:
            return [x]
        shape = (*x.shape[:axis], x.shape[axis] // n_parts, *x.shape[axis + 1 :])
        parts = [Tensor(shape) for _ in range(n_parts)]
        options = schema.SplitOptionsT(numSplits=n_parts)
        self.ops.append(Op("SPLIT", [constant(axis, np.int32), x], parts, options, layer=self.layer))
        return list(parts)

    def concatenate(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        shape = list(parts[0].shape)
        shape[axis] = sum(part.shape[axis] for part in parts)
        if len(parts) > _MOST_JOINED and math.prod(shape) <= _MOST_VALUES_JOINED_IN_STAGES:
            groups = [parts[start : start + _MOST_JOINED] for start in range(0, len(parts), _MOST_JOINED)]
            return self.concatenate([self.concatenate(group, axis) for group in groups], axis)
        return self.emit("CONCATENATION", parts, shape, schema.ConcatenationOptionsT(axis=axis))

    def pad(self, x: Tensor, widths: dict[int, tuple[int, int]]) -> Tensor:
        """Zeros before and after, by axis."""
        pairs = [widths.get(axis, (0, 0)) for axis in range(len(x.shape))]
        if not np.any(pairs):
            return x
        # The kernel copies one row of the last axis at a time, so the unpadded axes at the end become one.
        last = max(axis for axis, pair in enumerate(pairs) if any(pair))
        inner = math.prod(x.shape[last + 1 :])
        rows = self.reshape(x, (*x.shape[:last], x.shape[last] * inner))
        merged = [*pairs[:last], (pairs[last][0] * inner, pairs[last][1] * inner)]
        return self.reshape(self.plain_pad(rows, merged), np.add(x.shape, np.sum(pairs, axis=1)))

    def plain_pad(self, x: Tensor, pairs: Sequence[tuple[int, int]]) -> Tensor:
        return self.emit("PAD", [x, constant(pairs, np.int32)], np.add(x.shape, np.sum(pairs, axis=1)))

    def reverse(self, x: Tensor, axis: int) -> Tensor:
        return self.emit("REVERSE_V2", [x, constant([axis], np.int32)], x.shape)

    def dense(
        self, x: Tensor, weights: Tensor, bias: Tensor | None, role: str, activation: int = NO_ACTIVATION
    ) -> Tensor:
        """`weights` is `[n_outputs, n_inputs]`, and acts on the last axis."""
        options = schema.FullyConnectedOptionsT(activation, keepNumDims=len(x.shape) > 2)
        shape = (*x.shape[:-1], weights.shape[0])
        return self.emit("FULLY_CONNECTED", [x, weights, bias], shape, options, role=role)

    def matmul(self, a: Tensor, b: Tensor, transposed: bool = False) -> Tensor:
        """`a @ b`, or `a @ b.T`."""
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        shape = (*batch, a.shape[-2], b.shape[-2 if transposed else -1])
        return self.emit("BATCH_MATMUL", [a, b], shape, schema.BatchMatMulOptionsT(adjY=transposed))

    @contextmanager
    def marking(self, **fields: bool) -> Iterator[None]:
        """Sets these fields of the operators that the block appends."""
        start = len(self.ops)
        yield
        for op in self.ops[start:]:
            vars(op).update(fields)

    @property
    def multiply_adds(self) -> int:
        return sum(op.multiply_adds for op in self.ops)

    def count_readers(self) -> Counter[Tensor]:
        return Counter([*self.outputs, *(tensor for op in self.ops for tensor in op.inputs)])

    def every_op(self, repeats: int = 1) -> Iterator[tuple[Op, int]]:
        """Each operator with how often it runs for a window, those in loops included."""
        for op in self.ops:
            yield op, repeats
            for body in op.subgraphs.values():
                yield from body.every_op(repeats * op.repeats)

    def replacing(self, changes: Mapping[Op, Sequence[Op]]) -> "Graph":
        """The graph with other operators in the place of some, in loops too."""
        ops: list[Op] = []
        for op in self.ops:
            bodies = {name: body.replacing(changes) for name, body in op.subgraphs.items()}
            ops += [replace(new, subgraphs=bodies) if bodies else new for new in changes.get(op, [op])]
        return replace(self, ops=ops)

    def computing(self, outputs: Sequence[Tensor]) -> "Graph":
        """The graph with these outputs, and only the operators that they need."""
        needed, kept = set(outputs), []
        for op in reversed(self.ops):
            if needed.intersection(op.outputs):
                needed.update(op.inputs)
                kept.append(op)
        return Graph(self.inputs, list(outputs), kept[::-1], self.takes_batches)


Function = Callable[[Graph, Tensor], Tensor]
"""Appends an activation."""


def unary(kind: str, options: Any = None) -> Function:
    return lambda graph, x: graph.unary(kind, x, options)
