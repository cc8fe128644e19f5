"""Converting a run, in a process of its own: the converter can crash, and the parent needs no TensorFlow."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.backend import start_tensorflow
from seizure_tf.errors import SeizureTfError
from seizure_tf.processes.child import ChildFailedError, call_in_child
from seizure_tf.training.run import load_run

PRECISIONS = ("float32", "float16", "dynamic", "int8")

# A GPU would put its own kernels into the traced layers, and its arithmetic into Keras's answers.
_NO_GPUS = {"CUDA_VISIBLE_DEVICES": "-1", "HIP_VISIBLE_DEVICES": "-1"}


@dataclass(frozen=True)
class Conversion:
    precision: str
    flatbuffer: bytes
    """The model, as yet without metadata."""
    float_parts: list[str]
    """The layers that an int8 or dynamic file leaves in float."""
    lstms: list[dict[str, Any]]
    """Each LSTM's `layer`, `n_steps` and `lowering`: unrolled, fused, or chunked with `warm_up_steps`."""


Converted = tuple[list[Conversion], NDArray[np.float32]]
"""A conversion for each precision, and Keras's probabilities for the run's validation windows."""


def convert_in_child(folder: Path, precisions: Sequence[str]) -> Converted:
    try:
        return call_in_child(convert_run, folder, precisions, environment=_NO_GPUS)
    except ChildFailedError as cause:
        raise SeizureTfError(
            f"Converting {folder} failed: {cause}. No file was written. "
            "Run the command again with --verbose to see the converter's log."
        ) from None


def convert_run(folder: Path, precisions: Sequence[str]) -> Converted:
    start_tensorflow()
    import tensorflow as tf

    from seizure_tf.export.convert import convert
    from seizure_tf.training.fit import predict

    run = load_run(folder)
    with tf.device("CPU"):  # for devices that no variable hides, such as Apple's
        model = run.load_model()
        conversions = convert(model, precisions, run.windows("calibration").x)
        return conversions, predict(model, run.windows("validation").x)
