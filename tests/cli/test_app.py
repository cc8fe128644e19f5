"""What holds for every command."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from seizure_tf.exported.shipped import default_detector
from tests.command_line import commands
from tests.detection.signals import eeg, write_edf

WITH_A_PATH = [
    ["train", "--data", "{}"],
    ["train", "csp-cnn", "--data", "{}"],
    ["train", "--data", "simulated", "--from", "{}"],
    ["export", "{}"],
    ["bench", "{}"],
    ["evaluate", "{}"],
    ["evaluate", default_detector(), "--data", "{}"],
    ["inspect", "{}"],
    ["detect", "{}"],
    ["detect", "night.edf", "--model", "{}"],
    ["score", "{}", "{}"],
    ["monitor", "--replay", "{}"],
    ["reproduce", "xu2020", "--data", "{}"],
    ["reproduce", "zhang2020", "--data", "{}"],
]


@pytest.mark.parametrize("path", ["absent.edf", "photo.png", "empty"])
@pytest.mark.parametrize("arguments", WITH_A_PATH, ids=lambda a: " ".join(Path(word).name for word in a))
def test_a_wrong_path_or_kind_of_file_is_named_and_leaves_nothing(cli, workdir, arguments, path):
    write_edf(workdir / "night.edf", eeg(5, []))
    (workdir / "photo.png").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(range(256)) * 8)
    (workdir / "empty").mkdir()
    before = set(workdir.rglob("*"))
    outcome = cli(*(path if word == "{}" else word for word in arguments))
    assert outcome.code == 2
    assert path in outcome.err
    assert not [left for left in set(workdir.rglob("*")) - before if left.is_file()]


@pytest.mark.parametrize("name", sorted(set(commands()) - {"train", "demo", "data fetch"}))
def test_no_argument_gives_a_result_or_says_what_to_do(cli, workdir, name):
    outcome = cli(*name.split(), *(["--budget-ms", 1000] if name == "bench" else []))
    if name in ("bench", "models", "data list"):
        assert (outcome.code, bool(outcome.out)) == (0, True)
    else:
        assert outcome.code == 2
        assert "seizure-tf" in outcome.err or "--" in outcome.err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_stdout_is_an_error():
    with Path("/dev/full").open("w") as full:
        result = subprocess.run(
            [sys.executable, "-m", "seizure_tf", "models"], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert result.returncode == 2
    assert result.stderr.startswith("Error: No space left")
    assert result.stderr.count("\n") == 1


def test_a_reader_that_stops_early_is_no_error():
    read_end, write_end = os.pipe()
    os.close(read_end)
    result = subprocess.run(
        [sys.executable, "-m", "seizure_tf", "models"], stdout=write_end, stderr=subprocess.PIPE
    )
    os.close(write_end)
    assert (result.returncode, result.stderr) == (0, b"")


def test_a_closed_pipe_leaves_no_work_undone(workdir):
    (workdir / "ward").mkdir()
    for name in "abc":
        write_edf(workdir / f"ward/{name}.edf", eeg(5, []))
    read_end, write_end = os.pipe()
    os.close(read_end)
    command = [sys.executable, "-u", "-m", "seizure_tf", "detect", "ward"]
    result = subprocess.run(command, stdout=write_end, stderr=write_end, cwd=workdir)
    os.close(write_end)
    assert (result.returncode, len(list(workdir.glob("detections/?_detections.tsv")))) == (0, 3)
