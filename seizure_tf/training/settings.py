"""What the user asked of a training run."""

import math
from dataclasses import dataclass, replace

from seizure_tf.errors import InputError
from seizure_tf.models.spec import Recipe

EACH_PATIENT = "patients"
"""As `folds`: leave out each patient with seizures in turn."""

_LARGEST_SEED = 2**31 - 1


@dataclass(frozen=True)
class TrainSettings:
    model: str
    data: str
    """Like `model`: a registered name, an absolute path, or `<name>` for an object in memory."""
    task: str
    split: str = "grouped"
    folds: int | str | None = None
    epochs: int | None = None
    """None takes the model's recipe."""
    seed: int = 0
    preprocess: tuple[str, ...] = ()
    from_run: str | None = None
    background_s: float | None = None
    seizure_labels: tuple[str, ...] = ()
    learning_rate: float | None = None
    batch_size: int | None = None
    sfreq: float | None = None
    imports: tuple[str, ...] = ()
    false_alarms_per_day: float | None = None

    def applied_to(self, recipe: Recipe) -> Recipe:
        """The recipe with the user's changes."""
        changes = {name: getattr(self, name) for name in ("epochs", "learning_rate", "batch_size")}
        return replace(recipe, **{name: value for name, value in changes.items() if value is not None})

    def __post_init__(self) -> None:
        object.__setattr__(self, "imports", tuple(self.imports))
        object.__setattr__(self, "preprocess", tuple(self.preprocess))  # JSON gives a list
        object.__setattr__(self, "seizure_labels", tuple(self.seizure_labels))
        if self.folds not in (None, EACH_PATIENT) and (isinstance(self.folds, str) or (self.folds or 0) < 2):
            raise InputError(
                f"--folds is {self.folds}. Give 2 or more, or {EACH_PATIENT}, or leave it out for one split."
            )
        if self.false_alarms_per_day is not None and not 0 <= self.false_alarms_per_day < math.inf:
            raise InputError(
                f"--false-alarms-per-day is {self.false_alarms_per_day}. Give a rate of 0 or more, such as 2."
            )
        if self.epochs is not None and self.epochs < 1:
            raise InputError(f"--epochs is {self.epochs}. Give 1 or more.")
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(f"--batch-size is {self.batch_size}. Give 1 or more.")
        if self.learning_rate is not None and not 0 < self.learning_rate < math.inf:
            raise InputError(
                f"--learning-rate is {self.learning_rate}. Give a number above 0, such as 0.001."
            )
        if self.sfreq is not None and not 1 <= self.sfreq < math.inf:
            raise InputError(f"--sfreq is {self.sfreq}. Give the samples in a second, such as 256.")
        if not 0 <= self.seed <= _LARGEST_SEED:
            raise InputError(f"--seed is {self.seed}. Give a number from 0 to {_LARGEST_SEED}.")
