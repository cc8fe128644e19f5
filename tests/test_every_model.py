"""Every model of the registry, through every step from building to both interpreters."""

from dataclasses import dataclass, replace
from pathlib import Path

import keras
import numpy as np
import pytest

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.export.conversion import PRECISIONS
from seizure_tf.export.convert import convert
from seizure_tf.export.parity import broken_signals
from seizure_tf.exported.arithmetic import count_work
from seizure_tf.layers.stack import with_preprocessing
from seizure_tf.models.registry import all_models, get_model
from seizure_tf.training.fit import Session, fit, predict
from seizure_tf.training.windows import window_objective
from tests.boards.second_runtime import answers_on_second_runtime
from tests.export.answers import answers, opened, operators

CASES = [
    *((name, "", None) for name in all_models()),
    ("c-lstm", "", 100),
    ("edge-cnn", "zscore,savgol,wavelet-bands", None),
    ("c-lstm", "bandpass,zscore", 2),
]
# The error in the log odds, as a share of how much they differ between windows. A briefly trained model says
# nearly the same of every window, so a limit on the probabilities would pass a file that ignores its input.
TOLERANCES = {"float32": 0.002, "float16": 0.02, "dynamic": 0.15, "int8": 0.15}

# The most multiply-adds and operators of each model's file, so that a slow lowering cannot come back.
WORK = {
    ("edge-cnn", "", None): (1_200_000, 34),
    ("scalp-cnn", "", None): (550_000, 66),
    ("context-cnn", "", None): (900_000, 400),
    ("cnn-lstm", "", None): (179_000_000, 2050),
    ("c-lstm", "", None): (870_000, 2000),
    ("c-lstm", "", 100): (45_000_000, 2000),
    ("bilstm", "", None): (16_000_000, 2700),
    ("csp-cnn", "", None): (4_600_000, 62),
}
_MOST_CONVERSIONS = 12


@dataclass
class Trained:
    case: tuple
    model: keras.Model
    first_weights: list[np.ndarray]
    windows: np.ndarray
    expected: np.ndarray
    files: dict[str, Path]
    multiply_adds: dict[str, int]


def rhythms(spec, n_chans, n_windows=12):
    """Noise with a slow rhythm in one class and a fast one in the other, in µV."""
    rng, labels = np.random.default_rng(0), np.arange(n_windows) % 2
    phases = np.outer(np.where(labels, 21, 6), 2 * np.pi * np.arange(spec.n_times) / spec.sfreq)
    waves = np.sin(phases)[..., None] * rng.uniform(20, 90, (n_windows, 1, n_chans))
    return WindowArrays((waves + rng.normal(0, 15, waves.shape)).astype(np.float32), labels)


def log_odds(probabilities):
    return np.log(probabilities[:, 1]) - np.log(probabilities[:, 0])


@pytest.fixture(scope="module", params=CASES, ids=lambda case: " ".join(str(part) for part in case if part))
def trained(request, tmp_path_factory):
    name, steps, n_chans = request.param
    spec, folder = get_model(name), tmp_path_factory.mktemp(name)
    builder = with_preprocessing(spec.build, steps.split(",") if steps else [])
    data, first_weights = rhythms(spec, n_chans or spec.n_chans), []

    def build():
        model = builder(*data.x.shape[1:], 2, spec.sfreq)
        first_weights.extend(weight.numpy() for weight in model.trainable_weights)
        return model

    recipe = replace(
        spec.recipe, epochs=2, batch_size=6, learning_rate=1e-4, schedule="constant", bfloat16=False
    )
    model = fit(build, window_objective(data, None, recipe), recipe, Session()).model
    model.save(folder / "model.keras")
    loaded = keras.saving.load_model(folder / "model.keras")
    files = {precision: folder / f"{precision}.tflite" for precision in PRECISIONS}
    conversions = convert(loaded, PRECISIONS, data.x)
    for conversion in conversions:
        files[conversion.precision].write_bytes(conversion.flatbuffer)
    counts = {conversion.precision: conversion.multiply_adds for conversion in conversions}
    return Trained(request.param, model, first_weights, data.x, predict(model, data.x), files, counts)


def test_training_moves_the_weights_and_gives_probabilities(trained):
    for before, weight in zip(trained.first_weights, trained.model.trainable_weights, strict=True):
        assert "bias" in weight.name or not np.array_equal(before, weight.numpy()), weight.path
    assert trained.expected.shape == (len(trained.windows), 2)
    np.testing.assert_allclose(trained.expected.sum(axis=1), 1, atol=1e-5)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_saved_loaded_and_exported_model_matches_keras(trained, precision):
    found = answers(trained.files[precision].read_bytes(), trained.windows)
    error = np.abs(log_odds(found) - log_odds(trained.expected)).max()
    assert error <= TOLERANCES[precision] * np.ptp(log_odds(trained.expected))


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_file_keeps_the_contract(trained, precision):
    content = trained.files[precision].read_bytes()
    interpreter = opened(content)
    ends = [
        (t["dtype"], t["shape"].tolist())
        for t in interpreter.get_input_details() + interpreter.get_output_details()
    ]
    assert ends == [(np.float32, [1, *trained.windows.shape[1:]]), (np.float32, [1, 2])]
    assert all(name.isupper() for name in operators(content))  # custom and Flex names are in mixed case

    a, b = trained.windows[:2]
    found = answers(content, [a, b, a, *broken_signals(a).values(), a])
    assert found[0].tolist() == found[2].tolist() == found[-1].tolist() != found[1].tolist()
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-5)


def test_the_work_stays_within_its_limits_and_is_recorded_as_bench_counts_it(trained):
    work = {precision: count_work(opened(file.read_bytes())) for precision, file in trained.files.items()}
    assert {precision: count for precision, (count, _) in work.items()} == trained.multiply_adds
    if not trained.case[1]:
        most_multiply_adds, most_operators = WORK[trained.case]
        for precision in ("float32", "int8"):
            assert work[precision][0] <= most_multiply_adds
            assert work[precision][1] <= most_operators + _MOST_CONVERSIONS * (precision == "int8")


def test_tflite_runtime_gives_the_same_answers(trained):
    windows = trained.windows[[0, 1, 0, 2]]
    second = answers_on_second_runtime([(trained.files[precision], windows) for precision in PRECISIONS])
    for precision, found in zip(PRECISIONS, second, strict=True):
        first = answers(trained.files[precision].read_bytes(), windows)
        error = np.abs(log_odds(found) - log_odds(first)).max()
        assert error <= TOLERANCES[precision] * np.ptp(log_odds(trained.expected)), precision
        assert found[0].tolist() == found[2].tolist(), precision
