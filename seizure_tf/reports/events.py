"""A detector's metrics by event, as tables for the terminal and as a part of a page."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.phrases import counted
from seizure_tf.reports.page import Html, figure, heading, join, paragraph, table
from seizure_tf.reports.plots import new_figure, plain
from seizure_tf.reports.tables import Table
from seizure_tf.scoring.event_metrics import LONG_SEIZURE_S
from seizure_tf.scoring.rates import false_alarms_sentence, hours_text, proportion_text, rate_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Metrics = Mapping[str, Any]

LEGEND = (
    f"In brackets: 95% intervals. {LONG_SEIZURE_S} s+: seizures of {LONG_SEIZURE_S} s or more. "
    "False: false alarms, in the background with signal. Delay: the median."
)

_HEADER = ["Found", "Sensitivity", f"{LONG_SEIZURE_S} s+", "False", "A day", "Delay"]
_RATES_SHOWN = (0.5, 1, 2, 5, 10, 24, 100)


def _cells(row: Metrics) -> list[str]:
    def found(part: Metrics) -> str:
        return f"{part['n_found']}/{part['n_seizures']}" if part["n_seizures"] else "-"

    delay_s, has_background = row["delay"]["median_s"], row["hours"] > 0
    return [
        found(row),
        proportion_text(row["n_found"], row["n_seizures"]) if row["n_seizures"] else "-",
        found(row["long"]),
        f"{row['n_false']} in {hours_text(row['hours'])}" if has_background else "-",
        rate_text(row["n_false"], row["hours"] / 24) if has_background else "-",
        "-" if delay_s is None else f"{delay_s:.0f} s",
    ]


def sentences(metrics: Metrics) -> list[str]:
    """The metrics of all recordings together."""
    long, delay, thresholds = metrics["long"], metrics["delay"], metrics["thresholds"]
    false_alarms = false_alarms_sentence(metrics["n_false"], metrics["hours"])
    lines = [f"No seizure to find; {false_alarms}."]
    if metrics["n_seizures"]:
        low, high = metrics["sensitivity_interval"]
        lines = [
            f"Found {metrics['n_found']} of {metrics['n_seizures']} seizures: {metrics['sensitivity']:.0%} "
            f"(95% interval {low:.0%} to {high:.0%}). {false_alarms.capitalize()}."
        ]
    if long["n_seizures"] < metrics["n_seizures"] and long["n_seizures"]:
        lines.append(
            f"Of the {counted(long['n_seizures'], 'seizure')} of {LONG_SEIZURE_S} s or more, found "
            f"{long['n_found']}: {proportion_text(long['n_found'], long['n_seizures'])}."
        )
    if delay["median_s"] is not None:
        lines.append(f"Delay to the alarm: median {delay['median_s']:.1f} s, longest {delay['max_s']:.1f} s.")
    if len(thresholds) > 1:
        lines.append(f"Each fold has its own threshold, from {thresholds[0]:.3g} to {thresholds[-1]:.3g}.")
    elif thresholds:
        lines.append(f"The threshold is {thresholds[0]:.3g}.")
    return lines


def rows_table(title: str, rows: Sequence[Metrics]) -> Table:
    return [title, *_HEADER], [[row["name"], *_cells(row)] for row in rows]


def curve_table(metrics: Metrics) -> Table:
    """For a few rates, the lowest threshold from which on the false alarms keep to it."""
    points: dict[float, Metrics] = {}
    for most in _RATES_SHOWN if metrics["hours"] else ():
        curve = metrics.get("curve", ())
        over = [index for index, point in enumerate(curve) if point["false_alarms_per_day"] > most]
        points |= {point["threshold"]: point for point in curve[max(over, default=-1) + 1 :][:1]}
    rows = []
    for threshold, point in points.items():
        long, delay = (
            metrics["long"] | {"n_found": point["long_n_found"]},
            {"median_s": point["median_delay_s"]},
        )
        rows.append([f"{threshold:g}", *_cells({**metrics, **point, "long": long, "delay": delay})])
    return ["Threshold", *_HEADER], rows


def event_section(metrics: Metrics) -> Html:
    parts = [heading("Seizures and false alarms"), *map(paragraph, sentences(metrics))]
    if metrics.get("curve") and metrics["hours"] and metrics["n_seizures"]:
        caption = (
            f"One threshold for all recordings, swept over {hours_text(metrics['hours'])} of background. "
            "The cross marks the results above, with their 95% intervals. A threshold picked from this "
            "curve has seen the test data."
        )
        parts += [figure(curve_plot({"": [metrics]}), caption), table(*curve_table(metrics))]
    patients = sorted(metrics["patients"], key=lambda p: (not p["n_seizures"], -p["n_false"], p["name"]))
    for title, rows in (("Source", metrics["sources"]), ("Patient", patients)):
        if len(rows) > 1 or title == "Patient":
            parts += [heading(f"By {title.lower()}", 3), paragraph(LEGEND), table(*rows_table(title, rows))]
    return join(*parts)


def curve_plot(models: Mapping[str, Sequence[Metrics]]) -> "Figure":
    """Each model's operating curves, with a dot at its own threshold. A lone result gets more detail."""
    from matplotlib.ticker import PercentFormatter

    plot, right = new_figure(7.2, 3.8), 2.0
    axes = plot.subplots()
    for number, (model, repeats) in enumerate(models.items()):
        for repeat, metrics in enumerate(repeats):
            # Below the threshold with the most false alarms they run together, and the curve would turn back.
            curve = metrics["curve"][int(np.argmax([point["n_false"] for point in metrics["curve"]])) :]
            rates, colour = [point["false_alarms_per_day"] for point in curve], f"C{number}"
            label = None if repeat else plain(model) or f"all {metrics['n_seizures']} seizures"
            axes.plot(rates, [p["sensitivity"] for p in curve], ".-", color=colour, markersize=4, label=label)
            x, y = metrics["false_alarms_per_day"], metrics["sensitivity"]
            axes.plot(x, y, "o", color=colour, markeredgecolor="black", zorder=3)
            right = max(right, *rates, metrics["false_alarms_interval"][1])
    if len(models) == len(repeats) == 1:
        if 0 < (n_long := metrics["long"]["n_seizures"]) < metrics["n_seizures"]:
            label = f"the {n_long} of {LONG_SEIZURE_S} s or more"
            axes.plot(rates, [p["long_sensitivity"] for p in curve], ".-C1", markersize=4, label=label)
        axes.plot(metrics["false_alarms_interval"], [y, y], color="black", linewidth=1)
        axes.plot([x, x], metrics["sensitivity_interval"], color="black", linewidth=1)
    axes.plot([], [], "o", color="white", markeredgecolor="black", label="as set")
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    ticks = [0, *(step * 10**power for power in range(7) for step in (1, 3))]
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="False alarms a day", ylabel="Seizures found", xlim=(-0.1, 1.3 * right), ylim=(0, 1.03))
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right")
    return plot
