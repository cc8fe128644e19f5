"""Xu et al. 2020, doi:10.3389/fnins.2020.578126: tables 1 to 3, figure 8, and our other models."""

from typing import Any

from seizure_tf.datasets.public.bonn import N_TIMES, SFREQ
from seizure_tf.papers.contenders import LSTM_WIDTHS, TITLES
from seizure_tf.papers.reproduce import Findings, Settings, Table
from seizure_tf.papers.study import Outcomes, choose_data, repeated, run_trials
from seizure_tf.papers.trial import Protocol, Trial
from seizure_tf.reports.page import figure
from seizure_tf.reports.plots import bars, learning_curves

TASKS = ("binary", "five-class")
PROTOCOLS = {"paper": Protocol("rows", test_share=0.1), "grouped": Protocol("grouped")}
OTHER_MODELS = ("edge-cnn", "c-lstm", "bilstm", "spectral-gb")

METRICS = {"Accuracy": "accuracy", "Precision": "precision", "Recall": "sensitivity", "F1": "f1"}
# Tables 1 and 2, in the order of METRICS.
CLAIMED = {
    "binary": {
        "dnn": (96.35, 95.18, 87.50, 91.18),
        "cnn": (97.13, 94.24, 92.34, 93.28),
        "cnn-lstm": (99.39, 98.39, 98.79, 98.59),
    },
    "five-class": {
        "dnn": (68.78, 67.63, 67.67, 66.91),
        "cnn": (67.30, 67.73, 66.76, 67.05),
        "cnn-lstm": (82.00, 81.78, 81.70, 81.56),
    },
}
# Table 3, and figure 8 by the margins that the text gives: accuracy in the order of TASKS.
CLAIMED_BY_WIDTH = {
    "cnn-lstm-32": (99.22, 80.78),
    "cnn-lstm": (99.39, 82.00),
    "cnn-lstm-128": (99.04, 79.48),
    "cnn-lstm-192": (99.39, 80.70),
    "cnn-lstm-256": (99.39, 78.61),
}
CLAIMED_BY_METHOD = {
    "k-nn": (92.30, 47.43),
    "svm": (93.96, 65.13),
    "tree": (94.04, 47.95),
    **{name: (CLAIMED["binary"][name][0], CLAIMED["five-class"][name][0]) for name in CLAIMED["binary"]},
}

COLUMNS = ("Paper", "Ours, paper's split", "Ours, grouped")
NOTES = (
    "Results are in percent. The paper's split draws 10% of the windows at random, so that nearly every test "
    "window has neighbours from its recording in training. The grouped split tests on recordings never seen.",
    "The paper lowers its learning rate by watching the test set. Here a validation part does that, and "
    "chooses the epoch; under the paper's split it is a tenth of the training windows.",
)


def plan(settings: Settings) -> list[Trial]:
    # Bonn's windows of 178 samples are UCI's rows, and Bonn's grouped split is the other models' default.
    data = choose_data(settings, "bonn", "uci")
    trials = []
    for model in dict.fromkeys(["cnn-lstm", *CLAIMED_BY_METHOD, *OTHER_MODELS, *LSTM_WIDTHS]):
        for task in TASKS:
            for name, protocol in PROTOCOLS.items():
                facets = {"model": model, "task": task, "protocol": name}
                trial = Trial(model, data, task, protocol, N_TIMES, SFREQ, facets=facets)
                trials += repeated(trial, settings)
    return trials


def run(settings: Settings) -> Findings:
    outcomes = run_trials(plan(settings), settings)
    tables = [
        _metrics_table("Table 1: seizure against the rest", outcomes, "binary"),
        _metrics_table("Table 2: five classes", outcomes, "five-class"),
        _accuracy_table("Table 3: accuracy by the LSTMs' width", outcomes, CLAIMED_BY_WIDTH),
        _accuracy_table("Figure 8: accuracy by method", outcomes, CLAIMED_BY_METHOD),
        _accuracy_table("Not in the paper: accuracy of other models", outcomes, dict.fromkeys(OTHER_MODELS)),
        _intervals_table(outcomes),
    ]
    return outcomes.findings("Xu et al. 2020: 1D CNN-LSTM", tables, NOTES, _figures(outcomes))


def _ours(outcomes: Outcomes, metric: str = "accuracy") -> list[str]:
    return [outcomes.where(protocol=protocol).cell(metric) for protocol in PROTOCOLS]


def _metrics_table(title: str, outcomes: Outcomes, task: str) -> Table:
    rows = [
        [TITLES[model], label, f"{claim:.2f}", *_ours(found, metric)]
        for model, claims in CLAIMED[task].items()
        if (found := outcomes.where(model=model, task=task))
        for (label, metric), claim in zip(METRICS.items(), claims, strict=True)
    ]
    return Table(title, ("Model", "Metric", *COLUMNS), rows)


def _accuracy_table(title: str, outcomes: Outcomes, claimed: dict[str, Any]) -> Table:
    rows = [
        [task, TITLES[model], f"{claims[place]:.2f}" if claims else "", *_ours(found)]
        for place, task in enumerate(TASKS)
        for model, claims in claimed.items()
        if (found := outcomes.where(model=model, task=task))
    ]
    return Table(title, ("Task", "Model", *COLUMNS), rows)


def _intervals_table(outcomes: Outcomes) -> Table:
    rows = [
        [task, TITLES[model], *(found.where(protocol=name).interval_cell() for name in PROTOCOLS)]
        for task in TASKS
        for model in (*CLAIMED[task], *OTHER_MODELS)
        if (found := outcomes.where(model=model, task=task))
    ]
    note = "They come from resampling recordings."
    return Table("95% intervals of the accuracy", ("Task", "Model", *COLUMNS[1:]), rows, note)


def _figures(outcomes: Outcomes) -> list[Any]:
    figures = []
    for place, task in enumerate(TASKS):
        for protocol in PROTOCOLS:
            histories = {
                TITLES[model]: found.results[0]["history"]
                for model in CLAIMED[task]
                if (found := outcomes.where(model=model, task=task, protocol=protocol))
            }
            if histories:
                caption = f"As figures 5 to 7, with validation in place of test: {task}, {protocol} split."
                figures.append(figure(learning_curves(histories), caption))
        accuracies = {
            TITLES[model]: [[claims[place] / 100]]
            + [found.where(protocol=protocol).values("accuracy") for protocol in PROTOCOLS]
            for model, claims in CLAIMED_BY_METHOD.items()
            if (found := outcomes.where(model=model, task=task))
        }
        if accuracies:
            figures.append(figure(bars(accuracies, COLUMNS, "Accuracy"), f"As figure 8: {task}."))
    return figures
