"""Splitting windows into training, validation and test parts."""

import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from seizure_tf.datasets.dataset import UNGROUPED, Windows
from seizure_tf.errors import InputError

log = logging.getLogger(__name__)

DEFAULT_FOLDS = 5
FEWEST_GROUPS = 3
"""One each for training, validation and test."""
_VALIDATION_FRACTION = 1 / 8
"""Of what the test part leaves: with five folds the parts are 70%, 10% and 20%."""

RANDOM = "random"
"""The kind of split that data without groups gets."""
LEAK_NOTE = (
    "No groups were given, so windows were split at random, and the split may leak: where one patient or "
    "recording falls on both sides, the results overstate what the model does on new ones."
)


@dataclass(frozen=True)
class Split:
    train: Windows
    validation: Windows
    test: Windows
    kind: str = "grouped"

    @property
    def parts(self) -> dict[str, Windows]:
        return {"train": self.train, "validation": self.validation, "test": self.test}

    @property
    def divides_recordings(self) -> bool:
        """Whether any recording falls on more than one side."""
        sides = [set(part.recordings) for part in self.parts.values()]
        return sum(map(len, sides)) > len(set().union(*sides))


def _by_group(windows: Windows) -> tuple[dict[str, set[int]], dict[str, set[str]]]:
    """The labels and the strata that each group holds."""
    labels: dict[str, set[int]] = {}
    strata: dict[str, set[str]] = {}
    for index in np.unique(windows.segment_index):
        segment = windows.dataset.segments[index]
        labels.setdefault(segment.group, set()).add(segment.label)
        strata.setdefault(segment.group, set()).add(segment.stratum or str(segment.label))
    return labels, strata


def rarest_class(windows: Windows) -> tuple[int, int]:
    """The label that the fewest groups hold, and how many do."""
    counts = Counter(label for labels in _by_group(windows)[0].values() for label in labels)
    label = min(range(len(windows.dataset.classes)), key=lambda label: counts[label])
    return label, counts[label]


def regrouped_if_few(windows: Windows) -> Windows:
    """With too few patients for a split, group by recording instead, and say so."""
    dataset = windows.dataset
    if dataset.grouped_by == "recording" or dataset.n_times or rarest_class(windows)[1] >= FEWEST_GROUPS:
        return windows
    note = (
        f"There are too few {dataset.grouped_by}s to hold any out, so the split is by recording and the "
        "results are same-patient ones."
    )
    segments = [replace(segment, group=segment.recording) for segment in dataset.segments]
    regrouped = replace(dataset, segments=segments, grouped_by="recording", notes=(*dataset.notes, note))
    log.warning(note)
    return replace(windows, dataset=regrouped)


def grouped_folds(windows: Windows, n_folds: int = DEFAULT_FOLDS, seed: int = 0) -> list[Split]:
    """Cross-validation in which each group lies on one side, and is tested exactly once.

    Groups of each stratum are shuffled and dealt out in turn, so every fold gets its part of each class.
    """
    dataset = windows.dataset
    rare, n_holding = rarest_class(windows)
    needed = max(n_folds, FEWEST_GROUPS + (n_folds == 2))
    if n_holding < needed:
        raise InputError(
            f"{dataset.name}: class {dataset.classes[rare]!r} occurs in {n_holding} {dataset.grouped_by}(s), "
            f"and an honest split needs {needed}, so that it is absent from no side. {_add_more(windows)}"
            + (", or use fewer folds." if n_holding >= FEWEST_GROUPS else ".")
        )
    labels, strata_of = _by_group(windows)
    kinds: dict[tuple[str, ...], list[str]] = {}
    for group in sorted(labels):
        kinds.setdefault(tuple(sorted(strata_of[group])), []).append(group)
    rng = np.random.default_rng(seed)
    strata = [[str(group) for group in rng.permutation(kinds[kind])] for kind in sorted(kinds)]
    if any(len(stratum) % n_folds for stratum in strata):
        strata.sort(key=lambda stratum: rare not in labels[stratum[0]])  # dealt first, it reaches every fold
    dealt = [group for stratum in strata for group in stratum]

    splits = []
    for fold in range(n_folds):
        test = set(dealt[fold::n_folds])
        rest = [[str(g) for g in rng.permutation(stratum) if g not in test] for stratum in strata]
        validation = _validation_groups(rest, labels, len(dataset.classes))
        is_test, is_validation = (np.isin(windows.groups, list(side)) for side in (test, validation))
        parts = windows[~(is_test | is_validation)], windows[is_validation], windows[is_test]
        splits.append(_checked(Split(*parts, RANDOM if dataset.grouped_by == UNGROUPED else "grouped")))
    return splits


def _validation_groups(strata: list[list[str]], labels: dict[str, set[int]], n_classes: int) -> set[str]:
    chosen = {group for stratum in strata for group in stratum[: round(len(stratum) * _VALIDATION_FRACTION)]}
    for label in range(n_classes):
        holders = [group for stratum in strata for group in stratum if label in labels[group]]
        if len(holders) > 1 and chosen.isdisjoint(holders):
            chosen.add(min(holders, key=lambda group: -len(labels[group])))
    return chosen


def _checked(split: Split) -> Split:
    dataset = split.train.dataset
    absent = sorted(set(range(len(dataset.classes))) - set(split.train.labels.tolist()))
    if absent or not len(split.validation) or not len(split.test):
        lack = f"class {dataset.classes[absent[0]]!r} for training" if absent else "validation or test data"
        raise InputError(f"{dataset.name}: the split leaves no {lack}. {_add_more(split.train)}.")
    return split


def _add_more(windows: Windows) -> str:
    dataset = windows.dataset
    if dataset.n_times is None:
        return "Add labelled recordings"
    return "Add windows" if dataset.grouped_by == UNGROUPED else "Add groups, or group by recording"


def absent_classes(split: Split) -> list[str]:
    """A sentence for each of the validation and the test part that lacks a class."""
    classes, notes = split.train.dataset.classes, []
    for name in ("validation", "test"):
        if absent := ", ".join(repr(c) for n, c in enumerate(classes) if n not in split.parts[name].labels):
            notes.append(f"The class {absent} is absent from the {name} part, and is not scored there.")
    return notes


def grouped_split(windows: Windows, seed: int = 0) -> Split:
    """The default split: the first of five folds, or of fewer where there are few groups."""
    n_folds = min(DEFAULT_FOLDS, max(rarest_class(windows)[1], FEWEST_GROUPS))
    return grouped_folds(windows, n_folds, seed)[0]


def _random_split(windows: Windows, order: np.ndarray, is_test: np.ndarray) -> Split:
    rest = order[~is_test]
    n_validation = max(round(len(rest) * 0.1), 1)
    parts = rest[n_validation:], rest[:n_validation], order[is_test]
    train, validation, test = (windows[np.sort(part)] for part in parts)
    return _checked(Split(train, validation, test, "paper"))


def paper_split(windows: Windows, test_share: float = 0.1, seed: int = 0) -> Split:
    """Windows drawn at random, as most papers do, so that a recording falls on both sides.

    A tenth of the training windows is set aside for validation.
    """
    order = np.random.default_rng(seed).permutation(len(windows))
    return _random_split(windows, order, np.arange(len(order)) < round(len(order) * test_share))


def paper_folds(windows: Windows, n_folds: int, seed: int = 0) -> list[Split]:
    """Cross-validation over windows drawn at random."""
    order = np.random.default_rng(seed).permutation(len(windows))
    return [_random_split(windows, order, np.arange(len(order)) % n_folds == fold) for fold in range(n_folds)]
