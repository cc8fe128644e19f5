"""The steps of a detector's run: from folders of recordings to a threshold and metrics by event."""

import hashlib
import logging
import math
import shutil
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import BINARY_CLASSES, WindowArrays
from seizure_tf.datasets.registry import SIMULATED, locate, sources_of
from seizure_tf.datasets.simulated.patient_files import simulated_patient
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.operating_point import operating_point, with_fitted_tail
from seizure_tf.detection.sweep import ProbabilitySeries, metrics_by_event, operating_curve
from seizure_tf.detection.windowing import cut_windows
from seizure_tf.errors import InputError
from seizure_tf.files import atomic_path, open_npz, write_bytes
from seizure_tf.models.own.keras_file import load_keras, save_keras
from seizure_tf.models.registry import all_models
from seizure_tf.phrases import counted
from seizure_tf.progress import format_duration
from seizure_tf.runs.run import MODEL_FILE, Result, Run
from seizure_tf.schema import Json, RunRecord
from seizure_tf.scoring.windows import score_windows
from seizure_tf.training.detector.batches import sampled_windows, sampler_of
from seizure_tf.training.detector.corpus import Corpus, Labelled, open_corpus, preprocess, preprocessed_blocks
from seizure_tf.training.detector.objective import detector_objective, scorer
from seizure_tf.training.detector.split import DetectorSplit, split_corpus
from seizure_tf.training.fit import Fitted, Objective, predictor
from seizure_tf.training.trainer import FITTING_OPTIONS, Trainer, with_accuracy_interval

log = logging.getLogger(__name__)

FALSE_ALARMS_PER_DAY = 2.0
_HOURS_OF_A_PLAIN_RUN = 100
_HOPS_AT_ONCE = 256
_CALIBRATION_WINDOWS = (400, 400)
_RUN_BYTES = 20 << 20
_WINDOWS_NOTE = (
    "Metrics by window are for a sample of single channels, and count every channel during a seizure as "
    "seizure. Compare detectors by their events."
)


