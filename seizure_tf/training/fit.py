"""The one training loop. It is given batches and a loss, and never sees the test part."""

import json
import logging
import math
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.backend import keep_freed_memory, start_tensorflow
from seizure_tf.datasets.dataset import Indices, Signal, WindowArrays, Windows
from seizure_tf.errors import CheckFailedError, InputError
from seizure_tf.files import atomic_path, open_npz, parse_json
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.spec import Recipe
from seizure_tf.progress import progress

log = logging.getLogger(__name__)

_WARM_UP_FRACTION = 0.05
_PREDICT_BATCH = 256
_SMALLEST_PROBABILITY = 1e-7

History = list[dict[str, float]]
AnyWindows = Windows | WindowArrays


@dataclass(frozen=True)
class Objective:
    """What a model learns from."""

    n_steps: int
    """In an epoch."""
    batches: Callable[[KerasModel, int, np.random.Generator], Iterable[Sequence[NDArray[Any]]]]
    """From the model so far, the epoch's number from 1 and its generator, to `n_steps` tuples of arrays."""
    loss: Callable[..., tuple[Any, Any]]
    """From the model and a batch's arrays to the loss and the accuracy."""
    validate: Callable[[KerasModel], dict[str, float]] | None = None
    """Gives `val_loss` and `val_accuracy`. Without it, the last epoch is kept."""
    jit: bool = False
    """Compile the step with XLA. All batches must then have one shape."""
    optimizer: tuple[str, dict[str, float]] = ("Adam", {})
    """Its name in `keras.optimizers`, and the settings that the recipe does not give."""


@dataclass(frozen=True)
class Session:
    seed: int = 0
    checkpoint: Path | None = None
    """The state is saved here after every epoch, and a later fit goes on from it to the same weights."""
    description: str = "Training"
    callbacks: Sequence[Any] = ()


@dataclass
class Fitted:
    model: KerasModel
    history: History
    """For each epoch: `epoch`, `learning_rate`, `loss`, `accuracy`, `val_loss` and `val_accuracy`."""
    best_epoch: int
    """The epoch whose weights the model holds, counted from 1."""


def fit(build: Callable[[], KerasModel], objective: Objective, recipe: Recipe, session: Session) -> Fitted:
    """Train the model that `build()` returns. The same seed gives the same weights on the same machine."""
    start_tensorflow()
    import keras

    from seizure_tf.training.fast_layers import fast_training

    if objective.jit:
        keep_freed_memory()
    mixed = recipe.bfloat16 and has_bfloat16() and not uses_gpu()
    model = built(build, session.seed, "mixed_bfloat16" if mixed else "float32")
    name, settings = objective.optimizer
    of_recipe = {"weight_decay": recipe.weight_decay or None, "global_clipnorm": recipe.clip_norm}
    optimizer = getattr(keras.optimizers, name)(recipe.learning_rate, **of_recipe, **settings)
    optimizer.exclude_from_weight_decay([w for w in model.trainable_weights if len(w.shape) < 2])
    optimizer.build(model.trainable_weights)
    average = _WeightAverage(model, recipe.average_steps)
    step, n_steps = _train_step(model, optimizer, average, objective), objective.n_steps
    variables = [*model.variables, *optimizer.variables, *average.variables]
    history, best_epoch, best_weights = _restore_checkpoint(session.checkpoint, variables)
    if session.callbacks:
        model.compile(optimizer)  # callbacks find the optimizer through the model
    hooks = keras.callbacks.CallbackList(
        session.callbacks, model=model, epochs=recipe.epochs, steps=n_steps, verbose=0
    )
    # Once a callback has set the learning rate, the recipe's schedule no longer does.
    schedulers = keras.callbacks.LearningRateScheduler | keras.callbacks.ReduceLROnPlateau
    is_scheduled = not any(isinstance(callback, schedulers) for callback in session.callbacks)
    rate, model.stop_training = float(optimizer.learning_rate), False

    hooks.on_train_begin()
    with (
        nullcontext() if objective.jit else fast_training(model),
        progress(session.description, recipe.epochs * n_steps, len(history) * n_steps) as advance,
    ):
        for epoch in range(len(history) + 1, recipe.epochs + 1):
            if model.stop_training or epoch - 1 - best_epoch >= (recipe.stop_patience or math.inf):
                break
            hooks.on_epoch_begin(epoch - 1)
            totals, rng = np.zeros(2), np.random.default_rng([session.seed, epoch])
            for i, batch in enumerate(objective.batches(model, epoch, rng)):
                hooks.on_train_batch_begin(i)
                if session.callbacks and optimizer.learning_rate.numpy() != np.float32(rate):
                    is_scheduled = False
                elapsed = (epoch - 1 + (i + 0.5) / n_steps) / recipe.epochs
                scheduled = learning_rate_at(recipe, elapsed, history)
                rate = scheduled if is_scheduled else float(optimizer.learning_rate)
                totals += step(np.float32(rate), *batch)
                logs = dict(zip(("loss", "accuracy"), (totals / (i + 1)).tolist(), strict=True))
                hooks.on_train_batch_end(i, logs)
                advance()
                if model.stop_training:
                    break
            if not math.isfinite(logs["loss"]):
                raise CheckFailedError(
                    f"Training diverged in epoch {epoch}: the loss is {logs['loss']}. "
                    "Check that the signals are in µV, or try another --seed."
                )
            with average.in_model():
                logs |= objective.validate(model) if objective.validate else {}
                history.append({"epoch": epoch, "learning_rate": rate} | logs)
                if _is_best(history, best_epoch, recipe):
                    best_epoch, best_weights = epoch, model.get_weights()
                hooks.on_epoch_end(epoch - 1, logs)
            if session.checkpoint:
                save_checkpoint(session.checkpoint, history, best_epoch, best_weights, variables)
            scored = f", validation {logs['val_accuracy']:.1%}" if objective.validate else ""
            advance(0, f"epoch {epoch}/{recipe.epochs}{scored}")

    model.set_weights(best_weights or model.get_weights())
    hooks.on_train_end(dict(history[-1]) if history else {})
    for callback in session.callbacks:  # EarlyStopping has put its own choice into the model
        if getattr(callback, "restore_best_weights", False) and getattr(callback, "best_weights", None):
            best_epoch = callback.best_epoch + 1
    kept = built(build, session.seed) if mixed or session.callbacks else model
    kept.set_weights(model.get_weights())
    return Fitted(kept, history, best_epoch)


