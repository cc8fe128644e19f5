"""Plots of a classifier's training and results."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.scoring.windows import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

History = Sequence[Mapping[str, float]]

_MOST_CHANNELS_DRAWN = 6


def plain(text: object) -> str:
    """Users' text as a plot label: Matplotlib would read `$...$` as a formula, and skip a leading `_`."""
    shown = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def new_figure(width_in: float, height_in: float) -> "Figure":
    """A figure that needs no screen and touches no global state."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained")


def save_figure(figure: "Figure", target: Any, **options: Any) -> None:
    from matplotlib import rc_context

    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a label in a script that the font lacks
        figure.savefig(target, **options)


def _panels(n: int, width_in: float, height_in: float) -> tuple["Figure", list[Any]]:
    """`n` axes of this size each, three to a row."""
    n_columns, n_rows = min(n, 3), -(-n // 3)
    figure = new_figure(n_columns * width_in, n_rows * height_in)
    return figure, [figure.add_subplot(n_rows, n_columns, place + 1) for place in range(n)]


def learning_curves(histories: Mapping[str, History], best_epoch: int | None = None) -> "Figure":
    """Each model's loss and accuracy by epoch: validation as a line, training dashed."""
    figure, panels = _panels(2, 4.8, 3.1)
    for axes, metric in zip(panels, ("loss", "accuracy"), strict=True):
        for number, (model, history) in enumerate(histories.items()):
            for key, style, part in ((metric, "--", "training"), (f"val_{metric}", ".-", "validation")):
                points = [(row["epoch"], row[key]) for row in history if row.get(key) is not None]
                label = f"{plain(model)}, {part}" if model else part
                if points:
                    axes.plot(*np.transpose(points), style, color=f"C{number}", markersize=4, label=label)
        if best_epoch:
            axes.axvline(best_epoch, color="gray", linestyle=":", label="kept")
        axes.set(xlabel="Epoch", ylabel=metric.capitalize())
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        axes.grid(alpha=0.25)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", fontsize=9)
    return figure


def confusion(matrices: Mapping[str, Any], classes: Sequence[str]) -> "Figure":
    """Each model's `counts[true][predicted]`, shaded by the fraction of each true class."""
    n, labels = len(classes), [plain(name)[:24] for name in classes]
    figure, panels = _panels(len(matrices), min(2.6 + 0.55 * n, 9.6), min(2.2 + 0.45 * n, 9))
    for axes, (model, counts) in zip(panels, matrices.items(), strict=True):
        fractions = np.array(counts) / np.maximum(np.sum(counts, axis=1, keepdims=True), 1)
        axes.imshow(fractions, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if fractions[row, column] > 0.6 else "black"
            axes.text(column, row, f"{count:,.0f}", ha="center", va="center", color=colour)
        axes.set_xticks(range(n), labels, rotation=30, ha="right")
        axes.set_yticks(range(n), labels)
        axes.set(xlabel="Predicted", ylabel="True")
        axes.set_title(plain(model), fontsize=10)
    return figure


def _draw_curve(axes: Any, is_roc: bool, is_positive: Array, scores: Array, **style: Any) -> None:
    order = np.argsort(-scores, kind="stable")
    last_of_tie = np.append(np.flatnonzero(np.diff(scores[order])), len(order) - 1)
    hits = np.cumsum(is_positive[order])[last_of_tie]
    false_alarms = last_of_tie + 1 - hits
    if hits[-1] and false_alarms[-1]:
        recall, precision = np.append(0, hits / hits[-1]), hits / (hits + false_alarms)
        if is_roc:
            axes.plot(np.append(0, false_alarms / false_alarms[-1]), recall, **style)
        else:
            axes.step(recall, np.append(precision[0], precision), **style)


def _finish_curves(axes: Any, is_roc: bool, title: str) -> None:
    if is_roc:
        axes.plot([0, 1], [0, 1], ":", color="gray", label="chance")
    xlabel, ylabel = ("False positive rate", "Sensitivity") if is_roc else ("Recall", "Precision")
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel, ylim=(-0.02, 1.04))
    axes.grid(alpha=0.25)


