"""Every kind of run, as de50964 stored it, with every command that takes a run."""

import json
import shutil

import numpy as np
import pytest

from seizure_tf import InputError, detect, evaluate, find_recordings, load_run, read_metadata
from seizure_tf.datasets.simulated import five_sets
from seizure_tf.export.export import convert_run
from seizure_tf.training.fit import predict
from tests.compatibility.stored_runs import FOLDER, KINDS
from tests.own_windows import own_windows
from tests.training.detector.ward import write_patient

DATA = {"cross-validation": "simulated", "own-model": "others.npz"}
COMMANDS = {
    "inspect": "inspect RUN",
    "evaluate": "evaluate RUN",
    "evaluate --data": "evaluate RUN --data DATA",
    "compare": "compare RUN RUN",
    "detect": "detect ward/sub-1/night.edf --model RUN --out found.tsv",
    "train --from": "train --from RUN --data DATA --epochs 1 --out tuned",
    "train --resume": "train --resume --out RUN",
    "train --config": "train --config RUN",
    "compress": "compress RUN --max-kb 10000 --data DATA --out small",
    "export": "export RUN --out run.tflite",
    "bench": "bench --budget-ms 10000",
}
REFUSED = {
    **{(name, "detect"): "lacks the channels" for name in ("predictor", "own-model")},
    **{(name, "compress"): "data has changed" for name in ("detector", "own-model")},
    **{(name, "compress"): f"of the kind {name!r}" for name in ("adapted", "predictor")},
    **{(name, "train --resume"): "is finished" for name in KINDS},
    **{(name, "train --config"): f"Cannot read runs/{name}/config.toml" for name in KINDS},
    ("cross-validation", "compress"): "no longer gives the test part",  # its stored windows are thinned
    ("adapted", "evaluate"): "is an adapted run",
    ("adapted", "compare"): "is an adapted run",
    ("predictor", "evaluate --data"): "is a predictor",
    ("predictor", "compare"): "is a predictor",
    ("predictor", "train --from"): "is a predictor",
}


@pytest.fixture
def ward(workdir):
    """The first of the three patients that the detector and the adapted run learnt from."""
    return write_patient(workdir / "ward/sub-1/night.edf", 600, [(60, 90), (300, 330)], seed=1).parents[1]


@pytest.mark.parametrize("name", KINDS)
def test_each_command_works_or_is_refused_by_name(cli, workdir, monkeypatch, name):
    monkeypatch.setattr(five_sets, "RECORDINGS_IN_SET", 4)
    is_exact = []

    def convert(source, options):
        is_exact.append(options.exact)
        return convert_run(source, options)

    monkeypatch.setattr("seizure_tf.export.export.convert_in_child", convert)
    run = load_run(shutil.copytree(FOLDER / name, workdir / "runs" / name))
    assert run.kind == KINDS[name]
    assert len(repr(run)) < 400
    written = run.info.to_dict() | {"format_version": 1}
    assert {key: written[key] for key in run.record} == run.record
    np.testing.assert_allclose(
        predict(run.load_model(), run.windows("test").x), run.test_probabilities(), atol=1e-4
    )

    write_patient(workdir / "ward/sub-1/night.edf", 120, [(40, 60)], seed=9)
    np.savez("others.npz", **own_windows(seed=1))
    words = {"RUN": f"runs/{name}", "DATA": DATA.get(name, "ward")}
    outcomes = {}
    for title, line in COMMANDS.items():
        outcome, refusal = cli(*(words.get(word, word) for word in line.split())), REFUSED.get((name, title))
        is_right = (
            (outcome.code == 2 and refusal in " ".join(outcome.err.split())) if refusal else outcome.code == 0
        )
        outcomes[title] = is_right or outcome.err
    assert outcomes == dict.fromkeys(COMMANDS, True)
    # Rates of false alarms rest on rare windows, so a detector is never compressed with loss.
    assert is_exact[-1] == (name in ("detector", "adapted"))
    if name in ("detector", "adapted", "cross-validation"):  # the others read channels that the ward lacks
        of_run, of_file = (detect("ward/sub-1/night.edf", model) for model in (run, "run.tflite"))
        np.testing.assert_allclose(of_run.probabilities, of_file.probabilities, atol=0.01)
    assert read_metadata("run.tflite").info.model_fields() == run.info.model_fields()


def test_an_adapted_run_knows_the_recordings_that_it_learnt_from(ward):
    assert not evaluate(FOLDER / "adapted", data=ward).held_out


def test_a_review_that_the_page_saved_is_read_whole(ward):
    shutil.copy(FOLDER / "night_events.tsv", ward / "sub-1")
    labels = find_recordings(ward)[0].labels
    assert (labels.seizures, labels.rejected) == (((60, 90), (480, 500)), ((300, 330),))
    assert labels.unknown == ((0, 58), (90, 298), (330, 478), (500, 600))


@pytest.mark.parametrize(
    "change",
    [{"sfreq": "64"}, {"n_times": 2.0}, {"classes": "ab"}, {"trained_on": {"notes": "x"}}, {"kind": "other"}],
)
def test_a_value_of_the_wrong_type_is_refused_by_its_key(tmp_path, change):
    record = json.loads((FOLDER / "detector" / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(record | change))
    with pytest.raises(InputError, match=rf"run\.json.*no valid '{next(iter(change))}'"):
        load_run(tmp_path)
