"""The result of `compare`, as text, CSV, LaTeX and PDF."""

import csv
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seizure_tf.errors import require
from seizure_tf.exported.describe import format_count, format_size
from seizure_tf.files import PathLike, atomic_path, write_text
from seizure_tf.reports.plots import save_figure
from seizure_tf.reports.tables import Table
from seizure_tf.scoring.rates import number_text
from seizure_tf.scoring.windows import METRIC_TITLES

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_SHOWN = ("accuracy", "sensitivity", "specificity", "f1", "auc")
_AT_A_RATE = "sensitivity_at_"
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
    | {"±": r"$\pm$", "−": "$-$"}
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`: a row for each configuration.

    Parameters
    ----------
    data : str
        The data that the models were tested on.
    metrics : tuple of str
        The metrics in each row. All are fractions, except `false_alarms_per_day`, `kappa` and `mcc`.
    resampled_by : str
        What the intervals resample: "patient", "recording" or "window".
    n_groups : int
        How many of those there are.
    rows : list of dict
        `model`, `runs`, `n_runs`, `n_weights`, `size_bytes` of the last export, and `multiply_adds` for a
        window or, for a detector, for a second of one input. Each metric `M` has the keys `M`, `M_low`,
        `M_high` and `M_std`, and if paired `M_difference`, `M_difference_low` and `M_difference_high`.
        What is undefined is None.
    notes : list of str
        Limits of these results.
    plots : callable
        Returns the Matplotlib figures by name.

    Examples
    --------
    >>> result = seizure_tf.compare("runs/c-lstm", "runs/mine")  # doctest: +SKIP
    >>> result.to_pandas()[["accuracy", "accuracy_difference"]]  # doctest: +SKIP
    """

    data: str
    metrics: tuple[str, ...]
    resampled_by: str
    n_groups: int
    rows: list[dict[str, Any]]
    notes: list[str]
    plots: Callable[[], Mapping[str, "Figure"]] = field(default=dict, compare=False)

    def __repr__(self) -> str:
        key = self.metrics[0]
        lines = (f" {row['model']}: {_cell(row, key)}" for row in self.rows)
        return "\n".join([f"<Comparison on {self.data}, by {key}", *lines]) + ">"

    def to_dict(self) -> dict[str, Any]:
        """Return all but the plots, as `--json` prints it."""
        return {key: value for key, value in vars(self).items() if key != "plots"}

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the rows as a table, indexed by `model`."""
        table = require("pandas", extra="pandas", purpose="to_pandas").DataFrame(self.rows).set_index("model")
        return table.astype({key: float for key in table if key.startswith(self.metrics)})

    def write(self, folder: PathLike) -> list[Path]:
        """Write `comparison.csv`, `comparison.tex` and a PDF of each plot, and return their paths."""
        written = [Path(folder, "comparison.csv"), Path(folder, "comparison.tex")]
        write_text(written[0], _csv(self.rows))
        write_text(written[1], _latex(self))
        for name, figure in self.plots().items():
            written.append(Path(folder, f"{name}.pdf"))
            with atomic_path(written[-1]) as temporary:
                save_figure(figure, temporary)
        return written


def _cell(row: Mapping[str, Any], key: str) -> str:
    """As "91.2 ± 0.4 (88.0, 93.9)"."""

    def text(value: float, sign: str = "+" * key.endswith("_difference")) -> str:
        if key == "false_alarms_per_day":
            return number_text(value)
        return (f"{value:{sign}.3f}" if "auc" in key else f"{100 * value:{sign}.1f}").replace("-", "−")

    value, low, high, std = (row.get(key + end) for end in ("", "_low", "_high", "_std"))
    if value is None:
        return "-"
    interval = "" if low is None or high is None else f" ({text(low)}, {text(high)})"
    return text(value) + ("" if std is None else f" ± {text(std)}") + interval


def comparison_table(result: Comparison) -> Table:
    """The main metrics, with a column for each model, and each interval below its value."""
    at_rates = {
        key: key.replace(_AT_A_RATE, "Found at ") + "/day" for key in result.metrics if _AT_A_RATE in key
    }
    as_set = {"sensitivity": "Found as set", "false_alarms_per_day": "False/day as set"}
    titles = at_rates | as_set if at_rates else {key: METRIC_TITLES[key] for key in _SHOWN}
    metrics = []
    for key, title in titles.items():
        metrics.append((key, title))
        if key in (at_rates or ("accuracy", "f1", "auc")) and f"{key}_difference" in result.rows[0]:
            metrics.append((f"{key}_difference", "  difference"))
    costs: dict[str, tuple[str, Callable[[int], str]]] = {
        "n_runs": ("Runs", str),
        "n_weights": ("Weights", "{:,}".format),
        "size_bytes": ("Export", format_size),
        "multiply_adds": ("Multiply-adds" + "/s" * bool(at_rates), format_count),
    }
    shown = {key: how for key, how in costs.items() if any((row[key] or 0) > 1 for row in result.rows)}
    rows = []
    for key, title in metrics:
        values, _, intervals = zip(*(_cell(row, key).partition(" (") for row in result.rows), strict=True)
        rows += [[title, *values], ["", *(interval and f"({interval}" for interval in intervals)]]
    for key, (title, text) in shown.items():
        rows.append([title, *("-" if row[key] is None else text(row[key]) for row in result.rows)])
    return ["", *(row["model"] for row in result.rows)], [row for row in rows if any(row)]


def caption(result: Comparison) -> str:
    by_events = _AT_A_RATE in result.metrics[0]
    what = "Seizures found in %, at equal false alarms and at each model's own threshold"
    text = (
        f"{what if by_events else 'Test windows, in % but for AUC'}. Data: {result.data}. In brackets: 95% "
        f"intervals from resampling {result.n_groups:,} {result.resampled_by}{'s' * (result.n_groups > 1)}."
    )
    if f"{result.metrics[0]}_difference" in result.rows[0]:
        text += " Differences are paired, from the first model."
    if any(row["n_runs"] > 1 for row in result.rows):
        text += " After ±: the standard deviation over runs."
    return text


def _csv(rows: list[dict[str, Any]]) -> str:
    file = io.StringIO()
    writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        texts = {"model": row["model"], "runs": "; ".join(row["runs"])}
        # A spreadsheet would run a name that starts like a formula.
        quoted = {key: "'" + text for key, text in texts.items() if text.startswith(tuple("=+-@\t\r"))}
        writer.writerow(row | texts | quoted)
    return file.getvalue()


def _latex(result: Comparison) -> str:
    """A table that needs no package."""
    header, rows = comparison_table(result)

    def line(cells: Any) -> str:
        return " & ".join(cell.translate(_LATEX) for cell in cells).replace("  d", r"\quad d") + r" \\"

    lines = [r"\begin{table}", r"\centering\small"]
    lines.append(rf"\caption{{{' '.join([caption(result), *result.notes]).translate(_LATEX)}}}")
    lines += [rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}", r"\hline", line(header), r"\hline"]
    lines += map(line, rows)
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])
