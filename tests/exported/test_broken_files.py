"""A broken file gets a message that names it, and never takes the process down."""

import os
import re

import pytest

from seizure_tf.errors import InputError
from seizure_tf.exported.describe import describe_tflite
from seizure_tf.exported.first_run import on_model_in_child
from seizure_tf.exported.model import load_model
from seizure_tf.latency.bench import bench
from tests.boards.second_runtime import run_in_second_environment
from tests.exported.tiny_models import Op, linear_graph, write_export, write_foreign

READERS = [load_model, describe_tflite, bench]


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_text("onset\tduration\n"), "is not a TFLite model"),
        (lambda path: path.write_bytes(b"\xff\xff\xff\x7fTFL3" + bytes(99)), "cut off or damaged"),
        (lambda path: path.write_bytes(write_export(path).read_bytes()[:100]), "cut off or damaged"),
        (lambda path: path.write_bytes(write_export(path).read_bytes()[:-40]), "cut off or damaged"),
    ],
    ids=["missing", "folder", "empty", "text", "noise", "cut early", "cut late"],
)
def test_a_wrong_file_is_named(tmp_path, reader, make, message):
    make(tmp_path / "m.tflite")
    with pytest.raises(InputError, match=rf"m\.tflite.*{message}"):
        reader(tmp_path / "m.tflite")


def lacking(**code):
    model = linear_graph()
    vars(model.operatorCodes[-1]).update(code)
    model.subgraphs[0].operators[-1].builtinOptions = None
    model.subgraphs[0].operators[-1].builtinOptionsType = 0
    return model


def custom(name):
    return lacking(builtinCode=Op.CUSTOM, deprecatedBuiltinCode=Op.CUSTOM, customCode=name)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lacking(version=99), "operator SOFTMAX in version 99"),
        (lacking(builtinCode=9999, deprecatedBuiltinCode=127), "operator number 9999"),
        (custom("edgetpu-custom-op"), "custom operator edgetpu-custom-op,"),
        (custom("FlexErf"), "TensorFlow operator FlexErf"),
    ],
    ids=["version", "unknown", "custom", "flex"],
)
def test_a_missing_operator_is_named_on_both_runtimes(tmp_path, model, message):
    path = write_foreign(tmp_path / "m.tflite", model)
    with pytest.raises(InputError, match=f"{message}.* which litert .* lacks"):
        bench(path)
    child = run_in_second_environment("-m", "seizure_tf", "bench", path)
    assert child.returncode == 2
    assert re.fullmatch(f"Error: .*{message}.* which tflite-runtime 2.14.0 lacks.*\n", child.stderr)


@pytest.mark.parametrize("reader", [describe_tflite, bench])
@pytest.mark.parametrize("inputs", [[-1], [777], []], ids=["absent", "unknown", "none"])
def test_a_well_formed_file_with_a_senseless_graph_is_refused(tmp_path, reader, inputs):
    model = linear_graph()
    model.subgraphs[0].operators[-1].inputs = inputs
    with pytest.raises(InputError, match=r"m\.tflite.*damaged"):
        reader(write_foreign(tmp_path / "m.tflite", model))


def die(content, load):
    os.kill(os.getpid(), 9)


def test_a_crash_of_the_interpreter_becomes_a_message(tmp_path):
    with pytest.raises(InputError, match=r"m\.tflite crashed litert.*signal"):
        on_model_in_child(die, write_export(tmp_path / "m.tflite"), 1, "litert", ())
