"""Fraiwan and Alkhodari 2020, doi:10.1109/ACCESS.2020.2989442: tables 1 to 4, and checks that it learns."""

import itertools
from typing import Any

import numpy as np

from seizure_tf.datasets.public import bern
from seizure_tf.datasets.registry import SIMULATED, on_disk
from seizure_tf.papers.reproduce import Findings, Settings, Table
from seizure_tf.papers.study import NOT_RUN, Outcomes, choose_data, repeated, run_trials
from seizure_tf.papers.trial import Protocol, Trial
from seizure_tf.reports.page import figure
from seizure_tf.reports.plots import before_and_after, roc_and_precision_recall
from seizure_tf.scoring.windows import METRIC_TITLES
from seizure_tf.training.classifier.splits import DEFAULT_FOLDS

FOLDS = (4, 6, 10)
METRICS = ("accuracy", "kappa", "mcc", "jaccard", "sensitivity", "specificity", "precision", "f1")
# Tables 1 and 2 in the order of METRICS, with focal as the positive class.
CLAIMED = {
    ("x", 4): (96.99, 93.97, 93.97, 94.15, 96.99, 96.99, 96.99, 96.99),
    ("x", 6): (97.15, 94.29, 94.29, 94.45, 97.22, 97.07, 97.07, 97.14),
    ("x", 10): (99.60, 99.20, 99.20, 99.20, 99.55, 99.65, 99.65, 99.60),
    ("y", 4): (98.73, 97.47, 97.47, 97.62, 98.49, 98.98, 98.99, 98.74),
    ("y", 6): (99.21, 98.43, 98.43, 98.63, 99.07, 99.36, 99.36, 99.21),
    ("y", 10): (99.40, 98.80, 98.80, 98.80, 99.49, 99.31, 99.31, 99.40),
}
# Tables 3 and 4, for 10 folds, as [true class][predicted class] in the order of bern.CLASSES.
CLAIMED_CONFUSION = {"x": ((3733, 17), (13, 3737)), "y": ((3731, 19), (26, 3724))}
# In windows of 20 s the checks' data gives about 90 updates, where the paper's gives 4,000. So they also run
# in windows of 1 s.
WINDOWS = {"20s": bern.N_SAMPLES, "1s": 512}
CHECKS = {"bonn": "Bonn, set F against set N", SIMULATED: "Simulated EEG"}

COLUMNS = ("Paper", "Ours, paper's folds", "Ours, grouped")
NOTE = (
    "Results are in percent, over the test signals of all folds. The paper trains on one channel at a time, "
    "and its folds already keep a pair on one side. Grouped is `train`'s default: five folds by pair, both "
    "channels in training, and validation pairs to choose the epoch."
)
_NOT_REPRODUCED = (
    f"The paper's result is not reproduced: this run used {{:,}} of its {bern.N_PAIRS:,} pairs. "
    "To test it, run `seizure-tf data fetch bern`, then `seizure-tf reproduce fraiwan2020`."
)


def plan(settings: Settings) -> list[Trial]:
    data, trials = choose_data(settings, "bern"), []

    def add(source: str, protocol: Protocol, /, **facets: str) -> None:
        n_times = WINDOWS[facets.setdefault("window", "20s")]
        trial = Trial("bilstm", source, "focal", protocol, n_times, bern.SFREQ, facets=facets)
        trials.extend(repeated(trial, settings, DEFAULT_FOLDS))

    for channel, n_folds in CLAIMED:
        folds = Protocol("folds", n_folds=n_folds, channel=f"-{channel}")
        add(data, folds, data="bern", protocol="paper", channel=channel, folds=f"{n_folds}-fold")
    add(data, Protocol("grouped"), data="bern", protocol="grouped")
    for check in filter(on_disk, CHECKS):
        for window in WINDOWS:
            add(check, Protocol("grouped"), data=check, protocol="grouped", window=window)
    return trials


