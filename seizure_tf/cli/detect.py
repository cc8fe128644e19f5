"""`seizure-tf detect`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from seizure_tf.cli.options import (
    ChannelsOption,
    FalseAlarmsOption,
    HopOption,
    ModelOption,
    SeizureLabelOption,
    SfreqOption,
    ThresholdOption,
    UnitOption,
)
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_table, say
from seizure_tf.errors import InputError
from seizure_tf.phrases import clock, counted, some_of


def command(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="EDF, BDF, CSV, text or .npy files, or folders."),
    ],
    model: ModelOption = None,
    sfreq: SfreqOption = None,
    unit: UnitOption = None,
    channels: ChannelsOption = None,
    hop: HopOption = None,
    threshold: ThresholdOption = None,
    false_alarms_per_day: FalseAlarmsOption = None,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|DIR",
            help="Where the events go. NAME.edf gets EDF+ annotations. Default: the folder detections.",
        ),
    ] = None,
    layout: Annotated[
        str,
        typer.Option(metavar="flat|bids", help="bids mirrors the input's tree and names, as SzCORE needs."),
    ] = "flat",
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a page on which to review the events.")
    ] = None,
    seizure_label: SeizureLabelOption = None,
    jobs: Annotated[int, typer.Option(metavar="N", help="Examine this many recordings side by side.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Examine them on this Dask cluster.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Pass over what is done with this model and these settings.")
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
        on_result=None if json else _print,
    )
    if json:
        print_json(results)
    if failed := [result["recording"] for result in results if "error" in result]:
        raise InputError(
            f"{len(failed)} of {len(results)} recordings failed, as said above: {some_of(failed)}."
        )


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
