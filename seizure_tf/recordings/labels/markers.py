"""Seizures from annotations or events: those with a duration, and pairs of a start and an end."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.intervals import Period, merged
from seizure_tf.phrases import some_of
from seizure_tf.recordings.bids import entities
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.wording import (
    Edge,
    SeizureLabels,
    Surety,
    is_by_a_program,
    is_seizure,
    meaning,
    own_labels,
)
from seizure_tf.recordings.recording import Annotation

# One seizure often has several starts or ends marked, such as the one in the EEG and the clinical one.
_SAME_EDGE_S = 120
# A vague word is believed, and a remark taken for part of an open seizure, only this soon after its start.
_USUAL_LONGEST_S = 600
_LONGEST_GUESSED_PAIR_S = 1800
# Programs give a marker without a length one sample, or a second.
_POINT_S, _EDGE_POINT_S = 0.1, 1.0


@dataclass(frozen=True)
class _Mark:
    at_s: float
    duration_s: float
    """0 for a marker of one moment."""
    text: str
    surety: Surety
    edge: Edge
    is_own: bool
    is_guessed: bool
    """Its text alone does not say that it is a seizure's start or end."""


def labels_in(annotations: Sequence[Annotation], name: str, seizure_labels: SeizureLabels = ()) -> Labels:
    """`name` is the file's, for messages, and tells whether bare markers can only mean a seizure."""
    labels = own_labels(seizure_labels)
    marks = [mark for annotation in annotations if (mark := _mark(annotation, labels))]
    marks = _with_own_ends(sorted(_believed(marks, name), key=lambda mark: mark.at_s))
    pairing = _Pairing(name, annotations)
    for mark in sorted(marks, key=lambda mark: (mark.at_s, mark.edge != "end", -mark.duration_s)):
        pairing.add(mark)
    pairing.give_up_open()
    skipped = Counter(a.text for a in annotations) - Counter(mark.text for mark in pairing.used)
    guessed = [f'"{mark.text}" for the {mark.edge}' for mark in pairing.used if mark.is_guessed]
    notes = [f"Taken: {some_of(list(dict.fromkeys(guessed)))} of a seizure."] if guessed else []
    if any(is_by_a_program(text) and is_seizure(text) for text in skipped):
        notes.append("What another program wrote about seizures is not taken for labels.")
    return Labels(merged(pairing.found), passed_over=dict(skipped), notes=(*notes, *pairing.notes))


def _mark(annotation: Annotation, labels: tuple[str, ...]) -> _Mark | None:
    if not (found := meaning(annotation.text, labels)):
        return None
    is_point = annotation.duration_s < _POINT_S or (found.edge and annotation.duration_s <= _EDGE_POINT_S)
    duration_s = 0.0 if is_point or found.edge == "end" else annotation.duration_s
    return _Mark(annotation.onset_s, duration_s, annotation.text, *found, found.surety < Surety.PLAIN)


def _believed(marks: Sequence[_Mark], name: str) -> list[_Mark]:
    """A bare onset may be a stimulus's. It needs a file that is named for a seizure, or that marks one."""
    task = entities(Path(name).name).get("task")
    is_ictal = task.lower() in ("ictal", "seizure", "seizures", "sz") if task else is_seizure(Path(name).stem)
    best_start = max((mark.surety for mark in marks if mark.edge != "end"), default=Surety.PLAIN)
    has_plain = any(mark.surety == Surety.PLAIN and not mark.duration_s for mark in marks)
    least = min(best_start, Surety.BARE) if is_ictal or has_plain else Surety.PLAIN
    marks = [mark for mark in marks if mark.edge == "end" or mark.surety >= least]
    # A vague start at 0 s is the recording's.
    return [mark for mark in marks if mark.edge == "end" or mark.surety > Surety.VAGUE or mark.at_s > 0]


def _with_own_ends(marks: list[_Mark]) -> list[_Mark]:
    """In a language that we do not know, the end is the user's text that always follows a start."""
    unsure = (m.text for m in marks if m.is_own and not m.edge and m.duration_s <= _EDGE_POINT_S)
    for text in reversed(dict.fromkeys(unsure)):
        points = [m for m in marks if m.duration_s <= _EDGE_POINT_S and m.surety > Surety.VAGUE]
        if all(
            before
            and before.text != text
            and before.edge != "end"
            and mark.at_s - before.at_s <= _LONGEST_GUESSED_PAIR_S
            and not (after and after.edge == "end")
            for before, mark, after in zip([None, *points], points, [*points[1:], None], strict=False)
            if mark.text == text
        ):
            as_end = partial(replace, edge="end", duration_s=0.0, is_guessed=True)
            marks = [as_end(mark) if mark.text == text else mark for mark in marks]
    return marks


