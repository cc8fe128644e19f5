"""Walking a FlatBuffer with `struct`, because tflite-runtime ships no schema.

A table or a field is its position in the bytes. A position outside them raises IndexError or struct.error.
"""

import struct

# Field numbers in TFLite's schema.fbs. FlatBuffers never renumbers a field.
MODEL_SUBGRAPHS, MODEL_BUFFERS, MODEL_METADATA = 2, 4, 6
SUBGRAPH_TENSORS, SUBGRAPH_INPUTS, SUBGRAPH_OUTPUTS, SUBGRAPH_OPERATORS = 0, 1, 2, 3
TENSOR_SHAPE, TENSOR_SHAPE_SIGNATURE = 0, 7
METADATA_NAME, METADATA_BUFFER = 0, 1
BUFFER_DATA = 0


def number(content: bytes, position: int, layout: str = "<I") -> int:
    if position < 0:
        raise IndexError(position)
    return struct.unpack_from(layout, content, position)[0]


def follow(content: bytes, position: int) -> int:
    """What the offset at this position points to. The one at position 0 points to the root table."""
    return position + number(content, position)


def field(content: bytes, table: int, field_number: int) -> int | None:
    """Where a table stores a field, or None if it leaves the field out."""
    vtable = table - number(content, table, "<i")
    slot = 4 + 2 * field_number
    offset = number(content, vtable + slot, "<H") if slot < number(content, vtable, "<H") else 0
    return table + offset if offset else None


def vector(content: bytes, table: int, field_number: int, item_size: int = 1) -> slice:
    """The bytes of the items in a vector or string field."""
    position = field(content, table, field_number)
    if position is None:
        return slice(0, 0)
    length_at = follow(content, position)
    stop = length_at + 4 + item_size * number(content, length_at)
    if stop > len(content):
        raise IndexError(stop)
    return slice(length_at + 4, stop)


def integers(content: bytes, table: int, field_number: int) -> list[int]:
    """The values in a vector field of int32."""
    return [value for (value,) in struct.iter_unpack("<i", content[vector(content, table, field_number, 4)])]


def children(content: bytes, table: int, field_number: int) -> list[int]:
    """The tables in a vector field."""
    span = vector(content, table, field_number, item_size=4)
    return [follow(content, position) for position in range(span.start, span.stop, 4)]
