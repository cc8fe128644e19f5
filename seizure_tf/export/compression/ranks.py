"""A wide layer as a narrow one and a 1 × 1 expansion, along the directions that its outputs really take."""

from dataclasses import replace

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from scipy.fft import dct
from scipy.linalg import solve_triangular

from seizure_tf.export.compression.gain import cost_at_rank, least_cost
from seizure_tf.export.compression.statistics import FilterStatistics, without_activation
from seizure_tf.export.graph import Array, Op, Tensor, constant

_RANKS = (16, 32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512)
# The estimate of time is rough, so a rank must promise a clear gain.
_LARGEST_COST_SHARE = 0.75


def ranks_worth_trying(op: Op) -> list[int]:
    return [rank for rank in _RANKS if cost_at_rank(op, rank) <= _LARGEST_COST_SHARE * least_cost(op)]


class Directions:
    """The principal components of one layer's outputs, each change weighed by its `influence`."""

    def __init__(self, op: Op, seen: FilterStatistics, influence: Array) -> None:
        self._op, self._mean = op, seen.mean
        self._weighing = np.linalg.cholesky(influence).T
        variances, axes = np.linalg.eigh(self._weighing @ seen.covariance @ self._weighing.T)
        self._variances, self._axes = variances[::-1], axes[:, ::-1]

    def operators(self, rank: int) -> list[Op]:
        """The two that take the layer's place."""
        op, (narrowing, expansion) = self._op, self._factors(rank)
        x, kernel, bias = op.inputs
        centred_bias = (0 if bias is None else bias.data) - self._mean
        between = Tensor((*op.outputs[0].shape[:-1], rank))
        narrow = [constant(np.tensordot(narrowing, kernel.data, 1)), constant(narrowing @ centred_bias)]
        options = op.options
        if op.kind == "CONV_2D":
            expansion = expansion[:, None, None]
            options = schema.Conv2DOptionsT(
                padding=schema.Padding.VALID, strideW=1, strideH=1,
                fusedActivationFunction=options.fusedActivationFunction,
            )  # fmt: skip
        return [
            replace(op, inputs=[x, *narrow], outputs=[between], options=without_activation(op.options)),
            replace(op, inputs=[between, constant(expansion), constant(self._mean)], options=options),
        ]

    def _factors(self, rank: int) -> tuple[Array, Array]:
        """`[rank, filters]` and `[filters, rank]`.

        What lies between them has one int8 scale, and the first direction is far larger than the last. Each
        is divided by the root of its size, and a rotation then gives every channel a part of all. That shares
        the rounding error evenly between the values and the weights that expand them.
        """
        axes, variances = self._axes[:, :rank], self._variances[:rank]
        sizes = np.maximum(variances, max(variances[0], 1e-30) * 1e-6) ** 0.25
        rotation = dct(np.eye(rank), type=4, norm="ortho")
        narrowing = rotation @ (axes / sizes).T @ self._weighing
        return narrowing, solve_triangular(self._weighing, (axes * sizes) @ rotation.T)
