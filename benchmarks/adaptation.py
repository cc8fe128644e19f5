"""What `train --from` gains one person and costs others: python -m benchmarks.adaptation DATA FOLD...

The folds are those of `train scalp-cnn --data DATA --folds K`. Each person is taught to the model that never
saw them, by their first two seizures or by the first half of their background, and scored on the rest.
The same fine-tuning set also moves the threshold alone. Scoring is by stretch, with the Keras model.
"""

import argparse
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.special import expit

from seizure_tf.errors import CheckFailedError
from seizure_tf.recordings.checksum import was_trained_on
from seizure_tf.recordings.collection import Entry, find_recordings
from seizure_tf.scoring.reference import source_in
from seizure_tf.training.adaptation.last_layer import FineTuningSet
from seizure_tf.training.adaptation.parent import Head, Parent, load_parent
from seizure_tf.training.adaptation.reviewed import SEIZURE, Stretch, read_stretches
from seizure_tf.training.adaptation.trainer import check_sensitivity, counts_of

METHODS = ("original", "threshold", "last layer")
_STEP, _ROOM = 0.1, 0.5


@dataclass(frozen=True)
class Person:
    name: str
    seizures: Sequence[Stretch]
    first_half: Sequence[Stretch]
    second_half: Sequence[Stretch]


def people_of(parent: Parent, entries: Sequence[Entry]) -> list[Person]:
    """Those of whose recordings the model has seen none."""
    by_person = defaultdict(list)
    for entry in entries:
        by_person[f"{source_in(entry.name)}/{entry.patient}"].append(entry)
    people = []
    for name, own in by_person.items():
        if not any(was_trained_on(entry.recording, parent.info.trained_on.to_dict()) for entry in own):
            stretches = read_stretches(own, parent, math.inf)
            quiet = [stretch for stretch in stretches if stretch.kind != SEIZURE]
            half = len(quiet) // 2
            people.append(
                Person(name, [s for s in stretches if s.kind == SEIZURE], quiet[:half], quiet[half:])
            )
    return people


def count(parent: Parent, stretches: Sequence[Stretch], head: Head) -> Counter[str]:
    counts: Counter[str] = Counter()
    for stretch in stretches:
        is_seizure = int(stretch.kind == SEIZURE)
        counts.update(seizures=is_seizure, hours=0 if is_seizure else stretch.duration_s / 3600)
        if np.nanmax(stretch.features @ head.astype(np.float32)) < parent.threshold_logit:
            counts.update(missed=is_seizure)
        else:
            own = counts_of(stretch, head, parent)
            counts.update(missed=is_seizure - any(own.found), false=own.n_false)
    return counts


def moved_threshold(parent: Parent, taught: Sequence[Stretch]) -> Head:
    """The least move that makes the fewest errors on the set, and a little more. A bias does the same."""
    bias = np.eye(len(parent.head))[-1]

    def errors(shift: float) -> float:
        counts = count(parent, taught, parent.head + shift * bias)
        return counts["missed"] + counts["false"]

    best, fewest = 0.0, errors(0)
    for shift in sorted(np.arange(-8, 8, _STEP), key=abs):
        if not fewest:
            break
        if (n_errors := errors(shift)) < fewest:
            best, fewest = shift, n_errors
    return parent.head + (best + _ROOM * np.sign(best)) * bias


def trials(person: Person) -> Iterator[tuple[str, list[Stretch], list[Stretch]]]:
    """Each fine-tuning set's name, what it holds, and what is left to score."""
    first, later, quiet = list(person.seizures[:2]), list(person.seizures[2:]), list(person.first_half)
    if later:
        yield "two seizures", first, [*later, *quiet, *person.second_half]
    if quiet:
        yield "half the background", quiet, [*person.seizures, *person.second_half]
    if later and quiet:
        yield "both", first + quiet, [*later, *person.second_half]


def teach(parent: Parent, people: Sequence[Person], totals: dict[tuple[str, str], Counter[str]]) -> None:
    simulated = FineTuningSet.of(parent, (), seed=2)
    simulated_seizures = simulated.features[simulated.windows.labels == 1]
    for person in people:
        others = [s for p in people if p is not person for s in (*p.seizures, *p.first_half, *p.second_half)]
        for name, taught, rest in trials(person):
            # Background without an alarm leaves nothing to reject.
            if name == "half the background" and not count(parent, taught, parent.head)["false"]:
                continue
            fitted = FineTuningSet.of(parent, taught, seed=1).fit(range(len(taught)))
            try:
                check_sensitivity(parent, fitted, simulated_seizures)
            except CheckFailedError:
                fitted = parent.head
                totals[name, METHODS[-1]]["refused"] += 1
            heads = (parent.head, moved_threshold(parent, taught), fitted)
            for method, head in zip(METHODS, heads, strict=True):
                totals[name, method].update(count(parent, rest, head), people=1)
                totals[name, method].update({f"other {k}": n for k, n in count(parent, others, head).items()})


def print_table(totals: dict[tuple[str, str], Counter[str]]) -> None:
    print("| Reviewed | People | Method | Missed | False alarms | Others: found | False a day | Refused |")
    print("|---" * 8 + "|")
    for name in sorted({name for name, _ in totals}, reverse=True):
        for method in METHODS:
            c = totals[name, method]
            print(
                f"| {name} | {c['people']} | {method} | {c['missed']} of {c['seizures']} "
                f"| {c['false']} in {c['hours']:.1f} h | {1 - c['other missed'] / c['other seizures']:.1%} "
                f"| {24 * c['other false'] / c['other hours']:.1f} | {c['refused']} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folds", type=Path, nargs="+")
    parser.add_argument("--lower", type=float, nargs="*", default=[], help="also lower the threshold's logit")
    arguments = parser.parse_args()
    entries, began = find_recordings(arguments.data), time.process_time()
    totals: dict[float, dict] = {lower: defaultdict(Counter) for lower in (0, *arguments.lower)}
    for fold in arguments.folds:
        parent = load_parent(fold)
        people = people_of(parent, entries)
        for lower, own in totals.items():
            threshold = float(expit(parent.threshold_logit - lower))
            teach(replace(parent, info=replace(parent.info, threshold=threshold)), people, own)
    for lower, own in totals.items():
        print(f"\nEach fold's threshold, less {lower:g} in logits\n")
        print_table(own)
    print(f"\n{time.process_time() - began:.0f} s of processor time")


if __name__ == "__main__":
    main()
