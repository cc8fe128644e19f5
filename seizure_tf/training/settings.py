"""What the user asked of a training run."""

from dataclasses import dataclass

from seizure_tf.errors import InputError

_LARGEST_SEED = 2**31 - 1


@dataclass(frozen=True)
class TrainSettings:
    model: str
    data: str
    """A collection's name, or an absolute path."""
    task: str
    split: str = "grouped"
    folds: int | None = None
    epochs: int | None = None
    """None takes the model's recipe."""
    seed: int = 0
    preprocess: tuple[str, ...] = ()
    from_run: str | None = None
    background_s: float | None = None
    seizure_labels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "preprocess", tuple(self.preprocess))  # JSON gives a list
        object.__setattr__(self, "seizure_labels", tuple(self.seizure_labels))
        if self.folds is not None and self.folds < 2:
            raise InputError(f"--folds is {self.folds}. Give 2 or more, or leave it out for one split.")
        if self.epochs is not None and self.epochs < 1:
            raise InputError(f"--epochs is {self.epochs}. Give 1 or more.")
        if not 0 <= self.seed <= _LARGEST_SEED:
            raise InputError(f"--seed is {self.seed}. Give a number from 0 to {_LARGEST_SEED}.")
