"""Models with planted low ranks and dead filters, evaluated on windows that the export has not seen."""

import json
from dataclasses import dataclass

import keras
import numpy as np
import pytest
from keras import layers

from seizure_tf.cli.export import print_export
from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.export import convert as convert_module
from seizure_tf.export import export
from seizure_tf.export.compression.budget import ERROR_BUDGET
from seizure_tf.export.conversion import ExportOptions
from seizure_tf.export.convert import convert
from seizure_tf.exported.metadata import read_metadata
from tests.export.answers import answers, noise

SHAPE = (24, 64)
WINDOWS, UNSEEN = noise(240, *SHAPE), noise(100, *SHAPE, seed=1)


def model_of(*body):
    keras.utils.set_random_seed(0)
    head = [layers.Flatten(), layers.Dense(3, activation="softmax", name="classes")]
    model = keras.Sequential([keras.Input(SHAPE), *body, *head])
    for weight in model.weights:
        if weight.name == "bias":
            weight.assign(noise(*weight.shape) / 4)
    return model


def with_spectrum(model, sizes):
    """The layer "wide" gets these singular values, and no others."""
    kernel = model.get_layer("wide").kernel
    left, _, right = np.linalg.svd(kernel.numpy().reshape(-1, kernel.shape[-1]), full_matrices=False)
    kernel.assign((left[:, : len(sizes)] * sizes @ right[: len(sizes)]).reshape(kernel.shape))
    return model


def wide_convolution(**options):
    return layers.Conv1D(128, 5, activation="relu", name="wide", **options)


def error_of(converted, model):
    """In the budget's measure."""
    found, expected = (
        np.log(p) for p in (answers(converted.flatbuffer, UNSEEN), model.predict_on_batch(UNSEEN))
    )
    found, expected = (logs - logs.mean(axis=1, keepdims=True) for logs in (found, expected))
    return np.sqrt(np.mean((found - expected) ** 2) / expected.var(axis=0).mean())


BODIES = {
    "strided": lambda: [wide_convolution(strides=2, padding="same")],
    "causal": lambda: [wide_convolution(dilation_rate=2, padding="causal", use_bias=False)],
    "image": lambda: [
        layers.Reshape((12, 4, 32)),
        layers.Conv2D(96, (3, 2), name="wide"),
        layers.BatchNormalization(),
        layers.Activation("elu"),
    ],
    "over time": lambda: [layers.Reshape((6, 256)), layers.Dense(200, activation="tanh", name="wide")],
    "flat": lambda: [layers.Flatten(), layers.Dense(200, activation="relu", name="wide")],
}


@pytest.mark.parametrize("body", BODIES)
def test_a_planted_rank_is_found_and_loses_nothing(body):
    model = with_spectrum(model_of(*BODIES[body]()), np.geomspace(4, 1, 20))
    (fast,), (exact,) = (convert(model, ["float32"], WINDOWS, exact) for exact in (False, True))
    assert [(cut["layer"], cut["rank"]) for cut in fast.compressed] == [("wide", 32)]
    assert error_of(fast, model) < 1e-4
    saved = fast.compressed[0]["multiply_adds_before"] - fast.compressed[0]["multiply_adds"]
    assert exact.multiply_adds - fast.multiply_adds == saved > 0.3 * exact.multiply_adds
    assert (exact.compressed, exact.approximation, exact.is_exact, fast.is_exact) == ([], None, True, False)


def test_a_layer_that_needs_its_full_rank_is_left_alone():
    model = model_of(wide_convolution())
    (fast,), (exact,) = (convert(model, ["int8"], WINDOWS, exact) for exact in (False, True))
    assert fast == exact


def test_a_few_windows_do_not_pass_for_a_low_rank_or_for_dead_filters():
    model = model_of(layers.Flatten(), layers.Dense(200, activation="relu"))
    assert [convert(model, ["float16"], WINDOWS[:n])[0].compressed for n in (1, 4, 20)] == [[]] * 3


def test_the_budget_holds_on_unseen_windows_and_int8_bears_the_factorization():
    model = with_spectrum(model_of(wide_convolution()), 8 * 0.85 ** np.arange(128))
    reference, half, int8 = convert(model, ["float32", "float16", "int8"], WINDOWS)
    (whole_int8,) = convert(model, ["int8"], WINDOWS, exact=True)
    assert error_of(reference, model) < 2e-4 < error_of(half, model) < ERROR_BUDGET
    assert half.approximation["error"] == pytest.approx(error_of(half, model), rel=0.3)
    assert int8.compressed[0]["rank"] == 32
    assert int8.int8_share > 0.6
    assert error_of(int8, model) < error_of(whole_int8, model) + ERROR_BUDGET


