"""The detector to start from, and the simulated windows that stand in for its training data."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from seizure_tf.backend import start_tensorflow
from seizure_tf.conditioning.baseline import SECOND, Baseline, baselines_of
from seizure_tf.conditioning.quality import GOOD, SignalQuality
from seizure_tf.datasets.dataset import BINARY_CLASSES, Signal, WindowArrays
from seizure_tf.detection.detector import DEFAULT_HOP_S
from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD, EventRule, log_odds
from seizure_tf.errors import InputError
from seizure_tf.exported.entries import litert_schema, read_tflite
from seizure_tf.exported.metadata import read_metadata
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.exported.shipped import model_file, shipped_models
from seizure_tf.files import PathLike
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.own.keras_file import load_keras
from seizure_tf.models.registry import get_model
from seizure_tf.runs.run import RUNS, Run, is_run, load_run
from seizure_tf.schema import ModelInfo
from seizure_tf.simulation import waves
from seizure_tf.simulation.waveforms import seizure_mimics, seizure_patterns
from seizure_tf.training.fit import predict, predictor

Head = NDArray[np.float64]
"""A last layer's weights and bias. A window's `Parent.features` times this give a seizure's logit."""

_PROBE_WINDOWS = 200
_MOST_MEAN_ERROR = 0.03

_BACKGROUND_UV = (6, 50)
# Against the background: seizures from hard to see to plain, and seizure mimics from none to large.
_SEIZURE_SIZES = (0.8, 5)
_MIMIC_SIZES = (0.1, 4)


