"""Compressed models against their originals' stock float32 files and ONNX Runtime, for docs/compress.md.

    python -m benchmarks.compress prepare --recordings FOLDER    # Bonn on disk, and recordings of CHB-MIT
    python -m benchmarks.compress time

The `cnn-lstm` originals are the shipped files' dequantized weights. The others are `benchmarks.lowering`'s.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

import seizure_tf
from benchmarks.cases import onnx_call, print_markdown, tflite_call
from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.files import write_bytes
from seizure_tf.latency.timing import processor_name, time_interleaved

BUDGETS = {"cnn-lstm-five-class": "20M", "cnn-lstm-binary": "8M", "resnet": "1M", "transformer": "250k"}
EPOCHS = {"cnn-lstm-five-class": 8, "cnn-lstm-binary": 5}

_WITH_WEIGHTS = (schema.BuiltinOperator.CONV_2D, schema.BuiltinOperator.FULLY_CONNECTED)
_DTYPES = {schema.TensorType.FLOAT32: "<f4", schema.TensorType.INT32: "<i4", schema.TensorType.INT8: "i1"}


def _kernels_and_biases(content: bytes) -> list[list[np.ndarray]]:
    """Of each weighted operator, in running order, with the outputs on the last axis."""
    stored = schema.ModelT.InitFromPackedBuf(content, 0)
    graph, found = stored.subgraphs[0], {}

    def values(index: int) -> np.ndarray:
        tensor = graph.tensors[index]
        levels = stored.buffers[tensor.buffer].data.view(_DTYPES[tensor.type]).reshape(tensor.shape)
        return np.moveaxis(levels, 0, -1) * (tensor.quantization.scale if tensor.quantization else 1)

    for op in graph.operators:
        if stored.operatorCodes[op.opcodeIndex].builtinCode in _WITH_WEIGHTS:
            found[op.inputs[1]] = [values(index) for index in op.inputs[1:] if index >= 0]
    return list(found.values())


def dequantized(name: str) -> Any:
    """Factorized layers are multiplied out, and pruned filters come back as zeros."""
    shipped = seizure_tf.load_model(name)
    about, stored = shipped.metadata, _kernels_and_biases(shipped.path.read_bytes())
    model = seizure_tf.get_model(about.model).build(
        about.n_times, about.n_chans, len(about.classes), about.sfreq
    )
    factorized = {cut["layer"] for cut in about.export["cuts"] if cut["rank"]}
    for layer in (layer for layer in model.layers if layer.weights):
        kernel, bias = stored.pop(0)
        if layer.name in factorized:
            expansion, offset = stored.pop(0)
            kernel, bias = kernel @ expansion.squeeze(), bias @ expansion.squeeze() + offset
        recurrent = stored.pop(0) if len(layer.weights) == 3 else []
        for weight, part in zip(layer.weights, [kernel, *recurrent, bias], strict=True):
            part = part[0] if part.ndim == 4 else part
            weight.assign(np.pad(part, [(0, n) for n in np.subtract(weight.shape, part.shape)]))
    return model


def write_original(name: str, folder: Path, recordings: Path) -> None:
    from benchmarks import architectures, lowering
    from seizure_tf.training.fit import Fitted
    from seizure_tf.training.train import trainer_for

    if name.startswith("cnn-lstm"):
        task = name.removeprefix("cnn-lstm-")
        trainer = trainer_for("cnn-lstm", "bonn", folder, task=task, split="paper", seed=2026)
        trainer.evaluate(trainer.splits[0], Fitted(dequantized(name), [], 0), folder).write(folder)
    else:
        build, data = getattr(architectures, name), lowering.labelled_windows(recordings)
        seizure_tf.train(
            build, data=data, epochs=lowering.EPOCHS, learning_rate=lowering.LEARNING_RATE, out=folder
        )


def prepare(name: str, folder: Path, recordings: Path) -> None:
    """Runs that are there already are kept, and an interrupted `compress` goes on."""
    start_tensorflow()
    import benchmarks.architectures  # noqa: F401 (registers a layer)
    from benchmarks.cases import stock_conversion
    from benchmarks.onnx_peer import to_onnx

    if not (folder / "original").exists():
        write_original(name, folder / "original", recordings)
    run, small = seizure_tf.load_run(folder / "original"), folder / "small"
    if not (small / "run.json").exists():
        settings = {"max_macs": BUDGETS[name], "epochs": EPOCHS.get(name), "max_drop": 100}
        seizure_tf.compress(run, out=small, resume=small.exists(), **settings)
    seizure_tf.export_run(small, "int8", folder / "small.tflite")

    model, window = run.load_model(), run.windows("validation").x[:1]
    with native_noise_hidden():
        write_bytes(folder / "stock.tflite", stock_conversion(model, [window.shape]).convert())
    write_bytes(folder / "peer.onnx", to_onnx(model))
    np.testing.assert_allclose(onnx_call(folder / "peer.onnx", window)(), model(window), atol=1e-3)


def row(folder: Path, seconds: float) -> list[str]:
    run = seizure_tf.load_run(folder / "small")
    window, facts = run.windows("validation").x[:1], run.record["compression"]
    calls = {
        name: tflite_call((folder / f"{name}.tflite").read_bytes(), window) for name in ("small", "stock")
    }
    times_ms = time_interleaved(calls | {"onnx": onnx_call(folder / "peer.onnx", window)}, seconds)
    ours, *peers = map(np.median, times_ms.values())
    before, after = facts["original"], facts["compressed"]
    return [
        folder.name,
        f"{facts['rounds'][0]['multiply_adds'] / 1e6:.3g} to {after['multiply_adds'] / 1e6:.3g}",
        f"{before['size_bytes'] / 1e3:,.0f} to {after['size_bytes'] / 1e3:,.0f}",
        f"{100 * before['test']['accuracy']:.2f} to {100 * after['test']['accuracy']:.2f}",
        "{:+.1f} to {:+.1f}".format(*np.multiply(facts["accuracy_change_interval"], 100)),
        f"{100 * after['int8_test_accuracy']:.2f}",
        f"{ours:.3g}",
        f"{np.percentile(times_ms['small'], 99):.3g}",
        *(f"{peer:.3g} ({peer / ours:.1f}×)" for peer in peers),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=("prepare", "time"))
    parser.add_argument("--recordings", type=Path, default=Path("chbmit"))
    parser.add_argument("--only", choices=BUDGETS, action="append")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks/compress"))
    parser.add_argument("--seconds", type=float, default=1.5, help="for each file")
    arguments = parser.parse_args()
    folders = [arguments.out / name for name in arguments.only or BUDGETS]
    if arguments.step == "prepare":
        for folder in folders:
            prepare(folder.name, folder, arguments.recordings)
    elif missing := [folder.name for folder in folders if not (folder / "peer.onnx").exists()]:
        parser.error(f"{arguments.out} lacks {', '.join(missing)}. Run the step `prepare` first.")
    else:
        print(f"{processor_name()}, one thread. Times in ms.\n")
        header = ["Model", "Multiply-adds, M", "KB", "Test accuracy, %", "Paired interval", "int8"]
        header += ["p50", "p99", "Stock float32", "ONNX Runtime"]
        print_markdown(header, (row(folder, arguments.seconds) for folder in folders))


if __name__ == "__main__":
    main()
