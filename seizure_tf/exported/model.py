"""An exported file, ready to run."""

import hashlib
import logging
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seizure_tf.backend import native_noise_hidden
from seizure_tf.conditioning.baseline import N_LEVELS, SECOND, Floats, Step
from seizure_tf.errors import InputError
from seizure_tf.exported.entries import is_unchanged, read_tflite
from seizure_tf.exported.first_run import example_inputs, try_model
from seizure_tf.exported.interpreter import as_function, choose_runtime, explained, open_interpreter
from seizure_tf.exported.metadata import Metadata, own_metadata
from seizure_tf.exported.shipped import model_file
from seizure_tf.exported.streaming import INPUTS, OUTPUTS, STREAMING, Steps
from seizure_tf.files import PathLike

log = logging.getLogger(__name__)

BATCH = 32
# Beyond these a call's fixed cost no longer matters, and a second interpreter would only cost memory.
_MAX_BATCHED_FILE_BYTES = 500_000
_MAX_BATCHED_WINDOW_VALUES = 2048


class ExportedModel:
    """An exported file on an interpreter, made by `load_model`. One thread at a time may use it.

    Attributes
    ----------
    path : Path
        The .tflite file.
    metadata : Metadata
        Its classes, sampling rate, window shape and threshold.

    Examples
    --------
    >>> load_model("scalp-cnn").metadata.classes
    ('non-seizure', 'seizure')
    """

    def __init__(self, path: Path, content: bytes, metadata: Metadata, threads: int, runtime: str) -> None:
        self.path, self.metadata, self.threads, self.runtime = path, metadata, threads, runtime
        self._content, self._open = content, partial(open_interpreter, content, path, threads, runtime)
        interpreter = self._open()
        _check_contract(interpreter, metadata, path)
        self._single, self._steps = as_function(interpreter), Steps(interpreter, self._open)

    @cached_property
    def sha256(self) -> str:
        """The checksum of the bytes that were loaded."""
        return hashlib.sha256(self._content).hexdigest()

    def stream(self, n_chans: int) -> Step:
        """A streaming model at the start of a signal. `detect` and `monitor` add the baseline."""
        states = self._steps.first_states(n_chans)

        def step(samples: Floats, baseline: Floats) -> tuple[Floats, Floats]:
            with explained(self.path, self.runtime):
                return self._steps.run(samples, baseline, states)

        return step

    def predict(self, windows: ArrayLike) -> NDArray[np.float32]:
        """Probabilities `[n_windows, n_classes]` for `[n_windows, n_times, n_chans]` in µV.

        A window that holds NaN or infinity gets NaN, since int8 arithmetic would turn it into a prediction.
        A streaming model starts afresh on each window, without a baseline, and classifies its last second.
        """
        x = self._as_input(windows)
        probabilities = np.empty((len(x), len(self.metadata.classes)), np.float32)
        batched = self._batched if len(x) >= BATCH else None
        single = self._afresh if self.metadata.streaming else self._single
        n_batched = len(x) - len(x) % BATCH if batched else 0
        with explained(self.path, self.runtime):
            if batched:
                for start in range(0, n_batched, BATCH):
                    probabilities[start : start + BATCH] = batched(x[start : start + BATCH])[0]
            for start in range(n_batched, len(x)):
                probabilities[start : start + 1] = single(x[start : start + 1])[0]
        probabilities[~np.isfinite(x).all(axis=(1, 2))] = np.nan
        return probabilities

    def _as_input(self, windows: ArrayLike) -> NDArray[np.float32]:
        expected = (self.metadata.n_times, self.metadata.n_chans)
        x = np.ascontiguousarray(windows, np.float32)
        if x.ndim != 3 or x.shape[1:] != expected:
            raise InputError(
                f"{self.path} takes windows of shape [n, {expected[0]}, {expected[1]}] "
                f"(samples at {self.metadata.sfreq:g} Hz, channels), not {list(x.shape)}."
            )
        return x

    def _afresh(self, windows: Floats) -> list[Floats]:
        unknown = np.zeros((len(windows), N_LEVELS + 1), np.float32)
        seizure = self.stream(len(windows))(windows.reshape(len(windows), -1, SECOND), unknown)[0][:, -1:]
        return [np.hstack([1 - seizure, seizure])]

    @cached_property
    def _batched(self) -> Callable[[Floats], list[Floats]] | None:
        """The graph resized to a batch, if it then gives exactly the outputs that it gives one by one."""
        if self.metadata.streaming:
            return self._afresh
        n_values = self.metadata.n_times * self.metadata.n_chans
        if len(self._content) > _MAX_BATCHED_FILE_BYTES or n_values > _MAX_BATCHED_WINDOW_VALUES:
            return None
        try:
            interpreter = self._open({0: [BATCH, self.metadata.n_times, self.metadata.n_chans]})
            call, (noise,) = as_function(interpreter), example_inputs(interpreter)
            probe = noise * np.geomspace(0.05, 10, BATCH, dtype=np.float32)[:, None, None]
            with explained(self.path, self.runtime), native_noise_hidden():
                (together,) = call(probe)
        except InputError:
            return None
        one_by_one = np.concatenate([self._single(window[None])[0] for window in probe])
        return call if np.array_equal(together, one_by_one) else None


