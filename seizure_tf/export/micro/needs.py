"""What TFLite Micro needs to run a graph: its kernels, and an arena of working memory."""

import math
from collections.abc import Iterator

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.export.graph import Graph, Op, Tensor

# The built-in operators that have a kernel in TFLite Micro.
_KERNEL_NAMES = """
    ABS ADD ADD_N ARG_MAX ARG_MIN ASSIGN_VARIABLE AVERAGE_POOL_2D BATCH_MATMUL BATCH_TO_SPACE_ND
    BROADCAST_ARGS BROADCAST_TO CALL_ONCE CAST CEIL CONCATENATION CONV_2D COS CUMSUM DEPTHWISE_CONV_2D
    DEPTH_TO_SPACE DEQUANTIZE DIV ELU EMBEDDING_LOOKUP EQUAL EXP EXPAND_DIMS FILL FLOOR FLOOR_DIV FLOOR_MOD
    FULLY_CONNECTED GATHER GATHER_ND GREATER GREATER_EQUAL HARD_SWISH IF L2_NORMALIZATION L2_POOL_2D
    LEAKY_RELU LESS LESS_EQUAL LOG LOGICAL_AND LOGICAL_NOT LOGICAL_OR LOGISTIC LOG_SOFTMAX MAXIMUM
    MAX_POOL_2D MEAN MINIMUM MIRROR_PAD MUL NEG NOT_EQUAL PACK PAD PADV2 PRELU QUANTIZE READ_VARIABLE
    REDUCE_MAX REDUCE_MIN RELU RELU6 RESHAPE RESIZE_BILINEAR RESIZE_NEAREST_NEIGHBOR REVERSE_V2 ROUND RSQRT
    SELECT_V2 SHAPE SIN SLICE SOFTMAX SPACE_TO_BATCH_ND SPACE_TO_DEPTH SPLIT SPLIT_V SQRT SQUARE
    SQUARED_DIFFERENCE SQUEEZE STRIDED_SLICE SUB SUM SVDF TANH TRANSPOSE TRANSPOSE_CONV
    UNIDIRECTIONAL_SEQUENCE_LSTM UNPACK VAR_HANDLE WHILE ZEROS_LIKE
"""
KERNELS = frozenset(_KERNEL_NAMES.split())
_IRREGULAR_METHODS = {
    "BATCH_MATMUL": "AddBatchMatMul",
    "CUMSUM": "AddCumSum",
    "PADV2": "AddPadV2",
    "UNIDIRECTIONAL_SEQUENCE_LSTM": "AddUnidirectionalSequenceLSTM",
}
_WEIGHTED = {
    "CONV_2D",
    "DEPTHWISE_CONV_2D",
    "FULLY_CONNECTED",
    "BATCH_MATMUL",
    "UNIDIRECTIONAL_SEQUENCE_LSTM",
}
_MAX_CONCATENATED = 10

# Micro's own records, rounded up from a 64-bit build; a 32-bit one needs less.
_ALIGNMENT = 16
_BYTES_FOR_INTERPRETER = 4096
_BYTES_A_TENSOR = 32
_BYTES_AN_OPERATOR = 192
_BYTES_AN_OUTPUT_CHANNEL = 16
_PLANNER_BYTES_A_TENSOR = 64


def resolver_methods(graph: Graph) -> list[str]:
    """The methods of `MicroMutableOpResolver` that register this graph's operators."""
    kinds = sorted({op.kind for part in _graphs(graph) for op in part.ops})
    return [_IRREGULAR_METHODS.get(kind, "Add" + kind.title().replace("_", "")) for kind in kinds]


def check_runs_on_micro(graph: Graph, name: str) -> None:
    """Raise an InputError that names each operator of the graph that Micro cannot run."""
    faults = sorted({fault for part in _graphs(graph) for op in part.ops if (fault := _fault(op))})
    if faults:
        raise InputError(
            f"TFLite Micro cannot run {name}: it has no kernel for {'; '.join(faults)}. "
            "Export without --c-source, or choose what Micro runs, such as edge-cnn with --int8."
        )


