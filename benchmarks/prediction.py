"""Time and memory of `train csp-cnn` on 4 and 40 simulated hours: python -m benchmarks.prediction

The patients (2.1 GB) are written to the user's cache on the first run; `--prepare` does only that. Each size
is then trained in a process of its own, on one thread, from an empty cache of trials.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from seizure_tf.datasets.simulated.patient_files import Simulation, simulated_patient

HOURS = (4, 40)
N_SEIZURES = 4


def measure(folder: Path, scratch: Path) -> dict[str, float]:
    """CPU seconds of each stage, and the peak of resident memory."""
    from seizure_tf.backend import start_tensorflow
    from seizure_tf.training.predictor.patient import entries_by_patient, load_patient
    from seizure_tf.training.predictor.trials import default_folder, open_trials
    from seizure_tf.training.train import train

    start_tensorflow()
    started = time.process_time()
    open_trials(load_patient(folder.name, *entries_by_patient(folder).values()), default_folder())
    read = time.process_time()
    train("csp-cnn", data=folder, out=scratch / "run")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"start": started, "read": read - started, "train": time.process_time() - read, "peak": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prepare", action="store_true", help="Write the patients and stop.")
    parser.add_argument("--measure", nargs=2, type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(*arguments.measure)))
        return
    folders = {hours: simulated_patient(Simulation(hours, N_SEIZURES)) for hours in HOURS}
    if arguments.prepare:
        return
    print("| Hours | Start | Reading | Reading an hour | 4 folds and the report | In all | Peak memory |")
    print("|---|---|---|---|---|---|---|")
    threads = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS")
    for hours, folder in folders.items():
        with tempfile.TemporaryDirectory() as scratch:
            environment = os.environ | dict.fromkeys(threads, "1") | {"XDG_CACHE_HOME": scratch}
            command = [sys.executable, "-m", "benchmarks.prediction", "--measure", str(folder), scratch]
            found = json.loads(
                subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
            )
        total_s = found["start"] + found["read"] + found["train"]
        cells = [
            hours,
            *(f"{found[stage]:.1f} s" for stage in ("start", "read")),
            f"{found['read'] / hours:.2f} s",
        ]
        cells += [f"{found['train']:.1f} s", f"{total_s:.1f} s", f"{found['peak'] / 1e9:.2f} GB"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
