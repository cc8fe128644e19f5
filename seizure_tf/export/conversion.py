"""What goes into a conversion and what comes out of it: the options, the model, the flatbuffer."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.errors import unknown_choice
from seizure_tf.files import PathLike
from seizure_tf.recordings.recording import Recording

if TYPE_CHECKING:
    import keras

PRECISIONS = ("float32", "float16", "dynamic", "int8")


@dataclass(frozen=True)
class ExportOptions:
    """How to export. `export_run` describes the fields."""

    precision: str = "float32"
    out: PathLike | None = None
    force: bool = False
    c_source: bool = False
    amplifier: Recording | None = None
    """The channels and the rate that the C detector is written for."""
    exact: bool = False
    int8_tolerance: float | None = None
    """A smaller one than the default leaves more in float."""

    def __post_init__(self) -> None:
        if self.precision not in PRECISIONS:
            raise unknown_choice("precision", self.precision, PRECISIONS)

    @property
    def for_micro(self) -> bool:
        return self.c_source or self.amplifier is not None


class Exportable(Protocol):
    """A `Run`, or a user's own model with windows for it. It is pickled to the child."""

    @property
    def name(self) -> str: ...

    @property
    def record(self) -> dict[str, Any]:
        """The model's facts, under the keys of `run.json`."""

    @property
    def opens_only_here(self) -> bool:
        """Whether the model, or the code of its layers, exists only in this process."""

    def load_model(self) -> "keras.Model":
        """A functional model from `[n, n_times, n_chans]` in µV to probabilities."""

    def windows(self, part: str) -> WindowArrays:
        """The "calibration" windows, or the "validation" windows of the check."""


@dataclass(frozen=True)
class Conversion:
    precision: str
    flatbuffer: bytes
    """The model, as yet without metadata."""
    float_parts: list[str]
    """The layers that an int8 or dynamic file leaves in float."""
    lstms: list[dict[str, Any]]
    """Each LSTM's `layer`, `n_steps` and `lowering`: unrolled, fused or looped, which are exact; chunked,
    with `warm_up_steps`; or blocks, with `block_steps`."""
    int8_share: float = 0.0
    """Of the multiply-adds that the file executes."""
    float_reasons: dict[str, str] = field(default_factory=dict)
    """For each layer whose multiply-adds an int8 or dynamic file leaves in float, why."""
    adapters: tuple[str, ...] = ()
    """What was put around a user's own model so that it takes windows and gives probabilities."""
    multiply_adds: int = 0
    """Those that the file executes for one window."""
    cuts: list[dict[str, Any]] = field(default_factory=list)
    """Each compressed `layer`, with `filters`, `dead_filters`, `rank` (None if full) and multiply-adds."""
    approximation: dict[str, float] | None = None
    """The `error` of all approximations together, and its `budget`. None where nothing drew on it."""

    @property
    def is_exact(self) -> bool:
        """Whether it differs from the model by rounding alone."""
        exact_forms = ("unrolled", "fused", "looped")
        return not self.cuts and all(lstm["lowering"] in exact_forms for lstm in self.lstms)


Converted = tuple[Conversion, NDArray[np.float32]]
"""With Keras's probabilities for the validation windows."""
