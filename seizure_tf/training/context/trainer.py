"""The steps of a `context-cnn` run: folds by patient for the thresholds, then one fit on all patients."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.conditioning.baseline import N_LEVELS, SECOND, Baseline, Flags
from seizure_tf.conditioning.quality import GOOD, SignalQuality
from seizure_tf.datasets.dataset import BINARY_CLASSES, Signal
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.operating_point import operating_point
from seizure_tf.detection.sweep import ProbabilitySeries, metrics_of, sweep
from seizure_tf.errors import InputError
from seizure_tf.exported.interpreter import choose_runtime
from seizure_tf.exported.metadata import Metadata
from seizure_tf.exported.model import ExportedModel
from seizure_tf.exported.streaming import STREAMING
from seizure_tf.files import write_bytes
from seizure_tf.runs.run import Result, Run
from seizure_tf.schema import Json
from seizure_tf.scoring.windows import score_windows
from seizure_tf.training.context.sampler import BATCH_SIZE, CLIP_S, Batch, Sampler
from seizure_tf.training.context.thresholds import OutOfFold, choose_rule
from seizure_tf.training.detector.corpus import Labelled
from seizure_tf.training.detector.split import DetectorSplit, split_corpus
from seizure_tf.training.detector.trainer import FALSE_ALARMS_PER_DAY, DetectorTrainer
from seizure_tf.training.fit import Fitted, Objective, predictor, traced
from seizure_tf.training.trainer import summarize_folds, with_accuracy_interval

FOLDS = 4
LEAD_S = 180

_FEWEST_STEPS = 20
_MINED_A_STEP = 10
_BLOCK_S = 200
_COLD_S, _COLD_HOURS = 3600, 100
"""The most that is scored again without a baseline: of one recording, and of all."""
_NOTE = (
    "Its metrics are those of the folds. The run's own model was then fitted on all patients. A recording "
    "that starts in a seizure was given a baseline from the patient's other EEG, where there was any."
)


class ContextTrainer(DetectorTrainer):
    step_s, score_s = 0.058, 0.075

    @property
    def cross_validates(self) -> bool:
        return True

    def split(self) -> Sequence[DetectorSplit]:
        """Four folds, or as many as there are patients with seizures."""
        n_patients = len({r.reference.patient for r in self.index.recordings if r.reference.seizures})
        folds = self.settings.folds or min(max(n_patients, 2), FOLDS)
        try:
            return split_corpus(self.index, folds, self.settings.seed_of_split, validates=False)
        except InputError as error:
            if self.settings.folds:
                raise
            raise InputError(
                f"{self.index.name} has too little EEG for {self.spec.name}, whose thresholds come from "
                "cross-validation. It needs two seizures and some minutes without one. With so few, adapt "
                "the default detector: train --from default."
            ) from error

    def n_steps(self, split: DetectorSplit) -> int:
        """In an epoch: as many clips as the data holds, up to the recipe's limit."""
        n_clips = sum(r.n_chans * r.reference.duration_s for r in split.train) / CLIP_S * 1.5
        limit = self.recipe.max_epoch_windows * self.length(split)
        return max(int(min(n_clips, limit)) // BATCH_SIZE, _FEWEST_STEPS)

    def expected_s(self) -> float:
        fit_s = self.recipe.epochs * self.n_steps(self.splits[0]) * self.step_s + 20
        seconds = sum(r.n_chans * (r.reference.duration_s + self._n_cold(r)) for r in self.index.recordings)
        scoring_s = seconds / 3600 * self.score_s
        return fit_s * (math.ceil(len(self.splits) / self.n_jobs) + 1) + scoring_s / self.n_jobs

    def objective(self, split: DetectorSplit) -> Objective:
        n_steps = self.n_steps(split)
        forward = cache(lambda model: traced(model.layers[-1].log_odds, jit=True))

        def batches(model: Any, epoch: int, rng: np.random.Generator) -> Iterator[Batch]:
            def score(*arrays: Signal) -> Signal:  # one size of batch, since each is compiled anew
                padding = ((0, BATCH_SIZE - len(arrays[0])), (0, 0), (0, 0))
                return forward(model)(*(np.pad(array, padding) for array in arrays))[: len(arrays[0])]

            sampler = Sampler(self.corpus, split.train, rng)
            if epoch > 1:
                sampler.mine(score, _MINED_A_STEP * n_steps)
            return (sampler.next() for _ in range(n_steps))

        def loss(model: Any, samples: Any, baselines: Any, labels: Any) -> tuple[Any, Any]:
            from seizure_tf.training.context.loss import clip_loss

            return clip_loss(model.layers[-1].log_odds(samples, baselines, training=True), labels)

        return Objective(n_steps, batches, loss, jit=True, optimizer=("Muon", {"adam_beta_2": 0.99}))

    def open_model(self, file: Path) -> ExportedModel:
        spec = self.spec
        metadata = Metadata(
            spec.name, BINARY_CLASSES, spec.sfreq, spec.n_times, 1, "int8", streaming=STREAMING
        )
        return ExportedModel(file, file.read_bytes(), metadata, 1, choose_runtime())

    @cached_property
    def _scored_cold(self) -> set[str]:
        """The checksums of evenly spaced recordings that together give about `_COLD_HOURS` at most."""
        quiet = [r for r in self.index.recordings if r.reference.background]
        hours = sum(min(r.reference.duration_s, _COLD_S) for r in quiet) / 3600
        return {r.sha for r in quiet[:: max(math.ceil(hours / _COLD_HOURS), 1)]}

    def _n_cold(self, recording: Labelled) -> int:
        return min(recording.n_samples // SECOND, _COLD_S) if recording.sha in self._scored_cold else 0

    def probabilities(self, model: ExportedModel, recording: Labelled) -> Json:
        """As `detect` gives them, and under "cold" the first of them again without a baseline."""
        n_chans, baseline = recording.n_chans, Baseline(recording.n_chans)
        for part in (*lead_of(recording, self.index.recordings), recording):
            step, n_seconds = model.stream(n_chans), part.n_samples // SECOND
            warm, has_baseline = np.empty((n_seconds, n_chans), np.float32), np.empty(n_seconds, bool)
            for now, x, is_good in self._blocks(part, n_seconds):
                found, has_baseline[now], _ = baseline.classify(step, x, is_good)
                warm[now] = found.T
        step, unknown = model.stream(n_chans), np.zeros((n_chans, N_LEVELS + 1), np.float32)
        cold = np.empty_like(warm[: self._n_cold(recording)])
        for now, x, is_good in self._blocks(recording, len(cold)):
            cold[now] = Baseline(n_chans).classify(lambda block, _: step(block, unknown), x, is_good)[0].T
        return {"probabilities": warm, "has_baseline": has_baseline, "cold": cold}

    def _blocks(self, recording: Labelled, n_seconds: int) -> Iterator[tuple[slice, Signal, Flags]]:
        """The first seconds in blocks: their place, their samples, and whether each holds EEG."""
        quality = SignalQuality(recording.n_chans)
        for first in range(0, n_seconds, _BLOCK_S):
            last = min(first + _BLOCK_S, n_seconds)
            x = self.corpus.rows(recording, first * SECOND, last * SECOND).reshape(-1, last - first, SECOND)
            yield slice(first, last), x, quality.push(x) == GOOD

    def evaluate(self, split: DetectorSplit, fitted: Fitted, folder: Path) -> Result:
        """A fold's threshold and events follow in `combine`, since they need the other folds."""
        sampler = Sampler(self.corpus, split.train, np.random.default_rng(self.settings.seed))
        windows = {part: sampler.sequences(self.spec.n_times) for part in ("calibration", "validation")}
        test = windows["test"] = self.windows(split.test) if split.test else windows["validation"][:0]
        outputs, scores = predictor(fitted.model)(test), dict[str, Any](metrics={})
        if len(test):
            metrics = {"test": score_windows(test.labels, outputs, BINARY_CLASSES, test.recordings)}
            scores = with_accuracy_interval(metrics, outputs, test.labels, np.asarray(test.groups))
        record = self.detector_record(split, fitted, [], streaming=STREAMING, **scores)
        return Result(record, fitted.model, windows, outputs)

    def combine(self, splits: Sequence[DetectorSplit], runs: Sequence[Run]) -> Result:
        """Each fold's rule and threshold come from the other folds' patients, and the run's own from all."""
        outputs = [
            [OutOfFold(series, cold) for series, cold in self._out_of_fold(split, run)]
            for split, run in zip(splits, runs, strict=True)
        ]
        tested = []
        for split, run, own in zip(splits, runs, outputs, strict=True):
            others = [output for fold in outputs if fold is not own for output in fold]
            result = self._with_threshold(Result.of(run), others)
            rule, threshold = EventRule.from_dict(result.record.event_rule), result.record.threshold or 0.5
            sweeps = [
                sweep(replace(s, rule=rule, threshold=threshold)) for s, _ in self._out_of_fold(split, run)
            ]
            tested += sweeps
            result.record.metrics["test"]["events"] = metrics_of(sweeps)
            result.write(run.path)
        summary = summarize_folds(runs) | {"events": metrics_of(tested)}
        everybody = DetectorSplit(
            self.index.recordings, [], [], splits[0].grouped_by, (*splits[0].notes, _NOTE)
        )
        fitted = self.fit(everybody, self.session(self.folder, "All patients"))
        result = self.evaluate(everybody, fitted, self.folder)
        result.record.metrics["cross_validation"] = summary
        return self._with_threshold(result, [output for own in outputs for output in own])

    def _out_of_fold(self, split: DetectorSplit, run: Run) -> Iterator[tuple[ProbabilitySeries, Signal]]:
        """Each test recording's outputs, with and without a baseline.

        They come from the fold's int8 export, which is faster than Keras and is the form that ships.
        """
        from seizure_tf.export.streaming import convert_streaming

        file = self.work / "scores" / run.path.name / "int8.tflite"
        if not file.exists():
            windows = run.windows("calibration").x
            conversion, _ = convert_streaming(run.load_model().layers[-1], "int8", windows, windows)
            write_bytes(file, conversion.flatbuffer)
        rule = EventRule.from_dict(self.spec.event_rule)
        for recording, found in self.scored(split.test, file):
            cold = found.pop("cold")
            ends_s = np.arange(1.0, len(found["probabilities"]) + 1)
            yield ProbabilitySeries(recording.reference, ends_s, window_s=1, rule=rule, **found), cold

    def _with_threshold(self, result: Result, outputs: Sequence[OutOfFold]) -> Result:
        rule, curve, cases = choose_rule(outputs, EventRule.from_dict(self.spec.event_rule))
        per_day, trained_on = self.settings.false_alarms_per_day, result.record.trained_on
        threshold, note = operating_point(curve, FALSE_ALARMS_PER_DAY if per_day is None else per_day)
        changes: Json = {"event_rule": rule.to_dict(), "threshold": threshold, "operating_curve": curve}
        changes["trained_on"] = replace(trained_on, notes=tuple(dict.fromkeys([*trained_on.notes, note])))
        changes["metrics"] = result.record.metrics | {"operating_curves": cases}
        return replace(result, record=replace(result.record, **changes))


TRAINER = ContextTrainer


def lead_of(recording: Labelled, recordings: Sequence[Labelled]) -> list[Labelled]:
    """For a clip that starts in a seizure, up to 3 minutes of the same patient without one.

    They come from the files before it, the nearest last, and then from those after.
    """
    if not any(onset_s < 1 for onset_s, _ in recording.reference.seizures):
        return []
    others = [
        r
        for r in recordings
        if (r.reference.patient, r.channels) == (recording.reference.patient, recording.channels)
    ]
    others.sort(key=lambda r: (r.offset < recording.offset, r.offset), reverse=True)
    parts, left_s = list[Labelled](), LEAD_S
    for other in others:
        for onset_s, end_s in reversed(other.negatives):
            if (seconds := min(int(end_s - onset_s), left_s)) >= 10:
                parts.insert(0, other.part(end_s - seconds, end_s))
                left_s -= seconds
    return parts
