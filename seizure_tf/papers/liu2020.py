"""Liu et al. 2020, doi:10.1109/ACCESS.2020.2976156: tables 3 and 4, figure 7, and two controls."""

import itertools
from typing import Any

from seizure_tf.datasets.public.bonn import N_TIMES, SFREQ
from seizure_tf.models.c_lstm import STACK_RECIPE
from seizure_tf.papers.contenders import TITLES
from seizure_tf.papers.reproduce import Findings, Settings, Table
from seizure_tf.papers.study import Outcomes, choose_data, repeated, run_trials
from seizure_tf.papers.trial import Protocol, Trial
from seizure_tf.reports.page import figure
from seizure_tf.reports.plots import bars
from seizure_tf.training.classifier.splits import DEFAULT_FOLDS

MODELS = ("dcnn", "lstm", "c-lstm")
WINDOWS = {"1s": 174, "1.5s": 260, "2s": 347}
TEST_SHARES = {"50-50": 0.5, "60-40": 0.4}
NOISE_DB = {"10db": 10.0, "20db": 20.0, "30db": 30.0}
CONTROLS = {"meaningless": "mixed-stacks", "other-recordings": "other-stacks"}
PAPER_REPEATS = 20

# Table 3: 1, 1.5 and 2 s at 50-50, then at 60-40.
CLAIMED = {
    "dcnn": (78.65, 77.82, 76.42, 74.71, 85.50, 85.00),
    "lstm": (82.00, 69.47, 63.58, 85.22, 76.89, 62.69),
    "c-lstm": (99.74, 98.80, 99.14, 99.30, 99.83, 99.31),
}
# Table 4, in percent, for sets A to E.
CLAIMED_IN_NOISE = {
    ("10db", "dcnn"): {"f1": (88, 95, 86, 99, 99), "sensitivity": (90, 97, 84, 99, 100)},
    ("10db", "lstm"): {"f1": (99, 99, 98, 97, 92), "sensitivity": (100, 100, 100, 99, 86)},
    ("10db", "c-lstm"): {"f1": (99, 100, 99, 100, 100), "sensitivity": (100, 100, 98, 100, 100)},
    ("30db", "dcnn"): {"f1": (69, 86, 81, 99, 96), "sensitivity": (66, 85, 88, 99, 100)},
    ("30db", "lstm"): {"f1": (98, 98, 97, 95, 90), "sensitivity": (100, 100, 98, 97, 84)},
    ("30db", "c-lstm"): {"f1": (99, 99, 98, 100, 100), "sensitivity": (100, 100, 98, 100, 100)},
}
METRICS = {"f1": "F1", "sensitivity": "Sensitivity"}

COLUMNS = ("Paper", "Ours, paper's stacks", "Ours, grouped")
_CONTROL_COLUMNS = ("Paper's stacks", "Meaningless classes", "Other recordings")
NOTES = (
    "Results are in percent, with the standard deviation where there are repeats. The paper stacks the "
    "recordings of a class into one input and splits its windows at random, so training and test windows "
    "come from the same recordings in the same rows. The paper gives no overlap; ours is half a window.",
    "The grouped results are for one channel and recordings never seen. Their 1 s is 178 samples, as for the "
    "other models. They have one split, 70-10-20, whatever the row says.",
)


def plan(settings: Settings) -> list[Trial]:
    data = choose_data(settings, "bonn", "uci")
    parts = [
        *(("paper", window, share, "clean") for window, share in itertools.product(WINDOWS, TEST_SHARES)),
        *((control, "1s", "50-50", "clean") for control in CONTROLS),
        *(("grouped", window, "", "clean") for window in WINDOWS),
        *((protocol, "1s", "50-50", noise) for noise in NOISE_DB for protocol in ("paper", "grouped")),
    ]
    trials = []
    for model, (protocol, window, share, noise) in itertools.product(reversed(MODELS), parts):
        facets = {"model": model, "protocol": protocol, "window": window, "noise": noise}
        shared: dict[str, Any] = {"sfreq": SFREQ, "snr_db": NOISE_DB.get(noise), "facets": facets}
        if protocol == "grouped":
            n_times, repeats = N_TIMES if window == "1s" else WINDOWS[window], DEFAULT_FOLDS
            split = Protocol("grouped")
        else:
            n_times, repeats, facets["share"] = WINDOWS[window], PAPER_REPEATS, share
            split = Protocol(CONTROLS.get(protocol, "stacks"), TEST_SHARES[share])
            shared |= {"epochs": STACK_RECIPE.epochs, "batch_size": STACK_RECIPE.batch_size}
        trials += repeated(Trial(model, data, "five-class", split, n_times, **shared), settings, repeats)
    return trials


