import numpy as np
import pytest

from seizure_tf.training.detector.batches import BAG_SIZE, BATCH_SIZE, N_BAGS, Batches, sampler_of
from tests.training.detector.ward import corpus_of


def test_each_source_and_each_person_in_it_is_drawn_equally_however_long():
    corpus = corpus_of(("a", "p1", 3000, []), ("a", "p2", 30, []), ("b", "p3", 1800, []), ("b", "p3", 20, []))
    moments = sampler_of(corpus, corpus.recordings, 512, ictal=False)
    assert np.bincount(moments.table["person"], moments.weights()) == pytest.approx([0.25, 0.25, 0.5])


def test_a_very_small_source_is_drawn_less_often():
    corpus = corpus_of(("a", "p1", 3000, []), ("b", "p2", 170, []))
    assert sampler_of(corpus, corpus.recordings, 512, ictal=False).person_fractions[1] < 0.1


def test_a_window_with_a_dropout_is_blank():
    corpus = corpus_of((".", "p1", 60, []))
    corpus.samples[100] = np.nan
    moments = sampler_of(corpus, corpus.recordings, 512, ictal=False)
    assert moments.cut(np.array([0, 0, 1]), np.array([0, 1, 0]), 512).sum(axis=1).tolist() == [0, 512, 512]


@pytest.mark.parametrize("ictal", [True, False])
def test_a_window_never_leaves_its_stretch_or_takes_the_start_of_a_file(ictal):
    corpus = corpus_of((".", "p1", 60, [(0, 5), (30, 50)]), (".", "p2", 20, []))
    for recording in corpus.recordings:
        corpus.samples[recording.offset : recording.offset + 64] = 99
    moments = sampler_of(corpus, corpus.recordings, 512, ictal=ictal)
    which = np.arange(len(moments))
    own = (moments.table["recording"] + 1) * (-1 if ictal else 1)
    for channel, shift in ((0, -500), (2, 500)):
        assert (moments.cut(which, np.full(len(which), channel), 720, shift) == own[:, None]).all()


def test_mining_brings_back_false_alarms_and_the_channel_that_shows_the_seizure():
    corpus = corpus_of((".", "p1", 60, [(0, 60)]), (".", "p2", 4000, []))
    ictal, quiet = corpus.recordings
    corpus.samples[:] = np.random.default_rng(0).normal(0, 1, len(corpus.samples))
    corpus.samples[quiet.offset : quiet.offset + quiet.n_samples // 5] *= 3000
    corpus.samples[ictal.stride : 2 * ictal.stride] *= 3000
    moments = [sampler_of(corpus, corpus.recordings, 512, ictal=kind) for kind in (True, False)]
    batches = Batches(*moments, 512, 64, np.random.default_rng(0))

    def loud_shares():
        loud = np.array([batches.next() for _ in range(20)]).std(axis=2) > 200
        assert loud.shape[1] == BATCH_SIZE
        return loud[:, : N_BAGS * BAG_SIZE : BAG_SIZE].mean(), loud[:, N_BAGS * BAG_SIZE :].mean()

    assert loud_shares() == pytest.approx((1 / 3, 1 / 15), abs=0.08)
    batches.mine(lambda windows: np.log(windows.std(axis=1)) - 5, 2000)
    first_in_bag, negatives = loud_shares()
    assert first_in_bag > 0.9
    assert negatives > 0.25
