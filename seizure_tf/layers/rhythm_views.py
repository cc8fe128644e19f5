"""The front end of `scalp-cnn`: a window's waveform and spectrum, free of the gain, and its loudness."""

from typing import Any

import keras
import numpy as np
from keras import ops

# Added to the mean size of the signal and of its steps, so that a flat line gives zeros.
_FLOORS_UV = (0.25, 0.125)
_KNEE = 4.0
# The same two sizes, where most scalp seizures end.
_LOUD_UV = (110.0, 70.0)
# Keeps the logarithm from magnifying the chance depth of a trough.
_POWER_FLOOR = 0.02


@keras.saving.register_keras_serializable(package="seizure_tf")
class Waveform(keras.layers.Layer):
    """`[batch, time, 1]` in µV to `[batch, time, 2]`: the signal and its steps, each against its mean size.

    Large values level off, so a blink neither hides the rest of the window nor takes up int8's range.
    A second result, `[batch, 2]`, says how loud the two are. It is zero for EEG of ordinary size, so the
    amplifier's gain matters only to the very large.
    """

    def call(self, x: Any) -> Any:
        x = ops.reshape(x, (-1, 1, x.shape[1]))  # time last: the interpreter's kernels vectorise over it
        steps = x - ops.concatenate([x[:, :, :1], x[:, :, :-1]], axis=2)
        views = ops.concatenate([x, steps], axis=1)
        sizes = ops.abs(views)
        usual = ops.mean(sizes, axis=2, keepdims=True) + np.array(_FLOORS_UV, np.float32)[None, :, None]
        excess = ops.relu(ops.reshape(usual, (-1, 2)) - np.array(_LOUD_UV, np.float32))
        loudness = 3 * excess / (excess + 0.5 * np.array(_LOUD_UV, np.float32))
        return ops.transpose(views / (sizes + _KNEE * usual), (0, 2, 1)), loudness

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*input_shape[:2], 2), (input_shape[0], 2)


@keras.saving.register_keras_serializable(package="seizure_tf")
class Spectrogram(keras.layers.Layer):
    """A `Waveform` to `[batch, n_bands, 2 * n_frames]`: log power, less its mean, in Hann frames of two hops.

    Frequency is the axis that a convolution slides along, so a rhythm looks alike at any rate. A band is two
    bins of the transform: the odd ones of every frame, then the even ones.
    """

    def __init__(self, hop: int, n_bands: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.hop, self.n_bands = hop, n_bands

    def call(self, waveform: Any) -> Any:
        n_hops, n_bands = waveform.shape[1] // self.hop, self.n_bands
        # A slice that drops an axis would not run in XNNPACK.
        signal = ops.transpose(waveform, (0, 2, 1))[:, :1, : n_hops * self.hop]
        hops = ops.reshape(signal, (-1, n_hops, self.hop))
        rise, fall = np.hanning(2 * self.hop).astype(np.float32).reshape(2, -1)
        first, second = hops[:, :-1] * rise, hops[:, 1:] * fall
        # One step of an FFT halves the matrices, which stay float and are a quarter of an int8 file.
        odd, even = ops.matmul(first - second, self._fourier(1)), ops.matmul(first + second, self._fourier(2))
        parts = ops.concatenate([odd, even], axis=1)
        squares = parts * parts
        level = ops.log(squares[:, :, :n_bands] + squares[:, :, n_bands:] + _POWER_FLOOR)
        level = ops.reshape(ops.transpose(level, (0, 2, 1)), (-1, n_bands * 2 * (n_hops - 1)))
        return ops.reshape(level - ops.mean(level, axis=1, keepdims=True), (-1, n_bands, 2 * (n_hops - 1)))

    def _fourier(self, first_bin: int) -> Any:
        """`[hop, 2 * n_bands]`: cosines, then sines, of every other bin, tilted to level EEG's spectrum."""
        bins = first_bin + 2 * np.arange(self.n_bands)
        phases = np.pi * np.outer(np.arange(self.hop), bins) / self.hop
        tilt = np.tile(np.sqrt(bins / self.hop), 2)
        return (np.hstack([np.cos(phases), np.sin(phases)]) * tilt).astype(np.float32)

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (input_shape[0], self.n_bands, 2 * (input_shape[1] // self.hop - 1))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "hop": self.hop, "n_bands": self.n_bands}