def built(build: Callable[[], KerasModel], seed: int, policy: str = "float32") -> KerasModel:
    start_tensorflow()
    import keras

    previous = keras.config.dtype_policy()
    keras.utils.set_random_seed(seed)
    keras.config.set_dtype_policy(policy)
    try:
        return build()
    finally:
        keras.config.set_dtype_policy(previous)


@cache
def has_bfloat16() -> bool:
    """Whether the processor computes in bfloat16. Elsewhere it is emulated, and slower than float32."""
    cpuinfo = Path("/proc/cpuinfo")
    return cpuinfo.exists() and any(flag in cpuinfo.read_text() for flag in ("avx512_bf16", "amx_bf16"))


@cache
def uses_gpu() -> bool:
    import tensorflow as tf

    if found := tf.config.list_logical_devices("GPU"):
        log.info(f"Training on {found[0].name}. Training on a GPU is untested, and may not repeat exactly.")
    return bool(found)


def _train_step(
    model: KerasModel, optimizer: Any, average: "_WeightAverage", objective: Objective
) -> Callable[..., Signal]:
    import tensorflow as tf

    def step(learning_rate: Any, *batch: Any) -> Any:
        optimizer.learning_rate = learning_rate
        with tf.GradientTape() as tape:
            loss, accuracy = objective.loss(model, *batch)
            total = tf.add_n([loss, *(tf.cast(penalty, tf.float32) for penalty in model.losses)])
        optimizer.apply(tape.gradient(total, model.trainable_weights), model.trainable_weights)
        average.update(optimizer.iterations)
        return tf.stack([loss, accuracy])

    return traced(step, objective.jit)


def traced(function: Callable[..., Any], jit: bool = False) -> Callable[..., Signal]:
    """A function of arrays, traced on its first call: for any batch size, or with `jit` for that one.

    As a `tf.function` it would warn of retracing, once for each new model.
    """
    import tensorflow as tf

    concrete = None

    def call(*arrays: NDArray[Any]) -> Signal:
        nonlocal concrete
        tensors = [tf.constant(np.asarray(a, np.float32) if a.dtype.kind == "f" else a) for a in arrays]
        if concrete is None:
            shapes = (t.shape if jit or not t.ndim else [None, *t.shape[1:]] for t in tensors)
            signature = (tf.TensorSpec(shape, t.dtype) for shape, t in zip(shapes, tensors, strict=True))
            compiled = tf.function(function, autograph=False, jit_compile=jit or None)
            concrete = compiled.get_concrete_function(*signature)
        return concrete(*tensors).numpy()

    return call


def predictor(model: KerasModel) -> Callable[[Signal | AnyWindows], Signal]:
    """`predict` for one model, traced once."""
    import tensorflow as tf

    forward = traced(lambda x: tf.cast(model(x, training=False), tf.float32))

    def run(x: Signal | AnyWindows) -> Signal:
        batches = (x[start : start + _PREDICT_BATCH] for start in range(0, len(x), _PREDICT_BATCH))
        outputs = [forward(b.astype(np.float32) if isinstance(b, np.ndarray) else b.read()) for b in batches]
        return np.concatenate(outputs) if outputs else np.empty((0, model.output_shape[-1]), np.float32)

    return run


def predict(model: KerasModel, x: Signal | AnyWindows) -> Signal:
    """Probabilities `[n, n_classes]` for `[n, n_times, n_chans]` in µV."""
    return predictor(model)(x)


