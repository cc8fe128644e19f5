"""A cross-validated detector's figures in int8, through `detect` and `score`, as Markdown tables.

seizure-tf train scalp-cnn --data scalp --folds 5 --out runs/folds
python benchmarks/detector.py runs/folds scalp

Each recording is judged by the fold that held its patient out, at that fold's own threshold.
"""

import argparse
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf import Detection, Recording, detect, export_run, load_model, load_run, score
from seizure_tf.detection.sweep import Trace, event_figures
from seizure_tf.recordings.collection import Entry, find_recordings
from seizure_tf.scoring.reference import reference_of

GAINS = (0.5, 2)
LEAD_S = 30
RATES = (0.5, 1, 2, 5, 10, 24)


def amplified(recording: Recording, gain: float) -> Recording:
    channels = tuple(
        replace(c, rails=c.rails and (c.rails[0] * gain, c.rails[1] * gain)) for c in recording.channels
    )
    return replace(recording, channels=channels, source=lambda *where: recording.source(*where) * gain)


def after_a_lead(entries: Sequence[Entry], model_of: Mapping[str, Any]) -> Iterator[Trace]:
    """Each clip that starts at its onset, joined to the end of a seizure-free one of that patient.

    Alone, such a clip is easier than in life: no quiet windows enter its average.
    """
    quiet = {(e.patient, names_of(e)): e for e in entries if not e.seizures and e.duration_s >= LEAD_S}
    for entry in entries:
        before = quiet.get((entry.patient, names_of(entry)))
        if before and entry.seizures and entry.seizures[0].onset_s == 0:
            sfreq = entry.recording.channels[0].sfreq
            joined = np.hstack([samples_of(before)[:, -round(LEAD_S * sfreq) :], samples_of(entry)])
            found = detect(joined, model_of[entry.name], sfreq=sfreq, unit="uV", channels=names_of(entry))
            seizures = [(onset_s + LEAD_S, end_s + LEAD_S) for onset_s, end_s in entry.seizures]
            yield Trace.of(
                found, replace(reference_of(entry), duration_s=found.duration_s, seizures=seizures)
            )


def names_of(entry: Entry) -> tuple[str, ...]:
    return tuple(channel.name for channel in entry.recording.channels)


def samples_of(entry: Entry) -> Any:
    channels = entry.recording.channels
    return entry.recording.source(list(range(len(channels))), 0, round(entry.duration_s * channels[0].sfreq))


def print_delays(title: str, traces: Sequence[Trace]) -> None:
    figures = event_figures(traces, curve=False)
    print(f"\n| {title} | Seizures of 10 s or more | Of any length | Median delay |\n|---|---|---|---|")
    for group in ({"name": "All", **figures}, *figures["sources"]):
        if group["n_found"]:
            counts = " | ".join(f"{of['n_found']} of {of['n_seizures']}" for of in (group["long"], group))
            print(f"| {group['name']} | {counts} | {group['delay']['median_s']:g} s |")


def row(title: str, scores: dict[str, Any]) -> str:
    long, background = scores["long"], scores["background"]
    found = rate = ""
    if long["n_seizures"]:
        low, high = long["sensitivity_interval"]
        found = f"{long['n_found']} of {long['n_seizures']}: {long['sensitivity']:.0%} ({low:.0%}–{high:.0%})"
    if background["hours"]:
        low, high = background["false_alarms_interval"]
        rate = f"{background['false_alarms_per_day']:.1f} ({low:.1f}–{high:.1f})"
    return f"| {title} | {found} | {background['n_false']} in {background['hours']:.1f} h | {rate} |"


def print_table(first: str, rows: Sequence[str]) -> None:
    print(
        f"\n| {first} | Seizures of 10 s or more | False alarms | A day |\n|---|---|---|---|", *rows, sep="\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    model_of = {}
    for number in range(1, load_run(arguments.run).metrics["cross_validation"]["n_folds"] + 1):
        run = load_run(arguments.run / "folds" / str(number))
        file = run.path / "int8.tflite"
        model = load_model(file if file.exists() else export_run(run, "int8", out=file).file)
        print(f"Fold {number}: threshold {model.metadata.threshold}, {file.stat().st_size:,} bytes")
        model_of |= dict.fromkeys(run.record["split"]["test"]["recordings"], model)

    entries = find_recordings(arguments.data)
    found: list[Detection] = [detect(entry.recording, model_of[entry.name]) for entry in entries]
    assert not any(detection.in_training_data for detection in found)
    scores = score(arguments.data, found)
    print_table("Source", [row("All", scores), *(row(f"`{s['name']}`", s) for s in scores["sources"])])
    print_table("Patient", [row(p["name"], p) for p in scores["patients"] if p["long"]["n_seizures"]])

    rows = []
    for rate in RATES:
        at_rate = score(arguments.data, [detection.at(false_alarms_per_day=rate) for detection in found])
        sources = [
            f"{s['name']} {s['long']['n_found']}" for s in at_rate["sources"] if s["long"]["n_seizures"]
        ]
        rows.append(row(f"{rate:g} ({', '.join(sources)})", at_rate))
    print_table("`--false-alarms-per-day`", rows)

    rows = []
    for gain in GAINS:
        changed = [detect(amplified(entry.recording, gain), model_of[entry.name]) for entry in entries]
        rows.append(row(f"{gain:g}", score(arguments.data, changed)))
    print_table("Gain", rows)

    # `score` knows an event's onset; only a `Detection` knows when its alarm was raised.
    print_delays("As recorded", [Trace.of(d, reference_of(e)) for d, e in zip(found, entries, strict=True)])
    print_delays(f"After {LEAD_S} s without a seizure", list(after_a_lead(entries, model_of)))
    print(f"\nSzCORE, pooled: {scores['event']}\nMean over patients: {scores['mean_over_patients']['event']}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the same few, for every recording
    main()
