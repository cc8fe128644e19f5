from itertools import combinations

import pytest

from seizure_tf.errors import InputError
from seizure_tf.training.detector.split import split_corpus
from tests.training.detector.ward import corpus_of

SEIZURE = [(100, 130)]
LARGE = corpus_of(
    *((source, f"{source}{n}", 200, SEIZURE) for source in "ab" for n in range(10) for _ in range(2)),
    *((source, f"{source}{n}", 600, []) for source in "cd" for n in range(20)),
)


def parts(split):
    return split.train, split.validation, split.test


def patients(part):
    return {recording.reference.patient for recording in part}


def samples(part):
    return {at for r in part for at in range(r.offset, r.offset + r.n_samples)}


def n_seizures(part):
    return sum(len(recording.reference.seizures) for recording in part)


@pytest.mark.parametrize(("folds", "n_folds"), [(None, 1), (4, 4), ("patients", 20)])
def test_no_patient_is_on_both_sides_of_the_test_or_of_the_threshold(folds, n_folds):
    splits = split_corpus(LARGE, folds, seed=0)
    assert len(splits) == n_folds
    for train, validation, test in map(parts, splits):
        assert patients(test).isdisjoint(patients(train) | patients(validation))
        assert patients(r for r in validation if not r.reference.seizures).isdisjoint(patients(train))
        assert n_seizures(train) > n_seizures(test) > 0
        assert {r.reference.source for r in validation} >= {"c", "d"}
    if folds:
        tested = [recording.sha for split in splits for recording in split.test]
        assert sorted(tested) == sorted(recording.sha for recording in LARGE.recordings)


@pytest.mark.parametrize(
    ("recordings", "grouped_by"),
    [
        ([(".", f"p{n}", 600, SEIZURE) for n in range(3)], "patient"),
        ([(".", "p1", 600, SEIZURE)] * 4, "recording"),
        ([(".", "p1", 1800, [(100, 130), (700, 730), (1500, 1530)])], "stretch"),
    ],
)
def test_a_small_folder_is_divided_more_finely_and_says_so(recordings, grouped_by):
    corpus = corpus_of(*recordings)
    (split,) = split_corpus(corpus, None, seed=0)
    assert split.grouped_by == grouped_by
    assert any("same-patient" in note for note in split.notes) == (grouped_by != "patient")
    assert any("strangers" in note for note in split.notes)
    for one, other in combinations(map(samples, parts(split)), 2):
        assert one.isdisjoint(other)
    assert set().union(*map(samples, parts(split))) == samples(corpus.recordings)
    assert sum(map(n_seizures, parts(split))) == n_seizures(corpus.recordings)
    assert all(sum(r.background_s for r in part) for part in parts(split))
    for recording in (r for part in parts(split) for r in part):
        for onset_s, end_s in recording.reference.seizures:
            assert (corpus.rows(recording, round(onset_s * 64), round(end_s * 64)) < 0).all()


def test_too_few_patients_for_the_folds_or_no_background_is_refused():
    with pytest.raises(InputError, match="needs seizures in 21 patients, and there are 20"):
        split_corpus(LARGE, 21, seed=0)
    with pytest.raises(InputError, match="too little EEG without a seizure"):
        split_corpus(corpus_of(*((".", f"p{n}", 30, [(0, 30)]) for n in range(4))), None, seed=0)
