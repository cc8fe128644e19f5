"""A predictor's results for one patient: the metrics, each seizure's timeline, and the feature matrices."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.reports.page import Html, figure, heading, join, paragraph, table
from seizure_tf.reports.plots import new_figure
from seizure_tf.reports.tables import Table
from seizure_tf.scoring.prediction import SUMMARY_HEADER, summary_cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WARNING_COLOUR, _FALSE_COLOUR, _LATE_COLOUR = "tab:green", "tab:red", "tab:orange"
_SEIZURE_HEADER = ("Seizure", "Onset", "Warning", "False alarms", "Margin", "Accuracy: CNN", "LDA", "SVM")
_ROWS_OF_A_HALF = ("all", *(f"{low}–{low + 16}" for low in range(0, 128, 16)))

Result = Mapping[str, Any]


def classifier_table(result: Result) -> Table:
    """The CNN and the baselines, over all the tested seizures."""
    rows = [
        [name.upper(), *summary_cells(summary), f"{summary['trial_accuracy']:.1%}"]
        for name, summary in result["summary"].items()
    ]
    return ["Classifier", *SUMMARY_HEADER, "Trial accuracy"], rows


def rule_sentence(alarm: Mapping[str, Any]) -> str:
    return (
        f"An alarm rises after {alarm['consecutive']} pre-ictal trials in a row, and not again for "
        f"{alarm['refractory_s'] / 60:g} minutes. It is a warning if the seizure starts "
        f"{alarm['horizon_s'] / 60:g} to {alarm['preictal_s'] / 60:g} minutes later."
    )


def prediction_section(result: Result) -> Html:
    """For a run's page, whose other sections are about one fold."""
    return join(
        heading("Warnings" + (" (simulated patient)" if result["simulated"] else "")),
        paragraph(
            f"Each seizure is tested by a model that never saw it. {rule_sentence(result['alarm'])} "
            "Chance and p are those of a random predictor with as many false alarms."
        ),
        patient_details(result),
        paragraph("The rest of this page is about the last fold, whose model the run holds, trial by trial."),
    )


def patient_details(result: Result) -> Html:
    origin = "Simulated. " if result["simulated"] else ""
    return join(
        table(*classifier_table(result)),
        table(_SEIZURE_HEADER, map(_seizure_cells, result["folds"])),
        figure(
            _timelines(result["folds"], result["alarm"]),
            f"{origin}The CNN's pre-ictal probability in each fold's test time, averaged over neighbouring "
            "trials. Alarms: red is false, green a warning, and orange too late.",
        ),
        figure(
            _feature_matrices(result["mean_features"]),
            f"{origin}The mean feature matrix of the last fold's test trials. Filter 1 favours pre-ictal "
            "training trials most, and filter 18 inter-ictal ones.",
        ),
    )


def _seizure_cells(fold: Result) -> list[object]:
    results, score = fold["classifiers"], fold["classifiers"]["cnn"]["score"]
    false_alarms = f"{score['n_false']} in {score['interictal_s'] / 3600:.1f} h"
    margin = f"{fold['margin_s'] / 60:g} min"
    accuracies = [f"{results[name]['n_right'] / fold['n_test']:.1%}" for name in ("cnn", "lda", "svm")]
    return [fold["seizure"] + 1, fold["place"], _verdict(score), false_alarms, margin, *accuracies]


def _verdict(score: Mapping[str, Any]) -> str:
    if not score["leads_s"]:
        return "not scored"
    if score["leads_s"][0] is None:
        return "too late" if score["n_late"] else "none"
    return f"{score['leads_s'][0] / 60:.1f} min before"


def _timelines(folds: Sequence[Result], alarm: Mapping[str, Any]) -> "Figure":
    plot = new_figure(9.6, 0.6 + 0.85 * len(folds))
    grid = plot.subplots(len(folds), 2, squeeze=False, sharex="col", sharey=True, width_ratios=(3, 2))
    too_late_min = -alarm["horizon_s"] / 60
    for (between, before), fold in zip(grid, folds, strict=True):
        for axes, name in ((between, "interictal"), (before, "preictal")):
            series = fold["timeline"][name]
            axes.plot(series["times"], series["probabilities"], linewidth=1)
            axes.axhline(0.5, color="gray", linewidth=0.6, linestyle=":")
            for time in series["alarms"]:
                in_time = _WARNING_COLOUR if time <= too_late_min else _LATE_COLOUR
                axes.axvline(time, color=_FALSE_COLOUR if axes is between else in_time, linewidth=2)
        before.axvspan(too_late_min, 0, color="gray", alpha=0.15, linewidth=0)
        between.set(ylabel=f"Seizure {fold['seizure'] + 1}", ylim=(-0.05, 1.05), yticks=(0, 1))
    grid[-1, 0].set(xlabel="Hours of inter-ictal test signal", xlim=(0, None))
    grid[-1, 1].set(xlabel="Minutes to the onset", xlim=(-alarm["preictal_s"] / 60, 0))
    return plot


def _feature_matrices(means: Mapping[str, Sequence[Sequence[float]]]) -> "Figure":
    plot = new_figure(9.6, 4.2)
    row = plot.subplots(1, len(means), squeeze=False, sharey=True)[0]
    limit = max(float(np.abs(list(means.values())).max()), 1.0)
    for axes, (name, matrix) in zip(row, means.items(), strict=True):
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.axhline(len(_ROWS_OF_A_HALF) - 0.5, color="black", linewidth=0.8)
        axes.set_xticks([0, 5, 11, 17], ["1", "6", "12", "18"])
        axes.set(title=name.capitalize(), xlabel="Spatial filter")
    row[0].set_yticks(range(2 * len(_ROWS_OF_A_HALF)), 2 * _ROWS_OF_A_HALF, fontsize=8)
    row[0].set_ylabel("Band in Hz (first half above, second below)")
    plot.colorbar(image, ax=row, label="Standard deviations of the training trials")
    return plot
