"""What goes into a conversion and what comes out of it: the options, the model, the flatbuffer."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.errors import unknown_choice
from seizure_tf.export.graph import Graph, Op
from seizure_tf.export.quantization.quantize import MOVING
from seizure_tf.export.serialize import write_graph
from seizure_tf.files import PathLike
from seizure_tf.recordings.recording import Recording

if TYPE_CHECKING:
    import keras

PRECISIONS = ("float32", "float16", "dynamic", "int8")
_NO_ARITHMETIC = {*MOVING, "QUANTIZE", "DEQUANTIZE", "CONCATENATION", "REVERSE_V2", "SPLIT"} - {"REDUCE_MAX"}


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
    multiply_adds: int
    """Those that the file executes for one window."""
    float_parts: list[str] = field(default_factory=list)
    """The layers that an int8 or dynamic file leaves in float."""
    lstms: list[dict[str, Any]] = field(default_factory=list)
    """Each LSTM's `layer`, `n_steps` and `lowering`: unrolled, fused or looped, which are exact; chunked,
    with `warm_up_steps`; or blocks, with `block_steps`."""
    int8_share: float = 0.0
    """Of the multiply-adds that the file executes."""
    float_reasons: dict[str, str] = field(default_factory=dict)
    """For each layer whose multiply-adds an int8 or dynamic file leaves in float, why."""
    adapters: tuple[str, ...] = ()
    """What was put around a user's own model so that it takes windows and gives probabilities."""
    compressed: list[dict[str, Any]] = field(default_factory=list)
    """Each compressed `layer`, with `filters`, `dead_filters`, `rank` (None if full) and multiply-adds."""
    approximation: dict[str, float] | None = None
    """The `error` of all approximations together, and its `budget`. None where nothing drew on it."""

    @property
    def is_exact(self) -> bool:
        """Whether it differs from the model by rounding alone."""
        exact_forms = ("unrolled", "fused", "looped")
        return not self.compressed and all(lstm["lowering"] in exact_forms for lstm in self.lstms)


Converted = tuple[Conversion, NDArray[np.float32]]
"""With Keras's probabilities for the validation windows."""


def conversion_of(graph: Graph, precision: str, names: Sequence[str] = ()) -> Conversion:
    """A finished graph as a file, with how much of it is int8. `names` are as for `write_graph`."""
    conversion = Conversion(precision, write_graph(graph, names), graph.multiply_adds)
    if precision not in ("dynamic", "int8"):
        return conversion
    in_int8, reasons, by_layer = 0, dict[str, str](), dict[str, list[Op]]()
    for op, repeats in graph.every_op():
        if op.kind not in _NO_ARITHMETIC and not op.subgraphs:
            by_layer.setdefault(op.layer, []).append(op)
            if _has_int8_weights(op):
                in_int8 += repeats * op.multiply_adds
            elif op.multiply_adds:
                reasons.setdefault(op.layer, op.why_float or _never_tried(op, precision))
    parts = [part for layer, ops in by_layer.items() if (part := _float_part(layer, ops, precision))]
    fraction = in_int8 / (conversion.multiply_adds or 1)
    return replace(conversion, float_parts=parts, int8_share=fraction, float_reasons=reasons)


def _has_int8_weights(op: Op) -> bool:
    return op.multiply_adds > 0 and op.inputs[1].dtype == np.int8


def _never_tried(op: Op, precision: str) -> str:
    if op.role and (op.role == "recurrent" or precision == "dynamic"):
        return "slower in int8, with so small a matrix"
    if op.fixed:
        return "needs float's range and precision"
    return f"{op.kind} has no fast int8 kernel"


def _float_part(layer: str, ops: list[Op], precision: str) -> str | None:
    in_float = [op for op in ops if op.output.dtype != np.int8]
    in_int8 = list(filter(_has_int8_weights, ops))
    if not in_int8:
        return layer if in_float else None
    if any(op.role == "recurrent" for op in ops):
        return f"{layer} (gates and memory)"
    if any(op.kind == "BATCH_MATMUL" for op in ops):
        return f"{layer} (scores)"
    is_scaled_at_run_time = precision == "int8" and any(op in in_float for op in in_int8)
    return f"{layer} (activations)" if is_scaled_at_run_time else None
