"""List or download the public data sets."""

from typing import Annotated

import typer

from seizure_tf.cli.printing.output import JsonFlag, print_json, print_next, say


def list_command(as_json: JsonFlag = False) -> None:
    """Show which data sets are on disk, with their credit and terms."""
    from seizure_tf.datasets.registry import list_datasets

    entries = list_datasets()
    if as_json:
        print_json(entries)
        return
    for entry in entries:
        place = f" ({entry['path']})" if entry["path"] else ""
        say(f"{entry['name']}: {entry['summary']}")
        say(f"  On disk: {entry['found'] or 'no; get it with ' + entry['fetch_command']}{place}")
        say(f"  Tasks:   {', '.join(entry['tasks'])}")
        say(f"  Credit:  {entry['credit']}")
        say(f"  Terms:   {entry['terms']}")


def fetch_command(
    name: Annotated[str, typer.Argument(help="A name from `data list`.")] = "bonn",
    patients: Annotated[str, typer.Option(metavar="A,B", help="Only these: chb01,chb02 or 1,2.")] = "",
    as_json: JsonFlag = False,
) -> None:
    """Download a data set. No other command uses the network."""
    from seizure_tf.datasets.registry import all_datasets, fetch_dataset

    folder = fetch_dataset(name, [patient.strip() for patient in patients.split(",") if patient.strip()])
    spec = all_datasets()[name]
    if as_json:
        print_json({"name": name, "path": folder, "credit": spec.credit, "terms": spec.terms})
    else:
        say(f"{name} is in {folder}\nCredit: {spec.credit}\nTerms: {spec.terms}")
    print_next(*(("evaluate", "default") if spec.whole_recordings else ("train",)), "--data", name)


SUBCOMMANDS = {"list": list_command, "fetch": fetch_command}
