"""A first run of any model, ours or not: its inputs and outputs, and the memory that it takes."""

import math
import struct
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.exported import flatbuffer as fb
from seizure_tf.exported.entries import damaged, read_tflite
from seizure_tf.exported.interpreter import as_function, explained, open_interpreter
from seizure_tf.files import PathLike
from seizure_tf.processes.child import ChildFailedError, call_in_child

Result = TypeVar("Result")
Shapes = Sequence[Sequence[int]]
Work = Callable[[bytes, Callable[..., Any]], Result]
"""It takes a model, and a function that opens an interpreter for any model."""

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
    return on_model_in_child(_first_run, path, threads, runtime, shapes)


def on_model_in_child(
    work: Work[Result], path: PathLike, threads: int, runtime: str, shapes: Shapes
) -> Result:
    """In a child, because a damaged file can crash the interpreter."""
    try:
        return call_in_child(_on_model, work, str(path), threads, runtime, shapes, limit_s=_TIME_LIMIT_S)
    except ChildFailedError as cause:
        raise InputError(
            f"{path} crashed {runtime} in a trial run: {cause}. "
            "The file is probably damaged; copy or export it again."
        ) from None


def _on_model(work: Work[Result], path: str, threads: int, runtime: str, shapes: Shapes) -> Result:
    content = with_input_shapes(read_tflite(path), shapes)
    with explained(path, runtime):
        return work(content, partial(open_interpreter, source=path, threads=threads, runtime=runtime))


def _input_tables(content: bytes) -> list[fb.Table]:
    graph = fb.Table(content).tables(fb.MODEL_SUBGRAPHS)[0]
    tensors = graph.tables(fb.SUBGRAPH_TENSORS)
    return [tensors[index] for index in graph.values(fb.SUBGRAPH_INPUTS)]


def input_signatures(content: bytes, source: PathLike) -> list[list[int]]:
    """Each input's shape, with -1 for a free axis."""
    try:
        tables = _input_tables(content)
        both = [(table.values(fb.TENSOR_SHAPE), table.values(fb.TENSOR_SHAPE_SIGNATURE)) for table in tables]
    except (struct.error, IndexError) as error:
        raise damaged(source) from error
    return [(signature if len(signature) == len(shape) else shape).tolist() for shape, signature in both]


def with_input_shapes(content: bytes, shapes: Shapes) -> bytes:
    """The model with these sizes for its first inputs. The interpreter works out all the others."""
    edited = bytearray(content)
    for table, shape in zip(_input_tables(content) if shapes else (), shapes, strict=False):
        edited[table.span(fb.TENSOR_SHAPE, 4)] = np.array(shape, "<i4").tobytes()
    return bytes(edited)


def example_inputs(interpreter: Any) -> list[np.ndarray]:
    """A value for every input: seeded noise, or zeros where it may be an index."""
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
        inputs.append(value)
    return inputs


def example_call(interpreter: Any) -> Callable[[], object]:
    return partial(as_function(interpreter), *example_inputs(interpreter))


def _peak_memory_bytes() -> int | None:
    if sys.platform == "win32":
        return None
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's memory from before the exec
        lines = status.read_text().splitlines()
        return next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM:")), None)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _first_run(content: bytes, load: Callable[..., Any]) -> FirstRun:
    example_call(interpreter := load(content))()
    inputs, outputs = (
        [{"name": d["name"], "shape": d["shape"].tolist(), "dtype": np.dtype(d["dtype"]).name} for d in side]
        for side in (interpreter.get_input_details(), interpreter.get_output_details())
    )
    return FirstRun(inputs, outputs, _peak_memory_bytes())
