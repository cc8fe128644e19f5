"""`seizure-tf export`"""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from seizure_tf.cli.export_c import export_finished, is_finished, print_c_source
from seizure_tf.cli.options import ImportOption, SeizureLabelOption, option
from seizure_tf.cli.printing.output import JsonFlag, VerboseFlag, print_facts, print_json, print_next, say
from seizure_tf.errors import InputError

if TYPE_CHECKING:
    from seizure_tf.export.export import ExportResult
    from seizure_tf.export.parity import Parity

_LSTM_FORMS = {
    "unrolled": "unrolled; exact",
    "chunked": "in chunks, warm-up {warm_up_steps} steps; checked for these weights",
    "blocks": "in blocks of {block_steps}; checked for these weights",
    "fused": "one by one; exact, and slower than in chunks",
    "looped": "in a loop, since the gates need a cap; exact, and slower than in chunks",
}


def command(
    run: Annotated[
        Path | None,
        typer.Argument(
            metavar="[RUN|FILE]",
            help="A run (the newest by default), a .keras or .h5 file, or with --c-source a .tflite.",
        ),
    ] = None,
    int8: Annotated[bool, typer.Option("--int8", help="Int8 weights and activations, for boards.")] = False,
    dynamic: Annotated[
        bool, typer.Option("--dynamic", help="Int8 weights; activations are scaled at run time.")
    ] = False,
    float16: Annotated[bool, typer.Option("--float16", help="16-bit weights, float32 arithmetic.")] = False,
    out: Annotated[Path | None, option("FILE", "By default models_export/RUN-PRECISION.tflite.")] = None,
    c_source: Annotated[
        bool, typer.Option("--c-source", help="Also write the network, or the whole detector, as C.")
    ] = False,
    sfreq: Annotated[
        float | None, option("HZ", "The C detector's input rate; for a Keras file, the model's.")
    ] = None,
    n_chans: Annotated[int | None, option("N", "The amplifier's number of channels.")] = None,
    channels: Annotated[str | None, option("A,B", "Its electrodes, in the order of its samples.")] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Write the file even if it fails the check.")
    ] = False,
    data: Annotated[
        str | None, option("NAME|PATH", "For a Keras file: windows to calibrate and check.")
    ] = None,
    task: Annotated[
        str | None, option("NAME", "The task of --data. Default: by the model's outputs.")
    ] = None,
    classes: Annotated[
        str | None, option("A,B", "The classes of --data, in the order of the outputs.")
    ] = None,
    seizure_label: SeizureLabelOption = None,
    imports: ImportOption = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Compress nothing: only rounding changes the outputs.")
    ] = False,
    keep_int8: Annotated[bool, typer.Option("--keep-int8", hidden=True)] = False,
    json: JsonFlag = False,
    verbose: VerboseFlag = False,
) -> None:
    """Convert a run or your own Keras model to TFLite, and check the file against Keras.

    The precision is float32 unless a flag names another. A file that loses more than one point of accuracy on
    the run's validation windows is not written, and the exit code is 1.
    """
    chosen = [name for name, given in (("int8", int8), ("dynamic", dynamic), ("float16", float16)) if given]
    if len(chosen) > 1:
        raise InputError(f"A file has one precision. Give only one of --{' and --'.join(chosen)}.")
    has_amplifier = (sfreq, n_chans, channels) != (None, None, None)
    if run and is_finished(run) and (c_source or not has_amplifier):
        export_finished(run, chosen, c_source, json, out=out, sfreq=sfreq, n_chans=n_chans, channels=channels)
        return
    from seizure_tf.export.export import ParityError, export_run
    from seizure_tf.export.own_model import export_model, is_model_file
    from seizure_tf.runs.run import load_run

    is_own = bool(data) or is_model_file(run)
    if (data and not run) or (not is_own and (task or classes or seizure_label)):
        raise InputError(
            "A run holds its own windows. --data, --task, --classes and --seizure-label need a Keras file."
        )
    if is_own and (n_chans, channels) != (None, None):
        raise InputError(
            f"--n-chans and --channels take a run or a .tflite, not {run}. Export it without them, then "
            "give export the .tflite with --c-source."
        )
    if not is_own and not c_source and has_amplifier:
        raise InputError("--sfreq, --n-chans and --channels describe the C detector's input. Add --c-source.")
    try:
        options = (chosen[0] if chosen else "float32", out, force, c_source)
        if run and is_own:
            result = export_model(
                run, data, *options, sfreq=sfreq, imports=imports or (), exact=exact,
                task=task, classes=classes, seizure_labels=seizure_label or (),
            )  # fmt: skip
        else:
            result = export_run(load_run(run, imports or ()), *options, sfreq, n_chans, channels, exact)
    except ParityError as error:
        if json:
            print_json({"file": None, "parity": asdict(error.parity)})
        else:
            print_facts(_parity_rows(error.parity))
        raise
    if json:
        print_json(result.to_dict())
    else:
        print_export(result)
    print_next("bench", result.file)


