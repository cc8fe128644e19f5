"""The C detector on an emulated Cortex-M4F. It proves results, sizes and instructions, never time."""

import re
import subprocess

import numpy as np
import pytest

from seizure_tf.export.serialize import write_graph
from tests.export.micro.firmware import PROGRAMS, STORY, STRICT, build, export, page_block
from tests.export.micro.random_graphs import in_c, int8_graph

pytestmark = pytest.mark.boards

M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]
LINK = ["--specs=nano.specs", "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0,--undefined=vectors"]
LINK += ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-monitor", "none", "-serial", "none"]
CHAIN = "FP1,F7,T7,P7,O1"
MUSE = "TP9,AF7,AF8,TP10"


def run_on_board(folder, sources, *flags):
    sources = [PROGRAMS / "cortex_m4.c", *sources]
    program = build(folder, sources, *M4F, *LINK, *flags, compiler="arm-none-eabi-gcc")
    command = [*QEMU, "-nic", "none", "-semihosting", "-icount", "shift=0", "-kernel", program]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=folder)


@pytest.mark.parametrize(
    ("model", "sfreq", "optimization"),
    [
        ("default", 250, "-Os"),
        ("default", 256, "-Ofast"),
        ("scalp-cnn", 500, "-O2"),
        ("scalp-cnn", 250, "-Ofast"),
        ("edge-cnn-levelled", 128, "-Ofast"),
    ],
)
def test_the_self_test_passes(tmp_path, model, sfreq, optimization):
    export(model, tmp_path, sfreq)
    result = run_on_board(tmp_path, tmp_path.glob("eeg*.c"), *STRICT, optimization)
    assert (result.returncode, result.stdout.count(" ok\n")) == (0, 6)


def test_the_self_test_fails_with_a_wrong_dsp_kernel(tmp_path):
    export("default", tmp_path, 256, "T7,P7")
    kernels = tmp_path / "eeg_ops.h"
    kernels.write_text(kernels.read_text().replace("ror #8", "ror #16"))
    result = run_on_board(tmp_path, tmp_path.glob("eeg*.c"))
    assert result.returncode == 1
    assert "Network       FAILED" in result.stdout


def test_the_pages_sketch_compiles_and_its_cmake_fragment_builds_a_working_program(tmp_path):
    export("default", tmp_path / "eeg", 256)
    (tmp_path / "sketch.cpp").write_text(page_block("ino"))
    compiler = ["arm-none-eabi-g++", *M4F, "-Ofast", "-std=gnu++11", *STRICT, "-Ieeg"]
    subprocess.run(
        [*compiler, "-include", PROGRAMS / "Arduino.h", "-c", "sketch.cpp"], cwd=tmp_path, check=True
    )

    (tmp_path / "main.c").write_text(page_block("c"))
    program = f"add_executable(main main.c {PROGRAMS / 'amplifier.c'})\ntarget_link_libraries(main eeg)\n"
    project = "cmake_minimum_required(VERSION 3.16)\nproject(firmware C)\n"
    (tmp_path / "CMakeLists.txt").write_text(project + page_block("cmake") + program)
    subprocess.run("cmake -B build && cmake --build build", shell=True, cwd=tmp_path, check=True)
    assert re.fullmatch(STORY, subprocess.check_output([tmp_path / "build/main"], text=True))


@pytest.mark.parametrize("seed", range(3))
def test_the_dsp_kernels_and_the_portable_ones_give_the_same_bits(tmp_path, seed):
    graph, runs = int8_graph(seed)

    def outputs(*flags):
        def run(folder):
            assert not run_on_board(
                folder, [PROGRAMS / "network.c", folder / "eeg_network.c"], *flags
            ).returncode

        in_c(write_graph(graph), runs, tmp_path, run)
        code = subprocess.check_output(["arm-none-eabi-objdump", "-d", tmp_path / "program"], text=True)
        return "smlad" in code, (tmp_path / "outputs").read_bytes()

    (has_dsp, fast), (portable_has_dsp, portable) = outputs(), outputs("-DEEG_NO_DSP")
    assert (has_dsp, portable_has_dsp) == (True, False)
    assert fast == portable


@pytest.mark.parametrize(
    ("model", "sfreq", "channels", "most_instructions"),
    [
        ("default", 250, CHAIN, 3_000_000),
        ("default", 256, CHAIN, 3_000_000),
        ("default", 500, CHAIN, 3_000_000),
        ("default", 250, MUSE, 3_000_000),
        ("scalp-cnn", 250, MUSE, 2_600_000),
        ("edge-cnn-detector", 250, "T7,P7", np.inf),
    ],
)
def test_the_pages_program_needs_no_more_than_export_says(
    tmp_path, model, sfreq, channels, most_instructions
):
    needs = export(model, tmp_path, sfreq, channels).needs
    (tmp_path / "main.c").write_text(page_block("c"))
    sources = [*tmp_path.glob("*.c"), PROGRAMS / "amplifier.c", PROGRAMS / "count.c"]
    printed = run_on_board(tmp_path, sources, "-DEEG_SELFTEST_NO_MAIN", "-Wl,--wrap=read_amplifier").stdout
    stack, heap, instructions, longest = map(int, printed.splitlines()[-1].split())
    listed = subprocess.check_output(["arm-none-eabi-size", tmp_path / "program"], text=True)
    text, data, bss = map(int, listed.splitlines()[1].split()[:3])
    flash, ram = text + data, data + bss + heap + stack
    print(
        f"{model}, {sfreq} Hz, {len(needs.leads)} channels: flash {flash:,}, RAM {ram:,} "
        f"with stack {stack} and heap {heap}; {instructions:,} instructions a second, {longest:,} in the "
        f"longest push. {needs}"
    )
    assert re.match(STORY, printed) or model == "edge-cnn-detector"
    assert 0.93 * needs.flash_bytes < flash <= needs.flash_bytes
    assert 0.93 * needs.ram_bytes < ram <= needs.ram_bytes
    assert stack <= needs.ram["stack"]
    assert instructions < most_instructions
    assert "__aeabi_dmul" not in subprocess.check_output(
        ["arm-none-eabi-nm", tmp_path / "program"], text=True
    )
