import numpy as np
import pytest
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from seizure_tf.scoring.matching import count_seconds, match_events


def test_each_seizure_and_each_event_gets_its_verdict_in_the_order_given():
    events = [(3000, 3010), (108, 150), (3050, 3060), (2070, 2075), (4000, 4010)]
    matching = match_events([(1000, 1060), (100, 140), (2000, 2020)], events, 5000, [(4005, 4500)])
    assert matching.of_seizures == ("missed", "found", "found")
    assert matching.of_events == ("false", "found", "false", "found", "unscored")
    assert (matching.n_reference, matching.n_true, matching.n_false) == (3, 2, 1)
    assert matching.delays_s([onset_s for onset_s, _ in events]) == [8, 70]


def test_an_event_in_unscored_time_does_not_excuse_its_neighbour():
    events, unscored = [(100, 110), (130, 140)], [(0, 100), (110.01, 500)]
    assert match_events([], events, 500, unscored).of_events == ("false", "unscored")
    assert count_seconds([], events, 500, unscored)["n_false"] == 10


@pytest.mark.parametrize("seed", range(20))
def test_the_counts_are_timescorings(seed):
    rng = np.random.default_rng(seed)
    true, found = (np.sort(rng.choice(60_000, 16, False) / 10).reshape(-1, 2).tolist() for _ in range(2))
    true, found = (
        [(on, min(end, on + rng.choice([5, 40, 900]))) for on, end in spans] for spans in (true, found)
    )
    theirs = EventScoring(Annotation(true, 10, 60_000), Annotation(found, 10, 60_000))
    ours = match_events(true, found, 6000)
    assert (ours.n_reference, ours.n_true, ours.n_false) == (theirs.refTrue, theirs.tp, theirs.fp)
