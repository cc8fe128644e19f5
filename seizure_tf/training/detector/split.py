"""Splitting recordings into those that fit the weights, those that set the threshold, and those that test."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from seizure_tf.errors import InputError
from seizure_tf.intervals import merged, without
from seizure_tf.scoring.event_metrics import grouped
from seizure_tf.scoring.matching import with_tolerance
from seizure_tf.training.classifier.splits import FEWEST_GROUPS
from seizure_tf.training.detector.corpus import Corpus, Labelled
from seizure_tf.training.settings import EACH_PATIENT

# Of each source. Patients with seizures are scarce and the threshold needs only background, so few of them
# are held out.
_TEST_FRACTION = 0.1
_VALIDATION_FRACTION = {True: 0.1, False: 0.3}
_LEAST_VALIDATION_BACKGROUND = 0.15
_FEWEST_TRAINING_PATIENTS = 4
_PIECE_S = (16, 600)

Group = list[Labelled]


@dataclass(frozen=True)
class DetectorSplit:
    train: Sequence[Labelled]
    validation: Sequence[Labelled]
    test: Sequence[Labelled]
    grouped_by: str
    """What is never on both sides of the test: "patient", "folder", "recording" or "stretch"."""
    notes: tuple[str, ...]


def split_corpus(
    corpus: Corpus, folds: int | str | None, seed: int, validates: bool = True
) -> list[DetectorSplit]:
    """The one split, or every fold. In folds, each recording is tested exactly once.

    Without `validates`, all that is not tested is for training.
    """
    rng = np.random.default_rng(seed)
    groups, grouped_by = _groups(corpus, 2 if folds else FEWEST_GROUPS, may_cut=folds != EACH_PATIENT)
    strata = _strata(groups, rng)
    dealt = [group for stratum in strata for group in stratum]
    n_ictal = sum(map(_has_seizures, groups))
    if folds:
        n_folds = folds if isinstance(folds, int) else n_ictal
        if not 2 <= n_folds <= n_ictal:
            raise InputError(
                f"{corpus.name}: --folds {folds} needs seizures in {max(n_folds, 2)} {grouped_by}s, and "
                f"there are {n_ictal}. Add labelled recordings, or give a smaller number or no --folds."
            )
        tests = [dealt[fold::n_folds] for fold in range(n_folds)]
    else:
        tests = [[group for stratum in strata for group in stratum[: int(len(stratum) * _TEST_FRACTION)]]]
        ictal, quiet = dealt[:n_ictal], dealt[n_ictal:]
        if len(ictal) > 1 and not any(map(_has_seizures, tests[0])):
            tests[0].append(min(ictal, key=lambda group: sum(len(r.reference.seizures) for r in group)))
        if len(quiet) > 2 and all(map(_has_seizures, tests[0])):
            tests[0].append(quiet[0])
    notes = []
    if grouped_by != corpus.grouped_by:
        notes.append(
            f"Too few {corpus.grouped_by}s have seizures to hold one out, so the split is by {grouped_by} "
            "and the results are same-patient ones."
        )
    splits = []
    for test in map(_joined, tests):
        rest = _except(_joined(groups), test)
        train, validation, more = _set_aside(rest, rng) if validates else (rest, [], [])
        if not (test and (validation or not validates) and any(r.negatives for r in train)):
            raise InputError(
                f"{corpus.name} has too little EEG without a seizure to train on some, set the threshold on "
                "more and test on the rest. Add such recordings: some minutes at least, and better hours."
            )
        splits.append(DetectorSplit(train, validation, test, grouped_by, (*notes, *more)))
    return splits


def _groups(corpus: Corpus, needed: int, may_cut: bool) -> tuple[list[Group], str]:
    """By patient where enough have seizures; else by recording, or at last by stretch."""
    groups = _by_patient(corpus.recordings)
    if sum(map(_has_seizures, groups)) >= needed or not may_cut:
        return groups, corpus.grouped_by
    groups = [[recording] for recording in corpus.recordings]
    if sum(map(_has_seizures, groups)) >= needed:
        return groups, "recording"
    return [[piece] for piece in _pieces(corpus.recordings)], "stretch"


def _set_aside(recordings: Sequence[Labelled], rng: Generator) -> tuple[Group, Group, list[str]]:
    """The training part, the validation part, and what to say of them."""
    wanted_s = _LEAST_VALIDATION_BACKGROUND * _background_s(recordings)
    held: list[Group] = []
    kept: list[Group] = []
    for stratum in _strata(_by_patient(recordings), rng):
        is_ictal = _has_seizures(stratum[0])
        n_held = (math.floor if is_ictal else round)(len(stratum) * _VALIDATION_FRACTION[is_ictal])
        held, kept = held + stratum[:n_held], kept + stratum[n_held:]
    while (
        _background_s(_joined(held)) < wanted_s and sum(map(_has_seizures, kept)) > _FEWEST_TRAINING_PATIENTS
    ):
        # The patient who brings the most background for the seizures that training loses.
        worth = [_background_s(group) / (1 + sum(len(r.reference.seizures) for r in group)) for group in kept]
        held.append(kept.pop(int(np.argmax(worth))))
    train, validation, notes = _joined(kept), _joined(held), []
    moved: Group = []
    if _background_s(validation) < wanted_s:
        train = _pieces(train)
        moved = [piece for piece in train if piece.background_s and not piece.reference.seizures][1::4]
        notes.append(
            "There are too few patients to set the threshold on others than the weights were fitted on. "
            "It is set on other stretches of theirs, so strangers will give more false alarms."
        )
    if not _has_seizures(validation) and sum(len(r.reference.seizures) for r in train) > FEWEST_GROUPS:
        # An export is checked on the validation part, and should be checked on a seizure too.
        train = train if notes else _pieces(train)
        if len(ictal := [piece for piece in train if piece.reference.seizures]) > FEWEST_GROUPS:
            moved.append(ictal[rng.integers(len(ictal))])
    return _except(train, moved), validation + moved, notes


def _pieces(recordings: Sequence[Labelled]) -> list[Labelled]:
    """Each seizure with its surroundings, and the time between in stretches of about one length."""
    piece_s = np.clip(_background_s(recordings) / 12, *_PIECE_S)
    pieces = []
    for recording in recordings:
        duration_s = recording.reference.duration_s
        around = merged(map(with_tolerance, recording.reference.seizures))
        spans = [(onset_s, min(end_s, duration_s)) for onset_s, end_s in around]
        for onset_s, end_s in without([(0, duration_s)], spans):
            n_pieces = max(1, int((end_s - onset_s) / piece_s))
            spans += pairwise(np.linspace(onset_s, end_s, n_pieces + 1).tolist())
        pieces += [recording.part(*span) for span in sorted(spans)] if len(spans) > 1 else [recording]
    return pieces


def _by_patient(recordings: Sequence[Labelled]) -> list[Group]:
    return list(grouped([r.reference.patient for r in recordings], recordings).values())


def _strata(groups: Sequence[Group], rng: Generator) -> list[list[Group]]:
    """The groups of each source, shuffled: first those with seizures, then those without."""
    strata: dict[tuple[bool, str], list[Group]] = {}
    for index in rng.permutation(len(groups)):
        group = groups[index]
        strata.setdefault((not _has_seizures(group), group[0].reference.source), []).append(group)
    return [strata[kind] for kind in sorted(strata)]


def _has_seizures(group: Iterable[Labelled]) -> bool:
    return any(recording.reference.seizures for recording in group)


def _background_s(recordings: Iterable[Labelled]) -> float:
    return sum(recording.background_s for recording in recordings)


def _joined(groups: Iterable[Group]) -> Group:
    return [recording for group in groups for recording in group]


def _except(recordings: Group, removed: Group) -> Group:
    gone = set(removed)
    return [recording for recording in recordings if recording not in gone]