def roc_and_precision_recall(labels: Array, probabilities: Array, classes: Sequence[str]) -> "Figure":
    """One model's curves for each class against the rest; with two classes, for the second alone."""
    figure, panels = _panels(2, 4.8, 3.6)
    for axes, title in zip(panels, ("ROC", "Precision-recall"), strict=True):
        for c in range(len(classes) == 2, len(classes)):
            _draw_curve(axes, title == "ROC", labels == c, probabilities[:, c], label=plain(classes[c])[:24])
        _finish_curves(axes, title == "ROC", title)
    panels[0].legend(loc="lower right")
    return figure


def curves_by_class(
    models: Mapping[str, Sequence[tuple[Array, Array]]], classes: Sequence[str], *, is_roc: bool
) -> "Figure":
    """A panel for each class and a line for each `(labels, probabilities)` of a model."""
    shown = range(len(classes) == 2, len(classes))
    figure, panels = _panels(len(shown), *((4.8, 4.4) if len(shown) == 1 else (3.2, 3.1)))
    for axes, c in zip(panels, shown, strict=True):
        for number, (model, repeats) in enumerate(models.items()):
            for repeat, (labels, probabilities) in enumerate(repeats):
                style = {"color": f"C{number}", "linewidth": 1.2, "label": None if repeat else plain(model)}
                _draw_curve(axes, is_roc, labels == c, probabilities[:, c], **style)
        _finish_curves(axes, is_roc, plain(classes[c])[:24])
    n_columns = 1 if len(shown) == 1 else 2
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=n_columns)
    return figure


def traces(windows: Array, sfreq: float, titles: Sequence[str]) -> "Figure":
    """Windows `[n, n_times, n_chans]` in µV, two to a row. Channels are stacked, the first few only."""
    n_rows, n_drawn = (len(windows) + 1) // 2, min(windows.shape[2], _MOST_CHANNELS_DRAWN)
    figure = new_figure(9.6, n_rows * (1.75 if n_drawn == 1 else 2.4))
    for i, (window, title) in enumerate(zip(windows, titles, strict=True)):
        axes = figure.add_subplot(n_rows, 2, i + 1)
        shown = window[:, :n_drawn]
        if n_drawn > 1:
            shown = shown - shown.mean(axis=0) - np.arange(n_drawn) * np.ptp(shown, axis=0).max()
        axes.plot(np.arange(len(window)) / sfreq, shown, color="C0", linewidth=0.8)
        axes.set_title(plain(title), fontsize=9)
        axes.set(ylabel="µV", xlabel="Seconds" if i >= len(windows) - 2 else "")
    return figure


def bars(
    groups: Mapping[str, Sequence[Sequence[float]]],
    series: Sequence[str],
    label: str,
    chance: float | None = None,
) -> "Figure":
    """`groups[name][i]` holds the repeats of `series[i]`, as fractions. Bars show their mean and range."""
    figure = new_figure(9.6, 3.2)
    axes, width = figure.subplots(), 0.8 / len(series)
    for number, name in enumerate(series):
        repeats = [100 * np.array(group[number]) for group in groups.values()]
        if not (found := {place: values for place, values in enumerate(repeats) if len(values)}):
            continue
        means = np.array([values.mean() for values in found.values()])
        ends = np.array([(values.min(), values.max()) for values in found.values()]).T
        places = np.array(list(found)) + (number - (len(series) - 1) / 2) * width
        drawn = axes.bar(places, means, width, yerr=abs(ends - means), color=f"C{number}", label=plain(name))
        if (ends == means).all():  # on top of a whisker, a mean would be read as the maximum
            axes.bar_label(drawn, fmt="%.0f", fontsize=8)
    if chance is not None:
        axes.axhline(100 * chance, color="black", linestyle=":", label="Chance")
    axes.set_xticks(range(len(groups)), [plain(name) for name in groups])
    axes.set(ylabel=f"{label}, %", ylim=(0, 108), xlim=(-0.6, len(groups) - 0.4))
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside right upper", fontsize=9)
    return figure


def before_and_after(raw: Array, processed: Array, sfreq: float) -> "Figure":
    """One channel `[n_times]` in µV, above the same after preprocessing."""
    figure = new_figure(9.6, 3.4)
    panels = figure.subplots(2, 1, sharex=True)
    for axes, trace, unit in zip(panels, (raw, processed), ("µV", "z-score"), strict=True):
        axes.plot(np.arange(len(trace)) / sfreq, trace, linewidth=0.6)
        axes.set(ylabel=unit)
    axes.set(xlabel="Seconds")
    return figure
