"""The paper's baselines, on the CNN's feature matrices: LDA, and an SVM with a polynomial kernel."""

import logging
import warnings
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from seizure_tf.datasets.dataset import WindowArrays
from seizure_tf.errors import require
from seizure_tf.training.predictor.features import Floats

log = logging.getLogger(__name__)

SVM_DEGREE = 12
SVM_MOST_TRIALS = 4000
"""Its cost grows with the square of the trials, so it trains on a random sample of this many at most."""
_SVM_MOST_STEPS = 1_000_000

Classifier = Callable[[Floats], NDArray[np.floating]]
"""From feature matrices to the probability of pre-ictal, or to a decision of 0 or 1."""


def fit_baselines(train: WindowArrays, rng: Generator) -> dict[str, Classifier]:
    require("sklearn", extra="train", purpose="Training the baselines")
    return {"lda": _lda(train), "svm": _svm(train[rng.permutation(len(train))[:SVM_MOST_TRIALS]])}


def _flat(features: Floats) -> NDArray[np.float64]:
    return features.reshape(len(features), -1).astype(np.float64)


def _lda(train: WindowArrays) -> Classifier:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    # A little shrinkage, since the features of a null direction are constant.
    model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=1e-3).fit(_flat(train.x), train.labels)
    return lambda features: model.predict_proba(_flat(features))[:, 1]


def _svm(train: WindowArrays) -> Classifier:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics.pairwise import polynomial_kernel
    from sklearn.svm import SVC

    # One matrix product gives the kernel far sooner than the solver's own loop. The constant term is 1:
    # without one, an even degree could not tell a feature vector from its negative.
    def kernel(features: Floats) -> NDArray[np.float64]:
        return polynomial_kernel(_flat(features), known, degree=SVM_DEGREE, coef0=1)

    known = _flat(train.x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = SVC(kernel="precomputed", max_iter=_SVM_MOST_STEPS).fit(kernel(train.x), train.labels)
    if model.fit_status_:
        log.warning(f"The SVM baseline was stopped after {_SVM_MOST_STEPS:,} steps, before it converged.")
    return lambda features: model.predict(kernel(features)).astype(np.float64)
