"""The C detector on an emulated Cortex-M4F. It proves answers, sizes and instructions, never time."""

import subprocess

import numpy as np
import pytest

from seizure_tf.export.micro.firmware import CODE_BYTES
from seizure_tf.exported.shipped import default_detector
from tests.export.micro.firmware import PROGRAMS, STRICT, build, detector_files, export

pytestmark = pytest.mark.boards

M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-monitor", "none", "-serial", "none"]


def run_on_board(folder, sources, *flags):
    link = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"]
    program = build(
        folder, [PROGRAMS / "cortex_m4.c", *sources], *M4F, *link, *flags, compiler="arm-none-eabi-gcc"
    )
    command = [*QEMU, "-nic", "none", "-semihosting", "-icount", "shift=0", "-kernel", program]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    ("model", "sfreq"),
    [*(("default", sfreq) for sfreq in (128, 250, 256, 500)), ("edge-cnn-levelled", 250)],
)
def test_the_self_test_passes(tmp_path, model, sfreq):
    export(model, tmp_path, sfreq)
    result = run_on_board(tmp_path, [*detector_files(tmp_path), tmp_path / "eeg_selftest.c"], *STRICT)
    assert (result.returncode, result.stdout.splitlines()[-1]) == (0, "The self-test passed.")


def test_the_self_test_fails_with_another_coefficient(tmp_path):
    export(default_detector(), tmp_path, 250)
    config = tmp_path / "eeg_config.h"
    config.write_text(config.read_text().replace("EEG_DRIFT_POLE 0.9", "EEG_DRIFT_POLE 0.8"))
    result = run_on_board(tmp_path, [*detector_files(tmp_path), tmp_path / "eeg_selftest.c"])
    assert result.returncode == 1
    assert "conditioning  FAILED" in result.stdout


@pytest.mark.parametrize(
    ("model", "sfreq", "channels"),
    [
        *(("default", sfreq, "TP9,AF7,AF8,TP10") for sfreq in (128, 250, 256, 500)),
        ("default", 250, "ch1,ch2,ch3,ch4"),
        ("edge-cnn-levelled", 250, "ch1,ch2,ch3,ch4"),
    ],
)
def test_it_needs_no_more_than_export_says(tmp_path, model, sfreq, channels):
    needs = export(model, tmp_path, sfreq, channels).needs
    sources = detector_files(tmp_path)
    subprocess.run(["arm-none-eabi-gcc", *M4F, "-c", *sources], cwd=tmp_path, check=True)
    objects = [source.with_suffix(".o") for source in sources]
    listed = subprocess.check_output(["arm-none-eabi-size", *objects], text=True).splitlines()[1:]
    text, data, bss = np.array([line.split()[:3] for line in listed], int).T
    assert not (data + bss).any()
    assert 0.7 * CODE_BYTES < text[:-1].sum() <= CODE_BYTES
    assert 0.97 * needs.flash["tables"] < text[-1] <= needs.flash["tables"]
    assert "__aeabi_d" not in subprocess.check_output(["arm-none-eabi-nm", "-u", *objects], text=True)

    state, stack, instructions = map(
        int, run_on_board(tmp_path, [PROGRAMS / "count.c", *objects]).stdout.split()
    )
    assert 0.95 * needs.ram["state"] < state <= needs.ram["state"]
    assert stack < 1024
    print(
        f"{model}, {sfreq} Hz, {len(needs.leads)} leads: code {text[:-1].sum()}, tables {text[-1]}, state "
        f"{state} and stack {stack} bytes; {instructions:,} instructions a second without the model. {needs}"
    )
