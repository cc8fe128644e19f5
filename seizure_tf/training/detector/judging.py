"""A trained model's answers for held-out recordings, and the sample of windows that a run stores."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.sweep import Trace
from seizure_tf.detection.windowing import SMALLEST_RANGE_UV, filled
from seizure_tf.models.scalp_cnn import EVENT_RULE, HOP_S
from seizure_tf.progress import progress
from seizure_tf.training.detector.batches import Scorer
from seizure_tf.training.detector.corpus import Corpus, Labelled
from seizure_tf.training.detector.moments import moments_of

_HOPS_AT_ONCE = 256


def traces_of(corpus: Corpus, recordings: Sequence[Labelled], score: Scorer, n_times: int) -> list[Trace]:
    """Each recording's probabilities, for the windows that `detect` would cut."""
    traces = []
    with progress("Scoring held-out recordings", sum(r.n_chans * r.n_samples for r in recordings)) as advance:
        for recording in recordings:
            hop, n_samples = round(HOP_S * recording.sfreq), recording.n_samples
            starts = np.arange(0, max(n_samples - n_times, 0) + 1, hop)
            parts = []
            for first in starts[::_HOPS_AT_ONCE]:
                rows = corpus.rows(recording, first, first + n_times + hop * (_HOPS_AT_ONCE - 1))
                if n_samples < n_times:
                    rows = np.array([filled(row, n_times) for row in rows])
                parts.append(_probabilities(score, sliding_window_view(rows, n_times, axis=1)[:, ::hop]).T)
            ends_s = np.minimum(starts + n_times, n_samples) / recording.sfreq
            window_s = n_times / recording.sfreq
            traces.append(
                Trace(recording.truth, ends_s, np.concatenate(parts), window_s, EventRule(**EVENT_RULE))
            )
            advance(recording.n_chans * n_samples)
    return traces


def _probabilities(score: Scorer, windows: Signal) -> Signal:
    probabilities = np.full(windows.shape[:-1], np.nan, np.float32)
    alive = np.ptp(windows, axis=-1) >= SMALLEST_RANGE_UV  # false for NaN too
    probabilities[alive] = expit(score(windows[alive]))
    return probabilities


def sampled_windows(
    corpus: Corpus, recordings: Sequence[Labelled], n_times: int, sizes: tuple[int, int] = (2000, 1000)
) -> WindowArrays:
    """Single channels at random moments, at most `sizes` by class. During a seizure all count as seizure."""
    rng, parts = np.random.default_rng(0), []
    for label, most in enumerate(sizes):
        moments = moments_of(corpus, recordings, n_times, ictal=bool(label))
        which = np.sort(rng.permutation(len(moments))[:most])
        rows = moments.table[which]
        x = moments.cut(which, rng.integers(rows["n_chans"]), n_times)
        onsets = rows["at"] - np.array([r.offset for r in recordings])[rows["recording"]]
        names = np.array([r.truth.name for r in recordings])[rows["recording"]]
        parts.append((x[:, :, None], np.full(len(x), label), names, onsets / recordings[0].sfreq))
    return WindowArrays(*map(np.concatenate, zip(*parts, strict=True)))
