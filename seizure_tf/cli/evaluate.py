from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from seizure_tf.cli.options import ImportOption, SeizureLabelOption, option
from seizure_tf.cli.printing.event_tables import print_event_metrics
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_table, say

_SOURCE_HELP = "A run, a .tflite, a .keras or a shipped model. Default: the newest run."


def command(
    source: Annotated[Path | None, typer.Argument(metavar="[RUN|FILE]", help=_SOURCE_HELP)] = None,
    data: Annotated[str | None, option("NAME|PATH", "Other data than the model's own.")] = None,
    snr: Annotated[float | None, option("DB", "Add white noise at this signal-to-noise ratio.")] = None,
    sfreq: Annotated[float | None, option("HZ", "The rate at which a .keras file reads recordings.")] = None,
    seizure_label: SeizureLabelOption = None,
    imports: ImportOption = None,
    as_json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Score a run or a model's file on held-out data."""
    from seizure_tf.evaluation.evaluate import evaluate
    from seizure_tf.reports import tables
    from seizure_tf.reports.events import rows_table

    result = evaluate(
        source, data=data, snr_db=snr, seizure_labels=seizure_label, imports=imports or (), sfreq=sfreq
    )
    if as_json:
        print_json(asdict(result))
        return
    part = {True: "held-out", False: "TRAINING", None: "all"}[result.held_out]
    noise = "" if snr is None else f", with white noise at {snr:g} dB"
    say(f"{result.source}: {result.model} on {part} data of {result.data} ({result.task}){noise}")
    metrics = result.metrics
    if "events" in metrics:
        print_event_metrics(metrics["events"])
        say()
    if "window" in metrics:
        print_table(*tables.overall_table(metrics))
    for level in metrics if "events" not in metrics else ():
        say()
        print_table(*tables.class_table(metrics, level))
    if result.set_apart:
        say("\nSet apart, since the model was trained on other EEG of these patients:")
        print_table(
            *rows_table("Patient", [*result.set_apart["patients"], result.set_apart | {"name": "All"}])
        )
    for note in result.notes:
        say(note)
