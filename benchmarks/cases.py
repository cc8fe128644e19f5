"""What the latency benchmark times."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.exported.interpreter import open_interpreter

DEFAULT_FOLDER = Path("build/benchmarks")

Call = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Case:
    title: str
    model: str
    n_times: int
    n_chans: int
    n_classes: int
    trained_on: Mapping[str, str] = field(default_factory=dict)
    """Takes only a run with this data or task, where a model has several cases."""


CASES = {
    "scalp-cnn": Case("`scalp-cnn`", "scalp-cnn", 512, 1, 2),
    "edge-cnn-binary": Case("`edge-cnn`", "edge-cnn", 178, 1, 2, {"task": "binary"}),
    "edge-cnn": Case("`edge-cnn`", "edge-cnn", 178, 1, 5, {"task": "five-class"}),
    "cnn-lstm-binary": Case("`cnn-lstm`", "cnn-lstm", 178, 1, 2, {"task": "binary"}),
    "cnn-lstm": Case("`cnn-lstm`", "cnn-lstm", 178, 1, 5, {"task": "five-class"}),
    "c-lstm": Case("`c-lstm`, 1 channel", "c-lstm", 178, 1, 5),
    "c-lstm-100": Case("`c-lstm`, 100 channels", "c-lstm", 178, 100, 5),
    "bilstm": Case("`bilstm`", "bilstm", 10_240, 1, 2, {"data": "bern"}),
    "bilstm-simulated": Case("`bilstm`", "bilstm", 10_240, 1, 2, {"data": "simulated"}),
    "csp-cnn": Case("`csp-cnn`, 18 channels", "csp-cnn", 1280, 18, 2),
}


def prepared_cases(parser: argparse.ArgumentParser) -> tuple[argparse.Namespace, dict[str, Path]]:
    """The command line's arguments, and the folder of each case that it asks for."""
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--only", choices=CASES, action="append")
    arguments = parser.parse_args()
    folders = {name: arguments.folder / name for name in arguments.only or CASES}
    if missing := [name for name, folder in folders.items() if not (folder / "case.json").exists()]:
        parser.error(f"{arguments.folder} lacks {', '.join(missing)}. Run: python -m benchmarks.prepare")
    return arguments, folders


def print_markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for cells in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(cells)} |", flush=True)


def stock_conversion(function: Callable[..., Any], shapes: Sequence[Sequence[int]]) -> Any:
    """TensorFlow's converter, set up for a function of float32 tensors with these shapes."""
    import tensorflow as tf

    traced = tf.function(function, autograph=False).get_concrete_function(*map(tf.TensorSpec, shapes))
    return tf.lite.TFLiteConverter.from_concrete_functions([traced])


def tflite_call(content: bytes, window: np.ndarray) -> Call:
    """A call includes handing the window over and fetching the answer, as ONNX Runtime's does."""
    interpreter = open_interpreter(content, "the benchmark's file", threads=1)
    source, result = (
        details[0]["index"] for details in (interpreter.get_input_details(), interpreter.get_output_details())
    )

    def call() -> np.ndarray:
        interpreter.set_tensor(source, window)
        interpreter.invoke()
        return interpreter.get_tensor(result)

    return call


def onnx_call(file: Path, window: np.ndarray) -> Call:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    feed, wanted = {"window": window}, [session.get_outputs()[0].name]
    return lambda: session.run(wanted, feed)[0]


def contenders(folder: Path) -> dict[str, Call]:
    """One window through each of a case's files, on one thread."""
    window, files = np.load(folder / "window.npy"), ("ours", "exact", "stock")
    calls = {name: tflite_call((folder / f"{name}.tflite").read_bytes(), window) for name in files}
    return calls | {"onnx": onnx_call(folder / "peer.onnx", window)}
