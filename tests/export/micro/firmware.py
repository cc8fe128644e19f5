"""Building the C detector with a test program, and running it beside a model in Python."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from seizure_tf.export.micro.firmware import export_c

PROGRAMS = Path(__file__).parent / "programs"
HEADSET = ["TP9", "AF7", "AF8", "TP10"]
# What the docs' programs print for programs/amplifier.c.
STORY = r"Alarm at [6-8]\d s\nSeizure from [56]\d s to 9\d s\nNo signal since 130 s\n"
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wdouble-promotion", "-Wshadow"]
SANITIZED = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def export(model, folder, sfreq, channels=HEADSET):
    return export_c(model, folder / "eeg.tflite", sfreq=sfreq, channels=channels)


def detector_files(folder):
    """All but the model's bytes and the self-test. Firmware has listed these four since the first release."""
    return [folder / f"eeg_{part}.c" for part in ("detector", "events", "signal", "tables")]


def build(folder, sources, *flags, compiler="gcc"):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    program = folder / "program"
    subprocess.run([compiler, *flags, "-I", folder, *sources, "-lm", "-o", program], check=True)
    return program


def run_on(program, samples, block, threshold=0.5):
    """What programs/logged.c prints, as rows of words by their first word."""
    printed = subprocess.check_output(
        [program, str(threshold), str(block)], input=samples.astype("<f4").tobytes()
    )
    calls = {kind: [] for kind in ("alarm", "end", "lost", "back", "window", "gain", "quality")}
    for kind, *words in map(str.split, printed.decode().splitlines()):
        calls[kind].append(words)
    return calls


def tflite_micro():
    """Micro's own interpreter, from its Python package."""
    if not os.environ.get("CI"):
        pytest.importorskip("tflite_micro")
    from tflite_micro import runtime

    return runtime.Interpreter


def page_block(language, number=0):
    """A block of code in docs/microcontrollers.md."""
    page = (Path(__file__).parents[3] / "docs/microcontrollers.md").read_text(encoding="utf-8")
    return re.findall(f"```{language}\n(.*?)```", page, re.DOTALL)[number]
