"""Which seizures were found and which events are false, by SzCORE's rules as timescoring applies them."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import itemgetter
from typing import Literal

from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring, SampleScoring

from seizure_tf.intervals import Interval, joined, overlaps

RULES = EventScoring.Parameters()

_HZ = 10  # the resolution at which timescoring scores events
# Tables give times to a hundredth of a second, so spans that only meet may seem to overlap.
_ROUNDING_S = 0.021

SeizureVerdict = Literal["found", "missed"]
EventVerdict = Literal["found", "false", "unscored"]


@dataclass(frozen=True)
class Matching:
    """SzCORE joins what lies under 90 s apart and splits what lasts over 300 s, then counts. So the counts
    can differ from those of the verdicts, which are for the seizures and the events as they were given."""

    of_seizures: tuple[SeizureVerdict, ...]
    of_events: tuple[EventVerdict, ...]
    counted: tuple[tuple[Interval, bool], ...]
    """Each seizure as it is counted, and whether it was found."""
    n_false: int
    first_events: tuple[tuple[float, int], ...]
    """The onset of each joined seizure that was found, and the index of the first event that found it."""

    @property
    def n_reference(self) -> int:
        return len(self.counted)

    @property
    def n_true(self) -> int:
        return sum(found for _, found in self.counted)

    def delays_s(self, times_s: Sequence[float]) -> list[float]:
        """From each found seizure's onset to its first event's time, counted from the tolerance on."""
        return [
            round(max(times_s[index] - onset_s, -RULES.toleranceStart), 2)
            for onset_s, index in self.first_events
        ]


def match_events(
    seizures: Iterable[Interval],
    events: Iterable[Interval],
    duration_s: float,
    unscored: Sequence[Interval] = (),
) -> Matching:
    """Match events with seizures. Each is an onset and an end, in seconds, in any order.

    `unscored` is time that is not known to be background. An event that touches it is no false alarm.
    """
    n_samples = _n_samples(duration_s)
    true, found = ([_placed(span, n_samples) for span in spans] for spans in (seizures, events))
    scores = EventScoring(_annotation(true, n_samples), _annotation(found, n_samples), RULES)
    counted = [
        (span, bool(scores.hyp.mask[_samples(with_tolerance(span))].any())) for span in scores.ref.events
    ]

    in_order = sorted((span, index) for index, span in enumerate(found) if span)
    pieces = scores.hyp.events  # in order, and apart
    is_true = [bool(scores.tpMask[_samples(piece)].any()) for piece in pieces]
    parts = [
        (index, at, (max(onset_s, pieces[at][0]), min(end_s, pieces[at][1])))
        for (onset_s, end_s), index in in_order
        for at in _overlapping(pieces, onset_s, end_s)
    ]
    verdicts: list[EventVerdict] = ["unscored"] * len(found)
    false = set()
    excused = overlap_each([part for *_, part in parts], unscored, _ROUNDING_S)
    for (index, at, _), is_excused in zip(parts, excused, strict=True):
        if is_true[at]:
            verdicts[index] = "found"
        elif not is_excused:
            false.add(at)
            verdicts[index] = "found" if verdicts[index] == "found" else "false"

    first_events = []
    latest_ends_s = list(accumulate((end_s for (_, end_s), _ in in_order), max))
    for seizure in joined(filter(None, true), RULES.minDurationBetweenEvents - 1e-6):
        from_s, to_s = with_tolerance(seizure)
        if (at := bisect_right(latest_ends_s, from_s)) < len(in_order) and in_order[at][0][0] < to_s:
            first_events.append((seizure[0], in_order[at][1]))
    hit = overlap_each([span or (0, 0) for span in true], [span for span, is_found in counted if is_found])
    of_seizures: list[SeizureVerdict] = ["found" if is_hit else "missed" for is_hit in hit]
    return Matching(tuple(of_seizures), tuple(verdicts), tuple(counted), len(false), tuple(first_events))


def overlap_each(spans: Iterable[Interval], others: Iterable[Interval], by_s: float = 0.0) -> list[bool]:
    """`overlaps` for many spans, in near-linear time."""
    apart = joined(others)
    return [overlaps(span, (apart[at] for at in _overlapping(apart, *span)), by_s) for span in spans]


def _overlapping(apart: Sequence[Interval], onset_s: float, end_s: float) -> range:
    """The places of those that overlap a span, among intervals that are in order and do not overlap."""
    return range(
        bisect_right(apart, onset_s, key=itemgetter(1)), bisect_left(apart, end_s, key=itemgetter(0))
    )


def count_seconds(
    seizures: Iterable[Interval],
    events: Iterable[Interval],
    duration_s: float,
    unscored: Sequence[Interval] = (),
) -> Counter[str]:
    """SzCORE's scoring by sample: the seconds of seizure, those that were found, and the false ones."""
    n_samples = _n_samples(duration_s)
    true, found, left_out = (
        _annotation([_placed(span, n_samples) for span in spans], n_samples)
        for spans in (seizures, events, unscored)
    )
    scores = SampleScoring(true, found)
    n_false = (scores.fpMask & ~Annotation(left_out.events, scores.fs, scores.numSamples).mask).sum()
    return Counter(n_reference=int(scores.refTrue), n_true=int(scores.tp), n_false=int(n_false))


def with_tolerance(seizure: Interval) -> Interval:
    """The time in which an event finds this seizure."""
    return max(seizure[0] - RULES.toleranceStart, 0), seizure[1] + RULES.toleranceEnd


def _n_samples(duration_s: float) -> int:
    return max(round(duration_s * _HZ), _HZ)


def _placed(span: Interval, n_samples: int) -> Interval | None:
    """Within the recording and never empty, which timescoring takes for granted. None if it ends before."""
    (onset_s, end_s), last_s, step_s = span, n_samples / _HZ, 1 / _HZ
    onset_s = min(max(onset_s, 0), last_s - step_s)
    return (onset_s, max(min(end_s, last_s), onset_s + step_s)) if end_s >= 0 else None


def _annotation(spans: Iterable[Interval | None], n_samples: int) -> Annotation:
    return Annotation(joined(filter(None, spans)), _HZ, n_samples)


def _samples(span: Interval) -> slice:
    return slice(round(span[0] * _HZ), round(span[1] * _HZ))
