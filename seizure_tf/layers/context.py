"""The network of `context-cnn`: one channel's seconds, and its baseline, to the log odds of a seizure."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops
from scipy.special import expit

from seizure_tf.conditioning.baseline import N_BANDS, N_LEVELS, SECOND, Floats, measure

# Filters, then the kernel's seconds and width, its stride along the width, and its dilation in time.
WAVEFORM_BLOCKS = ((16, 1, 12, 4, 1), (24, 1, 4, 2, 1), (32, 1, 4, 2, 1), (24, 1, 3, 1, 1))
SPECTRUM_BLOCKS = ((12, 3, 4, 2, 1), (16, 3, 3, 2, 1), (24, 3, 3, 2, 1), (40, 1, 3, 1, 1))
TEMPORAL_BLOCKS = ((48, 1, 1, 1, 1), (48, 3, 1, 1, 1), (48, 3, 1, 1, 2), (48, 3, 1, 1, 4))

WAVEFORM_SAMPLES = 80
"""A second and the end of the one before, so that no spike falls between two."""
KNEE = 3.0
"""Samples level off beyond this many times their mean size, so that a blink does not take int8's range."""
LOG_RANGE = 6.0
"""Differences of log power are divided by this, and clipped to ±1."""
ORDINARY_LEVELS = 2 * np.log(np.array([25, 12], np.float32))
"""Below these sizes, the amplifier's gain is hidden from the network."""

_MOMENTUM, _EPSILON = 0.95, 1e-4


