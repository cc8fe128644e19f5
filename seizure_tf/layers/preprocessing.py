"""What the fixed layers in front of a classifier share: their base class, and filtering along time."""

from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import NDArray

from seizure_tf.errors import InputError

Shape = tuple[int | None, ...]
_BLOCK = 16


class Preprocessing(keras.layers.Layer):
    """A layer without weights on `[batch, time, channels]`.

    It computes in float32 under any mixed-precision policy: 8 bits of mantissa cannot hold EEG on an offset.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        self.input_spec = keras.layers.InputSpec(ndim=3)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return tuple(input_shape)

    def fixed_size(self, input_shape: Shape) -> tuple[int, int]:
        """`(n_times, n_chans)`, for a layer whose constants depend on them. Later calls must match."""
        _, n_times, n_chans = input_shape
        if not n_times or not n_chans:
            raise InputError(
                f"{type(self).__name__} needs a fixed window, and got the shape {tuple(input_shape)}. "
                "Give keras.Input both n_times and n_chans."
            )
        self.input_spec = keras.layers.InputSpec(shape=(None, n_times, n_chans))
        return n_times, n_chans


def channels_to_rows(x: Any) -> Any:
    """`[batch, time, channels]` to `[batch * channels, time]`."""
    _, n_times, n_chans = x.shape
    return ops.reshape(x if n_chans == 1 else ops.transpose(x, (0, 2, 1)), (-1, n_times))


def rows_to_channels(rows: Any, n_chans: int) -> Any:
    """`[batch * channels, time]` to `[batch, time, channels]`."""
    n_times = rows.shape[1]
    if n_chans == 1:
        return ops.reshape(rows, (-1, n_times, 1))
    return ops.transpose(ops.reshape(rows, (-1, n_chans, n_times)), (0, 2, 1))


def convolve(rows: Any, taps: NDArray[np.float64]) -> Any:
    """`scipy.signal.lfilter(taps, 1, rows)` on `[n, time]`.

    A one-channel convolution uses one lane. So time is cut into blocks, whose samples become the channels of
    a convolution with a block-Toeplitz kernel.
    """
    n_times = rows.shape[1]
    n_blocks, n_past = -(-n_times // _BLOCK), -(-(len(taps) - 1) // _BLOCK)
    source = np.arange(-n_past * _BLOCK, _BLOCK).reshape(-1, _BLOCK, 1)
    lag = np.arange(_BLOCK) - source
    kernel = np.where((lag >= 0) & (lag < len(taps)), taps[lag.clip(0, len(taps) - 1)], 0)

    padded = ops.pad(rows, ((0, 0), (n_past * _BLOCK, n_blocks * _BLOCK - n_times)))
    blocks = ops.reshape(padded, (-1, 1, n_past + n_blocks, _BLOCK))
    filtered = ops.conv(blocks, kernel[None].astype(np.float32), data_format="channels_last")
    return ops.reshape(filtered, (-1, n_blocks * _BLOCK))[:, :n_times]
