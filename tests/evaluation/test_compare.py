"""`compare`, on runs whose predictions are made up so that the right results are known."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from seizure_tf import InputError, compare, evaluate, score_windows
from seizure_tf.evaluation import bootstrap
from tests.detection.signals import eeg, write_edf, write_scalp_detector

STORED = Path(__file__).parents[1] / "compatibility/format-1/run"
N_PATIENTS, N_EACH = 30, 20
PATIENTS = np.repeat([f"p{n:02}" for n in range(N_PATIENTS)], N_EACH)
LABELS = np.arange(len(PATIENTS)) % 2


@pytest.fixture
def uncounted(monkeypatch):
    monkeypatch.setattr("seizure_tf.evaluation.compare._multiply_adds", lambda run: 12_345)


def write_run(
    path, wrong, *, model="net", seed=0, split_seed=0, groups=PATIENTS, gain=1, events=None, **recipe
):
    """`wrong` says which of the test windows it classifies wrongly."""
    record = json.loads((STORED / "run.json").read_text())
    p = np.where(wrong != LABELS, 0.9, 0.1)
    probabilities = np.stack([1 - p, p], axis=1)
    record |= {"model": model, "seed": seed, "recipe": record["recipe"] | recipe, "exports": []}
    record["trained_on"] |= {"seed": split_seed, "grouped_by": "patient"}
    record["metrics"]["test"] = score_windows(LABELS, probabilities, record["classes"]) | {"events": events}
    path.mkdir(parents=True)
    (path / "run.json").write_text(json.dumps(record))
    x = gain * np.arange(len(LABELS), dtype=np.float32)[:, None, None]
    arrays = {
        "x": x,
        "labels": LABELS,
        "groups": groups,
        "recordings": np.char.add(groups, LABELS.astype(str)),
    }
    np.savez(
        path / "windows.npz", test_probabilities=probabilities, **{f"test_{k}": v for k, v in arrays.items()}
    )
    return path


def wrong_by_patient(counts):
    return np.arange(len(LABELS)) % N_EACH < np.repeat(np.resize(counts, N_PATIENTS), N_EACH)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_a_draw_is_scored_as_if_its_windows_were_repeated(n_classes):
    rng = np.random.default_rng(0)
    groups, labels = rng.integers(12, size=300), rng.integers(n_classes, size=300)
    p = rng.dirichlet(np.ones(n_classes), 300).round(1) + 0.3 * np.eye(n_classes)[labels]  # with ties
    weights = rng.integers(3, size=(2, 12))
    found = bootstrap.window_metrics(weights, groups, labels, p, np.ones(300))
    repeated = np.repeat(np.arange(300), weights[1, groups])
    expected = score_windows(labels[repeated], p[repeated], list("abcd")[:n_classes])["window"]
    assert {name: values[1] for name, values in found.items()} == pytest.approx(
        {m: expected[m] for m in found}
    )
    assert found["mcc"][0] == pytest.approx(
        metrics.matthews_corrcoef(labels, p.argmax(1), sample_weight=weights[0, groups])
    )


def test_differences_are_paired_and_resample_patients(tmp_path, uncounted):
    errors = np.random.default_rng(0).integers(3, 16, N_PATIENTS)
    gains = np.resize([0, 1, 3], N_PATIENTS)
    first = write_run(tmp_path / "a", wrong_by_patient(errors))
    result = compare(first, write_run(tmp_path / "b", wrong_by_patient(errors - gains), model="mine"), first)
    a, b, again = result.rows

    assert (result.resampled_by, result.n_groups) == ("patient", N_PATIENTS)
    for row, key, values in (
        (a, "accuracy", 1 - errors / N_EACH),
        (b, "accuracy_difference", gains / N_EACH),
    ):
        interval = stats.bootstrap([values], np.mean, method="percentile", rng=0).confidence_interval
        assert row[key] == pytest.approx(values.mean())
        assert [row[f"{key}_low"], row[f"{key}_high"]] == pytest.approx(interval, abs=0.006)
    assert b["accuracy_low"] < a["accuracy_high"], "the intervals overlap, and only pairing shows the gain"
    assert b["accuracy_difference_low"] > 0
    assert (a["accuracy_difference"], again["accuracy_difference_high"]) == (None, 0)


def test_repeats_are_pooled_and_other_settings_are_not(tmp_path, uncounted):
    runs = [write_run(tmp_path / f"s{n}", wrong_by_patient(2 * n), seed=n) for n in (1, 2, 3)]
    runs.insert(1, write_run(tmp_path / "slow", wrong_by_patient(1), seed=4, learning_rate=0.001))
    table = compare(runs).to_pandas()
    assert table["n_runs"].to_dict() == {"net (learning_rate=0.006)": 3, "net (learning_rate=0.001)": 1}
    assert table.iloc[0][["accuracy", "accuracy_std"]].tolist() == pytest.approx([0.8, 0.1])
    assert table["accuracy_difference"].iloc[1] == pytest.approx(0.15)


def test_repeats_on_several_splits_are_paired_split_by_split(tmp_path, uncounted):
    def run(model, split_seed, seed, n_wrong):
        groups = np.char.add(PATIENTS, "x" * split_seed)
        path = tmp_path / f"{model}{seed}"
        return write_run(
            path, wrong_by_patient(n_wrong), model=model, seed=seed, split_seed=split_seed, groups=groups
        )

    runs = [run("a", 0, 0, 2), run("a", 0, 5, 2), run("a", 1, 1, 10), run("b", 0, 0, 1), run("b", 1, 1, 9)]
    row = compare(runs).rows[1]
    assert [row[f"accuracy_difference{end}"] for end in ("", "_low", "_high")] == pytest.approx([0.05] * 3)
    with pytest.raises(InputError, match=r"a1 and .*b0 have different test parts"):
        compare(runs[:-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"groups": np.char.replace(PATIENTS, "p29", "p30"), "split_seed": 1},
            "30 and 30 patients, 29 of them in common (not p29, p30); the split's seed is 0 against 1",
        ),
        ({"gain": 2}, "the same names, but other samples or labels"),
    ],
)
def test_other_test_parts_are_refused_unless_unpaired(cli, tmp_path, uncounted, change, message):
    runs = write_run(tmp_path / "a", False), write_run(tmp_path / "b", False, model="mine", **change)
    refused = cli("compare", *runs, "--out", tmp_path / "out")
    assert (refused.code, message in refused.err, (tmp_path / "out").exists()) == (2, True, False)
    unpaired = cli("compare", *runs, "--unpaired")
    assert (unpaired.code, "mine" in unpaired.out, "difference" in unpaired.out) == (0, True, False)


def test_a_stored_run_is_counted_and_written_with_its_name_as_text(cli, tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "copy")
    record = json.loads((copy / "run.json").read_text())
    (copy / "run.json").write_text(json.dumps(record | {"model": r"=50% $a_b\c"}))
    printed = json.loads(cli("compare", STORED, copy, "--out", tmp_path / "out", "--json").out)

    names = [
        "comparison.csv",
        "comparison.tex",
        "roc.pdf",
        "precision-recall.pdf",
        "confusion.pdf",
        "training.pdf",
    ]
    assert [Path(path).name for path in printed["files"]] == names
    assert all((tmp_path / "out" / name).read_bytes().startswith(b"%PDF") for name in names[2:])
    first, second = csv.DictReader((tmp_path / "out/comparison.csv").read_text().splitlines())
    assert float(first["auc"]) == pytest.approx(record["metrics"]["test"]["window"]["auc"])
    assert (first["n_weights"], first["size_bytes"], second["model"][:2]) == ("61538", "79280", "'=")
    assert r" & edge-cnn & =50\% \$a\_b\textbackslash{}c \\" in (tmp_path / "out/comparison.tex").read_text()

    from seizure_tf import load_run

    weighted = [layer for layer in load_run(STORED).load_model().layers if hasattr(layer, "kernel")]
    by_layer = sum(np.prod(one.kernel.shape) * np.prod(one.output.shape[1:-1]) for one in weighted)
    assert int(first["multiply_adds"]) == pytest.approx(by_layer, rel=0.02)


def test_detectors_are_compared_at_equal_false_alarms(workdir, uncounted):
    """Each patient has a seizure and a mimic. One model hears both, at a low threshold or a high one."""
    for number, (seizure, mimic) in enumerate([(1, 0), (1, 0), (0.27, 0.2), (0.25, 0.3)]):
        quiet = eeg(400, seed=number)
        signal = quiet + seizure * (eeg(400, [(20, 50)], seed=number) - quiet)
        signal += mimic * (eeg(400, [(250, 280)], seed=number) - quiet)
        marks = [(20, 30, "seizure")]
        write_edf(workdir / f"ward/sub-0{number}/a.edf", signal * [1, -1, -2, 2], annotations=marks)
    eager, strict = (write_scalp_detector(workdir / f"{t}.tflite", threshold=t) for t in (0.1, 0.999))
    result = compare(eager, strict, data="ward", false_alarms_per_day=[0, 100], out="out")

    a, b = result.rows
    assert (a["sensitivity"], b["sensitivity"], b["false_alarms_per_day"]) == (1, 0.5, 0)
    for row in (a, b):
        assert (row["sensitivity_at_0"], row["sensitivity_at_100"]) == (0.5, 1)
    assert b["sensitivity_at_0_difference_low"] == b["sensitivity_at_0_difference_high"] == 0
    assert a["sensitivity_at_0_low"] < 0.5 < a["sensitivity_at_0_high"]
    assert Path("out/operating-curve.pdf").is_file()

    events = evaluate(eager, data="ward").metrics["events"]
    older = events | {
        "patients": [{k: v for k, v in row.items() if k != "steps"} for row in events["patients"]]
    }
    runs = [
        write_run(workdir / name, False, model=name, events=e) for name, e in (("a", events), ("b", older))
    ]
    stored = compare(runs, false_alarms_per_day=0)
    assert [row["sensitivity_at_0"] for row in stored.rows] == [0.5, 0.5]
    assert [row["sensitivity_at_0_low"] for row in stored.rows] == [a["sensitivity_at_0_low"], None]
    assert any("plots are for a sample of single windows" in note for note in stored.notes)
    fold = write_run(workdir / "fold", False) / "run.json"
    fold.write_text(json.dumps(json.loads(fold.read_text()) | {"kind": "detector"}))
    with pytest.raises(InputError, match="is a fold of an unfinished run"):
        compare(runs[0], fold.parent)
    with pytest.raises(InputError, match="one was tested by events and one by windows"):
        compare(runs[0], STORED)
    with pytest.raises(InputError, match="is an exported file, which holds no test part"):
        compare(runs[0], eager)
