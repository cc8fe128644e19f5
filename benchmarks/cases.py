"""What the latency benchmark times."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnxruntime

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
    mostly: str = "int8"
    """The precision that most of the multiply-adds are done in."""
    has_onnx_peer: bool = True
    data: str | None = None
    """Takes only a run on this data, where the weights decide the speed."""


CASES = {
    "edge-cnn": Case("`edge-cnn`", "edge-cnn", 178, 1, 5),
    "cnn-lstm": Case("`cnn-lstm`", "cnn-lstm", 178, 1, 5),
    "c-lstm": Case("`c-lstm`, 1 channel", "c-lstm", 178, 1, 5, "float32"),
    "c-lstm-100": Case("`c-lstm`, 100 channels", "c-lstm", 178, 100, 5),
    "bilstm": Case("`bilstm`, 10,240 samples", "bilstm", 10_240, 1, 2, "float32", data="bern"),
    "bilstm-simulated": Case("`bilstm`, 10,240 samples", "bilstm", 10_240, 1, 2, "float32", data="simulated"),
    "csp-cnn": Case("`csp-cnn`, 18 channels", "csp-cnn", 1280, 18, 2, "float32", has_onnx_peer=False),
}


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
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    feed, wanted = {"window": window}, [session.get_outputs()[0].name]
    return lambda: session.run(wanted, feed)[0]


def contenders(folder: Path) -> dict[str, Call]:
    """One window through each of a case's files, on one thread."""
    window, peer = np.load(folder / "window.npy"), folder / "peer.onnx"
    calls = {
        name: tflite_call((folder / f"{name}.tflite").read_bytes(), window) for name in ("ours", "stock")
    }
    return calls | ({"onnx": onnx_call(peer, window)} if peer.exists() else {})
