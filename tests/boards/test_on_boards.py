"""What a board runs, against this machine's outputs: in the second environment, and on ARM under QEMU.

QEMU proves outputs, never speed.
"""

import json
import subprocess
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

from seizure_tf.export.convert import convert
from seizure_tf.exported.model import load_model
from seizure_tf.exported.shipped import default_detector
from seizure_tf.models.registry import all_models
from seizure_tf.simulation import waves
from tests.boards.converted import converted, eeg_like
from tests.boards.second_runtime import CHECKOUT, answers_from, run_in_second_environment
from tests.detection.signals import SFREQ, write_edf
from tests.export.lowering import high_gates

# Kernels round int8 products in different ways, and a step in one layer moves the next.
INT8_TOLERANCE = 0.05


@dataclass
class Board:
    name: str
    runtime: str
    python: Callable

    def output(self, *arguments):
        child = self.python(*arguments)
        assert child.returncode == 0, child.stderr
        return child.stdout

    def seizure_tf(self, *arguments):
        return self.output("-m", "seizure_tf", *arguments)


def under_qemu(architecture, runtime):
    def python(*arguments):
        command = [CHECKOUT / f".venv-{architecture}" / "python", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True)

    return pytest.param(Board(architecture, runtime, python), id=architecture, marks=pytest.mark.boards)


SECOND = Board("second environment", "tflite-runtime", run_in_second_environment)
EMULATED = [under_qemu("arm64", "litert"), under_qemu("armhf", "tflite-runtime")]
on_every_board = pytest.mark.parametrize("board", [pytest.param(SECOND, id="second"), *EMULATED])

pytestmark = pytest.mark.usefixtures("workdir")


@pytest.fixture
def recording(workdir):
    """Simulated EEG with a seizure from 50 to 80 s."""
    rng = np.random.default_rng(0)
    signal = np.stack([20 * waves.background(rng, 110 * SFREQ, SFREQ) for _ in range(4)], axis=1)
    sizes_uv = [200, 200, -100, -100]  # unequal, or it would cancel in the pairs
    signal[50 * SFREQ : 80 * SFREQ] += waves.seizure(rng, 30 * SFREQ, SFREQ)[:, None] * sizes_uv
    return write_edf(workdir / "night.edf", signal.clip(-999, 999))


def assert_same_outputs(board, files, n_windows):
    models = [load_model(file) for file in files]
    jobs = [(m.path, eeg_like(n_windows, m.metadata.n_times, m.metadata.n_chans)) for m in models]
    for model, (file, windows), found in zip(models, jobs, answers_from(board.python, jobs), strict=True):
        expected = model.predict(windows)
        error, agreeing = np.abs(found - expected).max(), np.sum(found.argmax(1) == expected.argmax(1))
        print(
            f"{board.name}: {file.name}: largest error {error:.2g}, same class in {agreeing} of {n_windows}"
        )
        assert error <= (1e-4 if model.metadata.precision.startswith("float") else INT8_TOLERANCE), file


@on_every_board
def test_the_board_has_no_tensorflow(board):
    program = (
        "import importlib.util as u, numpy, platform; print(u.find_spec('tensorflow'), u.find_spec('keras'), "
        "numpy.__version__[0], platform.machine())"
    )
    tensorflow, keras, numpy_major, machine = board.output("-c", program).split()
    assert (tensorflow, keras) == ("None", "None")
    assert numpy_major == ("1" if board.runtime == "tflite-runtime" else "2")
    assert machine == {"arm64": "aarch64", "armhf": "armv7l"}.get(board.name, machine)


@on_every_board
def test_bench_and_inspect_work(board, cli):
    (timed,) = json.loads(board.seizure_tf("bench", "--json", "--profile", "--budget-ms", 10_000))
    assert (timed["runtime"], timed["size_bytes"]) == (board.runtime, default_detector().stat().st_size)
    assert any(
        row["operator"] in ("CONV_2D", "FULLY_CONNECTED") and row["dtype"] == "int8"
        for row in timed["profile"]
    )
    inspect = ("inspect", default_detector(), "--json")
    assert json.loads(board.seizure_tf(*inspect)) == json.loads(cli(*inspect).out)


@on_every_board
def test_every_shipped_file_gives_the_same_outputs(board):
    tracked = subprocess.check_output(["git", "ls-files", "models_export/*.tflite"], cwd=CHECKOUT, text=True)
    files = [CHECKOUT / name for name in tracked.splitlines()]
    assert default_detector() in files
    assert_same_outputs(board, files, 32)


@pytest.mark.parametrize("board", EMULATED)
def test_every_architecture_gives_the_same_outputs_untrained(board, workdir):
    for name in all_models():
        for precision, content in converted(name, ("float32", "int8")).items():
            (workdir / f"{name}-{precision}.tflite").write_bytes(content)
    assert_same_outputs(board, sorted(workdir.glob("*.tflite")), 2)


@on_every_board
def test_sigmoids_are_right_where_32_bit_arm_would_give_0_for_1(board, workdir):
    jobs, expected = [], []
    for name in high_gates.MODELS:
        model, windows = high_gates.with_high_gates(name)
        (conversion,) = convert(model, ["float32"], windows, exact=True)
        jobs.append((workdir / f"{name}.tflite", windows))
        jobs[-1][0].write_bytes(conversion.flatbuffer)
        expected.append(model.predict_on_batch(windows))
    for name, found, wanted in zip(
        high_gates.MODELS, answers_from(board.python, jobs), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4, err_msg=name)


@on_every_board
def test_detect_and_a_replay_find_the_same_events(board, cli, recording):
    (expected,) = json.loads(cli("detect", recording, "--json").out)[0]["events"]
    (detected,) = json.loads(board.seizure_tf("detect", recording, "--json"))[0]["events"]
    lines = board.seizure_tf("monitor", "--replay", recording, "--speed", 1000, "--json").splitlines()
    (replayed,) = (message for message in map(json.loads, lines) if message["type"] == "event_end")
    for found in (detected, replayed):
        assert (found["onset_s"], found["duration_s"]) == (expected["onset_s"], expected["duration_s"])
        assert found["confidence"] == pytest.approx(expected["confidence"], abs=INT8_TOLERANCE)


def test_reports_and_scores_need_only_the_plain_install(recording, workdir):
    SECOND.seizure_tf("detect", recording, "--out", "found.tsv", "--report", "found.html")
    assert "<canvas" in (workdir / "found.html").read_text()
    assert json.loads(SECOND.seizure_tf("score", "found.tsv", "found.tsv", "--json"))


def test_training_on_a_board_prints_the_install_line(workdir):
    child = SECOND.python("-m", "seizure_tf", "train")
    assert child.returncode == 2
    assert 'pip install ".[train]"' in child.stderr
    assert not list(workdir.glob("runs/*"))
