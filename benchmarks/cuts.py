"""What the export's approximations cost on test windows: python -m benchmarks.cuts RUN...

Each run is converted to int8 with and without `--exact`. Keras and both files then answer the run's test
windows, which play no part in the export: as recorded, with noise, and at gains that the export never tries.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import print_markdown, tflite_call
from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.export.conversion import Conversion
from seizure_tf.runs.run import Run, load_run
from seizure_tf.training.windows import add_noise

INPUTS = {
    "as recorded": lambda x: x,
    "noise at 10 dB": lambda x: add_noise(x, 10, np.random.default_rng(1)),
    "gain 0.25": lambda x: x * 0.25,
    "gain 4": lambda x: x * 4,
}
_HEADER = ("Run", "Input", "Keras", "Exact file", "Fast file", "Same class as Keras: exact", "fast")


def _answers(conversion: Conversion, windows: np.ndarray) -> np.ndarray:
    window, found = windows[:1].copy(), []
    call = tflite_call(conversion.flatbuffer, window)
    for window[0] in windows:
        found.append(call()[0])
    return np.array(found)


def _summary(run: Run, fast: Conversion, exact: Conversion) -> list[str]:
    forms = [f"`{cut['layer']}` to rank {cut['rank']}" for cut in fast.compressed if cut["rank"]]
    forms += [f"{dead} dead filters"] if (dead := sum(cut["dead_filters"] for cut in fast.compressed)) else []
    for lstm in fast.lstms:
        forms += [f"blocks of {lstm['block_steps']}"] if "block_steps" in lstm else []
        forms += [f"warm-up {lstm['warm_up_steps']}"] if "warm_up_steps" in lstm else []
    return [
        run.path.name,
        f"{len(run.windows('test').x):,}",
        ", ".join(forms) or "nothing",
        f"{exact.multiply_adds / 1e6:.2f} to {fast.multiply_adds / 1e6:.2f}",
        f"{fast.approximation['error']:.2%}" if fast.approximation else "0",
    ]


def _scores(run: Run, fast: Conversion, exact: Conversion) -> Iterator[list[str]]:
    from seizure_tf.training.fit import predict

    model, test = run.load_model(), run.windows("test")
    for name, change in INPUTS.items():
        x = change(test.x).astype(np.float32)
        said = [
            answers.argmax(axis=1) for answers in (predict(model, x), _answers(exact, x), _answers(fast, x))
        ]
        shares = [
            *(classes == test.labels for classes in said),
            *(classes == said[0] for classes in said[1:]),
        ]
        yield [run.path.name, name, *(f"{share.mean():.2%}" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN")
    runs = [load_run(path) for path in parser.parse_args().runs]
    start_tensorflow()
    from seizure_tf.export.convert import convert

    converted = []
    for run in runs:
        model, windows = run.load_model(), run.windows("calibration").x
        with native_noise_hidden():
            (fast,) = convert(model, ["int8"], windows)
            (exact,) = [fast] if fast.is_exact else convert(model, ["int8"], windows, exact=True)
        converted.append((run, fast, exact))
    header = ("Run", "Test windows", "Cut", "Multiply-adds, M", "Error")
    print_markdown(header, (_summary(*files) for files in converted))
    print()
    print_markdown(_HEADER, (row for files in converted for row in _scores(*files)))


if __name__ == "__main__":
    main()
