"""A compressed run beside its original, for the terminal and for the run's report."""

from collections.abc import Callable, Mapping
from typing import Any

from seizure_tf.exported.describe import format_count, format_size
from seizure_tf.reports.page import Html, figure, heading, join, paragraph, table
from seizure_tf.reports.plots import new_figure
from seizure_tf.reports.tables import Table
from seizure_tf.scoring.windows import METRIC_TITLES, format_metric

_ROWS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "validation_accuracy": ("Validation accuracy", "{:.2%}".format),
    "n_weights": ("Weights", "{:,}".format),
    "int8_test_accuracy": ("int8 file: test accuracy", "{:.2%}".format),
    "multiply_adds": ("int8 file: multiply-adds", format_count),
    "size_bytes": ("int8 file: size", format_size),
    "p50_ms": ("int8 file: p50", "{:.3g} ms".format),
    "p99_ms": ("int8 file: p99", "{:.3g} ms".format),
}


def comparison_table(compression: Mapping[str, Any]) -> Table:
    sides, rows = [compression["original"], compression["compressed"]], []
    if all(events := [side["events"] for side in sides]):
        rows.append(["Test seizures found", *(f"{e['n_found']} of {e['n_seizures']}" for e in events)])
        rows.append(["Test false alarms", *(f"{e['n_false']} in {e['hours']:.3g} h" for e in events)])
    for metric in ("accuracy", "sensitivity", "specificity", "f1", "auc"):
        values = (format_metric(metric, side["test"][metric]) for side in sides)
        rows.append([f"Test: {METRIC_TITLES[metric]}", *values])
    rows += [[title, *(shown(side[key]) for side in sides)] for key, (title, shown) in _ROWS.items()]
    return ["", "Original", "Compressed"], rows


def layers_table(compression: Mapping[str, Any]) -> Table:
    rows = [
        [row["layer"], str(row["width_before"]), str(row["width"]), str(row["rank"] or "full")]
        for row in compression["layers"]
    ]
    return ["Layer", "Width before", "Width", "Rank"], rows


def paired_sentence(record: Mapping[str, Any]) -> str:
    compression = record["compression"]
    change = compression["compressed"]["test"]["accuracy"] - compression["original"]["test"]["accuracy"]
    interval = "too few test groups for an interval"
    if ends := compression["accuracy_change_interval"]:
        interval = f"paired 95% interval {100 * ends[0]:+.2f} to {100 * ends[1]:+.2f}"
    return (
        f"Test accuracy changes by {100 * change:+.2f} points ({interval}). The test part chose nothing. "
        f"Times are for one thread on {compression['processor']}."
    )


def compression_section(record: Mapping[str, Any]) -> Html:
    from matplotlib.ticker import LogLocator

    compression = record["compression"]
    options, rounds = compression["options"], compression["rounds"]
    key, unit, title = ("multiply_adds", 1e6, "Multiply-adds, millions")
    budget = options["max_macs"]
    if not budget:
        key, unit, title, budget = "size_bytes", 1e3, "Size of the int8 file, KB", 1e3 * options["max_kb"]
    points = [(row[key] / unit, 100 * row["validation_accuracy"]) for row in rounds]
    plot = new_figure(6.4, 3.4)
    axes = plot.add_subplot(xscale="log", xlabel=title, ylabel="Validation accuracy, %")
    axes.plot(*zip(*points, strict=True), "o-")
    for number, point in enumerate(points):
        axes.annotate(str(number or "original"), point, (0, 6), textcoords="offset points", ha="center")
    axes.axvline(budget / unit, color="gray", linestyle=":", label="budget")
    axes.axhline(points[0][1] - options["max_drop"], color="C3", linestyle="--", label="least accuracy")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.margins(0.12, 0.2)
    axes.legend()
    return join(
        heading("Compression"),
        table(*comparison_table(compression)),
        paragraph(paired_sentence(record)),
        figure(plot, "Accuracy against cost after each round. The early rounds train only briefly."),
        table(*layers_table(compression)),
    )
