import mne
import numpy as np
import pytest
import pywt
from mne.decoding import CSP as MneCSP
from scipy.signal import butter, sosfilt, sosfilt_zi

from seizure_tf.errors import InputError
from seizure_tf.layers import CSP
from seizure_tf.layers.csp import FRACTION_FLOOR
from seizure_tf.models.csp_cnn import SPEC, split_bands


def two_classes(rank, n_chans=18):
    rng = np.random.default_rng(0)
    labels = np.arange(60) % 2
    gains = np.stack([np.linspace(0.5, 2, rank), np.linspace(2, 0.5, rank)])[labels]
    sources = rng.standard_normal((60, 200, rank)) * gains[:, None]
    return (20 * sources @ rng.standard_normal((rank, n_chans))).astype(np.float32), labels


@pytest.mark.parametrize(("rank", "shrinkage"), [(18, 0.0), (18, 0.01), (16, 0.01)])
def test_filters_and_features_are_mnes(rank, shrinkage):
    x, labels = two_classes(rank)
    layer = CSP(shrinkage)
    layer.adapt(x, labels)

    # MNE divides each class's mean by its trace, and the paper each trial: so give it unit traces.
    unit = np.float64(x).transpose(0, 2, 1) / np.linalg.norm(x, axis=(1, 2), keepdims=True)
    reference = MneCSP(18, reg=shrinkage or None, cov_est="epoch", norm_trace=True, log=False, rank="full")
    with mne.use_log_level("error"):
        reference.fit(unit, labels)
    ours, theirs = layer.filters.numpy().T, reference.filters_
    cosines = np.abs(ours @ theirs.T) / np.outer(*(np.linalg.norm(f, axis=1) for f in (ours, theirs)))
    in_signal_space = (x[0] @ ours.T).std(axis=0) > 1
    assert in_signal_space.sum() == rank
    assert cosines.max(axis=1)[in_signal_space].min() > 0.9999

    power = np.mean((theirs @ unit) ** 2, axis=2)
    expected = np.log(power / power.sum(axis=1, keepdims=True) + FRACTION_FLOOR)[:, cosines.argmax(axis=1)]
    np.testing.assert_allclose(layer(x), expected, atol=2e-3)


def test_the_first_filter_favours_class_1_and_each_group_has_its_own():
    x, labels = two_classes(16)
    grouped = np.stack([x, x[::-1]], axis=1)  # the second group has the classes swapped
    layer = CSP()
    layer.adapt(grouped, labels)
    features = layer(grouped).numpy()
    assert features.shape == (60, 2, 18)
    assert (features[labels == 1, :, 0].min(axis=0) > features[labels == 0, :, 0].max(axis=0)).all()
    np.testing.assert_allclose(layer(grouped * 0.01), features, atol=1e-3)
    assert np.isfinite(layer(grouped * 0)).all()


def test_what_cannot_be_fitted_is_refused():
    x, labels = two_classes(16)
    with pytest.raises(InputError, match="raise the shrinkage"):
        CSP(0).adapt(x, labels)
    with pytest.raises(InputError, match="both 0 and 1"):
        CSP().adapt(x, labels * 0)
    with pytest.raises(InputError, match="NaN"):
        CSP().adapt(x * np.nan, labels)
    with pytest.raises(InputError, match="from 0 to 1"):
        CSP(2)


def test_the_bands_are_scipys_filter_and_pywavelets_packets():
    x = np.random.default_rng(0).normal(500, 30, (2, 1280, 18)).astype(np.float32)
    halves, bands = split_bands(x, 256.0)

    sos = butter(5, [5, 50], "bandpass", fs=256, output="sos")
    settled = sosfilt_zi(sos)[:, None, :, None] * x[:, :1]
    expected = sosfilt(sos, np.float64(x), axis=1, zi=settled)[0].reshape(2, 2, 640, 18)
    np.testing.assert_allclose(halves, expected, atol=1e-3)
    nodes = pywt.WaveletPacket(expected, "db4", "symmetric", 3, axis=2).get_level(3, "freq")
    np.testing.assert_allclose(bands, np.stack([node.data[:, :, 6:80] for node in nodes], axis=2), atol=1e-3)


def test_the_network_is_the_papers():
    model = SPEC.build(1280, 18, 2, 256.0)
    assert model.get_layer("features").output.shape == (None, 18, 18, 1)
    kernels = [tuple(weights.shape) for weights in model.trainable_weights[::2]]
    assert kernels == [(3, 3, 1, 6), (3, 3, 6, 16), (144, 84), (84, 2)]
    with pytest.raises(InputError, match="10 or more channels"):
        SPEC.build(178, 1, 2, 173.61)
