"""The steps of a predictor's run: a fold for each seizure gives the results, and the last gives the model."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.datasets.registry import SIMULATED, locate, sources_of
from seizure_tf.datasets.simulated.patient_files import simulated_patient
from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD
from seizure_tf.errors import CheckFailedError, InputError
from seizure_tf.intervals import total_s
from seizure_tf.models.csp_cnn import CLASSES
from seizure_tf.phrases import some_of
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.read import read_recording
from seizure_tf.runs.run import Result, Run
from seizure_tf.scoring.windows import score_windows
from seizure_tf.training.fit import Fitted, Session, predict
from seizure_tf.training.predictor import trials as cache
from seizure_tf.training.predictor.fit_fold import FoldModel, fit_fold, patient_result, score_fold
from seizure_tf.training.predictor.folds import Fold, Part, alarm_rule, plan_folds, usable_seizures
from seizure_tf.training.predictor.patient import Patient, entries_by_patient, load_patient
from seizure_tf.training.trainer import FITTING_OPTIONS, Trainer
from seizure_tf.training.windows import thinned

log = logging.getLogger(__name__)

_HELD_OUT = ("validation", "test")
_STORED_WINDOWS = {"calibration": 128, "validation": 256, "test": 256}
_LARGEST_GRAPH_ERROR = 0.02
_SIMULATED_NOTE = "The patient is simulated, so these results say nothing about real EEG."
_PAPER_NOTE = (
    "The paper's protocol trains on inter-ictal trials right beside the test seizure, and counts an alarm "
    "in the last seconds as a warning."
)


class PredictorTrainer(Trainer[Fold]):
    kind = "predictor"
    options = (*FITTING_OPTIONS, "split", "class_weight")
    keeps_folds = False
    cross_validates = True

    def load(self) -> str:
        if self.inputs.is_own:
            raise InputError(f"A predictor is trained by name. Give {self.spec.name!r}, with any recipe=.")
        self.rule, self.patient = alarm_rule(self.settings.split), self._find_patient()
        usable_seizures(self.patient, self.patient.recorded)  # refuse before hours of signal are read
        self.shas = sorted({recording_sha(read_recording(path)) for path in self.patient.paths.values()})
        return hashlib.sha256(ascii((self.shas, self.patient.seizures)).encode()).hexdigest()

    def _find_patient(self) -> Patient:
        model, data = self.spec.name, self.settings.data
        if len(sources_of(data)) > 1:
            raise InputError(f"A {model} model serves one patient. Give --data that patient's folder alone.")
        collection, path = locate(data)
        if data == SIMULATED:
            path = simulated_patient()
        elif collection and not collection.whole_recordings:
            raise InputError(
                f"{collection.name} holds short clips, and {model} needs hours of one patient's "
                "recordings. Give --data chbmit/chb01, a folder of annotated recordings, or simulated."
            )
        patients = entries_by_patient(path, seizure_labels=self.settings.seizure_labels)
        name = next(iter(patients))
        if len(patients) > 1 and data != self.spec.data:
            raise InputError(
                f"{path} holds {len(patients)} patients ({some_of(list(patients), 4)}), and a {model} "
                "model serves one. Give one patient's folder, or test all with `seizure-tf reproduce "
                "zhang2020 --data FOLDER`. If the headers mislead and all are one patient's, move them into "
                "a subfolder patient01."
            )
        if len(patients) > 1:
            log.warning(
                f"A model serves one patient, so this run takes {name}. Choose with --data {data}/PATIENT."
            )
        return load_patient(name, patients[name])

    def prepare(self) -> None:
        patient, settings = self.patient, self.settings
        log.info(
            f"Training {self.spec.name} on {patient.name} ({settings.split} split, seed {settings.seed}): "
            f"{len(patient.seizures)} seizures in {total_s(patient.recorded) / 3600:.1f} hours."
        )
        self.spread(PredictorTrainer._cache, [[name] for name in patient.paths], f"Reading {patient.name}")

    def _cache(self, name: str) -> None:
        path, preictal = self.patient.paths[name], self.patient.preictal_periods(name)
        cache.cache_recording(path, preictal, cache.default_folder())

    @cached_property
    def trials(self) -> cache.Trials:
        return cache.open_trials(self.patient, cache.default_folder())

    def split(self) -> Sequence[Fold]:
        settings = self.settings
        folds = plan_folds(self.patient, self.trials.onsets_s, settings.split, settings.seed_of_split)
        self._is_cut_short = len(folds) > int(settings.folds or len(folds))
        return folds[-int(settings.folds or 0) :]

    def fit(self, split: Fold, session: Session) -> Fitted:
        return fit_fold(self.trials, split, self.recipe, session, self.settings.class_weight)

    def evaluate(self, split: Fold, fitted: Fitted, folder: Path) -> Result:
        """Only the last fold's model is joined with its filters and given windows: the run keeps no other."""
        assert isinstance(fitted, FoldModel)
        parts = {"train": split.train, "validation": split.validation, "test": split.test}
        preictal = {n: fitted.classify(self.trials, parts[n].trials)[0]["cnn"] for n in _HELD_OUT}
        outputs = {name: np.column_stack([1 - p, p]) for name, p in preictal.items()}
        sizes = {name: {"n_windows": len(part.trials)} for name, part in parts.items()}
        trained_on = {"data": self.patient.name, "simulated": self.patient.simulated, "grouped_by": "seizure"}
        record = self.record(
            fitted,
            trained_on | {"checksum": self.trials.checksum, "recordings_sha": self.shas},
            classes=CLASSES,
            channels=BIPOLAR_18,
            conditioning=cache.CONDITIONING.to_dict(),
            threshold=DEFAULT_THRESHOLD,
            alarm=self.rule.to_dict(),
            split={"kind": self.settings.split, **sizes},
            metrics={name: score_windows(parts[name].labels, p, CLASSES) for name, p in outputs.items()},
            prediction=score_fold(fitted, self.patient, self.trials, split, self.settings.split),
        )
        if split is not self.splits[-1]:
            return Result(record, fitted.model, {}, np.empty((0, 2), np.float32))
        whole = fitted.extractor.joined_with(fitted.model)
        windows = {"calibration": self._sample(split.train, _STORED_WINDOWS["calibration"])[0]}
        for name, expected in preictal.items():
            windows[name], places = self._sample(parts[name], _STORED_WINDOWS[name])
            found = predict(whole, windows[name].x)
            if not (error := float(np.abs(found[:, 1] - expected[places]).max())) <= _LARGEST_GRAPH_ERROR:
                raise CheckFailedError(
                    f"The model's outputs from raw signal and from cached covariances differ by {error:.3g}. "
                    f"The cache may be damaged: delete {cache.default_folder()} and train again."
                )
        return Result(record, whole, windows, found)

    def _sample(self, part: Part, most: int) -> tuple[WindowArrays, np.ndarray]:
        """Some of the part's trials whose signal is kept, and their places in the part."""
        trials = self.trials
        places = np.flatnonzero(trials.has_signal[part.trials])
        places = places[thinned(part.labels[places], most)]
        chosen = part.trials[places]
        names = np.array(list(self.patient.paths))[trials.file_index[chosen]]
        onsets_s = trials.onsets_s[chosen] - [self.patient.starts_s[name] for name in names]
        return WindowArrays(trials.read("signals", chosen), part.labels[places], names, onsets_s), places

    def combine(self, splits: Sequence[Fold], runs: Sequence[Run]) -> Result:
        folds, protocol = [run.record["prediction"] for run in runs], self.settings.split
        prediction = patient_result(self.patient, protocol, folds, self._is_cut_short)
        notes = (
            *[_SIMULATED_NOTE] * self.patient.simulated,
            *[_PAPER_NOTE] * (protocol == "paper"),
            *prediction["notes"],
            "The model serves this patient only. It is the one that was tested on seizure "
            f"{splits[-1].seizure + 1}.",
        )
        trained_on = replace(runs[-1].info.trained_on, notes=notes)
        return Result.of(runs[-1], prediction=prediction, trained_on=trained_on)


TRAINER = PredictorTrainer
