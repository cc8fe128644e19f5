import csv
import datetime

import numpy as np
import pytest

from seizure_tf.errors import InputError
from seizure_tf.papers.zhang2020 import PAPER
from seizure_tf.recordings.labels.corpora import read_summary
from seizure_tf.training.predictor.folds import PROTOCOLS, label_trials, plan_folds, trial_spans
from tests.training.predictor.patients import timeline

HOUR = 3600


def hourly(hours, onsets_h):
    recorded = [(hour * (HOUR + 7), hour * (HOUR + 7) + HOUR) for hour in range(hours)]
    return timeline(recorded, [(onset_h * HOUR, onset_h * HOUR + 50) for onset_h in onsets_h])


@pytest.mark.parametrize(("gap_s", "n_preictal"), [(0, 360), (60, 348), (61, 120)])
def test_preictal_time_reaches_across_gaps_of_up_to_a_minute(gap_s, n_preictal):
    start_s = HOUR + gap_s
    patient, onsets_s = timeline([(0, HOUR), (start_s, start_s + HOUR)], [(start_s + 600, start_s + 632)])
    interictal, (preictal,) = label_trials(patient, onsets_s)
    assert len(preictal) == n_preictal
    assert onsets_s[preictal[-1]] + 5 == start_s + 600
    before, after = (
        onsets_s[interictal][side]
        for side in (onsets_s[interictal] < start_s, onsets_s[interictal] > start_s)
    )
    assert before[-1] + 5 <= start_s + 600 - 1800
    assert after[0] == start_s + 635


def test_preictal_time_stops_at_the_seizure_before():
    patient, onsets_s = timeline([(0, 2 * HOUR)], [(2000, 2040), (2500, 2542), (3400, 3450)])
    assert patient.seizures == [(2000, 2542), (3400, 3450)]
    assert trial_spans(onsets_s[label_trials(patient, onsets_s)[1][1]]) == [(2545, 3400)]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_parts_are_apart_and_in_the_papers_ratios(protocol):
    patient, onsets_s = hourly(60, [10.3, 20.1, 31.5, 44.2, 55.7])
    preictal = label_trials(patient, onsets_s)[1]
    folds = plan_folds(patient, onsets_s, protocol, seed=0)
    assert [fold.seizure for fold in folds] == ([2, 3, 4] if protocol == "chronological" else [0, 1, 2, 3, 4])
    for fold in folds:
        trials = np.concatenate([part.trials for part in (fold.train, fold.validation, fold.test)])
        assert len(np.unique(trials)) == len(trials)
        np.testing.assert_array_equal(fold.test.preictal, preictal[fold.seizure])
        np.testing.assert_array_equal(fold.validation.preictal, preictal[fold.validation_seizure])
        n_interictal, n_preictal = len(fold.train.interictal), len(fold.train.preictal)
        assert n_interictal == 2 * n_preictal
        assert n_interictal / (n_preictal + fold.n_spliced) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("protocol", ["paper", "grouped"])
def test_every_interictal_trial_is_tested_once_in_continuous_blocks(protocol):
    patient, onsets_s = hourly(30, [5.3, 12.1, 20.5, 27.2])
    blocks = [fold.test.interictal for fold in plan_folds(patient, onsets_s, protocol, seed=0)]
    np.testing.assert_array_equal(np.concatenate(blocks), label_trials(patient, onsets_s)[0])
    assert np.ptp([len(block) for block in blocks]) <= 1


@pytest.mark.parametrize(("hours", "shrinks"), [(60, False), (8, True)])
def test_the_grouped_protocol_keeps_a_margin_from_every_seizure(hours, shrinks):
    patient, onsets_s = hourly(hours, hours * np.array([0.1, 0.35, 0.6, 0.9]))
    for fold in plan_folds(patient, onsets_s, "grouped", seed=0):
        assert 0 < fold.margin_s < 4 * HOUR if shrinks else fold.margin_s == 4 * HOUR
        trained_s = onsets_s[np.concatenate([fold.train.interictal, fold.validation.interictal])]
        for onset_s, end_s in patient.seizures:
            assert ((trained_s + 5 <= onset_s - fold.margin_s) | (trained_s >= end_s + fold.margin_s)).all()
    assert {fold.margin_s for fold in plan_folds(patient, onsets_s, "paper", seed=0)} == {0}


def test_the_chronological_protocol_knows_only_the_past():
    patient, onsets_s = hourly(40, [5.3, 12.1, 20.5, 27.2, 33.3])
    folds = plan_folds(patient, onsets_s, "chronological", seed=0)
    for fold in folds:
        assert max(fold.train.trials[-1], fold.validation.trials[-1]) < fold.test.trials[0]
    other_future = plan_folds(*hourly(16, [5.3, 12.1, 13.4]), "chronological", seed=0)[0]
    np.testing.assert_array_equal(other_future.train.trials, folds[0].train.trials)
    np.testing.assert_array_equal(other_future.validation.trials, folds[0].validation.trials)


def test_a_seizure_with_no_time_for_an_alarm_gets_no_fold():
    patient, onsets_s = hourly(20, [140 / HOUR, 5.3, 12.1, 17.5])
    assert [fold.seizure for fold in plan_folds(patient, onsets_s, "grouped", seed=0)] == [1, 2, 3]


def test_too_little_data_is_refused_with_what_is_needed():
    with pytest.raises(InputError, match="2 usable of 2 seizures, and csp-cnn needs 3"):
        plan_folds(*hourly(9, [2.5, 2.6, 6.5]), "grouped", seed=0)
    with pytest.raises(InputError, match="0 usable of 0"):
        plan_folds(*hourly(2, []), "paper", seed=0)
    clips = timeline(
        [(h * HOUR, h * HOUR + 900) for h in range(3)], [(h * HOUR + 800, h * HOUR + 850) for h in range(3)]
    )
    with pytest.raises(InputError, match="minutes of inter-ictal signal"):
        plan_folds(*clips, "grouped", seed=0)


@pytest.fixture(scope="module")
def chbmit(real_data):
    """The paper's 23 patients, from the summaries' seizures and the recordings' start times."""
    with (real_data / "chbmit/bids/recordings.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    patients = {}
    for name in PAPER:
        own = [row for row in rows if row["subject"] == name]
        starts_s = {row["file"]: datetime.datetime.fromisoformat(row["acq_time"]).timestamp() for row in own}
        summary = read_summary(real_data / f"chbmit/summaries/{name}-summary.txt")
        patients[name] = timeline(
            [(starts_s[row["file"]], starts_s[row["file"]] + float(row["duration"])) for row in own],
            [
                (starts_s[file] + a, starts_s[file] + b)
                for file, seizures in summary.items()
                for a, b in seizures
            ],
        )
    return patients


def test_merging_within_ten_minutes_gives_the_papers_count_for_21_of_23_patients(chbmit):
    counts = {name: len(patient.seizures) for name, (patient, _) in chbmit.items()}
    assert {name: n for name, n in counts.items() if n != PAPER[name][0]} == {"chb11": 3, "chb12": 18}


def test_the_papers_example_of_a_period_cut_short(chbmit):
    """chb13_62 follows an hour's gap, and has a seizure at 851 s."""
    assert 851 in [onset_s - start_s for start_s, onset_s in chbmit["chb13"][0].preictal_periods()]


@pytest.mark.parametrize(("protocol", "n_folds"), [("paper", 155), ("grouped", 155)])
def test_chbmit_can_be_split(chbmit, protocol, n_folds):
    assert sum(len(plan_folds(*patient, protocol, seed=0)) for patient in chbmit.values()) == n_folds
