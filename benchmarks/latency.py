"""Our int8 files against the stock conversion and ONNX Runtime: python -m benchmarks.latency

Run `python -m benchmarks.prepare` first. The tables are those of docs/performance.md.
"""

import argparse
from pathlib import Path

import numpy as np
import onnxruntime

from benchmarks.cases import CASES, DEFAULT_FOLDER, contenders
from benchmarks.peak import measure_peaks
from seizure_tf.exported.interpreter import runtime_version
from seizure_tf.files import read_json
from seizure_tf.latency.machine import processor_name
from seizure_tf.latency.timing import time_interleaved


def _table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(cells)} |")
    print()


def _ms(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--only", choices=CASES, action="append")
    parser.add_argument("--seconds", type=float, default=2.0, help="for each file")
    arguments = parser.parse_args()
    names = arguments.only or list(CASES)
    if missing := [name for name in names if not (arguments.folder / name / "case.json").exists()]:
        parser.error(f"{arguments.folder} lacks {', '.join(missing)}. Run: python -m benchmarks.prepare")

    peaks = measure_peaks(arguments.seconds / 6)
    races, rates = [], []
    for name in names:
        case, folder = CASES[name], arguments.folder / name
        facts = read_json(folder / "case.json")
        times_ms = time_interleaved(contenders(folder), arguments.seconds)
        p50_ms = {key: float(np.median(times)) for key, times in times_ms.items()}
        ours = p50_ms.pop("ours")
        against = {key: f"{_ms(peer)} ({peer / ours:.1f}×)" for key, peer in p50_ms.items()}
        races.append(
            [
                case.title,
                facts["weights"],
                _ms(ours),
                _ms(float(np.percentile(times_ms["ours"], 99))),
                against["stock"],
                against.get("onnx", "not run"),
            ]
        )
        rate = facts["multiply_adds"] / ours * 1e3
        sizes = [f"{(folder / f'{key}.tflite').stat().st_size / 1000:,.0f}" for key in ("ours", "stock")]
        share = f"{rate / peaks[case.mostly]:.0%} of {case.mostly}"
        rates.append([case.title, f"{facts['multiply_adds'] / 1e6:.2f}", f"{rate / 1e9:.1f}", share, *sizes])

    print(
        f"{processor_name()}, one thread, LiteRT {runtime_version('litert')}, "
        f"ONNX Runtime {onnxruntime.__version__}. Times in ms.\n"
    )
    _table(["Model", "Weights", "Ours, p50", "Ours, p99", "Stock float32, p50", "ONNX Runtime, p50"], races)
    int8, float32 = peaks["int8"] / 1e9, peaks["float32"] / 1e9
    print(f"Measured peak: {int8:.0f} G multiply-adds/s in int8, {float32:.0f} in float32.\n")
    _table(["Model", "Multiply-adds, M", "G/s", "Share of peak", "Our file, KB", "Stock file, KB"], rates)


if __name__ == "__main__":
    main()
