"""Our int8 files against the stock conversion and ONNX Runtime: python -m benchmarks.latency

Run `python -m benchmarks.prepare` first. The table is that of docs/performance.md.
"""

import argparse
from pathlib import Path

import numpy as np
import onnxruntime

from benchmarks.cases import CASES, contenders, prepared_cases, print_markdown
from benchmarks.peak import measure_peaks
from seizure_tf.exported.interpreter import runtime_version
from seizure_tf.files import read_json
from seizure_tf.latency.timing import processor_name, time_interleaved

_HEADER = (
    "Model", "Weights", "KB", "Multiply-adds, M (exact)", "Instructions, M",
    "p50", "p99", "Exact, p50", "Stock float32, p50", "ONNX Runtime, p50",
)  # fmt: skip


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def _row(name: str, folder: Path, seconds: float) -> list[str]:
    facts, times_ms = read_json(folder / "case.json"), time_interleaved(contenders(folder), seconds)
    p50_ms = {key: float(np.median(times)) for key, times in times_ms.items()}
    return [
        CASES[name].title,
        facts["weights"],
        f"{(folder / 'ours.tflite').stat().st_size / 1000:,.0f}",
        f"{_figure(facts['multiply_adds'] / 1e6)} ({_figure(facts['exact_multiply_adds'] / 1e6)})",
        _figure(facts["instructions"] / 1e6) if "instructions" in facts else "not counted",
        _figure(p50_ms["ours"]),
        _figure(float(np.percentile(times_ms["ours"], 99))),
        _figure(p50_ms["exact"]),
        *(f"{_figure(p50_ms[peer])} ({p50_ms[peer] / p50_ms['ours']:,.1f}×)" for peer in ("stock", "onnx")),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.5, help="for each file")
    arguments, folders = prepared_cases(parser)
    peaks = measure_peaks(arguments.seconds / 6)
    print(
        f"{processor_name()}, one thread, LiteRT {runtime_version('litert')}, "
        f"ONNX Runtime {onnxruntime.__version__}. Measured peak: {peaks['int8'] / 1e9:.0f} G multiply-adds/s "
        f"in int8, {peaks['float32'] / 1e9:.0f} in float32. Times in ms.\n"
    )
    print_markdown(_HEADER, (_row(name, folder, arguments.seconds) for name, folder in folders.items()))


if __name__ == "__main__":
    main()
