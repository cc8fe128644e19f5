"""Comparing models on one test part: which runs are repeats, which can be paired, and the table's numbers."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import UNGROUPED
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.evaluation import bootstrap
from seizure_tf.evaluation.evaluate import Model, open_model, score_on_common_recordings
from seizure_tf.exported.describe import recorded_multiply_adds
from seizure_tf.exported.metadata import read_metadata
from seizure_tf.files import PathLike
from seizure_tf.phrases import counted, some_of
from seizure_tf.recordings.labels.wording import SeizureLabels
from seizure_tf.reports import plots
from seizure_tf.reports.comparison import Comparison
from seizure_tf.reports.events import curve_plot
from seizure_tf.runs.run import Run, load_run
from seizure_tf.scoring.windows import Array, defined, defined_mean

RATES = (2, 10)
"""The false alarms a day at which detectors are compared by default."""

_FEW_GROUPS = 10
_FEW_FALSE_ALARMS = 5
_INPUT = ("sfreq", "n_times", "n_chans", "channels", "conditioning")
_NO_PART_OF_A_CONFIGURATION = ("model", "data", "seed", "split_seed", "imports", "jobs", "scheduler")


@dataclass(frozen=True, eq=False)
class _Tested:
    """One model's results on its test part: by events, or by windows."""

    path: Path
    record: Mapping[str, Any]
    run: Run | None
    unit: str = "patient"
    """What the groups are."""
    groups: Array = field(default_factory=lambda: np.empty(0, str))
    """The name of each window's group, or of each patient."""
    events: Mapping[str, Any] | None = None
    windows: tuple[Array, Array, Array] | None = None
    """Their labels, their probabilities, and how many windows each stands for."""
    content: object = None
    """Equal for equal test signals and labels, between models that take the same input."""

    @property
    def title(self) -> str:
        return self.record["model"] if self.run else self.path.stem


def compare(
    *runs: PathLike | Run | Sequence[PathLike | Run],
    data: PathLike | None = None,
    paired: bool = True,
    false_alarms_per_day: float | Sequence[float] = RATES,
    out: PathLike | None = None,
    seizure_labels: SeizureLabels = (),
    imports: Sequence[PathLike] = (),
) -> Comparison:
    """Compare models with the first of them, on the same test data.

    Intervals are 95% percentile intervals over 2,000 draws of whole patients, or of recordings where patients
    are unknown. All models are scored under the same draws. Runs that differ only in their seeds are pooled
    into one row, which has their mean and standard deviation.

    Parameters
    ----------
    *runs : Run or path
        Runs or their folders, singly or in a list. With `data`, `.tflite` files and shipped models too.
    data : path or str, optional
        Labelled whole recordings, on which all are scored by events. By default, the runs' own test parts.
    paired : bool, default True
        Whether to give each model's difference from the first. That needs equal test parts.
    false_alarms_per_day : float or sequence of float, default (2, 10)
        The rates at which detectors' sensitivities are compared.
    out : path, optional
        A folder for the table as CSV and LaTeX, and the plots as PDF.
    seizure_labels : sequence of str, optional
        Further texts that mark a seizure in the labels of `data`.
    imports : sequence of path, optional
        Python files that define the runs' custom layers.

    Returns
    -------
    Comparison
        A row for each configuration.

    Raises
    ------
    InputError
        If `paired` and the test parts differ. The message says how.

    Examples
    --------
    >>> runs = [seizure_tf.train(name, data="bonn") for name in ("c-lstm", "edge-cnn")]  # doctest: +SKIP
    >>> seizure_tf.compare(runs, out="paper").rows[1]["accuracy_difference"]  # doctest: +SKIP
    """
    sources: list[Any] = [
        one for given in runs for one in (given if isinstance(given, list | tuple) else [given])
    ]
    rates = list(dict.fromkeys(np.ravel(false_alarms_per_day).tolist()))
    if not sources:
        raise InputError("There is nothing to compare. Give the folders of two or more runs.")
    if not rates or not all(0 <= rate < np.inf for rate in rates):
        raise InputError(f"--false-alarms-per-day is {rates}. Give a rate of 0 or more, such as 2.")
    models = [_open(source, imports, data is not None) for source in sources]
    tested = [
        _Tested(m.path, m.run.record if m.run else asdict(read_metadata(m.path)), m.run) for m in models
    ]
    if data is None:
        tested = _on_own_test_parts(tested)
    else:
        tested = list(map(_with_events, tested, score_on_common_recordings(models, data, seizure_labels)))
    repeats = _named(_pooled(tested))
    parts = _test_parts(repeats, paired) if data is None else dict.fromkeys(tested, 0)

    names, notes = np.unique(np.concatenate([one.groups for one in tested])), _caveats(tested, rates)
    draws = {one: _draws(one, names, rates) for one in tested}
    means = {
        name: {metric: _mean(same, parts, draws, metric) for metric in draws[same[0]]}
        for name, same in repeats.items()
    }
    rows, first = list[dict[str, Any]](), next(iter(means.values()))
    for name, same in repeats.items():
        row = {"model": name, "runs": [str(one.path) for one in same], **_cost(same, notes)}
        for metric, mean in means[name].items():
            values = np.array([draws[one][metric][0] for one in same])
            spread = values.std(ddof=1) if len(same) > 1 else np.nan
            row |= _estimate(metric, mean, len(names)) | {f"{metric}_std": defined(spread)}
            if paired and len(repeats) > 1:
                difference = mean - first[metric] + (0 if rows else np.nan)
                row |= _estimate(f"{metric}_difference", difference, len(names))
        rows.append(row)
    own_data = ", ".join(dict.fromkeys(str(one.record["trained_on"].get("data")) for one in tested))
    title, unit = own_data if data is None else str(data), tested[0].unit
    result = Comparison(title, tuple(first), unit, len(names), rows, notes, lambda: _plots(repeats))
    if out is not None:
        result.write(out)
    return result


