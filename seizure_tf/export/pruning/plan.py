"""What to remove first: the units and ranks that add least to the validation loss for the time they save.

Everything is estimated from samples of the weights' gradients, so it is the same for every kind of layer.
A change `d` of the weights adds `mean((gradient · d)²) / 2` to the distillation loss, to second order.

- Gradients on training windows give each kernel's Kronecker factors. From them come the order of the units,
  by Optimal Brain Surgeon (Hassibi and Stork 1993), the least-squares update with which the kept units make
  up for the removed ones, and the directions of each low-rank factorization.
- Gradients on validation windows give the loss at each width and rank.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dger

from seizure_tf.export.compression.low_rank import MOST_CHANNELS, RANKS, Components
from seizure_tf.export.costs import COST_OF_A_CALL, LANES, convolution_cost
from seizure_tf.export.graph import Array
from seizure_tf.export.pruning.structure import Change, Product, Structure

Gradients = dict[Product, Array]
"""`[samples, taps, rows, columns]` for each product that has a kernel."""

_MOST_GRADIENT_VALUES = 100_000_000
_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 256
_DAMPING = 0.01
# A recurrence reads its matrix once for each step, and each gate then takes this long in its functions.
_RECURRENT_FACTOR, _COST_OF_A_GATE = 2, 30
_BYTES_OF_A_FILTER = 30  # its bias and its scales


def gradient_samples(
    structure: Structure, logits: Any, temperature: float, windows: Sequence[Array], seed: int
) -> list[Gradients]:
    """For each set of windows. `logits(model, x)` are softened by `temperature`, as in the distillation loss.

    Each window's outputs get random signs, so that a batch's gradient has the covariance of the Fisher
    information summed over its windows.
    """
    model, products = structure.model, [p for p in structure.products if p.kernel is not None]
    kernels = [product.kernel.value for product in products]
    signature = [tf.TensorSpec(model.input_shape), tf.TensorSpec(model.output_shape)]

    @tf.function(input_signature=signature, autograph=False)
    def gradient(x: Any, signs: Any) -> Any:
        with tf.GradientTape() as tape:
            tape.watch(kernels)
            logs = tf.nn.log_softmax(logits(model, x) / temperature)
            total = tf.reduce_sum(logs * signs * tf.stop_gradient(tf.exp(logs / 2)))
        return tape.gradient(total, kernels, unconnected_gradients="zero")

    affordable = _MOST_GRADIENT_VALUES // max(sum(prod(kernel.shape) for kernel in kernels), 1)
    n_samples = np.clip(affordable, _FEWEST_SAMPLES, _MOST_SAMPLES)
    rng, found = np.random.default_rng(seed), []
    for x in windows:
        batches = np.array_split(rng.permutation(x), min(n_samples, len(x)))
        samples = {p: np.empty((len(batches), p.n_taps, len(p.rows), len(p.columns)), "f") for p in products}
        for number, batch in enumerate(batches):
            signs = rng.choice(np.array([-1, 1], np.float32), (len(batch), model.output_shape[-1]))
            parts = gradient(batch, signs)
            # A few windows have far larger gradients than the rest, and must not decide alone.
            size = float(tf.linalg.global_norm(parts)) ** 0.5
            for product, part in zip(products, parts, strict=True):
                samples[product][number] = product.matrix(part) / size if 0 < size < np.inf else 0
        found.append(samples)
    return found


def _gram(values: Array, axis: int = -1) -> Array:
    """The second moments along an axis."""
    rows = np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])
    return (rows.T @ rows).astype(np.float64)


def _damped(moments: Array) -> Array:
    diagonal = np.diag(moments)
    return moments + np.diag(_DAMPING * diagonal + 1e-6 * diagonal.mean() + 1e-30)


def _losses(parts: Array) -> Array:
    """For each `n`, the loss when all but the first `n` of `[samples, parts]` are left out."""
    tails = np.cumsum(np.pad(parts, ((0, 0), (0, 1)))[:, ::-1], axis=1)
    return np.maximum.accumulate(np.mean(np.square(tails, dtype=np.float64), axis=0))[::-1]


class _Width:
    """One group of units, the most useful first, with the `losses` at each of its `sizes`."""

    def __init__(self, units: Array, sizes: list[int], fitting: Gradients, scoring: Gradients) -> None:
        self.sizes = sizes
        # A unit has several rows in a reader after flattening, or as a head. They count as further taps.
        self._rows = {
            product: np.stack([np.flatnonzero(product.rows == unit) for unit in units], axis=1)
            for product in fitting
            if units[0] in product.rows
        }
        kernels = {p: p.matrix(p.kernel.numpy())[:, rows] for p, rows in self._rows.items()}
        moments = {p: _damped(_gram(fitting[p][:, :, rows], -2)) for p, rows in self._rows.items()}
        effects = [_effects(kernel, fitting[p]) for p, kernel in kernels.items()]
        order = _by_usefulness(len(units), list(moments.values()), effects)
        self.units, self._rows = units[order], {p: rows[:, order] for p, rows in self._rows.items()}
        self._moments = {p: values[np.ix_(order, order)] for p, values in moments.items()}

        # Cholesky's factor splits each unit into what the earlier ones predict, and the part that is lost.
        parts = np.zeros((1, len(units)))
        for product, rows in self._rows.items():
            root = np.linalg.cholesky(self._moments[product])
            inverse = solve_triangular(root, np.eye(len(root)), lower=True).astype(np.float32)
            weights = root.T.astype(np.float32) @ kernels[product][:, :, order]
            parts = parts + [np.sum(inverse @ g[:, rows] * weights, axis=(0, 1, 3)) for g in scoring[product]]
        self.losses = _losses(parts)[sizes]

    def add_to(self, change: Change, size: int) -> None:
        change.removed += self.units[size:].tolist()
        for product, rows in self._rows.items():
            kernel = change.kernels.setdefault(id(product.kernel), product.matrix(product.kernel.numpy()))
            moments = self._moments[product]
            mixing = np.linalg.solve(moments[:size, :size], moments[:size, size:])
            kernel[:, rows[:, :size]] += mixing @ kernel[:, rows[:, size:]]


def _effects(kernel: Array, gradients: Array) -> Array:
    """`[units, units]`: how changes in a reader's inputs reach the loss."""
    if kernel.shape[-1] > MOST_CHANNELS:
        return _gram(kernel, -2)
    of_outputs = _gram(gradients)
    weighed = kernel @ (of_outputs / max(np.trace(of_outputs), 1e-30))
    return np.tensordot(weighed, kernel, ((0, 1, 3), (0, 1, 3)))


