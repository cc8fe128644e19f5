"""For those who use TFLite Micro: the model's bytes as a .h and .c pair, its kernels and its arena."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType

from seizure_tf.backend import native_noise_hidden
from seizure_tf.export.graph import Array, Graph, Op, Tensor
from seizure_tf.export.micro.c_text import defines, header_text, identifier, literal
from seizure_tf.export.micro.network import Lifetime, plan_memory
from seizure_tf.export.micro.operators import WEIGHTED, aligned, is_float16_constant, n_bytes
from seizure_tf.export.serialize import read_graph, with_one_dense_scale
from seizure_tf.exported.entries import pack
from seizure_tf.exported.metadata import Metadata, own_metadata, with_metadata
from seizure_tf.exported.streaming import OUTPUTS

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
_WEIGHTED = {*WEIGHTED, "BATCH_MATMUL", "UNIDIRECTIONAL_SEQUENCE_LSTM"}
_MAX_CONCATENATED = 10

# Micro's own records, rounded up from a 64-bit build; a 32-bit one needs less.
_ALIGNMENT = 16
_BYTES_FOR_INTERPRETER = 4096
_BYTES_A_TENSOR = 32
_BYTES_AN_OPERATOR = 192
_BYTES_A_FILTER = 16
_PLANNER_BYTES_A_TENSOR = 64

_KEEP_NUM_DIMS_VERSION = 5
_KNOWN_TOLERANCE = 0.03
_KNOWN_STEPS = 12
_BYTES_A_LINE = 16

_MACROS = """\
/* Input: float [1][N_TIMES][N_CHANS] in microvolts. Output: float [1][N_CLASSES], probabilities. */
{constants}

/* An upper estimate. MicroInterpreter::arena_used_bytes() gives the need on your board. */
#define {NAME}_ARENA_BYTES {arena_bytes}

/* For a tflite::MicroMutableOpResolver<{NAME}_N_OPS>. */
#define {NAME}_N_OPS {n_ops}
#define {NAME}_REGISTER_OPS(resolver) \\
  do {{ \\
{registrations}
  }} while (0)"""

_SOURCE = """\
/* Written by seizure-tf. */
#include "{name}.h"

{definitions}
const size_t {name}_size = {size};