def _open(source: PathLike | Run, imports: Sequence[PathLike], has_data: bool) -> Model:
    if not isinstance(source, str | os.PathLike | Run):
        raise InputError(f"A {type(source).__name__} cannot be compared. Give the runs that `train` returns.")
    model = open_model(source, imports)
    if model.info.alarm:
        raise InputError(
            f"{model.path} is a predictor, and `compare` takes classifiers and detectors. Its run's report "
            "sets it against LDA, an SVM and chance."
        )
    if not has_data and (model.run is None or model.run.kind == "adapted"):
        what = "an adapted run" if model.run else "an exported file"
        raise InputError(
            f"{model.path} is {what}, which holds no test part. Give --data with whole recordings."
        )
    return model


def _on_own_test_parts(models: list[_Tested]) -> list[_Tested]:
    tested = [_with_stored_results(model) for model in models]
    for other in tested[1:]:
        if bool(other.events) != bool(tested[0].events):
            raise InputError(
                f"Of {tested[0].path} and {other.path}, one was tested by events and one by windows. Give "
                "--data with whole recordings, to score both by events."
            )
        if (classes := list(other.record["classes"])) != list(tested[0].record["classes"]):
            raise InputError(
                f"{tested[0].path} tells apart {', '.join(tested[0].record['classes'])}, and {other.path} "
                f"{', '.join(classes)}. Train both with one --task."
            )
    if len({one.unit for one in tested}) > 1:  # an older run knows only its windows' recordings
        return [_with_stored_results(model, by_recording=True) for model in models]
    return tested


