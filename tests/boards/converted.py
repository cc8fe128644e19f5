"""Real architectures with untrained weights, converted as `export` converts them."""

import functools

import numpy as np

from seizure_tf.backend import start_tensorflow
from seizure_tf.exported.metadata import with_metadata
from seizure_tf.models.registry import get_model
from tests.exported.tiny_models import tiny_metadata


def eeg_like(n_windows, n_times, n_chans):
    """Seeded noise with more power at low frequencies, from 5 to 400 µV."""
    white = np.random.default_rng(0).normal(size=(n_windows, n_times, n_chans))
    spectrum = np.fft.rfft(white, axis=1) / np.sqrt(1 + np.arange(n_times // 2 + 1))[:, None]
    pink = np.fft.irfft(spectrum, n_times, axis=1)
    return (pink / pink.std() * np.geomspace(5, 400, n_windows)[:, None, None]).astype(np.float32)


@functools.cache
def converted(name, precisions):
    """The bytes of a file for each precision."""
    start_tensorflow()
    import keras

    from seizure_tf.export.convert import convert

    spec = get_model(name)
    keras.utils.set_random_seed(0)
    model = spec.build(spec.n_times, spec.n_chans, 2, spec.sfreq)
    about = {"model": name, "sfreq": spec.sfreq, "n_times": spec.n_times, "n_chans": spec.n_chans}
    return {
        conversion.precision: with_metadata(
            conversion.flatbuffer, tiny_metadata(**about, precision=conversion.precision)
        )
        for conversion in convert(model, precisions, eeg_like(16, spec.n_times, spec.n_chans))
    }
