"""Printing a detector's metrics by event, for `train`, `evaluate` and `score`."""

from collections.abc import Mapping, Sequence
from typing import Any

from seizure_tf.cli.printing.output import print_table, say
from seizure_tf.phrases import counted

_MOST_PATIENTS_IN_FULL = 30

Rows = Sequence[Mapping[str, Any]]


def print_event_metrics(metrics: Mapping[str, Any]) -> None:
    """`detection.sweep.metrics_by_event`' result."""
    from seizure_tf.reports.events import curve_table, sentences

    for sentence in sentences(metrics):
        say(sentence)
    print_rows(metrics["sources"], metrics["patients"])
    header, rows = curve_table(metrics)
    if rows:
        say("\nAt other thresholds. One that is picked here has seen the test data.")
        print_table(header, rows)


def print_rows(sources: Rows, patients: Rows) -> None:
    """A table of the sources and one of the patients, where there are several."""
    from seizure_tf.reports.events import LEGEND, rows_table

    if len(patients) < 2:
        return
    say(f"\n{LEGEND}")
    if len(sources) > 1:
        say()
        print_table(*rows_table("Source", sources))
    shown = [
        p for p in patients if p["n_seizures"] or p["n_false"] or len(patients) <= _MOST_PATIENTS_IN_FULL
    ]
    if shown:
        say()
        print_table(*rows_table("Patient", shown))
    if n_quiet := len(patients) - len(shown):
        say(f"Not listed: {counted(n_quiet, 'patient')} with no seizure and no false alarm. See --json.")
