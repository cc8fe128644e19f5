"""Runs what docs/detect.md and docs/monitor.md show, with a stand-in for the shipped detector."""

import re
import shlex
from pathlib import Path

import pytest

from seizure_tf.detection.event_rule import EventRule
from tests.detection.signals import CURVE, as_lines, eeg, write_detector, write_edf

DOCS = Path(__file__).parents[1] / "docs"
PAGES = ["detect.md", "monitor.md"]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    assert found
    return found


@pytest.fixture(autouse=True)
def files(workdir, monkeypatch):
    signal = eeg(30, [(10, 20)])
    for name in ("night.edf", "ward/a.edf"):
        write_edf(workdir / name, signal, annotations=[(10, 10, "seizure")])
    (workdir / "samples.csv").write_text(as_lines(signal))
    model = write_detector(workdir / "loud.tflite", operating_curve=CURVE)
    monkeypatch.setattr("seizure_tf.detection.detector.default_detector", lambda: model)


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_run(cli, page):
    for line in "".join(blocks(page, "sh")).splitlines():
        # test_lsl.py runs --lsl, in a network namespace, and tests/benchmarks runs the benchmarks.
        if "--lsl" not in line and "-m benchmarks" not in line:
            command, _, piped = line.partition(" < ")
            outcome = cli(*shlex.split(command)[1:], stdin=Path(piped).read_text() if piped else None)
            assert outcome.code == 0, outcome.err
            assert re.search(r'1 seizure|1 of 1|"n_true": 1|1 event|"n_events": 1', outcome.out)


@pytest.mark.parametrize("page", PAGES)
def test_the_python_runs(page, capsys):
    for block in blocks(page, "python"):
        exec(block, {})
    assert capsys.readouterr().out.startswith("9.99")


def test_the_table_gives_the_defaults_of_the_event_rule():
    text = (DOCS / "detect.md").read_text(encoding="utf-8")
    assert all(f"| `{name}` | {value:g} |" in text for name, value in EventRule().to_dict().items())
