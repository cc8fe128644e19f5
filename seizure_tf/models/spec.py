"""How a model describes itself. A file in this package that defines `SPEC` is in the registry.

A model file imports Keras inside its builder, so that the registry can be listed without TensorFlow.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from seizure_tf.datasets.dataset import Dataset, Windows

if TYPE_CHECKING:
    import keras

Builder = Callable[[int, int, int, float], "keras.Model"]
"""`(n_times, n_chans, n_classes, sfreq)` to a functional model from µV to probabilities."""


@dataclass(frozen=True)
class Augmentation:
    """Random changes to training windows, drawn afresh for every batch."""

    shift: bool = False
    """Cut each window anywhere in its segment. Ignored where a split divides recordings."""
    flip_sign: bool = False
    gain_octaves: float = 0.0
    """The gain is 2 ** u, with u uniform within plus or minus this."""
    noise_share: float = 0.0
    """The share of windows that get white noise."""
    noise_snr_db: tuple[float, float] = (5.0, 30.0)
    artifact_share: float = 0.0
    """The share of windows that get a blink, muscle, mains or an electrode pop, or a narrower band."""


@dataclass(frozen=True)
class Recipe:
    epochs: int
    batch_size: int
    learning_rate: float
    schedule: Literal["constant", "cosine", "plateau"] = "constant"
    plateau_factor: float = 0.5
    plateau_patience: int = 3
    stop_patience: int | None = None
    """Stop after this many epochs without a better validation result."""
    keep: Literal["best", "most_accurate", "last"] = "best"
    """The epoch to keep: by validation loss, by validation accuracy, or the last."""
    weight_decay: float = 0.0
    label_smoothing: float = 0.0
    clip_norm: float | None = None
    average_steps: int | None = None
    """Validate and keep a moving average of the weights over about this many steps."""
    max_epoch_windows: int = 20_000
    """An epoch draws at most this many windows, so that its length does not grow with the data."""
    bfloat16: bool = False
    """Compute in bfloat16 where the processor has it. The saved model is float32 either way."""
    augmentation: Augmentation = field(default_factory=Augmentation)


@dataclass(frozen=True)
class ModelSpec:
    name: str
    summary: str
    citation: str
    build: Builder
    data: str
    task: str
    sfreq: float
    n_times: int
    """The window at `sfreq`. Data with another fixed rate gets a window of the same duration."""
    recipe: Recipe
    n_chans: int = 1
    task_recipes: Mapping[str, Recipe] = field(default_factory=dict)
    """Recipes that replace `recipe`: under a task's name, "paper" for that split, "detector" for binary
    training on whole, conditioned recordings, or "background" for the same with a background level."""
    paper_test_share: float = 0.1
    """The share of windows that `--split paper` draws at random for testing."""
    paper_windows: Callable[[Dataset, int], Windows] | None = None
    """How `--split paper` cuts the data, where the paper has a way of its own."""
    is_detector: bool = False
    """Trained for events on whole recordings, by `training/events`."""
