"""Finding a TFLite interpreter, and opening a model on it with a clear message where that fails."""

import importlib
import importlib.metadata
import importlib.util
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.errors import InputError, MissingPackageError, SeizureTfError, unknown_choice
from seizure_tf.exported.entries import damaged
from seizure_tf.files import PathLike

# In order of preference: the name that users give, and the package that brings it.
RUNTIMES = {"litert": "ai-edge-litert", "tflite-runtime": "tflite-runtime", "tensorflow": "tensorflow"}
MAX_THREADS = 256

_INSTALL_LINES = {
    "litert": "pip install ai-edge-litert",
    "tflite-runtime": 'pip install tflite-runtime "numpy<2" (Linux, Python 3.11)',
    "tensorflow": 'pip install ".[train]" (in the seizure-tf checkout)',
}
_BUILT_IN_ONLY = "Convert the model with built-in operators only"
# The interpreter's report of something that it lacks, what that is, and the fix.
_MISSING = {
    r"builtin opcode '(\w*)' version '(\d+)'": (
        "the operator {} in version {}",
        "Upgrade the interpreter, or convert the model for an older one",
    ),
    r"builtin_code out of range: (\d+)": ("operator number {}", "Upgrade the interpreter"),
    r"unresolved custom op: (\S+?)\.(?:\s|$|See|Node)": ("the custom operator {}", _BUILT_IN_ONLY),
    r"Select TensorFlow op(?:.*?\((Flex\w+)\))?": ("the TensorFlow operator {}", _BUILT_IN_ONLY),
}


def choose_runtime(runtime: str | None = None) -> str:
    """The runtime asked for, or else the best that is installed. Imports none."""
    if runtime is not None and runtime not in RUNTIMES:
        raise unknown_choice("runtime", runtime, RUNTIMES)
    for name in [runtime] if runtime else RUNTIMES:
        if importlib.util.find_spec(_module_name(name)):
            return name
    if runtime:
        raise MissingPackageError(f"{runtime} is not installed. Install it with: {_INSTALL_LINES[runtime]}")
    raise MissingPackageError(
        f"No TFLite interpreter is installed. Install one with: {_INSTALL_LINES['litert']}. "
        f"On a 32-bit system use: {_INSTALL_LINES['tflite-runtime']}. "
        "On an Intel Mac, install seizure-tf under Python 3.11 or 3.12."
    )


def runtime_version(runtime: str) -> str:
    try:
        return importlib.metadata.version(RUNTIMES[runtime])
    except importlib.metadata.PackageNotFoundError:  # installed under another name, such as tensorflow-cpu
        return getattr(importlib.import_module(_module_name(runtime)), "__version__", "unknown")


def open_interpreter(
    content: bytes,
    source: PathLike,
    threads: int = 1,
    runtime: str | None = None,
    shapes: Mapping[int, Sequence[int]] | None = None,
) -> Any:
    """An interpreter with its tensors allocated, with new `shapes` by input. `source` is for errors."""
    if not 1 <= threads <= MAX_THREADS:
        raise InputError(f"The number of threads must be from 1 to {MAX_THREADS}, not {threads}.")
    runtime = choose_runtime(runtime)
    interpreter_class = _interpreter_class(runtime)
    with explained(source, runtime), native_noise_hidden(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*tf.lite.Interpreter is deprecated")
        interpreter = interpreter_class(model_content=content, num_threads=threads)
        for place, shape in (shapes or {}).items():
            interpreter.resize_tensor_input(interpreter.get_input_details()[place]["index"], shape)
        interpreter.allocate_tensors()
    return interpreter


def as_function(interpreter: Any) -> Callable[..., list[Any]]:
    """All that one call costs a program: copy the inputs in, run the graph, copy the outputs out."""
    inputs = [details["index"] for details in interpreter.get_input_details()]
    outputs = [details["index"] for details in interpreter.get_output_details()]

    def call(*values: Any) -> list[Any]:
        for place, value in enumerate(values):
            interpreter.set_tensor(inputs[place], value)
        interpreter.invoke()
        return [interpreter.get_tensor(index) for index in outputs]

    return call


@contextmanager
def explained(source: PathLike, runtime: str) -> Iterator[None]:
    """Turn an interpreter's refusal into a message that names the file, the cause and the fix."""
    try:
        yield
    except SeizureTfError:
        raise
    except (ValueError, RuntimeError, SystemError, MemoryError) as error:
        raise _explain(" ".join(str(error).split()), source, runtime) from error


def _explain(report: str, source: PathLike, runtime: str) -> InputError:
    for pattern, (needed, fix) in _MISSING.items():
        if found := re.search(pattern, report):
            what, lacking = needed.format(*found.groups("library")), f"{runtime} {runtime_version(runtime)}"
            return InputError(f"{source} needs {what}, which {lacking} lacks. {fix}.")
    if re.search("not a valid Flatbuffer|Model provided has model identifier", report, re.IGNORECASE):
        return damaged(source)
    return InputError(
        f"{source} does not run on {runtime}: {report[:300].rstrip('.') or 'no reason given'}. "
        "The file may be damaged; copy or export it again."
    )


def _module_name(runtime: str) -> str:
    return RUNTIMES[runtime].replace("-", "_")


def _interpreter_class(runtime: str) -> Any:
    if runtime == "tensorflow":
        start_tensorflow()
        return importlib.import_module("tensorflow").lite.Interpreter
    if runtime == "tflite-runtime" and int(importlib.metadata.version("numpy").split(".")[0]) > 1:
        raise MissingPackageError('tflite-runtime works only with NumPy 1. Run: pip install "numpy<2"')
    try:
        with native_noise_hidden():
            return importlib.import_module(f"{_module_name(runtime)}.interpreter").Interpreter
    except ImportError as error:
        raise MissingPackageError(
            f"{runtime} could not be imported ({error}). Install it again with: {_INSTALL_LINES[runtime]}"
        ) from error
