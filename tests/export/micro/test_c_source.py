import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from seizure_tf.errors import InputError
from seizure_tf.export.micro.c_source import c_source_files
from seizure_tf.export.micro.needs import arena_bytes, resolver_methods
from seizure_tf.export.serialize import read_graph
from seizure_tf.exported.model import load_model
from seizure_tf.exported.shipped import default_detector
from tests.boards.converted import converted, eeg_like
from tests.exported.tiny_models import Op, linear_graph, schema, write_export

PRECISIONS = ("float32", "float16", "dynamic", "int8")

# Valid as C and as C++. Prints what the header promises, a line each, and then the model.
PROGRAM = r"""
#include <stdint.h>
#include <stdio.h>
#include "NAME.h"
#include "NAME.h"

static void add(void) { puts("registered"); }

int main(void) {
  struct { void (*METHODS)(void); } resolver = {ADDS};
  UPPER_REGISTER_OPS(resolver);
  printf("%d %d %d %.2f %d %d\n", UPPER_N_TIMES, UPPER_N_CHANS, UPPER_N_OPS, UPPER_SFREQ_HZ,
         UPPER_ARENA_BYTES, (int)((uintptr_t)NAME_data % 16));
  for (int i = 0; i < UPPER_N_CLASSES; i++) printf("%s|", NAME_classes[i]);
  fwrite(NAME_data, 1, NAME_size, stderr);
  return 0;
}
"""


def compile_and_run(content, tflite_path, compiler=("gcc", "-std=c99")):
    if not shutil.which(compiler[0]):
        pytest.skip(f"needs {compiler[0]}")
    files = c_source_files(content, tflite_path)
    for path, text in files.items():
        path.write_text(text, "ascii")
    source = next(path for path in files if path.suffix == ".c")
    methods = resolver_methods(read_graph(content))
    program = PROGRAM.replace("NAME", source.stem).replace("UPPER", source.stem.upper())
    program = program.replace("METHODS", ")(void), (*".join(methods)).replace("ADDS", "add, " * len(methods))
    (source.parent / "main.c").write_text(program)
    flags = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-trigraphs"]
    subprocess.run([*compiler, *flags, "main.c", source.name, "-o", "main"], cwd=source.parent, check=True)
    result = subprocess.run([source.parent / "main"], capture_output=True, check=True)
    return result.stdout.decode(), result.stderr


@pytest.fixture(scope="module")
def micro():
    if not os.environ.get("CI"):
        pytest.importorskip("tflite_micro")
    from tflite_micro import runtime

    return runtime.Interpreter


def answers_on_micro(micro, content, arena_size, windows):
    interpreter = micro.from_bytes(content, arena_size=arena_size)
    answers = []
    for window in windows:
        interpreter.set_input(window[None], 0)
        interpreter.invoke()
        answers.append(interpreter.get_output(0)[0])
    return np.array(answers)


@pytest.mark.parametrize("compiler", [("gcc", "-std=c99"), ("g++", "-std=c++11")], ids=["C", "C++"])
def test_the_pair_compiles_and_users_text_stays_text(tmp_path, compiler):
    classes = ('*/ "a"\\\n??/', "µV%s1")
    path = write_export(tmp_path / "2 my*model.tflite", classes=classes, channels=("Fp1",), threshold=1e-5)
    printed, data = compile_and_run(path.read_bytes(), path, compiler)
    assert data == path.read_bytes()
    arena = arena_bytes(read_graph(data))
    assert printed == "registered\n" * 3 + f"16 1 3 16.00 {arena} 0\n{classes[0]}|{classes[1]}|"
    assert (tmp_path / "model_2_my_model.h").is_file()


def test_the_resolvers_methods_are_spelled_as_micro_spells_them():
    graph = read_graph(converted("edge-cnn", PRECISIONS)["int8"])
    assert {"AddConv2D", "AddFullyConnected", "AddQuantize", "AddSoftmax"} <= set(resolver_methods(graph))
    for op, kind in zip(graph.ops, ("BATCH_MATMUL", "MAX_POOL_2D", "REVERSE_V2", "RELU6"), strict=False):
        op.kind = kind
    assert {"AddBatchMatMul", "AddMaxPool2D", "AddReverseV2", "AddRelu6"} <= set(resolver_methods(graph))


@pytest.mark.parametrize(("which", "tolerance"), [("float32", 1e-5), ("int8", 0.01), ("shipped", 0.03)])
def test_edge_cnn_gives_the_same_answers_on_micro_in_the_stated_arena(tmp_path, micro, which, tolerance):
    path = tmp_path / "edge.tflite"
    path.write_bytes(
        default_detector().read_bytes() if which == "shipped" else converted("edge-cnn", PRECISIONS)[which]
    )
    printed, compiled = compile_and_run(path.read_bytes(), path)
    arena = int(printed.splitlines()[-2].split()[4])
    model = load_model(path)
    windows = eeg_like(40, model.metadata.n_times, 1)
    expected = model.predict(windows)
    np.testing.assert_allclose(answers_on_micro(micro, compiled, arena, windows), expected, atol=tolerance)
    assert np.ptp(expected[:, 1]) > tolerance  # or a constant answer would pass
    with pytest.raises(RuntimeError, match="failed to allocate"):
        micro.from_bytes(compiled, arena_size=arena // 2)


def sign(g, x):
    return g.op(Op.SIGN, [x], [1, 16, 1])


def sixteen_parts(g, x):
    parts = [g.constant(np.zeros((1, 1, 1))) for _ in range(16)]
    return g.op(Op.CONCATENATION, parts, [1, 16, 1], schema.ConcatenationOptionsT(axis=1))


@pytest.mark.parametrize(
    ("which", "operator"),
    [
        ("dynamic", "CONV_2D with int8 weights and float32 activations"),
        ("float16", "DEQUANTIZE on float16"),
        (sign, "SIGN"),
        (sixteen_parts, "CONCATENATION of more than 10 tensors"),
    ],
)
def test_what_micro_cannot_run_is_refused_by_the_operators_name(tmp_path, micro, which, operator):
    if callable(which):
        content = write_export(tmp_path / "m.tflite", linear_graph(before=which)).read_bytes()
    else:
        content = converted("edge-cnn", PRECISIONS)[which]
    with pytest.raises(InputError, match=f"TFLite Micro cannot run .*{operator}"):
        c_source_files(content, Path("m.tflite"))
    with pytest.raises(RuntimeError):
        micro.from_bytes(content, arena_size=1_000_000)
