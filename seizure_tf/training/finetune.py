"""Starting from an earlier run's weights."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.errors import InputError
from seizure_tf.recordings.checksum import training_checksums
from seizure_tf.runs.run import Run
from seizure_tf.training.splits import Split

if TYPE_CHECKING:
    import keras

log = logging.getLogger(__name__)

LEARNING_RATE_SHARE = 0.25


def check_fits(parent: Run, dataset: Dataset) -> None:
    theirs, ours = (parent.record["sfreq"], parent.record["n_chans"]), (dataset.sfreq, dataset.n_chans)
    if theirs != ours:
        raise InputError(
            f"{parent.path} takes {theirs[1]} channel(s) at {theirs[0]:g} Hz, and {dataset.name} has "
            f"{ours[1]} at {ours[0]:g} Hz. Leave out --from, or choose matching data."
        )


def with_weights_of(parent: Run, model: "keras.Model", classes: tuple[str, ...]) -> "keras.Model":
    """`model` with the parent's weights. Where the classes differ, the last layer starts afresh."""
    sources, targets = ([layer for layer in m.layers if layer.weights] for m in (parent.load_model(), model))
    if list(classes) != parent.record["classes"]:
        sources, targets = sources[:-1], targets[:-1]
    try:
        for source, target in zip(sources, targets, strict=True):
            target.set_weights(source.get_weights())
    except ValueError as error:
        raise InputError(
            f"The weights of {parent.path} do not fit this model. Keep its model and --preprocess, "
            "or leave out --from."
        ) from error
    return model


def without_seen_tests(parent: Run, split: Split) -> Split:
    """The split, less the test recordings that the parent run has learnt from."""
    known = split.test.dataset.known_recordings(training_checksums(parent.record["trained_on"]))
    is_known = np.isin(split.test.recordings, known)
    if split.kind != "grouped" or not is_known.any():
        return split
    if is_known.all():
        raise InputError(
            f"{parent.path} was trained on every recording of the test part, so no honest figure could "
            "come of it. Use that run's --seed and --folds, or other data."
        )
    n_known = len(set(split.test.recordings[is_known]))
    log.warning(f"{n_known} test recordings are left out, because {parent.path} was trained on them.")
    return replace(split, test=split.test[~is_known])
