"""Time and memory of `seizure-tf detect`, start-up included: python -m benchmarks.detect [--hours 1 10]

The recordings are simulated EDF files of 23 channels at 256 Hz, 42 MB an hour, made once and cached.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import edfio
import numpy as np

from seizure_tf.conditioning.conditioner import Conditioner
from seizure_tf.conditioning.quality import SignalQuality
from seizure_tf.datasets.locations import cache_root
from seizure_tf.detection.detect import detect
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.exported.streaming import Steps
from seizure_tf.files import atomic_path
from seizure_tf.recordings.blocks import Deriver, EegSignal
from seizure_tf.simulation import waves

SFREQ, N_CHANS = 256, 23
PROGRAM = [sys.executable, "-m", "seizure_tf"]
# No electrode's name, so that all 23 are used: of CHB-MIT's 23, detect takes the 18 common ones.
NAMES = [f"EEG {number:03}" for number in range(1, N_CHANS + 1)]

_PIECE_S = 120
_RECORD_COUNT = slice(236, 244)


def background_eeg(sfreq: float = SFREQ, n_chans: int = N_CHANS) -> np.ndarray:
    """Two minutes, `[n_chans, n_samples]` in µV. The model costs the same whatever the signal shows."""
    rng, n_samples = np.random.default_rng(0), round(_PIECE_S * sfreq)
    return np.array([30 * waves.background(rng, n_samples, sfreq) for _ in range(n_chans)], np.float32)


def recording(hours: float) -> Path:
    """The same two minutes over and over."""
    n_pieces = max(1, round(hours * 3600 / _PIECE_S))
    path = cache_root() / "benchmarks" / f"background-{n_pieces * _PIECE_S}s.edf"
    if not path.exists():
        signals = [
            edfio.EdfSignal(
                row.astype(float), SFREQ, label=name, physical_dimension="uV", physical_range=(-800, 800)
            )
            for name, row in zip(NAMES, background_eeg(), strict=True)
        ]
        content, header_size = bytearray(edfio.Edf(signals).to_bytes()), 256 * (N_CHANS + 1)
        content[_RECORD_COUNT] = f"{n_pieces * _PIECE_S:<8}".encode()
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            file.write(content[:header_size])
            for _ in range(n_pieces):
                file.write(content[header_size:])
    return path


def run_detect(path: Path, model: list[str]) -> tuple[float, float, int]:
    """Seconds by the clock, peak resident MB, and the channels used."""
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryFile() as out,
        tempfile.TemporaryFile() as err,
    ):
        began = time.perf_counter()
        command = [*PROGRAM, "detect", str(path), "--json", "--out", f"{folder}/", *model]
        process = subprocess.Popen(command, stdout=out, stderr=err)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        out.seek(0)
        err.seek(0)
        if process.returncode:
            sys.exit(err.read().decode())
        peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return seconds, peak_bytes / 1e6, len(json.load(out)[0]["channels"])


def stage_seconds(path: Path, model: str) -> dict[str, float]:
    """The processor time of one `detect` in this process, by where it goes."""
    stages = {
        "Reading": (EegSignal, "_read"),
        "No signal and pairs": (Deriver, "push"),
        "Resampling and filters": (Conditioner, "push"),
        "Signal quality": (SignalQuality, "push"),
        "The model": (Steps, "run") if load_model(model).metadata.streaming else (ExportedModel, "predict"),
    }
    spent = dict.fromkeys(stages, 0.0)

    def timed(stage: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.thread_time()
            result = method(*arguments)
            spent[stage] += time.thread_time() - began
            return result

        return call

    detect(recording(0), model)  # what is loaded once belongs to the start-up
    with ExitStack() as patches:
        for stage, (owner, name) in stages.items():
            patches.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
        began = time.thread_time()
        detect(path, model)
        return spent | {"Windows or baseline, and events": time.thread_time() - began - sum(spent.values())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, nargs="+", default=[1, 10])
    parser.add_argument("--models", nargs="+", default=["context-cnn", "scalp-cnn"])
    parser.add_argument("--prepare", action="store_true", help="only write the recordings")
    arguments = parser.parse_args()
    paths = [recording(hours) for hours in arguments.hours]
    recording(0)
    if arguments.prepare:
        return
    rows = ["| Model | Recording | Channels | Time | Peak memory |", "|---|---|---|---|---|"]
    for hours, path in zip(arguments.hours, paths, strict=True):
        for model in arguments.models:
            runs = sorted(run_detect(path, ["--model", model]) for _ in range(3 if hours == 1 else 1))
            seconds, peak_mb, n_chans = runs[len(runs) // 2]
            rows.append(f"| `{model}` | {hours:g} h | {n_chans} | {seconds:.1f} s | {peak_mb:.0f} MB |")
    # Only now, since a child's peak memory counts its parent's.
    columns = [stage_seconds(paths[0], model) for model in arguments.models]
    print(
        f"| Stage, {arguments.hours[0]:g} h | {' | '.join(arguments.models)} |\n|---|" + "---|" * len(columns)
    )
    for stage in columns[0]:
        print(f"| {stage} | {' | '.join(f'{column[stage]:.2f} s' for column in columns)} |")
    print("", *rows, sep="\n")


if __name__ == "__main__":
    main()
