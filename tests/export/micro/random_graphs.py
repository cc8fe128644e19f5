"""Seeded random TFLite graphs of every operator that the C has, and running them on LiteRT and as C."""

import math
import random
from dataclasses import replace
from importlib.resources import files

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import Graph, Op, Tensor, constant
from seizure_tf.export.micro.network import generate_network
from seizure_tf.export.micro.operators import n_bytes, packed_starts
from seizure_tf.export.serialize import read_graph
from seizure_tf.exported.interpreter import open_interpreter

FUNCTIONS = ["ABS", "ELU", "HARD_SWISH", "LOGISTIC", "NEG", "RELU", "RELU6", "RELU_N1_TO_1", "RELU_0_TO_1"]
FUNCTIONS += [
    "SQUARE",
    "TANH",
    "EXP",
    "LOG",
    "SQRT",
    "RSQRT",
    "POW",
    "GELU",
    "LEAKY_RELU",
    "PRELU",
    "SOFTMAX",
]
BINARY = ["ADD", "SUB", "MUL", "DIV", "MAXIMUM", "MINIMUM", "SQUARED_DIFFERENCE"]
MOVES = ["RESHAPE", "SQUEEZE", "EXPAND_DIMS", "SLICE", "STRIDED_SLICE", "TRANSPOSE", "REVERSE_V2", "GATHER"]
MOVES += ["PAD", "PADV2", "CONCATENATION", "PACK", "UNPACK", "SPLIT", "SPLIT_V", "BROADCAST_TO"]
WEIGHTED = ["CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED"]
REDUCTIONS = ["MEAN", "SUM", "REDUCE_MAX", "REDUCE_MIN"]
KINDS = [
    *FUNCTIONS,
    *BINARY,
    *MOVES,
    *WEIGHTED,
    *REDUCTIONS,
    "AVERAGE_POOL_2D",
    "MAX_POOL_2D",
    "BATCH_MATMUL",
]
# Their int8 kernels round the output to its own scale. The others keep the input's.
RESCALING = {*WEIGHTED, "ADD", "SUB", "MUL", "MEAN", "SUM", "ELU", "GELU", "LEAKY_RELU", "BATCH_MATMUL"}
FIXED_SCALES = {"LOGISTIC": (1 / 256, -128), "SOFTMAX": (1 / 256, -128), "TANH": (1 / 128, 0)}
IN_INT8 = {
    *RESCALING,
    *FIXED_SCALES,
    *MOVES,
    "REDUCE_MAX",
    "MAX_POOL_2D",
    "AVERAGE_POOL_2D",
    "RELU",
    "MAXIMUM",
}


