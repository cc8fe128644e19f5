"""`reproduce fraiwan2020` at the collection's size, on simulated pairs: python -m benchmarks.bern

The pairs are written as the collection's zips, 1.9 GB for all 7,500, into a temporary folder. Focal ones have
more spikes and slow waves, so there is something to learn.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path

import psutil

from seizure_tf.datasets.public import bern
from seizure_tf.datasets.simulated.five_sets import simulate
from seizure_tf.datasets.spec import DataRequest

PAIRS_IN_ZIP = 750


def write_pairs(folder: Path, n_pairs: int) -> None:
    request = DataRequest("focal", bern.SFREQ, bern.N_SAMPLES // 2, n_chans=2)
    for first in range(1, n_pairs // 2 + 1, PAIRS_IN_ZIP):
        count = min(PAIRS_IN_ZIP, n_pairs // 2 + 1 - first)
        segments = simulate(request, seed=first, recordings_in_set=count).segments
        for label, kind in enumerate("NF"):
            with zipfile.ZipFile(folder / f"Data_{kind}_Ind_{first}_{first + count - 1}.zip", "w") as archive:
                for number, segment in enumerate((s for s in segments if s.label == label), start=first):
                    values = tuple(segment.signal[: bern.N_SAMPLES].ravel().tolist())
                    archive.writestr(
                        f"Data_{kind}_Ind{number:04}.txt", "%12.6f,%12.6f\n" * bern.N_SAMPLES % values
                    )


def measure(folder: Path, epochs: int) -> str:
    """One grouped fold, with the processor time and peak memory of the command and its worker."""
    command = [sys.executable, "-m", "seizure_tf", "reproduce", "fraiwan2020", "--only", "bern,grouped"]
    command += [
        "--repeats",
        "1",
        "--epochs",
        str(epochs),
        "--data",
        str(folder),
        "--out",
        str(folder / "out"),
    ]
    peak, cpu_s = 0, {}
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as parent:
        while parent.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [parent, *parent.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
                cpu_s |= {process.pid: sum(process.cpu_times()[:2]) for process in family}
            time.sleep(0.25)
    (trial,) = json.loads((folder / "out" / "results.json").read_text())["results"]["trials"]
    accuracy = trial["test"]["window"]["accuracy"]
    return f"{sum(cpu_s.values()):.0f} s | {peak / 1e9:.2f} GB | {accuracy:.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, nargs="+", default=[bern.N_PAIRS // 10, bern.N_PAIRS])
    parser.add_argument("--epochs", type=int, default=1)
    arguments = parser.parse_args()
    print("| Pairs | Processor time | Peak memory | Test accuracy |\n|---|---|---|---|")
    for n_pairs in arguments.pairs:
        with tempfile.TemporaryDirectory() as folder:
            write_pairs(Path(folder), n_pairs)
            print(f"| {n_pairs:,} | {measure(Path(folder), arguments.epochs)} |", flush=True)


if __name__ == "__main__":
    main()
