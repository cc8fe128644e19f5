import sys
from pathlib import Path

import keras
import numpy as np
import onnxruntime
import pytest

from benchmarks import cuts, latency, prepare
from benchmarks.cases import CASES
from benchmarks.onnx_peer import to_onnx
from seizure_tf.files import read_json
from seizure_tf.models.registry import all_models, get_model
from seizure_tf.runs.run import load_run
from tests.export.answers import noise


def test_every_model_has_a_case():
    """But the streaming one, which has no stock conversion. `benchmarks.detect` times it."""
    assert {case.model for case in CASES.values()} == set(all_models()) - {"context-cnn"}


@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith(("-binary", "-simulated"))])
def test_the_onnx_peer_computes_the_keras_model(name):
    case, n_times = CASES[name], 256 if name in ("csp-cnn", "scalp-cnn") else 40
    keras.utils.set_random_seed(0)
    spec, x = get_model(case.model), noise(1, n_times, case.n_chans) * 50
    model = spec.build(n_times, case.n_chans, case.n_classes, spec.sfreq)
    session = onnxruntime.InferenceSession(to_onnx(model), providers=["CPUExecutionProvider"])
    expected = np.asarray(model(x))
    assert np.abs(session.run(None, {"window": x})[0] - expected).max() < 1e-3 * np.ptp(expected)


def test_the_commands_print_the_table(workdir, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["prepare", "--only", "edge-cnn"])
    prepare.main()
    as_drawn = 88 * 32 * 42 + 44 * 48 * 160 + 22 * 64 * 240 + 11 * 64 * 320 + 11 * 80 * 192 + 80 * 5
    assert read_json("build/benchmarks/edge-cnn/case.json")["exact_multiply_adds"] == as_drawn

    monkeypatch.setattr(sys, "argv", ["latency", "--only", "edge-cnn", "--seconds", "0.02"])
    latency.main()
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("| `edge-cnn`"))
    assert row.count("×") == 2
    assert "| not counted |" in row


def test_the_cuts_of_any_run_are_scored_on_its_test_windows(monkeypatch, capsys):
    run = load_run(Path(__file__).parents[1] / "compatibility" / "format-1" / "run")
    monkeypatch.setattr(sys, "argv", ["cuts", str(run.path)])
    cuts.main()
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    plain = next(row for row in rows if row[1] == "as recorded")
    assert plain[2] == f"{run.metrics['test']['window']['accuracy']:.2%}"
    assert [row[1] for row in rows[-len(cuts.INPUTS) :]] == list(cuts.INPUTS)
