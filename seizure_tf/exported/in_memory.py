"""A run or a Keras model in the place of an exported file, so that the engine runs it without an export."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from seizure_tf.conditioning.baseline import Floats, Step
from seizure_tf.datasets.dataset import BINARY_CLASSES
from seizure_tf.errors import InputError
from seizure_tf.exported.metadata import Metadata
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.files import PathLike

ModelLike = PathLike | ExportedModel | Any
"""Or a `Run`, or a `keras.Model`. Those are told by their methods, since this half needs no TensorFlow."""


class InMemoryModel(ExportedModel):
    """`forward` takes windows to probabilities. A streaming model also needs `stream`."""

    def __init__(
        self,
        path: Path,
        metadata: Metadata,
        forward: Callable[[Floats], Any],
        stream: Callable[[int], Step] | None = None,
    ) -> None:
        self.path, self.metadata, self._forward, self._stream = path, metadata, forward, stream

    def predict(self, windows: ArrayLike) -> Floats:
        x = self._as_input(windows)
        return np.asarray(
            self._forward(x) if len(x) else np.empty((0, len(self.metadata.classes))), np.float32
        )

    def stream(self, n_chans: int) -> Step:
        assert self._stream, "the metadata says that this is no streaming model"
        return self._stream(n_chans)


def open_model(model: Any, sfreq: float | None = None) -> ExportedModel:
    """Any model that `detect` takes. A bare Keras model does not know its rate, so it gets `sfreq`."""
    if isinstance(model, str | os.PathLike):
        return load_model(model)
    if hasattr(model, "load_model"):
        path, metadata, model = model.path, Metadata.of(model.info, precision="float32"), model.load_model()
    elif hasattr(model, "predict_on_batch"):
        path, metadata = Path(model.name), _metadata_of(model, sfreq)
    else:
        raise InputError(
            f"The model is a {type(model).__name__}. Give a .tflite file, a shipped model's name, a run from "
            "`train` or `load_run`, or a Keras model."
        )
    stream = getattr(model.layers[-1], "stream", None)
    return InMemoryModel(path, metadata, lambda x: _probabilities(model, x), stream)


def _metadata_of(model: Any, sfreq: float | None) -> Metadata:
    shape, n_outputs = model.input_shape, model.output_shape[-1]
    if len(shape) != 3 or None in shape[1:] or n_outputs not in (1, 2) or sfreq is None:
        raise InputError(
            f"{model.name} is a bare Keras model. It must take [n, n_times, n_chans] in µV at the "
            "recording's rate, and give the probability of a seizure last of one or two. For any other "
            "model, give its run, or write a file with `export_model`."
        )
    return Metadata(model.name, BINARY_CLASSES, sfreq, shape[1], shape[2], "float32")


def _probabilities(model: Any, windows: Floats) -> Floats:
    found = np.asarray(model(windows, training=False))
    found = np.hstack([1 - found, found]) if found.shape[1] == 1 else found
    if (found < -1e-3).any() or (np.abs(found.sum(axis=1) - 1) > 1e-2).any():
        raise InputError(f"{model.name} gives no probabilities. End it with a softmax or one sigmoid.")
    return found
