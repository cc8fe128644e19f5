"""A first run of any model, ours or not: its inputs and outputs, and the memory that it takes."""

import math
import os
import struct
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.exported import flatbuffer
from seizure_tf.exported.entries import damaged, read_tflite
from seizure_tf.exported.interpreter import explained, open_interpreter
from seizure_tf.files import PathLike
from seizure_tf.processes.child import ChildFailedError, call_in_child

Result = TypeVar("Result")
Shapes = Sequence[Sequence[int]]

_TIME_LIMIT_S = 600
_TYPICAL_EEG_UV = 50
_MAX_INPUT_VALUES = 200_000_000


@dataclass(frozen=True)
class FirstRun:
    inputs: list[dict[str, Any]]
    """Each has `name`, `shape` and `dtype`, as each output has."""
    outputs: list[dict[str, Any]]
    peak_memory_bytes: int | None
    """Of a process that only loads the model and runs it, Python included. None on Windows."""


def try_model(path: PathLike, threads: int, runtime: str, shapes: Shapes = ()) -> FirstRun:
    """Load the model and run it once in a process of its own. Raises InputError if it fails there."""
    return on_model_in_child(_try_here, path, threads, runtime, shapes)


def on_model_in_child(
    work: Callable[[str, int, str, Shapes], Result],
    path: PathLike,
    threads: int,
    runtime: str,
    shapes: Shapes = (),
) -> Result:
    """`work(path, threads, runtime, shapes)` in a child, because a damaged file can crash the interpreter."""
    try:
        return call_in_child(work, os.fspath(path), threads, runtime, shapes, limit_s=_TIME_LIMIT_S)
    except ChildFailedError as cause:
        raise InputError(
            f"{path} crashed {runtime} in a trial run: {cause}. "
            "The file is probably damaged; copy or export it again."
        ) from None


def _input_tables(content: bytes) -> list[int]:
    graph = flatbuffer.children(content, flatbuffer.follow(content, 0), flatbuffer.MODEL_SUBGRAPHS)[0]
    tensors = flatbuffer.children(content, graph, flatbuffer.SUBGRAPH_TENSORS)
    return [tensors[index] for index in flatbuffer.integers(content, graph, flatbuffer.SUBGRAPH_INPUTS)]


def input_signatures(content: bytes, source: PathLike) -> list[list[int]]:
    """Each input's shape, with -1 for a free axis."""
    try:
        fields = (flatbuffer.TENSOR_SHAPE, flatbuffer.TENSOR_SHAPE_SIGNATURE)
        both = (
            [flatbuffer.integers(content, table, field) for field in fields]
            for table in _input_tables(content)
        )
        return [signature if len(signature) == len(shape) else shape for shape, signature in both]
    except (struct.error, IndexError) as error:
        raise damaged(source) from error


def with_input_shapes(content: bytes, shapes: Shapes) -> bytes:
    """The model with these sizes for its first inputs. The interpreter works out all the others."""
    edited = bytearray(content)
    for table, shape in zip(_input_tables(content) if shapes else (), shapes, strict=False):
        edited[flatbuffer.vector(content, table, flatbuffer.TENSOR_SHAPE, 4)] = np.array(
            shape, "<i4"
        ).tobytes()
    return bytes(edited)


def example_inputs(interpreter: Any) -> list[tuple[int, np.ndarray]]:
    """`(tensor index, value)` for every input: seeded noise, or zeros where it may be an index."""
    rng = np.random.default_rng(0)
    inputs = []
    for details in interpreter.get_input_details():
        dtype, shape = np.dtype(details["dtype"]), details["shape"]
        if math.prod(shape.tolist()) > _MAX_INPUT_VALUES:  # filling it could exhaust the machine's memory
            raise ValueError(f"an input of shape {shape.tolist()} is too large")
        if dtype.kind == "f":
            value = rng.normal(0, _TYPICAL_EEG_UV, shape).astype(dtype)
        elif dtype.kind in "iu" and details["quantization"][0]:
            value = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype)
        else:
            value = np.zeros(shape, dtype)
        inputs.append((details["index"], value))
    return inputs


def window_call(interpreter: Any, inputs: list[tuple[int, np.ndarray]]) -> Callable[[], None]:
    """All that one window costs a program: copy it in, run the graph, copy the outputs out."""
    outputs = [details["index"] for details in interpreter.get_output_details()]

    def call() -> None:
        for index, value in inputs:
            interpreter.set_tensor(index, value)
        interpreter.invoke()
        for index in outputs:
            interpreter.get_tensor(index)

    return call


def _peak_memory_bytes() -> int | None:
    if sys.platform == "win32":
        return None
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's memory from before the exec
        lines = status.read_text().splitlines()
        return next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM:")), None)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _tensors(details: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [
        {"name": d["name"], "shape": d["shape"].tolist(), "dtype": np.dtype(d["dtype"]).name} for d in details
    ]


def _try_here(path: str, threads: int, runtime: str, shapes: Shapes) -> FirstRun:
    interpreter = open_interpreter(with_input_shapes(read_tflite(path), shapes), path, threads, runtime)
    with explained(path, runtime):
        window_call(interpreter, example_inputs(interpreter))()
        inputs, outputs = interpreter.get_input_details(), interpreter.get_output_details()
        return FirstRun(_tensors(inputs), _tensors(outputs), _peak_memory_bytes())
