"""The papers' ways of dividing data, and the controls. One without validation keeps the last epoch."""

from dataclasses import dataclass

import numpy as np

from seizure_tf.datasets.dataset import Dataset, Windows
from seizure_tf.datasets.stacks import recordings_by_class, stack_windows
from seizure_tf.errors import InputError
from seizure_tf.training.classifier.splits import DEFAULT_FOLDS, Split, grouped_folds, paper_split


@dataclass(frozen=True)
class Protocol:
    kind: str
    """`grouped`, `rows` (Xu), `folds` (Fraiwan), `stacks` (Liu), `mixed-stacks` or `other-stacks`."""
    test_share: float = 0.1
    n_folds: int = DEFAULT_FOLDS
    channel: str = ""
    """For `folds`: keep only the recordings whose names end so."""

    def split(self, dataset: Dataset, n_times: int, seed: int, repeat: int) -> Split:
        """Repeats go through the folds where there are folds, and through seeds otherwise."""
        if self.kind == "rows":
            return paper_split(dataset.windows(n_times), self.test_share, seed + repeat)
        if self.kind.endswith("stacks"):
            return self._stacks(dataset, n_times, np.random.default_rng(seed + repeat))
        windows = dataset.windows(n_times)
        windows = windows[np.array([name.endswith(self.channel) for name in windows.recordings])]
        if not len(windows):
            raise InputError(f"{dataset.name} has no channels x and y. Give --data a copy of Bern-Barcelona.")
        rounds, fold = divmod(repeat, self.n_folds)
        split = grouped_folds(windows, self.n_folds, seed + rounds)[fold]
        if self.kind == "grouped":
            return split
        return _without_validation(windows[~np.isin(windows.groups, split.test.groups)], split.test)

    def _stacks(self, dataset: Dataset, n_times: int, rng: np.random.Generator) -> Split:
        train_members = test_members = recordings_by_class(dataset)
        if self.kind != "stacks":
            shuffled = [[members[i] for i in rng.permutation(len(members))] for members in train_members]
            n_classes, height = len(shuffled), len(shuffled[0])
            if self.kind == "mixed-stacks":
                # Dealt out in turn, every false class gets an equal share of each true one, in the same rows.
                deck = [recording for members in shuffled for recording in members]
                train_members = test_members = [deck[label::n_classes] for label in range(n_classes)]
            else:
                train_members = [members[: height // 2] for members in shuffled]
                test_members = [members[height // 2 : height // 2 * 2] for members in shuffled]
        train, test = (stack_windows(dataset, n_times, m) for m in (train_members, test_members))
        n_windows = min(len(train), len(test))
        tested, trained = np.split(rng.permutation(n_windows), [round(n_windows * self.test_share)])
        return _without_validation(train[trained], test[tested])


def _without_validation(train: Windows, test: Windows) -> Split:
    return Split(train, train[:0], test, "paper")