def _by_usefulness(n_units: int, moments: list[Array], effects: list[Array]) -> Array:
    """Removes the unit whose loss the others make up for best, until none is left."""
    inverses = [np.asfortranarray(np.linalg.inv(each)) for each in moments]
    effects, left, order = list(map(np.asfortranarray, effects)), np.arange(n_units), []
    while len(left):
        losses = sum(e[left, left] / i[left, left] for e, i in zip(effects, inverses, strict=True))
        order.append(unit := left[np.argmin(losses)])
        left = left[left != unit]
        for effect, inverse in zip(effects, inverses, strict=True):
            mixing = inverse[:, unit] / inverse[unit, unit]
            passed_on = effect[:, unit] - effect[unit, unit] / 2 * mixing
            dger(-inverse[unit, unit], mixing, mixing, a=inverse, overwrite_a=True)
            dger(-1, mixing, passed_on, a=effect, overwrite_a=True)
            dger(-1, passed_on, mixing, a=effect, overwrite_a=True)
    return np.array(order[::-1])


class _Rank:
    """One kernel's principal directions, with the `losses` at each of its `sizes`. The first is full rank."""

    def __init__(self, product: Product, sizes: list[int], fitting: Array, scoring: Array) -> None:
        self.sizes = sizes
        kernel = product.kernel.numpy().reshape(-1, len(product.columns))
        fitting, scoring = (samples.reshape(-1, *kernel.shape) for samples in (fitting, scoring))
        if len(kernel) <= 2 * kernel.shape[1]:
            outputs = kernel.T @ _damped(_gram(fitting, -2)) @ kernel
        else:
            outputs = sum(_gram(sample.T @ kernel) for sample in fitting)
        of_outputs = _gram(fitting)
        self.components = Components(outputs, _damped(of_outputs / max(np.mean(np.diag(of_outputs)), 1e-30)))
        weighing, axes = self.components.weighing, self.components.axes[:, : sizes[1]]
        narrow = kernel @ (weighing.T @ axes).astype(np.float32)
        expansion = solve_triangular(weighing, axes).astype(np.float32)
        parts = np.array([np.sum(sample @ expansion * narrow, axis=0) for sample in scoring])
        rest = np.tensordot(scoring, kernel, 2) - parts.sum(axis=1)
        self.losses = np.append(0, _losses(np.column_stack([parts, rest]))[sizes[1:]])


@lru_cache(maxsize=100_000)
def _cost(
    kind: str, n_taps: int, n_rows: int, n_columns: int, n_places: int, rank: int | None = None
) -> Array:
    """Time, multiply-adds and bytes. A rank counts only while it saves in all three."""
    kernel, n_groups = (1, n_taps, n_rows, n_columns), n_columns if kind == "depthwise" else 1
    time, n_weights = convolution_cost(kernel, n_groups, n_places).least, prod(kernel)
    if kind == "recurrent":
        time = _RECURRENT_FACTOR * time + _COST_OF_A_GATE * n_columns * n_places
    n_bytes = n_weights + _BYTES_OF_A_FILTER * n_columns
    whole = np.array([time + COST_OF_A_CALL, n_weights * n_places, n_bytes])
    if rank is None:
        return whole
    split = _cost(kind, n_taps, n_rows, rank, n_places) + _cost(kind, 1, rank, n_columns, n_places)
    return split if np.all(split < whole) else whole


