"""`seizure-tf compress`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from seizure_tf.cli.options import ImportOption, option
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_next, print_table, say

if TYPE_CHECKING:
    from seizure_tf.runs.run import Run


def command(
    model: Annotated[
        Path | None,
        typer.Argument(metavar="[RUN|FILE]", help="A run (the newest by default), or a .keras file."),
    ] = None,
    max_macs: Annotated[str | None, option("N", "The most multiply-adds for a window, such as 20M.")] = None,
    max_kb: Annotated[float | None, option("KB", "The largest size of the int8 file.")] = None,
    max_drop: Annotated[
        float | None, option("POINTS", "Exit 1 if validation accuracy falls by more; 1 by default.")
    ] = None,
    data: Annotated[
        str | None, option("NAME|PATH", "A .keras file's windows, or a run's data that has moved.")
    ] = None,
    task: Annotated[str | None, typer.Option(help="For a .keras file: the task, as for train.")] = None,
    sfreq: Annotated[
        float | None, option("HZ", "For a .keras file: the rate at which it reads recordings.")
    ] = None,
    imports: ImportOption = None,
    epochs: Annotated[int | None, option("N", "Of distillation; by default a third of the recipe's.")] = None,
    seed: Annotated[int | None, option("N", "0 by default.")] = None,
    out: Annotated[Path | None, option("DIR", "The run folder; a new one under runs/ by default.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with an interrupted run.")] = False,
    json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Shrink a trained model to a budget, and write it as a new run.

    It prunes filters and units, lowers ranks, and recovers by distillation from the original.
    """
    from seizure_tf.export.pruning.compress import AccuracyDropError, compress

    try:
        run = compress(
            model, max_macs=max_macs, max_kb=max_kb, max_drop=max_drop, data=data, out=out, epochs=epochs,
            seed=seed, resume=resume, task=task, sfreq=sfreq, imports=imports or (),
        )  # fmt: skip
    except AccuracyDropError as error:
        _print(error.run, json)
        raise
    _print(run, json)
    print_next("export", run.path, "--int8", *(word for file in run.imports for word in ("--import", file)))


def _print(run: "Run", as_json: bool) -> None:
    from seizure_tf.reports.compression import comparison_table, layers_table, paired_sentence

    compression = run.record["compression"]
    if as_json:
        print_json({"run": run.path, "report": run.report} | compression)
        return
    if compression["layers"]:
        print_table(*layers_table(compression))
    else:
        say("The model was within the budget already, and is unchanged.")
    say()
    print_table(*comparison_table(compression))
    say(f"\n{paired_sentence(run.record)}")
    for note in run.record["trained_on"]["notes"]:
        say(note)
    say(f"Report: {run.report}")