#if defined(__cplusplus)
alignas(16)
#elif defined(__GNUC__)
__attribute__((aligned(16)))
#else
_Alignas(16)
#endif
const unsigned char {name}_data[] = {{
{data}
}};
"""


def fit_for_micro(content: bytes, source: Path) -> bytes:
    """A finished file as every version of Micro computes it correctly. The same object if it is that already.

    Each int8 FULLY_CONNECTED gets one scale, one with `keep_num_dims` gets the operator version that has it,
    and float16 weights become float32.
    """
    fitted = with_one_dense_scale(content)
    model, is_changed = schema.ModelT.InitFromPackedBuf(fitted, 0), fitted is not content
    stored = model.subgraphs[0]
    for op, operator in zip(read_graph(fitted).ops, list(stored.operators), strict=True):
        if getattr(op.options, "keepNumDims", False) and op.version < _KEEP_NUM_DIMS_VERSION:
            model.operatorCodes[operator.opcodeIndex].version, is_changed = _KEEP_NUM_DIMS_VERSION, True
        if is_float16_constant(op):
            half, whole = (stored.tensors[side[0]] for side in (operator.inputs, operator.outputs))
            model.buffers[half.buffer].data = op.inputs[0].data.astype(np.float32).ravel().view(np.uint8)
            half.type, whole.buffer, is_changed = whole.type, half.buffer, True
            stored.operators.remove(operator)
    return with_metadata(pack(model), own_metadata(content, source)) if is_changed else content


def glue_constants(content: bytes, seizure_output: int) -> str:
    """For eeg_micro.h: the tensors' sizes, and the window whose probability `begin()` checks.

    A saturated output would hide wrong arithmetic, so it is the window whose probability is nearest to 0.3.
    The expected value is from LiteRT's reference kernels, which Micro's are copies of.
    """
    graph = read_graph(content)
    waves = list(product((0, 1, 2, 3, 5, 8, 12, 20, 40), (7, 12, 17, 24, 40)))
    reference, fast = (
        _known_outputs(content, waves, kernels)[..., seizure_output]
        for kernels in (OpResolverType.BUILTIN_REF, OpResolverType.AUTO)
    )
    spread = np.abs(reference - fast)
    distance = np.nan_to_num(np.abs(reference - 0.3) + 10 * spread, nan=np.inf)
    wave, step = best = np.unravel_index(distance.argmin(), distance.shape)
    known = dict(zip(("SIZE", "PERIOD"), waves[wave], strict=True)) | {
        "STEPS": int(step) + 1,
        "PROBABILITY": float(reference[best]),
        "TOLERANCE": float(_KNOWN_TOLERANCE + 2 * spread[best]),
    }
    sides = {"INPUT": graph.inputs, "OUTPUT": graph.outputs}
    sizes = (f"#define EEG_{side}_SIZES {', '.join(str(n_bytes(t)) for t in sides[side])}" for side in sides)
    return "\n".join([*sizes, defines(known, "EEG_KNOWN_")])


def _known_outputs(content: bytes, waves: Sequence[tuple[int, int]], kernels: OpResolverType) -> Array:
    """`[n_waves, n_steps, n]`: the first output in `known_probability` of eeg_micro.h."""
    with native_noise_hidden():
        interpreter = Interpreter(model_content=content, num_threads=1, experimental_op_resolver_type=kernels)
        interpreter.allocate_tensors()
    (source, *others), results = interpreter.get_input_details(), interpreter.get_output_details()
    n_steps, n_states = (_KNOWN_STEPS, len(results) - len(OUTPUTS)) if others else (1, 0)
    i, found = np.arange(n_steps * math.prod(source["shape"]), dtype=np.uint32), []
    noise = (i * i * np.uint32(0x9E3779B9) >> 27).astype(int) - 16
    for size, period in waves:
        samples = (noise + size * ((i % period).astype(int) - period // 2)).astype(np.float32)
        rest = [np.full(d["shape"], d["quantization"][1], d["dtype"]) for d in others]
        for window in samples.reshape(n_steps, *source["shape"]):
            for details, values in zip([source, *others], [window, *rest], strict=True):
                interpreter.set_tensor(details["index"], values)
            interpreter.invoke()
            outputs = [interpreter.get_tensor(details["index"]) for details in results]
            rest[len(rest) - n_states :] = outputs[len(outputs) - n_states :]
            found.append(outputs[0])
    return np.reshape(found, (len(waves), n_steps, -1))


def c_source_files(flatbuffer: bytes, tflite_path: Path) -> dict[Path, str]:
    """The text of the .h and the .c file, by their paths beside the .tflite file. Writes nothing.

    The files and their symbols take the model file's name, with `_` for what C does not allow.
    """
    metadata, graph = own_metadata(flatbuffer, tflite_path), read_graph(flatbuffer)
    name, methods = identifier(tflite_path.stem), resolver_methods(graph)
    lists = {f"{name}_classes[{name.upper()}_N_CLASSES]": metadata.classes}
    if metadata.channels:
        lists[f"{name}_channels[{name.upper()}_N_CHANS]"] = metadata.channels
    macros = _MACROS.format(
        NAME=name.upper(),
        constants=defines(_constants(metadata), f"{name.upper()}_"),
        arena_bytes=arena_bytes(graph),
        n_ops=len(methods),
        registrations="\n".join(f"    (resolver).{method}(); \\" for method in methods),
    )
    declarations = [
        f"extern const unsigned char {name}_data[]; /* the .tflite file, aligned to 16 bytes */",
        f"extern const size_t {name}_size;",
        *(f"extern const char *const {array};" for array in lists),
    ]
    comment = "\n * ".join(_notes(metadata))
    header = header_text(comment, f"{name.upper()}_H", "stddef.h", macros, "\n".join(declarations))
    definitions = (f"const char *const {key} = {{{', '.join(map(literal, lists[key]))}}};" for key in lists)
    lines = (flatbuffer[start : start + _BYTES_A_LINE] for start in range(0, len(flatbuffer), _BYTES_A_LINE))
    data = "\n".join(f"  0x{line.hex(',').replace(',', ', 0x')}," for line in lines)
    source = _SOURCE.format(name=name, definitions="\n".join(definitions), size=len(flatbuffer), data=data)
    return {tflite_path.with_name(f"{name}.h"): header, tflite_path.with_name(f"{name}.c"): source}


def _notes(metadata: Metadata) -> Iterable[str]:
    yield "Written by seizure-tf for TFLite Micro. Research software, not a medical device."
    if metadata.simulated:
        yield "This model was trained on simulated EEG only."
    if metadata.streaming:
        yield "It is a streaming model. The header of its network lists its inputs and outputs."
    if metadata.conditioning:
        yield "It expects a conditioned signal: `seizure-tf inspect` shows the filters to run first."


def _constants(metadata: Metadata) -> dict[str, float]:
    sizes = {"N_TIMES": metadata.n_times, "N_CHANS": metadata.n_chans, "N_CLASSES": len(metadata.classes)}
    threshold = {} if metadata.threshold is None else {"THRESHOLD": float(metadata.threshold)}
    return {**sizes, "SFREQ_HZ": float(metadata.sfreq), **threshold}


def resolver_methods(graph: Graph) -> list[str]:
    """The methods of `MicroMutableOpResolver` that register this graph's operators."""
    kinds = sorted({op.kind for op in _all_ops(graph)})
    return [_IRREGULAR_METHODS.get(kind, "Add" + kind.title().replace("_", "")) for kind in kinds]


