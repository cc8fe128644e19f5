"""The latency distributions that `bench --plot` draws."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, atomic_path
from seizure_tf.latency.bench import BenchResult

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")
_N_BINS = 160


def check_plot_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"Cannot draw a plot as {path}. End the name in one of: {', '.join(_SUFFIXES)}.")


def write_latency_plot(results: Sequence[BenchResult], path: PathLike) -> None:
    check_plot_name(path)
    figure = latency_figure(results)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)


def latency_figure(results: Sequence[BenchResult]) -> "Figure":
    """One histogram a file, with its p99 and the budget. Both axes are logarithmic, so the tail shows."""
    from matplotlib.figure import Figure

    first = results[0]
    shortest_ms = min(first.budget_ms, *(result.times_ms.min() for result in results))
    longest_ms = max(first.budget_ms, *(result.max_ms for result in results))
    edges = np.geomspace(max(shortest_ms, 1e-5) / 1.3, longest_ms * 1.3, _N_BINS)

    figure = Figure(figsize=(9, 4.2 + 0.22 * len(results)), layout="constrained")
    axes = figure.subplots()
    handles: list[Artist] = []
    labels = []
    for place, result in enumerate(results):
        percent = 100 * np.histogram(result.times_ms, edges)[0] / len(result.times_ms)
        handles.append(axes.stairs(percent, edges, fill=True, alpha=0.6, color=f"C{place}"))
        axes.axvline(result.p99_ms, color=f"C{place}", linestyle=":")
        name = (
            str(result.file)
            if sum(r.file.name == result.file.name for r in results) > 1
            else result.file.name
        )
        # The default font has no glyphs for most other scripts, and a dollar sign would start a formula.
        name = name.encode("latin-1", "replace").decode("latin-1").replace("$", r"\$")
        labels.append(f"File {name}: p50 {result.p50_ms:.3g} ms, p99 (dotted) {result.p99_ms:.3g} ms")
    handles.append(axes.axvline(first.budget_ms, color="black", linestyle="--"))
    labels.append(f"Budget: {first.budget_ms:g} ms")
    axes.set(xscale="log", yscale="log", xlabel="Time for one window (ms)", ylabel="Share of calls (%)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.set_title(
        f"{first.runtime} {first.runtime_version}, threads: {first.threads}, {first.processor}", fontsize=10
    )
    figure.legend(handles, labels, loc="outside lower left", frameon=False, fontsize=9)
    return figure