def print_export(result: "ExportResult") -> None:
    say(f"Wrote {result.file} ({result.metadata.precision}, {result.size_bytes / 1000:,.1f} KB)")
    print_c_source(result.c_source, result.needs)
    rows = _parity_rows(result.parity)
    if result.metadata.run is None:
        rows.append(("Classes, in order", ", ".join(result.metadata.classes)))
    if adapters := result.metadata.export.get("adapters"):
        rows.append(("Added to the model", "; ".join(adapters)))
    if test := result.metadata.metrics.get("test"):
        rows.append(("File's test accuracy", f"{test['window']['accuracy']:.2%}"))
    if result.metadata.precision in ("int8", "dynamic"):
        rows += _int8_rows(result)
    for lstm in result.lstms:
        how = _LSTM_FORMS[lstm["lowering"]].format(**lstm)
        rows.append((f"LSTM {lstm['layer']}", f"{lstm['n_steps']:,} steps {how}"))
    rows += _compression_rows(result.metadata.export)
    print_facts(rows)
    if result.metadata.simulated:
        say("This model was trained on simulated EEG only. Its results say nothing about real recordings.")
    else:
        for note in result.metadata.trained_on.get("notes", []):
            say(note)


def _int8_rows(result: "ExportResult") -> list[tuple[str, str]]:
    reasons = result.metadata.export["float_reasons"]
    by_reason = {why: [layer for layer in reasons if reasons[layer] == why] for why in reasons.values()}
    lines = [f"{', '.join(layers)}: {why}" for why, layers in by_reason.items()]
    lines += filter(None, [", ".join(part for part in result.float_parts if part not in reasons)])
    total = ("In int8", f"{result.metadata.int8_share:.1%} of the multiply-adds")
    return [total, *(("" if number else "Left in float", line) for number, line in enumerate(lines))]


def _compression_rows(export: dict[str, Any]) -> list[tuple[str, str]]:
    from seizure_tf.exported.describe import format_count

    rows = []
    for layer in export["cuts"]:
        what = f"{layer['filters']:,} filters"
        what += f", {layer['dead_filters']:,} dead" if layer["dead_filters"] else ""
        what += f", rank {layer['rank']}" if layer["rank"] else ""
        before, after = (format_count(layer[key]) for key in ("multiply_adds_before", "multiply_adds"))
        rows.append((f"Compressed {layer['layer']}", f"{what}: {before} to {after}"))
    rows.append(("Multiply-adds", format_count(export["multiply_adds"])))
    if used := export["approximation"]:
        error = f"error {used['error']:.2%}, budget {used['budget']:.2%}"
        rows.append(("Approximation", f"{error}; --exact has none"))
    elif export["exact"]:
        rows.append(("Approximation", "none but rounding"))
    return rows + [("Fallback", reason) for reason in export["fallbacks"]]


def _parity_rows(parity: "Parity") -> list[tuple[str, str]]:
    verdict = "FAILED" if parity.failures else "passed"
    errors = f"{parity.max_probability_error:.2g} (mean {parity.mean_probability_error:.2g})"
    rows = [
        ("Check against Keras", f"{verdict} on {parity.n_windows:,} validation windows"),
        ("Agreement", f"{parity.agreement:.2%}"),
        ("Largest probability error", errors),
        ("Accuracy", f"Keras {parity.keras_accuracy:.2%}, TFLite {parity.tflite_accuracy:.2%}"),
    ]
    if parity.keras_sensitivity is not None:
        both = f"Keras {parity.keras_sensitivity:.2%}, TFLite {parity.tflite_sensitivity:.2%}"
        rows.append(("Sensitivity", both))
    return rows