def test_no_error_is_spent_on_a_small_gain():
    model = with_spectrum(model_of(wide_convolution(), layers.Conv1D(16, 1)), 8 * 0.85 ** np.arange(128))
    assert convert(model, ["float16"], WINDOWS)[0].compressed
    costly = [layers.UpSampling1D(8), layers.Conv1D(16, 45, activation="tanh")]
    model = with_spectrum(model_of(wide_convolution(), *costly), 8 * 0.85 ** np.arange(128))
    assert convert(model, ["float16"], WINDOWS)[0].is_exact


def test_a_factorization_that_would_be_slower_than_the_whole_layer_is_not_kept(monkeypatch):
    model = with_spectrum(model_of(wide_convolution()), np.ones(48))
    assert convert(model, ["int8"], WINDOWS)[0].compressed
    calibrated = convert_module.calibrated_int8

    def only_if_whole(graph, *others):
        is_whole = sum(op.kind == "CONV_2D" for op in graph.ops) == 1
        return calibrated(graph, *others) if is_whole else graph

    monkeypatch.setattr(convert_module, "calibrated_int8", only_if_whole)
    (kept,) = convert(model, ["int8"], WINDOWS)
    assert (kept.compressed, kept.int8_share > 0.9) == ([], True)


READERS = {
    "flatten": (list, 48),
    "pool and causal": (lambda: [layers.MaxPooling1D(2), layers.Conv1D(8, 3, padding="causal")], 48),
    "crop and mean": (lambda: [layers.Cropping1D(2), layers.GlobalAveragePooling1D()], 48),
    "lstm": (lambda: [layers.LSTM(4)], 48),
    "across the filters": (lambda: [layers.LayerNormalization()], 0),
    "turned": (lambda: [layers.Permute((2, 1)), layers.Conv1D(8, 3)], 0),
    "grouped": (lambda: [layers.Conv1D(8, 3, groups=2)], 0),
}


@pytest.mark.parametrize("reader", READERS)
def test_dead_filters_go_unless_a_reader_needs_their_places(reader):
    after, n_dropped = READERS[reader]
    model = model_of(wide_convolution(), *after())
    bias = model.get_layer("wide").bias
    bias.assign(np.where(np.random.default_rng(0).permutation(128) < 50, -100, bias))
    (fast,) = convert(model, ["float32"], WINDOWS[:40])
    assert sum(cut["dead_filters"] for cut in fast.compressed) == n_dropped
    assert error_of(fast, model) < 1e-4


@dataclass
class Source:
    """Its training windows have signal in one channel alone, so they make the wide layer look low-rank."""

    model: keras.Model
    validation: np.ndarray
    name = "planted"

    @property
    def record(self):
        return {"model": "planted", "classes": ["a", "b", "c"], "sfreq": 1, "n_times": 24, "n_chans": 64}

    def load_model(self):
        return self.model

    def windows(self, part):
        x = self.validation if part == "validation" else WINDOWS * np.eye(64, dtype=np.float32)[0]
        return WindowArrays(x, self.model.predict_on_batch(x).argmax(axis=1))


@pytest.fixture
def exported(monkeypatch, workdir, capsys):
    monkeypatch.setattr(export, "convert_in_child", export.convert_run)

    def run(validation, precision):
        source = Source(model_of(wide_convolution()), validation)
        result = export.export_checked(source, ExportOptions(precision, "m.tflite"))
        print_export(result)
        assert json.dumps(result.to_dict(), allow_nan=False)
        return read_metadata("m.tflite").export, " ".join(capsys.readouterr().out.split())

    return run


def test_what_was_compressed_is_printed_and_recorded(exported):
    recorded, printed = exported(UNSEEN * np.eye(64, dtype=np.float32)[0], "float16")
    assert (recorded["exact"], recorded["fallbacks"], recorded["cuts"][0]["rank"]) == (False, [], 16)
    assert "Compressed wide 128 filters" in printed
    assert "rank 16: 0.82 M to 0.14 M" in printed


def test_a_failed_check_falls_back_on_the_exact_form(exported):
    recorded, printed = exported(UNSEEN, "float16")
    assert (recorded["exact"], recorded["cuts"], recorded["parity"]["failures"]) == (True, [], [])
    assert len(recorded["fallbacks"]) == 1
    assert "The fast form failed the check" in printed


def test_int8_that_still_fails_gives_way_to_float(exported):
    recorded, _ = exported(UNSEEN * 20, "int8")  # far beyond the ranges that calibration saw
    assert recorded["parity"]["failures"] == []
    assert len(recorded["fallbacks"]) > 1
