"""`seizure-tf reproduce`"""

from pathlib import Path
from typing import Annotated

import typer

from seizure_tf.cli.options import option
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_table, say


def command(
    paper: Annotated[str, typer.Argument(help="xu2020, liu2020, fraiwan2020 or zhang2020.")],
    data: Annotated[str | None, option("NAME|PATH", "Default: the paper's own data set.")] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Every step in under five minutes. This is no reproduction.")
    ] = False,
    only: Annotated[str, option("A,B", "Run a part: models, tasks, splits, such as cnn-lstm,grouped.")] = "",
    epochs: Annotated[int | None, option("N", "Train each network for at most this many.")] = None,
    repeats: Annotated[int | None, option("N", "Random splits, or grouped folds, per result.")] = None,
    seed: Annotated[int, option("N", "Decides the splits and the first weights.")] = 0,
    jobs: Annotated[int, option("N", "Run this many folds side by side.")] = 1,
    scheduler: Annotated[str | None, option("ADDRESS", "Run the folds on this Dask cluster.")] = None,
    out: Annotated[Path | None, option("DIR", "Default: reproductions/PAPER.")] = None,
    as_json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Set a paper's results beside ours, under its protocol and on unseen recordings.

    Finished folds are kept: after an interruption, the same command goes on.
    """
    from seizure_tf.papers.reproduce import reproduce

    result = reproduce(
        paper,
        data=data,
        quick=quick,
        only=[word.strip() for word in only.split(",") if word.strip()],
        epochs=epochs,
        repeats=repeats,
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        out=out,
    )
    if as_json:
        print_json(result.record)
        return
    say(result.title)
    for note in result.notes:
        say(note)
    for table in result.tables:
        say(f"\n{table.title}")
        print_table(table.header, table.rows)
        if table.note:
            say(table.note)
    say(f"\nResults: {result.json_path}\nReport:  {result.report_path}")
