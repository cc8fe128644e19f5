"""The user's `y` as classes, and those classes matched to a task or to a trained model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import BINARY_CLASSES, SEIZURE, Dataset, Indices
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.phrases import some_of
from seizure_tf.recordings.labels.wording import is_seizure

BINARY = "binary"


def one_for_each_window(values: Any, key: str, n_windows: int, source: str) -> NDArray[Any]:
    """`[n_windows]` of numbers or of text, none of them missing."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{source}: {key} is ragged. Give one number or name for each window.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n_windows,):
        is_one_hot = key == "y" and array.ndim == 2 and len(array) == n_windows
        raise InputError(
            f"{source}: {key} has the shape {list(array.shape)}, "
            + ("which looks like one-hot labels. Give y.argmax(axis=1)." if is_one_hot
               else f"and x has {n_windows:,} windows. Give one number or name for each.")
        )  # fmt: skip
    if array.dtype.kind in "OT":  # as pandas gives text; None, NaN and its NA all mean a missing value
        array = np.array(["" if str(v) in ("None", "nan", "<NA>") else v for v in array.tolist()])
    if array.dtype.kind not in "biufSU":
        array = array.astype(str)
    if array.dtype.kind in "SU":
        array = np.char.strip(np.char.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array)
    is_missing = array == "" if array.dtype.kind == "U" else ~np.isfinite(array)
    if is_missing.any():
        raise InputError(
            f"{source}: {key} is NaN or empty for {is_missing.sum():,} windows, first in "
            f"{key}[{is_missing.argmax()}]. Fill it in, or leave those windows out."
        )
    is_whole = array.dtype.kind != "U" and not (array % 1).any()
    return array.astype(np.int64) if is_whole else array


def classes_and_labels(
    y: NDArray[Any], names: Sequence[str] | None, source: str
) -> tuple[tuple[str, ...], Indices]:
    """Without `names`, the classes are y's values in sorted order; 0 and 1 are non-seizure and seizure."""
    if y.dtype.kind == "f":
        raise InputError(
            f"{source}: y holds fractions, such as {y[y % 1 != 0][0]:g}. Give each window's class, as a "
            "whole number or a name."
        )
    values, labels = np.unique(y, return_inverse=True)
    found = [str(value) for value in values]
    if names is None:
        if len(found) < 2:
            raise InputError(
                f"{source}: y holds only the class {found[0]!r}, and every other is absent. Add windows of "
                "another class or, only to score a model, name all of its classes in classes."
            )
        return (BINARY_CLASSES if found == ["0", "1"] else tuple(found)), labels
    if len(set(names)) < max(len(names), 2):
        raise InputError(f"{source}: classes is {some_of(names)}. Give two or more different names.")
    places = _places(found, names)
    if places is None:
        raise InputError(
            f"{source}: y holds {some_of(found)}, and classes is {some_of(names)}. "
            f"Give those names in y, or the numbers 0 to {len(names) - 1}."
        )
    return tuple(names), np.array(places)[labels]


def _places(found: Sequence[str], classes: Sequence[str]) -> list[int] | None:
    """Where each lies among `classes`: by its name, or else as a number."""
    for known in (list(classes), [str(number) for number in range(len(classes))]):
        if set(found) <= set(known):
            return [known.index(name) for name in found]
    return None


def task_of(classes: Sequence[str]) -> str:
    return "multi-class" if len(classes) > 2 else BINARY if SEIZURE in classes else "two-class"


def for_task(dataset: Dataset, task: str, seizure_labels: Sequence[str] = ()) -> Dataset:
    """The data for training. The binary task sets every class that names a seizure against the others."""
    marks = [int(is_seizure(name, seizure_labels)) for name in dataset.classes]
    if task == dataset.task:
        # Of two classes, sensitivity is the second one's.
        return _relabelled(dataset, dataset.classes[::-1], marks) if marks == [1, 0] else dataset
    if task != BINARY:
        raise unknown_choice(f"task for {dataset.name}:", task, dict.fromkeys([dataset.task, BINARY]))
    if len(set(marks)) < 2:
        raise InputError(
            f"{dataset.name} has the classes {some_of(dataset.classes)}, and the binary task needs seizures "
            "and something else. Say which class is the seizure with --seizure-label, or leave out --task."
        )
    return _relabelled(dataset, BINARY_CLASSES, marks)


def for_model(dataset: Dataset, classes: Sequence[str], seizure_labels: Sequence[str] = ()) -> Dataset:
    """The data with the classes of a trained model, in that model's order."""
    places = _places(dataset.classes, classes)
    is_detector = len(classes) == 2 and SEIZURE in classes
    marks = [is_seizure(name, seizure_labels) for name in dataset.classes]
    if places is None and is_detector and any(marks):
        places = [int(mark == (classes[1] == SEIZURE)) for mark in marks]
    if places is None and dataset.classes == BINARY_CLASSES and len(classes) == 2:  # y was 0 and 1
        places = [0, 1]
    return dataset if places is None else _relabelled(dataset, tuple(classes), places)


def _relabelled(dataset: Dataset, classes: tuple[str, ...], places: Sequence[int]) -> Dataset:
    segments = [replace(segment, label=places[segment.label]) for segment in dataset.segments]
    return replace(dataset, classes=classes, task=task_of(classes), segments=segments)