def run(settings: Settings) -> Findings:
    outcomes = run_trials(plan(settings), settings)
    on_bern = outcomes.where(data="bern")
    tables = [
        *(_metrics_table(on_bern, number, channel) for number, channel in enumerate(bern.CHANNELS, start=1)),
        _confusion_table(on_bern),
        _learning_table(outcomes),
    ]
    notes = [NOTE]
    n_pairs = len({s.group for s in on_bern.trials[0].dataset().segments}) if on_bern else 0
    if n_pairs != bern.N_PAIRS:
        notes.insert(0, _NOT_REPRODUCED.format(n_pairs))
    if not on_disk("bonn"):
        notes.append("The check on Bonn did not run. Get its data with `seizure-tf data fetch bonn`.")
    title = "Fraiwan and Alkhodari 2020: bidirectional LSTM"
    return outcomes.findings(title, tables, notes, _figures(outcomes))


def _pooled(on_bern: Outcomes, channel: str, n_folds: int) -> list[dict[str, Any] | None]:
    """The metrics on one channel under the paper's folds, and grouped."""
    sides = (on_bern.where(channel=channel, folds=f"{n_folds}-fold"), on_bern.where(protocol="grouped"))
    return [side.pooled(f"-{channel}") if side else None for side in sides]


def _percent(scores: dict[str, Any] | None, metric: str) -> str:
    if scores is None:
        return NOT_RUN
    return "n/a" if scores[metric] is None else f"{100 * scores[metric]:.2f}"


def _metrics_table(on_bern: Outcomes, number: int, channel: str) -> Table:
    rows = [
        [str(n_folds), METRIC_TITLES[metric], f"{claim:.2f}", *(_percent(scores, metric) for scores in ours)]
        for n_folds in FOLDS
        if any(ours := _pooled(on_bern, channel, n_folds))
        for metric, claim in zip(METRICS, CLAIMED[channel, n_folds], strict=True)
    ]
    return Table(f"Table {number}: channel {channel}", ("Folds", "Metric", *COLUMNS), rows)


def _confusion_table(on_bern: Outcomes) -> Table:
    rows = [
        [channel, bern.CLASSES[true], bern.CLASSES[said], str(claimed[true][said])]
        + [str(scores["confusion"][true][said]) if scores else NOT_RUN for scores in ours]
        for channel, claimed in CLAIMED_CONFUSION.items()
        if any(ours := _pooled(on_bern, channel, max(FOLDS)))
        for true, said in np.ndindex(2, 2)
    ]
    return Table("Tables 3 and 4: signals, 10 folds", ("Channel", "True", "Predicted", *COLUMNS), rows)


def _learning_table(outcomes: Outcomes) -> Table:
    rows = []
    for (data, title), window in itertools.product(({"bern": "Bern-Barcelona"} | CHECKS).items(), WINDOWS):
        if found := outcomes.where(data=data, protocol="grouped", window=window):
            scores = found.pooled()
            accuracy, auc = (_percent(scores, metric) for metric in ("accuracy", "auc"))
            rows.append([title, window, str(scores["n"]), accuracy, found.interval_cell(), auc])
    header = ("Data", "Window", "Test windows", "Accuracy", "95% interval", "AUC")
    note = "Chance is 50. The interval comes from resampling recordings, or pairs."
    return Table("Not in the paper: does the model learn? Grouped folds", header, rows, note)


def _figures(outcomes: Outcomes) -> list[Any]:
    from scipy.signal import savgol_filter

    dataset = outcomes.trials[0].dataset()
    raw = dataset.segments[-1].signal[:, 0].astype(np.float64)
    processed = savgol_filter((raw - raw.mean()) / (raw.std() or 1), 25, 3)
    caption = f"As figure 4: {dataset.segments[-1].recording}, before and after z-score and Savitzky-Golay."
    figures = [figure(before_and_after(raw, processed, dataset.sfreq), caption)]
    shown = {f"channel {c}, 10 folds": outcomes.where(channel=c, folds="10-fold") for c in bern.CHANNELS}
    shown |= {f"{title}, 1 s": outcomes.where(data=data, window="1s") for data, title in CHECKS.items()}
    for title, found in shown.items():
        if found:
            outputs = found.joined("labels"), found.joined("probabilities"), found.classes
            figures.append(figure(roc_and_precision_recall(*outputs), f"As figure 6: {title}."))
    return figures
