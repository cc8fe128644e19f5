import keras
import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from seizure_tf.export.convert import convert
from seizure_tf.layers import CSP, BandPass
from seizure_tf.models.csp_cnn import split_bands
from tests.export.answers import answers, noise, opened


@pytest.mark.parametrize(
    ("band", "order", "n_times", "n_chans"),
    [((5, 50), 5, 1280, 18), ((0.5, 40), 4, 1001, 1), ((8, 12), 10, 700, 3), ((0.5, 40), 1, 178, 2)],
)
def test_a_long_band_pass_equals_scipy_in_far_fewer_multiply_adds(band, order, n_times, n_chans):
    window, x = keras.Input((n_times, n_chans)), noise(3, n_times, n_chans) + 1
    (conversion,) = convert(keras.Model(window, BandPass(*band, 256.0, order)(window)), ["int8"], x)
    expected = sosfilt(butter(order, band, "bandpass", fs=256.0, output="sos"), x, axis=1)
    np.testing.assert_allclose(answers(conversion.flatbuffer, x), expected, atol=1e-5)
    assert conversion.multiply_adds < (100 + 12 * order) * n_times * n_chans
    assert opened(conversion.flatbuffer).get_input_details()[0]["shape_signature"][0] == -1


@pytest.mark.parametrize("n_chans", [1, 5])
def test_the_bands_and_their_spatial_filters_equal_keras(n_chans):
    window, x = keras.Input((256, n_chans)), noise(3, 256, n_chans) * 30
    whole, bands = (CSP()(signal) for signal in split_bands(window, 256.0))
    rows = [keras.layers.Flatten()(part) for part in (whole, bands, CSP()(window))]
    model = keras.Model(window, keras.layers.Concatenate()(rows))
    model.set_weights([noise(*weight.shape) for weight in model.weights])
    (conversion,) = convert(model, ["float32"], x)
    np.testing.assert_allclose(answers(conversion.flatbuffer, x), model.predict_on_batch(x), atol=1e-4)