@dataclass
class _Pairing:
    """Takes the marks in order of time."""

    name: str
    annotations: Sequence[Annotation]
    found: list[Period] = field(default_factory=list)
    used: list[_Mark] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _open: list[_Mark] = field(default_factory=list)
    """The start that waits for its end, and the marks since."""
    _may_go_on: bool = False
    """The last seizure's end was vaguely worded, or its duration may be only that of its marker."""

    def add(self, mark: _Mark) -> None:
        if mark.edge == "end":
            self._end(mark)
        elif mark.duration_s:
            self._whole(mark)
        elif self.found and mark.at_s < self.found[-1].end_s:
            self.used.append(mark)
        else:
            if self._open and not self._continues(mark):
                self.give_up_open()
            self._open.append(mark)

    def give_up_open(self) -> None:
        if self._open and self._open[0].surety > Surety.VAGUE and not self._is_afterthought():
            start = self._open[0]
            cause = f'begins at {start.at_s:g} s ("{start.text}"), and has no duration and no end'
            raise self._unpaired(cause, "end", [a for a in self.annotations if a.onset_s > start.at_s])
        self._open = []

    def _is_afterthought(self) -> bool:
        """A remark just after a seizure, such as "2 minute seizure"."""
        is_near = bool(self.found) and self._open[-1].at_s - self.found[-1].end_s <= _SAME_EDGE_S / 2
        openers = {mark.text for mark in self.used}
        return is_near and not any(mark.edge or mark.text in openers for mark in self._open)

    def _continues(self, mark: _Mark) -> bool:
        if mark.edge and self._is_afterthought():
            return False
        is_remark = not mark.edge and mark.text != self._open[0].text
        return mark.at_s - self._open[-1].at_s <= (_USUAL_LONGEST_S if is_remark else _SAME_EDGE_S)

    def _whole(self, mark: _Mark) -> None:
        onset_s = mark.at_s
        if self._open and mark.at_s - self._open[-1].at_s <= _SAME_EDGE_S:
            onset_s = next((start.at_s for start in self._open if start.edge), onset_s)
        else:
            self.give_up_open()
        self._close(onset_s, mark.at_s + mark.duration_s, mark)
        self._may_go_on = mark.duration_s <= _EDGE_POINT_S or mark.edge == "start"

    def _end(self, mark: _Mark) -> None:
        last = self.found[-1] if self.found else None
        since_s = mark.at_s - last.end_s if last else math.inf
        if self._open:
            if mark.surety > Surety.VAGUE or mark.at_s - self._open[0].at_s <= _USUAL_LONGEST_S:
                self._close(self._open[0].at_s, mark.at_s, mark)
        elif since_s <= 0:
            self.used += [mark] * (mark.surety > Surety.VAGUE)
        elif last and self._may_go_on and mark.surety > Surety.VAGUE and since_s <= _LONGEST_GUESSED_PAIR_S:
            self._close(last.onset_s, mark.at_s, mark)
        elif mark.surety < Surety.PLAIN:
            return
        elif last and since_s <= _SAME_EDGE_S and mark.text != self.used[-1].text:
            self._close(last.onset_s, mark.at_s, mark)
        elif not last and mark.at_s <= _USUAL_LONGEST_S and not self._may_have_begun(mark):
            self._close(0.0, mark.at_s, mark)
            self.notes.append(
                f'{self.name}: a seizure ends at {mark.at_s:g} s ("{mark.text}") and has no start, so it is '
                "taken to have begun before the recording."
            )
        else:
            cause = f'ends at {mark.at_s:g} s ("{mark.text}"), and none begins before it'
            raise self._unpaired(cause, "start", [a for a in self.annotations if a.onset_s < mark.at_s])

    def _may_have_begun(self, end: _Mark) -> bool:
        """Whether a text that we do not know could be its start. Those of the first second are the set-up."""
        return any(_EDGE_POINT_S < annotation.onset_s < end.at_s for annotation in self.annotations)

    def _close(self, onset_s: float, end_s: float, mark: _Mark) -> None:
        if onset_s < 0:
            self.notes.append(
                f"{self.name}: a seizure is labelled from {onset_s:g} s to {end_s:g} s, which is "
                f"{'partly ' * (end_s > 0)}before the recording's start. Check the clock of the labels."
            )
        self.found[-1:] = merged([*self.found[-1:], (onset_s, end_s)])
        self.used += [*self._open, mark]
        self._open, self._may_go_on = [], mark.surety == Surety.VAGUE

    def _unpaired(self, cause: str, missing: Edge, others: list[Annotation]) -> InputError:
        """`others` could be the missing edge. The nearest are named."""
        texts = dict.fromkeys(f'"{other.text}"' for other in sorted(others, reverse=missing == "start"))
        hint = f"If one of {some_of(list(texts))} is its {missing}, give that text with --seizure-label. "
        return InputError(
            f"{self.name}: a seizure {cause}. {hint if others else ''}Give each seizure a duration, or a "
            "'seizure onset' and a 'seizure end' annotation, or list the seizures in NAME_events.tsv beside "
            "the recording."
        )
