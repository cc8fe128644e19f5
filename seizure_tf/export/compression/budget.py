"""The one error budget of all approximations, and the training windows on which it is measured."""

from functools import cached_property

import numpy as np

from seizure_tf.export.graph import Array, Graph
from seizure_tf.export.graph_runner import each_output, run_graph
from seizure_tf.training.windows import add_noise

# How far the log-probabilities may move, as a fraction of how much they differ between windows (both as root
# mean squares). A limit on the probabilities would let a confident model, or an unsure one, lose anything.
ERROR_BUDGET = 0.02
# A float32 file is what others are compared with, so it loses only what makes no difference.
FLOAT32_ERROR_BUDGET = 1e-4

_SMALLEST_PROBABILITY = 1e-6
_MAX_TRIAL_WINDOWS = 160
_GAINS = (0.5, 2.0)
_SNR_DB = 10


class Probe:
    """Training windows in two halves: approximations are fitted to one, and evaluated on the other."""

    def __init__(self, exact: Graph, windows: Array) -> None:
        self._exact, self.windows = exact, windows
        order = np.random.default_rng(0).permutation(len(windows))
        n_trial = min(len(windows) // 2, _MAX_TRIAL_WINDOWS)
        self.trial_windows = _varied(windows[order[:n_trial]])
        self.fitting_windows = _varied(windows[order[n_trial:]])

    @cached_property
    def _outputs(self) -> Array:
        return run_graph(self._exact, self.trial_windows)

    @cached_property
    def can_evaluate(self) -> bool:
        """Whether the outputs differ between the trial windows, so that an error has a scale."""
        return len(self.trial_windows) > 1 and 0 < np.ptp(self._outputs, axis=0).max() < np.inf

    def error(self, graph: Graph, limit: float) -> float:
        """In the budget's measure. It is infinite as soon as it passes `limit`."""
        are_probabilities = self._outputs.min() >= 0 and np.allclose(self._outputs.sum(axis=-1), 1, atol=1e-3)
        measure = _log_probabilities if are_probabilities else np.asarray
        expected = measure(self._outputs.astype(np.float64))
        spread, total = max(np.sum((expected - expected.mean(axis=0)) ** 2), 1e-30), 0.0
        for (found, *_), wanted in zip(each_output(graph, self.trial_windows), expected, strict=True):
            total += np.sum((measure(found.astype(np.float64)) - wanted) ** 2) / spread
            if not total <= limit**2:
                return np.inf
        return float(np.sqrt(total))


def _log_probabilities(probabilities: Array) -> Array:
    logs = np.log(probabilities + _SMALLEST_PROBABILITY)
    return logs - logs.mean(axis=-1, keepdims=True)


def _varied(windows: Array) -> Array:
    """Of every six windows one is weaker, one stronger and one noisy, as on other amplifiers."""
    varied = windows.astype(np.float32)
    for start, gain in zip((1, 3), _GAINS, strict=True):
        varied[start::6] *= gain
    varied[5::6] = add_noise(varied[5::6], _SNR_DB, np.random.default_rng(0))
    return varied
