"""The layers around CSP in `csp-cnn`, which together turn a trial into its feature matrix."""

import functools
from typing import Any

import keras
import numpy as np
import pywt
from keras import ops
from numpy.typing import NDArray

from seizure_tf.layers.preprocessing import Preprocessing, Shape

WAVELET, LEVEL = "db4", 3
N_BANDS = 2**LEVEL
BLOCK = 2 * N_BANDS
"""Samples are convolved in blocks, which fills the vector lanes. Each block gives two coefficients a band."""
_BLOCKS_IN_REACH = 4
_FIRST_INNER_COEFFICIENT = 6

MAX_DEVIATIONS = 5.0
"""Features are clipped here, so that an artifact cannot take up the range of an int8 export."""


@keras.saving.register_keras_serializable(package="seizure_tf")
class RemoveOffset(Preprocessing):
    """Take each channel's first sample off, so that a filter that starts from rest does not ring."""

    def call(self, x: Any) -> Any:
        return x - x[:, :1]


@keras.saving.register_keras_serializable(package="seizure_tf")
class Halves(Preprocessing):
    """`[batch, time, channels]` to `[batch, 2, time / 2, channels]`. It stays float in any export."""

    def call(self, x: Any) -> Any:
        return ops.reshape(x, (-1, *self.compute_output_shape(x.shape)[1:]))

    def compute_output_shape(self, input_shape: Any) -> Shape:
        batch, n_times, n_chans = input_shape
        return batch, 2, n_times // 2, n_chans


@keras.saving.register_keras_serializable(package="seizure_tf")
class PacketCoefficients(keras.layers.Layer):
    """`[batch, parts, time, channels]` to `[batch, parts, 8 bands, time / 8 - 6, channels]`.

    These are the nodes of `pywt.WaveletPacket(part, "db4").get_level(3, "freq")`, without the coefficients
    that reach past an edge. The transform is orthogonal, so they carry each band's covariance in an eighth of
    the samples that `WaveletPacketBands` rebuilds.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})

    def call(self, x: Any) -> Any:
        _, n_parts, n_times, n_chans = x.shape
        blocks = ops.reshape(ops.transpose(x, (0, 1, 3, 2)), (-1, 1, n_times // BLOCK, BLOCK))
        coefficients = ops.conv(blocks, packet_kernel(), data_format="channels_last")
        n_kept = n_times // N_BANDS - _FIRST_INNER_COEFFICIENT
        bands = ops.transpose(ops.reshape(coefficients, (-1, n_chans, n_kept, N_BANDS)), (0, 3, 2, 1))
        return ops.reshape(bands, (-1, n_parts, N_BANDS, n_kept, n_chans))

    def compute_output_shape(self, input_shape: Any) -> Shape:
        batch, n_parts, n_times, n_chans = input_shape
        return batch, n_parts, N_BANDS, n_times // N_BANDS - _FIRST_INNER_COEFFICIENT, n_chans


@functools.cache
def packet_kernel() -> NDArray[np.float32]:
    impulses = np.eye(_BLOCKS_IN_REACH * BLOCK)
    nodes = pywt.WaveletPacket(impulses, WAVELET, "zero", LEVEL).get_level(LEVEL, "freq")
    first = _FIRST_INNER_COEFFICIENT
    responses = np.stack([node.data[:, first : first + 2] for node in nodes], axis=-1)
    return responses.reshape(1, _BLOCKS_IN_REACH, BLOCK, BLOCK).astype(np.float32)


@keras.saving.register_keras_serializable(package="seizure_tf")
class FeatureMatrix(keras.layers.Layer):
    """Stack `[batch, parts, filters]` and `[batch, parts, bands, filters]`, and standardise them.

    The output is `[batch, parts * (1 + bands), filters, 1]`: each part whole, then its bands.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})

    def build(self, input_shape: Any) -> None:
        shape = self.compute_output_shape(input_shape)[1:3]
        self.mean = self.add_weight(shape=shape, initializer="zeros", trainable=False, name="mean")
        self.deviation = self.add_weight(shape=shape, initializer="ones", trainable=False, name="deviation")

    def call(self, inputs: Any) -> Any:
        whole, bands = inputs
        rows = ops.reshape(ops.concatenate([whole[:, :, None], bands], axis=2), (-1, *self.mean.shape))
        return ops.clip((rows - self.mean) / self.deviation, -MAX_DEVIATIONS, MAX_DEVIATIONS)[..., None]

    def compute_output_shape(self, input_shape: Any) -> Shape:
        batch, n_parts, n_bands, n_filters = input_shape[1]
        return batch, n_parts * (1 + n_bands), n_filters, 1