def run(settings: Settings) -> Findings:
    outcomes = run_trials(plan(settings), settings)
    clean = outcomes.where(noise="clean")
    tables = [_accuracy_table(clean), _controls_table(clean)]
    tables += [_by_class_table(outcomes), _noise_table(outcomes)]
    return outcomes.findings("Liu et al. 2020: deep C-LSTM", tables, NOTES, _figures(outcomes))


def _both(outcomes: Outcomes, share: str = "50-50") -> list[Outcomes]:
    return [outcomes.where(protocol="paper", share=share), outcomes.where(protocol="grouped")]


def _controls(clean: Outcomes) -> dict[str, list[Outcomes]]:
    """By the title of each model whose controls ran: the paper's first cell, then the controls."""
    first_cell = clean.where(window="1s", share="50-50")
    found = {TITLES[m]: [first_cell.where(model=m, protocol=p) for p in ("paper", *CONTROLS)] for m in MODELS}
    return {title: sides for title, sides in found.items() if any(sides[1:])}


def _accuracy_table(clean: Outcomes) -> Table:
    cells = list(itertools.product(TEST_SHARES, WINDOWS))
    rows = [
        [TITLES[model], share, window, f"{claim:.2f}", *(side.cell() for side in found)]
        for model in MODELS
        for (share, window), claim in zip(cells, CLAIMED[model], strict=True)
        if any(found := _both(clean.where(model=model, window=window), share))
    ]
    return Table("Table 3: accuracy on five classes", ("Model", "Split", "Window", *COLUMNS), rows)


def _controls_table(clean: Outcomes) -> Table:
    rows = [[title, *(side.cell() for side in sides)] for title, sides in _controls(clean).items()]
    note = (
        "Chance is 20. A meaningless class is a stack with an equal share of all five sets, so only knowing "
        "the recordings can beat chance. For other recordings, the training stacks hold half of each set and "
        "the test stacks the other half, so only knowing the classes can."
    )
    return Table("Controls: accuracy at 1 s, 50-50", ("Model", *_CONTROL_COLUMNS), rows, note)


def _by_class_table(outcomes: Outcomes) -> Table:
    rows = [
        [noise, TITLES[model], METRICS[metric], name, str(claim)]
        + [side.cell(metric, name) for side in _both(found)]
        for (noise, model), by_metric in CLAIMED_IN_NOISE.items()
        if (found := outcomes.where(noise=noise, model=model))
        for metric, claims in by_metric.items()
        for name, claim in zip(found.classes, claims, strict=True)
    ]
    return Table("Table 4: each class in noise", ("Noise", "Model", "Metric", "Class", *COLUMNS), rows)


def _noise_table(outcomes: Outcomes) -> Table:
    rows = [
        [TITLES[model], noise, "over 99.38" if model == "c-lstm" else ""]
        + [side.cell() for side in _both(found)]
        for model in MODELS
        for noise in NOISE_DB
        if (found := outcomes.where(noise=noise, model=model))
    ]
    note = "At 1 s, 50-50. White noise is drawn afresh in each training epoch, and once for the test windows."
    return Table("Figure 7: accuracy in noise", ("Model", "Noise", *COLUMNS), rows, note)


def _figures(outcomes: Outcomes) -> list[Any]:
    clean, titles, figures = outcomes.where(noise="clean"), [TITLES[m] for m in MODELS], []
    controls = {title: [s.values("accuracy") for s in sides] for title, sides in _controls(clean).items()}
    if controls:
        figures.append(figure(bars(controls, _CONTROL_COLUMNS, "Accuracy", chance=0.2), "The controls."))
    for protocol in ("paper", "grouped"):
        if found_clean := clean.where(protocol=protocol):
            for number, (metric, label) in enumerate(METRICS.items(), start=5):
                by_class = {
                    name: [found_clean.where(model=model).values(metric, name) for model in MODELS]
                    for name in found_clean.classes
                }
                caption = (
                    f"As figure {number}: {label} over all window lengths and splits, {protocol} protocol."
                )
                figures.append(figure(bars(by_class, titles, label), caption))
        in_noise = {
            noise: [noisy.where(model=model).values("accuracy") for model in MODELS]
            for noise in NOISE_DB
            if (noisy := outcomes.where(protocol=protocol, noise=noise))
        }
        if in_noise:
            figures.append(figure(bars(in_noise, titles, "Accuracy"), f"As figure 7: {protocol} protocol."))
    return figures
