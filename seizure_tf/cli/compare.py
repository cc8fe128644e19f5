from pathlib import Path
from typing import Annotated

import typer

from seizure_tf.cli.options import ImportOption, SeizureLabelOption, option
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_table, say


def command(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="The first is the reference.")],
    out: Annotated[Path | None, option("DIR", "Write the table as CSV and LaTeX, and plots as PDF.")] = None,
    data: Annotated[
        str | None, option("NAME|PATH", "Score all by events on these recordings. Takes .tflite too.")
    ] = None,
    false_alarms_per_day: Annotated[
        list[float] | None, option("N", "Compare detectors at this rate. Repeatable. Default: 2 and 10.")
    ] = None,
    unpaired: Annotated[
        bool, typer.Option("--unpaired", help="Give no differences, and allow different test parts.")
    ] = False,
    seizure_label: SeizureLabelOption = None,
    imports: ImportOption = None,
    as_json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Compare runs on the same test data, with intervals."""
    from seizure_tf.evaluation.compare import RATES, compare
    from seizure_tf.reports.comparison import caption, comparison_table

    result = compare(
        runs,
        data=data,
        paired=not unpaired,
        false_alarms_per_day=false_alarms_per_day or RATES,
        seizure_labels=seizure_label,
        imports=imports or (),
    )
    written = result.write(out) if out else []
    if as_json:
        print_json(result.to_dict() | {"files": written})
        return
    print_table(*comparison_table(result))
    for line in ("", caption(result), *result.notes, *(f"Wrote {path}" for path in written)):
        say(line)
