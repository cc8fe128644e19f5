"""`seizure-tf detect`"""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from seizure_tf.cli import options
from seizure_tf.cli.options import option
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_table, say
from seizure_tf.errors import InputError
from seizure_tf.phrases import clock, counted, some_of


def command(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="EDF, BDF, CSV, text or .npy files, or folders."),
    ],
    model: options.ModelOption = None,
    sfreq: options.SfreqOption = None,
    unit: options.UnitOption = None,
    channels: options.ChannelsOption = None,
    hop: options.HopOption = None,
    threshold: options.ThresholdOption = None,
    false_alarms_per_day: options.FalseAlarmsOption = None,
    out: Annotated[
        str | None,
        option(
            "FILE|DIR", "Where the events go. NAME.edf gets EDF+ annotations. Default: the folder detections."
        ),
    ] = None,
    layout: Annotated[
        str, option("flat|bids", "bids is SzCORE's layout, and no valid BIDS derivative.")
    ] = "flat",
    join: Annotated[
        bool,
        typer.Option(
            "--join", help="Take each patient's contiguous files as one recording, and sum them up."
        ),
    ] = False,
    report: Annotated[Path | None, option("FILE", "Write a page on which to review the events.")] = None,
    seizure_label: options.SeizureLabelOption = None,
    jobs: Annotated[int, option("N", "Examine this many recordings side by side.")] = 1,
    scheduler: Annotated[str | None, option("ADDRESS", "Examine them on this Dask cluster.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Skip what is done with this model and these settings.")
    ] = False,
    json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Find the seizures in recordings, and write them as SzCORE's TSV. A predictor gives warnings."""
    from seizure_tf.patients.detect_files import detect_files

    results = detect_files(
        recordings,
        model,
        sfreq=sfreq,
        unit=unit,
        channels=channels,
        hop_s=hop,
        threshold=threshold,
        false_alarms_per_day=false_alarms_per_day,
        out=out,
        layout=layout,
        report=report,
        seizure_labels=seizure_label,
        jobs=jobs,
        scheduler=scheduler,
        resume=resume,
        join=join,
        on_result=None if json or join else _print,
    )
    if json:
        print_json(results)
    elif join:
        _print_patients(results, out)
    if failed := [result["recording"] for result in results if "error" in result]:
        raise InputError(
            f"{len(failed)} of {len(results)} recordings failed, as said above: {some_of(failed)}."
        )


def _print_patients(results: list[dict[str, Any]], out: str | None) -> None:
    from seizure_tf.patients.detect_files import output_folder
    from seizure_tf.patients.summary import summarise

    written = [result for result in results if "error" not in result]
    is_detector = all(result["event_kind"] == "seizure" for result in written)
    seizures, patients = summarise(results)
    for result in () if is_detector else written:
        _print(result)
    for patient in patients:
        name, usable = patient["patient"], clock(3600 * patient["hours_usable"])
        found = (
            f"{counted(patient['seizures'], 'seizure')} in "
            if is_detector and patient["hours_usable"]
            else ""
        )
        say(f"{name}: {found}{usable} of usable EEG, from {counted(patient['files'], 'file')}")
        rows = [
            (
                s["start"] or f"{s['files'][0]} +{clock(s['onset_s'])}",
                f"{s['duration_s']:.0f} s",
                f"{s['confidence']:.2f}",
                s["side"],
                " ".join(s["onset_channels"]),
            )
            for s in seizures
            if s["patient"] == name
        ]
        if rows:
            print_table(("Start", "Duration", "Confidence", "Side", "Onset (estimates)"), rows)
        own = [result for result in results if result["patient"] == name]
        for file, one in sorted(
            ((r["file"], r["break"]) for r in own if r["break"]), key=lambda b: b[1]["start"]
        ):
            what = f"{one['kind'].capitalize()} of {clock(one['duration_s'])}"
            say(f"{what} at {one['start']}: {one['after']}, {file}")
        if len(own) > 1 and (undated := [r["file"] for r in own if not r["start"] and "error" not in r]):
            say(f"Not joined, for want of a date and time of their own: {some_of(undated)}")
        if failed := [result["file"] for result in own if "error" in result]:
            say(f"Not examined: {some_of(failed)}")
        say()
    folder = output_folder(out, Path(written[0]["out"] if written else ""))
    summaries = ", seizures.csv and patients.csv" * is_detector
    say(f"Wrote {folder}{os.sep}: {counted(len(written), 'table')}{summaries}")


def _print(result: dict[str, Any]) -> None:
    if "error" in result:
        return
    events, channels, no_signal = result["events"], result["channels"], result["no_signal"]
    found = counted(len(events), result["event_kind"]) + " where there was signal" * bool(no_signal)
    say(f"{result['recording']}: {found}, in {clock(result['duration_s'])}")
    if result["resumed"]:
        say(f"Kept: {result['out']}\n")
        return
    say(f"{counted(len(channels), 'channel')}: {some_of(channels)}")
    if events:
        rows = (
            (
                clock(e["onset_s"]),
                f"{e['duration_s']:.0f} s",
                f"{e['confidence']:.2f}",
                some_of(e["channels"]),
            )
            for e in events
        )
        print_table(("Onset", "Duration", "Confidence", "Channels"), rows)
    if no_signal:
        stretches = [f"{clock(s['onset_s'])} to {clock(s['onset_s'] + s['duration_s'])}" for s in no_signal]
        say(f"no signal for {clock(sum(s['duration_s'] for s in no_signal))}: {some_of(stretches)}")
    say(f"Wrote {result['out']}\n")
