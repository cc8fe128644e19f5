"""A run's `report.html`."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.reports import plots, tables
from seizure_tf.reports.compression import compression_section
from seizure_tf.reports.events import event_section
from seizure_tf.reports.page import Html, figure, heading, join, notice, page, paragraph, table
from seizure_tf.reports.predictor_page import prediction_section
from seizure_tf.schema import kind_of
from seizure_tf.scoring.windows import METRIC_TITLES, format_metric, score_decisions

_WORST_MISTAKES = 6


def run_report(record: Mapping[str, Any], test: WindowArrays, probabilities: NDArray[np.float32]) -> str:
    """The page for the content of `run.json`, the stored test windows and their predictions."""
    classes, scores = record["classes"], record["metrics"].get("test")
    grouped_by = record["trained_on"].get("grouped_by", "recording")
    folds = record["metrics"].get("cross_validation")
    events = (folds or scores).get("events")
    summary = join(
        paragraph(f"{tables.origin_sentence(record)}. {record['n_weights']:,} weights."),
        *map(notice, record["trained_on"].get("notes", ())),
        prediction_section(record["prediction"]) if kind_of(record) == "predictor" else None,
        event_section(events) if events else None,
        _cross_validation(folds, grouped_by) if folds else None,
    )
    if not scores:  # the model was fitted on everybody, after the folds
        return page(f"Run {record['name']}", summary, _learning(record))
    confusion = plots.confusion({"": scores["window"]["confusion"]}, classes)
    return page(
        f"Run {record['name']}",
        summary,
        paragraph("The rest of this page is about the first fold, whose model the run holds.")
        if folds
        else None,
        compression_section(record) if record.get("compression") else None,
        heading("Test results"),
        table(*tables.overall_table(scores)),
        paragraph(tables.interval_sentence(scores["window"].get("accuracy_interval"), grouped_by)),
        _exports(record["exports"], score_decisions(test.labels, probabilities, classes)),
        _learning(record),
        heading("Confusion matrix"),
        figure(confusion, "Test windows by true and predicted class."),
        *(table(*tables.class_table(scores, level)) for level in ("window", "recording") if level in scores),
        heading("ROC and precision-recall curves"),
        figure(plots.roc_and_precision_recall(test.labels, probabilities, classes), "On the test windows."),
        _mistakes(record, test, probabilities),
    )


def _cross_validation(summary: Mapping[str, Any], grouped_by: str) -> Html:
    return join(
        heading("Cross-validation"),
        table(*tables.folds_table(summary)),
        paragraph(tables.interval_sentence(summary["accuracy_interval"], grouped_by)),
    )


def _learning(record: Mapping[str, Any]) -> Html:
    if not record.get("history"):
        return join()
    caption = f"Epoch {record['best_epoch']} was kept. Training metrics are for the augmented windows."
    return join(
        heading("Learning curves"),
        figure(plots.learning_curves({"": record["history"]}, record["best_epoch"]), caption),
    )


def _exports(exports: Sequence[Mapping[str, Any]], keras_scores: Mapping[str, Any]) -> Html:
    if not exports:
        return join()
    columns = [keras_scores, *(export["metrics"]["test"]["window"] for export in exports)]
    rows = [
        [title, *(format_metric(m, scores[m]) for scores in columns)] for m, title in METRIC_TITLES.items()
    ]
    parities = [export["parity"] for export in exports]
    errors = [f"{parity['max_probability_error']:.2g}" for parity in parities]
    rows += [
        ["Agreement with Keras (validation)", "", *(f"{parity['agreement']:.2%}" for parity in parities)],
        ["Largest probability error (validation)", "", *errors],
        ["Size", "", *(f"{export['size_bytes'] / 1000:,.1f} KB" for export in exports)],
    ]
    return join(
        heading("Keras and TFLite"),
        table(["On the test windows", "Keras", *(f"TFLite {e['precision']}" for e in exports)], rows),
        paragraph("Files: " + ", ".join(PurePath(export["file"]).name for export in exports)),
    )


def _mistakes(record: Mapping[str, Any], test: WindowArrays, probabilities: NDArray[np.float32]) -> Html:
    classes, predicted = record["classes"], probabilities.argmax(axis=1)
    wrong = np.flatnonzero(predicted != test.labels)
    if not len(wrong):
        return join(heading("Worst mistakes"), paragraph("No test window was classified wrongly."))
    worst: dict[str, int] = {}
    for i in wrong[np.argsort(probabilities[wrong, test.labels[wrong]], kind="stable")].tolist():
        worst.setdefault(f"Window {i}" if test.recordings is None else str(test.recordings[i]), i)
    shown = list(worst.items())[:_WORST_MISTAKES]
    titles = [
        name[-24:]
        + ("" if test.onsets_s is None else f" at {test.onsets_s[i]:.0f} s")
        + f": {classes[test.labels[i]]}, taken for {classes[predicted[i]]} ({probabilities[i].max():.0%})"
        for name, i in shown
    ]
    plot = plots.traces(test.x[[i for _, i in shown]], record["sfreq"], titles)
    caption = "The test windows whose true class got the lowest probability, one for each recording."
    return join(heading("Worst mistakes"), figure(plot, caption))
