import importlib.util

import numpy as np
import pytest

from seizure_tf.errors import InputError, MissingPackageError
from seizure_tf.exported.model import BATCH, load_model
from tests.exported.tiny_models import Op, linear_answers, linear_graph, linear_weights, schema, write_export

WINDOWS = np.random.default_rng(0).normal(0, 50, (2 * BATCH + 5, 16, 1)).astype(np.float32)


@pytest.fixture
def export(tmp_path):
    return write_export(tmp_path / "m.tflite")


@pytest.mark.parametrize("batch", [-1, 1], ids=["resizable", "fixed"])
def test_answers_are_right_and_do_not_depend_on_the_batch(tmp_path, batch, capfd):
    model = load_model(write_export(tmp_path / "m.tflite", linear_graph(batch=batch)))
    together = model.predict(WINDOWS)
    np.testing.assert_allclose(together, linear_answers(WINDOWS), atol=1e-6)
    np.testing.assert_array_equal(together, [model.predict(window[None])[0] for window in WINDOWS])
    assert (model._batched is not None) == (batch == -1)
    assert capfd.readouterr() == ("", "")


def test_a_graph_that_mixes_the_windows_of_a_batch_runs_one_by_one(tmp_path):
    def reverse_the_batch(g, x):
        return g.op(Op.REVERSE_V2, [x, g.constant([0], "int32")], [1, 16, 1], schema.ReverseV2OptionsT())

    model = load_model(write_export(tmp_path / "m.tflite", linear_graph(before=reverse_the_batch)))
    np.testing.assert_allclose(model.predict(WINDOWS), linear_answers(WINDOWS), atol=1e-6)


def test_only_a_window_without_signal_gets_nan(export):
    windows = WINDOWS.copy()
    windows[3, 5], windows[-1, 0] = np.nan, np.inf
    assert np.flatnonzero(np.isnan(load_model(export).predict(windows)).any(axis=1)).tolist() == [
        3,
        len(windows) - 1,
    ]


def test_no_windows_give_no_answers(export):
    assert load_model(export).predict(WINDOWS[:0]).shape == (0, 2)


def test_a_wrong_shape_is_named(export):
    with pytest.raises(InputError, match=r"\[n, 16, 1\].*not \[16, 1\]"):
        load_model(export).predict(WINDOWS[0])


def test_metadata_must_fit_the_graph(tmp_path):
    with pytest.raises(InputError, match=r"promises one float32 output \[1, 3\]"):
        load_model(write_export(tmp_path / "m.tflite", classes=("a", "b", "c")))


def test_changed_weights_get_a_warning(export, caplog):
    export.write_bytes(export.read_bytes().replace(linear_weights().tobytes(), (-linear_weights()).tobytes()))
    load_model(export)
    assert "has changed since it was exported" in caplog.text


def test_tensorflow_serves_as_a_runtime(export):
    answers = load_model(export, runtime="tensorflow").predict(WINDOWS)
    np.testing.assert_allclose(answers, linear_answers(WINDOWS), atol=1e-6)


def test_a_missing_interpreter_gets_its_install_line(export, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(MissingPackageError, match=r"No TFLite interpreter.*pip install ai-edge-litert"):
        load_model(export)
    with pytest.raises(MissingPackageError, match="pip install tflite-runtime"):
        load_model(export, runtime="tflite-runtime")
