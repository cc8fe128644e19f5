"""The steps of a window classifier's run, from new weights or from an earlier run's."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import SEIZURE, UNGROUPED, Dataset, Signal, Windows
from seizure_tf.datasets.registry import load_dataset, sources_of
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.own.user_code import blamed_on
from seizure_tf.models.spec import Recipe
from seizure_tf.recordings.checksum import training_checksums
from seizure_tf.runs.run import Result, Run, load_run
from seizure_tf.scoring.windows import best_threshold, score_windows
from seizure_tf.training.classifier import splits
from seizure_tf.training.classifier.splits import Split, grouped_folds, grouped_split
from seizure_tf.training.fit import Fitted, Objective, predictor
from seizure_tf.training.trainer import FITTING_OPTIONS, Trainer, with_accuracy_interval
from seizure_tf.training.windows import class_weights, in_memory, window_objective

log = logging.getLogger(__name__)

SPLITS = ("grouped", "paper")
_DATA_OPTIONS = ("task", "split", "background_s", "sfreq")
_FINE_TUNING_RATE = 0.25
"""Of the recipe's learning rate."""
_CALIBRATION_WINDOWS = 500
_DIVIDED_NOTE = (
    "Windows were split at random, so recordings fall on both sides and the results overstate "
    "what the model does on new recordings."
)


