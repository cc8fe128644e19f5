from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from seizure_tf.cli.options import ImportOption, SeizureLabelOption, option
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_next, print_table, say

if TYPE_CHECKING:
    from seizure_tf.runs.run import Run


def command(
    model: Annotated[
        str | None, typer.Argument(help="A name from `models` (edge-cnn by default), or a .keras or .py.")
    ] = None,
    data: Annotated[
        str | None, option("NAME|PATH,...", "Data sets or folders of labelled recordings, or an .npz.")
    ] = None,
    task: Annotated[str | None, option("NAME", "binary, five-class, focal or multi-class.")] = None,
    split: Annotated[
        str | None, option("NAME", "grouped (the default), paper, or for a predictor chronological.")
    ] = None,
    folds: Annotated[
        str | None, option("K|patients", "Cross-validate with K folds, or leave out each patient.")
    ] = None,
    false_alarms_per_day: Annotated[
        float | None, option("N", "Set a detector's threshold for this rate; 2 by default.")
    ] = None,
    epochs: Annotated[int | None, option("N", "Replace the recipe's number of epochs.")] = None,
    learning_rate: Annotated[float | None, option("RATE", "Replace the recipe's highest rate.")] = None,
    batch_size: Annotated[int | None, option("N", "Replace the recipe's batch size.")] = None,
    sfreq: Annotated[float | None, option("HZ", "Resample a folder of recordings to this rate.")] = None,
    imports: ImportOption = None,
    seed: Annotated[int | None, option("N", "For the split and the training; 0 by default.")] = None,
    split_seed: Annotated[int | None, option("N", "For the split alone, to repeat seeds on it.")] = None,
    preprocess: Annotated[
        str | None, option("A,B", "Layers to put in front: zscore, savgol, wavelet-bands, bandpass.")
    ] = None,
    background: Annotated[
        float | None, option("S", "Scale each channel by its own level over S seconds, such as 180.")
    ] = None,
    from_run: Annotated[
        Path | None, option("NAME|RUN", "`default`, another detector, or a run, to go on from.", "--from")
    ] = None,
    out: Annotated[Path | None, option("DIR", "The run folder; a new one under runs/ by default.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with an interrupted run.")] = False,
    config: Annotated[Path | None, option("FILE", "Repeat a run's config.toml. Flags override it.")] = None,
    jobs: Annotated[int, option("N", "Processes for preprocessing, folds and scoring.")] = 1,
    scheduler: Annotated[str | None, option("ADDRESS", "Use this Dask cluster, on a shared disk.")] = None,
    seizure_label: SeizureLabelOption = None,
    as_json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Train a model and write a run folder."""
    from seizure_tf.training.train import train

    run = train(
        model, data=data, task=task, split=split, folds=folds, epochs=epochs, seed=seed,
        preprocess=preprocess, background_s=background, from_run=from_run, out=out, resume=resume,
        seizure_labels=seizure_label, learning_rate=learning_rate, batch_size=batch_size, sfreq=sfreq,
        imports=imports or (), false_alarms_per_day=false_alarms_per_day, split_seed=split_seed,
        config=config, jobs=jobs, scheduler=scheduler,
    )  # fmt: skip
    if as_json:
        print_json({"run": run.path, "report": run.report} | run.record)
    elif run.kind == "adapted":
        _print_adaptation(run)
    else:
        print_run(run)
    files = run.record.get("own_model", {}).get("imports", ())
    needed = [word for file in files for word in ("--import", file)]
    print_next("export", *([run.path] if out else []), "--int8", *needed)


def _print_adaptation(run: "Run") -> None:
    from seizure_tf.reports.adaptation import adaptation_sentence, before_and_after, caveats

    adaptation = run.record["adaptation"]
    say(adaptation_sentence(adaptation))
    print_table(*before_and_after(adaptation))
    for line in (*caveats(adaptation), f"Run: {run.path}", f"Report: {run.report}"):
        say(line)


def print_run(run: "Run") -> None:
    from seizure_tf.cli.printing.event_tables import print_event_metrics
    from seizure_tf.reports import tables
    from seizure_tf.reports.predictor_page import classifier_table

    grouped_by = run.record["trained_on"].get("grouped_by", "recording")
    folds = run.metrics.get("cross_validation")
    say(f"Test results of {tables.origin_sentence(run.record)}")
    if run.kind == "predictor":
        print_table(*classifier_table(run.record["prediction"]))
        interval = None
    elif folds:
        print_table(*tables.folds_table(folds))
        interval = folds["accuracy_interval"]
    else:
        print_table(*tables.overall_table(run.metrics["test"]))
        interval = run.metrics["test"]["window"].get("accuracy_interval")
    if sentence := tables.interval_sentence(interval, grouped_by):
        say(sentence)
    if events := (folds or run.metrics["test"]).get("events"):
        print_event_metrics(events)
    for note in run.record["trained_on"].get("notes", ()):
        say(note)
    say(f"Run: {run.path}" + (" (holds the first fold's model)" if folds and "test" in run.metrics else ""))
    say(f"Report: {run.report}")