class Draw(random.Random):
    """Builds a graph of 4-D tensors, in which each operator reads any earlier results."""

    def __init__(self, seed, has_float16=False):
        super().__init__(seed)
        self.rng, self.has_float16 = np.random.default_rng(seed), has_float16
        self.graph = Graph([Tensor(self.shape()) for _ in range(self.randint(1, 3))], takes_batches=False)

    def shape(self):
        return self.choice([1, 1, 2]), self.choice([1, 3, 6]), self.randint(2, 19), self.choice([1, 4, 6, 9])

    def inputs(self, n_runs=4):
        return [
            [self.rng.normal(size=t.shape).astype("f4") for t in self.graph.inputs] for _ in range(n_runs)
        ]

    def weights(self, *shape, size=1.0):
        return constant(self.rng.normal(0, size, shape))

    def filters(self, *shape, size):
        """Some are stored as float16, a few of those so small that they are subnormal."""
        weights = self.weights(*shape, size=size)
        if not self.has_float16 or self.random() < 0.5:
            return weights
        weights.data.flat[::3] *= 3e-4
        weights = self.graph.unary("DEQUANTIZE", constant(weights.data, np.float16))
        self.graph.ops[-1].version = 3
        return weights

    def step(self, kind, x):
        """Appends an operator of this kind, and whatever it needs around it. Gives a 4-D result."""
        groups = {"function": FUNCTIONS, "binary": BINARY, "move": MOVES, "reduction": REDUCTIONS}
        method = next((name for name, kinds in groups.items() if kind in kinds), "layer")
        y = getattr(self, method)(kind, x)
        return self.graph.reshape(y, (1, 1, 1, *y.shape)[-4:] if len(y.shape) <= 4 else (-1, *y.shape[-3:]))

    def positive(self, x):
        return self.graph.add(self.graph.unary("ABS", x), constant(0.5))

    def function(self, kind, x):
        g = self.graph
        if kind in ("PRELU", "POW"):
            other = self.weights(1, 1, x.shape[3], size=0.4)
            return g.emit(kind, [self.positive(x) if kind == "POW" else x, other], x.shape)
        options = {
            "GELU": schema.GeluOptionsT(approximate=self.random() < 0.5),
            "LEAKY_RELU": schema.LeakyReluOptionsT(alpha=0.2),
            "SOFTMAX": schema.SoftmaxOptionsT(beta=self.choice([1.0, 0.5])),
        }
        x = (
            self.positive(x)
            if kind in ("LOG", "SQRT", "RSQRT")
            else g.unary("TANH", x)
            if kind == "EXP"
            else x
        )
        return g.unary(kind, x, options.get(kind))

    def binary(self, kind, x):
        axis, g = self.randrange(4), self.graph
        other = self.choice(
            [
                lambda: x,
                lambda: g.reverse(x, axis),
                lambda: g.slice(x, axis, 0, 1),
                lambda: self.weights(*(self.choice([1, size]) for size in x.shape[axis:])),
            ]
        )()
        y = g.binary(kind, *((x, self.positive(other)) if kind == "DIV" else self.sample([x, other], 2)))
        if kind in ("ADD", "SUB", "MUL", "DIV"):
            g.ops[-1].options.fusedActivationFunction = self.activation()
        return y

    def activation(self):
        return self.choice([0, 0, 0, 1, 2, 3])

    def reduction(self, kind, x):
        axes, keeps = self.sample(range(-2, 2), self.randint(1, 2)), self.random() < 0.7
        shape = np.empty(x.shape, bool).any(tuple(axes), keepdims=keeps).shape
        return self.graph.emit(kind, [x, constant(axes, np.int32)], shape, schema.ReducerOptionsT(keeps))

    def move(self, kind, x):
        g, axis, array = self.graph, self.randrange(4), np.empty(x.shape, bool)
        size = x.shape[axis]

        def emit(result, *settings, options=None):
            return g.emit(
                kind, [x, *(constant(values, np.int32) for values in settings)], result.shape, options
            )

        def one_of(inputs, parts, options):
            g.ops.append(Op(kind, inputs, [Tensor(part.shape) for part in parts], options))
            return self.choice(g.ops[-1].outputs)

        match kind:
            case "RESHAPE":
                return emit(np.empty(shape := self.sample(x.shape, 4)), shape)
            case "SQUEEZE":
                return emit(array.squeeze(), options=schema.SqueezeOptionsT())
            case "EXPAND_DIMS":
                return emit(np.expand_dims(array, axis), axis)
            case "SLICE":
                starts = [self.randint(0, n // 2) for n in x.shape]
                return emit(array[tuple(slice(start, None) for start in starts)], starts, [-1] * 4)
            case "STRIDED_SLICE":
                choices = [(0, 99, 2), (-2, None, 1), (None, None, -1), (None, 2, 1), (-1, None, -2)]
                begin, end, steps = zip(*(self.choice(choices) for _ in range(4)), strict=True)
                masks = (sum(1 << i for i in range(4) if side[i] is None) for side in (begin, end))
                settings = [[value or 0 for value in side] for side in (begin, end, steps)]
                result = array[tuple(map(slice, begin, end, steps))]
                return emit(result, *settings, options=schema.StridedSliceOptionsT(*masks))
            case "TRANSPOSE":
                return emit(array.transpose(order := self.sample(range(4), 4)), order)
            case "REVERSE_V2":
                return emit(array, [axis])
            case "GATHER":
                indices = self.choices(range(size), k=3)
                return emit(array.take(indices, axis), indices, options=schema.GatherOptionsT(axis))
            case "PAD" | "PADV2":
                widths = self.rng.integers(0, 3, (4, 2)) * (self.rng.random((4, 1)) < 0.5)
                y = emit(np.pad(array, widths), widths)
                g.ops[-1].inputs += [constant(0.5)] * (kind == "PADV2")
                return y
            case "CONCATENATION":
                return g.concatenate([x, g.slice(x, axis, 0, 1), self.weights(*x.shape)], axis)
            case "PACK":
                shape = np.stack([array, array], axis).shape
                return g.emit(kind, [x, g.reverse(x, 2)], shape, schema.PackOptionsT(2, axis))
            case "UNPACK":
                return one_of([x], np.moveaxis(array, axis, 0), schema.UnpackOptionsT(size, axis))
            case "SPLIT":
                parts = np.split(array, self.choice([n for n in (1, 2, 3) if size % n == 0][-2:]), axis)
                return one_of([constant(axis, np.int32), x], parts, schema.SplitOptionsT(len(parts)))
            case "SPLIT_V":
                parts = np.array_split(array, min(size, 3), axis)
                settings = [constant(values, np.int32) for values in ([p.shape[axis] for p in parts], axis)]
                return one_of([x, *settings], parts, schema.SplitVOptionsT(len(parts)))
        y = emit(np.empty(shape := [2 if n == 1 else n for n in x.shape]), shape)
        g.ops[-1].version = 3
        return y

    def layer(self, kind, x):
        g, n_chans, n_filters = self.graph, x.shape[3], self.choice([1, 3, 4, 10])
        if kind == "BATCH_MATMUL":
            return g.matmul(x, g.slice(x, 1, 0, 1), transposed=True)
        if kind == "FULLY_CONNECTED":
            bias = self.choice([None, self.weights(n_filters)])
            return g.dense(
                x, self.filters(n_filters, n_chans, size=n_chans**-0.5), bias, "", self.activation()
            )
        is_valid, is_pooling = self.random() < 0.5, "POOL" in kind
        dilations = [1 if is_pooling else self.choice([1, 1, 2]) for _ in "HW"]
        strides = [self.randint(1, 3) if dilations == [1, 1] else 1 for _ in "HW"]
        taps = [
            self.randint(1, min(5, (n - 1) // d + 1)) for n, d in zip(x.shape[1:3], dilations, strict=True)
        ]
        sizes = (np.array(x.shape[1:3]) - is_valid * (np.array(taps) - 1) * dilations - 1) // strides + 1
        common = {"padding": int(is_valid), "strideH": strides[0], "strideW": strides[1]}
        common["fusedActivationFunction"] = self.activation()
        if is_pooling:
            options = schema.Pool2DOptionsT(**common, filterHeight=taps[0], filterWidth=taps[1])
            return g.emit(kind, [x], (x.shape[0], *sizes, n_chans), options)
        common |= {"dilationHFactor": dilations[0], "dilationWFactor": dilations[1]}
        if kind == "CONV_2D":
            groups = self.choice([n for n in (1, 1, 2, 3) if n_chans % n == 0])
            shape, options = (n_filters * groups, *taps, n_chans // groups), schema.Conv2DOptionsT(**common)
        else:
            options = schema.DepthwiseConv2DOptionsT(**common, depthMultiplier=self.choice([1, 2, 5]))
            shape = (1, *taps, n_chans * options.depthMultiplier)
        n_filters = shape[0 if kind == "CONV_2D" else 3]
        inputs = [
            x,
            self.filters(*shape, size=(math.prod(shape) / n_filters) ** -0.5),
            self.weights(n_filters),
        ]
        return g.emit(kind, inputs, (x.shape[0], *sizes, n_filters), options)

    def quantized(self, tensor, like=None):
        """An activation in int8: by default, with a random range of about 8."""
        scale, zero = like or (self.uniform(0.02, 0.04), self.randint(-30, 30))
        levels = None if tensor.data is None else np.clip(np.rint(tensor.data / scale) + zero, -128, 127)
        data = None if levels is None else levels.astype(np.int8)
        return Tensor(tensor.shape, np.int8, data, np.float32([scale]), zero)

    def to_int8(self, op):
        """The operators that do the same in int8, from float to float."""
        shared = None if op.kind in RESCALING else (self.uniform(0.02, 0.04), self.randint(-30, 30))
        inputs = [self.quantized(t, shared) if t and t.dtype == np.float32 else t for t in op.inputs]
        if op.kind in WEIGHTED:
            (_, weights, bias), axis = op.inputs, 3 * (op.kind == "DEPTHWISE_CONV_2D")
            filters = np.moveaxis(weights.data, axis, -1)
            scales = np.abs(filters).max(axis=tuple(range(filters.ndim - 1))) / 127
            scales = (
                scales.max(keepdims=True) if op.kind == "FULLY_CONNECTED" and self.random() < 0.5 else scales
            )
            levels = np.moveaxis(np.rint(filters / scales), -1, axis).astype(np.int8)
            inputs[1], steps = (
                Tensor(weights.shape, np.int8, levels, scales, 0, axis),
                scales * inputs[0].scale,
            )
            inputs[2] = bias and Tensor(
                bias.shape, np.int32, np.rint(bias.data / steps).astype(np.int32), steps
            )
        outputs = [self.quantized(t, FIXED_SCALES.get(op.kind, shared)) for t in op.outputs]
        computed = [(a, b) for a, b in zip(op.inputs, inputs, strict=True) if a and a.data is None]
        return [
            *(Op("QUANTIZE", [a], [b]) for a, b in computed),
            replace(op, inputs=inputs, outputs=outputs),
            *(Op("DEQUANTIZE", [a], [b], version=2) for a, b in zip(outputs, op.outputs, strict=True)),
        ]


def float_graph(seed):
    """Every kind of operator once, in a random order, and inputs for it."""
    draw = Draw(seed, has_float16=True)
    results, unread = list(draw.graph.inputs), set()
    for kind in draw.sample(KINDS, len(KINDS)):
        x = draw.choice(draw.graph.inputs + [t for t in results if 24 <= math.prod(t.shape) <= 1500][-5:])
        results.append(draw.step(kind, x))
        unread = unread - {x} | {results[-1]}
    draw.graph.outputs = [tensor for tensor in dict.fromkeys(results) if tensor in unread]
    return draw.graph, draw.inputs()


def int8_graph(seed):
    """Every int8 operator on an input of its own, since a chain would magnify a difference in rounding."""
    draw = Draw(seed)
    graph = draw.graph
    for kind in sorted(IN_INT8) + 2 * WEIGHTED:
        graph.inputs.append(Tensor(draw.shape()))
        start, result = len(graph.ops), draw.step(kind, graph.inputs[-1])
        graph.ops[start:] = [
            new for op in graph.ops[start:] for new in (draw.to_int8(op) if op.kind == kind else [op])
        ]
        graph.outputs.append(result)
    return graph, draw.inputs()


def on_litert(content, runs):
    """For each run's inputs, its outputs."""
    interpreter, results = open_interpreter(content, "The graph"), []
    for inputs in runs:
        for details, values in zip(interpreter.get_input_details(), inputs, strict=True):
            interpreter.set_tensor(details["index"], values)
        interpreter.invoke()
        results.append(
            [interpreter.get_tensor(details["index"]) for details in interpreter.get_output_details()]
        )
    return results


def in_c(content, runs, folder, run_program):
    """The same from the generated C. `run_program` builds and runs programs/network.c in the folder."""
    graph = read_graph(content)
    network = generate_network(graph)
    assert network.unsupported is None
    kernels = (files("seizure_tf.export.micro") / "c/eeg_ops.h").read_text()
    for name, text in {**network.sources(in_detector=False), "eeg_ops.h": kernels}.items():
        (folder / name).write_text(text)
    packed = (values.tobytes() + bytes(-values.nbytes % 4) for inputs in runs for values in inputs)
    (folder / "inputs").write_bytes(b"".join(packed))
    run_program(folder)
    rows, starts = (
        np.fromfile(folder / "outputs", np.uint8).reshape(len(runs), -1),
        packed_starts(graph.outputs),
    )
    places = list(zip(graph.outputs, starts, strict=False))
    return [[row[at : at + n_bytes(t)].view(t.dtype).reshape(t.shape) for t, at in places] for row in rows]
