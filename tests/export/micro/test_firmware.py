"""What `export --c-source --sfreq --n-chans` writes, prints and refuses."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.export.micro.firmware import export_c
from seizure_tf.exported.metadata import read_metadata
from seizure_tf.exported.model import load_model
from seizure_tf.exported.shipped import default_detector
from tests.detection.signals import write_detector, write_predictor, write_scalp_detector
from tests.export.micro.firmware import (
    PROGRAMS,
    SANITIZED,
    STORY,
    STRICT,
    build,
    detector_files,
    export,
    page_block,
)
from tests.exported.tiny_models import Op, linear_graph, write_export

AMPLIFIER = ["--c-source", "--sfreq", 250, "--n-chans", 4]


def self_test(folder, *flags, name="eeg", compiler="gcc"):
    program = build(folder, sorted(folder.glob(f"{name}_*.c")), *flags, compiler=compiler)
    return subprocess.run([program], capture_output=True, text=True)


def test_the_pages_commands_run_without_tensorflow(workdir):
    export_line, build_line = page_block("sh").splitlines()
    blocked = "import sys; sys.modules.update(tensorflow=None, keras=None); "
    blocked += "from seizure_tf.cli.app import main; main()"
    printed = subprocess.check_output([sys.executable, "-c", blocked, *export_line.split()[1:]], text=True)
    assert re.search(r"Flash +[\d.]+ KB.*RAM +[\d.]+ KB.*Left out:", printed, re.DOTALL)
    assert read_metadata(workdir / "eeg.tflite") == read_metadata(default_detector())
    printed = subprocess.check_output(build_line, shell=True, text=True)
    assert printed.endswith("Network       ok\nThe self-test passed.\n")


@pytest.fixture(scope="module")
def default_export(tmp_path_factory):
    """The default detector for four bipolar channels at 250 Hz."""
    return export("default", tmp_path_factory.mktemp("default"), 250, "FP1,F7,T7,P7,O1")


@pytest.fixture
def folder(default_export, tmp_path):
    return shutil.copytree(default_export.file.parent, tmp_path / "eeg")


def test_four_bipolar_channels_fit_128_kb_of_flash_and_40_kb_of_ram(default_export):
    needs = json.loads(json.dumps(default_export.to_dict()))["needs"]
    assert len(needs["leads"]) == 4
    assert needs["flash"]["model"] < needs["flash_bytes"] <= 128_000
    assert needs["ram"]["arena"] < needs["ram_bytes"] <= 40_000


@pytest.mark.parametrize("system", ["ARDUINO", "PLATFORMIO", "ESP_PLATFORM"])
def test_the_pages_main_raises_the_alarm_where_every_file_is_compiled(folder, system):
    (folder / "main.c").write_text(page_block("c"))
    program = build(
        folder, [PROGRAMS / "amplifier.c", *folder.glob("*.c")], "-std=c99", *STRICT, f"-D{system}"
    )
    assert re.fullmatch(STORY, subprocess.check_output([program], text=True))


def test_the_self_test_passes_under_fast_math_at_the_models_own_threshold(folder):
    result = self_test(folder, "-Ofast", *STRICT)
    assert (result.returncode, result.stdout.count(" ok\n")) == (0, 6)
    source = (folder / "eeg_selftest.c").read_text()
    threshold = re.search(r"EEG_DEFAULT_THRESHOLD (\S+)", (folder / "eeg_config.h").read_text())[1]
    assert re.search(
        rf"network_calls\[\] = {{\s+{{EVENT_START.*with_network = [^;]* {threshold},", source, re.DOTALL
    )


@pytest.mark.parametrize(
    ("file", "pattern", "change"),
    [
        (
            "eeg_network.c",
            r"(const int8_t weights_\d+\[\d{4,}\] = {\s+)(-?\d+)",
            lambda m: f"{m[1]}{int(m[2]) ^ 1}",
        ),
        ("eeg_ops.h", r"s2 \+= \*x", "s2 -= *x"),
    ],
    ids=["one weight", "a kernel"],
)
def test_only_the_network_stage_fails_when_the_network_is_changed(folder, file, pattern, change):
    text, n_changed = re.subn(pattern, change, (folder / file).read_text(), count=1)
    (folder / file).write_text(text)
    result = self_test(folder)
    assert (n_changed, result.returncode, result.stdout.count(" ok\n")) == (1, 1, 5)
    assert re.search("Network +FAILED", result.stdout)


def test_without_a_network_or_a_model_the_signal_counts_as_lost(folder):
    (folder / "main.c").write_text(page_block("c"))
    sources = [folder / "main.c", PROGRAMS / "amplifier.c", *detector_files(folder)]
    program = build(folder, sources, "-DEEG_NO_NETWORK", *STRICT)
    assert subprocess.check_output([program], text=True) == "No signal since 0 s\n"
    assert program.stat().st_size < 80_000


def test_an_operator_without_a_kernel_is_named_and_left_to_micro(cli, workdir):
    graph = linear_graph(before=lambda g, x: g.op(Op.FLOOR, [x], [1, 16, 1]))
    outcome = cli("export", write_export(workdir / "eeg.tflite", graph), *AMPLIFIER)
    assert "The plain C has no kernel for FLOOR" in outcome.err
    assert "Left out: TFLite Micro" in " ".join(outcome.out.split())
    assert self_test(workdir, *STRICT).stdout.endswith("Network       left out\nThe self-test passed.\n")


@pytest.mark.parametrize(
    ("changes", "sfreq", "compiler", "flags"),
    [
        ({}, 256, "g++", ["-std=c++11", "-O2"]),
        ({"hop_s": 0.3, "threshold": 1}, 173.61, "gcc", ["-std=c99", *SANITIZED]),
        ({"sfreq": 100.0, "conditioning": {"background_s": 60}}, 256, "gcc", ["-std=c99", "-O3"]),
        ({"event_rule": {"smooth_s": 0, "min_duration_s": 0, "merge_s": 0}}, 64, "gcc", ["-std=c99", "-O2"]),
    ],
)
def test_the_self_test_passes_without_a_warning_whatever_the_names(tmp_path, changes, sfreq, compiler, flags):
    names = ['*/ "a"\\??/', "µV%s1", "EEG_1", "eeg_2"]
    model = write_scalp_detector(tmp_path / "model.tflite", **changes)
    export_c(model, tmp_path / "2 my*eeg.tflite", sfreq=sfreq, channels=names)
    result = self_test(tmp_path, *STRICT, *flags, "-trigraphs", name="model_2_my_eeg", compiler=compiler)
    assert (result.returncode, result.stdout.count(" ok\n")) == (0, 6)
    assert '"EEG_1", "eeg_2"' in (tmp_path / "model_2_my_eeg_tables.c").read_text("ascii")


@pytest.mark.parametrize(
    ("file", "pattern", "replacement", "stage"),
    [
        ("tables.c", r"(eeg_kernels.*?\n    )\S+f", r"\g<1>0.9999f", "coefficients"),
        ("tables.c", r"(eeg_sections.*?\n  \{)\S+f", r"\g<1>0.99f", "conditioning"),
        ("tables.c", r"\{2, -1\}", "{2, -3}", "no signal"),
        ("windows.h", r"2 \* \(back % n\)", "(back % n)", "windows"),
        ("events.c", r"t->onset \+ EEG_MIN_DURATION", "t->onset + 2 * EEG_MIN_DURATION", "events"),
    ],
)
def test_the_self_test_names_the_stage_that_was_changed(tmp_path, file, pattern, replacement, stage):
    export(write_scalp_detector(tmp_path / "model.tflite"), tmp_path, 250)
    path = tmp_path / f"eeg_{file}"
    text, n_changed = re.subn(pattern, replacement, path.read_text(), count=1, flags=re.DOTALL)
    path.write_text(text)
    result = self_test(tmp_path)
    assert (n_changed, result.returncode) == (1, 1)
    assert re.search(f"{stage} +FAILED", result.stdout)


def test_it_has_no_heap_and_no_mutable_global(folder):
    whole = folder / "whole.o"
    flags = ["-r", "-nostdlib", "-fno-pic", "-fno-stack-protector"]
    subprocess.run(["gcc", *flags, *detector_files(folder), "-o", whole], check=True)
    symbols = [line.split()[-2:] for line in subprocess.check_output(["nm", whole], text=True).splitlines()]
    assert {kind.upper() for kind, _ in symbols} == {"R", "T", "U"}
    assert {name for kind, name in symbols if kind == "U"} <= {"expf", "logf", "sqrtf", "memset", "memcpy"}


def test_without_an_amplifier_it_writes_the_network_alone_and_leaves_the_file(cli, workdir):
    model = shutil.copy(load_model("scalp-cnn").path, workdir / "eeg.tflite")
    assert cli("export", "eeg.tflite", "--c-source").code == 0
    assert model.read_bytes() == load_model("scalp-cnn").path.read_bytes()
    names = {path.name for path in workdir.glob("*.[ch]")}
    assert names == {"eeg.c", "eeg.h", "eeg_network.c", "eeg_network.h", "eeg_ops.h"}
    build(workdir, [PROGRAMS / "network.c", *workdir.glob("eeg*.c")], *STRICT)


def test_channels_are_chosen_as_detect_chooses_them(tmp_path):
    model = write_scalp_detector(tmp_path / "model.tflite")
    assert export(model, tmp_path, 250, "EEG F7-Ref, ECG, T3, T5").needs.leads == ("F7-T7", "T7-P7")


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ("predictor", AMPLIFIER, "is a predictor"),
        ({"conditioning": Conditioning(None, None, ()).to_dict()}, AMPLIFIER, "no highpass_hz"),
        ({"conditioning": {"background_s": 9000}}, AMPLIFIER, "background_s of 9000"),
        ({"event_rule": {"votes": 3}}, AMPLIFIER, "'votes'"),
        ({"classes": ("non-focal", "focal")}, AMPLIFIER, "no class named 'seizure'"),
        ({"n_chans": 2, "channels": ("O1", "C3")}, AMPLIFIER, "lacks the channels O1, C3"),
        ({}, ["--c-source", "--sfreq", 250], "both --sfreq HZ and --n-chans N"),
        ({}, ["--c-source", "--sfreq", "nan", "--n-chans", 4], "--sfreq is nan"),
        ({}, ["--c-source", "--sfreq", 250, "--n-chans", 0], "--n-chans is 0"),
        ({}, [*AMPLIFIER, "--channels", "C3,C4"], "gives 2 names"),
        ({}, [*AMPLIFIER, "--int8"], "Leave out --int8"),
        ({}, [*AMPLIFIER, "--out", "eeg.c"], "must end in .tflite"),
        ({}, AMPLIFIER[1:], "Add --c-source"),
        ({}, [], "exported already"),
    ],
)
def test_what_the_c_cannot_do_is_refused_by_name(cli, workdir, model, arguments, message):
    path = workdir / "m.tflite"
    write_predictor(path) if model == "predictor" else write_detector(path, **model)
    outcome = cli("export", path, *arguments)
    assert outcome.code == 2
    assert message in " ".join(outcome.err.split())
    assert list(workdir.iterdir()) == [path]