Sizes = dict[_Width | _Rank, int]


class Plan:
    """Ever smaller models, a step apart. `costs[n]` estimates the multiply-adds and bytes after `n` steps."""

    def __init__(self, structure: Structure, fitting: Gradients, scoring: Gradients, by_size: float) -> None:
        """`by_size`, from 0 to 1, is how much saving bytes counts beside saving time."""
        self._structure = structure
        attention = [p for p in structure.products if p.kernel is None and p.kind == "matrix"]
        heads = {unit for product in attention for unit in product.columns}
        self._widths = [
            _Width(units, [len(units), *smaller], fitting, scoring)
            for units in structure.groups
            if len(units) <= MOST_CHANNELS and (smaller := _smaller_widths(len(units), units[0] in heads))
        ]
        self._ranks = {
            product: _Rank(product, [len(product.columns), *ranks], fitting[product], scoring[product])
            for product in fitting
            if product.kind == "factorizable" and len(product.columns) <= MOST_CHANNELS
            if (ranks := _ranks_that_save(product))
        }
        self._counts: dict[Product, dict[_Width, list[int]]] = {p: {} for p in structure.products}
        """How many rows and columns a product has for each unit of a width."""
        self._touched: dict[_Width | _Rank, list[Product]] = {rank: [p] for p, rank in self._ranks.items()}
        for width in self._widths:
            for p in structure.products:
                if any(counts := [int(np.sum(side == width.units[0])) for side in (p.rows, p.columns)]):
                    self._counts[p][width] = counts
                    self._touched.setdefault(width, []).append(p)
        self._steps = list(self._greedy(by_size))
        self.costs = np.array([self._total(structure.products, sizes)[1:] for sizes in self._steps])

    def _cost(self, product: Product, sizes: Sizes, may_factorize: bool = True) -> Array:
        n_rows, n_columns = len(product.rows), len(product.columns)
        for width, (in_rows, in_columns) in self._counts[product].items():
            n_removed = len(width.units) - sizes[width]
            n_rows, n_columns = n_rows - in_rows * n_removed, n_columns - in_columns * n_removed
        rank = sizes[self._ranks[product]] if may_factorize and product in self._ranks else None
        return _cost(product.kind, product.n_taps, n_rows, n_columns, product.n_places, rank)

    def _total(self, products: Sequence[Product], sizes: Sizes) -> Array:
        return sum((self._cost(product, sizes) for product in products), np.zeros(3))

    def _greedy(self, by_size: float) -> Iterator[Sizes]:
        touched = self._touched
        sizes = {choice: choice.sizes[0] for choice in touched}
        worth = [1 - by_size, 0, by_size] / np.maximum(self._total(self._structure.products, sizes), 1)

        def next_step(choice: _Width | _Rank) -> tuple[float, int]:
            """The least loss for a saving that any smaller size offers, and the next size that saves."""
            level, now = choice.sizes.index(sizes[choice]), self._total(touched[choice], sizes) @ worth
            offers = [
                ((loss - choice.losses[level]) / saved, size)
                for size, loss in zip(choice.sizes[level + 1 :], choice.losses[level + 1 :], strict=True)
                if (saved := now - self._total(touched[choice], sizes | {choice: size}) @ worth) > 1e-12
            ]
            return (min(offers)[0], offers[0][1]) if offers else (np.inf, 0)

        steps = {choice: next_step(choice) for choice in touched}
        yield sizes
        while steps and steps[best := min(steps, key=steps.__getitem__)][1]:
            sizes = sizes | {best: steps[best][1]}
            steps |= {other: next_step(other) for other in steps if {*touched[other]} & {*touched[best]}}
            yield sizes

    def model(self, n_steps: int) -> keras.Model:
        sizes, change = self._steps[n_steps], Change()
        for width in self._widths:
            if sizes[width] < len(width.units):
                width.add_to(change, sizes[width])
        for product, rank in self._ranks.items():
            if self._cost(product, sizes)[1] < self._cost(product, sizes, may_factorize=False)[1]:
                change.factors[id(product.kernel)] = rank.components.factors(sizes[rank])
        return self._structure.changed(change)


def _smaller_widths(n_units: int, are_heads: bool) -> list[int]:
    """Whole vectors, and at last half of one."""
    widths = range(1, n_units) if are_heads else (LANES // 2, *range(LANES, n_units, LANES))
    return [width for width in reversed(widths) if width < n_units]


def _ranks_that_save(product: Product) -> list[int]:
    shape = product.kind, product.n_taps, len(product.rows), len(product.columns), product.n_places
    return [rank for rank in reversed(RANKS) if _cost(*shape, rank)[1] < _cost(*shape)[1]]