def load_model(path: PathLike, threads: int = 1, runtime: str | None = None) -> ExportedModel:
    """Open an exported file, or a shipped model by its name.

    Parameters
    ----------
    path : str or Path
        A .tflite file that `export` wrote, a shipped model's name, or "default".
    threads : int
        For the interpreter. Small models are fastest on one.
    runtime : {"litert", "tflite-runtime", "tensorflow"}, optional
        By default the first of these that is installed.

    Returns
    -------
    ExportedModel
        Its `predict` takes windows `[n, n_times, n_chans]` in µV, and gives probabilities `[n, n_classes]`.

    Examples
    --------
    >>> model = load_model("default")
    >>> windows_uv = np.random.default_rng(0).normal(0, 20, (3, model.metadata.n_times, 1))
    >>> model.predict(windows_uv).shape
    (3, 2)
    """
    path = model_file(path)
    content = read_tflite(path)
    metadata = own_metadata(content, path)
    runtime = choose_runtime(runtime)
    if not is_unchanged(content, path):
        try_model(path, threads, runtime)
        warn_changed(path)
    return ExportedModel(path, content, metadata, threads, runtime)


def warn_changed(path: PathLike) -> None:
    log.warning(
        f"{path} has changed since it was exported, so its recorded accuracy may not hold. "
        "Unless you edited it, copy or export it again."
    )


def _check_contract(interpreter: Any, metadata: Metadata, path: Path) -> None:
    sides = [interpreter.get_input_details(), interpreter.get_output_details()]
    found = [[f"{np.dtype(t['dtype']).name} {t['shape'].tolist()}" for t in tensors] for tensors in sides]
    shapes: list[Any] = [[[1, metadata.n_times, metadata.n_chans]], [[1, len(metadata.classes)]]]
    states = []
    if metadata.streaming:
        if metadata.streaming.get("version") != STREAMING["version"]:
            raise InputError(
                f"{path} is a newer kind of streaming model than this one runs. Upgrade seizure-tf."
            )
        shapes, states = [INPUTS.values(), OUTPUTS.values()], found[0][len(INPUTS) :]
    for side, tensors, promised in zip(("input", "output"), found, shapes, strict=True):
        if tensors != [*(f"float32 {shape}" for shape in promised), *states]:
            raise InputError(
                f"{path}: its metadata promises one float32 {side} {' and '.join(map(str, promised))}, but "
                f"the graph has {', '.join(tensors) or 'none'}. Export it again."
            )