def _with_stored_results(model: _Tested, by_recording: bool = False) -> _Tested:
    """Of a cross-validation, every fold's: each window or patient is then tested once."""
    assert model.run is not None
    metrics, trained_on = model.run.metrics, model.record["trained_on"]
    n_folds = metrics.get("cross_validation", {}).get("n_folds", 0)
    folds = [load_run(model.path / "folds" / str(n + 1)) for n in range(n_folds)] or [model.run]
    unit, parts, content = trained_on.get("grouped_by", "recording"), [], 0
    for fold in folds:
        stored = fold.windows("test")
        windows = zip(stored.x, stored.labels, strict=True)
        hashes = [hashlib.sha256(x.tobytes() + b"%d" % y).hexdigest() for x, y in windows]
        content += sum(int(digest, 16) for digest in hashes)  # a sum, since the order does not matter
        groups = stored.groups
        if stored.recordings is None:
            groups, unit = np.array(hashes), UNGROUPED
        elif groups is None or by_recording:
            groups, unit = stored.recordings, "recording"
        n_true = np.sum(fold.metrics["test"]["window"]["confusion"], axis=1)
        counts_as = n_true[stored.labels] / np.bincount(stored.labels)[stored.labels]
        parts.append((groups, stored.labels, fold.test_probabilities(), counts_as))
    groups, labels, probabilities, counts_as = map(np.concatenate, zip(*parts, strict=True))
    model = replace(model, windows=(labels, probabilities, counts_as))
    if events := (metrics.get("cross_validation") or metrics["test"]).get("events"):
        return replace(_with_events(model, events), content=trained_on.get("checksum"))
    if folds[0].kind == "detector":
        raise InputError(
            f"{model.path} is a fold of an unfinished run, and has no results by event yet. Finish the run "
            "with `seizure-tf train --resume`."
        )
    return replace(model, unit=unit, groups=groups, content=content)


def _with_events(model: _Tested, events: Mapping[str, Any]) -> _Tested:
    return replace(model, events=events, groups=np.array([row["name"] for row in events["patients"]]))


def _configuration(one: _Tested) -> dict[str, Any]:
    """All that repeats have in common. An older run lacks the settings that are unset by default."""
    record = one.record
    if one.run is None:
        return {"file": one.path.name, "folder": one.path.parent}
    settings = {k: v for k, v in record.get("settings", {}).items() if k not in _NO_PART_OF_A_CONFIGURATION}
    recipe = dict(record.get("recipe") or {})
    found = {"data": record["trained_on"]["data"], **settings, **recipe.pop("augmentation", {}), **recipe}
    found |= {key: record.get(key) for key in ("model", "n_weights", "own_model", *_INPUT)}
    found["checksum"] = record["trained_on"].get("checksum")
    return {key: value for key, value in found.items() if value not in (None, [], ())}


def _pooled(tested: Sequence[_Tested]) -> list[list[_Tested]]:
    """The repeats of each configuration. A second run with the same seeds is no repeat, and gets a row."""

    def seeds(one: _Tested) -> tuple[Any, Any]:
        return one.record.get("seed"), one.record["trained_on"].get("seed")

    rows: list[list[_Tested]] = []
    for one in tested:
        alike = (row for row in rows if _configuration(row[0]) == _configuration(one))
        if row := next((row for row in alike if seeds(one) not in map(seeds, row)), None):
            row.append(one)
        else:
            rows.append([one])
    return rows


def _named(rows: list[list[_Tested]]) -> dict[str, list[_Tested]]:
    """By the model's name, with the setting that tells its rows apart, or else the run's folder."""
    named: dict[str, list[_Tested]] = {}
    for row in rows:
        name = row[0].title
        alike = [_configuration(other[0]) for other in rows if other[0].title == name]
        if len(alike) > 1:
            keys = (key for one in alike for key in one if key not in ("checksum", "file", "folder"))
            key = next((k for k in keys if len({str(one.get(k)) for one in alike}) == len(alike)), None)
            setting = f"{key}={_configuration(row[0]).get(key or '')}"
            name += f" ({setting if key and len(setting) < 32 else row[0].path.resolve().name})"
        named[name if name not in named else f"{name} #{len(named) + 1}"] = row
    return named


