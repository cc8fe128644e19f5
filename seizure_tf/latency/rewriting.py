"""Variants of a .tflite file to time, made by editing its bytes, since tflite-runtime ships no schema."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from seizure_tf.exported import flatbuffer as fb

# Codes in TFLite's schema.fbs.
_FLOAT32, _INTEGER_TYPES = 0, {2: "<i4", 9: "i1"}
_CONVERSIONS = {6, 114}  # DEQUANTIZE and QUANTIZE


def rewired(content: bytes, inputs: Sequence[int], outputs: Sequence[int], operators: Sequence[int]) -> bytes:
    """The model with other inputs and outputs in its main graph, and only these of its operators."""
    graph, edited = fb.Table(content).tables(fb.MODEL_SUBGRAPHS)[0], bytearray(content)
    graph.store(edited, fb.SUBGRAPH_INPUTS, inputs)
    graph.store(edited, fb.SUBGRAPH_OUTPUTS, outputs)
    if stored := graph.tables(fb.SUBGRAPH_OPERATORS):
        start = graph.span(fb.SUBGRAPH_OPERATORS).start
        offsets = [stored[index].position - (start + 4 * place) for place, index in enumerate(operators)]
        struct.pack_into(f"<I{len(offsets)}I", edited, start - 4, len(offsets), *offsets)
    return bytes(edited)


def in_float32(content: bytes) -> bytes | None:
    """One of our int8 or dynamic files with the same operators in float32. None if it has no int8."""
    model, edited = fb.Table(content), bytearray(content)
    graphs, buffers = model.tables(fb.MODEL_SUBGRAPHS), model.tables(fb.MODEL_BUFFERS)
    for graph in graphs:
        for tensor in graph.tables(fb.SUBGRAPH_TENSORS):
            _dequantize(edited, tensor, buffers[tensor.number(fb.TENSOR_BUFFER)])
    if edited == content:
        return None

    codes = [code.number(fb.CODE_SHORT, "b") for code in model.tables(fb.MODEL_OPERATOR_CODES)]
    source_of: dict[int, Any] = {}

    def unconverted(table: fb.Table, field: int) -> list[Any]:
        return [source_of.get(index, index) for index in table.values(field)]

    main, kept = graphs[0], []
    for place, operator in enumerate(main.tables(fb.SUBGRAPH_OPERATORS)):
        inputs = unconverted(operator, fb.OPERATOR_INPUTS)
        if codes[operator.number(fb.OPERATOR_CODE)] in _CONVERSIONS:
            source_of[operator.values(fb.OPERATOR_OUTPUTS)[0]] = inputs[0]
        else:
            operator.store(edited, fb.OPERATOR_INPUTS, inputs)
            kept.append(place)
    inputs, outputs = unconverted(main, fb.SUBGRAPH_INPUTS), unconverted(main, fb.SUBGRAPH_OUTPUTS)
    return rewired(bytes(edited), inputs, outputs, kept)


def _dequantize(edited: bytearray, tensor: fb.Table, buffer: fb.Table) -> None:
    type_at, steps_at = tensor.place(fb.TENSOR_TYPE), tensor.place(fb.TENSOR_QUANTIZATION)
    if type_at is None or steps_at is None or (dtype := _INTEGER_TYPES.get(tensor.content[type_at])) is None:
        return
    quantization = fb.Table(tensor.content, steps_at)
    if not len(steps := quantization.values(fb.QUANTIZATION_SCALE, "<f4")):
        return
    edited[type_at] = _FLOAT32
    if len(levels := buffer.values(fb.BUFFER_DATA, "u1").view(dtype)):
        axis = quantization.number(fb.QUANTIZATION_DIMENSION)
        levels = np.moveaxis(levels.reshape(tensor.values(fb.TENSOR_SHAPE)), axis, -1)
        zeros = quantization.values(fb.QUANTIZATION_ZERO_POINT, "<i8")
        values = np.moveaxis((levels - zeros) * steps, -1, axis)
        buffer.store(edited, fb.BUFFER_DATA, values.astype("<f4").ravel().view("u1"), "u1")
