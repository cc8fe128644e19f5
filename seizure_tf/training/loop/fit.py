"""The training loop. It sees training and validation windows, and never the test part."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.backend import start_tensorflow
from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.errors import CheckFailedError
from seizure_tf.models.spec import Recipe
from seizure_tf.progress import progress
from seizure_tf.training.loop.averaging import WeightAverage
from seizure_tf.training.loop.checkpoint import FitState, restore_checkpoint, save_checkpoint
from seizure_tf.training.loop.sampling import AnyWindows, epoch_batches, in_memory, steps_in_epoch

if TYPE_CHECKING:
    import keras

__all__ = ["Fitted", "WindowArrays", "fit", "predict"]

_WARM_UP_SHARE = 0.05
_PREDICT_BATCH = 256
_SMALLEST_PROBABILITY = 1e-7


@dataclass(frozen=True)
class Fitted:
    model: "keras.Model"
    history: list[dict[str, float]]
    """For each epoch: `epoch`, `learning_rate`, `loss`, `accuracy`, `val_loss` and `val_accuracy`."""
    best_epoch: int
    """The epoch whose weights the model holds, counted from 1."""


@cache
def has_bfloat16() -> bool:
    """Whether the processor computes in bfloat16. Elsewhere it is emulated, and slower than float32."""
    cpuinfo = Path("/proc/cpuinfo")
    return cpuinfo.exists() and any(flag in cpuinfo.read_text() for flag in ("avx512_bf16", "amx_bf16"))


def _batch_spec(model: "keras.Model") -> Any:
    import tensorflow as tf

    return tf.TensorSpec([None, *model.input_shape[1:]], tf.float32)


def _traced(function: Callable[..., Any], *signature: Any) -> Callable[..., Any]:
    """Traced on the first call. As a `tf.function` it would warn of retracing, once for each new model."""
    import tensorflow as tf

    concrete = cache(lambda: tf.function(function, autograph=False).get_concrete_function(*signature))
    return lambda *arguments: concrete()(*map(tf.cast, arguments, (spec.dtype for spec in signature)))


def predictor(model: "keras.Model") -> Callable[[Signal | AnyWindows], NDArray[np.float32]]:
    """`predict` for one model, traced once."""
    import tensorflow as tf

    forward = _traced(lambda x: tf.cast(model(x, training=False), tf.float32), _batch_spec(model))

    def run(x: Signal | AnyWindows) -> NDArray[np.float32]:
        batches = (x[start : start + _PREDICT_BATCH] for start in range(0, len(x), _PREDICT_BATCH))
        outputs = [forward(b if isinstance(b, np.ndarray) else b.read()).numpy() for b in batches]
        return np.concatenate(outputs) if outputs else np.empty((0, model.output_shape[-1]), np.float32)

    return run


def predict(model: "keras.Model", x: Signal | AnyWindows) -> NDArray[np.float32]:
    """Probabilities `[n, n_classes]` for `[n, n_times, n_chans]` in µV."""
    return predictor(model)(x)


def _built(build: Callable[[], "keras.Model"], policy: str, seed: int) -> "keras.Model":
    import keras

    previous = keras.config.dtype_policy()
    keras.utils.set_random_seed(seed)
    keras.config.set_dtype_policy(policy)
    try:
        return build()
    finally:
        keras.config.set_dtype_policy(previous)


def _logarithms(probabilities: Any) -> Any:
    """From the logits where the probabilities underflow: unscaled µV saturate a new model from the start."""
    import tensorflow as tf

    def source(tensor: Any) -> Any:
        return source(tensor.op.inputs[0]) if tensor.op.type in ("Cast", "Identity") else tensor.op

    plain, op = tf.math.log(probabilities + 1e-20), source(probabilities)
    if op.type == "Softmax":
        return tf.where(probabilities > 1e-15, plain, tf.nn.log_softmax(tf.cast(op.inputs[0], tf.float32)))
    if (
        op.type == "ConcatV2"
        and op.inputs[1].shape[-1] == 1
        and (unit := source(op.inputs[1])).type == "Sigmoid"
    ):
        logit = tf.cast(unit.inputs[0], tf.float32)
        return tf.math.log_sigmoid(tf.concat([-logit, logit], axis=-1))
    return plain


def _train_step(
    model: "keras.Model", optimizer: Any, average: WeightAverage, label_smoothing: float
) -> Callable[..., Any]:
    import tensorflow as tf

    def step(x: Any, labels: Any, learning_rate: Any) -> Any:
        optimizer.learning_rate = learning_rate
        n_classes = model.output_shape[-1]
        targets = tf.one_hot(labels, n_classes) * (1 - label_smoothing) + label_smoothing / n_classes
        with tf.GradientTape() as tape:
            probabilities = tf.cast(model(x, training=True), tf.float32)
            loss = -tf.reduce_mean(tf.reduce_sum(targets * _logarithms(probabilities), axis=-1))
            total = tf.add_n([loss, *(tf.cast(penalty, tf.float32) for penalty in model.losses)])
        optimizer.apply(tape.gradient(total, model.trainable_weights), model.trainable_weights)
        average.update(optimizer.iterations)
        is_right = tf.equal(tf.argmax(probabilities, axis=-1), labels)
        return tf.stack([loss, tf.reduce_mean(tf.cast(is_right, tf.float32))])

    return _traced(step, _batch_spec(model), tf.TensorSpec([None], tf.int64), tf.TensorSpec([], tf.float32))


def _optimizer(model: "keras.Model", recipe: Recipe) -> Any:
    import keras

    optimizer = keras.optimizers.Adam(
        recipe.learning_rate, weight_decay=recipe.weight_decay or None, global_clipnorm=recipe.clip_norm
    )
    optimizer.exclude_from_weight_decay([w for w in model.trainable_weights if len(w.shape) < 2])
    optimizer.build(model.trainable_weights)
    return optimizer


def learning_rate_at(recipe: Recipe, elapsed: float, history: list[dict[str, float]]) -> float:
    """The rate when the share `elapsed` of the training is done. A plateau is in validation loss, if any."""
    rate = recipe.learning_rate
    if recipe.schedule == "cosine":
        return rate * min(elapsed / _WARM_UP_SHARE, 1) * (1 + math.cos(math.pi * elapsed)) / 2
    if recipe.schedule == "plateau":
        lowest, waited = math.inf, 0
        for epoch in history:
            loss = epoch["val_loss" if "val_loss" in epoch else "loss"]
            lowest, waited = (loss, 0) if loss < lowest else (lowest, waited + 1)
            if waited >= recipe.plateau_patience:
                rate, waited = rate * recipe.plateau_factor, 0
    return rate


def _validation_scores(probabilities: NDArray[np.float32], windows: WindowArrays) -> dict[str, float]:
    of_truth = np.maximum(probabilities[np.arange(len(windows)), windows.labels], _SMALLEST_PROBABILITY)
    return {
        "val_loss": float(-np.log(of_truth).mean()),
        "val_accuracy": float(np.mean(probabilities.argmax(axis=1) == windows.labels)),
    }


def _is_finished(state: FitState, recipe: Recipe) -> bool:
    epoch = len(state.history)
    stalled = recipe.stop_patience is not None and epoch - state.best_epoch >= recipe.stop_patience
    return epoch >= recipe.epochs or stalled


def fit(
    build: Callable[[], "keras.Model"],
    train: AnyWindows,
    validation: AnyWindows | None,
    recipe: Recipe,
    *,
    seed: int = 0,
    checkpoint: Path | None = None,
    description: str = "Training",
    on_step: Callable[[], None] = lambda: None,
) -> Fitted:
    """Train the model that `build()` returns, and keep its best validation epoch.

    The same seed gives the same weights on the same machine. With `checkpoint`, the state is saved there
    after every epoch, and a later call goes on from it to the same result. Without `validation`, the last
    epoch is kept.
    """
    start_tensorflow()
    from seizure_tf.training.loop.fast_layers import fast_training

    mixed = recipe.bfloat16 and has_bfloat16()
    model = _built(build, "mixed_bfloat16" if mixed else "float32", seed)
    optimizer = _optimizer(model, recipe)
    average = WeightAverage(model, recipe.average_steps)
    step, forward = _train_step(model, optimizer, average, recipe.label_smoothing), predictor(model)
    held = in_memory(validation) if validation is not None and len(validation) else None
    variables = [*model.variables, *optimizer.variables, *average.variables]
    state = restore_checkpoint(checkpoint, variables) if checkpoint and checkpoint.exists() else FitState()

    n_steps = steps_in_epoch(train, recipe)
    with (
        fast_training(model),
        progress(description, recipe.epochs * n_steps, len(state.history) * n_steps) as advance,
    ):
        while not _is_finished(state, recipe):
            epoch, results = len(state.history) + 1, []
            for i, (x, labels) in enumerate(
                epoch_batches(train, recipe, np.random.default_rng([seed, epoch]))
            ):
                rate = learning_rate_at(
                    recipe, (epoch - 1 + (i + 0.5) / n_steps) / recipe.epochs, state.history
                )
                results.append(step(x, labels.astype(np.int64), np.float32(rate)).numpy())
                advance()
                on_step()
            loss, accuracy = np.mean(results, axis=0).tolist()
            if not math.isfinite(loss):
                raise CheckFailedError(
                    f"Training diverged in epoch {epoch}: the loss is {loss}. "
                    "Check that the signals are in µV, or try another --seed."
                )
            row = {"epoch": epoch, "learning_rate": rate, "loss": loss, "accuracy": accuracy}
            with average.in_model():
                state.history.append(row | (_validation_scores(forward(held), held) if held else {}))
                if not held or recipe.keep == "last" or _is_best(state, recipe):
                    state.best_epoch, state.best_weights = epoch, model.get_weights()
            if checkpoint:
                save_checkpoint(checkpoint, state, variables)
            scored = f", validation {state.history[-1]['val_accuracy']:.1%}" if held else ""
            advance(0, f"epoch {epoch}/{recipe.epochs}{scored}")

    kept = _built(build, "float32", seed) if mixed else model
    kept.set_weights(state.best_weights)
    return Fitted(kept, state.history, state.best_epoch)


def _is_best(state: FitState, recipe: Recipe) -> bool:
    def fault(epoch: dict[str, float]) -> tuple[float, float]:
        return (-epoch["val_accuracy"] if recipe.keep == "most_accurate" else 0, epoch["val_loss"])

    return not state.best_epoch or fault(state.history[-1]) < fault(state.history[state.best_epoch - 1])
