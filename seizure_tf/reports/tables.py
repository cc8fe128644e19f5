"""A classifier's metrics as rows of text, shared by the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from seizure_tf.scoring.windows import METRIC_TITLES, METRICS, format_metric

Table = tuple[list[str], list[list[str]]]


def _cells(scores: Mapping[str, Any]) -> list[str]:
    return [f"{scores['n']:,}", *(format_metric(metric, scores[metric]) for metric in METRICS)]


def overall_table(scores: Mapping[str, Any]) -> Table:
    """`score_windows`' result, a row for windows and one for recordings."""
    rows = [[f"By {level}", *_cells(scores[level])] for level in ("window", "recording") if level in scores]
    return ["", "n", *METRIC_TITLES.values()], rows


def class_table(scores: Mapping[str, Any], level: str = "window") -> Table:
    rows = [[name, *_cells(of_class)] for name, of_class in scores[level]["per_class"].items()]
    return [f"Class, by {level}", "n", *METRIC_TITLES.values()], rows


def folds_table(summary: Mapping[str, Any]) -> Table:
    rows = [
        [f"By {level}, {title}", *(format_metric(m, summary[level][m][key]) for m in METRICS)]
        for level in ("window", "recording")
        if level in summary
        for key, title in (("mean", "mean"), ("std", "std. dev."))
    ]
    return [f"{summary['n_folds']} folds", *METRIC_TITLES.values()], rows


def interval_sentence(interval: list[float] | None, grouped_by: str) -> str:
    if not interval:
        return ""
    low, high = interval
    return f"Window accuracy, 95% interval from resampling {grouped_by}s: {low:.2%} to {high:.2%}."


def origin_sentence(record: Mapping[str, Any]) -> str:
    """Which model, data, split and seed a run's results come from."""
    trained_on = record["trained_on"]
    split = trained_on["split"]
    how = f"split by {trained_on.get('grouped_by', 'recording')}" if split == "grouped" else f"{split} split"
    return (
        f"{record['model']} on {trained_on['data']} ({trained_on['task']}), {how}, seed {trained_on['seed']}"
    )
