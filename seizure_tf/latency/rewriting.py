"""Variants of a .tflite file to time, made by editing its bytes, since tflite-runtime ships no schema."""

import struct
from collections.abc import Sequence

import numpy as np

from seizure_tf.exported import flatbuffer

# Field numbers and codes in TFLite's schema.fbs.
_MODEL_OPERATOR_CODES = 1
_TENSOR_TYPE, _TENSOR_BUFFER, _TENSOR_QUANTIZATION = 1, 2, 4
_SCALE, _ZERO_POINT, _QUANTIZED_DIMENSION = 2, 3, 6
_OPERATOR_CODE, _OPERATOR_INPUTS, _OPERATOR_OUTPUTS = 0, 1, 2
_SHORT_CODE = 0
_FLOAT32, _INTEGER_TYPES = 0, {2: "<i4", 9: "i1"}
_CONVERSIONS = {6, 114}  # DEQUANTIZE and QUANTIZE


def rewired(content: bytes, inputs: Sequence[int], outputs: Sequence[int], operators: Sequence[int]) -> bytes:
    """The model with other inputs and outputs in its main graph, and only these of its operators."""
    graph = _model_tables(content, flatbuffer.MODEL_SUBGRAPHS)[0]
    edited = bytearray(content)
    _store(edited, graph, flatbuffer.SUBGRAPH_INPUTS, np.array(inputs, "<i4"))
    _store(edited, graph, flatbuffer.SUBGRAPH_OUTPUTS, np.array(outputs, "<i4"))
    if stored := flatbuffer.children(content, graph, flatbuffer.SUBGRAPH_OPERATORS):
        start = flatbuffer.vector(content, graph, flatbuffer.SUBGRAPH_OPERATORS).start
        offsets = [stored[index] - (start + 4 * place) for place, index in enumerate(operators)]
        struct.pack_into(f"<I{len(offsets)}I", edited, start - 4, len(offsets), *offsets)
    return bytes(edited)


def in_float32(content: bytes) -> bytes | None:
    """One of our int8 or dynamic files with the same operators in float32. None if it has no int8."""
    edited, graphs = bytearray(content), _model_tables(content, flatbuffer.MODEL_SUBGRAPHS)
    buffers = _model_tables(content, flatbuffer.MODEL_BUFFERS)
    for graph in graphs:
        for tensor in flatbuffer.children(content, graph, flatbuffer.SUBGRAPH_TENSORS):
            _dequantize(content, edited, tensor, buffers)
    if edited == content:
        return None

    codes = [
        _number(content, code, _SHORT_CODE, "b") for code in _model_tables(content, _MODEL_OPERATOR_CODES)
    ]
    source_of: dict[int, int] = {}
    kept = []
    for place, operator in enumerate(flatbuffer.children(content, graphs[0], flatbuffer.SUBGRAPH_OPERATORS)):
        inputs = [source_of.get(i, i) for i in _values(content, operator, _OPERATOR_INPUTS, "<i4").tolist()]
        if codes[_number(content, operator, _OPERATOR_CODE)] in _CONVERSIONS:
            source_of[int(_values(content, operator, _OPERATOR_OUTPUTS, "<i4")[0])] = inputs[0]
        else:
            _store(edited, operator, _OPERATOR_INPUTS, np.array(inputs, "<i4"))
            kept.append(place)
    inputs, outputs = (
        [source_of.get(i, i) for i in _values(content, graphs[0], side, "<i4").tolist()]
        for side in (flatbuffer.SUBGRAPH_INPUTS, flatbuffer.SUBGRAPH_OUTPUTS)
    )
    return rewired(bytes(edited), inputs, outputs, kept)


def _dequantize(content: bytes, edited: bytearray, tensor: int, buffers: Sequence[int]) -> None:
    type_at, steps_at = (flatbuffer.field(content, tensor, n) for n in (_TENSOR_TYPE, _TENSOR_QUANTIZATION))
    if type_at is None or steps_at is None or content[type_at] not in _INTEGER_TYPES:
        return
    quantization = flatbuffer.follow(content, steps_at)
    steps = _values(content, quantization, _SCALE, "<f4")
    if not len(steps):
        return
    edited[type_at] = _FLOAT32
    buffer = buffers[_number(content, tensor, _TENSOR_BUFFER)]
    levels = _values(content, buffer, flatbuffer.BUFFER_DATA, "u1").view(_INTEGER_TYPES[content[type_at]])
    if len(levels):
        axis, shape = (
            _number(content, quantization, _QUANTIZED_DIMENSION),
            _values(content, tensor, flatbuffer.TENSOR_SHAPE, "<i4"),
        )
        values = (
            np.moveaxis(levels.reshape(shape), axis, -1) - _values(content, quantization, _ZERO_POINT, "<i8")
        ) * steps
        stored = np.moveaxis(values, -1, axis).astype("<f4").tobytes()
        _store(edited, buffer, flatbuffer.BUFFER_DATA, np.frombuffer(stored, "u1"))


def _model_tables(content: bytes, field_number: int) -> list[int]:
    return flatbuffer.children(content, flatbuffer.follow(content, 0), field_number)


def _number(content: bytes, table: int, field_number: int, layout: str = "<I") -> int:
    position = flatbuffer.field(content, table, field_number)
    return 0 if position is None else flatbuffer.number(content, position, layout)


def _values(content: bytes, table: int, field_number: int, dtype: str) -> np.ndarray:
    span = flatbuffer.vector(content, table, field_number, np.dtype(dtype).itemsize)
    return np.frombuffer(content[span], dtype)


def _store(edited: bytearray, table: int, field_number: int, values: np.ndarray) -> None:
    """Offsets only point forward, so a new vector goes at the end, aligned as weights must be."""
    if (position := flatbuffer.field(edited, table, field_number)) is not None:  # type: ignore[arg-type]
        edited += bytes(-(len(edited) + 4) % 16)
        struct.pack_into("<I", edited, position, len(edited) - position)
        edited += struct.pack("<I", len(values)) + values.tobytes()