class ClassifierTrainer(Trainer[Split]):
    kind = "classifier"
    options = (*FITTING_OPTIONS, *_DATA_OPTIONS, "preprocess", "from_run", "class_weight")
    windows: Windows

    @cached_property
    def parent(self) -> Run | None:
        return load_run(self.settings.from_run, self.settings.imports) if self.settings.from_run else None

    def load(self) -> str:
        spec, settings, n_times = self.spec, self.settings, self.inputs.fixed_n_times
        if settings.split not in SPLITS:
            raise unknown_choice(f"split for {spec.name}:", settings.split, SPLITS)
        if self.parent:
            info, request = self.parent.info, DataRequest.for_model(self.parent.record, settings.task)
            dataset = self._dataset(request)
            if (info.sfreq, info.n_chans) != (dataset.sfreq, dataset.n_chans):
                raise InputError(
                    f"{self.parent.path} takes {info.n_chans} channel(s) at {info.sfreq:g} Hz, and "
                    f"{dataset.name} has {dataset.n_chans} at {dataset.sfreq:g} Hz. Leave out --from, or "
                    "choose matching data."
                )
            self.windows = dataset.windows(request.n_times)
        else:
            sfreq = settings.sfreq or spec.sfreq
            length = n_times or round(spec.n_times * sfreq / spec.sfreq)
            dataset = self._dataset(DataRequest(settings.task, sfreq, length, spec.n_chans))
            cut = spec.paper_windows if settings.split == "paper" and not dataset.n_times else None
            length = dataset.n_times or n_times or round(spec.n_times * dataset.sfreq / spec.sfreq)
            self.windows = (cut or Dataset.windows)(dataset, length)
        dataset.check_rate(settings.sfreq)
        if dataset.grouped_by == UNGROUPED:
            log.warning(splits.LEAK_NOTE)
        return self.splits[0].train.dataset.checksum

    def _dataset(self, request: DataRequest) -> Dataset:
        settings = self.settings
        request = replace(request, seizure_labels=settings.seizure_labels, classes=None)
        if settings.background_s is not None:
            scaled = replace(Conditioning.from_dict(request.conditioning), background_s=settings.background_s)
            request = replace(request, conditioning=scaled.to_dict())
        sources: list[Any] = [self.inputs.dataset] if self.inputs.dataset else sources_of(settings.data)
        loaded = [load_dataset(s, request, jobs=self.n_jobs, scheduler=self.scheduler) for s in sources]
        dataset = _joined(loaded)
        if settings.background_s is not None and dataset.conditioning != request.conditioning:
            raise InputError(
                f"{dataset.name} holds short, separate stretches, which have no background. "
                "Leave out --background, or give --data a folder of whole recordings."
            )
        return dataset

    def split(self) -> Sequence[Split]:
        windows, n_folds, seed = self.windows, int(self.settings.folds or 0), self.settings.seed_of_split
        if self.settings.split == "paper" and n_folds:
            return splits.paper_folds(windows, n_folds, seed)
        if self.settings.split == "paper":
            return [splits.paper_split(windows, self.spec.paper_test_share, seed)]
        groups = splits.regrouped_if_few(windows)
        found = grouped_folds(groups, n_folds, seed) if n_folds else [grouped_split(groups, seed)]
        return [_without_seen_tests(self.parent, split) for split in found] if self.parent else found

    def prepare(self) -> None:
        first, dataset = self.splits[0], self.windows.dataset
        log.info(
            f"Training {self.spec.name} on {dataset.name} ({dataset.task}, {first.kind} split): "
            f"{len(first.train):,} training, {len(first.validation):,} validation and "
            f"{len(first.test):,} test windows."
        )

    @property
    def recipe(self) -> Recipe:
        """The model's recipe for this task, with the user's changes."""
        spec, dataset = self.spec, self.windows.dataset
        keys = [self.settings.split, dataset.task]
        if dataset.conditioning is not None and dataset.task == "binary":
            has_level = dataset.conditioning.get("background_s")
            keys[1:1] = ["background", "detector"] if has_level else ["detector"]
        recipe = next((spec.task_recipes[key] for key in keys if key in spec.task_recipes), spec.recipe)
        if self.parent:
            recipe = replace(recipe, learning_rate=recipe.learning_rate * _FINE_TUNING_RATE)
        recipe = self.settings.applied_to(recipe)
        if self.settings.split == "paper":  # a shifted window would overlap its neighbours in the test part
            recipe = replace(recipe, augmentation=replace(recipe.augmentation, shift=False))
        return recipe

    def build(self) -> KerasModel:
        from seizure_tf.layers.stack import with_preprocessing

        spec, dataset, preprocess = self.spec, self.windows.dataset, self.settings.preprocess
        builder = with_preprocessing(spec.build, preprocess) if preprocess else spec.build
        shape = self.windows.n_times, dataset.n_chans
        with blamed_on(f"{spec.name} cannot be built for windows of shape {list(shape)}"):
            model = builder(*shape, len(dataset.classes), dataset.sfreq)
        return _with_weights_of(self.parent, model, dataset.classes) if self.parent else model

    def objective(self, split: Split) -> Objective:
        classes, recipe = split.train.dataset.classes, self.recipe
        weights = class_weights(self.settings.class_weight, classes, split.train, recipe)
        return window_objective(split.train, split.validation, recipe, weights)

    def evaluate(self, split: Split, fitted: Fitted, folder: Path) -> Result:
        dataset, parts, forward = split.train.dataset, split.parts, predictor(fitted.model)
        outputs = {name: forward(parts[name]) for name in ("validation", "test")}
        metrics = {
            name: score_windows(parts[name].labels, found, dataset.classes, parts[name].named_recordings)
            for name, found in outputs.items()
        }
        of_data = ("task", "classes", "sfreq", "n_chans", "channels", "conditioning")
        sides = {name: {"n_windows": len(p), "groups": np.unique(p.groups)} for name, p in parts.items()}
        record = self.record(
            fitted,
            self._trained_on(split),
            **{key: getattr(dataset, key) for key in of_data},
            **with_accuracy_interval(metrics, outputs["test"], split.test.labels, split.test.groups),
            n_times=split.train.n_times,
            threshold=choose_threshold(split.validation, outputs["validation"]),
            split={"kind": split.kind, **sides},
        )
        windows = {"calibration": in_memory(split.train, _CALIBRATION_WINDOWS)}
        windows |= {name: in_memory(parts[name]) for name in outputs}
        tested = outputs["test"] if len(windows["test"]) == len(split.test) else forward(windows["test"])
        return Result(record, fitted.model, windows, tested)

    def _trained_on(self, split: Split) -> dict[str, object]:
        dataset, learnt = split.train.dataset, {*split.train.recordings, *split.validation.recordings}
        seen = set(dataset.fingerprints_of(learnt))
        shas = {sha for name, sha in dataset.recording_shas.items() if name in learnt}
        notes = [*dataset.notes, *splits.absent_classes(split)]
        if dataset.grouped_by == UNGROUPED:
            notes.append(splits.LEAK_NOTE)
        elif split.kind == "paper" and split.divides_recordings:
            notes.append(_DIVIDED_NOTE)
        if self.parent:
            earlier = self.parent.info.trained_on
            seen, shas = seen | set(earlier.fingerprints or ()), shas | set(earlier.recordings_sha or ())
            notes.append(f"Fine-tuned from a model that was trained on {earlier.data} data.")
        is_single_draw = split.kind != "grouped" and not self.settings.folds
        return {key: getattr(dataset, key) for key in ("task", "simulated", "grouped_by", "checksum")} | {
            "data": dataset.name,
            "split": split.kind,
            "notes": notes,
            "fingerprints": sorted(seen),
            "recordings_sha": sorted(shas),
            "test_share": len(split.test) / sum(map(len, split.parts.values())) if is_single_draw else None,
        }


