"""Build the files that `benchmarks.latency` times: python -m benchmarks.prepare [RUN...]

For each case it writes our int8 file, the same with `--exact`, the stock float32 conversion and an ONNX
graph. A case takes its weights from the given run that has its model and window, or else is untrained.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import CASES, DEFAULT_FOLDER, Case, contenders
from benchmarks.onnx_peer import to_onnx
from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.files import write_bytes, write_json
from seizure_tf.models.registry import get_model
from seizure_tf.runs.run import Run, load_run

FLOAT_TOLERANCE = 1e-3


def _weights(case: Case, runs: list[Run]) -> tuple[Any, np.ndarray, str, bool]:
    """The model, its calibration windows, the weights' origin, and whether `export` keeps it exact."""
    import keras

    for run in runs:
        trained_on = run.record["trained_on"]
        fits = all(run.record[key] == getattr(case, key) for key in ("model", "n_times", "n_chans"))
        if fits and case.trained_on.items() <= trained_on.items():
            origin, has_curve = "{data}, {task}".format(**trained_on), bool(run.record.get("operating_curve"))
            return run.load_model(), run.windows("calibration").x, origin, has_curve
    keras.utils.set_random_seed(0)
    spec = get_model(case.model)
    noise = np.random.default_rng(0).normal(size=(16, case.n_times, case.n_chans)).astype(np.float32)
    return spec.build(case.n_times, case.n_chans, case.n_classes, spec.sfreq), noise, "untrained", False


def prepare(case: Case, runs: list[Run], folder: Path) -> None:
    from benchmarks.cases import stock_conversion
    from seizure_tf.export.convert import convert

    model, windows, weights, stays_exact = _weights(case, runs)
    with native_noise_hidden():
        (ours,) = convert(model, ["int8"], windows, stays_exact)
        (exact,) = [ours] if ours.is_exact else convert(model, ["int8"], windows, exact=True)
        stock = stock_conversion(model, [(1, *windows.shape[1:])]).convert()
    write_bytes(folder / "ours.tflite", ours.flatbuffer)
    write_bytes(folder / "exact.tflite", exact.flatbuffer)
    write_bytes(folder / "stock.tflite", stock)
    write_bytes(folder / "peer.onnx", to_onnx(model))
    np.save(folder / "window.npy", windows[:1])

    expected = model.predict_on_batch(windows[:1])
    errors = {name: float(np.abs(call() - expected).max()) for name, call in contenders(folder).items()}
    if max(errors["stock"], errors["onnx"]) > FLOAT_TOLERANCE:
        raise SystemExit(f"{case.title}: a peer does not compute the Keras model. Largest errors: {errors}")
    facts = {
        "weights": weights,
        "multiply_adds": ours.multiply_adds,
        "exact_multiply_adds": exact.multiply_adds,
        "cuts": ours.compressed,
        "lstms": ours.lstms,
        "errors": errors,
    }
    write_json(folder / "case.json", facts | {"float_parts": ours.float_parts})
    print(f"{case.title}: ready ({weights})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="RUN")
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--only", choices=CASES, action="append")
    arguments = parser.parse_args()
    runs = [load_run(path) for path in arguments.runs]
    start_tensorflow()
    for name in arguments.only or CASES:
        prepare(CASES[name], runs, arguments.folder / name)


if __name__ == "__main__":
    main()
