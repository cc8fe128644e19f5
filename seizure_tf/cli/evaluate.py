from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from seizure_tf.cli.options import ImportOption, SeizureLabelOption
from seizure_tf.cli.printing.event_tables import print_event_metrics
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_table, say


def command(
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="[RUN|FILE]", help="A run, a .tflite or a shipped model. Default: the newest run."
        ),
    ] = None,
    data: Annotated[
        str | None, typer.Option(metavar="NAME|PATH", help="Other data than the model's own.")
    ] = None,
    snr: Annotated[
        float | None, typer.Option(metavar="DB", help="Add white noise at this signal-to-noise ratio.")
    ] = None,
    seizure_label: SeizureLabelOption = None,
    imports: ImportOption = None,
    as_json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Score a run or a .tflite file on held-out data."""
    from seizure_tf.evaluation.evaluate import evaluate
    from seizure_tf.reports import tables

    result = evaluate(source, data=data, snr_db=snr, seizure_labels=seizure_label, imports=imports or ())
    if as_json:
        print_json(asdict(result))
        return
    part = "held-out" if result.held_out else "TRAINING"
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
    for note in result.notes:
        say(note)
