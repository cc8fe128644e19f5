"""Printing a detector's figures by event, for `train` and `evaluate`."""

from collections.abc import Mapping
from typing import Any

from seizure_tf.cli.output import print_table, say
from seizure_tf.phrases import counted

_MOST_PATIENTS_IN_FULL = 30


def print_event_figures(figures: Mapping[str, Any]) -> None:
    """`detection.sweep.event_figures`' result."""
    from seizure_tf.reports.event_figures import LEGEND, curve_table, rows_table, sentences

    for sentence in sentences(figures):
        say(sentence)
    patients = figures["patients"]
    if len(patients) > _MOST_PATIENTS_IN_FULL:
        patients = [patient for patient in patients if patient["n_seizures"] or patient["n_false"]]
    tables = [
        rows_table("Source", figures["sources"] if len(figures["sources"]) > 1 else []),
        rows_table("Patient", patients if len(figures["patients"]) > 1 else []),
        curve_table(figures),
    ]
    for header, rows in tables:
        if rows:
            say()
            print_table(header, rows)
        if header[0] == "Patient" and (n_quiet := len(figures["patients"]) - len(patients)):
            say(f"and {counted(n_quiet, 'patient')} with no seizure and no false alarm (see --json)")
    if any(rows for _, rows in tables):
        say(f"\n{LEGEND}")