def arena_bytes(graph: Graph) -> int:
    """An upper estimate of the tensor arena, in whole KiB."""
    parts = list(_graphs(graph))
    ops = [op for part in parts for op in part.ops]
    n_tensors = len({tensor for op in ops for tensor in op.inputs + op.outputs})
    n_channels = sum(op.outputs[0].shape[-1] for op in ops if _has_channel_scales(op))
    records = (
        _BYTES_A_TENSOR * n_tensors + _BYTES_AN_OPERATOR * len(ops) + _BYTES_AN_OUTPUT_CHANNEL * n_channels
    )
    # BATCH_MATMUL keeps a transposed copy of each operand for good, as an LSTM keeps its state.
    kept = sum(
        _bytes(t) for op in ops for t in op.inputs if t and (op.kind == "BATCH_MATMUL" or t.is_variable)
    )
    working = sum(map(_activation_bytes, parts)) + max(map(_scratch_bytes, ops), default=0)
    # The planner does its work in the space that the activations take afterwards.
    total = _BYTES_FOR_INTERPRETER + records + kept + max(working, _PLANNER_BYTES_A_TENSOR * n_tensors)
    return math.ceil(total / 1024) * 1024


def _graphs(graph: Graph) -> Iterator[Graph]:
    yield graph
    for op in graph.ops:
        for body in op.subgraphs.values():
            yield from _graphs(body)


def _fault(op: Op) -> str | None:
    if op.kind not in KERNELS:
        return op.kind
    if op.kind == "CONCATENATION" and len(op.inputs) > _MAX_CONCATENATED:
        return f"CONCATENATION of more than {_MAX_CONCATENATED} tensors"
    types = [np.dtype(tensor.dtype).name for tensor in op.inputs + op.outputs if tensor]
    for unsupported in ("float16", "float64", "complex64"):
        if unsupported in types:
            return f"{op.kind} on {unsupported}"
    if op.kind in _WEIGHTED and types[0] == "float32" and "int8" in types:
        return f"{op.kind} with int8 weights and float32 activations"
    return None


def _has_channel_scales(op: Op) -> bool:
    """A convolution reserves room for them even in float."""
    return op.kind.endswith("CONV_2D") or (op.kind == "FULLY_CONNECTED" and op.inputs[1].dtype == np.int8)


def _bytes(tensor: Tensor) -> int:
    return math.ceil(math.prod(tensor.shape) * np.dtype(tensor.dtype).itemsize / _ALIGNMENT) * _ALIGNMENT


def _activation_bytes(graph: Graph) -> int:
    """Micro's greedy plan: largest first, each at the lowest place that is free for as long as it lives."""
    first = dict.fromkeys(graph.inputs, 0)
    last = dict(first)
    for step, op in enumerate(graph.ops, 1):
        first.update(dict.fromkeys(op.outputs, step))
        last.update({tensor: step for tensor in op.inputs + op.outputs if tensor in first})
    last.update({tensor: len(graph.ops) for tensor in graph.outputs if tensor in first})
    tensors = sorted(first, key=_bytes)[::-1]
    born, dies, sizes = (np.array([of(t) for t in tensors]) for of in (first.get, last.get, _bytes))
    starts = np.zeros_like(sizes)
    for i in range(len(tensors)):
        neighbours = np.flatnonzero((born[:i] <= dies[i]) & (dies[:i] >= born[i]))
        for start, size in sorted(zip(starts[neighbours].tolist(), sizes[neighbours].tolist(), strict=True)):
            if start - starts[i] >= sizes[i]:
                break
            starts[i] = max(starts[i], start + size)
    return int((starts + sizes).max())


def _scratch_bytes(op: Op) -> int:
    """What a kernel borrows while it runs."""
    if op.kind in ("MEAN", "SUM"):
        return 4 * math.prod(op.outputs[0].shape) + 4 * _ALIGNMENT
    if op.kind in ("CONV_2D", "DEPTHWISE_CONV_2D"):  # CMSIS-NN unrolls two patches as int16
        return 4 * math.prod(op.inputs[1].shape[1:])
    if op.kind == "UNIDIRECTIONAL_SEQUENCE_LSTM":
        return 4 * sum(_bytes(tensor) for tensor in op.inputs if tensor and tensor.is_variable)
    return 0
