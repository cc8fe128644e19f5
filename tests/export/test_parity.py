import numpy as np
import pytest

from seizure_tf.export.parity import compare


def two_classes(positive):
    return np.stack([1 - np.asarray(positive), positive], axis=1)


def sure_of(labels):
    return np.where(labels, 0.9, 0.1)


def test_the_metrics():
    parity = compare(
        two_classes([0.1, 0.55, 0.9, 0.2]), two_classes([0.1, 0.45, 0.9, 0.22]), np.array([0, 1, 1, 1]), 1
    )
    assert (parity.agreement, parity.keras_accuracy, parity.tflite_accuracy) == (0.75, 0.75, 0.5)
    assert (parity.max_probability_error, parity.mean_probability_error) == pytest.approx((0.1, 0.03))
    assert (parity.keras_sensitivity, parity.tflite_sensitivity) == pytest.approx((2 / 3, 1 / 3))


@pytest.mark.parametrize(
    ("n_lost", "failures"), [(10, ()), (11, ("it loses 1.10 points of accuracy (limit 1)",))]
)
def test_the_limit_is_one_point(n_lost, failures):
    labels = np.arange(1000) % 2
    found = sure_of(labels)
    found[:n_lost] = 1 - found[:n_lost]
    assert compare(two_classes(sure_of(labels)), two_classes(found), labels).failures == failures


def test_few_windows_are_compared_by_their_probabilities():
    labels = np.arange(20) % 2
    expected, crossed, moved = sure_of(labels), sure_of(labels), sure_of(labels)
    expected[1], crossed[1], moved[1] = 0.51, 0.49, 0.8
    assert not compare(two_classes(expected), two_classes(crossed), labels).failures
    (failure,) = compare(two_classes(expected), two_classes(moved), labels).failures
    assert "20 windows are too few" in failure


@pytest.mark.parametrize(("n_seizures", "n_missed"), [(40, 1), (200, 3)])
def test_rare_seizures_cannot_hide_a_loss(n_seizures, n_missed):
    labels = (np.arange(50_000) < n_seizures).astype(int)
    found = sure_of(labels)
    found[:n_missed] = 0.1
    both = two_classes(sure_of(labels)), two_classes(found)
    assert not compare(*both, labels).failures
    (failure,) = compare(*both, labels, positive=1).failures
    assert "sensitivity" in failure


def test_sensitivity_is_measured_at_the_files_threshold_and_forgives_rounding():
    labels = (np.arange(1000) < 100).astype(int)
    expected, rounded, lowered = sure_of(labels), sure_of(labels), sure_of(labels)
    expected[:5], rounded[:5], lowered[:5] = 0.801, 0.799, 0.6
    assert not compare(two_classes(expected), two_classes(rounded), labels, 1, 0.8).failures
    assert compare(two_classes(expected), two_classes(lowered), labels, 1, 0.8).failures


def test_equal_accuracy_does_not_excuse_other_predictions():
    labels = np.arange(1000) % 2
    (failure,) = compare(two_classes(np.full(1000, 0.2)), two_classes(np.full(1000, 0.8)), labels).failures
    assert "0.600 on average" in failure


@pytest.mark.parametrize(
    ("n_changed", "margin", "fails"), [(20, 0.1, False), (24, 0.1, True), (400, 0.005, False)]
)
def test_agreement_is_bounded_where_gains_and_losses_cancel(n_changed, margin, fails):
    labels = np.arange(1000) % 2
    expected, found = sure_of(labels), sure_of(labels)
    expected[:n_changed], found[:n_changed] = 0.5 + margin, 0.5 - margin
    parity = compare(two_classes(expected), two_classes(found), labels)
    assert parity.keras_accuracy == parity.tflite_accuracy
    assert parity.failures == ("it gives another class for 2.4% of windows (limit 2%)",) * fails


def test_one_output_that_is_not_finite_fails():
    labels = np.arange(1000) % 2
    found = sure_of(labels)
    found[0] = np.nan
    (failure,) = compare(two_classes(sure_of(labels)), two_classes(found), labels).failures
    assert "not finite for 1 of 1000" in failure
