"""`seizure-tf detect`"""

import logging
import os
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

from seizure_tf.cli import options
from seizure_tf.cli.options import option
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_json, print_table, say
from seizure_tf.errors import InputError
from seizure_tf.phrases import clock, counted, some_of

log = logging.getLogger(__name__)


def command(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECORDING...", help="EDF, BDF, CSV, text or .npy files, or folders."),
    ],
    model: Annotated[
        Path | None,
        option("MODEL", "A .tflite or .keras file, a run, or a shipped name. Default: the shipped detector."),
    ] = None,
    sfreq: options.SfreqOption = None,
    unit: options.UnitOption = None,
    channels: options.ChannelsOption = None,
    hop: options.HopOption = None,
    threshold: options.ThresholdOption = None,
    false_alarms_per_day: options.FalseAlarmsOption = None,
    out: Annotated[
        str | None,
        option("FILE|DIR", "Where the events go. NAME.edf gets EDF+ annotations. Default: detections/."),
    ] = None,
    layout: Annotated[
        str, option("flat|bids", "bids is SzCORE's layout, and no valid BIDS derivative.")
    ] = "flat",
    join: Annotated[
        bool, typer.Option("--join", help="Join each patient's contiguous files, and sum them up.")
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
    imports: options.ImportOption = None,
) -> None:
    """Find the seizures in recordings, and write them as SzCORE's TSV. A predictor gives warnings."""
    from seizure_tf.patients.detect_files import detect_files, first_sfreq

    opened: Any = model
    if model and (model.is_dir() or model.suffix.lower() in (".keras", ".h5", ".hdf5")):
        opened = _unexported(model, imports or [], lambda: first_sfreq(recordings, sfreq, unit, channels))
    results = detect_files(
        recordings,
        opened,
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


def _unexported(path: Path, imports: list[Path], recorded_sfreq: Callable[[], float]) -> Any:
    """A run or a Keras file, as a model for the engine. Only these need TensorFlow."""
    from seizure_tf.exported.in_memory import open_model
    from seizure_tf.exported.metadata import read_metadata
    from seizure_tf.exported.shipped import shipped_models
    from seizure_tf.models.own.keras_file import load_keras
    from seizure_tf.runs.run import MODEL_FILE, is_run, load_run

    weights, twin = path, shipped_models().get(path.stem)
    if path.is_dir() or (path.name == MODEL_FILE and is_run(path.parent)):
        run = load_run(path, imports)
        model, weights = open_model(run), run.path / MODEL_FILE
    elif twin and path.resolve().parent == twin.parent:  # a shipped detector's float weights
        info = read_metadata(twin).info
        model = open_model(SimpleNamespace(path=path, info=info, load_model=lambda: load_keras(path)))
    else:
        model = open_model(load_keras(path, imports), sfreq := recorded_sfreq())
        log.warning(f"{path} does not give its rate, so it gets µV at the first recording's {sfreq:g} Hz.")
    # Results are cached under the checksum.
    model.path, model.sha256 = path, sha256(weights.read_bytes() + repr(model.metadata).encode()).hexdigest()
    return model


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
        has_count = is_detector and patient["hours_usable"]
        found = f"{counted(patient['seizures'], 'seizure')} in " if has_count else ""
        say(f"{name}: {found}{usable} of usable EEG, from {counted(patient['files'], 'file')}")
        if rows := [_seizure_row(seizure) for seizure in seizures if seizure["patient"] == name]:
            print_table(("Start", "Duration", "Confidence", "Side", "Onset (estimates)"), rows)
        own = [result for result in results if result["patient"] == name]
        for result in sorted((r for r in own if r["break"]), key=lambda r: r["break"]["start"]):
            gap = result["break"]
            what = f"{gap['kind'].capitalize()} of {clock(gap['duration_s'])}"
            say(f"{what} at {gap['start']}: {gap['after']}, {result['file']}")
        if len(own) > 1 and (undated := [r["file"] for r in own if not r["start"] and "error" not in r]):
            say(f"Not joined, for want of a date and time of their own: {some_of(undated)}")
        if failed := [result["file"] for result in own if "error" in result]:
            say(f"Not examined: {some_of(failed)}")
        say()
    folder = output_folder(out, Path(written[0]["out"] if written else ""))
    summaries = ", seizures.csv and patients.csv" * is_detector
    say(f"Wrote {folder}{os.sep}: {counted(len(written), 'table')}{summaries}")


def _seizure_row(seizure: dict[str, Any]) -> list[str]:
    start = seizure["start"] or f"{seizure['files'][0]} +{clock(seizure['onset_s'])}"
    return [start, *_size_cells(seizure), seizure["side"], " ".join(seizure["onset_channels"])]


def _size_cells(event: dict[str, Any]) -> list[str]:
    return [f"{event['duration_s']:.0f} s", f"{event['confidence']:.2f}"]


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
        rows = ([clock(e["onset_s"]), *_size_cells(e), some_of(e["channels"])] for e in events)
        print_table(("Onset", "Duration", "Confidence", "Channels"), rows)
    if no_signal:
        stretches = [f"{clock(s['onset_s'])} to {clock(s['onset_s'] + s['duration_s'])}" for s in no_signal]
        say(f"no signal for {clock(sum(s['duration_s'] for s in no_signal))}: {some_of(stretches)}")
    say(f"Wrote {result['out']}\n")
