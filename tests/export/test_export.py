import json
import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf

from benchmarks.cases import stock_conversion
from seizure_tf.errors import SeizureTfError
from seizure_tf.export import export
from seizure_tf.export.conversion import PRECISIONS, ExportOptions
from seizure_tf.export.convert import convert
from seizure_tf.exported.metadata import read_metadata
from seizure_tf.exported.model import load_model
from seizure_tf.runs.run import load_run
from seizure_tf.training.fit import predict
from seizure_tf.training.train import train
from tests.boards.second_runtime import run_in_second_environment
from tests.export.answers import opened

DOCS = Path(__file__).parents[2] / "docs" / "file-format.md"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return train(data="simulated", task="binary", epochs=2, out=tmp_path_factory.mktemp("trained") / "run")


@pytest.fixture(scope="module")
def converted(trained):
    model = trained.load_model()
    conversions = convert(model, PRECISIONS, trained.windows("calibration").x)
    keras_answers = predict(model, trained.windows("validation").x)
    return dict(zip(PRECISIONS, conversions, strict=True)), keras_answers


@pytest.fixture
def run(trained, workdir):
    """A copy, as the newest run."""
    return load_run(shutil.copytree(trained.path, Path("runs", "copy")))


@pytest.fixture
def conversions(converted, monkeypatch):
    """What the child would give, by precision, without starting TensorFlow again."""
    by_precision, keras_answers = dict(converted[0]), converted[1]
    monkeypatch.setattr(
        export, "convert_in_child", lambda _, options: (by_precision[options.precision], keras_answers)
    )
    return by_precision


def written():
    return sorted(path.name for path in Path("models_export").glob("*"))


def test_export_from_a_shell_leaves_tensorflow_to_the_child(run):
    Path("keras.py").write_text("raise SystemExit('a file in the current folder was imported')")
    program = (
        "import atexit, sys; from seizure_tf.cli.app import main;"
        "atexit.register(lambda: 'tensorflow' in sys.modules and print('TensorFlow!', file=sys.stderr));"
        "main()"
    )
    done = subprocess.run(
        [sys.executable, "-P", "-c", program, "export", "--int8"], capture_output=True, text=True
    )
    file = Path("models_export", f"{run.name}-int8.tflite")
    assert done.stderr.splitlines() == [f"Converting {run.name} to int8.", f"Next: seizure-tf bench {file}"]
    assert done.returncode == 0
    for expected in (
        "Agreement",
        "Largest probability error",
        r"Keras \d.*%, TFLite \d",
        r"Left in float(.*\n)*? +features",
        "simulated",
    ):
        assert re.search(expected, done.stdout)
    assert written() == [file.name]
    assert file.stat().st_size <= 100_000


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_reported_metrics_are_those_of_the_written_file(cli, run, conversions, converted, precision):
    outcome = cli("export", "--json", *([] if precision == "float32" else [f"--{precision}"]))
    result = json.loads(outcome.out)
    model, validation, test = load_model(result["file"]), run.windows("validation"), run.windows("test")
    found, expected = model.predict(validation.x), converted[1]

    assert (outcome.code, model.metadata.precision) == (0, precision)
    assert result["size_bytes"] == Path(result["file"]).stat().st_size
    assert result["parity"] == model.metadata.export["parity"]
    assert result["parity"]["max_probability_error"] == pytest.approx(np.abs(found - expected).max())
    assert result["parity"]["keras_accuracy"] == pytest.approx(
        run.metrics["validation"]["window"]["accuracy"]
    )
    assert result["parity"]["tflite_accuracy"] == np.mean(found.argmax(axis=1) == validation.labels)
    accuracy = np.mean(model.predict(test.x).argmax(axis=1) == test.labels)
    assert model.metadata.metrics["test"]["window"]["accuracy"] == accuracy
    assert (model.metadata.threshold, model.metadata.trained_on) == (
        run.record["threshold"],
        run.record["trained_on"],
    )
    assert load_run(run.path).record["exports"] == [result]


def test_edge_cnn_takes_batches_in_one_xnnpack_partition(converted):
    interpreter = opened(converted[0]["int8"].flatbuffer)
    (delegate,) = (op for op in interpreter._get_ops_details() if op["op_name"] == "DELEGATE")
    (source,), (result,) = interpreter.get_input_details(), interpreter.get_output_details()
    assert source["index"] in delegate["inputs"]
    assert list(delegate["outputs"]) == [result["index"]]
    assert source["shape_signature"][0] == -1


def test_calibration_sees_only_training_windows(trained, converted, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "seizure_tf.export.convert.convert",
        lambda model, _, x, *care: seen.extend(x) or [converted[0]["int8"]],
    )
    export.convert_run(trained, ExportOptions("int8"))
    held_out = {window.tobytes() for part in ("validation", "test") for window in trained.windows(part).x}
    assert seen
    assert not held_out & {window.tobytes() for window in seen}


@pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")
def test_a_whole_graph_int8_conversion_trips_the_check(cli, run, conversions):
    model, calibration = run.load_model(), run.windows("calibration").x
    converter = stock_conversion(model, [(1, *calibration.shape[1:])])
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([window[None]] for window in calibration)
    conversions["int8"] = replace(conversions["int8"], flatbuffer=converter.convert())
    Path("kept.tflite").write_text("an earlier export")

    refused = cli("export", "--int8", "--out", "kept.tflite")
    assert refused.code == 1
    assert re.search(r"loses \d+\.\d+ points of accuracy.*--force", refused.err)
    assert re.search(r"FAILED(.|\n)*Agreement", refused.out)
    assert Path("kept.tflite").read_text() == "an earlier export"
    assert json.loads(cli("export", "--int8", "--json").out)["file"] is None
    assert written() == load_run(run.path).record["exports"] == []

    forced = cli("export", "--int8", "--out", "kept.tflite", "--force")
    assert forced.code == 0
    assert "Warning" in forced.err
    assert read_metadata("kept.tflite").export["parity"]["failures"]


def test_a_file_that_gives_nan_on_a_flat_line_is_refused(cli, run, conversions):
    model = run.load_model()

    def unguarded(x):
        return model(x / tf.math.reduce_std(x) * tf.math.reduce_std(x)) * tf.reduce_max(x) / tf.reduce_max(x)

    conversions["float32"] = replace(
        conversions["float32"], flatbuffer=stock_conversion(unguarded, [(1, 178, 1)]).convert()
    )
    outcome = cli("export")
    assert outcome.code == 1
    assert "not finite on a flat line" in outcome.err


def test_the_five_lines_in_the_docs_give_keras_answer_on_both_interpreters(run, conversions):
    export.export_run(precision="int8", out="model.tflite")
    window = run.windows("test").x[:1]
    np.savetxt("eeg.txt", window.ravel())
    lines = re.search(r"```python\n(.*?)```", DOCS.read_text(), re.DOTALL)[1]
    assert len(lines.splitlines()) == 5
    first = subprocess.run([sys.executable, "-c", lines], capture_output=True, text=True)
    second = run_in_second_environment("-c", lines.replace("ai_edge_litert", "tflite_runtime"))
    for done in (first, second):
        printed = np.array(done.stdout.strip("[]\n").split(), float)
        np.testing.assert_allclose(
            printed, predict(run.load_model(), window)[0], atol=0.03, err_msg=done.stderr
        )


def test_the_docs_name_every_key_of_the_metadata(run, conversions):
    stored = export.export_run().metadata.to_dict()
    assert [key for key in (*stored, *stored["export"]) if f"`{key}`" not in DOCS.read_text()] == []


def test_c_source_is_written_with_the_file_or_nothing_is(cli, run, conversions):
    refused = cli("export", "--dynamic", "--c-source")
    assert (refused.code, written()) == (2, [])
    assert cli("export", "--int8", "--c-source", "--out", "models_export/eeg.tflite").code == 0
    assert written() == ["eeg.c", "eeg.h", "eeg.tflite", "eeg_network.c", "eeg_network.h", "eeg_ops.h"]

    amplifier = ["--c-source", "--sfreq", 250, "--n-chans", 4, "--out", "models_export/eeg.tflite"]
    assert "Flash" in cli("export", "--int8", *amplifier).out
    assert {"eeg_detector.c", "eeg_selftest.c"} < set(written())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "nowhere does not exist"),
        (["runs"], "runs is not a run"),
        (["--int8", "--float16"], "only one of --int8 and --float16"),
        (["--out", "runs/copy/model.keras"], "must end in .tflite"),
        (["--out", "runs"], "runs/model.tflite"),
        (["--out", "runs/copy/run.json/model.tflite"], "Cannot write"),
    ],
)
def test_bad_input_is_refused_before_the_conversion(cli, run, monkeypatch, arguments, message):
    monkeypatch.setattr(export, "convert_in_child", lambda *_: pytest.fail("it converted"))
    outcome = cli("export", *arguments)
    assert outcome.code == 2
    assert message in outcome.err


def test_without_a_run_it_says_how_to_make_one(cli, workdir):
    outcome = cli("export")
    assert outcome.code == 2
    assert "seizure-tf train" in outcome.err


def test_ctrl_c_leaves_no_file(cli, run, monkeypatch):
    monkeypatch.setattr(export, "convert_in_child", lambda *_: signal.raise_signal(signal.SIGINT))
    assert (cli("export").code, written()) == (130, [])


def with_stand_in_for_tensorflow(source, folder, monkeypatch):
    """The child takes its search path from this process, which has the real one loaded already."""
    (folder / "tensorflow.py").write_text(source)
    monkeypatch.syspath_prepend(folder)


def test_a_crash_in_the_child_ends_in_a_message(cli, run, workdir, monkeypatch):
    with_stand_in_for_tensorflow("import signal; signal.raise_signal(signal.SIGKILL)", workdir, monkeypatch)
    outcome = cli("export")
    assert (outcome.code, written()) == (2, [])
    assert f"stopped by a signal ({signal.strsignal(signal.SIGKILL)})" in outcome.err


def test_the_child_sees_no_gpu_and_its_errors_arrive_whole(run, workdir, monkeypatch):
    source = "import os; print('noise'); raise ImportError('GPUs: ' + os.environ['CUDA_VISIBLE_DEVICES'])"
    with_stand_in_for_tensorflow(source, workdir, monkeypatch)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with pytest.raises(SeizureTfError, match=r"GPUs: -1.*pip install"):
        export.export_run()
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "0"
