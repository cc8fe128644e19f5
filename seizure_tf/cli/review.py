"""`seizure-tf review`"""

from pathlib import Path
from typing import Annotated

import typer

from seizure_tf.cli import options
from seizure_tf.cli.options import option
from seizure_tf.cli.printing.output import JsonFlag
from seizure_tf.files import to_json


def command(
    recordings: Annotated[Path, typer.Argument(metavar="FOLDER|FILE", help="The recordings to review.")],
    reviewer: Annotated[
        str | None, option("NAME", "Keep this reader's verdicts apart from the others'.")
    ] = None,
    port: Annotated[int, option("N", "The port on loopback. Default: a free one.")] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
    model: options.ModelOption = None,
    sfreq: options.SfreqOption = None,
    unit: options.UnitOption = None,
    channels: options.ChannelsOption = None,
    hop: options.HopOption = None,
    threshold: options.ThresholdOption = None,
    false_alarms_per_day: options.FalseAlarmsOption = None,
    seizure_label: options.SeizureLabelOption = None,
    export: Annotated[
        Path | None, option("DIR", "Serve nothing, and write the reviewed seizures for SzCORE's tools.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Review the detector's events in the browser, with each patient's files on one timeline."""
    if export:
        from seizure_tf.scoring.pairing import read_references
        from seizure_tf.scoring.szcore_tables import export_labels

        export_labels(read_references(recordings, seizure_label), export)
        print(to_json({"out": export}) if json else f"Wrote {export}")
        return

    from seizure_tf.review.app import review_recordings

    def print_address(url: str) -> None:
        print(to_json({"url": url}, None) if json else f"Review at {url}\nCtrl-C stops it.", flush=True)

    review_recordings(
        recordings,
        model,
        reviewer=reviewer,
        port=port,
        browser=not no_browser,
        sfreq=sfreq,
        unit=unit,
        channels=channels,
        hop_s=hop,
        threshold=threshold,
        false_alarms_per_day=false_alarms_per_day,
        seizure_labels=seizure_label,
        on_ready=print_address,
    )
