"""The detector's training loop. The last epoch is kept, so held-out background chooses only the threshold."""

import math
from pathlib import Path

import numpy as np
from scipy.special import expit

from seizure_tf.backend import start_tensorflow
from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.errors import CheckFailedError
from seizure_tf.models.spec import ModelSpec, Recipe
from seizure_tf.progress import progress
from seizure_tf.training.detector.batches import BATCH_SIZE, Batches
from seizure_tf.training.detector.moments import Moments
from seizure_tf.training.loop.checkpoint import FitState, restore_checkpoint, save_checkpoint
from seizure_tf.training.loop.fit import Fitted, learning_rate_at

_FEWEST_STEPS = 100
# Before an epoch, background is searched for false alarms: this many windows for each step to come.
_MINED_A_STEP = 40


def fit_detector(
    spec: ModelSpec,
    recipe: Recipe,
    seizures: Moments,
    background: Moments,
    validation: WindowArrays,
    *,
    seed: int,
    checkpoint: Path,
    description: str,
) -> Fitted:
    """An epoch depends only on the seed and the weights before it, so a resumed fit ends the same."""
    start_tensorflow()
    import keras

    from seizure_tf.training.detector.network import scorer, train_step

    keras.utils.set_random_seed(seed)
    model = spec.build(spec.n_times, 1, 2, spec.sfreq)
    optimizer = keras.optimizers.Adam(recipe.learning_rate, beta_2=0.99, weight_decay=recipe.weight_decay)
    optimizer.exclude_from_weight_decay([w for w in model.trainable_weights if len(w.shape) < 2])
    optimizer.build(model.trainable_weights)
    step, score = train_step(model, optimizer), scorer(model)
    variables = [*model.variables, *optimizer.variables]
    state = restore_checkpoint(checkpoint, variables) if checkpoint.exists() else FitState()

    n_windows = sum(int(moments.table["n_chans"].sum()) for moments in (seizures, background))
    n_steps = max(min(n_windows, recipe.max_epoch_windows) // BATCH_SIZE, _FEWEST_STEPS)
    with progress(description, recipe.epochs * n_steps, len(state.history) * n_steps) as advance:
        for epoch in range(len(state.history) + 1, recipe.epochs + 1):
            batches = Batches(
                seizures, background, spec.n_times, spec.sfreq, np.random.default_rng([seed, epoch])
            )
            if epoch > 1:
                batches.mine(score, _MINED_A_STEP * n_steps)
            results = []
            for i in range(n_steps):
                rate = learning_rate_at(recipe, (epoch - 1 + (i + 0.5) / n_steps) / recipe.epochs, [])
                results.append(step(batches.next(), np.float32(rate)).numpy())
                advance()
            loss, accuracy = np.mean(results, axis=0).tolist()
            if not math.isfinite(loss):
                raise CheckFailedError(
                    f"Training diverged in epoch {epoch}: the loss is {loss}. "
                    "Check that the signals are in µV, or try another --seed."
                )
            of_truth = expit(score(validation.x[:, :, 0]) * (2 * validation.labels - 1))
            state.history.append(
                {"epoch": epoch, "learning_rate": rate, "loss": loss, "accuracy": accuracy}
                | {
                    "val_loss": float(-np.log(of_truth + 1e-7).mean()),
                    "val_accuracy": float(np.mean(of_truth > 0.5)),
                }
            )
            save_checkpoint(checkpoint, state, variables)
            advance(0, f"epoch {epoch}/{recipe.epochs}")
    return Fitted(model, state.history, recipe.epochs)
