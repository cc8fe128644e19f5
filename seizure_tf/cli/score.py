"""`seizure-tf score`"""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from seizure_tf.cli.options import SeizureLabelOption, option
from seizure_tf.cli.printing.event_tables import print_rows
from seizure_tf.cli.printing.output import JsonFlag, print_json, print_table, say
from seizure_tf.phrases import clock, counted
from seizure_tf.scoring.rates import false_alarms_sentence, number_text, proportion_text, rate_text


def command(
    reference: Annotated[
        Path,
        typer.Argument(
            metavar="REFERENCE", help="The true seizures: a TSV or EDF file, or a folder of them."
        ),
    ],
    detections: Annotated[
        Path, typer.Argument(metavar="DETECTIONS", help="What detect wrote: a file or a folder.")
    ],
    horizon: Annotated[
        float | None, option("S", "A warning must come this long before the onset. Default: the model's.")
    ] = None,
    seizure_label: SeizureLabelOption = None,
    join: Annotated[
        bool, typer.Option("--join", help="Score a patient's contiguous files as one recording.")
    ] = False,
    export: Annotated[
        Path | None, option("DIR", "Also write both sides as SzCORE's own tools read them.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Score detections by SzCORE's rules, or a predictor's warnings as predictions."""
    from seizure_tf.scoring.score import score

    result = score(
        reference, detections, horizon_s=horizon, seizure_labels=seizure_label, join=join, export=export
    )
    if json:
        print_json(result)
        return
    parts = [
        f"{clock(result[key])} {what}"
        for key, what in (("no_signal_s", "without signal"), ("unreviewed_s", "unreviewed or unsure"))
        if result[key] >= 1
    ]
    of_which = f", of which {' and '.join(parts)}" if parts else ""
    say(f"{counted(result['n_recordings'], 'recording')}, {clock(result['duration_s'])}{of_which}")
    (_print_prediction if result["kind"] == "prediction" else _print_detection)(result)


def _percentages(rates: dict[str, Any]) -> list[str]:
    return [
        "n/a" if rates[key] is None else f"{rates[key]:.1%}" for key in ("sensitivity", "precision", "f1")
    ]


def _print_detection(result: dict[str, Any]) -> None:
    def row(name: str, unit: str, a_day: str) -> list[str]:
        rates = result[name]
        found = f"{rates['n_true']} of {rates['n_reference']}{unit}"
        return [name.capitalize(), found, f"{rates['n_false']}{unit}", *_percentages(rates), a_day]

    event, seconds_a_day = result["event"], result["sample"]["false_alarms_per_day"]
    rows = [
        row("event", "", rate_text(event["n_false"], result["hours"] / 24)),
        row("sample", " s", f"{number_text(seconds_a_day)} s" if seconds_a_day else "-"),
    ]
    print_table(("", "Found", "False", "Sensitivity", "Precision", "F1", "False a day"), rows)
    for line in _sentences(result):
        say(line)
    print_rows(*([_as_row(row) for row in result[key]] for key in ("sources", "patients")))


def _sentences(result: dict[str, Any]) -> Iterator[str]:
    from seizure_tf.scoring.event_metrics import LONG_SEIZURE_S

    event, long, background, delay = (result[key] for key in ("event", "long", "background", "delay"))
    yield f"\nIn all: {false_alarms_sentence(event['n_false'], result['hours'])}."
    if background["n_false"] != event["n_false"] or background["hours"] < 0.9 * result["hours"]:
        yield f"In background alone: {false_alarms_sentence(background['n_false'], background['hours'])}."
    if event["n_reference"]:
        found = proportion_text(event["n_true"], event["n_reference"])
        yield f"Seizures found, with a 95% interval: {found}."
    if 0 < long["n_seizures"] < event["n_reference"]:
        found = proportion_text(long["n_found"], long["n_seizures"])
        yield f"Of {LONG_SEIZURE_S} s or more: {long['n_found']} of {long['n_seizures']}, {found}."
    if delay["median_s"] is not None:
        yield f"Delay to detection: median {delay['median_s']:.1f} s, longest {delay['max_s']:.1f} s."
    if len(result["patients"]) > 1:
        mean, spread = result["mean_over_patients"]["event"], result["std_over_patients"]["event"]
        rate, rate_spread = mean["false_alarms_per_day"], spread["false_alarms_per_day"]
        false = f"{number_text(rate)} false alarms a day (SD {number_text(rate_spread)})" if rate else ""
        yield (
            f"Mean over {len(result['patients'])} patients, as SzCORE reports it: "
            + "sensitivity {}, precision {}, F1 {}, ".format(*_percentages(mean))
            + f"{false or 'no false alarm'}."
        )


def _as_row(metrics: dict[str, Any]) -> dict[str, Any]:
    found = {"n_found": metrics["event"]["n_true"], "n_seizures": metrics["event"]["n_reference"]}
    return metrics | found | metrics["background"]


def _print_prediction(result: dict[str, Any]) -> None:
    from seizure_tf.scoring.prediction import SUMMARY_HEADER, summary_cells

    say(
        f"A warning counts from {result['preictal_s'] / 60:g} to {result['horizon_s'] / 60:g} min "
        "before an onset."
    )
    patients = result["patients"] if len(result["patients"]) > 1 else []
    rows = [[patient["name"], *summary_cells(patient)] for patient in patients]
    print_table(("", *SUMMARY_HEADER), [*rows, ["All", *summary_cells(result["prediction"])]])
    say("In brackets: 95% intervals.")
    if n_unscored := result["prediction"]["n_unscored"]:
        say(f"Seizures not scored, for too little signal before them: {n_unscored}")
