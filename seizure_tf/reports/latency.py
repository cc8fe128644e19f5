"""The latency distributions that `bench --plot` draws."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, atomic_path
from seizure_tf.latency.bench import BenchResult
from seizure_tf.reports.plots import new_figure, plain, save_figure

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")
_N_BINS = 160


def check_plot_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"Cannot draw a plot as {path}. End the name in one of: {', '.join(_SUFFIXES)}.")


def write_latency_plot(results: Sequence[BenchResult], path: PathLike) -> None:
    """Draw each file's distribution of latencies, with its p99 and the budget.

    Parameters
    ----------
    results : sequence of BenchResult
        From `bench`.
    path : path
        Ends in `.png`, `.svg` or `.pdf`.

    Examples
    --------
    >>> seizure_tf.write_latency_plot(seizure_tf.bench(["default"]), "latency.png")
    """
    check_plot_name(path)
    figure = latency_figure(results)
    with atomic_path(path) as temporary:
        save_figure(figure, temporary, dpi=130)


def latency_figure(results: Sequence[BenchResult]) -> "Figure":
    """One histogram a file, with its p99 and the budget. Both axes are logarithmic, so the tail shows."""
    first = results[0]
    shortest_ms = min(first.budget_ms, *(result.times_ms.min() for result in results))
    longest_ms = max(first.budget_ms, *(result.max_ms for result in results))
    edges = np.geomspace(max(shortest_ms, 1e-5) / 1.3, longest_ms * 1.3, _N_BINS)

    figure = new_figure(9, 4.2 + 0.22 * len(results))
    axes = figure.subplots()
    handles: list[Artist] = []
    labels = []
    for place, result in enumerate(results):
        percent = 100 * np.histogram(result.times_ms, edges)[0] / len(result.times_ms)
        handles.append(axes.stairs(percent, edges, fill=True, alpha=0.6, color=f"C{place}"))
        axes.axvline(result.p99_ms, color=f"C{place}", linestyle=":")
        is_ambiguous = sum(other.file.name == result.file.name for other in results) > 1
        name = plain(result.file if is_ambiguous else result.file.name)
        labels.append(f"File {name}: p50 {result.p50_ms:.3g} ms, p99 (dotted) {result.p99_ms:.3g} ms")
    handles.append(axes.axvline(first.budget_ms, color="black", linestyle="--"))
    labels.append(f"Budget: {first.budget_ms:g} ms")
    axes.set(xscale="log", yscale="log", xlabel="Time for one window (ms)", ylabel="Calls (%)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.set_title(
        f"{first.runtime} {first.runtime_version}, threads: {first.threads}, {first.processor}", fontsize=10
    )
    figure.legend(handles, labels, loc="outside lower left", frameon=False, fontsize=9)
    return figure