class CausalBlock(keras.layers.Layer):
    """Convolution, batch normalization and ReLU on `[batch, seconds, width, features]`, causal in time.

    It is written as matrix products, which XLA runs several times faster on a CPU than narrow convolutions.
    """

    def __init__(self, n_inputs: int, form: tuple[int, ...], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        n_filters, self.seconds, self.width, self.stride, self.dilation = form
        self.kernel = self.add_weight((self.seconds * self.width * n_inputs, n_filters), "he_normal")
        self.gamma, self.beta = (self.add_weight((n_filters,), first) for first in ("ones", "zeros"))
        self.mean, self.variance = (
            self.add_weight((n_filters,), first, trainable=False) for first in ("zeros", "ones")
        )
        self.built = True

    @property
    def history(self) -> int:
        """How many earlier seconds it reads."""
        return (self.seconds - 1) * self.dilation

    def call(self, x: Any, training: bool = False) -> Any:
        _, n_seconds, width, n_inputs = x.shape
        n_places = (width - self.width) // self.stride + 1
        # In groups of one stride, a patch is a few slices, which are far cheaper to differentiate than many.
        x = ops.pad(x, ((0, 0), (self.history, 0), (0, -width % self.stride), (0, 0)))
        x = ops.reshape(x, (-1, x.shape[1], x.shape[2] // self.stride, self.stride * n_inputs))
        groups = enumerate(range(self.width, 0, -self.stride))
        x = ops.concatenate([x[:, :, i : i + n_places, : left * n_inputs] for i, left in groups], 3)
        x = ops.concatenate([x[:, i : i + n_seconds] for i in range(0, self.history + 1, self.dilation)], 3)
        rows = ops.matmul(ops.reshape(x, (-1, self.kernel.shape[0])), self.kernel)
        mean, variance = self.mean, self.variance
        if training:
            average = ops.full((1, rows.shape[0]), 1 / rows.shape[0])
            mean = ops.matmul(average, rows)[0]
            variance = ops.relu(ops.matmul(average, rows * rows)[0] - mean * mean)
            for moving, seen in ((self.mean, mean), (self.variance, variance)):
                moving.assign(moving * _MOMENTUM + seen * (1 - _MOMENTUM))
        scale = self.gamma * ops.rsqrt(variance + _EPSILON)
        rows = ops.relu(rows * scale + (self.beta - mean * scale))
        return ops.reshape(rows, (-1, n_seconds, n_places, rows.shape[-1]))

    def folded(self) -> tuple[Any, Any]:
        """The kernel `[filters, seconds, width, inputs]` and the bias, with the normalization in them."""
        kernel, gamma, beta, mean, variance = self.get_weights()
        scale = gamma / np.sqrt(variance + _EPSILON)
        return (kernel * scale).T.reshape(len(scale), self.seconds, self.width, -1), beta - mean * scale


@keras.saving.register_keras_serializable(package="seizure_tf")
class ContextNetwork(keras.layers.Layer):
    """Called on windows `[batch, time, 1]` in µV, it classifies their last second without a baseline.

    `log_odds` is the whole network. One stack of convolutions reads each second's waveform. Another slides
    along the spectrum and its rise over the baseline. Residual blocks then join 22 s of both.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        n_joined = WAVEFORM_BLOCKS[-1][0] + SPECTRUM_BLOCKS[-1][0] + 2 * (N_LEVELS - N_BANDS) + 1
        self.waveform, self.spectrum = _stack(2, WAVEFORM_BLOCKS), _stack(2, SPECTRUM_BLOCKS)
        self.temporal = _stack(n_joined, TEMPORAL_BLOCKS)
        self.kernel = self.add_weight((TEMPORAL_BLOCKS[-1][0], 1), keras.initializers.RandomNormal(0, 0.03))
        self.bias = self.add_weight((1,), "zeros")
        self.built = True

    def call(self, windows: Any) -> Any:
        samples = ops.reshape(windows, (-1, windows.shape[1] // SECOND, SECOND))
        unknown = ops.zeros_like(samples[:, :1, : N_LEVELS + 1])
        seizure = ops.sigmoid(self.log_odds(samples, unknown)[:, -1:])
        return ops.concatenate([1 - seizure, seizure], axis=1)

    def log_odds(self, samples: Any, baseline: Any, training: bool = False) -> Any:
        """`[batch, seconds]` for whole clips of samples `[batch, seconds, 64]`.

        `baseline` is `[batch, 1 or seconds, 35]`: the levels, then 1 if they are known. Else it is all zeros.
        """
        frames = ops.concatenate([ops.pad(samples, ((0, 0), (1, 0), (0, 0)))[:, :-1], samples], axis=2)
        features, _ = self.features(frames, baseline, ops, lambda block, x: block(x, training=training))
        return (ops.matmul(features, self.kernel) + self.bias)[..., 0]

    def features(self, frames: Any, baseline: Any, ops: Any, apply: Callable[..., Any]) -> tuple[Any, Any]:
        """What the last layer weighs, and each second's levels, in `keras.ops` or in NumPy."""
        views, sizes, levels = measure(frames, ops)
        views = [view[..., -WAVEFORM_SAMPLES:] for view in views]
        waveform = ops.stack([v / (ops.abs(v) + KNEE * s) for v, s in zip(views, sizes, strict=True)], axis=3)
        known, bands = baseline[..., -1:], levels[..., :N_BANDS]
        rise, shape, loudness = (
            ops.clip(log_ratio / LOG_RANGE, -1, 1)
            for log_ratio in (
                (levels - baseline[..., :-1]) * known,
                bands - ops.mean(bands, axis=2, keepdims=True),
                ops.maximum(levels[..., N_BANDS:] - ORDINARY_LEVELS, 0),
            )
        )
        spectrum = ops.stack([shape, rise[..., :N_BANDS]], axis=3)
        plain = ops.concatenate([rise[..., N_BANDS:], loudness, known + 0 * rise[..., :1]], axis=2)
        for block in self.waveform:
            waveform = apply(block, waveform)
        for block in self.spectrum:
            spectrum = apply(block, spectrum)
        x = apply(self.temporal[0], ops.concatenate([waveform, spectrum, plain[:, :, None]], axis=3))
        for block in self.temporal[1:]:
            x = x + apply(block, x)
        return x[:, :, 0], levels

    def stream(self, n_chans: int) -> "Stream":
        return Stream(self, n_chans)

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (input_shape[0], 2)


class Stream:
    """The network with explicit state, as in an exported file. In NumPy, no new shape has to be compiled."""

    def __init__(self, network: ContextNetwork, n_chans: int) -> None:
        self._network, self._head = network, (network.kernel.numpy()[:, 0], network.bias.numpy())
        self._weights = {id(b): b.folded() for b in (*network.waveform, *network.spectrum, *network.temporal)}
        self._previous = np.zeros((n_chans, 1, SECOND), np.float32)
        self._states: dict[int, Floats] = {}

    def __call__(self, samples: Floats, baseline: Floats) -> tuple[Floats, Floats]:
        """Samples `[n_chans, n, 64]` and a baseline `[n_chans, 35]` give probabilities and levels."""
        frames = np.concatenate([np.concatenate([self._previous, samples[:, :-1]], 1), samples], 2)
        self._previous = samples[:, -1:]
        self.features, levels = self._network.features(frames, baseline[:, None], np, self.apply)
        return expit(self.features @ self._head[0] + self._head[1]), levels

    def apply(self, block: CausalBlock, x: Floats) -> Floats:
        (kernel, bias), (n_chans, n_seconds, width, n_inputs) = self._weights[id(block)], x.shape
        if block.history:
            state = self._states.get(
                id(block), np.zeros((n_chans, block.history, width, n_inputs), np.float32)
            )
            x = np.concatenate([state, x], axis=1)
            self._states[id(block)] = x[:, n_seconds:]
        x, n_places = np.ascontiguousarray(x), (width - block.width) // block.stride + 1
        channel, second, place, value = x.strides
        patches = np.lib.stride_tricks.as_strided(
            x,
            (n_chans, n_seconds, n_places, block.seconds, block.width * n_inputs),
            (channel, second, place * block.stride, second * block.dilation, value),
        )
        rows = patches.reshape(-1, kernel[0].size) @ kernel.reshape(len(kernel), -1).T + bias
        return np.maximum(rows, 0).reshape(n_chans, n_seconds, n_places, -1)


def _stack(n_inputs: int, forms: tuple[tuple[int, ...], ...]) -> list[CausalBlock]:
    widths = [n_inputs, *(form[0] for form in forms)]
    return [CausalBlock(width, form) for width, form in zip(widths, forms, strict=False)]