def _test_parts(repeats: Mapping[str, list[_Tested]], paired: bool) -> dict[_Tested, int]:
    """Each run's test part, by number. To be paired, every row must have been tested on the same ones."""
    distinct: list[_Tested] = []
    parts = {}
    for one in (one for same in repeats.values() for one in same):
        parts[one] = next(
            (n for n, other in enumerate(distinct) if not _how_they_differ(other, one)), len(distinct)
        )
        distinct += [one] * (parts[one] == len(distinct))
    first, *others = repeats.values()
    for same in others if paired else ():
        for row, lacking in ((same, first), (first, same)):
            if lone := next((one for one in row if parts[one] not in map(parts.get, lacking)), None):
                a, b = (lacking[0], lone) if lacking is first else (lone, lacking[0])
                raise InputError(
                    f"{a.path} and {b.path} have different test parts, so they cannot be paired: "
                    f"{_how_they_differ(a, b)}. Train them with the same --data, --split, --folds and "
                    "--split-seed, or give --unpaired for a table without differences."
                )
    return parts


def _how_they_differ(a: _Tested, b: _Tested) -> str:
    """Empty for equal test parts. Models with other windows count as equal if they test the same groups."""
    one, other = (
        {
            "data set": t.record["trained_on"]["data"],
            "split": t.record["trained_on"]["split"],
            "number of folds": t.record["metrics"].get("cross_validation", {}).get("n_folds", 1),
            "split's seed": t.record["trained_on"].get("seed"),
        }
        for t in (a, b)
    )
    causes = [f"the {key} is {one[key]} against {other[key]}" for key in one if one[key] != other[key]]
    in_a, in_b = set(a.groups.tolist()), set(b.groups.tolist())
    if in_a != in_b:
        found = f"they test {len(in_a):,} and {len(in_b):,} {a.unit}s, {len(in_a & in_b):,} of them in common"
        found += f" (not {some_of(sorted(in_a ^ in_b), 3)})" * (a.unit != UNGROUPED)
    elif all(a.record.get(key) == b.record.get(key) for key in _INPUT):
        found = f"their {a.unit}s have the same names, but other samples or labels" * (a.content != b.content)
    elif {one["split"], other["split"]} != {"grouped"}:
        found = "they test single windows, and cut them differently"
    else:
        found = "only the names agree" * (
            one["data set"] != other["data set"] or _seizures(a) != _seizures(b)
        )
    return "; ".join([found, *causes]) if found else ""


def _seizures(one: _Tested) -> set[tuple[str, int]]:
    return {(row["name"], row["n_seizures"]) for row in one.events["patients"]} if one.events else set()


def _draws(one: _Tested, names: Array, rates: Sequence[float]) -> dict[str, Array]:
    """Each metric on the data as it is, and then under every draw of `names`."""
    groups, blocks = np.searchsorted(names, one.groups), []
    for weights in bootstrap.draws(len(names)):
        if one.events:
            blocks.append(bootstrap.event_metrics(weights, groups, one.events, rates))
        elif one.windows:
            blocks.append(bootstrap.window_metrics(weights, groups, *one.windows))
    return {metric: np.concatenate([block[metric] for block in blocks]) for metric in blocks[0]}


def _mean(
    same: list[_Tested], parts: Mapping[_Tested, int], draws: Mapping[_Tested, dict[str, Array]], metric: str
) -> Array:
    """Each test part counts alike, however often it was repeated, so that differences stay paired."""
    by_part = (
        [draws[one][metric] for one in same if parts[one] == part] for part in {parts[one] for one in same}
    )
    return defined_mean([np.mean(repeats, axis=0) for repeats in by_part])


def _estimate(key: str, draws: Array, n_groups: int) -> dict[str, float | None]:
    known = draws[1:][np.isfinite(draws[1:])]
    low, high = np.percentile(known, [2.5, 97.5]) if len(known) and n_groups > 1 else (np.nan, np.nan)
    if low == high and not key.endswith("_difference"):  # no error was seen, which proves no certainty
        low = high = np.nan
    return {key: defined(draws[0]), f"{key}_low": defined(low), f"{key}_high": defined(high)}