def lacking_on_micro(graph: Graph) -> str | None:
    """The operators of the graph that Micro has no kernel for."""
    return "; ".join(sorted({fault for op in _all_ops(graph) if (fault := _fault(op))})) or None


def arena_bytes(graph: Graph) -> int:
    """An upper estimate of the tensor arena, in whole KiB."""
    ops = _all_ops(graph)
    n_tensors = len({tensor for op in ops for tensor in op.inputs + op.outputs})
    n_channels = sum(op.outputs[0].shape[-1] for op in ops if _has_channel_scales(op))
    records = _BYTES_A_TENSOR * n_tensors + _BYTES_AN_OPERATOR * len(ops) + _BYTES_A_FILTER * n_channels
    # BATCH_MATMUL keeps a transposed copy of each operand for good, as an LSTM keeps its state.
    kept = (t for op in ops for t in op.inputs if t and (op.kind == "BATCH_MATMUL" or t.is_variable))
    working = sum(map(_activation_bytes, _graphs(graph))) + max(map(_scratch_bytes, ops), default=0)
    # The planner does its work in the space that the activations take afterwards.
    working = max(working, _PLANNER_BYTES_A_TENSOR * n_tensors)
    return aligned(_BYTES_FOR_INTERPRETER + records + sum(map(_bytes, kept)) + working, 1024)


def _graphs(graph: Graph) -> Iterator[Graph]:
    yield graph
    for op in graph.ops:
        for body in op.subgraphs.values():
            yield from _graphs(body)


def _all_ops(graph: Graph) -> list[Op]:
    return [op for part in _graphs(graph) for op in part.ops]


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
    return aligned(n_bytes(tensor), _ALIGNMENT)


def _activation_bytes(graph: Graph) -> int:
    """Micro plans them as the generated network does, but never computes in place."""
    first = dict.fromkeys(graph.inputs, 0)
    last = dict(first)
    for step, op in enumerate(graph.ops, 1):
        first.update(dict.fromkeys(op.outputs, step))
        last.update({tensor: step for tensor in op.inputs + op.outputs if tensor in first})
    last.update({tensor: len(graph.ops) for tensor in graph.outputs if tensor in first})
    return plan_memory({tensor: Lifetime(_bytes(tensor), first[tensor], last[tensor]) for tensor in first})[1]


def _scratch_bytes(op: Op) -> int:
    """What a kernel borrows while it runs."""
    if op.kind in ("MEAN", "SUM"):
        return 4 * math.prod(op.outputs[0].shape) + 4 * _ALIGNMENT
    if op.kind in ("CONV_2D", "DEPTHWISE_CONV_2D"):  # CMSIS-NN unrolls two patches as int16
        return 4 * math.prod(op.inputs[1].shape[1:])
    if op.kind == "UNIDIRECTIONAL_SEQUENCE_LSTM":
        return 4 * sum(_bytes(tensor) for tensor in op.inputs if tensor and tensor.is_variable)
    return 0
