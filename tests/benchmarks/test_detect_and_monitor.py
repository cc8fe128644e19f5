import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import detect, monitor, short_clips
from tests.detection.signals import write_detector

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")


@pytest.mark.parametrize(
    ("script", "size", "cell"),
    [
        (detect, ["--hours", "0.04"], "| 0.04 h | 23 |"),
        (monitor, ["--seconds", "0.1"], "the page open |"),
        (monitor, ["--days", "0.002"], "| Resident memory |"),
    ],
)
def test_each_prints_its_table_at_a_small_size(workdir, monkeypatch, capsys, script, size, cell):
    monkeypatch.setattr(
        sys, "argv", ["benchmark", *size, "--model", str(write_detector(workdir / "d.tflite"))]
    )
    with ThreadPoolExecutor(1) as other:
        other.submit(int)  # a caller's idle thread must make no difference
        script.main()
    lines = capsys.readouterr().out.split("\n\n")[-1].splitlines()
    assert cell in lines[-1]
    assert " MB |" in lines[-1]
    assert len({line.count("|") for line in lines}) == 1


def test_short_clips_counts_each_set(real_data, monkeypatch, capsys):
    arguments = ["--seconds", "1.1", "--model", "edge-cnn-detector", "--data", str(real_data / "bonn")]
    monkeypatch.setattr(sys, "argv", ["benchmark", *arguments])
    short_clips.main()
    header, _, row = capsys.readouterr().out.splitlines()
    assert (header.count("of 100"), row) == (5, "| 1.1 s | 0 | 0 | 0 | 0 | 0 |")  # too short for any event
