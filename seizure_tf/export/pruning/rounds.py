"""The rounds of `compress`: prune, recover by distillation, and measure as the export will."""

import hashlib
import logging
import math
import shutil
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from seizure_tf.backend import native_noise_hidden
from seizure_tf.errors import InputError
from seizure_tf.export.compression.lstms import exact_forms
from seizure_tf.export.conversion import ExportOptions
from seizure_tf.export.convert import convert
from seizure_tf.export.costs import INT8_HANDICAP
from seizure_tf.export.export import Checked, first_that_passes
from seizure_tf.export.graph import Array
from seizure_tf.export.lowering.passes.lanes import fit_to_lanes
from seizure_tf.export.pruning.options import CompressOptions
from seizure_tf.export.pruning.plan import Plan, gradient_samples
from seizure_tf.export.pruning.structure import FACTOR, Structure
from seizure_tf.exported.describe import format_count, format_size
from seizure_tf.exported.interpreter import as_function, open_interpreter
from seizure_tf.latency.timing import processor_name, time_interleaved
from seizure_tf.models.own.keras_file import load_keras, save_keras
from seizure_tf.runs.run import Result, load_run
from seizure_tf.schema import Json
from seizure_tf.scoring.windows import interval_of_counts
from seizure_tf.training.fast_layers import fast_training
from seizure_tf.training.fit import Fitted, Objective, Session, fit, log_probabilities, traced
from seizure_tf.training.windows import thinned

log = logging.getLogger(__name__)

_MOST_PLANNED_ROUNDS = 3
_EARLY_EPOCHS_FRACTION = 0.15
"""Of all epochs, for each round but the last."""
_RECIPE_FRACTION, _FEWEST_STEPS, _MOST_EPOCHS_FOR_THEM = 1 / 3, 1000, 40
_LEARNING_RATE_FRACTION = 0.5
_TEMPERATURE, _WEIGHT_OF_LABELS = 2.0, 0.25
_GRADIENT_WINDOWS = 320
_MOST_REMEMBERED_WINDOWS = 200_000
_NOTE = "The model was pruned and distilled after training, so it is smaller than its name suggests."
_SPARE_BYTES = 300  # the run's name and the metrics' digits vary


def check_shrinkable(model: keras.Model, source: Path) -> None:
    structure = Structure(model)
    if not any(product.kernel is not None for product in structure.products):
        raise InputError(f"{source} has no layer that compress can shrink. {_fixed_layers(structure)}")


def _fixed_layers(structure: Structure) -> str:
    names = ", ".join(f"{name} ({kind})" for name, kind in structure.unshrinkable.items())
    return f"These layers keep their size, and their input's: {names}." if names else ""


def _logits(model: keras.Model, x: Any, training: bool = False) -> Any:
    x = tf.reshape(x, (-1, *model.input_shape[1:]))  # a detector's batches have no channel axis
    return log_probabilities(tf.cast(model(x, training=training), tf.float32))


