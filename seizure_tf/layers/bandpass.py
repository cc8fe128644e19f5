"""A Butterworth band-pass on the window alone."""

from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt, unit_impulse

from seizure_tf.errors import InputError
from seizure_tf.layers.preprocessing import Preprocessing, Shape, channels_to_rows, convolve, rows_to_channels

# The dropped tail of the impulse response sums to less than this, which bounds the error for any input.
_NEGLIGIBLE_TAIL = 1e-7


@keras.saving.register_keras_serializable(package="seizure_tf")
class BandPass(Preprocessing):
    """A causal Butterworth band-pass along time, on `[batch, time, channels]`.

    It equals `sosfilt(butter(order, [low_hz, high_hz], "bandpass", fs=sfreq, output="sos"), window)`, in
    training and in an export alike. Each window starts from rest, so an offset rings at its start: put
    `ZScore` in front where signals have one.
    """

    def __init__(self, low_hz: float, high_hz: float, sfreq: float, order: int = 4, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not 0 < low_hz < high_hz < sfreq / 2:
            raise InputError(
                f"A band-pass needs 0 < low < high < {sfreq / 2:g} Hz (half the sampling rate), and got "
                f"{low_hz:g} to {high_hz:g} Hz. Choose a band inside those limits."
            )
        if not 1 <= order <= 20:
            raise InputError(f"A band-pass's order must be from 1 to 20, and is {order}. 4 is usual.")
        self.low_hz, self.high_hz, self.sfreq, self.order = low_hz, high_hz, sfreq, order

    def build(self, input_shape: Shape) -> None:
        self.fixed_size(input_shape)

    def call(self, x: Any) -> Any:
        _, n_times, n_chans = x.shape
        # From rest, the recursion equals a convolution with its impulse response, which needs no loop.
        response = self.impulse_response(n_times)
        return rows_to_channels(convolve(channels_to_rows(x), response[: n_taps_needed(response)]), n_chans)

    def impulse_response(self, n_times: int) -> NDArray[np.float64]:
        sos = butter(self.order, [self.low_hz, self.high_hz], "bandpass", fs=self.sfreq, output="sos")
        return sosfilt(sos, unit_impulse(n_times))

    def get_config(self) -> dict[str, Any]:
        band = {"low_hz": self.low_hz, "high_hz": self.high_hz, "sfreq": self.sfreq, "order": self.order}
        return {**super().get_config(), **band}


def n_taps_needed(response: NDArray[np.float64]) -> int:
    return max(1, int(np.count_nonzero(np.cumsum(np.abs(response[::-1])) > _NEGLIGIBLE_TAIL)))
