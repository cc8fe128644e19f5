"""How a long LSTM is lowered and how near it comes to Keras: python -m benchmarks.long_lstm RUN...

The windows are the run's validation and test windows, which play no part in choosing the lowering. Each run
is tried a second time with its forget gates held open, which must give the exact lowering.
"""

import argparse
from typing import Any

import numpy as np

from seizure_tf.backend import native_noise_hidden
from seizure_tf.exported.interpreter import open_interpreter
from seizure_tf.training.run import Run, load_run

_FORGET_GATE = 1
_OPENING = 7.0  # a gate at 0 goes to 0.999


def _hold_forget_gates_open(model: Any) -> None:
    for weight in model.weights:
        if "lstm_cell" in weight.path and weight.name == "bias":
            bias = weight.numpy().reshape(4, -1)
            bias[_FORGET_GATE] += _OPENING
            weight.assign(bias.ravel())


def _row(title: str, model: Any, run: Run) -> str:
    from seizure_tf.export.convert import convert

    windows = np.concatenate([run.windows(part).x for part in ("validation", "test")])
    expected = model.predict_on_batch(windows)
    with native_noise_hidden():
        conversions = convert(model, ["float32", "int8"], run.windows("calibration").x)
    (lstm,) = conversions[0].lstms
    lowering = f"chunks, warm-up {lstm['warm_up_steps']}" if lstm["lowering"] == "chunked" else "exact"
    cells = [title, str(len(windows)), lowering]
    for conversion in conversions:
        file = open_interpreter(conversion.flatbuffer, run.name).get_signature_runner()
        found = np.concatenate([file(window=window[None])["probabilities"] for window in windows])
        cells.append(f"{np.abs(found - expected).max():.1e}")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", metavar="RUN")
    runs = [load_run(path) for path in parser.parse_args().runs]
    print("| Weights | Windows | Lowering | Largest error, float32 | Largest error, int8 |")
    print("|---|---|---|---|---|")
    for run in runs:
        model, data = run.load_model(), run.record["trained_on"]["data"]
        print(_row(data, model, run), flush=True)
        _hold_forget_gates_open(model)
        print(_row(f"{data}, forget gates open", model, run), flush=True)


if __name__ == "__main__":
    main()