def log_probabilities(probabilities: Any) -> Any:
    """From the logits where the probabilities underflow: unscaled µV saturate a new model from the start."""
    import tensorflow as tf

    def source(tensor: Any) -> Any:
        return source(tensor.op.inputs[0]) if tensor.op.type in ("Cast", "Identity") else tensor.op

    plain, op = tf.math.log(probabilities + 1e-20), source(probabilities)
    if op.type == "Softmax":
        return tf.where(probabilities > 1e-15, plain, tf.nn.log_softmax(tf.cast(op.inputs[0], tf.float32)))
    is_two_units = op.type == "ConcatV2" and op.inputs[1].shape[-1] == 1
    if is_two_units and (unit := source(op.inputs[1])).type == "Sigmoid":
        logit = tf.cast(unit.inputs[0], tf.float32)
        return tf.math.log_sigmoid(tf.concat([-logit, logit], axis=-1))
    return plain


def validation_scores(probabilities: NDArray[np.floating], labels: Indices) -> dict[str, float]:
    of_label = np.maximum(probabilities[np.arange(len(labels)), labels], _SMALLEST_PROBABILITY)
    accuracy = np.mean(probabilities.argmax(axis=1) == labels)
    return {"val_loss": float(-np.log(of_label).mean()), "val_accuracy": float(accuracy)}


def learning_rate_at(recipe: Recipe, elapsed: float, history: History) -> float:
    """The rate after the fraction `elapsed` of the training. A plateau is in validation loss, if any."""
    rate = recipe.learning_rate
    if recipe.schedule == "cosine":
        return rate * min(elapsed / _WARM_UP_FRACTION, 1) * (1 + math.cos(math.pi * elapsed)) / 2
    if recipe.schedule == "plateau":
        lowest, waited = math.inf, 0
        for epoch in history:
            loss = epoch["val_loss" if "val_loss" in epoch else "loss"]
            lowest, waited = (loss, 0) if loss < lowest else (lowest, waited + 1)
            if waited >= recipe.plateau_patience:
                rate, waited = rate * recipe.plateau_factor, 0
    return rate


def _is_best(history: History, best_epoch: int, recipe: Recipe) -> bool:
    def fault(epoch: dict[str, float]) -> tuple[float, float]:
        return (-epoch["val_accuracy"] if recipe.keep == "most_accurate" else 0, epoch["val_loss"])

    keeps_last = recipe.keep == "last" or "val_loss" not in history[-1]
    return keeps_last or not best_epoch or fault(history[-1]) < fault(history[best_epoch - 1])


class _WeightAverage:
    """A moving average of the weights, which varies less from epoch to epoch. Empty without `n_steps`."""

    def __init__(self, model: KerasModel, n_steps: int | None) -> None:
        import tensorflow as tf

        self._n_steps = n_steps
        self._weights = model.weights if n_steps else []
        self.variables = [tf.Variable(weight.numpy(), trainable=False) for weight in self._weights]

    def update(self, steps_done: Any) -> None:
        import tensorflow as tf

        if self._n_steps:
            # At first it spans a tenth of the steps so far, so that it forgets the random start.
            span = tf.minimum(1 + tf.cast(steps_done, tf.float32) / 10, self._n_steps)
            for average, weight in zip(self.variables, self._weights, strict=True):
                average.assign_add((weight.value - average) / span)

    @contextmanager
    def in_model(self) -> Iterator[None]:
        """Inside the block, the model holds the averages."""
        own = [weight.numpy() for weight in self._weights]
        for weight, average in zip(self._weights, self.variables, strict=True):
            weight.assign(average)
        try:
            yield
        finally:
            for weight, value in zip(self._weights, own, strict=True):
                weight.assign(value)


def save_checkpoint(
    path: Path, history: History, best_epoch: int, best_weights: Sequence[Signal], variables: Sequence[Any]
) -> None:
    """`variables` are the model's and the optimizer's, with the state of dropout's random numbers."""
    arrays: dict[str, Any] = {f"now_{i}": np.asarray(v.numpy()) for i, v in enumerate(variables)}
    arrays |= {f"best_{i}": weights for i, weights in enumerate(best_weights)}
    summary = {"history": history, "best_epoch": best_epoch, "n_best": len(best_weights)}
    with atomic_path(path) as temporary:
        np.savez(temporary, summary=json.dumps(summary), **arrays)


def _restore_checkpoint(path: Path | None, variables: Sequence[Any]) -> tuple[History, int, list[Signal]]:
    if path is None or not path.exists():
        return [], 0, []
    try:
        with open_npz(path) as stored:
            summary = parse_json(str(stored["summary"]), path)
            for i, variable in enumerate(variables):
                variable.assign(stored[f"now_{i}"])
            best_weights = [stored[f"best_{i}"] for i in range(summary["n_best"])]
            return summary["history"], summary["best_epoch"] or len(summary["history"]), best_weights
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged or belongs to another model. Delete it to train from the first epoch."
        ) from error
