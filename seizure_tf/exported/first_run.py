"""A first run of any model, ours or not: its inputs and outputs, and the memory that it takes."""

import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.exported.entries import read_tflite
from seizure_tf.exported.interpreter import explained, open_interpreter
from seizure_tf.files import PathLike
from seizure_tf.processes.child import ChildFailedError, call_in_child

Result = TypeVar("Result")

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


def try_model(path: PathLike, threads: int, runtime: str) -> FirstRun:
    """Load the model and run it once in a process of its own. Raises InputError if it fails there."""
    return on_model_in_child(_try_here, path, threads, runtime)


def on_model_in_child(
    work: Callable[[str, int, str], Result], path: PathLike, threads: int, runtime: str
) -> Result:
    """`work(path, threads, runtime)` in a child, because a damaged file can crash the interpreter."""
    try:
        return call_in_child(work, os.fspath(path), threads, runtime, limit_s=_TIME_LIMIT_S)
    except ChildFailedError as cause:
        raise InputError(
            f"{path} crashed {runtime} in a trial run: {cause}. "
            "The file is probably damaged; copy or export it again."
        ) from None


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
    """All that one window costs a program: copy it in, run the graph, copy the answer out."""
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


def _try_here(path: str, threads: int, runtime: str) -> FirstRun:
    interpreter = open_interpreter(read_tflite(path), path, threads, runtime)
    with explained(path, runtime):
        window_call(interpreter, example_inputs(interpreter))()
        inputs, outputs = interpreter.get_input_details(), interpreter.get_output_details()
        return FirstRun(_tensors(inputs), _tensors(outputs), _peak_memory_bytes())
