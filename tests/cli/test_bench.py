import json
import re
from pathlib import Path

import numpy as np
import pytest

from seizure_tf.exported.shipped import DEFAULT_DETECTOR, default_detector
from seizure_tf.latency import bench as bench_module
from seizure_tf.latency.timing import time_interleaved
from seizure_tf.reports.latency import latency_figure
from tests.exported.tiny_models import Graph, Op, schema, write_export, write_foreign


@pytest.fixture(autouse=True)
def known_times(workdir, monkeypatch):
    """Each file runs, and is then said to take 0.01 to 1.01 ms; the second twice that."""

    def timed(calls, seconds):
        return {key: (key + 1) * np.linspace(0.01, 1.01, 101) for key in time_interleaved(calls, 1e-4)}

    monkeypatch.setattr(bench_module, "time_interleaved", timed)


def write_run(name, exports, finished_at):
    record = dict.fromkeys(("model", "classes", "sfreq", "n_times", "n_chans", "trained_on", "metrics"))
    record |= {"format_version": 1, "name": name, "finished_at": finished_at}
    record["exports"] = [{"file": str(Path(file).resolve())} for file in exports]
    Path("runs", name).mkdir(parents=True)
    Path("runs", name, "run.json").write_text(json.dumps(record))


def test_json_has_the_fixed_keys_and_the_right_percentiles(cli):
    path = write_export(Path("m.tflite"))
    (result,) = json.loads(cli("bench", path, "--json", "--threads", 2).out)
    expected = {"file": "m.tflite", "runtime": "litert", "threads": 2, "size_bytes": path.stat().st_size}
    expected |= {"p50_ms": 0.51, "p90_ms": 0.91, "p99_ms": 1.0, "max_ms": 1.01, "within_budget": True}
    assert {key: result[key] for key in expected} == pytest.approx(expected)
    assert result["accuracy"] == 0.875
    assert (result["multiply_adds"], result["n_operators"], result["float32_p50_ms"]) == (16 * 2, 3, None)
    assert 10e6 < result["peak_memory_bytes"] < 150e6  # its own process, not this one with TensorFlow in it


def test_files_are_compared_and_one_over_the_budget_exits_1(cli):
    ours, theirs = (
        write_export(Path("ours.tflite"), trained_on={"simulated": True}),
        write_foreign(Path("theirs")),
    )
    outcome = cli("bench", ours, theirs, "--budget-ms", 1.5, "--profile")
    assert outcome.code == 1
    for text in ("87.50%", "made by another tool", "0.5 × the first", "within the 1.5 ms", "OVER the 1.5 ms"):
        assert text in outcome.out
    assert outcome.out.count("Outside XNNPACK: none") == 2
    assert "ours.tflite was trained on simulated EEG" in outcome.err
    assert "over the budget of 1.5 ms for theirs." in outcome.err


def test_many_files_get_a_row_each_in_one_table(cli):
    out = cli("bench", *(write_export(Path(f"{number}.tflite")) for number in range(5))).out
    assert out.count("multiply-adds 32;") == 5
    assert re.findall(r"^(\d) +([\d.]+) .* budget$", out, re.MULTILINE) == [
        (str(number), f"{0.51 * number:.3f}") for number in range(1, 6)
    ]


@pytest.mark.parametrize(("float_ms", "is_slower"), [(0.8, True), (0.99, False), (2.0, False)])
def test_it_says_where_int8_is_slower_than_float(cli, monkeypatch, float_ms, is_slower):
    monkeypatch.setattr(bench_module, "time_interleaved", lambda *_: {0: np.ones(9), 1: np.full(9, float_ms)})
    assert ("int8 is slower than float" in cli("bench", default_detector()).out) == is_slower
    (result,) = json.loads(cli("bench", default_detector(), "--json").out)
    assert (result["int8_is_slower"], result["float32_p50_ms"]) == (is_slower, float_ms)


def test_a_model_with_several_integer_inputs_is_timed(cli):
    g = Graph()
    table, index = g.tensor([4, 8], "int8", scale=0.1), g.tensor([2], "int32")
    values = g.op(Op.DEQUANTIZE, [table], [4, 8])
    g.model.operatorCodes[0].version = 2
    model = g.finish(
        [table, index], [g.op(Op.GATHER, [values, index], [2, 8], schema.GatherOptionsT()), values]
    )
    (result,) = json.loads(cli("bench", write_foreign(Path("m.tflite"), model), "--json", "--profile").out)
    assert (result["model"], result["accuracy"]) == (None, None)
    assert {row["operator"] for row in result["profile"]} == {"DEQUANTIZE", "GATHER"}


