from typing import Annotated

from seizure_tf.cli.options import option
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_next, say

SHORT_EPOCHS = 8


def command(
    epochs: Annotated[int, option("N", "The length of the short recipe.")] = SHORT_EPOCHS,
    as_json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Train briefly, export to int8 and time the file.

    It uses Bonn when that is on disk, and simulated EEG otherwise.
    """
    from seizure_tf.cli.bench import check_budget, print_results
    from seizure_tf.cli.export import print_export
    from seizure_tf.cli.train import print_run
    from seizure_tf.export.export import export_run
    from seizure_tf.latency.bench import bench
    from seizure_tf.training.train import train

    run = train(epochs=epochs)
    exported = export_run(run, "int8")
    timings = bench([exported.file])
    if as_json:
        about = {"run": run.path, "report": run.report, "simulated": exported.metadata.simulated}
        print_json(about | {"export": exported.to_dict(), "bench": timings[0].to_dict()})
    else:
        print_run(run)
        say()
        print_export(exported)
        say()
        print_results(timings)
        say(f"\nOpen the report in a browser: {run.report.resolve()}")
    check_budget(timings)
    print_next("train")
