import numpy as np
import pytest
from sklearn import metrics

from seizure_tf.scoring.windows import accuracy_interval, best_threshold, score_windows


def example(n_classes):
    rng = np.random.default_rng(n_classes)
    labels = rng.integers(n_classes, size=400)
    weights = rng.integers(1, 6, (400, n_classes)) + 2 * np.eye(n_classes)[labels]  # with many ties
    return labels, weights / weights.sum(axis=1, keepdims=True)


def reference(labels, said, scores, average):
    return {
        "accuracy": metrics.accuracy_score(labels, said),
        "sensitivity": metrics.recall_score(labels, said, average=average),
        "precision": metrics.precision_score(labels, said, average=average),
        "f1": metrics.f1_score(labels, said, average=average),
        "jaccard": metrics.jaccard_score(labels, said, average=average),
        "kappa": metrics.cohen_kappa_score(labels, said),
        "mcc": metrics.matthews_corrcoef(labels, said),
        "auc": metrics.roc_auc_score(labels, scores, multi_class="ovr"),
    }


@pytest.mark.parametrize("n_classes", [2, 5])
def test_metrics_match_scikit_learn(n_classes):
    labels, probabilities = example(n_classes)
    said, classes = probabilities.argmax(axis=1), list("abcde")[:n_classes]
    ours = score_windows(labels, probabilities, classes)["window"]
    overall = (probabilities[:, 1], "binary") if n_classes == 2 else (probabilities, "macro")
    for name, value in reference(labels, said, *overall).items():
        assert ours[name] == pytest.approx(value), name
    assert ours["confusion"] == metrics.confusion_matrix(labels, said).tolist()
    for c, of_class in enumerate(ours["per_class"].values()):
        expected = reference(labels == c, said == c, probabilities[:, c], "binary")
        expected["specificity"] = metrics.recall_score(labels != c, said != c)
        assert {name: of_class[name] for name in expected} == pytest.approx(expected)


def test_a_recording_is_classified_by_its_mean_probability():
    seizure = np.array([0.4, 0.4, 0.9, 0.1, 0.1, 0.8])
    scores = score_windows(
        np.array([1, 1, 1, 0, 0, 1]), np.stack([1 - seizure, seizure], 1), "ns", np.array(list("aaabbb"))
    )
    assert scores["window"]["accuracy"] == pytest.approx(4 / 6)
    assert scores["recording"]["confusion"] == [[1, 0], [0, 2]]


def test_what_is_undefined_is_none():
    scores = score_windows(np.zeros(3, int), np.tile([0.9, 0.1], (3, 1)), "ns")["window"]
    assert (scores["accuracy"], scores["sensitivity"], scores["auc"], scores["mcc"]) == (1, None, None, None)


def test_the_interval_resamples_recordings_and_not_windows():
    groups = np.repeat(np.arange(100), 50)
    low, high = accuracy_interval(groups < 80, groups)
    assert (low, high) == pytest.approx((0.8 - 1.96 * 0.04, 0.8 + 1.96 * 0.04), abs=0.012)


def test_the_threshold_moves_only_as_far_as_it_must():
    is_positive = np.array([False, False, True, True])
    assert best_threshold(is_positive, np.array([0.0, 0.1, 0.305, 0.4])) == 0.3
    assert best_threshold(is_positive, np.array([0.0, 0.1, 0.8, 0.9])) == 0.5