TRAINER = ClassifierTrainer


def _joined(datasets: Sequence[Dataset]) -> Dataset:
    """Several sources as one. A patient's code in two of them stays one group: it may be one person."""
    first, segments, shas, owners = datasets[0], [], dict[str, str](), dict[str, int]()
    if len(datasets) == 1:
        return first
    for number, dataset in enumerate(datasets, 1):
        for key in ("classes", "sfreq", "n_chans", "channels", "conditioning", "n_times"):
            if getattr(dataset, key) != getattr(first, key):
                raise InputError(
                    f"{first.name} and {dataset.name} differ in {key}: {getattr(first, key)} and "
                    f"{getattr(dataset, key)}. Give --data sources of one kind, such as folders of "
                    "recordings."
                )
        prefix, marks = f"{number}-{dataset.name}/", dataset.recording_shas or dataset.fingerprints
        if copies := [name for name, mark in marks.items() if owners.setdefault(mark, number) != number]:
            raise InputError(f"{copies[0]} of {dataset.name} is in another source too. Give it only once.")
        shas |= {prefix + name: sha for name, sha in dataset.recording_shas.items()}
        of_group = "" if dataset.grouped_by == "patient" else prefix
        segments += [
            replace(s, recording=prefix + s.recording, group=of_group + s.group) for s in dataset.segments
        ]
    groupings = {dataset.grouped_by for dataset in datasets}
    return replace(
        first,
        name=" + ".join(dataset.name for dataset in datasets),
        segments=segments,
        simulated=any(dataset.simulated for dataset in datasets),
        grouped_by=next((kind for kind in (UNGROUPED, "recording") if kind in groupings), first.grouped_by),
        notes=tuple(dict.fromkeys(note for dataset in datasets for note in dataset.notes)),
        recording_shas=shas,
    )


def choose_threshold(validation: Windows, probabilities: Signal) -> float | None:
    """The threshold with the highest F1, or None for a model without a seizure class.

    Windows of one time in several channels are first combined as `detect` combines them: the highest
    channels of a quiet time lie well above a single one.
    """
    classes = validation.dataset.classes
    if SEIZURE not in classes:
        return None
    positive = classes.index(SEIZURE)
    scores, is_seizure = probabilities[:, positive], validation.labels == positive
    recording = np.unique(validation.recordings, return_inverse=True)[1]
    sample = np.rint(validation.onsets_s * validation.dataset.sfreq).astype(np.int64)
    keys = (recording * (sample.max() + 1) + sample) * 2 + is_seizure
    order = np.lexsort((-scores, keys))
    times, first, time = np.unique(keys[order], return_index=True, return_inverse=True)
    is_top = np.arange(len(order)) - first[time] < EventRule().top_channels
    combined = np.bincount(time, scores[order] * is_top) / np.bincount(time, is_top)
    return best_threshold(times % 2 == 1, combined)


def _with_weights_of(parent: Run, model: KerasModel, classes: tuple[str, ...]) -> KerasModel:
    """`model` with the parent's weights. Where the classes differ, the last layer starts afresh."""
    sources, targets = ([layer for layer in m.layers if layer.weights] for m in (parent.load_model(), model))
    if classes != parent.info.classes:
        sources, targets = sources[:-1], targets[:-1]
    try:
        for source, target in zip(sources, targets, strict=True):
            target.set_weights(source.get_weights())
    except ValueError as error:
        raise InputError(
            f"The weights of {parent.path} do not fit this model. Keep its model and --preprocess, "
            "or leave out --from."
        ) from error
    return model


def _without_seen_tests(parent: Run, split: Split) -> Split:
    """The split, less the test recordings that the parent run has learnt from."""
    known = split.test.dataset.known_recordings(training_checksums(parent.record["trained_on"]))
    is_known = np.isin(split.test.recordings, known)
    if split.kind != "grouped" or not is_known.any():
        return split
    if is_known.all():
        raise InputError(
            f"{parent.path} was trained on every recording of the test part, so no honest result could "
            "come of it. Use that run's --seed and --folds, or other data."
        )
    n_known = len(set(split.test.recordings[is_known]))
    log.warning(f"{n_known} test recordings are left out, because {parent.path} was trained on them.")
    return replace(split, test=split.test[~is_known])
