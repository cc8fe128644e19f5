import re
import shutil
import subprocess

import numpy as np
import pytest

from seizure_tf.errors import InputError
from seizure_tf.export.micro.firmware import export_c
from seizure_tf.export.micro.for_micro import arena_bytes, c_source_files, fit_for_micro, resolver_methods
from seizure_tf.export.micro.operators import n_bytes
from seizure_tf.export.serialize import read_graph, write_graph
from seizure_tf.exported.model import load_model
from tests.boards.converted import converted, eeg_like
from tests.export.micro.firmware import PROGRAMS, STORY, STRICT, build, detector_files, export, tflite_micro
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
    return tflite_micro()


def outputs_on_micro(micro, content, arena_size, windows):
    interpreter = micro.from_bytes(content, arena_size=arena_size)
    outputs = []
    for window in windows:
        interpreter.set_input(window[None], 0)
        interpreter.invoke()
        outputs.append(interpreter.get_output(0)[0])
    return np.array(outputs)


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


@pytest.mark.parametrize(
    ("which", "tolerance"), [("float32", 1e-5), ("float16", 1e-5), ("int8", 0.01), ("shipped", 0.03)]
)
def test_edge_cnn_gives_the_same_outputs_on_micro_in_the_stated_arena(tmp_path, micro, which, tolerance):
    path = tmp_path / "edge.tflite"
    if which == "shipped":
        export_c("scalp-cnn", path)
    else:
        path.write_bytes(fit_for_micro(converted("edge-cnn", PRECISIONS)[which], path))
    printed, compiled = compile_and_run(path.read_bytes(), path)
    arena = int(printed.splitlines()[-2].split()[4])
    model = load_model(path)
    windows = eeg_like(40, model.metadata.n_times, 1)
    expected = model.predict(windows)
    np.testing.assert_allclose(outputs_on_micro(micro, compiled, arena, windows), expected, atol=tolerance)
    assert np.ptp(expected[:, 1]) > tolerance  # or a constant output would pass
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
        (sign, "SIGN"),
    ],
)
def test_what_nothing_can_run_is_refused_by_the_operators_name(tmp_path, micro, which, operator):
    path = tmp_path / "m.tflite"
    if callable(which):
        write_export(path, linear_graph(before=which))
    else:
        path.write_bytes(converted("edge-cnn", PRECISIONS)[which])
    with pytest.raises(
        InputError, match=f"TFLite Micro cannot run .*{operator}.* plain C has none .*{operator}"
    ):
        export_c(path, tmp_path / "eeg.tflite")
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(RuntimeError):
        micro.from_bytes(path.read_bytes(), arena_size=1_000_000)


def test_what_only_the_plain_c_can_run_is_written_with_a_warning(tmp_path, micro, caplog):
    path = write_export(tmp_path / "m.tflite", linear_graph(before=sixteen_parts))
    export_c(path, path)
    assert "TFLite Micro has no kernel for CONCATENATION of more than 10 tensors" in caplog.text
    assert "void m_network_run(" in (tmp_path / "m_network.c").read_text()
    with pytest.raises(RuntimeError):
        micro.from_bytes(path.read_bytes(), arena_size=1_000_000)


def dense_layers(content):
    return [op for op in read_graph(content).ops if op.kind == "FULLY_CONNECTED"]


def test_a_finished_file_is_copied_as_old_versions_of_micro_need_it(tmp_path, caplog):
    shipped = load_model("scalp-cnn")
    copy = load_model(export_c(shipped.path, tmp_path / "eeg.tflite").file)
    for model, most_scales in ((shipped, 32), (copy, 1)):
        weights = [op.inputs[1] for op in dense_layers(model.path.read_bytes())]
        assert max(len(tensor.scale) for tensor in weights if tensor.dtype == np.int8) == most_scales
    assert f"eeg_size = {copy.path.stat().st_size};" in (tmp_path / "eeg.c").read_text()
    assert "has changed" not in caplog.text
    windows = eeg_like(40, 512, 1) + 80 * np.sin(np.arange(512) / 3)[:, None]
    np.testing.assert_allclose(copy.predict(windows), shipped.predict(windows), atol=0.02)


def test_a_dense_layer_that_keeps_its_axes_gets_the_version_that_can(tmp_path):
    def dense(g, x):
        options = schema.FullyConnectedOptionsT(keepNumDims=True)
        return g.op(Op.FULLY_CONNECTED, [x, g.constant([[2.0]]), g.constant([0.0])], [1, 16, 1], options)

    path = write_export(tmp_path / "m.tflite", linear_graph(before=dense))
    assert dense_layers(path.read_bytes())[0].version == 1
    assert dense_layers(fit_for_micro(path.read_bytes(), path))[0].version == 5


def released_program(folder, content, *flags):
    """The first release's program, with Micro's own kernels behind a stand-in for its headers."""
    graph = read_graph(content)
    sizes = [list(map(n_bytes, side)) for side in (graph.inputs, graph.outputs)]
    mock = [
        *("-isystem", PROGRAMS / "mock_micro"),
        f"-DADD_METHODS={' '.join(f'METHOD({name})' for name in resolver_methods(graph))}",
        *(f"-D{side}_SIZES={str(n)[1:-1]}" for side, n in zip(("INPUT", "OUTPUT"), sizes, strict=True)),
    ]
    sources = [
        PROGRAMS / "released_main.cpp",
        PROGRAMS / "amplifier.c",
        folder / "eeg.c",
        *detector_files(folder),
    ]
    program = build(folder, sources, "-std=c++11", *STRICT, *mock, *flags, compiler="g++")
    micro = tflite_micro().from_bytes(content, arena_size=arena_bytes(graph))
    with subprocess.Popen(
        [program], **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    ) as child:
        while all(inputs := [child.stderr.read(size) for size in sizes[0]]):
            for index, (tensor, values) in enumerate(zip(graph.inputs, inputs, strict=True)):
                micro.set_input(np.frombuffer(values, tensor.dtype).reshape(tensor.shape), index)
            micro.invoke()
            child.stdin.write(b"".join(micro.get_output(index).tobytes() for index in range(len(sizes[1]))))
            child.stdin.flush()
        printed = child.stdout.read().decode()
    return child.returncode, printed


@pytest.mark.parametrize(("name", "flags"), [("scalp-cnn", ["-DEEG_NO_NETWORK"]), ("default", [])])
def test_the_released_program_raises_the_alarm_on_micros_kernels(tmp_path, name, flags):
    code, printed = released_program(tmp_path, export(name, tmp_path, 250).file.read_bytes(), *flags)
    assert code == 0
    assert re.fullmatch(STORY, printed)


def test_begin_fails_on_a_micro_that_reads_only_the_first_of_a_dense_layers_scales(tmp_path):
    export("scalp-cnn", tmp_path, 250)
    graph = read_graph(load_model("scalp-cnn").path.read_bytes())
    for op in graph.ops:
        if op.kind == "FULLY_CONNECTED" and op.inputs[1].dtype == np.int8:
            op.inputs[1].scale, op.inputs[2].scale = op.inputs[1].scale[:1], op.inputs[2].scale[:1]
    assert released_program(tmp_path, write_graph(graph), "-DEEG_NO_NETWORK") == (1, "")
