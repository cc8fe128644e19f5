"""Smoothing by local polynomial fits (Savitzky and Golay 1964)."""

from typing import Any

import keras
import numpy as np
from keras import ops
from scipy.signal import savgol_coeffs, savgol_filter

from seizure_tf.errors import InputError
from seizure_tf.layers.preprocessing import Preprocessing, Shape, channels_to_rows, convolve, rows_to_channels


@keras.saving.register_keras_serializable(package="seizure_tf")
class SavitzkyGolay(Preprocessing):
    """`scipy.signal.savgol_filter` along time, on `[batch, time, channels]`.

    As in SciPy's default mode, each edge comes from one polynomial fitted to the nearest `window_length`
    samples.
    """

    def __init__(self, window_length: int = 25, polyorder: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 <= polyorder < window_length:
            raise InputError(
                f"Savitzky-Golay needs 0 <= polyorder < window_length, and got polyorder {polyorder} with "
                f"window_length {window_length}. Lower the order or lengthen the window."
            )
        self.window_length, self.polyorder = window_length, polyorder

    def build(self, input_shape: Shape) -> None:
        n_times, _ = self.fixed_size(input_shape)
        if n_times < self.window_length:
            raise InputError(
                f"Savitzky-Golay's window_length of {self.window_length} exceeds the input's {n_times} "
                "samples. Shorten it."
            )

    def call(self, x: Any) -> Any:
        length, half = self.window_length, self.window_length // 2
        if not half:
            return x
        edge_fit = savgol_filter(np.eye(length), length, self.polyorder).astype(np.float32)
        rows = channels_to_rows(x)
        parts = [ops.matmul(rows[:, :length], edge_fit[:, :half])]
        if x.shape[1] > 2 * half:
            parts.append(convolve(rows, savgol_coeffs(length, self.polyorder))[:, 2 * half :])
        parts.append(ops.matmul(rows[:, -length:], edge_fit[:, -half:]))
        return rows_to_channels(ops.concatenate(parts, axis=1), x.shape[2])

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "window_length": self.window_length, "polyorder": self.polyorder}