@dataclass(frozen=True, eq=False)
class Parent:
    name: str
    info: ModelInfo
    model: KerasModel

    @property
    def threshold(self) -> float:
        return self.info.threshold or DEFAULT_THRESHOLD

    @property
    def threshold_logit(self) -> float:
        return float(log_odds(self.threshold))

    @cached_property
    def rule(self) -> EventRule:
        return EventRule.from_dict(self.info.event_rule)

    @property
    def window_s(self) -> float:
        return self.hop_s if self.info.streaming else self.info.n_times / self.info.sfreq

    @property
    def hop_s(self) -> float:
        return self.info.hop_s or DEFAULT_HOP_S

    @cached_property
    def head(self) -> Head:
        """The one that it came with."""
        last = self.model.layers[-1]
        both = np.vstack([last.kernel.numpy(), last.bias.numpy()]).astype(np.float64)
        return both[:, 0] if self.info.streaming else both[:, 1] - both[:, 0]

    def features(self, windows: Signal, backgrounds: Signal | None = None) -> Signal:
        """What the last layer sees of `[n, n_times]`, and a 1 for its bias.

        A streaming model takes its baseline from `backgrounds`, for three windows in four.
        """
        if not self.info.streaming:
            return np.pad(self._body(windows[:, :, None]), ((0, 0), (0, 1)), constant_values=1)
        baselines = baselines_of(windows if backgrounds is None else backgrounds)[:, 0]
        baselines[(np.arange(len(windows)) % 8 < 2) | (backgrounds is None)] = 0
        parts = []
        for rows in np.array_split(np.arange(len(windows)), len(windows) // 256 + 1):
            stream = self.model.layers[-1].stream(len(rows))
            stream(windows[rows].reshape(len(rows), -1, SECOND), baselines[rows])
            parts.append(stream.features[:, -1])
        return np.pad(np.concatenate(parts), ((0, 0), (0, 1)), constant_values=1)

    def follow(self, seconds: Signal) -> tuple[Signal, NDArray[np.bool_]]:
        """For `[n_chans, n, 64]`, a streaming model's features `[n, n_chans, 49]` and `has_baseline`."""
        stream, parts = self.model.layers[-1].stream(len(seconds)), []

        def step(samples: Signal, baseline: Signal) -> tuple[Signal, Signal]:
            outputs = stream(samples, baseline)
            parts.append(stream.features)
            return outputs

        is_good = SignalQuality(len(seconds)).push(seconds) == GOOD
        has_baseline = Baseline(len(seconds)).classify(step, seconds, is_good)[1]
        features = np.pad(np.concatenate(parts, axis=1), ((0, 0), (0, 0), (0, 1)), constant_values=1)
        return np.where(is_good[..., None], features, np.nan).swapaxes(0, 1), has_baseline

    @cached_property
    def _body(self) -> Callable[[Signal], Signal]:
        import keras

        return predictor(keras.Model(self.model.input, self.model.layers[-1].input))

    def set_head(self, head: Head) -> None:
        """Give the Keras model this last layer."""
        both, last = np.outer(head, [1] if self.info.streaming else [-0.5, 0.5]), self.model.layers[-1]
        last.kernel.assign(both[:-1])
        last.bias.assign(both[-1])


def _names_a_file(source: PathLike | Run) -> bool:
    """A run of that very name comes before a shipped model."""
    if isinstance(source, Run) or is_run(Path(source)) or is_run(RUNS / source):
        return False
    name = os.fspath(source)
    return name == "default" or name.endswith(".tflite") or name.removesuffix("-int8") in shipped_models()


def detector_to_adapt(source: PathLike | Run) -> tuple[str, str] | None:
    """A name or path that works from any folder, and the model's name. None for a classifier's run."""
    if _names_a_file(source):
        file = model_file(source)  # type: ignore[arg-type]
        name = next((name for name, own in shipped_models().items() if own == file), str(file.resolve()))
        return name if _names_a_file(name) else str(file), read_metadata(file).model
    try:
        run = load_run(source)
    except InputError as error:
        if isinstance(source, Run) or os.path.exists(source):  # noqa: PTH110 (never raises)
            raise
        raise InputError(f"{error} Or name a shipped detector: default, {_shipped_detectors()}.") from None
    if run.kind == "predictor":
        raise InputError(
            f"{run.path} is a predictor, whose filters are fitted anew for each patient. Leave out --from."
        )
    return None if run.kind == "classifier" else (str(run.path.resolve()), run.info.model)


def _shipped_detectors() -> str:
    return ", ".join(name for name, file in shipped_models().items() if read_metadata(file).event_rule)


def load_parent(source: PathLike | Run, imports: Sequence[PathLike] = ()) -> Parent:
    if not _names_a_file(source):
        run = load_run(source, imports)
        return Parent(run.name, run.info, _widened(run.load_model()))
    exported = load_model(model_file(source))  # type: ignore[arg-type]
    metadata, path = exported.metadata, exported.path
    if metadata.n_chans != 1 or list(metadata.classes) != list(BINARY_CLASSES):
        raise InputError(
            f"{path} is no detector of seizures in one channel, so it cannot learn from reviews. Give --from "
            f"its run folder, or one of: default, {_shipped_detectors()}."
        )
    name = path.stem.removesuffix("-int8")
    kept = path.with_name(f"{name}.keras")
    model = load_keras(kept) if kept.is_file() and path in shipped_models().values() else _rebuilt(exported)
    probe = simulated_windows(_PROBE_WINDOWS, metadata.n_times, metadata.sfreq, seed=0)[0].x
    if not abs(predict(model, probe) - exported.predict(probe)).mean() <= _MOST_MEAN_ERROR:
        raise _no_weights(path)
    return Parent(name, metadata.info, _widened(model))


def _widened(model: KerasModel) -> KerasModel:
    """The same outputs, from a last layer that also sees past a hidden dense layer.

    That layer has thrown away what tells one person's artifact from another's seizure.
    """
    import keras

    *_, hidden, last = model.layers
    if not isinstance(hidden, keras.layers.Dense):
        return model
    both = keras.layers.Concatenate(name="all_features")([hidden.input, hidden.output])
    wide = keras.layers.Dense(last.units, activation="softmax", name=last.name)
    model = keras.Model(model.input, wide(both), name=model.name)
    kernel, bias = last.get_weights()
    wide.set_weights([np.pad(kernel, ((hidden.input.shape[-1], 0), (0, 0))), bias])
    return model


def _no_weights(path: Path) -> InputError:
    return InputError(
        f"No Keras weights that match {path} could be had. Give --from its run folder; "
        "if it is a shipped model, install seizure-tf again."
    )


def _rebuilt(exported: ExportedModel) -> KerasModel:
    """The registry's model with the file's own weights, for a file whose Keras weights were not kept.

    The file has each batch normalisation folded into the convolution before it, so here it just adds a bias.
    """
    start_tensorflow()
    from keras import layers

    metadata = exported.metadata
    if metadata.streaming:
        raise _no_weights(exported.path)
    stored = iter(_kernels_and_biases(exported.path))
    try:
        model = get_model(metadata.model).build(metadata.n_times, 1, len(metadata.classes), metadata.sfreq)
        for layer in model.layers:
            if isinstance(layer, layers.Conv1D | layers.Dense):
                kernel, bias = next(stored)
                kernel = np.moveaxis(kernel, 0, -1).reshape(layer.kernel.shape)
                layer.set_weights([kernel, bias] if layer.use_bias else [kernel])
            elif isinstance(layer, layers.BatchNormalization):
                ones = np.ones_like(bias)
                layer.set_weights([ones, bias, 0 * ones, ones - layer.epsilon])
    except (StopIteration, ValueError) as error:
        raise _no_weights(exported.path) from error
    return model


def _kernels_and_biases(path: Path) -> list[tuple[Signal, Signal]]:
    """Those of each convolution and dense layer, in float and in the order in which they run."""
    schema = litert_schema("Reading a file's weights")
    model = schema.ModelT.InitFromPackedBuf(read_tflite(path), 0)
    graph, types = model.subgraphs[0], schema.TensorType
    dtypes = {types.INT8: "i1", types.INT32: "<i4", types.FLOAT32: "<f4"}

    def values(index: int) -> Signal:
        tensor = graph.tensors[index]
        data = model.buffers[tensor.buffer].data
        if index < 0 or data is None or tensor.type not in dtypes:
            raise _no_weights(path)
        rows = np.frombuffer(bytes(data), dtypes[tensor.type]).reshape(tensor.shape[0], -1)
        scales = 1 if tensor.type == types.FLOAT32 else tensor.quantization.scale[:, None]
        return (rows * scales).reshape(tensor.shape).astype(np.float32)

    weighted = (schema.BuiltinOperator.CONV_2D, schema.BuiltinOperator.FULLY_CONNECTED)
    operators = [op for op in graph.operators if model.operatorCodes[op.opcodeIndex].builtinCode in weighted]
    return [(values(op.inputs[1]), values(op.inputs[2])) for op in operators]


def simulated_windows(
    n: int, n_times: int, sfreq: float, seed: int, backgrounds: Signal | None = None
) -> tuple[WindowArrays, Signal]:
    """Windows, of which every other is a seizure, and the background under each.

    The first lie on `backgrounds`, `[up to n, n_times]`, where given.
    """
    rng = np.random.default_rng(seed)

    def sizes(limits: tuple[float, float]) -> np.ndarray:
        return np.exp(rng.uniform(np.log(limits[0]), np.log(limits[1]), (n, 1)))

    x = np.array([waves.background(rng, n_times, sfreq, rng.uniform(1.2, 2.6)) for _ in range(n)])
    x *= sizes(_BACKGROUND_UV)
    if backgrounds is not None:
        x[: len(backgrounds)] = backgrounds
    times_s, labels = np.arange(n_times) / sfreq, np.arange(n) % 2
    seizures = seizure_patterns(rng, n, times_s) * sizes(_SEIZURE_SIZES)
    others = seizure_mimics(rng, n, times_s) * sizes(_MIMIC_SIZES)
    level = np.minimum(x.std(axis=1, keepdims=True), 2 * _BACKGROUND_UV[1])
    added = level * rng.choice([-1, 1], (n, 1)) * np.where(labels[:, None], seizures, others)
    return WindowArrays((x + added).astype(np.float32)[:, :, None], labels), x.astype(np.float32)