class DetectorTrainer(Trainer[DetectorSplit]):
    """Another detector replaces `objective` and `probabilities`, and keeps the handling of the data."""

    kind = "detector"
    options = (*FITTING_OPTIONS, "false_alarms_per_day")
    conditioning = Conditioning()
    step_s, score_s = 0.03, 0.1
    """Seconds on one desktop core: for a training step, and to score an hour of one channel."""
    index: Corpus
    """The corpus without its samples."""
    _scoring: tuple[Path, Any] | None = None
    """The model that this process last scored with, and its file."""

    def load(self) -> str:
        spec, folders = self.spec, []
        if spec.n_chans != 1:
            raise InputError(f"A detector reads one channel at a time. Give {spec.name} n_chans=1.")
        usual = next((s for s in all_models().values() if s.is_detector and s.trainer == spec.trainer), spec)
        for name in ("batch_size", "label_smoothing", "augmentation"):
            if getattr(self.recipe, name) != getattr(usual.recipe, name):
                raise InputError(f"A detector's {name} is part of its method. Leave {spec.name}'s as it is.")
        for source in sources_of(self.settings.data):
            collection, path = locate(source)
            if source != SIMULATED and collection and not collection.whole_recordings:
                raise InputError(
                    f"{collection.name} holds short clips without patients, and {spec.name} learns from "
                    "whole recordings. Give --data a folder of labelled recordings, or train edge-cnn."
                )
            folders.append(simulated_patient() if source == SIMULATED else path)
        self.index = open_corpus(folders, spec.sfreq, self.settings.seizure_labels)
        return self.index.checksum

    def split(self) -> Sequence[DetectorSplit]:
        return split_corpus(self.index, self.settings.folds, self.settings.seed_of_split)

    def prepare(self) -> None:
        recordings = self.index.recordings
        waiting = [n for n, r in enumerate(recordings) if not (self.work / "preprocessed" / r.sha).exists()]
        self._state_needs([recordings[number] for number in waiting])
        self.index.reserve(self.work / "corpus.f16")
        self.spread(DetectorTrainer._preprocess, [[number] for number in waiting], "Preprocessing")

    def _preprocess(self, number: int) -> None:
        preprocess(self.index.recordings[number], self.conditioning, self.work / "corpus.f16")
        write_bytes(self.work / "preprocessed" / self.index.recordings[number].sha, b"")

    @cached_property
    def corpus(self) -> Corpus:
        return self.index.mapped(self.work / "corpus.f16")

    def _state_needs(self, waiting: Sequence[Labelled]) -> None:
        """Say how much disk and time the run will take, and refuse where the disk is too small."""
        n_values = sum(r.n_chans * r.n_samples for r in waiting)
        n_bytes = round(2.1 * n_values) + _RUN_BYTES * (len(self.splits) + 1)
        if n_bytes > (free := shutil.disk_usage(self.folder).free):
            raise InputError(
                f"The run needs {n_bytes / 1e9:.2f} GB in {self.folder}, and {free / 1e9:.2f} GB is free. "
                "Free some space, or give --out a folder on another disk."
            )
        reading_s = 0.0
        if waiting:  # timed on the first recording, after a first block that pays for the imports
            next(preprocessed_blocks(waiting[0], self.conditioning))
            started = time.perf_counter()
            n_timed = sum(
                block.size for block in islice(preprocessed_blocks(waiting[0], self.conditioning), 5)
            )
            reading_s = (time.perf_counter() - started) / n_timed * n_values
        hours = sum(r.reference.duration_s for r in self.index.recordings) / 3600
        seconds = reading_s / self.n_jobs + self.expected_s()
        log.info(
            f"{hours:,.1f} h of EEG: the run needs {n_bytes / 1e9:.2f} GB in {self.folder} while it trains, "
            f"and roughly {format_duration(seconds)} with {counted(self.n_jobs, 'job')} on a desktop "
            "processor."
        )

    def expected_s(self) -> float:
        """For training and scoring, which run one fold in each job."""
        split, recipe = self.splits[0], self.recipe
        n_windows = min(
            sum(r.channel_hours for r in split.train) * 1800, recipe.max_epoch_windows * self.length(split)
        )
        training_s = recipe.epochs * max(n_windows / recipe.batch_size, 100) * self.step_s
        scoring_s = sum(r.channel_hours for r in (*split.validation, *split.test)) * self.score_s
        return (training_s + scoring_s) * math.ceil(len(self.splits) / self.n_jobs)

    def length(self, split: DetectorSplit) -> float:
        """The factor on the recipe's steps: 1 up to 100 h of training data, and 2 at 400 h."""
        hours = sum(r.reference.duration_s for r in split.train) / 3600
        return math.sqrt(max(hours / _HOURS_OF_A_PLAIN_RUN, 1))

    def objective(self, split: DetectorSplit) -> Objective:
        seizures = sampler_of(self.corpus, split.train, self.spec.n_times, ictal=True)
        background = sampler_of(self.corpus, split.train, self.spec.n_times, ictal=False)
        validation, test = self.windows(split.validation), self.windows(split.test)
        parts = {
            "training seizure": seizures,
            "training background": background,
            "validation": validation,
            "test": test,
        }
        if empty := [part for part, found in parts.items() if not found]:
            raise InputError(
                f"{self.index.name} leaves no {empty[0]} stretch with 2 s of signal. Check the labels and "
                "the channels with `seizure-tf inspect`, or add recordings."
            )
        return detector_objective(
            self.spec, self.recipe, seizures, background, validation, self.length(split)
        )

    def windows(self, recordings: Sequence[Labelled], sizes: tuple[int, int] = (2000, 1000)) -> WindowArrays:
        return sampled_windows(self.corpus, recordings, self.spec.n_times, sizes)

    def probabilities(self, model: Any, recording: Labelled) -> Json:
        """The end of each window that `detect` would cut, and `[n_windows, n_chans]`, NaN for no signal."""
        n_times, hop = self.spec.n_times, round((self.spec.hop_s or 1) * recording.sfreq)
        starts, parts = np.arange(0, max(recording.n_samples - n_times, 0) + 1, hop), []
        for block in np.split(starts, range(_HOPS_AT_ONCE, len(starts), _HOPS_AT_ONCE)):
            rows = self.corpus.rows(recording, block[0], block[-1] + n_times)
            windows, alive = cut_windows(rows, block - block[0], n_times)
            parts.append(np.full(alive.shape, np.nan, np.float32))
            parts[-1][alive] = expit(scorer(model)(windows[alive]))
        ends_s = np.minimum(starts + n_times, recording.n_samples) / recording.sfreq
        return {"ends_s": ends_s, "probabilities": np.concatenate(parts)}

    def series(
        self, recordings: Sequence[Labelled], model: Any, threshold: float = 0.5
    ) -> Iterator[ProbabilitySeries]:
        """Each recording's probability series. They are cached by the model's weights."""
        key = hashlib.sha256(b"".join(weights.tobytes() for weights in model.get_weights())).hexdigest()[:16]
        file = self.work / "scores" / key / MODEL_FILE
        self._scoring = file, model
        if self.pool and not file.exists():
            save_keras(model, file)
        window_s, rule = self.spec.n_times / self.spec.sfreq, EventRule.from_dict(self.spec.event_rule)
        for recording, found in self.scored(recordings, file):
            yield ProbabilitySeries(
                recording.reference, window_s=window_s, rule=rule, threshold=threshold, **found
            )

    def scored(self, recordings: Sequence[Labelled], model_file: Path) -> Iterator[tuple[Labelled, Json]]:
        """Each recording with its `probabilities`, one at a time. They are cached beside the model's file."""
        files = [model_file.with_name(f"{r.offset}-{r.n_samples}.npz") for r in recordings]
        waiting = [
            [str(model_file.relative_to(self.work)), file.name, r.sha, r.offset, r.n_samples]
            for r, file in zip(recordings, files, strict=True)
            if not file.exists()
        ]
        if waiting:
            self.spread(DetectorTrainer._score, waiting, "Scoring held-out recordings")
        for recording, file in zip(recordings, files, strict=True):
            with open_npz(file) as stored:
                found = dict(stored)
            yield recording, found

    def open_model(self, file: Path) -> Any:
        return load_keras(file, getattr(self.spec.build, "imports", ()))

    def _score(self, model_name: str, name: str, sha: str, offset: int, n_samples: int) -> None:
        file, whole = self.work / model_name, next(r for r in self.index.recordings if r.sha == sha)
        if not self._scoring or self._scoring[0] != file:
            self._scoring = file, self.open_model(file)
        found = self.probabilities(self._scoring[1], replace(whole, offset=offset, n_samples=n_samples))
        with atomic_path(file.with_name(name)) as temporary:
            np.savez(temporary, **found)

    def evaluate(self, split: DetectorSplit, fitted: Fitted, folder: Path) -> Result:
        """The last epoch was kept, so held-out background chooses only the threshold."""
        validation = list(self.series(split.validation, fitted.model))
        counted_curve, per_day = operating_curve(validation), self.settings.false_alarms_per_day
        curve = with_fitted_tail(counted_curve) if counted_curve else None
        threshold, note = operating_point(curve, FALSE_ALARMS_PER_DAY if per_day is None else per_day)
        if name := outlying_recording(validation, threshold):
            log.warning(
                f"The false alarms of {name} alone have raised the threshold to {threshold:g}. Look at them "
                "with `seizure-tf review`. If its signal is broken, leave it out and train again."
            )
        windows = {"validation": self.windows(split.validation), "test": self.windows(split.test)}
        forward, test = predictor(fitted.model), windows["test"]
        outputs = {part: forward(stored) for part, stored in windows.items()}
        metrics: Json = {
            part: score_windows(stored.labels, outputs[part], BINARY_CLASSES, stored.recordings)
            for part, stored in windows.items()
        }
        metrics["test"]["events"] = metrics_by_event(self.series(split.test, fitted.model, threshold))
        metrics["validation"]["events"] = metrics_by_event(
            [replace(t, threshold=threshold) for t in validation], curve=False
        )
        scores = with_accuracy_interval(metrics, outputs["test"], test.labels, np.asarray(test.groups))
        record = self.detector_record(
            split, fitted, [note], threshold=threshold, operating_curve=curve, **scores
        )
        windows["calibration"] = self.windows(split.train, _CALIBRATION_WINDOWS)
        return Result(record, fitted.model, windows, outputs["test"])

    def combine(self, splits: Sequence[DetectorSplit], runs: Sequence[Run]) -> Result:
        result = super().combine(splits, runs)
        result.record.metrics["cross_validation"]["events"] = metrics_by_event(
            series
            for split, run in zip(splits, runs, strict=True)
            for series in self.series(split.test, run.load_model(), run.record["threshold"])
        )
        return result

    def detector_record(
        self, split: DetectorSplit, fitted: Fitted, notes: Sequence[str], **fields: Any
    ) -> RunRecord:
        corpus, spec = self.index, self.spec
        trained_on = {
            "data": corpus.name,
            "simulated": corpus.simulated,
            "grouped_by": split.grouped_by,
            "checksum": corpus.checksum,
            "notes": [*corpus.notes, *split.notes, *notes, _WINDOWS_NOTE],
            "recordings_sha": sorted({recording.sha for recording in (*split.train, *split.validation)}),
        }
        sides = {
            name: {
                "groups": sorted({recording.reference.patient for recording in part}),
                "recordings": [recording.reference.name for recording in part],
                "n_seizures": sum(len(recording.reference.seizures) for recording in part),
                "background_hours": sum(recording.background_s for recording in part) / 3600,
            }
            for name, part in (("train", split.train), ("validation", split.validation), ("test", split.test))
        }
        usual = {"classes": BINARY_CLASSES, "conditioning": self.conditioning.to_dict(), "montage": "bipolar"}
        rule = {"hop_s": spec.hop_s or 1.0, "event_rule": EventRule.from_dict(spec.event_rule).to_dict()}
        return self.record(
            fitted, trained_on, **usual | rule | {"split": {"kind": "grouped"} | sides} | fields
        )


TRAINER = DetectorTrainer


def outlying_recording(all_series: Sequence[ProbabilitySeries], threshold: float) -> str | None:
    """The one recording that still gives false alarms at the threshold, and several: it has driven it up."""
    counts = {series.reference.name: n for series in all_series if (n := series.counts(threshold).n_false)}
    return next(iter(counts)) if len(counts) == 1 and sum(counts.values()) > 1 else None
