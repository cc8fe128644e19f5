"""`train --from` a detector: from a folder of reviewed recordings to a run."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.detection.operating_point import threshold_for
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.recordings.checksum import RECORDINGS_KEY, recording_sha, was_trained_on
from seizure_tf.recordings.collection import Entry, find_recordings
from seizure_tf.recordings.labels.labels import label_notes
from seizure_tf.runs.run import Run, write_run
from seizure_tf.training import pending
from seizure_tf.training.adaptation.checks import hearing, held_out_figures
from seizure_tf.training.adaptation.last_layer import EPOCHS, Floats
from seizure_tf.training.adaptation.lesson import Lesson
from seizure_tf.training.adaptation.parent import ADAPTATION_KEY, Parent, load_parent
from seizure_tf.training.adaptation.reviewed import (
    SEIZURE,
    Stretch,
    labelled_entries,
    read_stretches,
    windows_of,
)
from seizure_tf.training.settings import TrainSettings

log = logging.getLogger(__name__)

_CHECK_WINDOWS, _CALIBRATION_WINDOWS = 2000, 500
_OPTIONS = ("model", "data", "task", "epochs", "seed", "seizure_labels", "false_alarms_per_day")
_INHERITED = (
    "model", "classes", "sfreq", "n_times", "n_chans",
    "channels", "conditioning", "threshold", "event_rule", "montage", "hop_s",
)  # fmt: skip


def adapt(source: PathLike | Run, asked: Mapping[str, Any], out: Path | None) -> Run:
    """`asked` holds the settings that the user gave to `train`."""
    if others := [name for name in asked if name not in _OPTIONS]:
        flag = others[0].removesuffix("_s").replace("_", "-")
        raise InputError(f"An adapted detector keeps its settings, and takes no --{flag}. Leave it out.")
    data = Path(asked.get("data", ""))  # a collection's name, or arrays in memory, are no absolute path
    if not data.is_absolute() or data.suffix == ".npz" or asked.get("task", "binary") != "binary":
        raise InputError(
            "A detector learns seizures from whole recordings. Give --data a folder of them with their "
            "labels, such as those saved from the page of `seizure-tf detect --report`, and no --task."
        )
    if out:
        pending.check_free(out)
    entries = labelled_entries(find_recordings(data, asked.get("seizure_labels")), data)
    for note in label_notes(entry.labels for entry in entries):
        log.warning(note)
    parent = load_parent(source)
    given = {"model": parent.record["model"], "task": "binary", "from_run": parent.name}
    settings = TrainSettings(**given | dict(asked))
    if settings.model != given["model"]:
        raise InputError(f"{parent.name} is a {given['model']} model. Leave out {settings.model} or --from.")
    if settings.false_alarms_per_day is not None:
        curve = parent.record.get("operating_curve")
        threshold = threshold_for(curve, settings.false_alarms_per_day, Path(parent.name))
        parent = replace(parent, record=parent.record | {"threshold": threshold})
    folder = pending.begin(settings, out, None)
    try:
        run = _adapt(parent, entries, settings, folder)
    except BaseException:  # it takes too little time to be worth resuming
        pending.discard_if_untouched(folder)
        raise
    pending.finish(folder)
    return run


def _adapt(parent: Parent, entries: Sequence[Entry], settings: TrainSettings, folder: Path) -> Run:
    stretches = read_stretches(entries, parent)
    if not stretches:
        raise InputError(
            f"{settings.data} has no reviewed time with signal. Give a verdict on an event, and save again."
        )
    log.info(f"Fitting the last layer of {parent.name}.")
    epochs, seed = settings.epochs or EPOCHS, settings.seed
    lesson = Lesson.of(parent, stretches, 2 * seed + 1)
    check = Lesson.of(parent, stretches, 2 * seed + 2, _CHECK_WINDOWS)
    head = lesson.fit(range(len(stretches)), epochs)
    wholly_simulated = (check.windows.labels == 1) & (check.origins < 0)
    adaptation = {
        "from": parent.name,
        "n_seizures": sum(stretch.kind == SEIZURE for stretch in stretches),
        "n_rejected": sum(len(entry.labels.rejected) for entry in entries),
        "background_s": sum(stretch.duration_s for stretch in stretches if stretch.kind != SEIZURE),
        "n_seen_before": sum(was_trained_on(e.recording, parent.record["trained_on"]) for e in entries),
        "simulated_seizures": hearing(parent, head, check.features[wholly_simulated]),
        "held_out": held_out_figures(parent, stretches, lambda places: lesson.fit(places, epochs)),
    }
    record = {key: parent.record.get(key) for key in _INHERITED} | {
        "task": "binary",
        "seed": seed,
        "settings": asdict(settings),
        "trained_on": _trained_on(parent, entries, adaptation),
        "metrics": {},
        ADAPTATION_KEY: adaptation,
    }
    real = _strongest_windows(parent, stretches, head)
    rng = np.random.default_rng(seed)
    calibration = _joined(real, lesson.windows[rng.permutation(len(lesson.windows))[:_CALIBRATION_WINDOWS]])
    windows = {"calibration": calibration, "validation": _joined(real, check.windows), "test": real[:0]}
    parent.set_head(head)
    return write_run(folder, record, parent.model, windows, np.empty((0, 2), np.float32))


def _trained_on(parent: Parent, entries: Sequence[Entry], adaptation: Mapping[str, Any]) -> dict[str, Any]:
    """It goes into the exported file, so it names no recording and no folder."""
    earlier = parent.record["trained_on"]
    note = "It has since been adapted to reviewed recordings, so any figure above is the original's alone."
    notes = [text for text in earlier.get("notes", ()) if text != note]
    checksums = {*earlier.get(RECORDINGS_KEY, ()), *(recording_sha(entry.recording) for entry in entries)}
    return earlier | {
        "notes": [*notes, note],
        RECORDINGS_KEY: sorted(checksums),
        ADAPTATION_KEY: adaptation["simulated_seizures"],
    }


def _strongest_windows(parent: Parent, stretches: Sequence[Stretch], head: Floats) -> WindowArrays:
    """The highest channel at moments spread over each stretch: what decides, so what an export must keep."""
    n_each, n_times = max(1, _CALIBRATION_WINDOWS // len(stretches)), parent.record["n_times"]
    x, labels = [], []
    for stretch in stretches:
        logits = stretch.features @ head
        moments = np.flatnonzero(~np.isnan(logits).all(axis=1))
        moments = moments[:: -(-len(moments) // n_each)]
        windows = windows_of(stretch.tracks, stretch.starts[moments], n_times)
        x.append(windows[np.arange(len(moments)), np.nanargmax(logits[moments], axis=1)])
        labels += [int(stretch.kind == SEIZURE)] * len(moments)
    return WindowArrays(np.concatenate(x)[:, :, None], np.array(labels))


def _joined(first: WindowArrays, second: WindowArrays) -> WindowArrays:
    return WindowArrays(np.concatenate([first.x, second.x]), np.concatenate([first.labels, second.labels]))
