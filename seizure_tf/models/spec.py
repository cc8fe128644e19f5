"""How a model describes itself. A file in this package that defines `SPEC` is in the registry.

A model file imports Keras inside its builder, so that the registry can be listed without TensorFlow.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from seizure_tf.datasets.dataset import Dataset, Windows
from seizure_tf.keras_compat import KerasModel

Builder = Callable[[int, int, int, float], KerasModel]
"""`(n_times, n_chans, n_classes, sfreq)` to a functional model from µV to probabilities."""


@dataclass(frozen=True)
class Augmentation:
    """Random changes to training windows, drawn afresh for every batch.

    Parameters
    ----------
    shift : bool
        Cut each window anywhere in its segment. Ignored where a split divides recordings.
    flip_sign : bool
        Invert the polarity of half the windows.
    gain_octaves : float
        The gain is `2 ** u`, with `u` uniform within plus or minus this.
    noise_share : float
        The fraction of windows that get white noise.
    noise_snr_db : tuple of float
        The lowest and the highest signal-to-noise ratio of that noise, in dB.
    artifact_share : float
        The fraction of windows that get a blink, muscle, mains or an electrode pop, or a narrower band.

    Examples
    --------
    >>> from seizure_tf import Augmentation
    >>> Augmentation(flip_sign=True, noise_share=0.3).noise_snr_db
    (5.0, 30.0)
    """

    shift: bool = False
    flip_sign: bool = False
    gain_octaves: float = 0.0
    noise_share: float = 0.0
    noise_snr_db: tuple[float, float] = (5.0, 30.0)
    artifact_share: float = 0.0


@dataclass(frozen=True)
class Recipe:
    """A model's hyperparameters. The optimizer is Adam.

    Parameters
    ----------
    epochs : int
        The most epochs to train.
    batch_size : int
        Windows in a batch.
    learning_rate : float
        The highest rate of the schedule.
    schedule : {"constant", "cosine", "plateau"}
        "cosine" warms up over the first 5% of the steps, then falls to zero.
    plateau_factor : float
        Under "plateau", the factor on the rate when the validation loss stalls.
    plateau_patience : int
        The epochs without a lower validation loss that count as a stall.
    stop_patience : int, optional
        Stop after this many epochs without a better validation result.
    keep : {"best", "most_accurate", "last"}
        The epoch to keep: by validation loss, by validation accuracy, or the last.
    weight_decay : float
        Decoupled weight decay, on kernels only.
    label_smoothing : float
        The fraction of each label that is spread over all classes.
    clip_norm : float, optional
        The largest global norm of the gradients.
    average_steps : int, optional
        Validate and keep a moving average of the weights over about this many steps.
    max_epoch_windows : int
        The most windows that an epoch draws. A detector draws more from over 100 hours of EEG.
    bfloat16 : bool
        Compute in bfloat16 where the processor has it. The saved model is float32 either way.
    augmentation : Augmentation
        Random changes to the training windows.

    Examples
    --------
    >>> from seizure_tf import Recipe
    >>> Recipe(epochs=20, batch_size=64, learning_rate=1e-3, schedule="cosine").keep
    'best'
    """

    epochs: int
    batch_size: int
    learning_rate: float
    schedule: Literal["constant", "cosine", "plateau"] = "constant"
    plateau_factor: float = 0.5
    plateau_patience: int = 3
    stop_patience: int | None = None
    keep: Literal["best", "most_accurate", "last"] = "best"
    weight_decay: float = 0.0
    label_smoothing: float = 0.0
    clip_norm: float | None = None
    average_steps: int | None = None
    max_epoch_windows: int = 20_000
    bfloat16: bool = False
    augmentation: Augmentation = field(default_factory=Augmentation)


@dataclass(frozen=True)
class ModelSpec:
    """A model: how to build it, what it reads, and how it is trained.

    Parameters
    ----------
    name : str
        The name that `train` takes.
    summary, citation : str
        For `seizure-tf models`.
    build : callable
        From `(n_times, n_chans, n_classes, sfreq)` to a Keras model from µV to probabilities.
    data, task : str
        The default collection and task.
    sfreq : float
        The sampling rate in Hz.
    n_times : int
        The window in samples at `sfreq`. Data with another fixed rate gets a window of the same duration.
    recipe : Recipe
        The hyperparameters.
    n_chans : int
        The channels that it reads at once.
    task_recipes : dict of Recipe
        These replace `recipe`: under a task's name, "paper" for that split, "detector" for binary training
        on whole recordings, or "background" for the same with a background level. A copy of a registered
        spec whose `recipe` was edited uses that for every task.
    paper_test_share : float
        The fraction of windows that `--split paper` draws at random for testing.
    paper_windows : callable, optional
        How `--split paper` cuts a `Dataset`, where the paper has a way of its own.
    is_detector : bool
        Whether it is trained for events, on whole recordings.
    hop_s : float, optional
        A detector's seconds between windows; 1 by default.
    event_rule : dict, optional
        A detector's arguments for `EventRule`.
    trainer : str, optional
        The folder under `training/` that trains it, where the usual one for its kind does not.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from seizure_tf import get_model
    >>> longer = replace(get_model("edge-cnn"), name="edge-cnn-2s", n_times=347)
    >>> round(longer.n_times / longer.sfreq)
    2
    """

    name: str
    summary: str
    citation: str
    build: Builder
    data: str
    task: str
    sfreq: float
    n_times: int
    recipe: Recipe
    n_chans: int = 1
    task_recipes: Mapping[str, Recipe] = field(default_factory=dict)
    paper_test_share: float = 0.1
    paper_windows: Callable[[Dataset, int], Windows] | None = None
    is_detector: bool = False
    hop_s: float | None = None
    event_rule: Mapping[str, Any] | None = None
    trainer: str | None = None
