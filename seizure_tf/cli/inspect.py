from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from seizure_tf.cli.options import ChannelsOption, SeizureLabelOption, SfreqOption, UnitOption, option
from seizure_tf.cli.printing.output import JsonFlag, print_facts, print_json, print_next, print_table, say
from seizure_tf.errors import InputError
from seizure_tf.phrases import clock, counted

if TYPE_CHECKING:
    from seizure_tf.runs.run import Run

_MOST_ROWS = 30


def command(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="RUN|FILE|RECORDING",
            help="A run folder, a .tflite or Keras file, a shipped model's name or a recording.",
        ),
    ],
    sfreq: SfreqOption = None,
    unit: UnitOption = None,
    channels: ChannelsOption = None,
    model: Annotated[Path | None, option("FILE|NAME", "Show the channels that this model would use.")] = None,
    seizure_label: SeizureLabelOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what a run, an exported file, a Keras model or a recording holds."""
    from seizure_tf.exported.entries import is_tflite
    from seizure_tf.exported.shipped import model_file, shipped_models
    from seizure_tf.models.own.saved_model import is_keras_file, is_other_format

    if not path.exists() and str(path) in {"default", *shipped_models()}:
        path = model_file(path)
    if _is_run(path):
        from seizure_tf.runs.run import load_run

        run = load_run(path)
        if as_json:
            print_json({"run": run.path, "report": run.report} | run.record)
        else:
            _print_run(run)
    elif is_keras_file(path) or (path.suffix.lower() not in (".tflite", ".json") and is_other_format(path)):
        from seizure_tf.models.own.keras_file import describe_keras

        (print_json if as_json else _print_keras)(describe_keras(path))
    elif path.is_dir() and path.suffix.lower() != ".mff":
        raise InputError(f"{path} is a folder, and not a run. Give one run, .tflite file or recording in it.")
    elif path.suffix.lower() == ".tflite" or (path.is_file() and is_tflite(path)):
        from seizure_tf.exported.describe import describe_tflite, description_rows

        description = describe_tflite(path)
        if as_json:
            print_json(description)
        else:
            print_facts(description_rows(description))
    else:
        from seizure_tf.exported.metadata import read_metadata
        from seizure_tf.recordings.overview import describe_recording
        from seizure_tf.recordings.read import read_recording

        metadata = read_metadata(model_file(model or "default"))
        overview = describe_recording(
            read_recording(path, sfreq, unit, channels),
            metadata.channels,
            seizure_labels=seizure_label,
            bipolar=metadata.montage == "bipolar",
        )
        (print_json if as_json else _print_recording)(overview)


def _is_run(path: Path) -> bool:
    from seizure_tf.runs.run import MODEL_FILE, PENDING_FILE, RECORD_FILE, RUNS

    folder = path if path.exists() else RUNS / path
    parts = (RECORD_FILE, MODEL_FILE, PENDING_FILE)
    if path.name == MODEL_FILE:  # also a usual name for a model by itself
        return (path.parent / RECORD_FILE).exists()
    return path.name == RECORD_FILE or any((folder / name).exists() for name in parts)


def _print_keras(model: dict[str, Any]) -> None:
    rows = {
        "File": model["file"],
        "Format": f"{model['format']}, saved by Keras {model['keras_version']}",
        "Input": list(model["input_shape"]) if model["input_shape"] else None,
        "Output": ", ".join(map(str, model["output_shapes"] or ())),
        "Weights": f"{model['n_weights']:,}" if model["n_weights"] else None,
        "Layers": ", ".join(f"{count} {kind}" for kind, count in model["layers"].items()),
    }
    print_facts(rows)
    if model["needs_import"]:
        say(f"Needs --import for {'; '.join(model['needs_import'])}.")
    imports = ("--import", "my_layers.py") * bool(model["needs_import"])
    print_next("export", model["file"], "--data", "windows.npz", *imports)


def _print_run(run: "Run") -> None:
    from seizure_tf.exported.describe import format_size, training_summary
    from seizure_tf.reports.predictor_page import classifier_table
    from seizure_tf.reports.tables import folds_table, overall_table

    record, threshold = run.record, run.record.get("threshold")
    rows = {
        "Run": run.path,
        "Model": record["model"] + (f", {record['n_weights']:,} weights" if "n_weights" in record else ""),
        "Input": f"[{record['n_times']}, {record['n_chans']}] at {record['sfreq']:g} Hz, in µV",
        "Channels": ", ".join(record.get("channels") or ()),
        "Classes": ", ".join(record["classes"]),
        "Trained on": training_summary(record["trained_on"]),
        "Seed": record.get("seed"),
        "Threshold": "" if threshold is None else f"{threshold:.3g}",
        "Report": run.report,
    }
    files = [f"{e['file']} ({e['precision']}, {format_size(e['size_bytes'])})" for e in record["exports"]]
    print_facts([*rows.items(), *(("Export", file) for file in files)])
    if run.kind == "predictor":
        say("\nTest results")
        print_table(*classifier_table(record["prediction"]))
    elif "cross_validation" in run.metrics:
        say("\nTest results over the folds")
        print_table(*folds_table(run.metrics["cross_validation"]))
    elif "window" in run.metrics.get("test", ()):
        say("\nTest results")
        print_table(*overall_table(run.metrics["test"]))
    for note in record["trained_on"].get("notes", ()):
        say(note)


def _print_recording(overview: dict[str, Any]) -> None:
    start = (overview["start"] or "unknown").replace("T", " ")
    duration = f"{_seconds(overview['duration_s'])} s ({clock(overview['duration_s'])})"
    file, kind = overview["file"], overview["format"]
    print_facts({"File": file, "Format": kind, "Start": start, "Duration": duration})
    say()
    reasons = iter(f"no: {channel['why']}" for channel in overview["left_out"])
    rows = [
        [c["name"], f"{c['sfreq']:g} Hz", c["unit"] or "not given", "yes" if c["used"] else next(reasons, "")]
        for c in overview["channels"]
    ]
    print_table(("Channel", "Rate", "Unit", "Used"), rows)
    rows = [[_seconds(a["onset_s"]), _seconds(a["duration_s"]), a["text"]] for a in overview["annotations"]]
    _print_list("Annotations", ("Onset (s)", "Duration (s)", "Text"), rows)
    titles = {
        "gaps": "Gaps",
        "seizures": f"Seizures, from {overview['seizures_from']}",
        "unknown": "Neither seizure nor background",
    }
    for key, title in titles.items():
        if overview[key] or (key == "seizures" and overview["seizures_from"]):
            rows = [[_seconds(stretch["onset_s"]), _seconds(stretch["end_s"])] for stretch in overview[key]]
            _print_list(title, ("Onset (s)", "End (s)"), rows)
    if skipped := overview["passed_over"]:
        rows = [[str(count), text] for text, count in skipped.items()]
        _print_list("Texts skipped, as not seizures", ("Count", "Text"), rows)
        say("If one marks a seizure, or its start or end, give it with --seizure-label TEXT.")
    use = overview["detect"]
    if use["problem"]:
        say(f"\ndetect would stop: {use['problem']}")
    else:
        derived = ", with bipolar channels derived from those used" if use["derived"] else ""
        say(f"\ndetect would use {counted(len(use['channels']), 'channel')} at {use['sfreq']:g} Hz{derived}:")
        say(", ".join(use["channels"]))
    for note in overview["notes"]:
        say(f"Note: {note}")


def _seconds(value: float) -> str:
    return f"{value:.3f}".rstrip("0").rstrip(".")


def _print_list(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    say(f"\n{title}: {len(rows) or 'none'}")
    if rows:
        print_table(header, [[cell.replace("\n", " ") for cell in row] for row in rows[:_MOST_ROWS]])
    if len(rows) > _MOST_ROWS:
        say(f"and {len(rows) - _MOST_ROWS} more, which --json lists")
