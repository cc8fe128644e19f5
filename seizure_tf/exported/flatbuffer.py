"""Walking a FlatBuffer with `struct`, because tflite-runtime ships no schema.

A position outside the bytes raises IndexError or struct.error.
"""

import struct

import numpy as np
from numpy.typing import ArrayLike

# Field numbers in TFLite's schema.fbs. FlatBuffers never renumbers a field.
MODEL_OPERATOR_CODES, MODEL_SUBGRAPHS, MODEL_BUFFERS, MODEL_METADATA = 1, 2, 4, 6
SUBGRAPH_TENSORS, SUBGRAPH_INPUTS, SUBGRAPH_OUTPUTS, SUBGRAPH_OPERATORS = 0, 1, 2, 3
TENSOR_SHAPE, TENSOR_TYPE, TENSOR_BUFFER, TENSOR_QUANTIZATION, TENSOR_SHAPE_SIGNATURE = 0, 1, 2, 4, 7
QUANTIZATION_SCALE, QUANTIZATION_ZERO_POINT, QUANTIZATION_DIMENSION = 2, 3, 6
OPERATOR_CODE, OPERATOR_INPUTS, OPERATOR_OUTPUTS = 0, 1, 2
METADATA_NAME, METADATA_BUFFER = 0, 1
BUFFER_DATA = CODE_SHORT = 0


class Table:
    """The table that the offset at `pointer` leads to. By default the root, which is the model."""

    def __init__(self, content: bytes, pointer: int = 0) -> None:
        self.content = content
        self.position = pointer + self._read(pointer)

    def _read(self, position: int, layout: str = "<I") -> int:
        if position < 0:
            raise IndexError(position)
        return struct.unpack_from(layout, self.content, position)[0]

    def place(self, field: int) -> int | None:
        """Where the table stores a field, or None if it leaves the field out."""
        vtable, slot = self.position - self._read(self.position, "<i"), 4 + 2 * field
        offset = self._read(vtable + slot, "<H") if slot < self._read(vtable, "<H") else 0
        return self.position + offset if offset else None

    def number(self, field: int, layout: str = "<I") -> int:
        return 0 if (place := self.place(field)) is None else self._read(place, layout)

    def span(self, field: int, item_size: int = 1) -> slice:
        """The bytes of the items in a vector or string field."""
        if (place := self.place(field)) is None:
            return slice(0, 0)
        start = place + self._read(place) + 4
        if (stop := start + item_size * self._read(start - 4)) > len(self.content):
            raise IndexError(stop)
        return slice(start, stop)

    def values(self, field: int, dtype: str = "<i4") -> np.ndarray:
        return np.frombuffer(self.content[self.span(field, np.dtype(dtype).itemsize)], dtype)

    def tables(self, field: int) -> list["Table"]:
        span = self.span(field, 4)
        return [Table(self.content, pointer) for pointer in range(span.start, span.stop, 4)]

    def store(self, edited: bytearray, field: int, values: ArrayLike, dtype: str = "<i4") -> None:
        """Replace a vector in a copy of the bytes. Offsets only point forward, so it goes at the end."""
        if (place := self.place(field)) is not None:
            edited += bytes(-(len(edited) + 4) % 16)  # aligned, as weights must be
            struct.pack_into("<I", edited, place, len(edited) - place)
            edited += struct.pack("<I", np.size(values)) + np.asarray(values, dtype).tobytes()
