"""Building the C detector with a test program, and running it beside a model in Python."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from seizure_tf.export.micro.firmware import export_c

PROGRAMS = Path(__file__).parent / "programs"
HEADSET = ["TP9", "AF7", "AF8", "TP10"]
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wdouble-promotion", "-Wshadow"]
SANITIZED = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def export(model, folder, sfreq, channels=HEADSET):
    return export_c(model, folder / "eeg.tflite", sfreq=sfreq, channels=channels)


def detector_files(folder):
    """All but the model's bytes and the self-test."""
    return [folder / f"eeg_{part}.c" for part in ("detector", "events", "signal", "tables")]


def build(folder, sources, *flags, compiler="gcc"):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    program = folder / "program"
    subprocess.run([compiler, *flags, "-I", folder, *sources, "-lm", "-o", program], check=True)
    return program


def run_on(program, samples, model, n_values, block):
    """What programs/piped.c prints, as rows of words by their first word. `model` answers each window."""
    folder = program.parent
    samples.astype("<f4").tofile(folder / "samples")
    command = [program, folder / "samples", folder / "calls", str(block)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        while window := child.stdout.read(4 * n_values):
            child.stdin.write(np.float32(model(np.frombuffer(window, "<f4"))).tobytes())
            child.stdin.flush()
    assert child.returncode == 0
    calls = {kind: [] for kind in ("alarm", "end", "lost", "back", "window")}
    for kind, *words in map(str.split, (folder / "calls").read_text().splitlines()):
        calls[kind].append(words)
    return calls
