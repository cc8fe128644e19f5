"""Which trials train, validate and test the model for each seizure. Times alone decide it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import Indices
from seizure_tf.detection.warning_rule import AlarmRule
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.intervals import Interval, common_s, within
from seizure_tf.scoring.prediction import HORIZON_S, MIN_SIGNAL_S, PREICTAL_S, REFRACTORY_S
from seizure_tf.training.predictor.patient import Patient
from seizure_tf.training.predictor.trials import TRIAL_S

PROTOCOLS = ("grouped", "paper", "chronological")
FEWEST_SEIZURES = 3
"""One to train on, one to validate and one to test."""
MARGINS_S = (4 * 3600, 2 * 3600, 3600, 1800, 900, 0)
THINNED_RATIO, FINAL_RATIO = 2.0, 1.5
"""Inter-ictal trials for each pre-ictal one, after thinning and after splicing."""

_FEWEST_INTERICTAL_TRIALS = 60

Times = NDArray[np.float64]


class TooLittleDataError(InputError):
    """The patient's recordings are sound, but too short or with too few seizures."""


@dataclass(frozen=True, eq=False)
class Part:
    interictal: Indices
    preictal: Indices

    @property
    def trials(self) -> Indices:
        """In order of time."""
        return np.sort(np.concatenate([self.interictal, self.preictal]))

    @property
    def labels(self) -> Indices:
        return np.isin(self.trials, self.preictal).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Fold:
    seizure: int
    validation_seizure: int
    train: Part
    validation: Part
    test: Part
    margin_s: float

    @property
    def n_spliced(self) -> int:
        return max(round(len(self.train.interictal) / FINAL_RATIO) - len(self.train.preictal), 0)


def alarm_rule(protocol: str) -> AlarmRule:
    if protocol not in PROTOCOLS:
        raise unknown_choice("split for csp-cnn:", protocol, PROTOCOLS)
    horizon_s = 0.0 if protocol == "paper" else HORIZON_S
    return AlarmRule(consecutive=30, refractory_s=REFRACTORY_S, horizon_s=horizon_s, preictal_s=PREICTAL_S)


def trial_spans(onsets_s: Times) -> list[Interval]:
    """The unbroken stretches that trials, in order of time, make up."""
    runs = np.split(onsets_s, np.flatnonzero(np.diff(onsets_s) > TRIAL_S + 1e-6) + 1)
    return [(float(run[0]), float(run[-1]) + TRIAL_S) for run in runs if len(run)]


def label_trials(patient: Patient, onsets_s: Times) -> tuple[Indices, list[Indices]]:
    """The inter-ictal trials, and each seizure's pre-ictal ones. A trial's time is that of its end.

    Neither holds a trial that touches a seizure, or that lies within 30 minutes of one beyond a long gap.
    """
    ends_s = onsets_s + TRIAL_S
    is_ictal = within(ends_s, [(onset_s, end_s + TRIAL_S - 1e-6) for onset_s, end_s in patient.seizures])
    is_before = within(ends_s, [(onset_s - PREICTAL_S, onset_s) for onset_s, _ in patient.seizures])
    preictal = [np.flatnonzero(within(ends_s, [period]) & ~is_ictal) for period in patient.preictal_periods()]
    return np.flatnonzero(~is_ictal & ~is_before), preictal


def usable_seizures(patient: Patient, signal: Sequence[Interval]) -> list[int]:
    """Those with enough of `signal` in their pre-ictal period for the alarm to rise. Refuses too few."""
    periods = enumerate(patient.preictal_periods())
    usable = [number for number, period in periods if common_s(signal, [period]) >= MIN_SIGNAL_S]
    if len(usable) < FEWEST_SEIZURES:
        raise TooLittleDataError(
            f"{patient.name} has {len(usable)} usable of {len(patient.seizures)} seizures, and csp-cnn needs "
            f"{FEWEST_SEIZURES}: one to train on, one to validate and one to test. Seizures within 10 "
            f"minutes count as one, and each needs {MIN_SIGNAL_S / 60:g} minutes of signal "
            "before it. Add recordings with annotated seizures."
        )
    return usable


def plan_folds(patient: Patient, onsets_s: Times, protocol: str, seed: int) -> list[Fold]:
    """One fold for each usable seizure, as far as the inter-ictal signal allows."""
    interictal, preictal = label_trials(patient, onsets_s)
    usable = usable_seizures(patient, trial_spans(onsets_s[np.concatenate([interictal[:0], *preictal])]))
    folds = []
    for rank, seizure in enumerate(usable):
        rng = np.random.default_rng([seed, seizure])
        if protocol == "chronological":
            if rank < FEWEST_SEIZURES - 1:
                continue
            others, validating = usable[:rank], rank - 1
            known = patient.seizures[: others[-1] + 1]
            until_s = np.inf if seizure == usable[-1] else patient.seizures[seizure][1]
            edges = np.searchsorted(onsets_s[interictal], [known[-1][1], until_s])
            pool, test, _ = np.split(interictal, edges)
        else:
            others, validating = usable[:rank] + usable[rank + 1 :], int(rng.integers(len(usable) - 1))
            known, test = patient.seizures, np.array_split(interictal, len(usable))[rank]
            pool = np.setdiff1d(interictal, test, assume_unique=True)
        if len(pool) < _FEWEST_INTERICTAL_TRIALS:
            continue

        margin_s = 0.0
        if protocol != "paper":
            wanted = min(THINNED_RATIO * sum(len(preictal[other]) for other in others), len(pool) / 2)
            margin_s, pool = _keeping_a_margin(pool, onsets_s, known, max(wanted, _FEWEST_INTERICTAL_TRIALS))
        held_block, validated = np.array_split(pool, len(others))[validating], others[validating]
        trained = np.concatenate([preictal[other] for other in others if other != validated])
        rest, held = np.setdiff1d(pool, held_block, assume_unique=True), preictal[validated]
        train = Part(_thinned(rest, THINNED_RATIO * len(trained), rng), trained)
        validation = Part(_thinned(held_block, FINAL_RATIO * len(held), rng), held)
        folds.append(Fold(seizure, validated, train, validation, Part(test, preictal[seizure]), margin_s))
    if not folds:
        raise TooLittleDataError(
            f"{patient.name} has {len(interictal) * TRIAL_S / 60:.0f} minutes of inter-ictal signal, which "
            f"leaves less than the {_FEWEST_INTERICTAL_TRIALS * TRIAL_S / 60:g} that a fold needs to train "
            "on. Add recordings from more than 30 minutes before a seizure."
        )
    return folds


def _keeping_a_margin(
    pool: Indices, onsets_s: Times, seizures: Sequence[Interval], wanted: float
) -> tuple[float, Indices]:
    """The widest margin that leaves the wanted number of trials, and those trials."""
    for margin_s in MARGINS_S[:-1]:
        near = [(onset_s - margin_s - TRIAL_S, end_s + margin_s) for onset_s, end_s in seizures]
        far = pool[~within(onsets_s[pool], near)]
        if len(far) >= wanted:
            return margin_s, far
    return 0.0, pool


def _thinned(trials: Indices, most: float, rng: Generator) -> Indices:
    return np.sort(rng.permutation(trials)[: int(most)])