def test_the_default_is_the_newest_runs_last_export_that_is_still_there(cli):
    Path("models_export").mkdir()
    old, first, last = (
        write_export(Path("models_export", f"{name}.tflite")) for name in ("old", "first", "last")
    )
    write_run("z-old", [old], "2025-01-01T00:00:00+00:00")
    write_run("a-new", [first, Path("/moved/away") / last, "deleted.tflite"], "2025-02-01T00:00:00+00:00")
    assert json.loads(cli("bench", "--json").out)[0]["file"] == str(last)


def test_without_an_export_the_default_is_the_shipped_detector(cli):
    write_run("new", [], "2025-01-01T00:00:00+00:00")
    outcome = cli("bench", "--json")
    assert json.loads(outcome.out)[0]["file"] == str(default_detector())
    assert "has no export at hand" in outcome.err


def test_the_plot_shows_every_call_of_every_file(cli):
    paths = [write_export(Path(name)) for name in ("_a$\\frac$.tflite", "脳波.tflite")]
    assert cli("bench", *paths, "--plot", "plots/latency.png").code == 0
    assert Path("plots/latency.png").read_bytes().startswith(b"\x89PNG")
    figure = latency_figure(bench_module.bench(paths))
    assert [patch.get_data().values.sum() for patch in figure.axes[0].patches] == pytest.approx([100, 100])
    assert "p50 1.02 ms" in figure.legends[0].texts[1].get_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--threads", 0], "threads must be from 1"),
        (["--budget-ms", "nan"], "budget must be a number above 0"),
        (["--runtime", "onnx"], "litert, tflite-runtime, tensorflow"),
        (["--plot", "m.tflite"], "End the name in one of: .png"),
        (["--plot", "m.tflite/plot.png"], "Cannot write m.tflite/plot.png"),
    ],
)
def test_a_bad_option_exits_2(cli, arguments, message):
    outcome = cli("bench", write_export(Path("m.tflite")), *arguments)
    assert outcome.code == 2
    assert message in outcome.err


def test_a_shipped_model_goes_by_its_name(cli):
    (result,) = json.loads(cli("bench", "scalp-cnn", "--json").out)
    assert Path(result["file"]).name == "scalp-cnn-int8.tflite"


def test_a_free_axis_needs_a_shape_and_is_timed_at_it(cli):
    g = Graph()
    x = g.tensor([1, 1, 18])
    g.model.subgraphs[0].tensors[x].shapeSignature = [-1, -1, 18]
    weights = g.constant(np.ones((4, 18), np.float32))
    options = schema.FullyConnectedOptionsT(keepNumDims=True)
    y = g.op(Op.FULLY_CONNECTED, [x, weights, -1], [1, 1, 4], options)
    path = write_foreign(Path("free.tflite"), g.finish([x], [y]))
    for arguments, message in [
        ([], "takes [-1, -1, 18]"),
        (["--shape", "1,500,3"], "does not fit"),
        (["--shape", "1,0,18"], "does not fit"),
        (["--shape", "1,1,500,18"], "does not fit"),
        (["--shape", "long"], "whole numbers"),
    ]:
        outcome = cli("bench", path, *arguments)
        assert (outcome.code, message in outcome.err, "1,1280,18" in outcome.err) == (2, True, True)
    free, fixed = json.loads(
        cli("bench", path, write_export(Path("m.tflite")), "--shape", "500,18", "--json").out
    )
    assert (free["multiply_adds"], fixed["multiply_adds"]) == (500 * 18 * 4, 32)
    assert "FULLY_CONNECTED" in cli("bench", path, "--shape", "1x500x18", "--profile").out
    assert "[1, -1, 18]" in cli("inspect", path).out


def test_a_detector_is_shown_by_its_events_and_only_it_is_offered_for_detect(cli):
    events = {"n_found": 13, "n_seizures": 20, "false_alarms_per_day": 2.5, "hours": 48.0}
    detector = write_export(Path("d.tflite"), hop_s=2.0, export={"events": events})
    outcome = cli("bench", detector)
    assert re.search(
        r"found +13 of 20 \(65%\).*\n.*a day +2.5, in 48 h.*\n1 s of 18 channels +4.590 ms", outcome.out
    )
    assert "Accuracy" not in outcome.out
    assert outcome.err.endswith("--model d.tflite\n")
    assert cli("bench", write_export(Path("m.tflite"))).err.endswith(f"--model {DEFAULT_DETECTOR}\n")
