"""docs/your-model.md, followed word for word, and then `detect` with its file."""

import re
import shlex
from pathlib import Path

import numpy as np

import seizure_tf
from seizure_tf.export.export import convert_run

PAGE = (Path(__file__).parents[1] / "docs" / "your-model.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_from_arrays_and_a_model_to_a_timed_file(cli, workdir, monkeypatch):
    monkeypatch.setattr("seizure_tf.export.export.convert_in_child", convert_run)
    rng, y = np.random.default_rng(0), np.arange(600) // 6 % 2
    rhythm = 120 * np.sin(2 * np.pi * 5 * np.arange(256) / 256)[:, None]
    x = rng.normal(0, 15, (600, 256, 2)) + y[:, None, None] * rhythm
    names = {"np": np, "x": x, "y": y, "patients": np.arange(600) % 6}

    first, second = blocks("python")
    assert len([line for line in first.splitlines() if line]) <= 10
    exec(first, names)
    of_run = names["exported"]
    assert of_run.metadata.metrics["test"]["window"]["accuracy"] > 0.95
    assert (of_run.metadata.precision, of_run.parity.failures) == ("int8", ())
    exec(second, names)
    assert (names["exported"].metadata.metrics, names["exported"].parity.failures) == ({}, ())

    for statement in re.findall(r"`(np\.savez\(.*?\)|trained\.save\(.*?\))`", PAGE):
        exec(statement, names)
    for line in blocks("sh")[0].splitlines():
        outcome = cli(*shlex.split(line)[1:])
        assert outcome.code == 0, outcome.err

    recording = rng.normal(0, 15, (120 * 256, 2))
    recording[60 * 256 : 90 * 256] += np.tile(rhythm, (30, 1))
    for file in (of_run.file, "models_export/mine-int8.tflite"):
        (event,) = seizure_tf.detect(recording, model=file, sfreq=256).events
        assert 55 < event.onset_s < 65
