"""The steps of `train --from` a detector: fit its last layer to a review, and check what that cost."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import expit

from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.datasets.registry import is_given, locate, sources_of
from seizure_tf.detection.operating_point import threshold_for
from seizure_tf.detection.sweep import ProbabilitySeries
from seizure_tf.errors import CheckFailedError, InputError
from seizure_tf.phrases import clock, counted, some_of
from seizure_tf.recordings.checksum import recording_sha, was_trained_on
from seizure_tf.recordings.collection import find_recordings
from seizure_tf.recordings.labels.labels import label_notes
from seizure_tf.runs.run import Result
from seizure_tf.schema import Json
from seizure_tf.scoring.event_metrics import EventCounts, pooled
from seizure_tf.scoring.reference import Reference
from seizure_tf.training.adaptation import reviewed
from seizure_tf.training.adaptation.last_layer import EPOCHS, FineTuningSet
from seizure_tf.training.adaptation.parent import Head, Parent, load_parent
from seizure_tf.training.adaptation.reviewed import BACKGROUND, REJECTED, SEIZURE, Stretch
from seizure_tf.training.fit import Fitted, Session
from seizure_tf.training.inputs import is_object
from seizure_tf.training.trainer import Trainer

log = logging.getLogger(__name__)

FOLDS = 4
# Against the first detector in the line. Rejected artifacts barely lower simulated seizures' logits, and
# three real seizures that are rejected by mistake lower them by about 0.5.
_LEAST_KEPT, _MOST_FALL = 0.8, 0.4
_CHECK_WINDOWS, _CALIBRATION_WINDOWS = 2000, 500
_BIAS_STEPS = np.arange(1, 61) / 10
_NOTE = "It has since been adapted to reviewed recordings, so any figure above is the original's alone."


class AdaptationTrainer(Trainer[Sequence[Stretch]]):
    """It fits all its data, so there is one split and no test part. `held_out_counts` stands in for one."""

    kind = "adapted"
    options = ("from_run", "false_alarms_per_day")

    def load(self) -> None:
        settings = self.settings
        sources = sources_of(settings.data) if settings.data and not is_object(settings.data) else []
        places = [locate(source) for source in sources if not is_given(source)]
        folders = [path for collection, path in places if not collection or collection.whole_recordings]
        if not sources or len(folders) < len(sources):
            raise InputError(
                "A detector learns seizures from whole recordings. Give --data a folder of them with their "
                "labels, such as those that `seizure-tf review` saves."
            )
        self.found = [entry for path in folders for entry in find_recordings(path, settings.seizure_labels)]
        self.entries = reviewed.labelled_entries(self.found, settings.data)
        for note in label_notes(entry.labels for entry in self.entries):
            log.warning(note)
        self.parent = parent = load_parent(str(settings.from_run), settings.imports)
        if settings.false_alarms_per_day is not None:
            threshold = threshold_for(parent.info.operating_curve, settings.false_alarms_per_day, parent.name)
            self.parent = replace(parent, info=replace(parent.info, threshold=threshold))

    def split(self) -> Sequence[Sequence[Stretch]]:
        if stretches := reviewed.read_stretches(self.entries, self.parent):
            return [stretches]
        fix = "Give a verdict on an event, and save again."
        raise InputError(f"{self.settings.data} has no reviewed time with signal. {fix}")

    def fit(self, split: Sequence[Stretch], session: Session) -> Fitted:
        log.info(f"Fitting the last layer of {self.parent.name}.")
        self.tuning = FineTuningSet.of(self.parent, split, 2 * session.seed + 1)
        self.epochs = self.settings.epochs or EPOCHS
        self.head = self.tuning.fit(range(len(split)), self.epochs)
        return Fitted(self.parent.model, [], 0)

    def evaluate(self, split: Sequence[Stretch], fitted: Fitted, folder: Path) -> Result:
        parent, entries, seed = self.parent, self.entries, self.settings.seed
        check = FineTuningSet.of(parent, split, 2 * seed + 2, _CHECK_WINDOWS)
        simulated = check.features[(check.windows.labels == 1) & (check.origins < 0)]
        check_sensitivity(parent, self.head, simulated)
        unreviewed = reviewed.unreviewed_stretches(self.found, entries, parent, self.head)
        shift, held = hold_false_alarms(parent, self.head, split, unreviewed, simulated)
        head, earlier = _lowered(self.head, shift), parent.info.trained_on
        tested = held_out_counts(parent, split, lambda at: _lowered(self.tuning.fit(at, self.epochs), shift))
        adaptation = {
            "from": parent.name,
            "n_seizures": sum(stretch.kind == SEIZURE for stretch in split),
            "n_rejected": sum(len(entry.labels.rejected) for entry in entries),
            "background_s": sum(stretch.duration_s for stretch in split if stretch.kind != SEIZURE),
            "n_seen_before": sum(was_trained_on(entry.recording, earlier.to_dict()) for entry in entries),
            "simulated_seizures": (sensitivity := check_sensitivity(parent, head, simulated)),
            "held_out": tested,
            "unreviewed": held,
        }
        shas = {*(earlier.recordings_sha or ()), *(recording_sha(entry.recording) for entry in entries)}
        notes = (*(note for note in earlier.notes if note != _NOTE), _NOTE)
        trained_on = replace(earlier, notes=notes, recordings_sha=tuple(sorted(shas)), adaptation=sensitivity)
        kept: Json = parent.info.model_fields() | {"operating_curve": None, "trained_on": vars(trained_on)}
        record = self.record(None, **kept, metrics={}, adaptation=adaptation)
        real, replay = _strongest_windows(parent, split, head), self.tuning.windows
        drawn = replay[np.random.default_rng(seed).permutation(len(replay))[:_CALIBRATION_WINDOWS]]
        windows = {"calibration": _joined(real, drawn), "validation": _joined(real, check.windows)}
        parent.set_head(head)
        return Result(record, parent.model, windows | {"test": real[:0]}, np.empty((0, 2), np.float32))


TRAINER = AdaptationTrainer


def counts_of(stretch: Stretch, head: Head, parent: Parent) -> EventCounts:
    """The stretch alone, through the event rule and the scoring of `detect` and `score`."""
    duration_s = max(stretch.duration_s, parent.window_s)
    seizures = [(0.0, duration_s)] if stretch.kind == SEIZURE else []
    reference = Reference(stretch.recording, "", "", duration_s, seizures)
    outputs = stretch.starts / parent.info.sfreq + parent.window_s, expit(stretch.features @ head)
    series = ProbabilitySeries(reference, *outputs, parent.window_s, parent.rule)
    return replace(series, has_baseline=stretch.has_baseline).counts(parent.threshold)


def held_out_counts(
    parent: Parent, stretches: Sequence[Stretch], fit: Callable[[Sequence[int]], Head]
) -> Json:
    """Each stretch is scored by a fit without it. `fit` takes the places of the stretches to learn from.

    Neighbours in time share a fold. The only seizure, or the only alarm, is never held out: a fit without it
    would say nothing of the fit with it.
    """
    folds: list[list[int]] = [[] for _ in range(FOLDS)]
    for kind in (SEIZURE, REJECTED, BACKGROUND):
        places = [place for place, stretch in enumerate(stretches) if stretch.kind == kind]
        for rank, place in enumerate(places if len(places) > 1 else ()):
            folds[rank * FOLDS // len(places)].append(place)
    before, after = [], []
    for fold in filter(None, folds):
        head = fit([place for place in range(len(stretches)) if place not in fold])
        before += [counts_of(stretches[place], parent.head, parent) for place in fold]
        after += [counts_of(stretches[place], head, parent) for place in fold]
    return {"before": pooled(before), "after": pooled(after)}


def check_sensitivity(parent: Parent, head: Head, seizures: Signal) -> dict[str, float]:
    """How simulated seizures, given by their features, fare under `head`. It refuses a large drop.

    Most lie far above the threshold, where real ones do not. So their logits tell before their count.
    """
    old, new = seizures @ parent.head, seizures @ head
    before, after = (float(np.mean(logits >= parent.threshold_logit)) for logits in (old, new))
    # Small losses may not add up over one adaptation after another.
    earlier = parent.info.trained_on.adaptation or {}
    kept = earlier.get("kept", 1.0) * (after / before if before else 1)
    fall = earlier.get("fall", 0.0) + float(np.mean(old - new))
    if kept < _LEAST_KEPT or fall > _MOST_FALL:
        raise CheckFailedError(
            f"The adapted detector's sensitivity dropped: it finds {kept:.0%} as many simulated seizures as "
            f"the original (limit {_LEAST_KEPT:.0%}), and their logits fell by {fall:.2f} "
            f"(limit {_MOST_FALL}). No run was written. The rejected alarms look like seizures to it: review "
            "them again and mark the doubtful ones unsure, or add confirmed seizures."
        )
    return {"before": before, "after": after, "kept": kept, "fall": fall}


def hold_false_alarms(
    parent: Parent, head: Head, stretches: Sequence[Stretch], unreviewed: Sequence[Stretch], simulated: Signal
) -> tuple[float, Json]:
    """How far to lower the logits so that unreviewed time has no more events than before, and the counts.

    Seizures alone would teach a model that everything is more of a seizure. Where lowering would lose a
    confirmed seizure, the new events may be seizures too: they stay, and a warning asks for their review.
    An unreviewed stretch's features are its logits before, its logits after, and 1.
    """

    def events(logits: Sequence[float]) -> list[int]:
        return [counts_of(stretch, np.array(logits), parent).n_false for stretch in unreviewed]

    def n_found(shift: float) -> int:
        seizures = (stretch for stretch in stretches if stretch.kind == SEIZURE)
        return sum(any(counts_of(stretch, _lowered(head, shift), parent).found) for stretch in seizures)

    before, fitted = events([1, 0, 0]), events([0, 1, 0])
    shift, after = 0.0, sum(fitted)
    if after > sum(before):
        enough = (step for step in _BIAS_STEPS.tolist() if sum(events([0, 1, -step])) <= sum(before))
        if (needed := next(enough, None)) and n_found(needed) >= n_found(0):
            with suppress(CheckFailedError):
                check_sensitivity(parent, _lowered(head, needed), simulated)
                shift, after = needed, sum(events([0, 1, -needed]))
    if after > sum(before):
        places = [
            f"{s.recording} from {clock(s.onset_s)} to {clock(s.onset_s + s.duration_s)}"
            for s, old, new in zip(unreviewed, before, fitted, strict=True)
            if new > old
        ]
        log.warning(
            f"In time that nobody reviewed, the adapted detector gives {counted(after, 'event')}, and the "
            f"original gave {sum(before) or 'none'}: {some_of(places, 3)}. The new ones may be false alarms. "
            "Export the run, review what it detects, and adapt again."
        )
    hours = sum(stretch.duration_s for stretch in unreviewed) / 3600
    return shift, {"hours": hours, "before": sum(before), "after": after, "logits_lowered_by": shift}


def _lowered(head: Head, shift: float) -> Head:
    return np.append(head[:-1], head[-1] - shift)


def _strongest_windows(parent: Parent, stretches: Sequence[Stretch], head: Head) -> WindowArrays:
    """The highest channel at times spread over each stretch: what decides, so what an export must keep."""
    n_each, n_times = max(1, _CALIBRATION_WINDOWS // len(stretches)), parent.info.n_times
    x, labels = [], []
    for stretch in stretches:
        logits = stretch.features @ head
        times = np.flatnonzero(~np.isnan(logits).all(axis=1))
        times = times[:: -(-len(times) // n_each)]
        windows = reviewed.windows_of(stretch.tracks, stretch.starts[times], n_times)
        x.append(windows[np.arange(len(times)), np.nanargmax(logits[times], axis=1)])
        labels += [int(stretch.kind == SEIZURE)] * len(times)
    return WindowArrays(np.nan_to_num(np.concatenate(x))[:, :, None], np.array(labels))


def _joined(first: WindowArrays, second: WindowArrays) -> WindowArrays:
    return WindowArrays(np.concatenate([first.x, second.x]), np.concatenate([first.labels, second.labels]))
