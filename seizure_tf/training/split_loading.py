"""From a run's settings to its splits."""

import logging
from dataclasses import replace
from pathlib import Path

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import UNGROUPED, Dataset, Windows
from seizure_tf.datasets.folder.stretches import tasks_of
from seizure_tf.datasets.registry import SIMULATED, all_datasets, fetch_command, load_dataset, locate, on_disk
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import PathLike
from seizure_tf.models.spec import ModelSpec
from seizure_tf.runs.run import load_run
from seizure_tf.training import finetune, splits
from seizure_tf.training.settings import TrainSettings

log = logging.getLogger(__name__)

SPLITS = ("grouped", "paper")


def data_setting(data: PathLike) -> str:
    """A collection's name as it is, or a path made absolute so that `--resume` works from anywhere."""
    path = locate(data)[1]
    is_named = isinstance(data, str) and data in all_datasets() and on_disk(data) is not None
    return str(data) if is_named else str(Path(path).resolve())


def default_data(spec: ModelSpec) -> str:
    """The model's own collection if it is on disk, else simulated EEG."""
    if on_disk(spec.data):
        return spec.data
    log.warning(
        f"The {spec.data} data set is not on disk, so this run uses simulated EEG, and its figures say "
        f"nothing about real recordings. Get the real ones with: {fetch_command(spec.data)}"
    )
    return SIMULATED


def tasks_of_data(data: PathLike) -> tuple[tuple[str, ...], bool]:
    """The tasks of a collection or a folder, the default first, and whether it is a folder."""
    collection, path = locate(data)
    return (collection.tasks, False) if collection else (tasks_of(path), True)


def default_task(spec: ModelSpec, data: str) -> str:
    tasks = tasks_of_data(data)[0]
    return spec.task if spec.task in tasks else tasks[0]


def _regrouped_if_few(windows: Windows, needed: int) -> Windows:
    """With too few patients for a split, group by recording instead, and say so."""
    dataset = windows.dataset
    if dataset.grouped_by == "recording" or dataset.n_times or splits.rarest_class(windows)[1] >= needed:
        return windows
    note = (
        f"There are too few {dataset.grouped_by}s to hold any out, so the split is by recording and the "
        "figures are same-patient ones."
    )
    segments = [replace(segment, group=segment.recording) for segment in dataset.segments]
    regrouped = replace(dataset, segments=segments, grouped_by="recording", notes=(*dataset.notes, note))
    log.warning(note)
    return replace(windows, dataset=regrouped)


def window_length(spec: ModelSpec, dataset: Dataset) -> int:
    """The model's window in samples at the data's rate."""
    return round(spec.n_times * dataset.sfreq / spec.sfreq)


def _load(settings: TrainSettings, request: DataRequest, given: Dataset | None) -> Dataset:
    request = replace(request, seizure_labels=settings.seizure_labels, classes=None)
    if settings.background_s is None:
        return load_dataset(given or settings.data, request)
    conditioning = replace(Conditioning.from_dict(request.conditioning), background_s=settings.background_s)
    dataset = load_dataset(given or settings.data, replace(request, conditioning=conditioning.to_dict()))
    if dataset.conditioning != conditioning.to_dict():
        raise InputError(
            f"{dataset.name} holds short, separate stretches, which have no background. "
            "Leave out --background, or give --data a folder of whole recordings."
        )
    return dataset


def load_splits(
    spec: ModelSpec, settings: TrainSettings, given: Dataset | None = None, n_times: int | None = None
) -> list[splits.Split]:
    """The one split, or every fold. `given` is data at hand, and `n_times` a length that the model fixes."""
    if settings.split not in SPLITS:
        raise unknown_choice(f"split for {spec.name}:", settings.split, SPLITS)
    if settings.from_run:
        parent = load_run(settings.from_run)
        request = DataRequest.for_model(parent.record, settings.task)
        dataset = _load(settings, request, given)
        finetune.check_fits(parent, dataset)
        windows = dataset.windows(request.n_times)
    else:
        sfreq = settings.sfreq or spec.sfreq
        length = n_times or round(spec.n_times * sfreq / spec.sfreq)
        dataset = _load(settings, DataRequest(settings.task, sfreq, length, spec.n_chans), given)
        cut = spec.paper_windows if settings.split == "paper" and not dataset.n_times else None
        windows = (cut or Dataset.windows)(
            dataset, dataset.n_times or n_times or window_length(spec, dataset)
        )
    dataset.check_rate(settings.sfreq)
    if dataset.grouped_by == UNGROUPED:
        log.warning(splits.LEAK_NOTE)
    if settings.split == "paper":
        if settings.folds:
            return splits.paper_folds(windows, int(settings.folds), settings.seed)
        return [splits.paper_split(windows, spec.paper_test_share, settings.seed)]
    windows = _regrouped_if_few(windows, splits.FEWEST_GROUPS)
    if settings.folds:
        return splits.grouped_folds(windows, int(settings.folds), settings.seed)
    return [splits.grouped_split(windows, settings.seed)]
