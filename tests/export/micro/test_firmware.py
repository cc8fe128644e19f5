"""What `export --c-source --sfreq --n-chans` writes, prints and refuses."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.export.micro.c_source import c_source_files
from seizure_tf.export.micro.firmware import export_c
from seizure_tf.export.micro.needs import resolver_methods
from seizure_tf.export.serialize import read_graph
from seizure_tf.exported.shipped import default_detector
from tests.detection.signals import write_detector, write_predictor, write_scalp_detector
from tests.export.micro.firmware import PROGRAMS, SANITIZED, STRICT, build, detector_files, export

PAGE = (Path(__file__).parents[3] / "docs/microcontrollers.md").read_text(encoding="utf-8")
AMPLIFIER = ["--c-source", "--sfreq", 250, "--n-chans", 4]


def self_test(folder, *flags, name="eeg", compiler="gcc"):
    program = build(folder, sorted(folder.glob(f"{name}_*.c")), *flags, compiler=compiler)
    return subprocess.run([program], capture_output=True, text=True)


def test_the_pages_commands_run_without_tensorflow(workdir):
    export_line, build_line = re.search(r"```sh\n(.*?)```", PAGE, re.DOTALL)[1].splitlines()
    blocked = "import sys; sys.modules.update(tensorflow=None, keras=None); "
    blocked += "from seizure_tf.cli.app import main; main()"
    printed = subprocess.check_output([sys.executable, "-c", blocked, *export_line.split()[1:]], text=True)
    assert re.search(r"Flash +[\d.]+ KB.*RAM +[\d.]+ KB.*Left out:", printed, re.DOTALL)
    assert (workdir / "eeg.tflite").read_bytes() == default_detector().read_bytes()
    assert subprocess.check_output(build_line, shell=True, text=True).endswith("The self-test passed.\n")


@pytest.mark.parametrize("sfreq", [128, 250, 256, 500])
def test_four_channels_fit_a_bluetooth_chip(cli, workdir, sfreq):
    outcome = cli("export", default_detector(), "--c-source", "--sfreq", sfreq, "--n-chans", 4, "--json")
    needs = json.loads(outcome.out)["needs"]
    assert needs["flash"]["model"] < needs["flash_bytes"] < 256_000
    assert needs["ram"]["arena"] < needs["ram_bytes"] < 128_000


def test_the_pages_main_raises_the_alarm(tmp_path):
    model = write_scalp_detector(tmp_path / "model.tflite")
    export(model, tmp_path, 250)
    (tmp_path / "main.cpp").write_text(re.search(r"```cpp\n(.*?)```", PAGE, re.DOTALL)[1])
    methods = " ".join(f"METHOD({name})" for name in resolver_methods(read_graph(model.read_bytes())))
    sources = [tmp_path / "main.cpp", PROGRAMS / "amplifier.c", tmp_path / "eeg.c", *detector_files(tmp_path)]
    mock = ["-isystem", PROGRAMS / "mock_micro", f"-DADD_METHODS={methods}"]
    program = build(tmp_path, sources, "-std=c++11", *STRICT, *mock, compiler="g++")
    printed = subprocess.check_output([program], text=True)
    assert re.fullmatch(r"Alarm at 2\d s\nSeizure from 1\d s to 4\d s\nNo signal since 70 s\n", printed)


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
    assert (result.returncode, result.stdout.count(" ok\n")) == (0, 5)
    assert '"EEG_1", "eeg_2"' in (tmp_path / "model_2_my_eeg_tables.c").read_text("ascii")


@pytest.mark.parametrize(
    ("file", "pattern", "replacement", "stage"),
    [
        ("tables.c", r"(eeg_kernels.*?\n    )\S+f", r"\g<1>0.9999f", "coefficients"),
        ("tables.c", r"(eeg_sections.*?\n  \{)\S+f", r"\g<1>0.99f", "conditioning"),
        ("tables.c", r"\{2, -1\}", "{2, -3}", "no signal"),
        ("detector.c", r"2 \* \(back % n\)", "(back % n)", "windows"),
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


def test_it_has_no_heap_and_no_mutable_global(tmp_path):
    export("edge-cnn-levelled", tmp_path, 250)
    whole = tmp_path / "whole.o"
    flags = ["-r", "-nostdlib", "-fno-pic", "-fno-stack-protector"]
    subprocess.run(["gcc", *flags, *detector_files(tmp_path), "-o", whole], check=True)
    symbols = [line.split()[-2:] for line in subprocess.check_output(["nm", whole], text=True).splitlines()]
    assert {kind.upper() for kind, _ in symbols} == {"R", "T", "U"}
    assert {name for kind, name in symbols if kind == "U"} <= {"expf", "logf", "memset", "memcpy"}


def test_without_an_amplifier_it_writes_the_model_alone(cli, workdir):
    model = write_detector(workdir / "eeg.tflite")
    assert cli("export", "eeg.tflite", "--c-source").code == 0
    written = {path: path.read_text() for path in workdir.glob("*.[ch]")}
    assert written == c_source_files(model.read_bytes(), model)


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
