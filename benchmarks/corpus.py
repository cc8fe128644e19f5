"""Memory and time of `train context-cnn` on a large simulated corpus: python -m benchmarks.corpus

Each file is an hour of 19 channels with one seizure. The files are copies of four, with their first samples
changed, since `train` skips duplicates. The fits are short, and the resulting model means nothing.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np

from seizure_tf.simulation import waves

ELECTRODES = "Fp1 F3 C3 P3 O1 F7 T3 T5 Fz Cz Pz Fp2 F4 C4 P4 O2 F8 T4 T6"
HOURS_A_PATIENT = 5
TRAIN = """
import logging, sys, seizure_tf
logging.basicConfig(format="%(relativeCreated)8d ms  %(message)s", level=logging.INFO)
recipe = {"epochs": 2, "max_epoch_windows": 2000}
seizure_tf.train("context-cnn", data=sys.argv[1], out=sys.argv[2], folds=2, recipe=recipe)
"""


def one_hour(seed: int, sfreq: int) -> bytes:
    rng, signals = np.random.default_rng(seed), []
    seizure = waves.seizure(rng, 60 * sfreq, sfreq)
    for name in ELECTRODES.split():
        trace = 20 * waves.background(rng, 3600 * sfreq, sfreq)
        trace[1800 * sfreq :][: len(seizure)] += rng.normal(0, 50) * seizure
        signals.append(
            edfio.EdfSignal(trace, sfreq, label=name, physical_dimension="uV", physical_range=(-2000, 2000))
        )
    return edfio.Edf(signals, data_record_duration=1).to_bytes()


def write_corpus(folder: Path, hours: int, sfreq: int) -> None:
    originals, start = [one_hour(seed, sfreq) for seed in range(4)], 256 * (len(ELECTRODES.split()) + 1)
    for hour in range(hours):
        path = folder / f"sub-{hour // HOURS_A_PATIENT:03}" / f"hour-{hour:04}.edf"
        path.parent.mkdir(parents=True, exist_ok=True)
        content = bytearray(originals[hour % 4])
        content[start : start + 4] = np.array(divmod(hour, 256), "<i2").tobytes()
        path.write_bytes(content)
        path.with_name(f"{path.stem}_events.tsv").write_text("onset\tduration\teventType\n1800\t60\tsz\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--sfreq", type=int, default=64, help="at 64 Hz an hour takes 17 MB under TMPDIR")
    options = parser.parse_args()
    for hours in options.hours:
        with tempfile.TemporaryDirectory() as root:
            write_corpus(Path(root, "eeg"), hours, options.sfreq)
            began = time.monotonic()
            with subprocess.Popen([sys.executable, "-c", TRAIN, f"{root}/eeg", f"{root}/run"]) as child:
                _, status, usage = os.wait4(child.pid, 0)
        if status:
            sys.exit(f"The run on {hours} h failed.")
        print(
            f"{hours} h: {usage.ru_maxrss * 1024 / 1e9:.2f} GB of memory at most, "
            f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, {time.monotonic() - began:.0f} s in all",
            flush=True,
        )


if __name__ == "__main__":
    main()
