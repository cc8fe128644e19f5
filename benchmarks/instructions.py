"""The instructions that one call of each of our files executes: python -m benchmarks.instructions

It needs Valgrind, and stores the counts for `benchmarks.latency`. Valgrind offers AVX2 and nothing newer, so
the counts are the same on any x86-64 processor that has it, however busy.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import prepared_cases, print_markdown, tflite_call
from seizure_tf.files import read_json, write_json

# Callgrind writes its count and starts anew whenever this function of the C library is called.
_MARK = "getppid"
_N_CALLS = 3


def call_each(folders: list[str]) -> None:
    """Under callgrind. Counting is slow, so it is off until all is loaded."""
    calls = [
        tflite_call(Path(f, "ours.tflite").read_bytes(), np.load(Path(f, "window.npy"))) for f in folders
    ]
    switch = subprocess.Popen(["vgdb", f"--pid={os.getpid()}", "--max-invoke-ms=0", "instrumentation", "on"])
    while switch.poll() is None:  # callgrind listens only while the program runs
        pass
    for call in calls:
        call()
        os.getppid()
        for _ in range(_N_CALLS):
            call()
        os.getppid()


def count_instructions(folders: list[Path]) -> list[int]:
    program = "import sys; from benchmarks.instructions import call_each; call_each(sys.argv[1:])"
    with tempfile.TemporaryDirectory() as scratch:
        options = ["--instr-atstart=no", f"--dump-before={_MARK}", f"--callgrind-out-file={scratch}/count"]
        command = [
            "valgrind",
            "--tool=callgrind",
            *options,
            sys.executable,
            "-c",
            program,
            *map(str, folders),
        ]
        done = subprocess.run(command, capture_output=True, text=True)
        dumps = sorted(Path(scratch).glob("count.*"), key=lambda file: int(file.suffix[1:]))
        if done.returncode or len(dumps) != 2 * len(folders):
            raise SystemExit(f"callgrind did not count the calls:\n{done.stderr}")
        totals = (re.findall(r"^totals: (\d+)", file.read_text(), re.MULTILINE)[0] for file in dumps[1::2])
        return [int(total) // _N_CALLS for total in totals]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    _, folders = prepared_cases(parser)
    if not shutil.which("valgrind"):
        parser.error("Valgrind is not installed. On Debian: apt install valgrind")
    counts = dict(zip(folders, count_instructions(list(folders.values())), strict=True))
    for name, folder in folders.items():
        write_json(folder / "case.json", read_json(folder / "case.json") | {"instructions": counts[name]})
    print_markdown(("Case", "Instructions"), ((name, f"{count:,}") for name, count in counts.items()))


if __name__ == "__main__":
    main()