def _cost(same: list[_Tested], notes: list[str]) -> dict[str, Any]:
    """A detector's multiply-adds are for a second of signal, since detectors differ in their hop."""
    model, record = same[0], same[0].record
    sizes = [export["size_bytes"] for one in same for export in one.record.get("exports", ())[-1:]]
    if model.run is None:
        sizes, count = [model.path.stat().st_size], recorded_multiply_adds(record["export"])
    else:
        try:
            count = _multiply_adds(model.run)
        except (SeizureTfError, ImportError) as error:
            count = None
            notes.append(f"The multiply-adds of {model.path} are unknown: {error}")
    if count and model.events:
        count = round(count / (record.get("hop_s") or 1))
    size, n_weights = sizes[0] if sizes else None, record.get("n_weights")
    return {"n_runs": len(same), "n_weights": n_weights, "size_bytes": size, "multiply_adds": count}


def _multiply_adds(run: Run) -> int:
    """For one window, as an export counts them before any compression."""
    model = run.load_model()  # first, since it starts TensorFlow quietly
    from seizure_tf.export.lowering.lower import lower
    from seizure_tf.export.streaming import streaming_graph

    graph = streaming_graph(model.layers[-1], None)[0] if run.info.streaming else lower(model)
    return graph.multiply_adds


def _caveats(tested: Sequence[_Tested], rates: Sequence[float]) -> list[str]:
    notes, first = [], tested[0]
    if (n_groups := len(set(first.groups.tolist()))) < _FEW_GROUPS:
        notes.append(f"With only {counted(n_groups, first.unit)} to resample, the intervals are unreliable.")
    for one in tested:
        if one.events and one.record["trained_on"].get("simulated"):
            notes.append("The training data is simulated, so the results say nothing about real recordings.")
        if one.events and "steps" not in one.events["patients"][0]:
            notes.append(f"{one.path} has no curve for each patient. For its intervals, give --data.")
        elif not one.events:
            notes += one.record["trained_on"].get("notes", ())
    if first.events:
        notes.append(
            "For equal false alarms, each model's threshold is set on the test data, which flatters all."
        )
        if first.windows:
            notes.append(
                "ROC, precision-recall and confusion plots are for a sample of single windows of one "
                "channel, without the event rule or a baseline."
            )
        hours = first.events["hours"]
        if few := [f"{rate:g}" for rate in rates if rate * hours / 24 < _FEW_FALSE_ALARMS]:
            notes.append(
                f"{hours:.3g} h of background is too little to set {' or '.join(few)} a day reliably."
            )
    return list(dict.fromkeys(notes))


def _plots(repeats: Mapping[str, list[_Tested]]) -> dict[str, Any]:
    """Matplotlib figures, by the stem of their file."""
    first, figures = next(iter(repeats.values()))[0], {}
    events = {name: [one.events for one in same if one.events] for name, same in repeats.items()}
    if all(same and all(one["hours"] and one["n_seizures"] for one in same) for same in events.values()):
        figures["operating-curve"] = curve_plot(events)
    if first.windows:
        classes, n = first.record["classes"], len(first.record["classes"])
        windows = {name: [one.windows for one in same if one.windows] for name, same in repeats.items()}
        curves = {name: [(labels, p) for labels, p, _ in same] for name, same in windows.items()}
        counts = {
            name: np.mean(
                [np.bincount(y * n + p.argmax(axis=1), w, n * n).reshape(n, n) for y, p, w in same], 0
            )
            for name, same in windows.items()
        }
        figures["roc"] = plots.curves_by_class(curves, classes, is_roc=True)
        figures["precision-recall"] = plots.curves_by_class(curves, classes, is_roc=False)
        figures["confusion"] = plots.confusion(counts, classes)
    histories = {
        name: same[0].record["history"] for name, same in repeats.items() if same[0].record.get("history")
    }
    if histories:
        figures["training"] = plots.learning_curves(histories)
    return figures
