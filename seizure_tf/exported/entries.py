"""A .tflite file's named entries, and the checksum that shows whether it changed since export."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError, require
from seizure_tf.exported import flatbuffer as fb
from seizure_tf.files import PathLike

_IDENTIFIER = b"TFL3"
_CHECKSUM_ENTRY = "seizure_tf_crc32"
_BLANK_CHECKSUM = b"0" * 8
_WEIGHT_ALIGNMENT = 16


def is_tflite(path: PathLike) -> bool:
    """Whether the file starts as a TFLite model does, whatever its name."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(8)[4:] == _IDENTIFIER


def read_tflite(path: PathLike) -> bytes:
    """The bytes of a TFLite model. Any other path gets a message that says what it is."""
    path = Path(path)
    fix = "Give a .tflite file, such as the one that `seizure-tf export` writes."
    try:
        if is_tflite(path):
            return path.read_bytes()
        if path.is_dir():
            raise InputError(f"{path} is a folder. {fix}")
        if path.is_file() and not path.stat().st_size:
            raise InputError(f"{path} is empty. Copy or export it again.")
        path.stat()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    raise InputError(f"{path} is not a TFLite model. {fix}")


def damaged(source: PathLike) -> InputError:
    return InputError(f"{source} is cut off or damaged. Copy or export it again.")


def read_entry(content: bytes, name: str, source: PathLike) -> bytes | None:
    """The metadata entry of this name, or None if there is none."""
    try:
        span = _entry_span(content, name)
    except (struct.error, IndexError) as error:
        raise damaged(source) from error
    return None if span is None else content[span]


def is_unchanged(content: bytes, source: PathLike) -> bool:
    """Whether these are the very bytes that `with_entry` wrote."""
    stored = read_entry(content, _CHECKSUM_ENTRY, source)
    return stored is not None and _sealed(content) == content


def with_entry(content: bytes, name: str, value: bytes) -> bytes:
    """The model with this metadata entry added or replaced, its weights aligned, and a fresh checksum."""
    schema = litert_schema("Writing a .tflite file")
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    model.metadata = list(model.metadata or [])
    model.buffers = list(model.buffers or [schema.BufferT()])  # buffer 0 stands for "no data"
    for key, data in ((name.encode(), value), (_CHECKSUM_ENTRY.encode(), _BLANK_CHECKSUM)):
        entry = next((entry for entry in model.metadata if entry.name in (key, key.decode())), None)
        if entry is None:
            entry = schema.MetadataT(name=key, buffer=len(model.buffers))
            model.metadata.append(entry)
            model.buffers.append(schema.BufferT())
        model.buffers[entry.buffer].data = np.frombuffer(data, np.uint8)
    return _sealed(pack(model))


def litert_schema(purpose: str) -> Any:
    """LiteRT's classes for every table of a model."""
    return require("ai_edge_litert.schema_py_generated", extra="train", purpose=purpose)


def pack(model: Any) -> bytes:
    """The file for a `ModelT` of the schema."""
    import flatbuffers

    class AligningBuilder(flatbuffers.Builder):
        # The Python builder ignores the schema's `force_align`, and microcontrollers read weights in place.
        def CreateNumpyVector(self, x: Any) -> int:
            if x.dtype == np.uint8:
                self.Prep(_WEIGHT_ALIGNMENT, x.nbytes)
            return super().CreateNumpyVector(x)

    builder = AligningBuilder(1024)
    builder.Finish(model.Pack(builder), file_identifier=_IDENTIFIER)
    return bytes(builder.Output())


def _sealed(content: bytes) -> bytes:
    span = _entry_span(content, _CHECKSUM_ENTRY)
    assert span is not None
    before, after = content[: span.start], content[span.stop :]
    return before + b"%08x" % zlib.crc32(after, zlib.crc32(before)) + after


def _entry_span(content: bytes, name: str) -> slice | None:
    model = fb.Table(content)
    for entry in model.tables(fb.MODEL_METADATA):
        if content[entry.span(fb.METADATA_NAME)] == name.encode():
            return model.tables(fb.MODEL_BUFFERS)[entry.number(fb.METADATA_BUFFER)].span(fb.BUFFER_DATA)
    return None
