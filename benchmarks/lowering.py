"""Six common architectures against the stock conversion. `prepare` prints the table of docs/lowering.md.

    python -m benchmarks.lowering prepare FOLDER    # train on these labelled recordings, and export
    python -m benchmarks.lowering time

The recordings must share their channels and their rate, as those of CHB-MIT do.
"""

import argparse
from pathlib import Path

import numpy as np

import seizure_tf
from benchmarks.cases import tflite_call
from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.exported.arithmetic import count_work
from seizure_tf.exported.interpreter import open_interpreter, runtime_version
from seizure_tf.files import read_json, write_bytes, write_json
from seizure_tf.latency.timing import processor_name, time_interleaved

DEFAULT_OUT = Path("build/benchmarks/lowering")
WINDOW_S = 2
WINDOWS_A_CLASS = 500
LEARNING_RATE, EPOCHS = 0.003, 4


def labelled_windows(folder: Path) -> seizure_tf.Dataset:
    """Windows wholly outside a seizure, and as many wholly inside one, grouped by recording."""
    rows = []
    for entry in seizure_tf.find_recordings(folder):
        recording, sfreq = entry.recording, entry.recording.channels[0].sfreq
        n_times = round(WINDOW_S * sfreq)
        signal = recording.source(range(len(recording.channels)), 0, round(recording.duration_s * sfreq)).T
        for number in range(len(signal) // n_times):
            start, end = number * WINDOW_S, (number + 1) * WINDOW_S
            ictal_s = sum(max(min(end, last) - max(start, first), 0) for first, last in entry.seizures)
            if ictal_s in (0, WINDOW_S):
                rows.append((signal[number * n_times : (number + 1) * n_times], int(ictal_s > 0), entry.name))
    x, y, names = map(np.array, zip(*rows, strict=True))
    by_class = [np.random.default_rng(0).permutation(np.flatnonzero(y == label)) for label in (0, 1)]
    kept = np.sort(np.concatenate([indices[:WINDOWS_A_CLASS] for indices in by_class]))
    return seizure_tf.Dataset.from_arrays(x[kept], y[kept], sfreq=sfreq, groups=names[kept])


def prepare(recordings: Path, out: Path, only: list[str], epochs: int) -> None:
    """A run that is there already is exported again, and not trained again."""
    start_tensorflow()
    from benchmarks.architectures import ARCHITECTURES
    from benchmarks.cases import stock_conversion

    data, facts = (
        labelled_windows(recordings),
        read_json(out / "facts.json") if (out / "facts.json").exists() else {},
    )
    for title, build in ARCHITECTURES.items():
        if only and build.__name__ not in only:
            continue
        folder = out / build.__name__
        if not (folder / "run").exists():
            seizure_tf.train(build, data=data, epochs=epochs, learning_rate=LEARNING_RATE, out=folder / "run")
        run = seizure_tf.load_run(folder / "run")
        result = seizure_tf.export_run(run, "int8", folder / "ours.tflite")
        window = run.windows("validation").x[:1]
        with native_noise_hidden():
            write_bytes(folder / "stock.tflite", stock_conversion(run.load_model(), [window.shape]).convert())
        np.save(folder / "window.npy", window)
        facts[title] = {"folder": folder.name} | result.to_dict()
        write_json(out / "facts.json", facts)


def print_files(out: Path) -> None:
    """What does not depend on the machine."""
    print("| Model | Stock float32 | Ours, int8 | `int8_share` | Same class as Keras | Mean error |")
    print("|---|---|---|---|---|---|")
    reasons = []
    for title, facts in read_json(out / "facts.json").items():
        stock, parity = out / facts["folder"] / "stock.tflite", facts["parity"]
        work, _ = count_work(open_interpreter(stock.read_bytes(), stock))
        cells = [
            title,
            f"{work / 1e6:.2f}" if work else "hidden by a loop",
            f"{facts['multiply_adds'] / 1e6:.2f}",
        ]
        cells += [f"{facts['int8_share']:.2f}", f"{parity['agreement']:.1%}"]
        print(f"| {' | '.join(cells)} | {parity['mean_probability_error']:.4f} |")
        reasons += [f"{title}, {layer}: {why}" for layer, why in facts["float_reasons"].items()]
    print("\nIn float:", *reasons, sep="\n- ")


def time_files(out: Path, seconds: float) -> None:
    print(f"{processor_name()}, one thread, LiteRT {runtime_version('litert')}. Medians in µs.\n")
    print("| Model | Ours, int8 | Stock float32 | Times as fast |\n|---|---|---|---|")
    for title, facts in read_json(out / "facts.json").items():
        folder = out / facts["folder"]
        window = np.load(folder / "window.npy")
        calls = {
            name: tflite_call((folder / f"{name}.tflite").read_bytes(), window) for name in ("ours", "stock")
        }
        ours, stock = (1000 * np.median(times_ms) for times_ms in time_interleaved(calls, seconds).values())
        print(f"| {title} | {ours:,.0f} | {stock:,.0f} | {stock / ours:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=DEFAULT_OUT)
    steps = parser.add_subparsers(dest="step", required=True)
    preparing, timing = steps.add_parser("prepare"), steps.add_parser("time")
    preparing.add_argument("recordings", type=Path)
    preparing.add_argument("--only", action="append", default=[], metavar="FUNCTION")
    preparing.add_argument("--epochs", type=int, default=EPOCHS)
    timing.add_argument("--seconds", type=float, default=2.0, help="for each file")
    arguments = parser.parse_args()
    if arguments.step == "prepare":
        prepare(arguments.recordings, arguments.out, arguments.only, arguments.epochs)
        print_files(arguments.out)
    elif (arguments.out / "facts.json").exists():
        time_files(arguments.out, arguments.seconds)
    else:
        parser.error(f"{arguments.out} has no files yet. Run the step `prepare` first.")


if __name__ == "__main__":
    main()
