"""Train and export a detector, then others like it that must each judge chb01 clips that they never saw."""

import argparse
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import simulated_scalp
from chb01_clips import Clip, read_clips, recordings_of
from numpy.typing import NDArray

from seizure_tf import (
    DataRequest,
    EventRule,
    Run,
    evaluate,
    export_run,
    get_model,
    load_dataset,
    read_metadata,
)
from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import BINARY_CLASSES, Dataset, Segment
from seizure_tf.datasets.public.bonn_sets import N_TIMES, SFREQ
from seizure_tf.training.settings import TrainSettings
from seizure_tf.training.single import train_split
from seizure_tf.training.splits import Split, grouped_folds

GAINS = (1.0, 0.5, 2.0)
EVENT_RULE = EventRule(min_duration_s=3)
"""A 5 s clip holds four windows, and one of them may miss."""
_NOTES = (
    "Its only real scalp seizures are seven of one patient, and part of its training data is simulated.",
    "Its false alarms per day on long recordings are unmeasured.",
)

Traces = list[tuple[bool, NDArray[np.floating]]]
"""For each clip, whether it is a seizure, and its probability over time."""


@dataclass(frozen=True)
class Design:
    name: str
    conditioning: Conditioning
    epochs: int
    segments: Callable[[list[Segment], list[Clip]], Iterable[Segment]]
    """From Bonn's recordings and the clips: what trains besides Bonn as recorded."""
    traces: Callable[[Run, list[Clip]], Traces]
    columns: tuple[str, ...]
    judge: Callable[[list[Clip], Path], list[str]]
    """The cells under `columns`, for held-out clips and an exported file."""


def _dataset(design: Design, bonn: Dataset, clips: list[Clip]) -> Dataset:
    # Bonn as recorded lets the file serve a bare interpreter too. First, so that its folds keep their places.
    segments = [*bonn.segments, *design.segments(list(bonn.segments), clips)]
    return Dataset(
        "bonn, chb01 clips and simulated EEG", "binary", BINARY_CLASSES, SFREQ, segments,
        conditioning=design.conditioning.to_dict(), notes=_NOTES,
    )  # fmt: skip


def _split(dataset: Dataset, bonn_split: Split, validation: str, held_out: str | None) -> Split:
    """One chb01 recording joins the validation part, and `held_out` is in no part.

    The test part is Bonn's, as recorded.
    """
    windows = dataset.windows(N_TIMES)
    simulated = simulated_scalp.RECORDINGS[::10]
    is_test = np.isin(windows.groups, bonn_split.test.groups)
    is_validation = np.isin(windows.groups, [*set(bonn_split.validation.groups), *simulated, validation])
    is_train = ~(is_test | is_validation | (windows.groups == held_out))
    return Split(windows[is_train], windows[is_validation], replace(bonn_split.test, dataset=dataset))


def _threshold(traces: Traces) -> float:
    """Midway between the validation recording's quiet clips and its seizure.

    The threshold of `train` would be decided by Bonn's many windows, which are not of scalp seizures.
    """
    quiet = max(trace.max() for is_seizure, trace in traces if not is_seizure)
    ictal = min(np.median(trace) for is_seizure, trace in traces if is_seizure)
    return round(float(quiet + ictal) / 2, 2)


def _exported(design: Design, run: Run, validation: list[Clip], path: Path) -> Path:
    if path.exists() and any(Path(export["file"]) == path.resolve() for export in run.record["exports"]):
        return path
    run.record["event_rule"] = EVENT_RULE.to_dict()
    run.save()
    run.record["threshold"] = _threshold(design.traces(run, validation))
    run.save()
    return export_run(run, "int8", out=path).file


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def build(design: Design, description: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=Path, default=Path("runs", design.name))
    parser.add_argument("--out", type=Path, default=Path(f"models_export/edge-cnn-{design.name}-int8.tflite"))
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.ERROR)

    clips, bonn = read_clips(), load_dataset("bonn", DataRequest("binary", SFREQ, N_TIMES))
    dataset, bonn_folds = _dataset(design, bonn, clips), grouped_folds(bonn.windows(N_TIMES))
    recordings = recordings_of(clips)
    settings = TrainSettings("edge-cnn", dataset.name, "binary", epochs=design.epochs)

    def detector(name: str, n: int, held_out: str | None, out: Path) -> Path:
        validation = recordings[n - 1]
        split = _split(dataset, bonn_folds[n % len(bonn_folds)], validation, held_out)
        run = train_split(get_model("edge-cnn"), split, settings, arguments.runs / name)
        return _exported(design, run, [clip for clip in clips if clip.recording == validation], out)

    print(f"Wrote {detector('shipped', 0, None, arguments.out)}\n")
    _print_row("Held out", "Threshold", *design.columns)
    _print_row(*["---"] * (2 + len(design.columns)))
    accuracies = []
    for n, recording in enumerate(recordings):
        model = detector(recording, n, recording, arguments.runs / f"{recording}.tflite")
        own = [clip for clip in clips if clip.recording == recording]
        _print_row(recording, str(read_metadata(model).threshold), *design.judge(own, model))
        accuracies.append(evaluate(model, data="bonn").metrics["window"]["accuracy"])
    by_fold = accuracies[: len(bonn_folds)]
    print(f"\nBonn binary, five folds: {np.mean(by_fold):.2%} ({', '.join(f'{a:.2%}' for a in by_fold)})")