def distillation(task: Objective, teacher: keras.Model) -> Objective:
    """The task's batches, with the teacher's softened outputs as targets (Hinton et al. 2015)."""
    forward, remembered = traced(partial(_logits, teacher)), dict[bytes, Array]()

    def targets(x: Array) -> Array:
        """The teacher costs more than the student, and without augmentation the windows come again."""
        keys = [hashlib.sha256(window.tobytes()).digest() for window in x]
        if new := [place for place, key in enumerate(keys) if key not in remembered]:
            remembered.update(zip((keys[place] for place in new), forward(x[new]), strict=True))
        found = np.array([remembered[key] for key in keys])
        if len(remembered) > _MOST_REMEMBERED_WINDOWS:
            remembered.clear()
        return found

    def batches(model: keras.Model, epoch: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        with fast_training(teacher):
            for x, *labels in task.batches(model, epoch, rng):
                yield [x, targets(x), *labels]

    def loss(model: keras.Model, x: Any, taught: Any, labels: Any = None) -> tuple[Any, Any]:
        logs = _logits(model, x, training=True)
        wanted, found = (tf.nn.log_softmax(each / _TEMPERATURE) for each in (taught, logs))
        losses = _TEMPERATURE**2 * tf.reduce_sum(tf.exp(wanted) * (wanted - found), axis=1)
        if labels is None:  # a detector's labels are for multiple-instance learning, not for windows
            labels = tf.argmax(taught, axis=1)
        else:
            losses -= _WEIGHT_OF_LABELS * tf.gather(logs, labels, batch_dims=1)
        is_right = tf.argmax(logs, axis=1) == tf.cast(labels, tf.int64)
        return tf.reduce_mean(losses), tf.reduce_mean(tf.cast(is_right, tf.float32))

    return replace(task, batches=batches, loss=loss, jit=False)


class Compression:
    """Costs are arrays of multiply-adds and bytes. Each finished step is kept in `folder`, for a resume."""

    def __init__(
        self, options: CompressOptions, trainer: Any, split: Any, original: Result, folder: Path
    ) -> None:
        """`trainer` is a classifier's or a detector's, which both have an `objective`."""
        self.options, self.trainer, self.split = options, trainer, split
        origin = original.record.trained_on
        self.trained_on = replace(origin, notes=tuple(dict.fromkeys([_NOTE, *origin.notes])))
        self.original, self.folder = original, folder
        self.objective = distillation(trainer.objective(split), original.model)
        assert self.objective.validate
        self._first_accuracy = self.objective.validate(original.model)["val_accuracy"]
        self.budget = np.array([options.max_macs or np.inf, 1000 * (options.max_kb or np.inf) - _SPARE_BYTES])

    def result(self) -> Result:
        record, first_cost = self.original.record, self._cost(self.original.model)
        rounds = [(first_cost, self._first_accuracy)]
        ratio = np.max(first_cost / self.budget)
        n_planned = min(max(math.ceil(math.log2(ratio)), 0), _MOST_PLANNED_ROUNDS)
        result, fitted, goal = self.original, Fitted(self.original.model, [], 0), self.budget
        while True:
            if len(rounds) > n_planned:
                if n_planned:
                    result = self.trainer.evaluate(self.split, fitted, self.folder)
                exported = self._exported(result) if n_planned else self._original_file
                found = np.array([exported.conversion.multiply_adds, len(exported.content)])
                if np.all(found <= self.budget):
                    break
                # Calibration has left more in float than was assumed, so one more round follows.
                smaller = self._cost(fitted.model) * np.minimum(self.budget / found, 1)
                goal = np.where(found > self.budget, smaller, goal)
                n_planned = len(rounds)
            # The first round removes most, since the first units to go matter least.
            is_last, slack = len(rounds) == n_planned, ratio ** ((1 - len(rounds) / n_planned) ** 2)
            fitted = self._round(len(rounds), fitted, goal * slack, is_last, n_planned)
            accuracy = fitted.history[fitted.best_epoch - 1]["val_accuracy"]
            rounds.append((self._cost(fitted.model), accuracy))
            log.info(f"Round {len(rounds) - 1}: validation accuracy {accuracy:.2%}.")
        if exported.parity.failures:
            log.warning(f"The int8 file would fail the check against Keras: {exported.parity.failures[0]}.")
        before, after = (of.metrics["validation"].get("events") for of in (record, result.record))
        if before and after and after["n_found"] < before["n_found"]:
            log.warning(
                f"It finds {after['n_found']} validation seizures, and the original {before['n_found']}. "
                "A detector's accuracy by window does not show that, so consider a larger budget."
            )
        kept = {name: getattr(record, name) for name in ("model", "settings", "own_model", "recipe")}
        kept["trained_on"] = self.trained_on if n_planned else record.trained_on
        rows = [
            {"multiply_adds": int(work), "size_bytes": int(size) or None, "validation_accuracy": accuracy}
            for (work, size), accuracy in rounds
        ]
        comparison = self._comparison(result, exported) | {"rounds": rows}
        return replace(result, record=replace(result.record, **kept, compression=comparison))

    def _cost(self, model: keras.Model) -> Array:
        """In whichever precision has more multiply-adds. The size is measured only if it has a budget."""
        windows, n_bytes = self.original.windows["calibration"].x[:4], 0
        with native_noise_hidden():
            graph = exact_forms(model, windows).graph
            if self.options.max_kb:
                (conversion,) = convert(model, ["int8"], windows, exact=True, int8_tolerance=np.inf)
                metadata = len(self._original_file.content) - len(self._original_file.conversion.flatbuffer)
                n_bytes = len(conversion.flatbuffer) + metadata
        forms = (fit_to_lanes(graph, handicap) for handicap in (0, INT8_HANDICAP))
        return np.array([max(form.multiply_adds for form in forms), n_bytes], float)

    def _round(self, number: int, before: Fitted, goal: Array, is_last: bool, n_rounds: int) -> Fitted:
        pruned = self.folder / f"{number}.keras"
        if not pruned.exists():
            save_keras(self._pruned(before.model, goal, is_last, number), pruned)
        recipe = self.trainer.recipe
        least = min(math.ceil(_FEWEST_STEPS / self.objective.n_steps), _MOST_EPOCHS_FOR_THEM)
        epochs = self.options.epochs or max(round(recipe.epochs * _RECIPE_FRACTION), least)
        early = max(round(epochs * _EARLY_EPOCHS_FRACTION), 1)
        recipe = replace(
            recipe,
            epochs=max(epochs - early * min(n_rounds - 1, _MOST_PLANNED_ROUNDS), 1) if is_last else early,
            learning_rate=recipe.learning_rate * _LEARNING_RATE_FRACTION,
            schedule="cosine",
            stop_patience=None,
            keep="last" if self.trainer.kind == "detector" else "most_accurate",
            bfloat16=False,
        )
        title = f"Round {number} of {n_rounds}"
        session = Session(self.options.seed + number, pruned.with_suffix(".npz"), title)

        def build() -> keras.Model:
            model = load_keras(pruned, self.options.imports)
            model.trainable = True  # frozen layers were pruned too
            return model

        fitted = fit(build, self.objective, recipe, session)
        n_before = len(before.history)
        history = [*before.history, *(row | {"epoch": row["epoch"] + n_before} for row in fitted.history)]
        return Fitted(fitted.model, history, n_before + fitted.best_epoch)

    def _pruned(self, model: keras.Model, goal: Array, must_fit: bool, number: int) -> keras.Model:
        structure, now, seed = Structure(model), self._cost(model), self.options.seed
        if number == 1 and structure.unshrinkable:
            log.warning(_fixed_layers(structure))
        parts = (self.original.windows[part] for part in ("calibration", "validation"))
        windows = [part.x[thinned(part.labels, _GRADIENT_WINDOWS)] for part in parts]
        with fast_training(model):
            fitting, scoring = gradient_samples(structure, _logits, _TEMPERATURE, windows, seed)
        too_large = np.maximum(now / goal - 1, 0)
        plan = Plan(structure, fitting, scoring, by_size=too_large[1] / (too_large.sum() or 1))
        last = len(plan.costs) - 1
        if number == 1:
            self._check_reachable(self._cost(plan.model(last)), self.budget, structure)

        # The plan's estimates lack the front end, widened kernels and skipped steps. Each try corrects them.
        step, cost = 0, now
        while step < last and np.any(cost > goal) and (must_fit or not step):
            factor = np.minimum(cost / np.maximum(plan.costs[step], 1), 1)
            fits = np.all(cost - (plan.costs[step] - plan.costs) * factor <= goal, axis=1)
            step = max(int(np.argmax(fits)), step + 1) if fits.any() else (step + last + 1) // 2
            model = plan.model(step)
            cost = self._cost(model)
        if must_fit:
            self._check_reachable(cost, goal, structure)
        log.info(f"Round {number}: pruned from {self._described(now)} to {self._described(cost)}.")
        return model

    def _described(self, cost: Array) -> str:
        size = f" and {format_size(int(cost[1]) + _SPARE_BYTES)}" if self.options.max_kb else ""
        return f"{format_count(int(cost[0]))} multiply-adds{size}"

    def _check_reachable(self, least: Array, goal: Array, structure: Structure) -> None:
        if np.any(least > goal):
            raise InputError(
                f"{self.options.source} cannot meet this budget: with every layer at its smallest, it has "
                f"{self._described(least)}. Give a larger budget. {_fixed_layers(structure)}".strip()
            )

    @cached_property
    def _original_file(self) -> Checked:
        return self._exported(self.original)

    def _exported(self, result: Result) -> Checked:
        """As `export --int8` would write it."""
        place = self.trainer.work / "measured"
        shutil.rmtree(place, ignore_errors=True)
        result = replace(result, record=replace(result.record, trained_on=self.trained_on))
        run = result.write(place, report=False)
        return first_that_passes(load_run(run.path, self.options.imports), ExportOptions("int8"))

    def _comparison(self, result: Result, exported: Checked) -> Json:
        window = self.original.windows["calibration"].x[:1]
        calls = {
            side: partial(as_function(open_interpreter(file.content, side)), window)
            for side, file in (("original", self._original_file), ("compressed", exported))
        }
        times_ms = time_interleaved(calls, 0.5)
        before, after = (of.record.test_by_group or {} for of in (self.original, result))
        gains = [(after[group][0] - right, n) for group, (right, n) in before.items() if group in after]
        return {
            "original": _summary(self.original, self._original_file, times_ms["original"]),
            "compressed": _summary(result, exported, times_ms["compressed"]),
            "options": asdict(self.options),
            "accuracy_change_interval": interval_of_counts(gains),
            "processor": processor_name(),
            "layers": _changed_layers(self.original.model, result.model),
            "unshrinkable": Structure(self.original.model).unshrinkable,
        }


def _summary(result: Result, file: Checked, times_ms: Array) -> Json:
    metrics = result.record.metrics
    return {
        "test": {key: value for key, value in metrics["test"]["window"].items() if key != "per_class"},
        "events": file.metadata.export["events"],
        "validation_accuracy": metrics["validation"]["window"]["accuracy"],
        "int8_test_accuracy": file.metadata.metrics["test"]["window"]["accuracy"],
        "n_weights": result.model.count_params(),
        "multiply_adds": file.conversion.multiply_adds,
        "size_bytes": len(file.content),
        "p50_ms": float(np.median(times_ms)),
        "p99_ms": float(np.percentile(times_ms, 99)),
    }


def _changed_layers(before: keras.Model, after: keras.Model) -> list[Json]:
    def widths(model: keras.Model) -> Iterator[tuple[str, int]]:
        for layer in model.layers:
            inner = getattr(layer, "forward_layer", getattr(layer, "layer", layer))
            for key in ("filters", "units", "num_heads"):
                if isinstance(width := getattr(inner, key, None), int):
                    yield layer.name, width

    old, new = dict(widths(before)), dict(widths(after))
    return [
        {"layer": name, "width_before": width, "width": new[name], "rank": new.get(name + FACTOR)}
        for name, width in old.items()
        if new[name] != width or name + FACTOR in new.keys() - old.keys()
    ]
