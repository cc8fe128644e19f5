"""The time of a training step, ours against Keras's own `fit`: python -m benchmarks.training"""

import time
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from seizure_tf import get_model
from seizure_tf.backend import start_tensorflow
from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.training import fit
from seizure_tf.training.windows import window_objective

STEPS = {"edge-cnn": 40, "cnn-lstm": 6, "c-lstm": 40, "bilstm": 4}


def _median_step_ms(stamps: list[float]) -> float:
    """The first step traces the graph, and is left out."""
    return 1000 * float(np.median([later - earlier for earlier, later in pairwise(stamps[1:])]))


def row(name: str, n_steps: int) -> str:
    import keras

    spec = get_model(name)
    recipe = replace(spec.recipe, epochs=1)
    n = n_steps * recipe.batch_size
    x = np.random.default_rng(0).normal(0, 50, (n, spec.n_times, spec.n_chans)).astype(np.float32)
    labels = np.arange(n) % 2
    build = partial(spec.build, spec.n_times, spec.n_chans, 2, spec.sfreq)
    theirs: list[float] = []
    model = build()
    model.compile("adam", "sparse_categorical_crossentropy", metrics=["accuracy"])
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_begin=lambda *_, **__: theirs.append(time.perf_counter())
    )
    model.fit(x, labels, recipe.batch_size, verbose=0, callbacks=[clock])

    ours: list[float] = []
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda *_, **__: ours.append(time.perf_counter())
    )
    objective = window_objective(WindowArrays(x, labels), None, recipe)
    fit.fit(build, objective, recipe, fit.Session(callbacks=[clock]))
    precision = "bfloat16" if recipe.bfloat16 and fit.has_bfloat16() else "float32"
    times = f"{_median_step_ms(theirs):,.0f} | {_median_step_ms(ours):,.0f}"
    return f"| `{name}` | {recipe.batch_size} | {times} | {precision} |"


def main() -> None:
    start_tensorflow()
    print("| Model | Batch | Keras's `fit`, ms a step | Ours | Our arithmetic |\n|---|---|---|---|---|")
    for name, n_steps in STEPS.items():
        print(row(name, n_steps), flush=True)


if __name__ == "__main__":
    main()
